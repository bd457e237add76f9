"""What a monotone function of one variable tells the layers above it about its data, under any transform."""

from typing import Any, NamedTuple

import jax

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
    y: jax.Array
    weights: jax.Array
    fitted: jax.Array
    increasing: Any = True
    lower: Any = None
    upper: Any = None
    is_mean: bool = True


def pairs_of(fit: Any) -> tuple[Pairs, dict[str, Any]]:
    """The data of a curve or a current-status fit, and the fields of a `Function` with a knot at each."""
    pairs, knots = fit._pairs()
    shared = {name: getattr(fit, name) for name in ("_name", "_kind", "_zone", "_dtype", "_position_type")}
    return pairs, {"_knots": knots, **shared}
