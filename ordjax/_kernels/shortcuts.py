"""Questions about values that let a plain call skip work or warn, and that a transform cannot answer."""

from ordjax._backend import Array, on_host


def is_known_true(condition: Array) -> bool:
    """Whether this is a plain call, and the one boolean `condition` holds."""
    return on_host() and bool(condition)
