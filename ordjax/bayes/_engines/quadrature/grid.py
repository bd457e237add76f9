"""Where the nodes go: first around the estimate, and then wherever the marginals turn out to be."""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.storage import storable
from ordjax._kernels.arithmetic import divide
from ordjax.bayes._models.means import MeansLikelihood

_NODES_PER_GROUP = 16
_SHARED_NODES = 64
# Above this many entries in a pass, the first grid gives up some accuracy for speed.
_MODEST_ENTRIES = 2_000_000
# A group's first nodes reach `sinh` of this, five standard errors. Multiples of the ratio fall evenly.
_REACH, _GOLDEN_RATIO = 2.3, 0.618
# Nodes follow this power of each marginal, so they reach several standard deviations into its tails.
_TEMPER = 0.25
# The share of the nodes that keeps the layout of the previous grid, far tails included.
_KEPT_SHARE = 0.08
# Nodes at these multiples of the outer marginals' widths keep the vast outer cells away from the posterior.
_GUARDS = (2, 4, 30)


def node_count(groups: int) -> int:
    """Enough nodes for as many marginals that do not overlap."""
    return _SHARED_NODES + _NODES_PER_GROUP * groups


def nodes_for_levels(likelihood: MeansLikelihood, rows: int) -> int:
    """Enough nodes for concrete data, whose marginals overlap unless the steps of the MLE are clear.

    Each node costs `rows` entries. The result is one of a few sizes, so that batches share their programs.
    """
    levels, weights = likelihood.reference, likelihood.weights
    groups, gaps = levels.shape[-1], np.abs(np.diff(levels))
    blocks = 1 + (gaps > 0).sum(-1, keepdims=True)
    pooled = np.maximum(weights[..., 1:], weights[..., :-1]) * groups / blocks
    middles = levels[..., 1:] / 2 + levels[..., :-1] / 2
    variances = likelihood.dispersion[..., None] * likelihood.family.variance(middles)
    clear = np.nansum(np.minimum(4 * gaps * np.sqrt(pooled / variances), _NODES_PER_GROUP), axis=-1)
    shared, most = _SHARED_NODES + 8 * groups**0.5, clear.max(initial=0)
    needed = shared + max(clear.sum() / max(clear.size, 1), most / 2)
    # Half as many still hold the means to a thousandth of a standard deviation.
    needed = max(min(needed, _MODEST_ENTRIES / rows), (shared + most) / 2)
    return round(2 ** (np.ceil(2 * np.log2(needed)) / 2))


@storable
class Axis(NamedTuple):
    """The range of the means, stretched over the line by a logarithm at each finite end.

    A density that behaves as a power near an end becomes an exponential, which cells integrate exactly.
    A range without ends is measured in `unit`, so that no threshold depends on the units of the data.
    """

    low: Array
    high: Array
    unit: Any = 1.0

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        return has_low, has_high, xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)

    def position(self, mean: Array) -> tuple[Array, Array]:
        """The position of `mean` on the line, and the logarithm of the mean's derivative there."""
        has_low, has_high, low, high = self._ends()
        above = xp.log(xp.where(has_low, mean - low, 1))
        below = xp.log(xp.where(has_high, high - mean, 1))
        length = xp.log(xp.where(has_low & has_high, high - low, 1))
        unit = xp.where(has_low | has_high, 1, self.unit)
        return xp.where(has_low | has_high, above - below, mean / unit), above + below - length + xp.log(unit)

    def mean(self, position: Array) -> Array:
        """The inverse of `position`."""
        has_low, has_high, low, high = self._ends()
        from_low = has_low & ((position < 0) | ~has_high)
        distance = xp.exp(xp.where(has_low | has_high, xp.where(from_low, position, -position), 0))
        distance = xp.where(has_low & has_high, (high - low) * (distance / (1 + distance)), distance)
        return xp.where(from_low, low + distance, xp.where(has_high, high - distance, position * self.unit))

    def limits(self, centre: Array, error: Array, origin: Array | float) -> tuple[Array, Array]:
        """The outermost positions: far beyond `origin`, and with means that floats tell from the ends."""
        has_low, has_high, low, high = self._ends()
        margin, far = xp.finfo(centre.dtype).eps, 1e8 * (error + xp.abs(centre - origin))
        near = 1e-18 * xp.minimum(error, 1)
        low, high = xp.where(has_low, low, origin), xp.where(has_high, high, origin)
        above, below = (xp.maximum(margin * xp.abs(end), near) for end in (low, high))
        first = xp.where(has_low, low + above, xp.minimum(centre, high) - far)
        last = xp.where(has_high, high - below, xp.maximum(centre, low) + far)
        return self.position(first)[0], self.position(last)[0]


