"""Survival times with proportional hazards, by the partial likelihood of Cox (1972).

A row's `y` is its time, negated if it was censored, and its `units` count identical subjects. Each has the
risk `exp(η)`. If `d` die at one time with the total risk `D`, and those who outlive it have `S`, then by the
rule of Efron (1977) that time adds

    Σ η over the dead  -  Σ log(S + k D / d) over k = 1, ..., d.

The second sum is a rising factorial in `S d / D`, so its cost does not depend on `d`. The scores and each
product with the Hessian are running sums over the times, and take `O(n)` after one sort.
"""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import Flags
from ordjax._families.family import Family
from ordjax._families.likelihood import Problems
from ordjax._families.profiled import Expansion, Relative
from ordjax._families.terms import log_rising, rising_sums
from ordjax._inputs.arrays import as_floats, broadcast_shape
from ordjax._inputs.checks import Checks
from ordjax._inputs.columns import Readable
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._kernels.sums import sum_after, sum_before

# A time of zero is stored as this, so that it has a sign in either float type.
EARLIEST = 1e-30


class RiskSets:
    """The rows in order of subgroup and time. Rows that tie share the `slot` of the first of them."""

    def __init__(self, rows: Problems, y: Array, units: Array, eta: Array) -> None:
        times, self.size = xp.abs(ops.stop_gradient(y)), y.shape[-1]
        if rows.subgroup is None:
            order, self.subgroup = xp.argsort(times), None
        else:
            order = xp.lexsort(xp.broadcast_arrays(times, rows.subgroup))
            self.subgroup = xp.sort(rows.subgroup)
        times = xp.take_along_axis(times, order, -1)
        is_first = times != xp.roll(times, 1, -1)
        if self.subgroup is not None:
            is_first = is_first | (self.subgroup != xp.roll(self.subgroup, 1))
        first = ops.cummax(xp.where(is_first, np.arange(self.size, dtype=np.int32), 0), y.ndim - 1)
        self.slot = segment_sum(first, order, self.size)

        self.is_event, self.risk = y > 0, units * xp.exp(xp.where(units > 0, eta, 0))
        self.deaths = segment_sum(units * self.is_event, self.slot, self.size)
        self.outliving, self.dying = self.totals(self.risk)
        self.each = xp.where(self.deaths > 0, divide(self.dying, self.deaths), 1)
        self.start = self.outliving / self.each + 1

    def running(self, values: Array, *, reverse: bool = False) -> Array:
        """The sum over the earlier slots of the same subgroup, or over the later ones."""
        if (subgroup := self.subgroup) is None:
            return (sum_after if reverse else sum_before)(values)
        # A difference of two sums over all subgroups would lose a small one's digits.
        positions, sign = np.arange(self.size), -1 if reverse else 1

        def moved(values: Array, distance: int) -> Array:
            is_inside = (positions - sign * distance) // self.size == 0
            is_own = is_inside & (xp.roll(subgroup, sign * distance) == subgroup)
            return xp.where(is_own, xp.roll(values, sign * distance, -1), 0)

        values = moved(values, 1)
        for power in range(self.size.bit_length()):
            values = values + moved(values, 2**power)
        return values

    def totals(self, values: Array) -> tuple[Array, Array]:
        """At each time, the sums of the rows' `values` over those who outlive it, and over those who die."""
        dying = segment_sum(values * self.is_event, self.slot, self.size)
        leaving = segment_sum(values * ~self.is_event, self.slot, self.size)
        return self.running(dying + leaving, reverse=True) + leaving, dying

    def means(self, values: Array) -> tuple[Array, ...]:
        """The means over those two sets, weighted by risk."""
        return tuple(map(divide, self.totals(self.risk * values), (self.outliving, self.dying)))

    def shared(self, outliving: Array, dying: Array) -> Array:
        """Each row's share, by its risk, of an amount for each of those two sets at each time."""
        outliving, dying = divide(outliving, self.outliving), divide(dying, self.dying)
        earlier = self.running(outliving)
        died, left = (segment_take(earlier + own, self.slot) for own in (dying, outliving))
        return self.risk * xp.where(self.is_event, died, left)

    def hazards(self) -> Array:
        """What each death adds to the cumulative hazard at a risk of 1: the mean of `1 / (S + k D / d)`."""
        steps = divide(rising_sums(self.start, self.deaths)[0], self.deaths * self.start * self.each)
        return segment_take(steps, self.slot) * self.is_event


class PartialLikelihood(Relative):
    @property
    def own_count(self) -> int:
        return -1

    def log_densities(self, rows: Problems, y: Array, units: Array, eta: Array, own: Array) -> Array:
        sets = RiskSets(rows, y, units, eta)
        level = xp.log(sets.start * sets.each) + divide(log_rising(sets.start, sets.deaths), sets.deaths)
        return xp.where(sets.is_event & (units > 0), eta - segment_take(level, sets.slot), 0)

    def outward_signs(self, y: Array) -> Array:
        return -(y < 0).astype(y.dtype)

    def expansion(self, rows: Problems, y: Array, units: Array, eta: Array) -> Expansion:
        sets = RiskSets(rows, y, units, eta)
        (first, second), share = rising_sums(sets.start, sets.deaths), 1 - 1 / sets.start
        # Of the deaths at each time, the number expected among those who outlived it, and its variance.
        spared = share * first
        variance, expected = spared - share**2 * second, sets.shared(spared, sets.deaths - spared)

        scores, rest = units * sets.is_event - expected, sets.deaths - spared

        def coupling(change: Array) -> Array:
            outliving, dying = sets.means(change)
            between = variance * (outliving - dying)
            return sets.shared(spared * outliving - between, rest * dying + between)

        def efficient(change: Array) -> Array:
            outliving, dying = sets.means(change)
            mean = divide(spared * outliving + rest * dying, sets.deaths)
            own = units * sets.is_event * segment_take(mean, sets.slot)
            return scores * change - own + sets.shared(spared * mean, rest * mean)

        return Expansion(scores, (xp.maximum(expected, 0), coupling), efficient)


class Cox(Family):
    name = "cox"
    noun = "hazard"

    def likelihood(self) -> PartialLikelihood:
        return PartialLikelihood(family=self, link=self.link)

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        checks.require(missing | (y >= 0), "survival times cannot be negative. Correct that row.", y=y)


def signed_times(checks: Checks, times: Array, units: Array, events: Readable) -> Array:
    """The `y` of the partial likelihood."""
    if events is None:
        raise ValueError('family="cox" needs events: 1 where a time is that of the event, and 0 if censored.')
    seen = as_floats(events, "events", times.dtype)
    broadcast_shape(y=times, events=seen)
    message = "events must be 1 for an event and 0 for a censored time. Pass a comparison, as status == 2."
    checks.require((units == 0) | (seen == 0) | (seen == 1), message, events=seen)
    is_event = (seen == 1) & (units > 0)
    checks.require(
        is_event.any(axis=-1) | checks.empty, "there is no event to fit.", axes=0, events=seen.max(initial=0)
    )
    return xp.maximum(times, EARLIEST) * xp.where(is_event, 1, -1).astype(times.dtype)
