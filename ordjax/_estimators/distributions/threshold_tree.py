"""The decreasing fits of `1{y <= t}` for every threshold `t` at once, in O(n log n) memory.

The distinct values of the covariate are the leaves of a binary tree. The decreasing fit of a node follows
from those of its children and one number, its *cut*: the left child's fit is raised to at least the cut,
and the right child's is lowered to at most the cut. As the threshold rises, a node changes only when it
passes one of the node's own rows, so each height of the tree has `n` *versions* in all, and each version
points to one of each child. Finding a cut is finding the bridge between two convex hulls, which takes one
walk down both children (Overmars and van Leeuwen 1981). All versions of one height walk together.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.storage import storable
from ordjax._estimators.functions.evaluation import in_pieces
from ordjax._estimators.functions.samples import run_starts, sums_within_runs
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.search import take
from ordjax._kernels.segments import power_of_two
from ordjax._kernels.shortcuts import clip_within, is_known, twins
from ordjax._kernels.sort import argsort
from ordjax._solvers.recurrences import ratio


@storable
class ThresholdTree(NamedTuple):
    """The versions, numbered row by row. Row 0 is empty, row 1 has the leaves, and the last has the root.

    Version 0 stands for any node none of whose rows has been passed, so that its fit is zero.

    Attributes:
        cuts: `(depth + 2, n)`. That of a leaf is its own share of rows passed.
        children: `(depth + 2, n, 2)`, the left and the right one.
    """

    cuts: Array
    children: Array


class _Versions(NamedTuple):
    """A `ThresholdTree`, and what a walk needs. A mass is the weight of the rows that have been passed.

    Attributes:
        areas: `Σ w (cut - fit)⁺` and `Σ w (fit - cut)⁺` over the node.
        masses: What a step to the left, or to the right, child leaves behind; `weights` likewise.
    """

    cuts: Array
    children: Array
    areas: Array
    masses: Array
    weights: Array


class _Walk(NamedTuple):
    """Where the search of one child stands, and what it has put inside and outside the pooled block."""

    version: Array
    mass: Array
    weight: Array
    outer_mass: Array
    outer_weight: Array

    def moved(self, moves: Array, is_outward: Array, child: Array, mass: Array, weight: Array) -> "_Walk":
        inside, outside = ((moves & side).astype(mass.dtype) for side in (is_outward, ~is_outward))
        return _Walk(
            xp.where(moves, child, self.version),
            self.mass + inside * mass,
            self.weight + inside * weight,
            self.outer_mass + outside * mass,
            self.outer_weight + outside * weight,
        )


# The two walks, and the bounds on the cut so far.
_Search = tuple[_Walk, _Walk, Array, Array]


def _step(known: _Versions, state: _Search) -> _Search:
    """One step down the left or the right child.

    At the cut, the area by which the left fit falls short of it equals that by which the right fit exceeds
    it. The first area rises with the cut and the second falls, and each is known at the cut of its walk's
    version. If the first is the smaller, the cut is above the lower of those two; if not, below the higher.
    """
    left, right, low, high = state
    left_ended, right_ended = left.version == 0, right.version == 0
    left_cut, right_cut = take(known.cuts, left.version), take(known.cuts, right.version)
    # Where a walk has ended its area is linear, and so is known at the other's cut.
    left_cut = xp.where(left_ended, right_cut, left_cut)
    right_cut = xp.where(right_ended, left_cut, right_cut)
    shortfall = take(known.areas, 2 * left.version) + (left_cut * left.weight - left.mass)
    excess = take(known.areas, 2 * right.version + 1) + (right.mass - right_cut * right.weight)
    is_above = shortfall < excess
    moves_left = ~left_ended & (right_ended | (is_above == (left_cut <= right_cut)))
    cut = xp.where(moves_left, left_cut, right_cut)
    version = xp.where(moves_left, left.version, right.version)
    found = take((known.children, known.masses, known.weights), 2 * version + ~is_above)
    return (
        left.moved(moves_left, is_above, *found),
        right.moved(~moves_left, ~is_above, *found),
        xp.maximum(low, cut * is_above),
        xp.minimum(high, cut + is_above),
    )


def _share(mass: Array, weight: Array) -> Array:
    share = ratio(mass, weight)
    return with_value(share, xp.where((mass >= weight) & (mass > 0), 1, share))


def _join(known: _Versions, height: int, depth: int, children: tuple[Array, ...]) -> tuple[Array, Array]:
    """The cuts and areas of versions whose `children` are: the left, the right, and the left's weight."""
    left, right, left_weight = children
    zeros = xp.zeros_like(left_weight)
    state = (
        _Walk(left, zeros, xp.where(left == 0, left_weight, 0), zeros, zeros),
        _Walk(right, zeros, zeros, zeros, zeros),
        zeros,
        zeros + 1,
    )
    step = functools.partial(_step, jax.tree.map(xp.ravel, known))
    # The loop's length is fixed, so that the sums over the block have derivatives in reverse mode.
    left, right, low, high = ops.fori_loop(
        0, 2 * depth, lambda index, state: ops.cond(index < 2 * height, step, lambda same: same, state), state
    )
    mean = _share(left.mass + right.mass, left.weight + right.weight)
    # If nothing is pooled, `low` is the right child's largest value. Otherwise the bounds only mend rounding.
    cut = with_value(mean, xp.maximum(xp.minimum(mean, high), low))
    areas = cut * right.outer_weight - right.outer_mass, left.outer_mass - cut * left.outer_weight
    return cut, ops.stop_gradient(xp.maximum(xp.stack(areas, axis=-1), 0))


