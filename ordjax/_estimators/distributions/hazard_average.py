"""Lifetime distributions whose hazard rate increases, or decreases, on average (Shaked 1979)."""

import numpy as np

from ordjax._backend import Array, deliver, ops, public, xp
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.distributions.hazard_average_cdf import REMEDY, HazardAverageCDF
from ordjax._estimators.distributions.hazard_average_mle import decreasing_average, increasing_average
from ordjax._estimators.functions.reading import read_inspections
from ordjax._estimators.functions.samples import row_by_row, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._families import NORMAL
from ordjax._inputs.arrays import is_traced, namespace
from ordjax._inputs.checks import Checks, check_option, nan_if, warn_unless_converged
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, Scale, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.arithmetic import with_value
from ordjax._projections.starshaped.fit import fit_starshaped
from ordjax._results.base import empty_of
from ordjax._solvers.recurrences import previous, ratio

# The inspections that take about a second to fit.
_SLICE_ENTRIES = 2**18


def _least_squares(gaps: Array, survivors: Array, failures: Array, increasing: bool) -> tuple[Array, Array]:
    naive = xp.log1p(failures / survivors)
    side = "upper" if increasing else "lower"
    rates, converged = fit_starshaped(ratio(naive - previous(naive), gaps), gaps, side=side, family=NORMAL)
    return xp.cumsum(gaps * rates), converged


@row_by_row("increasing", "method", entries=_SLICE_ENTRIES)
def _fit(times: Coordinates, survivors: Array, trials: Array, *, increasing: bool, method: str) -> Fields:
    sample, survivors = sort_sample(times, trials, survivors)
    times, trials = sample.x, sample.weights_or_ones(survivors)
    survivors = xp.where(trials == 0, 0, survivors)
    # Inspections at one time share their counts equally, which leaves the likelihood as it is.
    counts = sample.tie_mean(survivors), sample.tie_mean(trials - survivors)
    gaps = times.minus(times.map(previous))
    if method == "least_squares":
        hazards, converged = _least_squares(gaps, *counts, increasing)
    elif increasing:
        hazards, converged = increasing_average(times.value, *counts)
    else:
        hazards, converged = decreasing_average(xp.log1p(ratio(gaps, previous(times.value))), *counts)

    # Rounding must not make the distribution function fall.
    is_infinite, bad = xp.isinf(hazards), xp.isnan(hazards).any() | xp.isnan(times.value[0])
    finite = xp.where(is_infinite, 0, hazards)
    hazards = xp.where(is_infinite, np.inf, with_value(finite, ops.cummax(ops.stop_gradient(finite))))
    return {
        "converged": converged & ~bad,
        "_knots": times.map(lambda part: nan_if(part, bad)),
        "_hazards": nan_if(hazards, bad),
        "_survivors": survivors,
        "_trials": trials,
    }


def _read(
    checks: Checks, times: ArrayInput, survivors: ArrayInput, trials: ArrayInput
) -> tuple[Coordinates, Array, Array, Scale]:
    """Checked times, survivors and trials, with no trials where an entry is missing, and the times' scale."""
    times, gaps, scale = as_coordinates(times, "times")
    if scale.kind == "date":
        raise ValueError("times holds dates, but a hazard's average needs ages. Subtract the starting date.")
    alive, inspected, missing = read_inspections(
        checks, times, gaps, scale.kind, "survivors", survivors, trials
    )
    is_start = times.value == 0
    message = "every unit must be alive at time zero. Drop the inspection, or correct its time."
    checks.require(~is_start | missing | (alive == inspected), message, times=times.value, survivors=alive)
    checks.require_data(
        ~(is_start | missing).all(axis=-1), "no inspection is after time zero", times=times.value
    )
    return times, alive, namespace(is_start, inspected).where(is_start, 0, inspected), scale


