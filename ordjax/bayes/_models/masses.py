"""Distribution functions with Dirichlet masses on cells. The last cell holds all beyond the `points`.

Under a bound, each draw of the unrestricted posterior is projected on it point by point. A draw then touches
the bound wherever the data allow, which the convex minorant of the MLE almost never does, and an interval
covers whenever the unrestricted one would: on the bound, near it, or far inside.
"""

import math

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.distributions import IntervalCensored
from ordjax._estimators.functions import StepCDF
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed
from ordjax.bayes._models.functions import MAX_ROWS, FunctionProblem, evenly_by_rank, function_fields, joined
from ordjax.bayes._models.read import problem_of, require_good

# The most cells for exact values, and for intervals, where each step of the sampler visits each cell.
_MAX_CELLS, _MAX_CENSORED_CELLS = 200, 40
# The ends of intervals are rounded to the first of these parts of a cell that leaves few enough distinct
# ones.
_PARTS, _MAX_INTERVALS = (16, 8, 4, 2), 600


def masses_of(values: Array) -> np.ndarray:
    """The mass of each cell, from the distribution function at the points. None is quite zero."""
    return np.maximum(np.diff(values, prepend=0, append=1), np.finfo(float).tiny)


class CellCounts(Observed):
    """The multinomial `counts` of the cells, written as Poisson ones so that each has its own likelihood."""

    counts: np.ndarray

    def pointwise(self, draw: dict[str, Array]) -> Array:
        expected = self.counts.sum() * masses_of(draw["mean"])
        return self.counts * np.log(expected) - expected - np.vectorize(math.lgamma)(self.counts + 1)

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(self.counts)), self.counts

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        return rng.multinomial(self.counts.sum(), masses_of(draws["mean"]))


class Intervals(Observed):
    """`counts` times lie in each of some intervals, which `cover` a share of each cell.

    Replicates of intervals would need the schedule of inspections. So the value of a unit is the number of
    its cell, imputed once from the `estimate` of the masses, and a check is of completed data (Gelman et al.
    2005).
    """

    cover: np.ndarray
    counts: np.ndarray
    estimate: np.ndarray

    def pointwise(self, draw: dict[str, Array]) -> Array:
        logs = np.log(masses_of(draw["mean"]) @ self.cover.T)
        return logs * self.counts if self.counts.sum() > MAX_ROWS else logs

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.repeat(np.arange(len(self.counts)), self.counts if self.counts.sum() <= MAX_ROWS else 1)
        totals = (self.cover * self.estimate).cumsum(1)[rows]
        return rows, (totals < totals[:, -1:] * np.random.default_rng(0).random((len(rows), 1))).sum(1)

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        if self.counts.sum() > MAX_ROWS:
            raise ValueError(f"replicates take at most {MAX_ROWS:,} censored times. Check a sample of them.")
        return np.stack([np.searchsorted(own, rng.random(self.counts.sum())) for own in draws["mean"]])


class MassProblem(FunctionProblem):
    """A distribution function that is 0 before the points, and linear between them unless `is_stepped`."""

    is_stepped: bool = False

    remedy = "the ends of the intervals may be too few to place the mass."

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        return joined(means, self.points, x, is_stepped=self.is_stepped) * (x >= self.points[0])

    def check_method(self, method: str, prior: object) -> None:
        if method != self.method or prior is not None:
            self.check_sampling()

    def check_sampling(self) -> None:
        raise ValueError(
            f"the posterior of {self.subject} has its own sampler and a Dirichlet prior. Use compare, "
            "without method and prior."
        )


