"""What a parametric fit offers to inference: its likelihood to second order, and the cone of its constraints.

Near a point, the likelihood of the tested parameters `θ` is that of a normal vector, whose precision is
`information / dispersion` (Silvapulle and Sen 2005, chapter 4). All other parameters are profiled out.
"""

import functools
from typing import ClassVar, Literal

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.records import Record, static
from ordjax._estimators.clusters import ClusteredRows, RobustCovariance
from ordjax._kernels.arithmetic import times
from ordjax.orders._base import Order

About = Literal["null", "ordered", "free"]


class Cone(Record):
    """Constraints in the `metric` of the information: all that chi-bar-square weights depend on."""

    metric: Array


class OrderCone(Cone):
    """An order on independent groups. `metric` `(..., k)` holds their precisions, up to a factor."""

    order: Order = static()


class LinearCone(Cone):
    """Linear constraints. `metric` `(..., q, q)` is the covariance of their values, and may be singular.

    Attributes:
        pattern: A well-scaled covariance with the same linear dependences, so that rounding hides none.
        dimension: That of the free model less that of the null. None stands for the rank of `metric`.
        is_polar: Whether these are the constraints of the polar cone, which bind where the cone's are slack.
    """

    pattern: Array | None = None
    dimension: int | None = static(default=None)
    is_polar: bool = static(default=False)


class ModelCone(Cone):
    """A cone on which an estimator's own solver projects noise. It may have a cheaper form too.

    Attributes:
        needed: Which problems are worth simulating. Its axes lead those of `metric`.
        count: The number of constraints.
        dimension: The most dimensions that a fit can have beyond the null.
        cost: That of fitting one draw, in entries of a chain.
        can_pivot: Whether draws may be counted on the covariance of `as_linear`.
        has_gaps: Whether that covariance may be NaN for a problem that is `needed`.
    """

    needed: Array
    count: int = static()
    dimension: int = static()
    cost: int = static()
    can_pivot: bool = static(default=False)
    has_gaps: ClassVar[bool] = False

    def as_order(self) -> OrderCone | None:
        return None

    def as_linear(self) -> LinearCone | None:
        return None

    def noise_shape(self) -> tuple[int, ...]:
        """That of one draw, for a cone of one problem."""
        return self.metric.shape

    def fit_noise(self, noise: Array) -> Array:
        """The dimensions beyond the null in the fit of each standard normal draw, or -1 where it failed."""
        raise NotImplementedError


class Linearisation:
    """A likelihood about one point, in `m` tested parameters on the link's scale and in the data's units.

    Arrays start with the batch's axes. Call the methods within the `route` of the fit.
    """

    def estimate(self) -> Array:
        """The point `(..., m)`. A parameter that the data do not bound is infinite."""
        raise NotImplementedError

    def constraints(self) -> np.ndarray:
        """A matrix `(q, m)` whose product with `θ` is not negative under the order."""
        raise NotImplementedError

    def null_space(self) -> np.ndarray:
        """Columns `(m, r)` that span the null hypothesis of equality."""
        raise NotImplementedError

    def information(self) -> Array:
        """The expected information `(..., m, m)`, at dispersion 1.

        It is singular along what the other parameters can stand in for, as an intercept does for a shift.
        """
        raise NotImplementedError

    def scores(self, groups: Array, count: int, step: Array | None = None) -> Array:
        """The rows' efficient scores at dispersion 1, as totals `(..., count, m)` by their `groups` `(n,)`.

        After a `step` `(..., m)` in `θ`, each total is less by its own rows' information times the step.
        """
        raise NotImplementedError

    def diagonal(self) -> Array:
        """A diagonal `(..., m)` that is at least the information, as a matrix."""
        raise NotImplementedError

    def project(self, target: Array, weights: Array) -> Array:
        """The weighted projection of any batch of values of `θ` on the constraints."""
        raise NotImplementedError

    def clustered_rows(self) -> ClusteredRows:
        """The rows in their clusters. Each is its own, unless the fit was given `cluster`."""
        raise NotImplementedError

    def robust_covariance(self, contrasts: Array, *, of_all: bool = False) -> RobustCovariance:
        """The CR2 covariance of `contrasts @ θ`, with Satterthwaite's degrees of freedom.

        Where `summary_of(fit).clustering` is not None, call `linearise(fit, "free").robust_covariance(C)`.
        `C` is `(r, m)` or `(..., r, m)`, and in a regression its rows add up to zero within each term. With
        `of_all`, it is over all parameters of `DesignRows`. The result is on the link's scale, in the data's
        units, and needs no dispersion. For `r` contrasts of `p` parameters, time is `O(n p r)`.
        """
        rows = self.clustered_rows()
        loadings = rows.loadings if of_all else rows.tested
        return rows.covariance(times(xp.asarray(contrasts, loadings.dtype), loadings))

    def dispersion(self) -> tuple[Array, Array]:
        """Its estimate from the free fit, and the degrees of freedom, which are infinite if it is known."""
        raise NotImplementedError

    def cone(self) -> Cone:
        """The constraints with this information, in the form that costs least."""
        raise NotImplementedError


@functools.singledispatch
def linearise(fit: object, about: About, term: str | None = None) -> Linearisation:
    """The likelihood of a result about its fit under equality, under the order, or without restriction.

    Each estimator registers its own. `term` is the one to test in a regression; by default all shaped ones.
    """
    raise ValueError(f"fit must be the result of mle or regression; got {type(fit).__name__}.")
