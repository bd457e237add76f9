"""Isotonic quantile regression on one sorted row.

The fit exceeds a threshold on the final stretch of entries where that lowers the loss most. Each round
finds that cut within every run that earlier rounds have not yet told apart, and so fixes one more bit
of each entry's rank among the data: about log2(n) rounds, none of which loops over entries.
"""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.functions.quantile_ties import lowered
from ordjax._estimators.functions.samples import run_starts
from ordjax._kernels.search import take
from ordjax._kernels.segments import segment_take
from ordjax._kernels.shortcuts import is_known
from ordjax._kernels.sort import argsort

# Two cuts' costs are sums from the start of their run, and tie if they differ by some roundings of those. In
# float32 a long row can spare only the fewer, if the allowance is to stay below `_OF_ONE_ENTRY` of an entry.
_FEWEST_ROUNDINGS, _MOST_ROUNDINGS, _OF_ONE_ENTRY = 2, 16, 1 / 64


def _sums_within_runs(terms: Array, since_start: Array) -> Array:
    """Partial sums of the last axis that restart with each run, so that no run costs another its digits."""
    position = xp.arange(terms.shape[1], dtype=np.int32)
    if is_known(lambda: (terms == np.floor(terms)).all() and terms.sum() < 2.0**53):
        # Sums of whole numbers are exact, and so are their differences.
        sums = np.cumsum(terms, axis=1)
        return sums - segment_take(sums - terms, position - since_start)

    def double(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift, sums = state
        earlier = segment_take(sums, position - shift)
        return 2 * shift, sums + xp.where(since_start >= shift, earlier, 0)

    longest = since_start.max()
    return ops.while_loop(lambda state: state[0] <= longest, double, (1 + 0 * longest, terms))[1]


def fit_quantile(y: Array, weights: Array, may_cut: Array, level: Array) -> Array:
    """The smallest increasing minimiser of the pinball loss, which rises only after entries that `may_cut`.

    Each fitted value is an entry of `y`, and has its derivative.
    """
    size = y.shape[0]
    weights, level = ops.stop_gradient((weights, level))
    position = xp.arange(size, dtype=np.int32)
    order = argsort(xp.where(weights > 0, y, np.inf), stable=False)
    rank = ops.at(xp.zeros_like(order))[order].set(position, unique_indices=True)
    level, eps = lowered(level), float(xp.finfo(y.dtype).eps)
    slack = level * min(max(_OF_ONE_ENTRY / size, _FEWEST_ROUNDINGS * eps), _MOST_ROUNDINGS * eps)
    bits = (size - 1).bit_length()

    def refine(step: Array, found: Array) -> Array:
        bit = 1 << (bits - 1 - step)
        start = run_starts(found != xp.roll(found, 1))
        terms = xp.stack([weights, xp.where(rank < found + bit, weights, 0)])
        total, under = _sums_within_runs(terms, position - start)
        # What it costs to keep the run low up to each entry, against raising all of it.
        cost = xp.where(may_cut, level * total - under, np.inf)
        least = ops.at(xp.zeros_like(cost))[start].min(cost, indices_are_sorted=True)
        is_best = cost - slack * total <= take(least, start)
        cut = ops.at(xp.full_like(start, -1))[start].max(
            xp.where(is_best, position, -1), indices_are_sorted=True
        )
        return xp.where(position > take(cut, start), found + bit, found)

    found = ops.fori_loop(xp.int32(0), xp.int32(bits), refine, xp.zeros_like(order))
    return take(y, take(order, found))
