"""The null distributions of Dunnett's and Williams' statistics, by quadrature.

With a known variance each is that of a maximum of normal contrasts, of which the widest has variance 1. Its
tail is `R(m) P(z >= m)`, where `R` is smooth and lies between 1 and the number of contrasts. A Chebyshev
series holds `log R` for each design, so a tiny p-value keeps its digits, and problems share the work. With an
estimated variance, the tail of t is multiplied by a weighted mean of `R(t s)` over the estimate `s`.

Contrasts with a general covariance have no such quadrature. Their tail is the sum over `j` of the chance that
contrast `j` is the largest and exceeds `m`. Given the others' residuals on it, that is the normal probability
of an interval, which a lattice rule averages. So its relative error stays small however far out `m` lies.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.records import Record, static
from ordjax._inference.chibar.chains import half_span, observed_first, stretches
from ordjax._inference.nulls.student import student_log_tail
from ordjax._kernels.arithmetic import divide, times
from ordjax._kernels.batches import by_quadrature, in_chunks
from ordjax._solvers.log_f import t_quantile

# The length of the series, and the standard errors beyond which a normal tail is below 1e-9.
_TERMS, _REACH = 40, 6.3
_TRACED_NODES, _MAX_NODES = 256, 2048
# The lattice has at most so many points, which give three digits, and fewer if each is dear. A covariance
# that is itself estimated needs only the fewest.
_MOST_POINTS, _FEWEST_POINTS, _LATTICE_ENTRIES = 2**14, 2**8, 2**22
# The secant method doubles a quantile's digits about every step, from Bonferroni's bounds.
_SECANT_STEPS = 6
# `R` counts as constant above these, where normal tails are about to leave the type's range.
_LARGEST = {"float32": 11.0, "float64": 24.0}
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_TO_SERIES = np.cos(_ANGLES[:, None] * np.arange(_TERMS)) * np.append(1, np.full(_TERMS - 1, 2)) / _TERMS
# `log s` in standard errors from its mode, and the spacing: wider to the left, where few df give a long tail.
_EVEN = np.linspace(-6, 6, 37)
_SPREADS, _SPACING = _EVEN - np.exp(-_EVEN) / 16, 1 + np.exp(-_EVEN) / 16


def _ends(dtype: np.dtype, two_sided: bool) -> tuple[float, float]:
    """The centre and the half-width of the series' range, in `arcsinh(m / 3)`."""
    low, high = 0 if two_sided else math.asinh(-_REACH / 3), math.asinh(_LARGEST[dtype.name] / 3)
    return (high + low) / 2, (high - low) / 2


def _points(dtype: np.dtype, two_sided: bool = False) -> np.ndarray:
    centre, half = _ends(dtype, two_sided)
    return (3 * np.sinh(centre + half * np.cos(_ANGLES))).astype(dtype)


def _normal_tail(z: Array) -> Array:
    return ops.erfc(z * math.sqrt(0.5)) / 2


def _dunnett_range(weights: Array, two_sided: bool) -> tuple[Array, ...]:
    """Each contrast is `shared z + own noise`. Also the ends `(n, points)` of the `z` that matter."""
    control, treated, m = weights[..., :1], weights[..., 1:], _points(weights.dtype, two_sided)[:, None]
    shared, own = (xp.sqrt(x / (control + treated))[..., None, :] for x in (treated, control))
    low = xp.where(shared > 0, shared * m - _REACH * own, np.inf).min(axis=-1)
    high = (shared * np.hypot(np.maximum(m, 0), _REACH) + _REACH * own * (shared > 0)).max(axis=-1)
    return shared, own, -high if two_sided else low, high


def _dunnett_tails(two_sided: bool, count: int, weights: Array) -> Array:
    """`(n, 1, points)`: given the control's noise `z`, the contrasts are independent (Dunnett 1955)."""
    shared, own, low, high = _dunnett_range(weights, two_sided)
    z = low + (high - low) * np.linspace(0, 1, count, dtype=weights.dtype)[:, None, None]
    m, shift = _points(weights.dtype, two_sided)[:, None], shared * z[..., None]
    each = _normal_tail((m - shift) / own)
    each = xp.minimum(each + _normal_tail((m + shift) / own), 1) if two_sided else each
    any_above = -xp.expm1(xp.log1p(-xp.where(shared > 0, each, 0)).sum(axis=-1))
    step = (high - low) / (count - 1) / math.sqrt(2 * math.pi)
    return ((xp.exp(-(z**2) / 2) * any_above).sum(axis=0) * step)[:, None]


