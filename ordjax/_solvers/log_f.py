"""The distribution of `log F`, where `F = (G_a / a) / (G_b / b)` for independent gammas of those shapes.

Either shape may be infinite. Chi-square, beta, gamma, F and t variables are all functions of it, so it gives
every tail and quantile that tests and intervals need. JAX's own incomplete beta function has no inverse, no
derivative in its shapes, and few digits left in float32 when they are large.

The density is log-concave with its mode at zero, so one fixed quadrature rule integrates any tail.
"""

import math
from typing import TypeAlias

import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, xp

# The exponential of this still fits in float32, with room for its factors.
_LARGEST_EXPONENT = 70
# A safeguard only: the log tail is concave, so Newton's method converges from any start.
_MAX_NEWTON_STEPS = 60
# For up to this many values, NumPy takes all nodes of the rule at once.
_FEW = 300
# The largest first shape for which the continued fraction's fixed depth is enough.
SMALL_SHAPE = 5

Parameters: TypeAlias = tuple[Array, Array, Array]


def _exp_remainder(u: Array) -> Array:
    """`exp(u) - 1 - u`, without cancellation near zero."""
    is_small = xp.abs(u) < 0.25
    small = xp.where(is_small, u, 0)
    series = xp.zeros_like(u)
    for power in range(7 if u.dtype == np.float32 else 13, 1, -1):
        series = series * small + 1 / math.factorial(power)
    return xp.where(is_small, series * small**2, xp.exp(u) - 1 - u)


