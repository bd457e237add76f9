"""What a fitted function tells the layers above it: a summary to draw, and its data under any transform."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypedDict

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.types import ArrayInput, Zone
from ordjax._inputs.coordinates import Coordinates


class FunctionSummary(NamedTuple):
    """What a concrete function tells the layers above it. Arrays are NumPy's, `(..., n)`, and sorted.

    Attributes:
        name: Of its argument.
        knots: Numbers, dates or durations, which may repeat.
        values: At the knots: of the curve, the rate or the distribution function.
        dtype: The type of its answers.
        x: The positions of the data, if it keeps any. `y` is their response, or their count of events, and
            `weights` their weight or trials: zero for a missing entry, and None for ones.
        response: The name of the values.
        increasing: The direction of a curve, a rate or a hazard's average.
        ages: The knots as numbers, for a function that curves between them; `at` evaluates it at such.
        reference: The known distribution function that it stays on one side of.
        lower: For each knot, the lower end of the interval in which the jump there may lie.
        zone: The time zone in which to show dates, which are in UTC here.
        kind: What the knots are: `"number"`, `"date"` or `"duration"`.
        numbers: Reads a user's points as the numbers that stand for them, within a plain call.
        intervals: For a distribution, each observation's lower end, upper end and weight, as numbers.
            Two ordered samples have a row of weights each.
        is_above: Whether the distribution function lies above its reference, or the other sample's.
        is_smooth: Whether a curve is a spline.
    """

    name: str
    knots: np.ndarray
    values: np.ndarray
    dtype: np.dtype
    x: Any = None
    y: Any = None
    weights: Any = None
    response: str = "MLE"
    increasing: bool = True
    ages: Any = None
    at: Any = None
    reference: Any = None
    lower: Any = None
    zone: Zone = None
    kind: str = "number"
    numbers: Callable[[ArrayInput], np.ndarray] = np.asarray
    intervals: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    is_above: bool = False
    is_smooth: bool = False


class Pairs(NamedTuple):
    """The observations `(..., n)`, sorted by `x`, in the current caller's working type.

    Attributes:
        x: The positions. A missing entry repeats the last one. In a bad row they are NaN.
        y: The response, as a mean of `weights` units.
        weights: Zero for a missing entry.
        fitted: The estimate at `x`.
        increasing: The direction: one boolean, or one for each problem `(...)`.
        lower: A known bound `(...)` on the function, or None.
        upper: Likewise.
        is_mean: Whether the function is the mean of `y`, and not one of its quantiles.
    """

    x: Coordinates
    y: Array
    weights: Array
    fitted: Array
    increasing: Array | bool = True
    lower: Array | None = None
    upper: Array | None = None
    is_mean: bool = True

    def ranks(self) -> Array:
        """How many distinct positions come before each entry's."""
        is_new = self.x.map(lambda part: part[..., :-1]).precedes(self.x.map(lambda part: part[..., 1:]))
        return xp.cumsum(xp.pad(is_new, [(0, 0)] * (is_new.ndim - 1) + [(1, 0)]), axis=-1, dtype=np.int32)


class KnotFields(TypedDict):
    """The arguments that give a new `Function` the knots and the units of another."""

    _knots: Coordinates
    _name: str
    _kind: str
    _zone: Zone
    _dtype: np.dtype
    _position_type: np.dtype


class HasPairs(Protocol):
    """A curve or a current-status fit."""

    def _pairs(self) -> tuple[Pairs, Coordinates]: ...

    def _knot_fields(self, knots: Coordinates) -> KnotFields: ...


def pairs_of(fit: HasPairs) -> tuple[Pairs, KnotFields]:
    """The data of a fit, and the fields of a `Function` with a knot at each observation."""
    pairs, knots = fit._pairs()
    return pairs, fit._knot_fields(knots)
