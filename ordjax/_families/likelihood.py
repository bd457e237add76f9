"""A family and a link: the log-likelihood of rows as a function of their linear predictors `eta`.

A row is a mean `y` of `units` units, and its log-likelihood is `units * kernel(y, eta)` at dispersion 1. It
must be concave in `eta`. The formulas here follow from the family's variance function `V` and the link
(McCullagh and Nelder 1989, section 2.5). With `μ'` and `μ''` the derivatives of the mean in `eta`, one unit
has

    score = (y - μ) μ' / V,    information = μ'² / V,    -Hessian = information - (y - μ) (μ'' - information
    V') / V.

A family's file may hold a subclass with forms that keep their digits where a mean nears an end of its range.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.records import Record, static
from ordjax._families.links import Link
from ordjax._kernels.arithmetic import divide

if TYPE_CHECKING:
    from ordjax._families.family import Family

# A row whose curvature is below `exp(-NEGLIGIBLE)` of the null fit's counts for nothing.
NEGLIGIBLE = 40
# A start must be a probability that float32 can tell from 1.
_LEAST_FAILURE = 1e-6


class Problems(Protocol):
    """How rows `(..., n)` make up the problems of a batch."""

    @property
    def subgroup(self) -> Array | None:
        """Each row's problem `(n,)` on the batch's last axis, or None if all problems have all rows."""

    def total(self, values: Array) -> Array:
        """The sum over each problem's rows."""

    def spread(self, values: Array) -> Array:
        """A value for each problem, so that it broadcasts against the rows."""

    def by_level(self, values: Array, codes: Array, size: int) -> Array:
        """Each problem's sums at each of `size` levels."""

    def at_levels(self, values: Array, codes: Array) -> Array:
        """Each row's entry of its problem's `values`."""


class Hessian(NamedTuple):
    """Minus the Hessian in the rows' linear predictors: `diag(weights)`, less a `coupling` between rows.

    The coupling is a positive semi-definite map, as risk sets or profiled parameters give, or None.
    """

    weights: Array
    coupling: Callable[[Array], Array] | None = None

    def __call__(self, change: Array) -> Array:
        """Its product with a change `(..., n)` of the linear predictors."""
        diagonal = self.weights * change
        return diagonal if self.coupling is None else diagonal - self.coupling(change)


class Likelihood(Record):
    """That of a generalised linear model. A subclass may add arrays of its own, and couple the rows.

    Attributes:
        is_quadratic: Whether the Hessian depends on neither `y` nor `eta`. Responses with the same units then
            share their matrices, and tests and intervals are exact.
        has_fixed_information: Whether `information` is 1 at every mean, so that tests need no fit to know it.
        is_profiled: Whether it is a `Profiled` one, whose family has neither a variance nor a deviance.
        has_intercept: Whether a shift of all `eta` changes it.
        is_concave: Whether it stays so with its coupling. If not, Newton's steps leave that out.
    """

    family: "Family" = static()
    link: Link = static()

    is_quadratic: ClassVar[bool] = False
    has_fixed_information: ClassVar[bool] = False
    is_profiled: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    is_concave: ClassVar[bool] = True

    @property
    def own_count(self) -> int:
        """The parameters that it adds to the linear predictor's, less an intercept that they replace."""
        return 0

    def kernel(self, y: Array, eta: Array) -> Array:
        """The part of one unit's log density that depends on `eta`."""
        return self.family.log_kernel(y, self.link.inverse(eta))

    def information(self, mean: Array) -> Array:
        """One unit's expected information about `eta`. It is zero at an end of the mean's range."""
        slope = self.link.mean_slope(mean)
        return slope * divide(slope, self.family.variance(mean))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """One unit's score, and minus its second derivative."""
        mean = self.link.inverse(eta)
        information, residual = self.information(mean), divide(y - mean, self.family.variance(mean))
        bend = self.link.mean_curvature(mean) - information * self.family.variance_slope(mean)
        return residual * self.link.mean_slope(mean), information - residual * bend

    def expand(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        """The rows' scores and their Hessian. A row with no units has zeros."""
        score, curvature = self.derivatives(y, xp.where(units > 0, eta, 0))
        return units * score, Hessian(xp.where(units > 0, units * curvature, 0))

    def scoring(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        """The rows' scores and their information, which is the expected one unless the rows are coupled."""
        scores, hessian = self.expand(rows, y, units, eta)
        if hessian.coupling is None and not self.is_quadratic:
            hessian = Hessian(units * self.information(self.link.inverse(eta)))
        return scores, hessian

    def canonical(self, eta: Array) -> Array:
        """`eta` on a scale on which the curvature decays exponentially towards an end of the mean's range."""
        return eta

    def weight_growth(self, eta: Array, move: Array, null_eta: Array) -> Array:
        """Bound how much the log of a row's curvature grows, as far as it matters, during a `move`."""
        return xp.abs(move)

    def null_mean(self, rows: Problems, y: Array, units: Array) -> Array:
        """Each problem's common mean, moved half an event inside its range if it is at an end."""
        (low, high), total = self.family.support, rows.total(units)
        mean, half_event = rows.total(units * y) / total, 0.5 / (total + 1)
        highest = high - xp.maximum(half_event, _LEAST_FAILURE)
        return xp.where(mean <= low, low + half_event, xp.where(mean >= high, highest, mean))

    def outward_signs(self, y: Array) -> Array | None:
        """For each row, 1 or -1 if its likelihood rises for ever as `eta` goes that way, and otherwise 0.

        It is None if no row's can.
        """
        low, high = self.family.support
        return (y >= high).astype(y.dtype) - (y <= low) if self.family.is_discrete else None

    def with_half_events(self, y: Array, units: Array, shares: Array) -> tuple["Likelihood", Array, Array]:
        """It, the means and the units after each row gains `shares` of half an event and half a failure."""
        more = units + shares * (self.family.support[1] < np.inf)
        return self, xp.where(more > 0, divide(units * y + shares / 2, more), 0.5), more

    def losses(self, rows: Problems, y: Array, units: Array, eta: Array) -> Array:
        """Each row's part of minus twice the log-likelihood, up to a constant: by default its deviance."""
        return units * self.family.deviance(y, self.link.inverse(eta))

    def maximum(
        self, rows: Problems, y: Array, units: Array, eta: Array, dispersion: Array | float | None
    ) -> Array:
        """The log-likelihood at `eta` with its constants, maximised over a dispersion that is None.

        Counts have none in their likelihood, whatever is known or estimated.
        """
        known = xp.asarray(1 if self.family.is_discrete or dispersion is None else dispersion, y.dtype)
        return rows.total(self.family.log_density(y, units, self.link.inverse(eta), known))

    def sample(self, random: np.random.Generator, units: Array, eta: Array, dispersion: Array) -> np.ndarray:
        """Draw a new `y` for each row, within a plain call."""
        return self.family.sample(random, self.link.inverse(eta), units, dispersion)