def stirling_error(shape: Array) -> Array:
    """What Stirling's formula leaves of `log Γ(shape)`."""
    switch = 3 if shape.dtype == np.float32 else 15
    small, inverse = xp.minimum(shape, switch), 1 / xp.maximum(shape, switch)
    series = xp.zeros_like(shape)
    for coefficient in (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        series = series * inverse**2 + coefficient
    direct = ops.lgamma(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    return xp.where(shape < switch, direct, series * inverse)


def _finite(a: Array, b: Array) -> tuple[Array, Array]:
    """The shapes, with one that dwarfs the other cut to where the difference is below rounding."""
    ratio = 1e5 / float(xp.finfo(a.dtype).eps)
    return xp.minimum(a, ratio * b), xp.minimum(b, ratio * a)


def _fall(x: Array, a: Array, b: Array) -> Array:
    """How far the log density at `x >= 0` lies below that at the mode."""
    p, q = a / (a + b), b / (a + b)
    limit = ops.stop_gradient(_LARGEST_EXPONENT / q)
    near, beyond = xp.minimum(x, limit), xp.maximum(x - limit, 0)
    return (a + b) * xp.log1p(q * _exp_remainder(-p * near) + p * _exp_remainder(q * near)) + b * beyond


def _rule(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of the double-exponential rule on the positive half line."""
    start, stop, step = (-2.6, 5.3, 0.2) if dtype == np.float32 else (-3.4, 6.0, 0.1)
    t = np.arange(start, stop, step)
    nodes = np.exp(t - np.exp(-t))
    return nodes.astype(dtype), (step * nodes * (1 + np.exp(-t))).astype(dtype)


def _with_peak(a: Array, b: Array) -> Parameters:
    """The finite shapes, and the log density at the mode."""
    a, b = xp.broadcast_arrays(*_finite(a, b))
    errors = stirling_error(xp.stack([a + b, a, b]))
    return a, b, xp.log(a * (b / (a + b)) / (2 * math.pi)) / 2 + errors[0] - errors[1] - errors[2]


def _log_tail_and_density(x: Array, parameters: Parameters) -> tuple[Array, Array]:
    a, b, peak = parameters
    # Left of the mode, the tail is one minus that of `1 / F`.
    is_left = x < 0
    x, a, b = xp.where(is_left, -x, x), xp.where(is_left, b, a), xp.where(is_left, a, b)
    p, q = a / (a + b), b / (a + b)
    curvature = a * q
    slope = curvature * -xp.expm1(-x) / (q * xp.exp(-x) + p)
    width = ops.stop_gradient(1 / (slope + xp.sqrt(curvature)))
    fall = _fall(x, a, b)

    def term(node: Array, weight: Array) -> Array:
        return weight * xp.exp(xp.minimum(fall - _fall(x + width * node, a, b), 0))

    if on_host() and fall.size <= _FEW:
        integral = term(*(part.reshape(-1, *[1] * fall.ndim) for part in _rule(x.dtype))).sum(axis=0)
    else:
        integral, _ = ops.scan(
            lambda total, node: (total + term(*node), None), xp.zeros_like(fall), _rule(x.dtype)
        )
    log_density = peak - fall
    log_tail = log_density + xp.log(width * integral)
    return xp.where(is_left, xp.log1p(-xp.exp(log_tail)), log_tail), log_density


def log_tail(ratio: Array, a: Array, b: Array) -> Array:
    """The log of `P(F >= ratio)`, for `ratio` from 0 to infinity and positive shapes."""
    is_inside = (ratio > 0) & (ratio < np.inf)
    x = xp.log(xp.where(is_inside, ratio, 1))
    inside, _ = _log_tail_and_density(x, _with_peak(a, b))
    return xp.where(is_inside, inside, xp.where(ratio <= 0, 0, -ratio))


def log_tail_by_fraction(ratio: Array, a: Array, b: Array) -> Array:
    """`log_tail` for `a` of at most `SMALL_SHAPE`, by Gauss's continued fraction, without a loop.

    The fraction is in the odds of the beta variable, so nothing cancels when `b` is large.
    """
    is_inside, (a, b, peak) = (ratio > 0) & (ratio < np.inf), _with_peak(a, b)
    inside, (margin, pairs) = xp.where(is_inside, ratio, 1), (2, 8) if a.dtype == np.float32 else (4, 14)
    x = xp.log(inside)
    fall = _fall(xp.abs(x), xp.where(x < 0, b, a), xp.where(x < 0, a, b))
    is_left = a * inside < (a + margin) * (b / (b + margin))
    own, other = xp.where(is_left, a, b), xp.where(is_left, b, a)
    odds = xp.where(is_left, a * inside, b) / xp.where(is_left, b, a * inside)
    # The fraction is `above / below`, so that no division waits for the one before it.
    above = below = xp.ones_like(odds)
    for n in reversed(range(pairs)):
        at = own + 2 * n
        below = above + below * (odds * (n + 1) * (own + other + n) / ((at + 1) * (at + 2)))
        above = below - above * (odds * (own + n) * (other - 1 - n) / (at * (at + 1)))
    side = peak - fall + xp.log((1 + odds) * (below / above) / own)
    tail = xp.where(is_left, xp.log1p(-xp.exp(xp.where(is_left, side, -1))), side)
    return xp.where(is_inside, tail, xp.where(ratio <= 0, 0, -ratio))


def _first_guess(probability: Array, a: Array, b: Array) -> Array:
    """Carter's (1947) approximation to the quantile, which holds for shapes of 1 or more."""
    z = -ops.ndtri(xp.clip(probability, 1e-7, 1 - 1e-7)).astype(a.dtype)
    above, below = (1 / (2 * xp.maximum(shape, 1) - 1) for shape in (a, b))
    harmonic, kurtosis = 2 / (above + below), (z**2 - 3) / 6
    skew = (above - below) * (kurtosis + 5 / 6 - 2 / (3 * harmonic))
    return 2 * (z * xp.sqrt(harmonic + kurtosis) / harmonic - skew)


def _newton(x: Array, probability: Array, parameters: Parameters) -> tuple[Array, Array]:
    """The next point, and the error in the log tail at this one."""
    log_tail, log_density = _log_tail_and_density(x, parameters)
    excess = log_tail - xp.log(probability)
    return x + excess * ops.stop_gradient(xp.exp(log_tail - log_density)), xp.abs(excess)


@compiled
def log_quantile(probability: Array, a: Array, b: Array) -> Array:
    """The `x` with `P(log F >= x) = probability`. It is differentiable in all three."""
    parameters = _with_peak(a, b)
    # The search runs in float32, which is several times faster, and only the last step in the input's type.
    target, *shapes, peak = (ops.stop_gradient(x).astype(np.float32) for x in (probability, *parameters))
    rough = (*_finite(*shapes), peak)
    tolerance = 2e-2 if a.dtype == np.float32 else 1e-3

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The log tail is concave, so after its first step Newton's method falls steadily to the root.
        x, is_open, steps = state
        moved, excess = _newton(x, target, rough)
        return xp.where(is_open, moved, x), is_open & (excess > tolerance), steps + 1

    start = _first_guess(target, *rough[:2])
    root, *_ = ops.while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_NEWTON_STEPS),
        advance,
        (start, ~xp.isnan(start), xp.int32(0)),
    )
    # One more step doubles the digits again, and carries the root's derivative.
    return _newton(root.astype(a.dtype), probability, parameters)[0]


def t_quantile(miss: Array, df: Array) -> Array:
    """The value that a t variable exceeds with probability `miss`, which is below a half."""
    miss, half_df = xp.broadcast_arrays(miss, df / 2)
    return xp.exp(log_quantile(2 * miss, xp.full_like(half_df, 0.5), half_df) / 2)