def _dunnett_nodes(two_sided: bool, weights: Array) -> Array:
    _, own, low, high = _dunnett_range(weights, two_sided)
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


def _lattice(count: int, size: int) -> np.ndarray:
    """Richtmyer's points `(count, size)` in the unit cube: multiples of the roots of primes, folded."""
    primes = [n for n in range(2, 8 * size) if all(n % d for d in range(2, math.isqrt(n) + 1))][:size]
    return np.clip(np.abs(2 * ((np.arange(count) + 0.5)[:, None] * np.sqrt(primes) % 1) - 1), 1e-6, 1 - 1e-6)


def _correlated_tails(two_sided: bool, count: int, loadings: Array) -> Array:
    """`(n, points)`, for contrasts with `loadings` `(n, q, k)` on standard normals. Zero marks a gap."""
    eps, noise = xp.finfo(loadings.dtype).eps, _lattice(count, loadings.shape[-1]).astype(loadings.dtype)
    draws = times(loadings, ops.ndtri(xp.asarray(noise.T)))
    covariance = times(loadings, xp.swapaxes(loadings, -1, -2))
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)[..., None]
    slopes = divide(covariance, variance)[..., None]
    residuals = draws[:, None] - slopes * draws[:, :, None]
    is_rival = (variance[:, None] > 0) & ~np.eye(draws.shape[1], dtype=bool)[..., None]
    # Contrast `j` exceeds its rival `i` where it is beyond this value: above it, unless the slope exceeds 1.
    turns = residuals / xp.maximum(xp.abs(1 - slopes), eps)
    turns = xp.maximum(turns, -residuals / xp.maximum(1 + slopes, eps)) if two_sided else turns
    low = xp.where(is_rival & (two_sided | (slopes <= 1)), turns, -np.inf).max(axis=2)
    high = xp.where(is_rival & ((slopes > 1) & (not two_sided)), -turns, np.inf).min(axis=2)
    sd = xp.sqrt(xp.where(variance > 0, variance, 1))
    low, high, m = (_normal_tail(x / sd) for x in (low, high, _points(loadings.dtype, two_sided)))
    chances = xp.maximum(xp.minimum(low[:, :, None], m[..., None]) - high[:, :, None], 0).mean(axis=-1)
    return (1 + two_sided) * xp.where(variance > 0, chances, 0).sum(axis=1)


def _series(tails: Callable[..., Array], two_sided: bool, count: int, rows: Array) -> Array:
    ratios = tails(count, rows) / _normal_tail(_points(rows.dtype, two_sided))
    return times(xp.log(xp.maximum(ratios, 1)), _TO_SERIES.astype(rows.dtype))


def _log_ratio(series: Array, m: Array, two_sided: bool) -> Array:
    """`log R` at `m` `(..., points)`, by Clenshaw's recurrence."""
    centre, half = _ends(m.dtype, two_sided)
    twice = 2 * xp.clip((xp.arcsinh(m / 3) - centre) / half, -1, 1)
    latest = earlier = xp.zeros_like(m)
    for term in range(_TERMS - 1, 0, -1):
        latest, earlier = twice * latest - earlier + series[..., term, None], latest
    return xp.maximum(twice * latest / 2 - earlier + series[..., :1], 0)


def _mean_log_ratio(two_sided: bool, statistic: Array, df: Array, series: Array) -> Array:
    """The log of the mean of `R(t s)`, given that a t variable exceeds `t` `(n, k)`."""
    t, df = xp.clip(statistic, -1e12, 1e12)[..., None], df[..., None]
    mode = -xp.log1p(xp.maximum(t, 0) ** 2 / df) / 2
    log_s = mode + _SPREADS.astype(t.dtype) / xp.sqrt(2 * df)
    m = t * xp.exp(log_s)
    near = xp.minimum(m, _LARGEST[m.dtype.name])
    log_tail = xp.log(_normal_tail(near)) - (m - near) * (m + near) / 2
    log_masses = df * (log_s - xp.expm1(2 * log_s) / 2) + log_tail + np.log(_SPACING).astype(t.dtype)
    return xp.log((ops.softmax(log_masses, axis=-1) * xp.exp(_log_ratio(series, m, two_sided))).sum(axis=-1))


