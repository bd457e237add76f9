"""Distribution functions, which also give quantiles."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields
from ordjax._estimators.functions.function import Function
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.quantile_ties import lowered
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.search import count_before, take
from ordjax._results.tables import Table


class Distribution(Function):
    """A distribution. Calling it gives its distribution function, unless a subclass says otherwise."""

    def _cdf(self, points: Coordinates) -> Array:
        """`cdf` for one problem. `points.value` is the plain array."""
        raise NotImplementedError

    def _quantile(self, levels: Array) -> Coordinates:
        """`quantile` for one problem. `Coordinates(array)` wraps a plain array."""
        raise NotImplementedError

    def __call__(self, x: ArrayInput) -> jax.Array:
        """The same as `cdf`."""
        return self.cdf(x)

    @public
    def cdf(self, x: ArrayInput) -> jax.Array:
        """The probability of a value at most `x`.

        For one distribution, `x` has any shape. For a batch, the last axis of `x` lists the points and
        its other axes broadcast against the batch. NaN gives NaN.
        """
        return self._evaluate("_cdf", x)

    @public
    def quantile(self, q: ArrayInput) -> Any:
        """The smallest `x` with `cdf(x) >= q`, or infinity if there is none. Shapes are as for `cdf`.

        `q=0` gives the point where the distribution starts.
        """
        return self._show(self._apply("_quantile", self._read_levels(q)))


class StepCDF(Distribution):
    """A distribution function that is 0 before its first knot, and a right-continuous step from there.

    Call it, or `cdf`, at any points; `quantile` inverts it.
    """

    # The value from each knot on. Of equal knots, the last one counts.
    _values: Array
    _title: str = static()
    # The observations at each knot `(..., samples, n)`, and which sample is its own, if it keeps them.
    _observed: Array | None = None
    _sample: int = static(default=0)

    def _essentials(self) -> Fields:
        return {**super()._essentials(), "_observed": None, "_sample": 0}

    def _summarise(self) -> FunctionSummary:
        if self._observed is None:
            return super()._summarise()
        x = self._knots.merged().value
        intervals = x, x, np.asarray(self._observed, float)
        return super()._summarise()._replace(intervals=intervals, is_above=self._sample == 0)

    def _cdf(self, points: Coordinates) -> Array:
        passed = count_before(self._knots, points)
        return xp.where(passed > 0, take(self._values, passed - 1), 0)

    def _quantile(self, levels: Array) -> Coordinates:
        # A step that misses the level by rounding alone has reached it.
        info = xp.finfo(self._values.dtype)
        short = count_before(self._values, xp.maximum(lowered(levels), info.tiny), strictly=True)
        return take(self._knots, short).plus(xp.where(short < self._values.shape[0], 0 * levels, np.inf))

    def _table(self) -> Table:
        return self._knot_table(self._title, {"cdf": self._values}, steps=np.asarray(self._values))
