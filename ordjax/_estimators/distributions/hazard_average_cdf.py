"""A distribution whose cumulative hazard is linear between inspections."""

from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, public, route, xp
from ordjax._core.records import static
from ordjax._estimators.functions.distribution import Distribution
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.quantile_ties import lowered
from ordjax._inputs.arrays import namespace
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.search import count_before, take
from ordjax._results.base import convergence_alerts
from ordjax._results.tables import Table

REMEDY = "Do not use the estimate. Try float64."


class _Piece(NamedTuple):
    """A line of the cumulative hazard. It is infinite from `start` if `is_certain`."""

    start: Coordinates
    hazard: Array
    rate: Array
    is_certain: Array


class HazardAverageCDF(Distribution):
    """The result of `ihra_cdf` or `dhra_cdf`: call it, or `cdf`, at any times, and invert it with `quantile`.

    Attributes:
        converged: Whether the estimate is the optimum. False for a bad row.
    """

    converged: jax.Array

    # One entry for each inspection, in the order of `_knots`. A missing one has no trials.
    _survivors: Array
    _trials: Array
    # The cumulative hazard, `-log(1 - cdf)`, which is infinite once failure is certain.
    _hazards: Array
    _increasing: bool = static()
    _method: str = static()

    @public
    def _at_ages(self, ages: np.ndarray) -> np.ndarray:
        return self._apply("_cdf", Coordinates(ages))

    def _summarise(self) -> FunctionSummary:
        with route():
            values = np.asarray(self._prepared()._values)
        knots, trials = self._positions(), np.asarray(self._trials)
        return FunctionSummary(self._name, knots, values, self._dtype, numbers=self._numbers)._replace(
            x=knots,
            y=trials - np.asarray(self._survivors),
            weights=trials,
            response="MLE" if self._method == "mle" else "least squares",
            increasing=self._increasing,
            ages=self._knots.merged().value,
            at=self._at_ages,
        )

    @property
    def _values(self) -> Array:
        """The distribution function at each inspection."""
        return -namespace(self._hazards).expm1(-self._hazards)

    def _piece(self, index: Array) -> _Piece:
        """The line that ends at the knot `index`. With no finite end, it keeps the hazard's average."""
        is_infinite = xp.isinf(self._hazards)
        hazards = xp.where(is_infinite, 0, self._hazards)
        start = take(self._knots, index - 1).map(lambda part: xp.where(index > 0, part, 0))
        hazard = xp.where(index > 0, take(hazards, index - 1), 0)
        has_end = (index < hazards.shape[0]) & ~take(is_infinite, index)
        rise = xp.where(has_end, take(hazards, index) - hazard, hazard)
        run = xp.where(has_end, take(self._knots, index).minus(start), start.value)
        is_certain = take(is_infinite, index - 1) & ((index > 0) | (not self._increasing))
        return _Piece(start, hazard, rise / xp.where(run > 0, run, 1), is_certain)

    def _cdf(self, points: Coordinates) -> Array:
        piece = self._piece(count_before(self._knots, points))
        elapsed = points.minus(piece.start)
        is_endless = points.value == np.inf
        hazard = piece.hazard + piece.rate * xp.where(is_endless | (elapsed < 0), 0, elapsed)
        is_certain = (piece.is_certain & (points.value >= 0)) | (is_endless & (piece.rate > 0))
        return xp.where(is_certain, 1, -xp.expm1(-hazard))

    def _quantile(self, levels: Array) -> Coordinates:
        info = xp.finfo(levels.dtype)
        hazard = xp.where(levels < 1, -xp.log1p(-xp.where(levels < 1, levels, 0)), np.inf)
        # A flat stretch that misses the level by rounding alone has reached it.
        reached = xp.maximum(-xp.log1p(-lowered(levels)), info.tiny)
        index = count_before(self._hazards, xp.where(levels < 1, reached, np.inf), strictly=True)
        piece = self._piece(index)
        arrives = (piece.rate > 0) & (levels < 1)
        wait = (xp.where(arrives, hazard, 0) - piece.hazard) / xp.where(arrives, piece.rate, 1)
        wait = xp.where(piece.is_certain, 0, xp.where(arrives, wait, np.inf))
        end = take(self._knots, index)
        stops = (index < self._hazards.shape[0]) & (wait >= end.minus(piece.start))
        return jax.tree.map(lambda *parts: xp.where(stops, *parts), end, piece.start.plus(wait))

    def _table(self) -> Table:
        kind, method = "IHRA" if self._increasing else "DHRA", self._method.replace("_", " ")
        title = f"{kind} distribution function, by {'maximum likelihood' if method == 'mle' else method}"
        columns = {
            "cdf": self._values,
            "hazard average": np.asarray(self._hazards) / self._knots.merged().value,
        }
        bad = np.isnan(self._hazards).any(axis=-1)
        return self._knot_table(
            title, columns, alerts=convergence_alerts(np.asarray(self.converged) | bad, REMEDY)
        )
