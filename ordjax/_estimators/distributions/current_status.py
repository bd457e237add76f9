"""A distribution function from inspections, each of which tells only whether the event has happened."""

from typing import Any

import numpy as np

from ordjax._backend import Array, in_working_type, on_host, public, xp
from ordjax._estimators.functions.function import FunctionSummary, StepCDF
from ordjax._estimators.functions.pairs import Pairs
from ordjax._estimators.functions.samples import (
    check_positions,
    check_shapes,
    compiled_for_batches,
    fit_rows,
    leave_out,
    sort_sample,
)
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_masked
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment, check_not_proportions
from ordjax._kernels.segments import proportion
from ordjax._projections.chain import project_chain


class CurrentStatus(StepCDF):
    """The result of `current_status`: call it, or `cdf`, at any times, and invert it with `quantile`."""

    # One entry for each inspection, in the order of `_knots`. A missing one has no trials.
    _events: Array
    _trials: Array

    def _summarise(self) -> FunctionSummary:
        summary = super()._summarise()
        return summary._replace(x=summary.knots, y=np.asarray(self._events), weights=np.asarray(self._trials))

    def _pairs(self) -> tuple[Pairs, Coordinates]:
        x = self._knots.merged() if on_host() else in_working_type(self._knots, self._position_type)
        events, trials, values = in_working_type((self._events, self._trials, self._values), self._dtype)
        return Pairs(x, events / xp.where(trials > 0, trials, 1), trials, values), self._knots


def _fit_row(times: Coordinates, events: Array, trials: Array | None) -> dict[str, Any]:
    sample, events = sort_sample(times, trials, events)
    units = sample.units(events)
    shares = sample.tie_mean(proportion(events, xp.where(units > 0, units, 1)), sample.weights)
    return {
        "_knots": sample.x,
        "_values": project_chain(shares, sample.weights),
        "_events": xp.where(units == 0, 0, events),
        "_trials": units,
    }


@compiled_for_batches()
def _fit(bad: Array, *data: Any) -> dict[str, Any]:
    return fit_rows(_fit_row, bad, *data)


@tabular("times", "events", "trials")
@public
def current_status(
    times: Any, events: Any, trials: Any = None, *, data: Any = None, by: Any = None
) -> CurrentStatus:
    """The maximum-likelihood distribution function of a time that is never seen, only bracketed.

    It maximises `sum(events * log(F(times)) + (trials - events) * log(1 - F(times)))` over distribution
    functions `F` (Ayer et al. 1955). The estimate is 0 before the first inspection and a right-continuous
    step function after it, which need not reach 1.

    Args:
        times: When each inspection took place, in any order and with repeats: numbers that are not
            negative, dates or durations. Axes before the last are a batch.
        events: How many of the units inspected had had their event by then.
        trials: How many were inspected; 1 by default. Zero marks a missing inspection.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A function `F(x)`, with `F.cdf(x)` and `F.quantile(q)`.

    Examples:
        >>> F = oj.current_status([1, 2, 3, 4], [1, 3, 1, 4], trials=4)
        >>> print(F([0.5, 1, 2.5, 9]), F.quantile(0.5))
        [0.   0.25 0.5  1.  ] 2.0
    """
    check_alignment(times=times, events=events, trials=trials)
    name = column_name(times, "time")
    times, times_mask, scale = as_coordinates(times, "times")
    dtype = times.value.dtype
    events, events_mask = as_masked(events, "events", dtype)
    given, trials_mask = (None, None) if trials is None else as_masked(trials, "trials", dtype)
    check_shapes({"times": times.value, "events": events}, trials=given)
    units = leave_out(given, dtype, times_mask, events_mask)

    checks = Checks()
    if given is not None:
        message = "trials must be finite and not negative. Use zero for a missing inspection."
        checks.require((given >= 0) & is_finite(given), message, trials=given)
    missing = check_positions(checks, times, units, "times", nonnegative=scale.kind != "date")
    # Events without trials are a mistake, unless the entry is marked as missing in some other way.
    excused = missing if given is None else missing & ((given > 0) | (events != events))
    if trials_mask is not None:
        excused = excused | trials_mask
    checks.require(
        ((events >= 0) & (events <= (1 if given is None else given))) | excused,
        "events must lie between 0 and trials (1 by default). Pass the number inspected as trials.",
        events=events,
        trials=given,
    )
    check_not_proportions(events, given, "events")
    fields = _fit(checks.bad, times, events, units)
    return CurrentStatus._from_fit(
        scale, **fields, _name=name, _title="Distribution function from current status"
    )
