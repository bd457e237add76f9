"""Tables drawn under equal means, given their total, which frees them of the unknown mean."""

import math
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, xp
from ordjax._estimators.means import MeansSummary, maximise
from ordjax._families import Family
from ordjax._inference.simulation.sources import Source
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax.orders._base import Order

# Each cut costs a pass over the groups, and more strata leave too few tables to draw.
_MAX_STRATA = 8


class Hypotheses(NamedTuple):
    """What is static in a likelihood-ratio statistic of `size` groups."""

    family: Family
    order: Order
    null: str
    size: int

    def deviance(self, totals: Array, units: Array) -> Array:
        """The statistic at dispersion 1, from the groups' totals and their units `(..., size)`."""
        common = totals.sum(axis=-1, keepdims=True) / units.sum(axis=-1, keepdims=True)
        means = xp.where(units > 0, totals / xp.where(units > 0, units, 1), common)
        fitted, _ = maximise(self.family, self.order, means, xp.broadcast_to(units, means.shape), None, None)
        pair = (fitted, common) if self.null == "equal" else (means, fitted)
        terms = xp.where(units > 0, units * self.family.log_ratio(means, *pair), 0)
        return 2 * xp.maximum(terms.sum(axis=-1), 0)


class Trend(NamedTuple):
    """What is static in a test for a line in `scores`, or with none in the units' ranks times `sign`."""

    family: Family
    scores: tuple[float, ...] | None
    sign: int

    def deviance(self, totals: Array, units: Array) -> Array:
        """In place of a deviance, the score statistic over its standard error."""
        scores = (
            xp.cumsum(units, axis=-1) - units / 2
            if self.scores is None
            else xp.asarray(self.scores, units.dtype)
        )
        shares = units / units.sum(axis=-1, keepdims=True)
        centred = self.sign * (scores - (shares * scores).sum(axis=-1, keepdims=True))
        variance = self.family.variance(totals.sum(axis=-1) / units.sum(axis=-1))
        return (centred * totals).sum(axis=-1) / xp.sqrt(variance * (units * centred**2).sum(axis=-1))


def table_of(fit: MeansSummary) -> tuple[Array, Array, Array]:
    """The groups' totals and units at dispersion 1, and whether the family could have given each total."""
    units = fit.weights / fit.scale[..., None] ** 2
    totals = xp.where(units > 0, fit.means * units, 0)
    is_possible = units >= 0
    if not fit.family.is_discrete:
        return totals, units, is_possible

    def rounded(counts: Array) -> tuple[Array, Array]:
        # A fit from `jit` may have only the digits of float32.
        return xp.round(counts), xp.abs(counts - xp.round(counts)) <= 1e-6 * counts

    totals, is_possible = rounded(totals)
    if fit.family.support[1] < np.inf:
        units, is_whole = rounded(units)
        is_possible = is_possible & is_whole
    return totals, units, is_possible


@compiled(static_argnames="family")
def strata_of(family: Family, estimate: Array, totals: Array, units: Array) -> Array:
    """Each group's stratum `(..., k)`, from cutting the fit where it plainly rises.

    Each round takes the cut between levels that explains most deviance, if that is more than equal means
    would give about one time in fifty.
    """
    size, order = units.shape[-1], xp.argsort(estimate, axis=-1)
    estimate, *both = (xp.take_along_axis(x, order, axis=-1) for x in (estimate, totals, units))
    sums = xp.cumsum(xp.stack(both), axis=-1)
    is_step = xp.diff(estimate, axis=-1, append=estimate[..., -1:]) > 0
    position, last = xp.arange(size, dtype=np.int32), sums.ndim - 1

    def cut_again(_: Array, is_end: Array) -> Array:
        left = sums - ops.cummax(xp.where(is_end, sums, 0), axis=last)
        right = ops.cummin(xp.where(is_end, sums, np.inf), axis=last, reverse=True) - sums
        common = (left[0] + right[0]) / (left[1] + right[1])
        gain = sum(side[1] * family.deviance(side[0] / side[1], common) for side in (left, right))
        gain = xp.where(is_step & (left[1] > 0) & (right[1] > 0), xp.nan_to_num(gain), 0)
        return is_end | ((position == xp.argmax(gain, axis=-1)[..., None]) & (gain > 5 + math.log(size)))

    is_end = xp.broadcast_to(position == size - 1, units.shape)
    is_end = ops.fori_loop(np.int32(1), np.int32(min(size, _MAX_STRATA)), cut_again, is_end)
    strata = xp.cumsum(is_end, axis=-1, dtype=np.int32) - is_end
    return xp.take_along_axis(strata, xp.argsort(order, axis=-1), axis=-1)


def design_of(family: Family, totals: Array, units: Array, strata: Array) -> Array:
    """All that the null distribution depends on: each group's units, stratum, and stratum's total."""
    shared = segment_take(segment_sum(totals, strata, _MAX_STRATA), strata)
    if not family.is_discrete:  # The statistic has no units, and equal designs share their draws.
        shared = shared / shared.max(axis=-1, keepdims=True)
    return xp.concatenate([units, strata.astype(units.dtype), shared], axis=-1)


def table_statistics(hypotheses: Hypotheses | Trend, source: Source, design: Array, count: int) -> Array:
    """The statistics of `count` tables.

    The groups are lined up by stratum, and the first of a run holds the run's total. Each round splits all
    runs at the odd multiples of a step, which halves until each group is alone.
    """
    units, strata, shared = design.reshape(3, -1)
    size, order = len(units), xp.argsort(strata, stable=True)
    # One more entry, with nothing in it, is where a trace splits in place of those that a round lacks.
    strata, shared = xp.append(strata[order], _MAX_STRATA), xp.append(shared[order], 0)
    start, end = (xp.searchsorted(strata, strata, side=side) for side in ("left", "right"))
    before = xp.pad(xp.cumsum(units[order]), (1, 0))

    def split(held: Array, step: Array, middle: Array) -> Array:
        first = xp.maximum(middle - step, start[middle])
        own = before[middle] - before[first]
        rest = before[xp.minimum(xp.minimum(middle + step, end[middle]), size)] - before[middle]
        total, is_split = held[first], ((own > 0) & (rest > 0))[:, None]
        safe = (xp.where(is_split, x, 1) for x in (own[:, None], rest[:, None]))
        share = hypotheses.family.share_of_total(source.part(step), xp.where(is_split, total, 0), *safe)
        share = xp.where(is_split, share, xp.where(own[:, None] > 0, total, 0))
        return ops.at(ops.at(held)[first].set(share))[middle].set(total - share)

    held = xp.where(start == np.arange(size + 1), shared, 0)[:, None] + xp.zeros(count, units.dtype)
    steps = 1 << np.arange((size - 1).bit_length(), dtype=np.int32)[::-1]
    middles = np.minimum(steps[:, None] * np.arange(1, size, 2), size).astype(np.int32)
    if on_host():
        for step, middle in zip(steps, middles, strict=True):
            held = split(held, step, middle[middle < size])
    else:
        held, _ = ops.scan(lambda held, both: (split(held, *both), None), held, (steps, middles))
    return hypotheses.deviance(held[xp.argsort(order)].T, units)
