"""The null distributions of Dunnett's and Williams' statistics, by quadrature.

With a known variance each is that of a maximum of normal contrasts, of which the widest has variance 1. Its
tail is `R(m) P(z >= m)`, where `R` is smooth and lies between 1 and the number of contrasts. A Chebyshev
series holds `log R` for each design, so a tiny p-value keeps its digits, and problems share the work. With an
estimated variance, the tail of t is multiplied by a weighted mean of `R(t s)` over the estimate `s`.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._inference.chibar.chains import half_span, observed_first, stretches
from ordjax._inference.nulls.student import student_log_tail
from ordjax._kernels.arithmetic import times
from ordjax._kernels.batches import by_quadrature, in_chunks

# The length of the series, and the standard errors beyond which a normal tail is below 1e-9.
_TERMS, _REACH = 40, 6.3
_TRACED_NODES, _MAX_NODES = 256, 2048
# `R` counts as constant above these, where normal tails are about to leave the type's range.
_LARGEST = {"float32": 11.0, "float64": 24.0}
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_TO_SERIES = np.cos(_ANGLES[:, None] * np.arange(_TERMS)) * np.append(1, np.full(_TERMS - 1, 2)) / _TERMS
# `log s` in standard errors from its mode, and the spacing: wider to the left, where few df give a long tail.
_EVEN = np.linspace(-6, 6, 37)
_SPREADS, _SPACING = _EVEN - np.exp(-_EVEN) / 16, 1 + np.exp(-_EVEN) / 16


def _ends(dtype: np.dtype) -> tuple[float, float]:
    """The centre and the half-width of the series' range, in `arcsinh(m / 3)`."""
    low, high = math.asinh(-_REACH / 3), math.asinh(_LARGEST[dtype.name] / 3)
    return (high + low) / 2, (high - low) / 2


def _points(dtype: np.dtype) -> np.ndarray:
    centre, half = _ends(dtype)
    return (3 * np.sinh(centre + half * np.cos(_ANGLES))).astype(dtype)


def _normal_tail(z: Array) -> Array:
    return ops.erfc(z * math.sqrt(0.5)) / 2


def _dunnett_range(weights: Array) -> tuple[Array, ...]:
    """Each contrast is `shared z + own noise`. Also the ends `(n, points)` of the `z` that matter."""
    control, treated, m = weights[..., :1], weights[..., 1:], _points(weights.dtype)[:, None]
    shared, own = (xp.sqrt(x / (control + treated))[..., None, :] for x in (treated, control))
    low = xp.where(shared > 0, shared * m - _REACH * own, np.inf).min(axis=-1)
    high = (shared * np.hypot(np.maximum(m, 0), _REACH) + _REACH * own * (shared > 0)).max(axis=-1)
    return shared, own, low, high


def _dunnett_tails(count: int, weights: Array) -> Array:
    """`(n, 1, points)`: given the control's noise `z`, the contrasts are independent (Dunnett 1955)."""
    shared, own, low, high = _dunnett_range(weights)
    z = low + (high - low) * np.linspace(0, 1, count, dtype=weights.dtype)[:, None, None]
    each = _normal_tail((_points(weights.dtype)[:, None] - shared * z[..., None]) / own)
    any_above = -xp.expm1(xp.log1p(-xp.where(shared > 0, each, 0)).sum(axis=-1))
    step = (high - low) / (count - 1) / math.sqrt(2 * math.pi)
    return ((xp.exp(-(z**2) / 2) * any_above).sum(axis=0) * step)[:, None]


def _dunnett_nodes(weights: Array) -> Array:
    _, own, low, high = _dunnett_range(weights)
    return (high - low).max(axis=-1) / own.min(axis=(-2, -1)) * (1.4 + math.log(weights.shape[-1]) / 3)


def _williams_tails(count: int, weights: Array) -> Array:
    """`(n, doses, points)`: the last fitted value of each head of the chain, by where its block starts.

    Each term is the tail of that block's contrast, times the mean of `H` over it; see `chains.py`.
    """
    treated, positions = observed_first(weights[:, 1:], weights.shape[-1] - 1)
    nodes, below, block = stretches(treated, count)
    size, total = treated.shape[-1], treated.sum(axis=-1, keepdims=True)
    control, treated = weights[:, :1] / total, treated / total
    end, start = np.indices((size, size))
    is_block = start <= end
    masses = (
        xp.moveaxis(block[np.minimum(size - 1 - end + start, size - 1), end], -1, 0) * is_block[..., None]
    )
    heads = xp.concatenate([xp.ones_like(below[:1, 0]), below[:-1, 0]]).transpose(2, 0, 1)[:, None]

    gaps = xp.sqrt(1 / control + 1 / treated)[..., None] * _points(weights.dtype)
    beyond = _normal_tail((gaps[:, :, None] - nodes.T[:, None, :, None]) * xp.sqrt(control)[..., None, None])
    top, bottom = (times(x, beyond) for x in (masses * heads, masses))
    is_seen = bottom > xp.finfo(bottom.dtype).tiny ** 0.9
    pooled = ops.cumsum(treated[:, None] * is_block, axis=2, reverse=True)
    errors = xp.sqrt(1 / control[..., None] + 1 / xp.where(is_block, pooled, 1))
    terms = masses.sum(axis=-1)[..., None] * _normal_tail(gaps[:, :, None] / errors[..., None])
    tails = (terms * xp.where(is_seen, top / bottom, 1)).sum(axis=2)
    return xp.take_along_axis(tails, xp.argsort(positions, axis=-1)[..., None], axis=1)


