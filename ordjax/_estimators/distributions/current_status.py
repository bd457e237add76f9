"""A distribution function from inspections, each of which tells only whether the event has happened."""

import numpy as np

from ordjax._backend import Array, in_working_type, public, xp
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.functions.distribution import StepCDF
from ordjax._estimators.functions.pairs import FunctionSummary, Pairs
from ordjax._estimators.functions.reading import read_inspections
from ordjax._estimators.functions.samples import row_by_row, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.checks import Checks
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment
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
        x = self._knots.for_computing(self._position_type)
        events, trials, values = in_working_type((self._events, self._trials, self._values), self._dtype)
        return Pairs(x, events / xp.where(trials > 0, trials, 1), trials, values), self._knots


@row_by_row()
def _fit(times: Coordinates, events: Array, trials: Array | None) -> Fields:
    sample, events = sort_sample(times, trials, events)
    trials = sample.weights_or_ones(events)
    shares = sample.tie_mean(proportion(events, xp.where(trials > 0, trials, 1)), sample.weights)
    return {
        "_knots": sample.x,
        "_values": project_chain(shares, sample.weights),
        "_events": xp.where(trials == 0, 0, events),
        "_trials": trials,
    }


@tabular("times", "events", "trials")
@public
def current_status(
    times: ArrayInput,
    events: ArrayInput,
    trials: ArrayInput | None = None,
    *,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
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
    times, gaps, scale = as_coordinates(times, "times")
    checks = Checks()
    events, trials, _ = read_inspections(
        checks, times, gaps, scale.kind, "events", events, trials, " (1 by default)"
    )
    fields = _fit(checks.bad, *checks.cut(times, events, trials))
    return CurrentStatus._from_fit(
        scale, **fields, is_empty=checks.empty, _name=name, _title="Distribution function from current status"
    )
