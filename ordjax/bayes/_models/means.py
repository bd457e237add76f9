"""Fits of means in the five families."""

import math
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array, in_working_type, working_type, xp
from ordjax._core.records import static
from ordjax._estimators.means import MeansFit, MeansSummary, Observations, maximise
from ordjax._families import Family, as_family
from ordjax._families.links import IDENTITY, LOG
from ordjax._inputs.arrays import as_floats, namespace
from ordjax._kernels.arithmetic import divide
from ordjax._results.base import Result, summary_of
from ordjax.bayes._models.base import (
    Observed,
    Problem,
    as_recorded,
    bounds_within,
    new_rows,
    observed_rows,
    pseudo_count,
)
from ordjax.bayes._models.clustered import as_unclustered
from ordjax.bayes._models.correlated import correlated_problem
from ordjax.bayes._models.read import problem_of, require_good
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._base import Order
from ordjax.orders._kinds import StarshapedOrder

# The prior of an unknown variance is worth this many observations.
SCALE_PRIOR_DF = 1.0


def sample_precision() -> Array:
    """Sample the scale of a dispersion's prior over the dispersion itself, inside a NumPyro model."""
    return numpyro.sample("raw_precision", dist.Gamma(SCALE_PRIOR_DF / 2, SCALE_PRIOR_DF / 2))


class MeansLikelihood(Observed):
    """Groups whose `weights` units average `means`, and a `reference` near which the posterior lies.

    If `squares` is not None, the variance is unknown: `dispersion` is then the scale of its prior, and
    `squares` is the sum of squares about `reference` of `count` observations. If it `is_quasi`, those are
    deviances, in the extended quasi-likelihood of Nelder and Pregibon (1987). `constant` is the summary's.
    """

    means: Array
    weights: Array
    reference: Array
    dispersion: Array
    squares: Any
    count: Any
    observations: Observations | None
    constant: Any = None
    is_quasi: bool = static(default=False)
    # False if the scale is also known from standard deviations, which are no observations.
    has_all_rows: bool = static(default=True)
    family: Family = static()

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        return super()._upgrade(version, fields | {"family": as_family(fields["family"])})

    def without_rows(self) -> "MeansLikelihood":
        return replace(self, observations=None)

    def log_ratios(self, mean: Array) -> Array:
        """Each group's log-likelihood at `mean` less that at the reference, at `dispersion`."""
        values, weights = (self.means, mean, self.reference), self.weights
        if self.family.has_free_scale:  # Squares in the data's own units could leave the range of float32.
            values = jax.tree.map(lambda x: x / self.dispersion**0.5, values)
        else:
            weights = weights / self.dispersion
        return weights * self.family.log_ratio(*(xp.where(self.weights == 0, 0.5, x) for x in values))

    def variance_posterior(self, squares: Array | float) -> tuple[Array, Array]:
        """The shape and rate of the precision, given a sum of squares."""
        return (SCALE_PRIOR_DF + self.count) / 2, (SCALE_PRIOR_DF * self.dispersion + squares) / 2

    def observe(self, mean: Array) -> None:
        log_ratio = self.log_ratios(mean).sum()
        if self.squares is None:
            numpyro.factor("log_likelihood", log_ratio)
            return
        precision = sample_precision()
        numpyro.deterministic("scale", self.dispersion**0.5 / jnp.sqrt(precision))
        misfit = self.squares / self.dispersion / 2 - log_ratio
        numpyro.factor("log_likelihood", self.count / 2 * jnp.log(precision) - precision * misfit)

    def pointwise(self, draw: dict[str, Array]) -> Array:
        data = self.rows
        scale = xp.asarray(draw.get("scale", self.dispersion**0.5))[..., None]
        mean = data.at_entries(draw["mean"])
        if self.family.has_free_scale:  # As in `log_ratios`, squares could leave the range of float32.
            return self.family.log_density((data.y - mean) / scale, data.units, 0 * mean, 1.0) - xp.log(scale)  # type: ignore[arg-type]
        log_density = self.family.log_density(data.y, data.units, mean, scale**2)
        return log_density - (self.is_quasi and self.family.is_discrete) * xp.log(scale)

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        data, positions = self.rows, self.observed()[0]
        dispersion = draws["scale"][:, None] ** 2 if "scale" in draws else self.dispersion
        mean = data.at_entries(draws["mean"])[:, positions]
        return new_rows(self.family, rng, mean, data.units[positions], dispersion)

    @property
    def adds_up(self) -> bool:
        return self.has_all_rows and not self.is_quasi

    @property
    def rows(self) -> Observations:
        """The observations, each with the units of one of its copies."""
        data = cast(Observations, self.observations)
        return data if data.counts is None else replace(data, units=divide(data.units, data.counts))

    def log_constant(self) -> Array:
        """What the log-likelihood has besides `log_ratios` and, if the scale is unknown, its precision."""
        if self.squares is None:
            return self.constant
        rest = self.squares / 2 if self.is_quasi else -self.count / 2 * math.log(2 * math.pi)
        return self.constant + rest - self.count / 2 * xp.log(self.dispersion)

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        data = self.rows
        positions = observed_rows(data.units, data.counts)
        return positions, as_recorded(self.family, data.y, data.units)[positions]

    def rough_estimate(self) -> tuple[Any, Any]:
        """The reference moved off the ends of the family's range, and each group's standard error there."""
        arrays, (low, high) = namespace(self.reference), self.family.support
        mean, is_empty = self.reference, self.weights == 0
        units = arrays.where(is_empty, self.weights.max(), self.weights)
        if self.family.is_discrete:
            least = pseudo_count(len(mean)) / (self.weights.mean() + (high < np.inf))
            resolution = 1e-7 if working_type(mean.dtype) == np.float32 else 1e-15
            mean = arrays.clip(mean, low + least, high - arrays.maximum(least, resolution))
        error = arrays.sqrt(self.dispersion * self.family.variance(mean) / units)
        return mean, arrays.where(is_empty, np.inf, error)