def _williams_nodes(weights: Array) -> Array:
    treated = observed_first(weights[..., 1:], weights.shape[-1] - 1)[0]
    sharpness = xp.sqrt(xp.maximum(weights[..., 0] / treated.min(axis=-1) / 2, 1))
    return 2 * half_span(treated) * sharpness / 0.1


def _series(tails: Callable[[int, Array], Array], count: int, weights: Array) -> Array:
    ratios = tails(count, weights) / _normal_tail(_points(weights.dtype))
    return times(xp.log(xp.maximum(ratios, 1)), _TO_SERIES.astype(weights.dtype))


def _log_ratio(series: Array, m: Array) -> Array:
    """`log R` at `m` `(..., points)`, by Clenshaw's recurrence."""
    centre, half = _ends(m.dtype)
    twice = 2 * xp.clip((xp.arcsinh(m / 3) - centre) / half, -1, 1)
    latest = earlier = xp.zeros_like(m)
    for term in range(_TERMS - 1, 0, -1):
        latest, earlier = twice * latest - earlier + series[..., term, None], latest
    return xp.maximum(twice * latest / 2 - earlier + series[..., :1], 0)


def _mean_log_ratio(statistic: Array, df: Array, series: Array) -> Array:
    """The log of the mean of `R(t s)`, given that a t variable exceeds `t` `(n, k)`."""
    t, df = xp.clip(statistic, -1e12, 1e12)[..., None], df[:, None, None]
    mode = -xp.log1p(xp.maximum(t, 0) ** 2 / df) / 2
    log_s = mode + _SPREADS.astype(t.dtype) / xp.sqrt(2 * df)
    m = t * xp.exp(log_s)
    near = xp.minimum(m, _LARGEST[m.dtype.name])
    log_tail = xp.log(_normal_tail(near)) - (m - near) * (m + near) / 2
    log_masses = df * (log_s - xp.expm1(2 * log_s) / 2) + log_tail + np.log(_SPACING).astype(t.dtype)
    return xp.log((ops.softmax(log_masses, axis=-1) * xp.exp(_log_ratio(series, m))).sum(axis=-1))


@compiled(static_argnames=("method", "is_known"))
def maximum_log_tail(statistic: Array, weights: Array, df: Array, *, method: str, is_known: bool) -> Array:
    """The log of the null probability beyond each treated group's `statistic` `(..., k)`.

    Args:
        statistic: Finite or infinite, but not NaN.
        weights: Of the control and then the treated groups, `(..., 1 + k)`. The first and one more are > 0.
        df: Of the variance, `(...)`; infinite if it `is_known`.
        method: `"dunnett"` or `"williams"`.
        is_known: Whether the variance is.
    """
    weights, size = ops.stop_gradient(weights / weights[..., :1]), statistic.shape[-1]
    is_dunnett = method == "dunnett"
    of_rows = functools.partial(_series, _dunnett_tails if is_dunnett else _williams_tails)
    if not statistic.size:
        return statistic

    def nodes(rows: Array) -> Array:
        wanted = in_chunks(
            _dunnett_nodes if is_dunnett else _williams_nodes, [rows], axes=1, cost=_TERMS * size
        )
        return xp.minimum(wanted, _MAX_NODES)

    series = by_quadrature(
        of_rows,
        weights,
        xp.ones_like(df, bool),
        nodes=nodes,
        cost=lambda count: count * size * (_TERMS + size),
        traced_nodes=_TRACED_NODES,
    )
    if is_known:
        excess = _log_ratio(series, statistic[..., None])[..., 0]
    else:
        excess = in_chunks(_mean_log_ratio, [statistic, df, series], axes=1, cost=16 * size * len(_SPREADS))
    return xp.minimum(student_log_tail(statistic, df[..., None]) + excess, 0)