class BoundedProblem(MassProblem):
    """A sample beside a reference or another sample. `counts` has a row for each sample."""

    counts: np.ndarray

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        values, reference = self._bounded(super().at(means, x), x), summary_of(self.function).reference
        if reference is None:
            return values
        # Between two points on the bound a draw follows it, where a line would cut the corner.
        touches = joined(1.0 * (means == np.asarray(reference(self.points))), self.points, x) == 1
        return np.where(touches, np.asarray(reference(x)), values)

    def unrestricted_at(self, x: np.ndarray) -> np.ndarray:
        return super().at(self.unrestricted[None], x)[0]

    def _bounded(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        summary = summary_of(self.function)
        if summary.reference is None:
            return values
        return (np.maximum if summary.is_above else np.minimum)(values, np.asarray(summary.reference(x)))

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        # The ends make it Jeffreys's prior for each value, and the rest leaves no cell empty.
        prior = np.full(self.counts.shape[1], 1 / self.counts.shape[1])
        prior[[0, -1]] = 0.5
        free = np.stack(
            [rng.dirichlet(own + prior, count).cumsum(1)[:, :-1].clip(0, 1) for own in self.counts]
        )
        # Where two samples cross they meet at their pooled value (El Barmi and Mukerjee 2005).
        pooled = np.average(free, 0, self.counts.sum(1))
        is_first = summary_of(self.function).is_above
        values = np.maximum(free[0], pooled) if is_first else np.minimum(free[-1], pooled)
        name = f"Dirichlet on {len(prior)} cells, with 0.5 at the ends and {1 / len(prior):.2g} between"
        return {"mean": self._bounded(values, self.points)}, name


def _intervals_of(fit: StepCDF) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ends of the observations that are present, and their weights in each sample."""
    summary = summary_of(fit)
    require_good(summary.values)
    if summary.intervals is None:
        raise ValueError("fit was saved by a version that did not keep its data. Fit it again.")
    lower, upper, weights = (part[..., summary.intervals[2].any(0)] for part in summary.intervals)
    if not np.isfinite([lower, upper]).any():
        raise ValueError("fit holds no finite value, so there is no function to draw. Give it some.")
    return lower, upper, weights


@problem_of.register
def _bounded_problem(fit: StepCDF) -> BoundedProblem:
    x, _, weights = _intervals_of(fit)
    distinct = np.unique(x[np.isfinite(x)])
    # Values that are few and tied, such as scores, have no mass between them.
    is_stepped = len(distinct) <= min(len(x) / 2, _MAX_CELLS)
    points = distinct if is_stepped else evenly_by_rank(distinct, min(2 * len(x) ** 0.5 + 1, _MAX_CELLS))
    counts = np.stack([np.bincount(np.searchsorted(points, x), own, len(points) + 1) for own in weights])
    is_above = summary_of(fit).is_above
    own = counts[0 if is_above else -1].astype(int)
    bound = "a reference" if len(counts) == 1 else "another"
    subject = f"a distribution function {'above' if is_above else 'below'} {bound}"
    return BoundedProblem(
        **function_fields(fit, points, points, subject),
        unrestricted=own.cumsum()[:-1] / own.sum(),
        likelihood=CellCounts(counts=own),
        method="projection",
        is_stepped=is_stepped,
        counts=counts,
    )


@problem_of.register
def _censored_problem(fit: IntervalCensored) -> MassProblem:
    lower, upper, (weights,) = _intervals_of(fit)
    if (weights != weights.round()).any():
        raise ValueError("a posterior needs weights that count units. Give whole numbers, or none.")
    ends = np.stack([lower, upper])
    points = evenly_by_rank(
        ends[np.isfinite(ends)], min(2 * weights.sum() ** (1 / 3) + 3, _MAX_CENSORED_CELLS)
    )
    # Cell `j` runs from the place `j` to `j + 1`.
    size = len(points) + 1
    places = np.where(np.isinf(ends), size * (ends > 0), np.interp(ends, points, np.arange(1, size)))
    for parts in _PARTS:
        first, last = np.rint(places * parts).astype(int)
        # An exact time, or an interval that rounds to nothing, takes the part that holds its middle.
        middle, width = np.ceil(places.mean(0) * parts).astype(int), size * parts + 1
        totals = np.bincount(
            np.where(first < last, first * width + last, (middle - 1) * width + middle), weights
        )
        if len(kept := np.flatnonzero(totals)) <= _MAX_INTERVALS:
            break
    start, stop = (np.clip(end[:, None] / parts - np.arange(size), 0, 1) for end in np.divmod(kept, width))
    fields = function_fields(fit, points, points, "a distribution function from interval-censored times")
    estimate = masses_of(fields["mle"]) + 0.5 / weights.sum()
    likelihood = Intervals(cover=stop - start, counts=totals[kept].astype(int), estimate=estimate)
    return MassProblem(**fields, unrestricted=fields["mle"], likelihood=likelihood, method="gibbs")