def means_likelihood(summary: MeansSummary) -> MeansLikelihood:
    """The likelihood of a summary in the working type, which may be traced or have batch axes."""
    weights, estimate = summary.weights, summary.estimate
    means = xp.where(weights == 0, 0, summary.means)
    dispersion, squares, count = summary.scale**2, None, None
    if summary.is_quasi or not summary.is_scale_known:
        groups = (weights > 0).sum(-1).astype(means.dtype)
        within_df = summary.within_df.astype(means.dtype)
        count = within_df + groups
        misfit = summary.family.deviance(*(xp.where(weights == 0, 0.5, x) for x in (means, estimate)))
        squares = xp.where(within_df > 0, dispersion * within_df, 0) + (weights * misfit).sum(-1)
        centre = (weights * means).sum(-1) / weights.sum(-1)
        # Without replicates, fall back on the scatter about the fit, and failing that on the steps' size.
        levels = 1 + (xp.diff(xp.sort(estimate)) > 0).sum(-1).astype(means.dtype)
        scatter = squares / xp.maximum(count - levels, 1)
        steps = (weights * (means - centre[..., None]) ** 2).sum(-1) / groups**3
        for fallback in (1,) if summary.is_quasi else (scatter, steps, centre**2, 1):
            dispersion = xp.where(dispersion > 0, dispersion, fallback)
    return MeansLikelihood(
        means=means,
        weights=weights,
        reference=estimate,
        dispersion=xp.asarray(dispersion),
        squares=squares,
        count=count,
        observations=summary.observations,  # type: ignore[arg-type]
        constant=summary.log_constant,
        is_quasi=summary.is_quasi,
        has_all_rows=not summary.has_sd,
        family=summary.family,
    )


class _Random(NamedTuple):
    """What a family's `conjugate_draws` draws from."""

    rng: np.random.Generator
    shape: tuple[int, int]

    def gamma(self, stream: int, count: Array) -> Array:
        return np.maximum(self.rng.gamma(count + pseudo_count(self.shape[1]), size=self.shape), 1e-32)

    def normal(self) -> Array:
        return self.rng.standard_normal(self.shape)


