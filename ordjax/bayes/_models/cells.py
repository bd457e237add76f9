"""Curves, hazards and densities as the ordered means of cells, which quadrature integrates under `Steps`.

There are about `4 √n` cells, each with as many distinct positions, so only counting them follows the rows.
"""

from dataclasses import replace

import numpy as np

from ordjax._core.types import Fields
from ordjax._estimators.curves import Calibration, Curve
from ordjax._estimators.distributions import CurrentStatus, Density, StepRate
from ordjax._estimators.functions import Function, pairs_of
from ordjax._estimators.means import MeansFit, Observations, mle
from ordjax._estimators.regression import RegressionFit, regression
from ordjax._results.base import Result, summary_of
from ordjax._results.uneven import UnevenBatch, map_parts
from ordjax.bayes._models.functions import MAX_ROWS, FunctionProblem, evenly_by_rank, function_fields
from ordjax.bayes._models.means import MeansProblem, means_problem
from ordjax.bayes._models.read import members_of, on_shared_groups, problem_of, require_good
from ordjax.bayes._models.regression import RegressionProblem

# Quadrature takes this many cells in about a second.
_MAX_CELLS = 200
# So many rates of `Steps` are mixed, evenly on the log scale. The time is in proportion to them.
_RATES = 4
# A scale on so many degrees of freedom counts as known: intervals are 1% shorter, and come ten times as fast.
_AMPLE_DF = 100
# A share times its trials is this near a count, even in float32.
_WHOLE = 1e-3
# A batch of splines shows their values at so many points.
_SPLINE_POINTS = 20
# Current status keeps a mean for each of up to so many times: the limit of quadrature, and minutes of NUTS.
_MAX_TIMES = 2000


class CellsProblem(FunctionProblem, MeansProblem):
    """A curve. The `points` are the centres of the cells, and a draw joins their means by lines."""


class SmoothProblem(FunctionProblem, RegressionProblem):
    """A smooth curve, whose means are the parameters of its regression, the `model`."""

    model: RegressionFit

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        new = {"x": np.clip(np.nan_to_num(x), *self.span)}
        return RegressionProblem.predict(self, self.model, {"mean": means}, new)

    def variables(self) -> list:
        return []


class StatusProblem(CellsProblem):
    """A distribution function, which like its estimate is 0 before the first inspection."""

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        return super().at(means, x) * (x >= self.span[0])


class HazardProblem(CellsProblem):
    """A rate that is constant on each cell, up to and including its entry of `ends`."""

    ends: np.ndarray

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        return means[:, np.searchsorted(self.ends[:-1], x)] * (x >= 0)


