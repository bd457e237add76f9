"""A monotone density or hazard: the isotonic regression of events over exposure."""

import jax
import numpy as np

from ordjax._backend import Array, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.functions.distribution import Distribution
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out
from ordjax._estimators.functions.samples import Sample, accumulate, row_by_row, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_masked
from ordjax._inputs.checks import Checks, check_option
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.search import count_before, take
from ordjax._kernels.segments import power_of_two, proportion
from ordjax._kernels.shortcuts import twins
from ordjax._projections.chain import project_chain
from ordjax._results.tables import Table
from ordjax._solvers.recurrences import ratio


class StepRate(Distribution):
    """A distribution on `[0, inf)` whose density or hazard is constant between knots. The first knot is 0."""

    # The rate after each knot, and its integral up to and including the knot.
    _rates: Array
    _totals: Array
    _increasing: bool = static()
    # For each knot after the first: 1 for an event, 0 for a censored time, and -1 for a missing entry.
    _events: Array | None = None

    def _summarise(self) -> FunctionSummary:
        summary = super()._summarise()._replace(values=np.asarray(self._rates), increasing=self._increasing)
        x = summary.knots[..., 1:]
        events = np.ones(x.shape) if self._events is None else np.asarray(self._events)
        return summary._replace(x=x, y=events > 0, weights=events >= 0)

    @public
    def __call__(self, x: ArrayInput) -> jax.Array:
        """The density or the hazard rate at `x`, with shapes as for `cdf`."""
        return self._evaluate("_rate", x, name="The rate")

    def _rate(self, points: Coordinates) -> Array:
        passed = count_before(self._knots, points, strictly=not self._increasing)
        return xp.where(points.value < 0, 0, take(self._rates, passed - 1))

    def _total(self, points: Coordinates) -> Array:
        passed = count_before(self._knots, points)
        knot, rate, total = take((self._knots, self._rates, self._totals), passed - 1)
        is_endless = (rate == np.inf) | ((rate > 0) & (points.value == np.inf))
        distance = xp.where(xp.isinf(points.value), 0, points.minus(knot))
        total = total + xp.where(is_endless, 0, rate) * distance
        # Rounding must not carry it past the next knot's total.
        ceiling = xp.where(passed < self._totals.shape[0], take(self._totals, passed), np.inf)
        total = with_value(total, xp.minimum(total, ceiling))
        return xp.where(passed == 0, 0, xp.where(is_endless, np.inf, total))

    def _reach(self, totals: Array) -> Coordinates:
        """Where the integral of the rate first reaches `totals`."""
        short = count_before(self._totals, xp.maximum(totals, xp.finfo(totals.dtype).tiny), strictly=True)
        knot, rate, total = take((self._knots, self._rates, self._totals), short - 1)
        is_plain = (rate > 0) & (rate < np.inf) & (totals < np.inf)
        distance = xp.where(is_plain, totals - total, 0) / xp.where(is_plain, rate, 1)
        gap = xp.where(short < self._totals.shape[0], take(self._knots, short).minus(knot), np.inf)
        distance = with_value(distance, xp.minimum(distance, gap))
        return knot.plus(xp.where(is_plain | (rate == np.inf), distance, gap))

    @public
    def _rate_table(self, title: str, column: str) -> Table:
        rates, knots = np.asarray(self._rates), self._knots.to_numpy()
        # Of equal knots only the last is shown, so compare it with the rate before all of them.
        starts = np.where(np.diff(knots, prepend=-1) > 0, np.arange(knots.shape[-1]), 0)
        before = np.take_along_axis(rates, np.maximum(np.maximum.accumulate(starts, axis=-1) - 1, 0), -1)
        notes = [f"Each {column} holds from its row to the next."]
        if not self._increasing and np.isinf(rates[..., 0]).any():
            notes.append(f"Events at exactly 0 make the {column} infinite there, and the cdf jump.")
        columns = {column: rates, "cdf": self._apply("_cdf", self._prepared()._knots)}
        return self._knot_table(title, columns, keep=(rates != before) | (knots == 0), notes=notes)


