"""Fits of estimates with a covariance."""

import math

import numpy as np
import numpyro

from ordjax._backend import Array, xp
from ordjax._core.records import static
from ordjax._estimators.means import project_correlated
from ordjax._families.links import IDENTITY
from ordjax._results.base import Result
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._base import Order

# Each projected draw solves its own square system, so pieces of this size bound the memory.
_ENTRIES_OF_A_PIECE = 2**20


class CorrelatedLikelihood(Observed):
    """Estimates `y`, whose residuals become standard normal under `whitener` `(k, k)`.

    With `df` they are multivariate t, which integrates out the covariance's estimated factor.
    """

    y: Array
    whitener: Array
    df: float | None = static(default=None)

    def _whitened(self, mean: Array) -> Array:
        return (self.whitener * (self.y - mean)[..., None, :]).sum(axis=-1)

    def observe(self, mean: Array) -> None:
        distance = (self._whitened(mean) ** 2).sum()
        if self.df is not None:
            distance = (self.df + len(self.y)) * xp.log1p(distance / self.df)
        numpyro.factor("log_likelihood", -distance / 2)

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """The density of each estimate given the others, which is what leaving one out needs."""
        precision = (self.whitener**2).sum(axis=0)
        slopes = (self.whitener * self._whitened(draw["mean"])[..., None]).sum(axis=-2)
        if self.df is None:
            return (xp.log(precision / (2 * math.pi)) - slopes**2 / precision) / 2
        half, own = (self.df + len(self.y)) / 2, slopes**2 / precision
        rest = self.df + (self._whitened(draw["mean"]) ** 2).sum(axis=-1, keepdims=True) - own
        constant = math.lgamma(half) - math.lgamma(half - 0.5)
        return constant + xp.log(precision / rest / math.pi) / 2 - half * xp.log1p(own / rest)

    def noise(self, rng: np.random.Generator, *shape: int) -> np.ndarray:
        """Draws `(*shape, k)` of the estimates' errors."""
        noise = rng.standard_normal((*shape, len(self.y))) @ np.linalg.inv(self.whitener).T
        return noise if self.df is None else noise * np.sqrt(self.df / rng.chisquare(self.df, (*shape, 1)))

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.y)), np.asarray(self.y)

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        return draws["mean"] + self.noise(rng, *draws["mean"].shape[:-1])


class CorrelatedProblem(Problem):
    """A fit by `mle` with `covariance`."""

    likelihood: CorrelatedLikelihood
    order: Order
    covariance: np.ndarray
    reference: int | None

    def normalised(self, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return means if self.reference is None else means - means[..., self.reference, None]

    def default_prior(self) -> StepPrior:
        return step_prior(self.order, IDENTITY, self.mle, np.sqrt(np.diagonal(self.covariance)))

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        noise = self.likelihood.noise(rng, count)
        count = min(1 + noise.size * len(self.mle) // _ENTRIES_OF_A_PIECE, count)
        pieces = np.array_split(self.unrestricted + noise, count)
        fits = (project_correlated(piece, self.covariance, order=self.order) for piece in pieces)
        return {"mean": np.concatenate([np.where(ok[:, None], means, np.nan) for means, ok in fits])}, "flat"

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        return (self.groups.predict if self.groups else super().predict)(fit, sites, new)


def correlated_problem(
    groups: Problem, covariance: np.ndarray, df: float | None, reference: int | None
) -> CorrelatedProblem:
    """The problem of `groups` whose means have this covariance."""
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    likelihood = CorrelatedLikelihood(y=groups.unrestricted, whitener=whitener, df=df)
    return CorrelatedProblem(
        **groups.common_fields(likelihood=likelihood, groups=groups),
        covariance=covariance,
        reference=reference,
    )