class DensityProblem(HazardProblem):
    """The intensity of a Poisson process, which given the number of its points is a density.

    The mass beyond the greatest of `n` values is Beta(1, n). It continues the last level as far as it lasts.
    """

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        beyond = np.maximum(1 - means @ np.diff(self.ends, prepend=0), 0)[:, None]
        return super().at(means, x) * (means[:, -1:] * (x - self.ends[-1]) <= beyond)

    def normalised(self, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        within = rng.beta(self.likelihood.means @ self.likelihood.weights, 1, means.shape[:-1])  # type: ignore[attr-defined]
        return means * (within / (means @ np.diff(self.ends, prepend=0)))[..., None]


def _cell_ends(x: np.ndarray, units: float) -> np.ndarray:
    """The greatest position in each cell."""
    return evenly_by_rank(np.append(-np.inf, x), min(4 * units**0.5, _MAX_CELLS) + 1)[1:]


def _cells_fields(cells: MeansFit, units: float) -> dict:
    """Cells of few `units` get low rates of steps, since a prior with a level for each would blur a jump."""
    problem = means_problem(cells)
    data = problem.likelihood
    if len(data.observed()[0]) > MAX_ROWS:
        totals = Observations(y=data.means, units=data.weights, group=None)
        data = replace(data, observations=totals, has_all_rows=data.squares is None)
    size = len(problem.mle)
    rates = np.geomspace(0.3 / size, min(units / size / 2, 3 * size), _RATES)
    return vars(problem) | {"likelihood": data, "method": "quadrature", "rates": rates}


def _curve_fields(curve: Curve | CurrentStatus, subject: str) -> dict:
    """Whole numbers of events among whole numbers of cases are binomial, and anything else is normal."""
    pairs = pairs_of(curve)[0]
    require_good(pairs.x.value)
    if not pairs.is_mean:
        raise ValueError(
            "a curve of a quantile has no likelihood, and so no posterior. Leave out quantile for the "
            "posterior of the mean, or use distributional_regression for the spread about it."
        )
    x, y, weights = (np.asarray(part)[pairs.weights > 0] for part in (pairs.x.value, pairs.y, pairs.weights))
    if np.isinf(x).any():
        raise ValueError("the posterior of a curve needs finite x. Drop the rows where it is infinite.")
    events = np.rint(y * weights)
    # None and all are exact, lest measurements in a large unit pass for no events.
    slack = _WHOLE * ((events > 0) & (events < weights))
    is_binomial = ((abs(y * weights - events) <= slack) & (y >= 0) & (y <= 1) & (weights % 1 == 0)).all()
    ends = _cell_ends(x, units := weights.sum() if is_binomial else len(x))
    cell = np.searchsorted(ends, x)
    options: Fields = {"groups": cell, "order": "increasing" if pairs.increasing else "decreasing"}
    options |= {"lower": pairs.lower, "upper": pairs.upper}
    if is_binomial:
        cells = mle(events, family="binomial", trials=weights, **options)
    else:
        if np.isin(y, (0, 1)).all():
            options |= {end: limit for end, limit in (("lower", 0), ("upper", 1)) if options[end] is None}
        cells = mle(y, weights=weights, **options)
        if len(x) - len(ends) >= _AMPLE_DF and (scale := summary_of(cells).scale) > 0:
            cells = mle(y, weights=weights, scale=scale, **options)
    centres = ends + np.bincount(cell, weights * (x - ends[cell])) / np.bincount(cell, weights)
    return _cells_fields(cells, units) | function_fields(curve, centres, x, subject)


@problem_of.register
def _curve_problem(fit: Curve) -> FunctionProblem:
    if not (summary := summary_of(fit)).is_smooth:
        return CellsProblem(**_curve_fields(fit, "a monotone curve, at the centres of its cells"))
    pairs = pairs_of(fit)[0]
    formula, x = f"~ {'increasing' if summary.increasing else 'decreasing'}(x, smooth=True)", pairs.x.value
    model = regression(formula, {"x": x}, y=pairs.y, weights=pairs.weights)
    points = evenly_by_rank(x, _SPLINE_POINTS)
    return SmoothProblem(
        **vars(problem_of(model)), model=model, function=fit, points=points, span=(x[0], x[-1])
    )


@problem_of.register
def _calibration_problem(fit: Calibration) -> CellsProblem:
    return CellsProblem(**_curve_fields(fit.curve, "a reliability curve, at the centres of its cells"))


@problem_of.register
def _rate_problem(fit: StepRate) -> HazardProblem:
    summary, is_density = summary_of(fit), isinstance(fit, Density)
    require_good(summary.knots)
    times, failed = (np.asarray(part[summary.weights], float) for part in (summary.x, summary.y))
    if not times[-1]:
        raise ValueError("every time is 0, so there is no rate to estimate. Give some that are positive.")
    ends = _cell_ends(times[times > 0], len(times))
    cell, at_risk = np.searchsorted(ends, times), len(times) - (not is_density) * np.arange(len(times))
    exposure = np.bincount(cell, np.diff(times, prepend=0) * at_risk)
    order = "increasing" if summary.increasing else "decreasing"
    cells = mle(np.bincount(cell, failed), family="poisson", exposure=exposure, order=order)
    subject = f"{order} {'density' if is_density else 'hazard'}, at the middles of its cells"
    fields = function_fields(fit, ends - np.diff(ends, prepend=0) / 2, np.array([0, times[-1]]), subject)
    return (DensityProblem if is_density else HazardProblem)(
        **_cells_fields(cells, len(times)) | fields, ends=ends
    )


class PooledStatus(CurrentStatus):
    """A fit of current status whose posterior pools the inspections into cells."""


on_shared_groups.register(PooledStatus, lambda fit: fit)


@problem_of.register
def _pooled_problem(fit: PooledStatus) -> StatusProblem:
    return StatusProblem(**_curve_fields(fit, "current status, at the centres of its cells"))


def pooled_if_long(fit: Result, method: str | None) -> Result:
    """The fit, marked for pooling if it is of current status at very many times and `method` allows it."""
    members = members_of(fit) if isinstance(fit, CurrentStatus | UnevenBatch) else [fit]
    if method not in (None, "quadrature") or not isinstance(members[0], CurrentStatus):
        return fit
    if len(np.unique(np.concatenate([summary_of(one).x for one in members]))) <= _MAX_TIMES:  # type: ignore[arg-type]
        return fit

    def pooled(part: Function) -> PooledStatus:
        return PooledStatus(**vars(part))

    return map_parts(pooled, fit) if isinstance(fit, UnevenBatch) else pooled(fit)  # type: ignore[arg-type]
