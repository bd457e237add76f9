"""A distribution function from times that are known only to lie in intervals (Turnbull 1976)."""

import jax
import numpy as np

from ordjax._backend import Array, deliver, ops, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.distributions.turnbull import fit_masses
from ordjax._estimators.functions.distribution import StepCDF
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.reading import check_shapes, on_one_scale
from ordjax._estimators.functions.samples import (
    accumulate,
    compiled_sparingly,
    fit_rows,
    run_starts,
    sort_sample,
)
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_weights, is_traced, namespace
from ordjax._inputs.checks import Checks, is_finite, nan_if, warn_unless_converged
from ordjax._inputs.columns import Column, column_name
from ordjax._inputs.coordinates import Coordinates, Scale, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.search import count_before, take
from ordjax._kernels.segments import power_of_two, proportion
from ordjax._kernels.sort import argsort
from ordjax._results.base import convergence_alerts
from ordjax._results.tables import Table

_REMEDY = "Do not use the estimate. Drop rows whose weights are negligible beside the others."
_KINDS = ("exact", "left-censored", "right-censored", "interval-censored")


class IntervalCensored(StepCDF):
    """The result of `interval_censored`: call it, or `cdf`, at any times, and invert it with `quantile`.

    Attributes:
        loglik: The log-likelihood at the estimate.
        converged: Whether the estimate meets the conditions for the maximum. False for a bad row.
    """

    loglik: jax.Array
    converged: jax.Array

    # The knots are the upper ends. Each has the mass of the innermost interval that ends there, if one does,
    # and that interval's lower end.
    _masses: Array
    _lower: Coordinates
    # How many observations there are of each of `_KINDS`.
    _counts: Array
    _end_names: tuple[str, str] = static()
    # The lower end of the observation at each knot, whose weight is in `_observed`.
    _starts: Coordinates | None = None

    def _summarise(self) -> FunctionSummary:
        summary = super()._summarise()._replace(lower=self._positions(self._lower))
        if summary.intervals is None or self._starts is None:
            return summary
        return summary._replace(intervals=(self._starts.merged().value, *summary.intervals[1:]))

    def _table(self) -> Table:
        counts, masses = np.asarray(self._counts), np.asarray(self._masses)
        facts = {kind: counts[..., i] for i, kind in enumerate(_KINDS)}
        lower, upper = self._end_names
        is_bad = np.isnan(masses).any(axis=-1)
        return self._knot_table(
            self._title,
            {"mass": masses, "cdf": self._values},
            keep=masses != 0,
            steps=np.asarray(self._values),
            index=(lower, self._positions(self._lower)),
            positions={upper: self._positions()},
            facts={"log-likelihood": self.loglik, **facts},
            notes=[f"Each mass lies somewhere between {lower} and {upper}. The cdf counts it at {upper}."],
            alerts=convergence_alerts(np.asarray(self.converged) | is_bad, _REMEDY),
        )


def _fit_row(lower: Coordinates, upper: Coordinates, weights: Array) -> Fields:
    """Mass can lie only in the innermost intervals: from a lower end to an upper one, with no end between."""
    sample, lower = sort_sample(upper, weights, lower, finite=False)
    upper, weights, size = sample.x, sample.weights_or_ones(weights), weights.shape[0]
    is_exact, position = ~lower.precedes(upper), xp.arange(size, dtype=np.int32)
    first = run_starts(xp.append(True, sample.ties[1:] != sample.ties[:-1]))
    # The first upper end in each interval closes an innermost one, which the largest such lower end opens.
    closes = xp.minimum(xp.where(is_exact, first, count_before(upper, lower)), size - 1)
    order = argsort(*jax.tree.leaves(lower), stable=False)
    opens = ops.at(xp.full_like(first, -1))[take(closes, order)].max(position)
    ends = xp.maximum(xp.cumsum(opens >= 0, dtype=np.int32), 1)

    scaled = weights * power_of_two(weights.max())
    masses, sums, converged = fit_masses(scaled / scaled.sum(), take(ends, closes) - 1, ends)
    totals = accumulate(masses)
    totals = proportion(totals, totals[-1])
    is_left, is_right = lower.value == -np.inf, upper.value == np.inf
    kinds = xp.stack([is_exact, is_left, is_right, ~(is_exact | is_left | is_right)])
    return {
        "loglik": (weights * xp.log(xp.where(weights == 0, 1, sums))).sum(),
        "converged": converged,
        "_knots": upper,
        "_values": take(totals, ends - 1),
        "_masses": take(masses, ends - 1) * (take(opens, first) >= 0),
        "_lower": take(lower, take(order, take(opens, first))),
        "_starts": lower,
        "_observed": weights[None],
        "_counts": (kinds & (weights > 0)).sum(axis=-1, dtype=np.int32),
    }


