"""The result of `confidence_interval` for a function."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, public, xp
from ordjax._core.records import static
from ordjax._estimators.curves import Calibration
from ordjax._estimators.functions import Function, pairs_of
from ordjax._inference.intervals.band_doubts import band_doubts
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.search import count_before, take
from ordjax._results.base import Result
from ordjax._results.doubts import Premises
from ordjax._results.tables import Table


class Limits(NamedTuple):
    """The ends of confidence intervals."""

    lower: Array
    upper: Array


class BandSummary(NamedTuple):
    """What a picture needs: the fit, and the band's ends at its knots `x`."""

    fit: Result
    argument: str
    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    increasing: bool
    name: str


class ConfidenceBand(Function, tuple[jax.Array, jax.Array]):
    """The result of `confidence_interval` for a function. It is also the pair `(lower, upper)`.

    Call it at any points, and invert it with `inverse`.

    Attributes:
        lower: The lower end at each observation, in the order of `x`.
        upper: The upper end.
    """

    lower: jax.Array
    upper: jax.Array

    _fit: Result
    # At each knot, with all their digits.
    _lower: Array
    _upper: Array
    _estimate: Array
    # These have the batch's shape. The function stays between floor and ceiling, whatever the data.
    _floor: Array
    _ceiling: Array
    _rises: Array
    _level: Array
    _width: Array
    _is_binomial: Array
    _is_contradicted: Array
    _is_simultaneous: bool = static()
    # The observations' positions, if the knots are others, as a smooth curve's are.
    _observed: Coordinates | None = None

    def __new__(cls, *, lower: jax.Array, upper: jax.Array, **_: object) -> "ConfidenceBand":
        return tuple.__new__(cls, (lower, upper))

    @property
    def x(self) -> Any:
        """The observations' positions, sorted. A missing observation repeats the last one."""
        x = self._knots if self._observed is None else self._observed
        return x.value if is_traced(x) else self._positions(x)

    @public
    def __call__(self, x: Any) -> Limits:
        """The pair `(lower, upper)` at `x`, with shapes as for the fit.

        Only the direction is assumed, so between two observations each end is the wider of its two values.
        """
        return self._evaluate("_at", x, name="An end of the band")  # type: ignore[return-value]

    @public
    def inverse(self, level: Any) -> Limits:
        """A confidence interval `(lower, upper)` for the smallest `x` at which the function reaches `level`.

        That is the dose for a target response, or the quantile of a current-status fit. The ends are
        observed positions, or infinite (for dates, NaT) where the data set no limit. The interval has the
        band's confidence: for all levels together if the band is simultaneous, and else for each by itself.
        """
        levels = as_floats(level, "level", jax.dtypes.canonicalize_dtype(self._dtype))
        return Limits(*map(self._show, self._apply("_inverse", levels)))

    def _essentials(self) -> dict[str, Any]:
        return super()._essentials() | dict.fromkeys(("lower", "upper", "_fit", "_estimate", "_observed"))

    def _at(self, points: Coordinates) -> Limits:
        before = count_before(self._knots, points) - 1
        after = count_before(self._knots, points, strictly=True)

        def end(values: Array, index: Array, beyond: Array) -> Array:
            return xp.where((index >= 0) & (index < values.shape[0]), take(values, index), beyond)

        return Limits(
            end(self._lower, xp.where(self._rises, before, after), self._floor),
            end(self._upper, xp.where(self._rises, after, before), self._ceiling),
        )

    def _inverse(self, levels: Array) -> tuple[Coordinates, Coordinates]:
        levels = xp.where(self._rises, levels, -levels)
        # Made monotone by widening, a pointwise end misleads only if it misses next to the true position.
        leading = ops.cummax(xp.where(self._rises, self._upper, -self._lower), 0)
        trailing = ops.cummin(xp.where(self._rises, self._lower, -self._upper), 0, reverse=True)
        short, unsure = (count_before(end, levels, strictly=True) for end in (leading, trailing))

        def position(index: Array, beyond: float) -> Coordinates:
            found, is_known = take(self._knots, index), (index >= 0) & (index < leading.shape[0])
            found = found._replace(value=xp.where(is_known, found.value, beyond))
            return found.map(lambda part: xp.where(xp.isnan(leading[0]), np.nan, part))

        return position(short - 1, -np.inf), position(unsure, np.inf)

    def _at_observed(self, x: Coordinates) -> Limits:
        return self._apply("_at", x)

    def _label(self) -> str:
        return f"{100 * np.max(self._level):.6g}% {'simultaneous' if self._is_simultaneous else 'pointwise'}"

    def _summarise(self) -> BandSummary:  # type: ignore[override]
        lower, upper = np.asarray(self._lower), np.asarray(self._upper)
        return BandSummary(
            self._fit,
            self._name,
            self._positions(),
            lower,
            upper,
            bool(np.all(self._rises)),
            f"{self._label()} band",
        )

    def _premises(self) -> Premises:
        pairs, _ = pairs_of(self._fit.curve if isinstance(self._fit, Calibration) else self._fit)  # type: ignore[arg-type]
        return Premises(
            "", tuple(band_doubts(pairs, np.asarray(self._is_binomial), np.asarray(self._is_contradicted)))
        )

    def _table(self) -> Table:
        facts, is_binomial = {}, np.asarray(self._is_binomial)
        if isinstance(self._fit, Calibration) and self._is_simultaneous:
            x = self._positions()
            facts["holds the diagonal"] = (
                (np.asarray(self._lower) <= x) & (x <= np.asarray(self._upper))
            ).all(-1)
        if np.max(self._width) > 1:
            facts["neighbouring positions in each cell"] = np.asarray(self._width)
        models = ["independent binomial counts"] * bool(is_binomial.any())
        models = models + ["independent normal errors of one variance"] * bool(not is_binomial.all())
        if len(models) > 1:
            facts["binomial"] = is_binomial
        scope = (
            "The band holds everywhere at once" if self._is_simultaneous else "Each interval holds by itself"
        )
        bound = "at least" if self._observed is None else "about"
        return self._knot_table(
            f"{self._label()} confidence band",
            {"estimate": self._estimate, "lower": self._lower, "upper": self._upper},
            facts=facts,
            notes=[f"{scope} with {bound} this probability, given the direction and {' or '.join(models)}."],
        )