class Density(StepRate):
    """The result of `grenander`: call it for the density at any points, or use `cdf` and `quantile`."""

    def _cdf(self, points: Coordinates) -> Array:
        total = self._total(points)
        return xp.where(total > 1, 1, total)

    def _quantile(self, levels: Array) -> Coordinates:
        return self._reach(levels)

    def _table(self) -> Table:
        return self._rate_table("Decreasing density", "density")


class Hazard(StepRate):
    """The result of `monotone_hazard`: call it for the rate at any times, or use `cdf` and `quantile`."""

    def _cdf(self, points: Coordinates) -> Array:
        return 0 - xp.expm1(-self._total(points))

    def _quantile(self, levels: Array) -> Coordinates:
        return self._reach(xp.where(levels == 1, np.inf, -xp.log1p(-xp.where(levels == 1, 0, levels))))

    def _table(self) -> Table:
        return self._rate_table(f"{'Increasing' if self._increasing else 'Decreasing'} hazard", "hazard")


def _monotone_rates(
    sample: Sample, events: Array, gaps: Array, at_risk: Array, increasing: bool
) -> tuple[Array, Array]:
    """The fitted rate for each entry, and whether it is an event with no exposure, whose rate is infinite."""
    scale = power_of_two(gaps.max())
    events, exposure = sample.tie_mean(events), sample.tie_mean(gaps * scale * at_risk)
    is_exposed = exposure > 0
    ratios = ratio(events, exposure)
    rates = project_chain(ratios, xp.where(is_exposed.any(), exposure, 1), increasing=increasing)
    return rates * scale, ~is_exposed & (events > 0)


def _jump_at_zero(share: Array) -> Array:
    """The integrated hazard that gives the origin this `share` of the mass, divided by the share."""
    partial = xp.where((share > 0) & (share < 1), share, 0.5)
    return -xp.log1p(-partial) / partial


def _plain_gaps(sample: Sample) -> tuple[Coordinates, Array]:
    knots = sample.x.map(lambda part: xp.append(0 * part[0], part))
    return knots, sample.x.minus(knots.map(lambda part: part[:-1]))


def _gaps_with_ties_as_one(sample: Sample) -> tuple[Coordinates, Array]:
    x = sample.x
    x = x._replace(value=with_value(sample.tie_mean(with_value(x.value, 0 * x.value)), x.value))
    knots, gaps = _plain_gaps(sample._replace(x=x))
    # The gradients of the two gaps beside a tied time cancel only to rounding, which a long tie would add up.
    return knots, xp.where(xp.append(False, sample.ties[1:] == sample.ties[:-1]), 0, gaps)


# Zero and then the times, and the gaps between them. For derivatives, tied times move as one.
_knots_and_gaps = twins(_plain_gaps, _gaps_with_ties_as_one)


@row_by_row("is_density", "increasing")
def _fit(
    times: Coordinates, weights: Array | None, events: Array, *, is_density: bool, increasing: bool
) -> Fields:
    sample, events = sort_sample(times, weights, events)
    weights = sample.weights_or_ones(events)
    events = events * weights
    knots, gaps = _knots_and_gaps(sample)
    # Missing entries are last, so a count does what a reversed cumulative sum would.
    count = (weights != 0).sum(dtype=np.int32)
    gone = 0 if is_density else xp.arange(weights.shape[0], dtype=np.int32)
    at_risk = xp.maximum(count - gone, 1).astype(gaps.dtype)

    if increasing:
        # An event counts in the interval that it starts.
        next_gaps, next_at_risk = (xp.append(part[1:], 0 * part[0]) for part in (gaps, at_risk))
        finite, is_atom = _monotone_rates(sample, events, next_gaps, next_at_risk, True)
        rates = xp.append(0 * finite[0], xp.where(is_atom, np.inf, finite))
        rises = xp.append(0 * finite[0], finite[:-1]) * gaps
    else:
        finite, is_atom = _monotone_rates(sample, events, gaps, at_risk, False)
        rates = xp.where(is_atom, np.inf, finite)
        atoms, last = xp.where(is_atom, events, 0), 0 * finite[-1]
        if not is_density:
            # If every unit failed at once, no finite jump will do, and the rate stays infinite.
            share = atoms.sum() / count.astype(gaps.dtype)
            atoms, last = atoms * _jump_at_zero(share), xp.where(share == 1, np.inf, finite[-1])
        rates = xp.append(rates, last)
        rises = xp.where(is_atom, atoms / count.astype(gaps.dtype), finite * gaps)
    totals = xp.append(0 * rises[0], accumulate(rises))
    if is_density:
        totals = proportion(totals, totals[-1])
    return {
        "_knots": knots,
        "_rates": rates,
        "_totals": totals,
        "_events": xp.where(weights > 0, events, -1).astype(np.int8),
    }


