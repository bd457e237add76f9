"""Fits of correlated binary outcomes.

Each outcome has a logistic regression on those before it. The slopes are the dependence, and each intercept
is solved for, so that the outcome has the given mean. The means and the dependence then vary freely.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit

from ordjax._backend import Array, on_xla, xp
from ordjax._core.records import static
from ordjax._estimators.binary import BinaryFit
from ordjax._families.links import LOGIT
from ordjax._projections.dispatch import project_onto
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed, Problem, bounds_within, pseudo_count
from ordjax.bayes._models.read import problem_of, require_good
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._base import Order

# Every evaluation visits all 2**r patterns.
MAX_OUTCOMES = 12
# The prior standard deviation of a log odds ratio between two outcomes.
_DEPENDENCE_SCALE = 2.0
# Bisection alone would close the bracket of an intercept to rounding in so many steps.
_STEPS = 60
# Up to this many subjects each get an observation of their own in the pointwise log-likelihood.
_MAX_SUBJECTS = 10_000


def _intercept(masses: Array, offsets: Array, mean: Array) -> Array:
    """The `a` with `Σ masses * sigmoid(a + offsets) = mean`, by Newton's method within a bracket."""

    def residual(intercept: Array, masses: Array, offsets: Array, mean: Array) -> tuple[Array, Array]:
        """The error in log odds, and its derivative."""
        ones, zeros = jax.nn.sigmoid(intercept + offsets), jax.nn.sigmoid(-intercept - offsets)
        one, zero = (masses * ones).sum(), (masses * zeros).sum()
        return jnp.log(one / zero) - logit(mean), (masses * ones * zeros).sum() / (one * zero)

    fixed = jax.lax.stop_gradient((masses, offsets, mean))
    tolerance = jnp.finfo(mean.dtype).eps ** 0.5

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        intercept, low, high, _, steps = state
        error, slope = residual(intercept, *fixed)
        low, high = jnp.where(error < 0, intercept, low), jnp.where(error > 0, intercept, high)
        newton = intercept - error / slope
        inside = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        return inside, low, high, error, steps + 1

    target = logit(fixed[2])
    low, high = target - fixed[1].max(), target - fixed[1].min()
    start: Any = target - (fixed[0] * fixed[1]).sum(), low, high, jnp.ones_like(target), jnp.int32(0)
    intercept = jax.lax.while_loop(lambda s: (abs(s[3]) > tolerance) & (s[4] < _STEPS), improve, start)[0]
    # One more step, outside the loop, carries the derivative that the equation implies.
    error, slope = residual(intercept, masses, offsets, mean)
    return intercept - error / jax.lax.stop_gradient(slope)


def pattern_log_probs(mean: Array, dependence: Array) -> Array:
    """The log probabilities of all patterns, where outcome `j` is bit `j` of a pattern's position."""
    info = jnp.finfo(mean.dtype)
    mean = jnp.clip(mean, info.eps**2, 1 - info.eps)
    log_probs = jnp.stack([jnp.log1p(-mean[0]), jnp.log(mean[0])])
    for outcome in range(1, len(mean)):
        first = outcome * (outcome - 1) // 2
        bits = (np.arange(2**outcome)[:, None] >> np.arange(outcome)) & 1
        offsets = (bits.astype(mean.dtype) * dependence[first : first + outcome]).sum(axis=-1)
        log_odds = _intercept(jnp.exp(log_probs), offsets, mean[outcome]) + offsets
        log_zero = log_probs + jax.nn.log_sigmoid(-log_odds)
        log_probs = jnp.concatenate([log_zero, log_zero + log_odds])
    return log_probs


_of_many_draws = jax.jit(jnp.vectorize(pattern_log_probs, signature="(r),(d)->(p)"))


