"""The continuous ranked probability score `∫ (F(t) - 1{y <= t})² dt` of the fits in a threshold tree.

Here `F` lies a `fraction` `(q,)` of the way between the fits at two neighbouring `leaves` `(2, q)`, and the
`thresholds` `(n,)` are the sorted responses.
"""

from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.distributions.threshold_tree import ThresholdTree, mixture_at
from ordjax._estimators.functions.samples import sums_within_runs
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.search import count_before, take
from ordjax._kernels.shortcuts import twins

# Under a transform every point meets every threshold: this many pairs at most, and this many at a time.
MAX_PAIRS, _PAIRS_AT_ONCE = 10**9, 1 << 16


class _Spans(NamedTuple):
    """Ranges of thresholds over which a node keeps its version, and the final fit within it keeps its range.

    They are sorted by node and then by `start`. A node's number has its path from the root as its bits,
    from the lowest up. `start` and `stop` are positions among the distinct thresholds.
    """

    node: np.ndarray
    version: np.ndarray
    low: np.ndarray
    high: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def where(self, keep: np.ndarray) -> "_Spans":
        index = np.flatnonzero(keep)
        return _Spans(*(part[index] for part in self))

    def merged(self) -> "_Spans":
        """With neighbours that agree joined. A span on which the fit is constant needs no version."""
        version = np.where(self.low == self.high, 0, self.version)
        differs = self.start[1:] != self.stop[:-1]
        for part in (self.node, version, self.low, self.high):
            differs = differs | (part[1:] != part[:-1])
        return self.where(np.append(True, differs))._replace(stop=self.stop[np.append(differs, True)])


def _ranges(tree: ThresholdTree) -> tuple[np.ndarray, np.ndarray]:
    """The smallest and the largest value of each version's own fit."""
    smallest, largest = np.array(tree.cuts), np.array(tree.cuts)
    for row in range(2, len(tree.cuts)):
        smallest[row] = np.minimum(smallest[row], smallest.take(tree.children[row, :, 1]))
        largest[row] = np.maximum(largest[row], largest.take(tree.children[row, :, 0]))
    return smallest.ravel(), largest.ravel()


