"""What a monotone function of one variable tells the layers above it about its data, under any transform."""

from datetime import tzinfo
from typing import NamedTuple, Protocol, TypedDict

import numpy as np

from ordjax._backend import Array
from ordjax._inputs.coordinates import Coordinates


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


class KnotFields(TypedDict):
    """The arguments that give a new `Function` the knots and the units of another."""

    _knots: Coordinates
    _name: str
    _kind: str
    _zone: str | tzinfo | None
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