class BinaryLikelihood(Observed):
    """The `totals` of all patterns. Each row has a position there, and one among the `distinct` rows."""

    totals: Any
    codes: Any
    distinct: Any
    counts: Any
    patterns: Any
    by_subject: bool = static()

    def without_rows(self) -> "BinaryLikelihood":
        return replace(self, codes=None, distinct=None, counts=None, patterns=None, by_subject=False)

    def observe(self, mean: Array) -> None:
        pairs = len(mean) * (len(mean) - 1) // 2
        slopes = dist.Normal(jnp.zeros(pairs), _DEPENDENCE_SCALE).to_event(1)
        dependence = numpyro.sample("dependence", slopes) if pairs else jnp.zeros(0)
        numpyro.factor("log_likelihood", (self.totals * pattern_log_probs(mean, dependence)).sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        if "pattern_probs" in draw:  # Projection has no model of the dependence, but draws the patterns.
            log_probs = xp.log(draw["pattern_probs"])[..., self.distinct]
        else:
            dependence = draw.get("dependence", np.zeros(0))
            log_probs = on_xla(_of_many_draws, draw["mean"], dependence)[..., self.codes]
        return log_probs if self.by_subject else self.counts * log_probs

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        repeats = self.counts if self.by_subject else self.counts > 0
        positions = np.repeat(np.arange(len(repeats)), repeats.astype(int))
        return positions, self.patterns[positions]

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        if "pattern_probs" in draws or not self.by_subject:
            raise ValueError(
                f'outcomes are simulated only after method="nuts", and for at most {_MAX_SUBJECTS:,} whole '
                "subjects. Use that method, or leave out predictive and the check."
            )
        chances = np.exp(on_xla(_of_many_draws, draws["mean"], draws.get("dependence", np.zeros(0))))
        codes = np.stack([rng.choice(len(own), int(self.counts.sum()), p=own / own.sum()) for own in chances])
        return (codes[..., None] >> np.arange(draws["mean"].shape[-1])) & 1

    @property
    def adds_up(self) -> bool:
        return True


class BinaryProblem(Problem):
    """A fit by `correlated_binary_mle`."""

    likelihood: BinaryLikelihood
    order: Order

    def check_sampling(self) -> None:
        if len(self.mle) > MAX_OUTCOMES:
            raise ValueError(
                f"the model of correlated outcomes sums over all 2**r patterns, so it takes at most "
                f"{MAX_OUTCOMES} outcomes, but the fit has {len(self.mle)}. "
                'Use compare(fit, method="projection").'
            )

    def default_prior(self) -> StepPrior:
        subjects = float(self.likelihood.counts.sum())
        least = pseudo_count(len(self.mle)) / (subjects + 1)
        means = np.clip(self.mle.astype(float), least, 1 - least)
        errors = np.sqrt(means * (1 - means) / subjects)
        return step_prior(self.order, LOGIT, means, errors, bounds=self.bounds)

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        data, extra = self.likelihood, pseudo_count(len(self.mle))
        patterns = np.unique(data.patterns[data.counts > 0], axis=0)
        patterns = np.concatenate([patterns, np.broadcast_to([[0], [1]], (2, len(self.mle)))])
        shares = rng.dirichlet(np.append(np.bincount(data.distinct, data.counts), [extra, extra]), count)
        lower, upper = self.bounds or (None, None)
        means = project_onto(self.order, xp.clip(shares @ patterns, 0, 1), None, lower, upper)  # type: ignore[arg-type]
        draws = {"mean": np.asarray(means), "pattern_probs": shares[:, :-2]}
        return draws, f"Dirichlet on the observed patterns, with {extra:.2g} on all zeros and on all ones"


@problem_of.register
def _problem(fit: BinaryFit) -> BinaryProblem:
    require_good(fit.estimate)
    summary = summary_of(fit)
    counts, size = np.asarray(summary.counts, float), len(summary.labels)
    patterns = np.where(counts[:, None] > 0, summary.patterns, 0).astype(np.int32)
    codes = totals = None
    if size <= MAX_OUTCOMES:
        codes = (patterns << np.arange(size)).sum(axis=-1, dtype=np.int32)
        totals = np.bincount(codes, counts, 2**size)
    distinct = np.zeros(len(counts), np.int32)
    distinct[counts > 0] = np.unique(patterns[counts > 0], axis=0, return_inverse=True)[1].ravel()
    by_subject = bool((counts % 1 == 0).all() and counts.sum() <= max(_MAX_SUBJECTS, len(counts)))
    return BinaryProblem(
        subject=f"correlated binary outcomes, {summary.order}",
        dtype=fit.estimate.dtype,
        index=(summary.labels,),
        unrestricted=np.asarray(summary.means, float),
        mle=np.asarray(summary.estimate, float),
        likelihood=BinaryLikelihood(
            totals=totals,
            codes=codes,
            distinct=distinct,
            counts=counts,
            patterns=patterns,
            by_subject=by_subject,
        ),
        order=summary.order,
        bounds=bounds_within((0, 1), size, summary.lower, summary.upper),
        support=(0, 1),
    )