def _integrate(
    spans: _Spans, knots: np.ndarray, nodes: np.ndarray, y: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The integral over the `spans` of each point's node, where the fit is constant. `y` is in gap `at`."""
    start, stop, place = knots[spans.start], knots[spans.stop], np.arange(len(spans.node))
    below, above = spans.low**2, (1 - spans.low) ** 2
    counts = np.bincount(spans.node)
    ends = np.cumsum(counts)[spans.node]
    so_far = sums_within_runs(below * (stop - start), place - ends + counts[spans.node])
    from_here = sums_within_runs((above * (stop - start))[::-1], (ends - 1 - place)[::-1])[::-1]
    own = np.searchsorted(spans.node * len(knots) + spans.start, nodes * len(knots) + at, "right") - 1

    def in_node(values: Array, index: np.ndarray) -> np.ndarray:
        is_own = (index >= 0) & (index < len(place)) & (take(spans.node, index) == nodes)
        return np.where(is_own, values, 0)

    start, stop, below, above = take((start, stop, below, above), own)
    split = np.minimum(y, stop)
    return (
        in_node(take(so_far, own - 1), own - 1)
        + in_node(below * (split - start) + above * (stop - split), own)
        + in_node(take(from_here, own + 1), own + 1)
    )


def _by_spans(
    tree: ThresholdTree, responses: Coordinates, leaves: Array, fraction: Array, outcomes: Coordinates
) -> Array:
    """Down the tree, each range of thresholds is integrated at the highest node on which the fit is constant.

    The score of a mixture is `(1 - f) S₀ + f S₁ - f (1 - f) ∫ (F₀ - F₁)²`, and the last integral is taken
    at the node that parts the two leaves.
    """
    thresholds, y = responses.value, np.clip(outcomes.value, responses.value[0], responses.value[-1])
    (rows, size), (cuts, children) = tree.cuts.shape, jax.tree.map(np.ravel, tree)
    ends = np.flatnonzero(thresholds[1:] > thresholds[:-1])
    knots, start = thresholds[np.append(ends, -1)], np.arange(len(ends))
    at, (smallest, largest) = np.searchsorted(knots, y, "right") - 1, _ranges(tree)
    roots = (rows - 1) * size + ends
    spans = _Spans(0 * start, roots, smallest[roots], largest[roots], start, start + 1)
    nodes, scores, distance = np.zeros(leaves.shape, np.int64), np.zeros(leaves.shape), np.zeros(y.shape)

    def child(spans: _Spans, side: int, level: int) -> _Spans:
        cut, version = cuts[spans.version].clip(spans.low, spans.high), children[2 * spans.version + side]
        bounds = (spans.low, cut) if side else (cut, spans.high)
        low, high = (extreme[version].clip(*bounds) for extreme in (smallest, largest))
        return _Spans(spans.node + (side << level), version, low, high, spans.start, spans.stop)

    for level in range(rows - 1):
        is_constant = ~(spans.low < spans.high)
        if is_constant.any():
            scores = scores + _integrate(spans.where(is_constant), knots, nodes, y, at)
        if is_constant.all():
            break
        spans, sides = spans.where(~is_constant), (leaves >> (rows - 3 - level)) & 1
        left, right = child(spans, 0, level), child(spans, 1, level)
        squares = (left.low - right.high) ** 2 * (knots[spans.stop] - knots[spans.start])
        parts_here = (nodes[0] == nodes[1]) & (sides[0] != sides[1])
        distance = np.where(parts_here, np.bincount(spans.node, squares, 1 << level)[nodes[0]], distance)
        spans = _Spans(*map(np.concatenate, zip(left, right, strict=True))).merged()
        nodes = nodes + (sides << level)
    return (1 - fraction) * (scores[0] - fraction * distance) + fraction * scores[1]


def _by_pairs(
    tree: ThresholdTree, thresholds: Coordinates, leaves: Array, fraction: Array, y: Coordinates
) -> Array:
    """The sum over every gap between thresholds, whose arrays have fixed shapes."""
    size, points = thresholds.value.shape[0], fraction.shape[0]
    if size * points > MAX_PAIRS:
        raise ValueError(
            "Under a transform, crps takes time in proportion to the rows times the points, and its limit is "
            f"{MAX_PAIRS:,}; got {size:,} times {points:,}. Call it outside the transform."
        )
    gaps = thresholds.map(lambda part: part[1:]).minus(thresholds.map(lambda part: part[:-1]))
    passed = xp.arange(1, size, dtype=np.int32)

    @jax.checkpoint
    def of_point(point: tuple[Array, ...]) -> Array:
        leaves, fraction, own, offset = point
        values = mixture_at(tree, leaves[:, None], fraction, passed)
        below = xp.where(passed < own, gaps, xp.where(passed == own, offset, 0))
        return (values**2 * below + (1 - values) ** 2 * (gaps - below)).sum()

    own = count_before(thresholds, y)
    offset = y.minus(take(thresholds, own - 1))
    return ops.map(of_point, (leaves.T, fraction, own, offset), batch_size=-(-_PAIRS_AT_ONCE // size))


def crps(
    tree: ThresholdTree, thresholds: Coordinates, leaves: Array, fraction: Array, y: Coordinates
) -> Array:
    """The score at each of the outcomes `y` `(q,)`."""
    first, last = thresholds.map(lambda part: part[0]), thresholds.map(lambda part: part[-1])
    is_early, is_late = y.precedes(first), last.precedes(y, strictly=False)
    outside = xp.where(is_early, first.minus(y), xp.where(is_late, y.minus(last), 0))
    return outside + twins(_by_spans, _by_pairs)(tree, thresholds, leaves, fraction, y)