@compiled_sparingly(for_batches=False)
def _fit(bad: Array, *data: Coordinates | Array) -> Fields:
    fields = fit_rows(_fit_row, bad, *data)
    return {**fields, "_values": nan_if(fields["_values"], bad)}


def _read_end(
    value: ArrayInput, name: str, infinity: float, beside: ArrayInput | None = None
) -> tuple[Coordinates, Scale | None]:
    """The ends, with `infinity` for a gap, and their scale unless they are all gaps."""
    ends, _, scale = as_coordinates(value, name, beside=beside)
    is_gap, where = ends.value != ends.value, namespace(ends.value).where
    rest = None if ends.rest is None else where(is_gap, 0, ends.rest)
    ends = Coordinates(where(is_gap, infinity, ends.value), rest)
    return ends, scale if is_traced(ends) or is_finite(ends.value).any() else None


def _check_padding(*columns: ArrayInput | None) -> None:
    """The padding of subgroups is known by two open ends, or by its weight, and a traced end has no mask."""
    lower, upper, weights = (isinstance(column, Column) and column.values.ndim > 1 for column in columns)
    if lower != upper and not weights:
        raise ValueError("by needs concrete lower and upper, or else concrete weights. Pass weights of one.")


@tabular("lower", "upper", "weights", gaps_allowed=("lower", "upper"))
@public
def interval_censored(
    lower: ArrayInput,
    upper: ArrayInput,
    weights: ArrayInput | None = None,
    *,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> IntervalCensored:
    """The maximum-likelihood distribution function of times that are known to lie in `(lower, upper]`.

    It maximises `sum(weights * log(F(upper) - F(lower)))` over distribution functions `F` (Turnbull 1976).
    The likelihood fixes the mass of each innermost interval, but not where in it that mass lies. The
    estimate puts it at the upper end, so it equals `current_status` where each unit is inspected once, and
    the Kaplan-Meier estimate where times are exact or right-censored. It is differentiable in the weights.

    Args:
        lower: The last time at which the event had not happened: numbers, dates or durations. A null, NaN
            or `-inf` means left censoring. Axes before the last are a batch.
        upper: The first time by which it had. A null, NaN or `inf` means right censoring, and
            `upper == lower` an exact time. A row that is open at both ends says nothing.
        weights: How many units each row stands for. Zero marks a missing row.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A function `F(x)`, with `F.cdf(x)`, `F.quantile(q)`, `F.loglik` and `F.converged`.

    Examples:
        >>> F = oj.interval_censored([0, 1, 3, 4], [2, 3, 3, None])
        >>> print(F([1, 2, 3, 9]), F.quantile(0.5), F.converged)
        [0.    0.375 0.75  0.75 ] 3.0 True
    """
    check_alignment(lower=lower, upper=upper, weights=weights)
    _check_padding(lower, upper, weights)
    names = column_name(lower, "lower"), column_name(upper, "upper")
    read = _read_end(lower, "lower", -np.inf), _read_end(upper, "upper", np.inf, beside=lower)
    ends, scales = [end for end, _ in read], [scale for _, scale in read]
    check_shapes({"lower": ends[0].value, "upper": ends[1].value})
    if (known := scales[0] or scales[1]) is None:
        raise ValueError("lower and upper hold no finite time, so there is nothing to fit.")
    (lower, upper), scale = on_one_scale(("lower", "upper"), ends, [own or known for own in scales])
    dtype = lower.value.dtype
    given = np.ones((), dtype) if weights is None else as_weights(weights, "weights", dtype)
    shape = check_shapes({"lower": lower.value, "upper": upper.value}, weights=given)

    checks = Checks()
    message = "weights must be finite and not negative. Use zero for a missing row."
    checks.require((given >= 0) & is_finite(given), message, weights=given)
    is_open = (lower.value == -np.inf) & (upper.value == np.inf)
    weights = namespace(given, is_open).where(is_open, 0, given)
    shown = [end.value if is_traced(end) else end.to_numpy(scale.kind) for end in (lower, upper)]
    is_interval = lower.precedes(upper) | (lower.precedes(upper, strictly=False) & is_finite(upper.value))
    message = "lower must be below upper, or equal to it for an exact time. Use a null for an open end."
    checks.require(is_interval | (weights == 0), message, lower=shown[0], upper=shown[1])
    cause = "every entry is missing or open at both ends"
    checks.require_data((weights != 0).any(axis=-1), cause, lower=np.broadcast_to(0, shape))

    fields = _fit(checks.bad, *checks.cut(lower, upper, weights))
    status = deliver({name: fields.pop(name) for name in ("loglik", "converged")}, scale.dtype)
    warn_unless_converged(status["converged"], "interval_censored", _REMEDY, checks.empty)
    return IntervalCensored._from_fit(
        scale,
        **fields,
        is_empty=checks.empty,
        **status,
        _name="time",
        _end_names=names if names[0] != names[1] else ("lower", "upper"),
        _title="Distribution function from interval-censored times",
    )
