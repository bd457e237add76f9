"""Fits of estimates with a known covariance."""

import math

import numpy as np
import numpyro

from ordjax._backend import Array, xp
from ordjax._estimators.means import project_correlated
from ordjax._families.links import IDENTITY
from ordjax._results.base import Result
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._base import Order

# Each projected draw solves its own square system, so pieces of this size bound the memory.
_ENTRIES_OF_A_PIECE = 2**20


class CorrelatedLikelihood(Observed):
    """Estimates `y`, whose residuals become standard normal under `whitener` `(k, k)`."""

    y: Array
    whitener: Array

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
        return np.arange(len(self.y)), np.asarray(self.y)

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        return draws["mean"] + np.linalg.solve(self.whitener, rng.standard_normal(draws["mean"].T.shape)).T


class CorrelatedProblem(Problem):
    """A fit by `mle` with `covariance`."""

    order: Order
    covariance: np.ndarray

    def default_prior(self) -> StepPrior:
        return step_prior(self.order, IDENTITY, self.mle, np.sqrt(np.diagonal(self.covariance)))

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        noise = rng.standard_normal((count, len(self.mle))) @ np.linalg.cholesky(self.covariance).T
        count = min(1 + noise.size * len(self.mle) // _ENTRIES_OF_A_PIECE, count)
        pieces = np.array_split(self.unrestricted + noise, count)
        fits = (project_correlated(piece, self.covariance, order=self.order) for piece in pieces)
        return {"mean": np.concatenate([np.where(ok[:, None], means, np.nan) for means, ok in fits])}, "flat"

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        return (self.groups or super()).predict(fit, sites, new)


def correlated_problem(groups: Problem, covariance: np.ndarray) -> CorrelatedProblem:
    """The problem of `groups` whose means have this covariance."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    likelihood = CorrelatedLikelihood(y=groups.unrestricted, whitener=whitener)
    return CorrelatedProblem(
        **groups.common_fields(likelihood=likelihood, groups=groups), covariance=covariance
    )
