"""Fits of estimates with a known covariance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpyro

from ordjax._backend import Array, in_working_type, xp
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.correlated import project_correlated
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._models.means import MeansProblem, means_problem
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._base import Order


class CorrelatedLikelihood(Observed):
    """Estimates `y`, whose residuals become standard normal under `whitener` `(k, k)`."""

    y: Any
    whitener: Any

    def _whitened(self, mean: Array) -> Array:
        return (self.whitener * (self.y - mean)[..., None, :]).sum(axis=-1)

    def observe(self, mean: Array) -> None:
        numpyro.factor("log_likelihood", -(self._whitened(mean) ** 2).sum() / 2)

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """The density of each estimate given the others, which is what leaving one out needs."""
        precision = (self.whitener**2).sum(axis=0)
        slopes = (self.whitener * self._whitened(draw["mean"])[..., None]).sum(axis=-2)
        return (xp.log(precision / (2 * math.pi)) - slopes**2 / precision) / 2

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.y)), self.y


@dataclass(frozen=True, kw_only=True)
class CorrelatedProblem(Problem):
    """A fit by `mle` with `covariance`."""

    order: Order
    covariance: np.ndarray
    # The same fit as groups with their own variances, for the engine that adds the correlations.
    groups: MeansProblem

    def default_prior(self) -> StepPrior:
        return step_prior(self.order, "identity", self.mle, np.sqrt(np.diagonal(self.covariance)))

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, Any], str]:
        noise = rng.standard_normal((count, len(self.mle))) @ np.linalg.cholesky(self.covariance).T
        # Each draw solves its own square system, so pieces bound the memory.
        pieces = np.array_split(
            self.unrestricted + noise, min(1 + noise.size * len(self.mle) // 2**20, count)
        )
        fits = (project_correlated(piece, self.covariance, order=self.order) for piece in pieces)
        return {"mean": np.concatenate([np.where(ok[:, None], means, np.nan) for means, ok in fits])}, "flat"


def correlated_problem(fit: MeansFit) -> CorrelatedProblem:
    """The problem of a fit, within a plain call."""
    summary = in_working_type(summary_of(fit), float)
    return CorrelatedProblem(
        subject=summary.subject,
        dtype=fit.estimate.dtype,
        index=(summary.labels,),
        unrestricted=summary.means,
        mle=summary.estimate,
        likelihood=CorrelatedLikelihood(
            y=summary.means, whitener=np.linalg.inv(np.linalg.cholesky(summary.covariance))
        ),
        order=summary.order,
        bounds=None,
        support=(-math.inf, math.inf),
        covariance=summary.covariance,
        groups=means_problem(fit),
    )