def _require_survivors(times: Coordinates, survivors: Array, trials: Array) -> None:
    """Raise at the first time that no unit survived."""
    if ((survivors > 0) | (trials == 0)).all():
        return
    ages, alive, inspected = np.broadcast_arrays(times.to_numpy(), survivors, trials)
    ok = np.empty(ages.shape, bool)
    for row in np.ndindex(ages.shape[:-1]):
        present = inspected[row] > 0
        ok[row] = ~present | np.isin(ages[row], ages[row][present & (alive[row] > 0)])
    message = 'with no survivors the hazard is infinite, so least squares has no answer. Use method="mle".'
    Checks().require(ok, message, survivors=survivors)


def _estimate(
    times: ArrayInput, survivors: ArrayInput, trials: ArrayInput, method: str, increasing: bool
) -> HazardAverageCDF:
    check_option("method", method, ("mle", "least_squares"))
    check_alignment(times=times, survivors=survivors, trials=trials)
    name, checks = column_name(times, "time"), Checks()
    times, survivors, trials, scale = _read(checks, times, survivors, trials)
    data = times, survivors, trials
    if method == "least_squares" and not is_traced(data):
        _require_survivors(*data)
    fields = _fit(checks.bad, *checks.cut(*data), increasing=increasing, method=method)
    fields["converged"] = deliver(fields["converged"], scale.dtype)
    return HazardAverageCDF._from_fit(
        scale, **fields, is_empty=checks.empty, _name=name, _increasing=increasing, _method=method
    )


@tabular("times", "survivors", "trials")
@public
def ihra_cdf(
    times: ArrayInput,
    survivors: ArrayInput,
    trials: ArrayInput,
    *,
    method: str = "mle",
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> HazardAverageCDF:
    """A lifetime distribution with an increasing hazard rate average, from inspections of separate samples.

    The class is that of the `F` for which `-log(1 - F(t)) / t` increases. The cumulative hazard of the
    estimate is linear between inspections, and keeps its last average after them, so `F` is in the class
    at every time. It is differentiable in the three arrays.

    Args:
        times: The age at each inspection, in any order and with repeats: numbers or durations. Axes before
            the last are a batch.
        survivors: How many of the units inspected were still working.
        trials: How many were inspected. Zero marks a missing inspection.
        method: `"mle"` maximises the binomial likelihood. `"least_squares"` is the estimate of Shaked (1979):
            it projects the naive hazard rates between inspections, ignores how many trials stand behind
            them, and needs a survivor at every time.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A function `F(x)`, with `F.cdf(x)`, `F.quantile(q)` and `F.converged`.

    Examples:
        >>> F = oj.ihra_cdf([1, 2, 3, 4.5, 6], [19, 8, 10, 3, 2], 20)
        >>> print(f"{F(2):.3f} {F.quantile(0.5):.2f}")
        0.470 2.19
    """
    fit = _estimate(times, survivors, trials, method, increasing=True)
    warn_unless_converged(fit.converged, "ihra_cdf", REMEDY, empty_of(fit))
    return fit


@tabular("times", "survivors", "trials")
@public
def dhra_cdf(
    times: ArrayInput,
    survivors: ArrayInput,
    trials: ArrayInput,
    *,
    method: str = "mle",
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> HazardAverageCDF:
    """A lifetime distribution with a decreasing hazard rate average, from inspections of separate samples.

    The class is that of the `F` for which `-log(1 - F(t)) / t` decreases (Shaked 1979). The arguments, the
    methods and the result are those of `ihra_cdf`.

    Examples:
        >>> F = oj.dhra_cdf([1, 2, 4, 8], [12, 13, 8, 5], 20)
        >>> print(f"{F(1):.3f} {F(2):.3f} {F(4):.3f}")
        0.375 0.375 0.600
    """
    fit = _estimate(times, survivors, trials, method, increasing=False)
    warn_unless_converged(fit.converged, "dhra_cdf", REMEDY, empty_of(fit))
    return fit