def first_nodes(axis: Axis, means: Array, errors: Array, count: int, origin: Array | float) -> Array:
    """`count` nodes: most around the estimates, and others that thin out towards the limits of the axis."""
    groups = means.shape[0]
    errors = xp.where(xp.isfinite(errors), errors, errors.min())
    inset = xp.minimum(errors, axis.high - axis.low) / 4
    means = xp.clip(means, axis.low + inset, axis.high - inset)
    centres, log_slope = axis.position(means)
    is_stretched = xp.isfinite(axis.low) | xp.isfinite(axis.high)
    scales = xp.where(is_stretched, xp.minimum(errors * xp.exp(-log_slope), 1), errors / axis.unit)
    # Pooled groups share a centre, so each shifts the pattern by its own fraction of a step.
    shifts = (np.arange(groups)[:, None] * _GOLDEN_RATIO + 0.5) % 1
    pattern = (np.arange(_NODES_PER_GROUP) + shifts) / _NODES_PER_GROUP
    near = centres[:, None] + scales[:, None] * np.sinh(_REACH * (2 * pattern - 1)).astype(means.dtype)

    first, last = axis.limits(means.mean(), errors.min(), origin)
    centre, scale = centres.mean(), scales.mean() + centres.std()
    reach = xp.arcsinh((xp.stack([first, last]) - centre) / scale)
    far = centre + scale * xp.sinh(xp.linspace(reach[0], reach[1], _SHARED_NODES - 4))
    # The outermost cells never move, because the tails take their slopes from them.
    edge = xp.where(is_stretched, xp.minimum(1, (last - first) / 8), (last - first) / 8)
    inner = xp.sort(xp.clip(xp.concatenate([near.ravel(), far]), first + edge, last - edge))
    if len(inner) != count - 4:
        place = np.linspace(0, len(inner) - 1, count - 4)
        cell = np.minimum(place.astype(np.int32), len(inner) - 2)
        inner = inner[cell] + (place - cell).astype(inner.dtype) * (inner[cell + 1] - inner[cell])
    return xp.concatenate([xp.stack([first, first + edge]), inner, xp.stack([last - edge, last])])


def refine(nodes: Array, log_marginals: Array, count: int) -> Array:
    """`count` nodes that follow the marginals, of which each row has normalised logarithms at `nodes`."""
    nodes, log_marginals, ends = nodes[1:-1], log_marginals[:, 1:-1], (nodes[:1], nodes[-1:])
    widths, middles = xp.diff(nodes), (nodes[1:] + nodes[:-1]) / 2
    # The higher end speaks for a cell, since a peak that the grid has missed lies beside the highest node.
    height = xp.maximum(log_marginals[:, 1:], log_marginals[:, :-1])
    top = height.max(axis=-1, keepdims=True)
    mode = nodes[xp.argmax(log_marginals, axis=-1)][:, None]
    # Far from the mode, cells widen with the distance, or a heavy tail would take every node.
    spread = xp.exp(-xp.clip(top, -40, 40))
    distance = 2 * spread + xp.abs(middles - mode)
    demand = widths * xp.exp(_TEMPER * (height - top) - (1 - _TEMPER) * xp.log(distance))
    demand = (demand / (demand.sum(axis=-1, keepdims=True) + 1e-30)).max(axis=0)
    demand = demand / (demand.sum() + 1e-30) + _KEPT_SHARE * (widths > 0) / len(widths)
    total = xp.concatenate([xp.zeros(1, nodes.dtype), xp.cumsum(demand)])
    shares = xp.linspace(0, total[-1], count - 2 - 2 * len(_GUARDS), dtype=nodes.dtype)
    placed = _place(shares, total, nodes, mode.mean(), xp.ptp(mode) + spread.max())
    reach = spread * xp.asarray(_GUARDS, nodes.dtype)
    guards = xp.clip(xp.append((mode - reach).min(axis=0), (mode + reach).max(axis=0)), nodes[0], nodes[-1])
    return xp.concatenate([ends[0], xp.sort(xp.append(placed, guards)), ends[1]])


def _place(shares: Array, total: Array, nodes: Array, centre: Array, scale: Array) -> Array:
    """Where `total`, given at `nodes`, reaches `shares`.

    A cell that reaches far from the centre is split geometrically. Even steps would leave a gap beside the
    posterior, which the next grid would fill at the cost of a gap on the other side, and so on for ever.
    """
    cell = xp.clip(xp.searchsorted(total, shares, side="right") - 1, 0, len(nodes) - 2)
    fraction = xp.clip(divide(shares - total[cell], total[cell + 1] - total[cell]), 0, 1)
    low, high = nodes[cell], nodes[cell + 1]
    first, last = (xp.arcsinh((end - centre) / scale) for end in (low, high))
    geometric = centre + scale * xp.sinh(first + fraction * (last - first))
    return xp.clip(xp.where(last - first > 1, geometric, low + fraction * (high - low)), low, high)