def _by_node(nodes: Array, dtype: np.dtype) -> tuple[Array, ...]:
    """The rows in order of node, the place of each row in that order, and each place's node's ends."""
    order = argsort(nodes.astype(dtype))
    nodes, place = take(nodes, order), xp.arange(nodes.shape[0], dtype=np.int32)
    changes = nodes[1:] != nodes[:-1]
    first = run_starts(xp.append(True, changes))
    last = ops.cummin(xp.where(xp.append(changes, True), place, place[-1]), reverse=True)
    return order, ops.at(xp.zeros_like(order))[order].set(place, unique_indices=True), first, last


def _write_row(known: _Versions, row: _Versions, index: int) -> _Versions:
    for table, values in zip(known, row, strict=True):
        np.asarray(table)[index] = values
    return known


def _update_row(known: _Versions, row: _Versions, index: int) -> _Versions:
    return jax.tree.map(lambda table, own: ops.dynamic_update_index_in_dim(table, own, index, 0), known, row)


_with_row = twins(_write_row, _update_row)


def _past_ties(responses: Array, last: Array) -> tuple[np.ndarray, np.ndarray]:
    """The places that end a run of equal responses within a node, and the run of each place."""
    is_end = np.append(responses[1:] != responses[:-1], True)
    is_end[last] = True
    return np.flatnonzero(is_end), np.cumsum(is_end) - is_end


def build_tree(leaves: Array, weights: Array, responses: Array, depth: int) -> ThresholdTree:
    """The tree of rows `(n,)` in the order of their responses, whose leaves are in `range(2**depth)`."""
    size, dtype = weights.shape[0], weights.dtype
    has_ties = is_known(lambda: (responses[1:] == responses[:-1]).any())
    weights = weights * power_of_two(weights.max())
    order, places, first, last = _by_node(leaves, dtype)
    mass = sums_within_runs(take(weights, order), xp.arange(size, dtype=np.int32) - first)
    weight = take(mass, last)
    pairs = (xp.stack([part, part], axis=-1) for part in (0 * order, xp.zeros_like(mass), mass, weight))
    row = _Versions(_share(mass, weight), *pairs)
    known = jax.tree.map(lambda part: xp.repeat(xp.zeros_like(part)[None], depth + 2, axis=0), row)

    def add_height(height: int, state: tuple[_Versions, Array, Array]) -> tuple[_Versions, Array, Array]:
        known, places_below, mass_below = state
        order, places, first, last = _by_node(leaves >> height, dtype)
        own, side = take(places_below, order), (take(leaves, order) >> (height - 1)) & 1
        # A node has the same places as its two children together.
        latest = [ops.cummax(xp.where(side == which, own, -1)) for which in (0, 1)]
        # No threshold parts equal responses, so a plain call walks once for each run, and copies the version.
        ends, runs = _past_ties(take(responses, order), last) if has_ties else (slice(None),) * 2
        latest = [place[ends][runs] for place in latest]
        left, right = (xp.where(place >= first, height * size + place, 0) for place in latest)
        left_mass, right_mass = (xp.where(place >= first, take(mass_below, place), 0) for place in latest)
        left_weight, right_weight = take((left_mass, right_mass), last)
        join = functools.partial(_join, known, height, depth)
        cuts, areas = (part[runs] for part in in_pieces(join, (left[ends], right[ends], left_weight[ends])))
        # A walk ends at version 0, all of whose leaves lie below any cut.
        on_the_right = right_weight + xp.where(left == 0, left_weight, 0)
        children, masses, weights = (
            xp.stack(pair, axis=-1)
            for pair in ((left, right), (right_mass, left_mass), (on_the_right, left_weight))
        )
        row = _Versions(cuts, children.astype(order.dtype), areas, masses, weights)
        return _with_row(known, row, height + 1), places, left_mass + right_mass

    start = _with_row(known, row, 1), places, mass
    known = ops.fori_loop(np.int32(1), np.int32(depth + 1), add_height, start)[0]
    return ThresholdTree(known.cuts, known.children)


def fit_at(tree: ThresholdTree, leaves: Array, passed: Array) -> Array:
    """The fit at the `leaves` when `passed` rows are at or below the threshold. The two broadcast."""
    rows, size = tree.cuts.shape
    cuts, children = jax.tree.map(xp.ravel, tree)

    def bounded(version: Array, low: Array, high: Array) -> Array:
        # Of equal values the deepest is taken, since a cut that pools nothing has no derivative.
        return clip_within(take(cuts, version), low, high)

    def descend(index: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        version, low, high = state
        cut, is_right = bounded(*state), (leaves >> (rows - 3 - index)) & 1 == 1
        child = take(children, 2 * version + is_right)
        return child, xp.where(is_right, low, cut), xp.where(is_right, cut, high)

    root = xp.where(passed > 0, (rows - 1) * size + passed - 1, 0) + 0 * leaves
    zeros = xp.zeros_like(root + cuts[0], dtype=cuts.dtype)
    return bounded(*ops.fori_loop(np.int32(0), np.int32(rows - 2), descend, (root, zeros, zeros + 1)))


def mixture_at(tree: ThresholdTree, leaves: Array, fraction: Array, passed: Array) -> Array:
    """The fit that `fraction` of the way from `leaves[0]` to `leaves[1]`."""
    start, end = fit_at(tree, leaves, passed)
    return start + fraction * (end - start)