@tabular("sample")
@public
def grenander(
    sample: ArrayInput, *, data: TableInput | None = None, by: ArrayInput | TableInput | None = None
) -> Density:
    """The maximum-likelihood estimate of a decreasing density on `[0, inf)` (Grenander 1956).

    It is the left derivative of the least concave majorant of the empirical distribution function: a
    left-continuous step function that is 0 after the largest observation. Observations of exactly 0
    become a point mass, at which the density is infinite.

    Args:
        sample: Numbers that are not negative. Axes before the last are a batch, and masked entries are
            left out.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        The density `f(x)`, with `f.cdf(x)` and `f.quantile(q)`.

    Examples:
        >>> f = oj.grenander([1, 2, 5, 6])
        >>> print(f([0, 2, 3, 7]), f.cdf(4))
        [0.25  0.25  0.125 0.   ] 0.75
    """
    x, mask, scale = as_coordinates(sample, "sample", kind="number")
    check_shapes({"sample": x.value})
    weights = leave_out(None, x.value.dtype, mask)
    checks = Checks()
    check_positions(checks, x, weights, "sample", nonnegative=True)
    fields = _fit(
        checks.bad, *checks.cut(x, weights, np.ones((), x.value.dtype)), is_density=True, increasing=False
    )
    return Density._from_fit(
        scale, **fields, is_empty=checks.empty, _increasing=False, _name=column_name(sample, "x")
    )


@tabular("times", "events")
@public
def monotone_hazard(
    times: ArrayInput,
    events: ArrayInput | None = None,
    *,
    increasing: bool = True,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> Hazard:
    """The maximum-likelihood estimate of a monotone hazard rate, from lifetimes that may be censored.

    It maximises `sum(events * log(h(times)) - H(times))`, where `H` is the integral of `h` (Marshall and
    Proschan 1965). The increasing estimate is right-continuous, 0 before the first failure, and infinite
    from the last time on if a unit failed then. The decreasing one is left-continuous, and failures at
    exactly 0 are a point mass. Where the data say nothing, after the last time, the last rate continues.

    Args:
        times: Numbers that are not negative. Axes before the last are a batch, and masked entries are
            left out.
        events: 1 or true for a failure, and 0 or false for a unit that was still working. By default all
            failed.
        increasing: The direction.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        The hazard rate `h(t)`, with the lifetime's `h.cdf(t)` and `h.quantile(q)`.

    Examples:
        >>> h = oj.monotone_hazard([1, 3, 4, 6], [1, 0, 1, 1])
        >>> print(h([0.5, 1, 5, 6]))
        [0.    0.125 0.5     inf]
    """
    check_alignment(times=times, events=events)
    check_option("increasing", increasing, (True, False))
    x, times_mask, scale = as_coordinates(times, "times", kind="number")
    dtype = x.value.dtype
    failed, events_mask = as_masked(1 if events is None else events, "events", dtype)
    check_shapes({"times": x.value} if events is None else {"times": x.value, "events": failed})
    weights = leave_out(None, dtype, times_mask, events_mask)
    checks = Checks()
    missing = check_positions(checks, x, weights, "times", nonnegative=True)
    message = "events must be 1 for a failure and 0 for a censored time. Recode it."
    checks.require((failed == 0) | (failed == 1) | missing, message, events=failed)
    fields = _fit(checks.bad, *checks.cut(x, weights, failed), is_density=False, increasing=bool(increasing))
    return Hazard._from_fit(
        scale, **fields, is_empty=checks.empty, _increasing=bool(increasing), _name=column_name(times, "time")
    )
