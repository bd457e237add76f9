"""Warnings that point at the user's own line."""

import inspect
import warnings

# JAX is among them because ordjax passes it callbacks, as to `jax.tree.map`.
# `functools` dispatches between our functions.
_INSIDE = ("ordjax", "jax", "functools")


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside ordjax."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