class Maximum(Record):
    """The null distribution of each group's statistic, over the standard deviation of the `widest` contrast.

    Attributes:
        series: That of `log R`, for all groups `(..., 1, terms)` or for each.
        df: Of each group's variance `(..., k)`; infinite if it `is_known`.
        two_sided: Whether it is the maximum of absolute values.
        is_robust: Whether each variance has its own estimate. The statistics then depend on each other less
            than a multivariate t, so they are taken to be jointly normal, once each has been made normal.
    """

    series: Array
    df: Array
    widest: Array | float = 1.0
    two_sided: bool = static()
    is_known: bool = static()
    is_robust: bool = static()

    def log_tail(self, statistic: Array) -> Array:
        """The log of the probability beyond each `statistic` `(..., k)`, which is not NaN."""
        statistic = statistic / self.widest
        own = student_log_tail(statistic, self.df)
        if self.is_robust:
            statistic = -ops.ndtri(xp.exp(ops.stop_gradient(own)))
        if self.is_known or self.is_robust:
            excess = _log_ratio(self.series, statistic[..., None], self.two_sided)[..., 0]
        else:
            mean, cost = functools.partial(_mean_log_ratio, self.two_sided), 16 * len(_SPREADS)
            excess = in_chunks(mean, [statistic, self.df, self.series], axes=1, cost=cost * self.df.shape[-1])
        return xp.minimum(own + excess, 0)

    def quantile(self, miss: Array) -> Array:
        """The values `(..., k)` beyond which lies the probability `miss`, for Dunnett's statistic."""
        share = xp.minimum(miss, 0.4) / (1 + self.two_sided)
        first, second = (t_quantile(share / count, self.df) for count in (1, 1 + self.df.shape[-1]))

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            before, old, x = state
            new = self.log_tail(x) - xp.log(miss)
            is_moving = xp.abs(new - old) > xp.finfo(x.dtype).eps ** 0.75
            return x, new, x - new * divide(x - before, xp.where(is_moving, new - old, 0))

        return ops.fori_loop(0, _SECANT_STEPS, step, (second, self.log_tail(second) - xp.log(miss), first))[2]


def independent_series(weights: Array, method: str, two_sided: bool) -> Array:
    """For groups with `weights` `(..., 1 + k)`, control first. That and one more are positive."""
    weights, size = ops.stop_gradient(weights / weights[..., :1]), weights.shape[-1] - 1
    tails, wanted = (functools.partial(f, two_sided) for f in (_dunnett_tails, _dunnett_nodes))
    of_rows, needs = (tails, wanted) if method == "dunnett" else (_williams_tails, _williams_nodes)
    return by_quadrature(
        functools.partial(_series, of_rows, two_sided),
        weights,
        xp.ones_like(weights[..., 0], bool),
        nodes=lambda rows: xp.minimum(in_chunks(needs, [rows], axes=1, cost=_TERMS * size), _MAX_NODES),
        cost=lambda count: count * size * (_TERMS + size),
        traced_nodes=_TRACED_NODES,
    )


def correlated_series(
    covariance: Array, weights: Array, method: str, two_sided: bool, *, is_rough: bool
) -> tuple[Array, Array]:
    """The series and the widest contrasts, for differences with this covariance `(..., k, k)`.

    Williams' contrasts pool them by their `weights` `(..., k)`, of which zero marks a gap.
    """
    covariance, weights, size = ops.stop_gradient(covariance), ops.stop_gradient(weights), weights.shape[-1]
    sd = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    sd = xp.where(sd > 0, sd, 1)[..., None]
    values, axes = xp.linalg.eigh(covariance / sd / xp.swapaxes(sd, -1, -2))
    # No two contrasts may be equal, even if few clusters leave the covariance singular.
    values = xp.maximum(values, xp.finfo(values.dtype).eps ** 0.75)
    root = times(axes * xp.sqrt(values)[..., None, :], xp.swapaxes(axes, -1, -2))[..., None, :, :]
    if method == "williams":
        end, start, member = np.indices((size,) * 3)
        pools = weights[..., None, None, :] * ((start <= member) & (member <= end))
        shares = divide(pools, pools.sum(axis=-1, keepdims=True))
        root = times(shares, root * sd[..., None, :, :]) / sd[..., None]
    root = root * (weights > 0)[..., None, :, None]
    widest = xp.sqrt((root**2).sum(axis=-1).max(axis=-1))
    widest, cost = xp.where(widest > 0, widest, 1), size * (size + _TERMS)
    count = max(0 if is_rough else min(_LATTICE_ENTRIES // cost, _MOST_POINTS), _FEWEST_POINTS)
    of_rows = functools.partial(_series, functools.partial(_correlated_tails, two_sided), two_sided, count)
    return in_chunks(of_rows, [root / widest[..., None, None]], axes=2, cost=count * cost), widest
