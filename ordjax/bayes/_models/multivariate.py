"""Fits of multivariate normal means with known covariances."""

import math
from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._estimators.multivariate import MultivariateFit, fit_multivariate, turn_over
from ordjax._families.links import IDENTITY
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._models.read import problem_of, require_good
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.bayes._priors.ordered import Ordered
from ordjax.orders._base import Order


class MultivariateLikelihood(Observed):
    """Columns `y` whose residuals become standard normal under `whitener`, of shape `(k, p, p)`.

    A missing entry has zeros in `y` and in its row and column of `whitener`.
    """

    y: Array
    whitener: Array
    log_constants: Array

    def _log_kernels(self, mean: Array) -> Array:
        residuals = (self.y - mean).swapaxes(-1, -2)[..., None, :]
        return -((self.whitener * residuals).sum(axis=-1) ** 2).sum(axis=-1) / 2

    def observe(self, mean: Array) -> None:
        numpyro.factor("log_likelihood", self._log_kernels(mean).sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        return self._log_kernels(draw["mean"]) + self.log_constants

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        is_observed = np.diagonal(self.whitener, axis1=-2, axis2=-1) > 0
        positions = np.flatnonzero(is_observed.any(axis=-1))
        return positions, np.where(is_observed, self.y.T, np.nan)[positions]

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        (positions, values), means = self.observed(), draws["mean"].swapaxes(-1, -2)
        noise = np.einsum("kij,nkj->nki", np.linalg.pinv(self.whitener), rng.standard_normal(means.shape))
        return (means + noise)[:, positions] + 0 * values

    @property
    def adds_up(self) -> bool:
        return True


class MultivariateProblem(Problem):
    """A fit by `multivariate_mle`. `root` holds the Cholesky factors of the observed entries' covariances."""

    likelihood: MultivariateLikelihood
    order: Order
    covariance: np.ndarray
    root: np.ndarray
    signs: np.ndarray

    def default_prior(self) -> StepPrior:
        errors = np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1).T)
        prior = step_prior(self.order, IDENTITY, self.signs[:, None] * self.mle, errors)
        return prior if (self.signs > 0).all() else replace(prior, signs=self.signs[:, None])

    def check_prior(self, prior: dist.Distribution | None) -> None:
        if (self.signs < 0).any() and isinstance(prior, Ordered):
            raise ValueError(
                "prior orders all variables one way, but the fit reverses some. Use the default prior, or "
                "negate those variables in the data."
            )

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        noise = np.einsum("kij,njk->nik", self.root, rng.standard_normal((count, *self.mle.shape)))
        covariance, draws = turn_over(self.signs, self.covariance, self.likelihood.y + noise)
        fields = fit_multivariate(draws, covariance, order=self.order)
        means = self.signs[:, None] * fields["estimate"]
        return {"mean": np.where(fields["converged"][:, None, None], means, np.nan)}, "flat"


@problem_of.register
def _problem(fit: MultivariateFit) -> MultivariateProblem:
    require_good(fit.estimate)
    summary = summary_of(fit)
    covariance, y = np.asarray(summary.covariance, float), np.asarray(summary.means, float)
    is_observed = np.isfinite(np.diagonal(covariance, axis1=-2, axis2=-1))
    both = is_observed[:, :, None] & is_observed[:, None, :]
    root = np.linalg.cholesky(np.where(both, covariance, np.eye(both.shape[-1])))
    log_constants = -np.log(np.diagonal(root, axis1=-2, axis2=-1)) - is_observed * math.log(2 * math.pi) / 2
    whitener, known = both * np.linalg.inv(root), np.where(is_observed.T, y, 0)
    return MultivariateProblem(
        subject=f"multivariate normal means, {summary.order_name}"
        + ("" if summary.df is None else ", at the estimated covariance"),
        dtype=fit.estimate.dtype,
        index=(summary.variables, summary.labels),
        unrestricted=y,
        mle=np.asarray(summary.estimate, float),
        likelihood=MultivariateLikelihood(y=known, whitener=whitener, log_constants=log_constants.sum(-1)),
        order=summary.order,
        covariance=covariance,
        root=root,
        signs=summary.signs,
    )