def unrestricted_draws(
    likelihood: MeansLikelihood, rng: np.random.Generator, count: int
) -> tuple[dict[str, Any], Any]:
    """Conjugate draws of the means, and weights under which a pool of them follows the pool's posterior."""
    means, is_empty = likelihood.means, likelihood.weights == 0
    draws: dict[str, Any] = {}
    dispersion = likelihood.dispersion
    if likelihood.squares is not None:
        within = max(likelihood.squares - 2 * dispersion * likelihood.log_ratios(means).sum(), 0)
        degrees, rate = likelihood.variance_posterior(within)
        dispersion = rate / rng.gamma(degrees - (~is_empty).sum() / 2, size=(count, 1))
        draws["scale"] = np.sqrt(dispersion[:, 0])
    random, units = _Random(rng, (count, len(means))), xp.where(is_empty, 1, likelihood.weights)
    draws["mean"], weights = likelihood.family.conjugate_draws(random, means, units, dispersion)
    return draws, np.where(is_empty, 0, weights)


def project_draws(likelihood: MeansLikelihood, order: Order, bounds: Any, draws: Any, weights: Any) -> Any:
    """The MLE that each row of `draws` would give if it were the data."""
    if isinstance(order, StarshapedOrder):  # Its weights are part of the order, so they cannot vary.
        weights = likelihood.weights
    lower, upper = bounds or (None, None)
    return maximise(likelihood.family, order, draws, xp.broadcast_to(weights, draws.shape), lower, upper)[0]


def vague_prior_name(likelihood: MeansLikelihood) -> str:
    """The prior behind `unrestricted_draws`."""
    if likelihood.family.has_free_scale:
        return "flat"
    return f"conjugate, with {pseudo_count(likelihood.means.shape[-1]):.2g} added to each count"


class MeansProblem(Problem):
    """A fit by `mle`."""

    likelihood: MeansLikelihood
    order: Order
    # The units that a typical observation has.
    units: float = 1.0
    # If the means are correlated, `likelihood` has only the diagonal of this.
    covariance: Any = None
    # The rates that the default `Steps` mixes, if not its own.
    rates: np.ndarray | None = None
    # Then its degrees of freedom if it is estimated, and the position of a group whose mean is 0.
    df: float | None = None
    reference: int | None = None

    def default_prior(self) -> StepPrior:
        means, errors = self.likelihood.rough_estimate()
        link, bounds = self.likelihood.family.link, self.bounds
        if isinstance(self.order, StarshapedOrder) and link == IDENTITY:  # Such means are not negative.
            link, means = LOG, np.maximum(means, errors.min() / 2)
        return step_prior(self.order, link, means, errors, weights=self.likelihood.weights, bounds=bounds)

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        draws, weights = unrestricted_draws(self.likelihood, rng, count)
        draws["mean"] = project_draws(self.likelihood, self.order, self.bounds, draws["mean"], weights)
        return draws, vague_prior_name(self.likelihood)

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        """Straight lines between the groups' means, which stay level beyond the first and the last."""
        doses = self.index[0].values
        if doses.dtype.kind not in "iuf":
            raise ValueError("predict needs groups that are numbers. For labels, use the comparison's draws.")
        ranks = np.argsort(doses)
        place = np.interp(as_floats(new, "new", np.dtype(float)), doses[ranks], np.arange(len(doses)))  # type: ignore[arg-type]
        left, right = (
            sites["mean"][:, ranks[f(np.nan_to_num(place)).astype(int)]] for f in (np.floor, np.ceil)
        )
        return left + place % 1 * (right - left)


def means_problem(fit: MeansFit) -> MeansProblem:
    """The problem of a fit as independent groups, within a plain call."""
    own, summary = in_working_type((summary_of(fit), as_unclustered(fit)), float)
    support, count = summary.family.support, own.within_df + np.count_nonzero(own.weights)
    return MeansProblem(
        subject=own.subject,
        dtype=fit.estimate.dtype,
        index=(summary.labels,),
        unrestricted=summary.means,
        mle=own.estimate,
        likelihood=means_likelihood(summary),
        order=summary.order,
        bounds=bounds_within(support, len(summary.labels), summary.lower, summary.upper),
        support=support,
        units=own.weights.sum() / count * ((summary.scale / own.scale) ** 2 if own.scale > 0 else 1),
        covariance=summary.covariance,
        df=None if summary.is_scale_known else float(summary.within_df),
        reference=summary.reference,
    )


@problem_of.register
def _problem(fit: MeansFit) -> Problem:
    require_good(fit.estimate)
    groups = means_problem(fit)
    return (
        groups
        if groups.covariance is None
        else correlated_problem(groups, groups.covariance, groups.df, groups.reference)
    )
