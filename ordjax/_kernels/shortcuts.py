"""Shortcuts that only a plain call can take, since it sees its values and needs no derivatives."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ordjax._backend import Array, on_host, with_twin, xp
from ordjax._core.types import Flags

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_known(condition: Callable[[], Flags]) -> bool:
    """Whether the data are seen to meet a condition. Under a transform they are not, and it is not run."""
    return on_host() and bool(condition())


def is_known_true(condition: Flags) -> bool:
    """`is_known` for one boolean that is already at hand."""
    return is_known(lambda: condition)


def twins(
    plain: Callable[_Arguments, _Result], traced: Callable[_Arguments, _Result]
) -> Callable[_Arguments, _Result]:
    """One operation from two algorithms: NumPy's for a plain call, and one that JAX can trace."""
    return with_twin(plain)(traced)


def _select_within(values: Array, low: Array, high: Array) -> Array:
    return xp.where(values < low, low, xp.where(values > high, high, values))


# A Python integer that none of the values exceeds, for a loop's length: their largest, or else `limit`.
upper_bound: Callable[[Array, int], int] = twins(
    lambda values, limit: int(values.max()), lambda values, limit: limit
)
# `clip`, except that a value at a bound keeps the whole of its own derivative.
clip_within = twins(lambda values, low, high: values.clip(low, high), _select_within)
# An array for a result to keep. The user may go on to change a NumPy array of theirs.
own_copy = twins(lambda array: array.copy(), lambda array: array)
