"""Fits of lifetime distributions to the failures among units that were each inspected once."""

from dataclasses import replace
from typing import cast

import numpy as np

from ordjax._backend import deliver, route
from ordjax._core.labels import Labels
from ordjax._core.types import ArrayInput, Fields
from ordjax._estimators.distributions import CurrentStatus, HazardAverageCDF, dhra_cdf, ihra_cdf
from ordjax._estimators.functions import pairs_of
from ordjax._estimators.means import MeansFit, mle
from ordjax._families.links import LINKS
from ordjax._results.base import Result, batch_of, labelled_like, summary_of
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.functions import joined
from ordjax.bayes._models.means import MeansLikelihood, MeansProblem, unrestricted_draws, vague_prior_name
from ordjax.bayes._models.read import as_means_fit, members_of, on_shared_groups, problem_of, require_good
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.orders._kinds import Chain


class LifetimeProblem(Problem):
    """A fit by `ihra_cdf` or `dhra_cdf`. The means are the distribution function at the distinct `ages`."""

    likelihood: MeansLikelihood
    ages: np.ndarray
    increasing: bool

    def default_prior(self) -> StepPrior:
        means, errors = self.likelihood.rough_estimate()
        link, log_ages = LINKS["log hazard"], np.log(self.ages)
        # The average hazard may fall, but not so fast that the cumulative hazard does.
        limits = None if self.increasing else np.diff(log_ages)
        return step_prior(Chain(self.increasing), link, means, errors, offset=log_ages, limits=limits)

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        draws, trials = unrestricted_draws(self.likelihood, rng, count)
        survivors = trials * np.clip(1 - draws["mean"], 0, 1)
        fit = (ihra_cdf if self.increasing else dhra_cdf)(self.ages, survivors, trials)
        means = np.where(np.asarray(fit.converged)[:, None], summary_of(fit).values, np.nan)
        return {"mean": means}, vague_prior_name(self.likelihood)

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        """As in the fit, the cumulative hazard is linear between the ages, and then keeps its average."""
        x = summary_of(cast(HazardAverageCDF, fit)).numbers(cast(ArrayInput, new))
        hazards = -np.log1p(-np.minimum(np.pad(sites["mean"], [(0, 0), (1, 0)]), 1 - 1e-16))
        at_new = joined(hazards, np.append(0, self.ages), x.ravel()).reshape(-1, *x.shape)
        return -np.expm1(-at_new * np.maximum(x / self.ages[-1], 1))


class InspectedProblem(MeansProblem):
    """A fit by `current_status`. The means are the distribution function at the distinct times."""

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        status, new = cast(CurrentStatus, fit), cast(ArrayInput, new)
        summary = summary_of(status)
        x, times = summary.numbers(new), np.unique(pairs_of(status)[0].x.value[summary.weights > 0])
        values = np.pad(sites["mean"], [(0, 0), (1, 0)])[:, np.searchsorted(times, x, "right")]
        return np.where(np.isnan(x), np.nan, values)


@as_means_fit.register(CurrentStatus)
def _at_distinct_times(fit: CurrentStatus | HazardAverageCDF) -> MeansFit:
    """The increasing binomial fit of the events, with a group for each time that any member has."""
    summaries = [summary_of(member) for member in members_of(fit)]
    for one in summaries:
        require_good(one.values)
    rows = [[x[one.weights > 0] for x in (one.x, one.y, one.weights)] for one in summaries]
    times = np.unique(np.concatenate([x for x, *_ in rows]))
    if batch_of(fit):  # One row for each time, so that all members have the same.
        totals = [
            [np.bincount(np.searchsorted(times, x), own, len(times)) for own in counts] for x, *counts in rows
        ]
        rows = [[times, *np.reshape(np.stack(totals, axis=1), (2, *map(len, batch_of(fit)), -1))]]
    x, y, trials = rows[0]
    means = mle(y, groups=x, family="binomial", trials=trials)
    summary = replace(summary_of(means), labels=Labels(summaries[0].name, means.labels))
    with route():  # The counts may be more precise than the type of the fit's results.
        estimate = deliver(summary.estimate, summaries[0].dtype)
    return labelled_like(replace(means, estimate=estimate, _summary=summary), fit)


@on_shared_groups.register(CurrentStatus)
def _on_all_times(fit: CurrentStatus) -> Result:
    return _at_distinct_times(fit) if batch_of(fit) else fit


@on_shared_groups.register(HazardAverageCDF)
def _require_same_times(fit: HazardAverageCDF) -> Result:
    times = [np.unique(one.x[one.weights > 0]) for one in map(summary_of, members_of(fit))]
    if not all(np.array_equal(own, times[0]) for own in times):
        raise ValueError("the members of fit have different times. Take one with fit.select(label).")
    return fit


@problem_of.register
def _current_status_problem(fit: CurrentStatus) -> Problem:
    fields: Fields = {"subject": "distribution function from current status"}
    return InspectedProblem(**vars(problem_of(_at_distinct_times(fit))) | fields)


@problem_of.register
def _hazard_average_problem(fit: HazardAverageCDF) -> LifetimeProblem:
    failures = problem_of(_at_distinct_times(fit))
    lifetimes = summary_of(fit)
    is_present = lifetimes.weights > 0
    first = np.unique(lifetimes.x[is_present], return_index=True)[1]
    values, ages = (np.asarray(x, float)[is_present][first] for x in (lifetimes.values, lifetimes.ages))
    subject = f"lifetime distribution, {'IHRA' if lifetimes.increasing else 'DHRA'}"
    fields = failures.common_fields(subject=subject, mle=values, order=None)
    return LifetimeProblem(**fields, ages=ages, increasing=lifetimes.increasing)
