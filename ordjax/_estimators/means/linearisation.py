"""The likelihood of group means to second order. Each group's mean, on the link's scale, is tested."""

import dataclasses
import functools

import jax
import numpy as np

from ordjax._backend import Array, in_working_type, xp
from ordjax._estimators.clusters import ClusteredRows, RobustCovariance, check_size
from ordjax._estimators.linearisation import About, Cone, LinearCone, Linearisation, OrderCone, linearise
from ordjax._estimators.means.correlated import constraint_normals, solve_definite
from ordjax._estimators.means.fit import MeansFit
from ordjax._estimators.means.single_rows import rows_of
from ordjax._estimators.means.summary import MeansSummary
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.segments import segment_take
from ordjax._projections.dispatch import project_onto
from ordjax._results.base import summary_of


def less_common_mean(means: Array, covariance: Array) -> Array:
    """Correlated `means` less their generalised least-squares mean. Equal ones give exact zeros."""
    rises, relative = means - means[..., :1], covariance / covariance[..., :1, :1]
    weights = solve_definite(relative, xp.ones_like(relative[..., 0]))
    return rises - (weights * rises).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)


@dataclasses.dataclass(frozen=True)
class _Independent(Linearisation):
    summary: MeansSummary
    dtype: np.dtype
    about: About

    @functools.cached_property
    def fit(self) -> MeansSummary:
        return self.summary.for_computing(self.dtype)

    def _means(self) -> Array:
        weights = self.fit.weights
        own = xp.where(weights > 0, self.fit.means, 0)
        common = (weights * own).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
        means = {"null": common, "ordered": self.fit.estimate, "free": self.fit.means}[self.about]
        return xp.where(weights > 0, means, common)

    def _unit_information(self) -> Array:
        """Groups whose mean is an end of its range have none, and get that of half an event among them."""
        own = self.fit.family.likelihood().information(self._means())
        at_end = xp.where(own == 0, self.fit.weights, 0).sum(axis=-1, keepdims=True)
        return xp.where(own == 0, 0.5 / (at_end + 1), own)

    def estimate(self) -> Array:
        return self.fit.family.link(self._means())

    def constraints(self) -> np.ndarray:
        if not self.fit.order.compares_pairs:
            raise ValueError(
                f'This needs a partial order, such as "increasing"; {self.fit.order} is not one.'
            )
        return constraint_normals(self.fit.order, self.fit.means.shape[-1], np.dtype(float))

    def null_space(self) -> np.ndarray:
        return np.ones((self.fit.means.shape[-1], 1))

    def diagonal(self) -> Array:
        return self.fit.weights * self._unit_information()

    def project(self, target: Array, weights: Array) -> Array:
        return project_onto(self.fit.order, target, weights)

    def information(self) -> Array:
        diagonal = self.diagonal()
        return diagonal[..., None] * xp.eye(diagonal.shape[-1], dtype=diagonal.dtype)

    def scores(self, groups: Array, count: int, step: Array | None = None) -> Array:
        rows = rows_of(self.summary, self.dtype, "A score", takes_sd=True)
        family, means, size = self.fit.family, self._means(), self.fit.means.shape[-1]
        totals, units = (
            rows.totals(x, groups * size + rows.group, count * size).reshape(*means.shape[:-1], count, size)
            for x in (rows.units * rows.y, rows.units)
        )
        slopes = divide(family.link.mean_slope(means), family.variance(means))
        scores = (totals - units * means[..., None, :]) * slopes[..., None, :]
        return scores if step is None else scores - units * (self._unit_information() * step)[..., None, :]

    def clustered_rows(self) -> ClusteredRows:
        rows = rows_of(self.summary, self.dtype, "A robust covariance", takes_sd=True)
        y, units, group, cluster, counts, sd = jax.tree.map(rows.by_problem, (*rows[:3], *rows[-3:]))
        family, means, size = self.fit.family, self._means(), self.fit.means.shape[-1]
        check_size(y.shape[-1], size)
        information = self._unit_information() + xp.zeros_like(means)
        # The score over the root of the information is Pearson's residual, whatever the link.
        residuals = (y - segment_take(means, group)) * xp.sqrt(
            units * segment_take(divide(1, family.variance(means)), group)
        )
        shares = divide(units, segment_take(self.fit.weights, group))
        loadings = xp.sqrt(divide(1, self.fit.weights * information))[..., None] * xp.eye(size, dtype=y.dtype)
        copies, within = (counts, None) if cluster is None else (None, None)
        if cluster is None and sd is not None:
            copies, within = units, (units - (1 if counts is None else counts)).clip(0) * sd**2
        return ClusteredRows(
            residuals=residuals,
            basis=xp.where(group[..., None, :] == np.arange(size)[:, None], xp.sqrt(shares)[..., None, :], 0),
            loadings=loadings,
            tested=loadings,
            cluster=cluster,
            copies=copies,
            within=within,
            count=self.summary.clustering.count if self.summary.clustering else 0,
        )

    def dispersion(self) -> tuple[Array, Array]:
        return self.fit.scale**2, self.fit.scale_df()

    def cone(self) -> Cone:
        weights = in_working_type(self.summary.weights, self.dtype)
        if self.about != "null" and not self.summary.family.likelihood().has_fixed_information:
            weights = weights * self._unit_information()
        return OrderCone(metric=weights, order=self.summary.order)


class _Correlated(_Independent):
    @property
    def covariance(self) -> Array:
        return in_working_type(self.summary.covariance, self.dtype)

    def _means(self) -> Array:
        if self.about == "null":
            return self.fit.means - less_common_mean(self.fit.means, self.covariance)
        return self.fit.means if self.about == "free" else self.fit.estimate

    def information(self) -> Array:
        identity = xp.eye(self.covariance.shape[-1], dtype=self.covariance.dtype)
        return solve_definite(self.covariance[..., None, :, :], identity + 0 * self.covariance)

    def scores(self, groups: Array, count: int, step: Array | None = None) -> Array:
        if count != 1:
            raise ValueError("Correlated estimates have no rows to group. Allow for clusters in covariance.")
        errors = self.fit.means - self._means() - (0 if step is None else step)
        return apply(self.information(), errors)[..., None, :]

    def cone(self) -> Cone:
        covariance, size = self.covariance, self.covariance.shape[-1]
        normals = constraint_normals(self.summary.order, size, covariance.dtype)
        metric = times(normals, times(covariance, normals.T))
        return LinearCone(metric=metric, pattern=normals @ normals.T, dimension=size - 1)


@linearise.register
def _of_means(fit: MeansFit, about: About, term: None = None) -> Linearisation:
    summary = summary_of(fit)
    return (_Independent if summary.covariance is None else _Correlated)(summary, fit.estimate.dtype, about)


def robust_means(fit: MeansFit, contrasts: np.ndarray) -> RobustCovariance:
    """The sandwich covariance of `contrasts` `(r, k)` of the groups' own means, and not of their links."""
    free = _Independent(summary_of(fit), fit.estimate.dtype, "free")
    # A group at an end of its range has no residuals, so any variance serves to count its clusters.
    variance, common = (
        free.fit.family.variance(x._means()) for x in (free, dataclasses.replace(free, about="null"))
    )
    slopes = xp.sqrt(
        xp.where(variance > 0, variance, xp.where(common > 0, common, 1)) * free._unit_information()
    )
    return free.robust_covariance(contrasts * slopes[..., None, :])
