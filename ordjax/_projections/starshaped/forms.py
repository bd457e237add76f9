"""Shaked's closed forms, and the multiplier that keeps the upper one from going negative.

Rows are clean: finite, of a size whose sums cannot overflow, with `y` zero where the weight is. A
missing entry gets the running mean of the fit. Those before the first observed one are left to the caller.
"""

from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.rowwise import align
from ordjax._kernels.segments import reduce_together
from ordjax._kernels.sums import sum_after, sum_before

# Rows are summed in pieces of this length, within which float32 loses few digits.
_PIECE = 128


def _positions(marked: Array) -> tuple[Array, Array]:
    """Each entry's position, and that of its row's first marked entry, or the length if there is none."""
    position = xp.arange(marked.shape[-1], dtype=np.int32)
    (negated,) = reduce_together((), (xp.where(marked, -position, -len(position)),), marked.ndim - 1)
    return position, -negated[..., None]


def fill_start(values: Array, marked: Array) -> Array:
    """`values`, with that of each row's first marked entry at the entries before it."""
    position, first = _positions(marked)
    return xp.where(position < first, xp.take_along_axis(values, first, axis=-1, mode="clip"), values)


class _Running(NamedTuple):
    """A row, with the weight and the weighted sum of the entries before each one.

    The rest is derived where it is used, since every stored array costs a pass over memory.
    """

    y: Array
    weights: Array
    before: Array
    sum_before: Array

    @property
    def total(self) -> Array:
        return self.before + self.weights

    @property
    def sum(self) -> Array:
        return self.sum_before + self.weights * self.y

    @property
    def excess(self) -> Array:
        """The entry less the mean before it, times the weight before it."""
        return self.y * self.before - self.sum_before

    @property
    def leverage(self) -> Array:
        """What a unit of excess adds to the running mean. It is zero for a missing or first entry."""
        # One guard for both divisions lets XLA fuse them, where two would each be stored.
        before = xp.where(self.before > 0, self.before, 1)
        return xp.where(self.before > 0, self.weights / (before + self.weights) / before, 0)

    def pooled(self, tied: Array, lift: Array | float = 0) -> Array:
        """The running mean at the tied and the missing entries, and `y` at the others."""
        return xp.where(tied | (self.weights == 0), ratio(self.sum + lift, self.total), self.y)


def _running(y: Array, weights: Array | None) -> _Running:
    if weights is None:
        weights, before = xp.ones(y.shape[-1], y.dtype), xp.arange(y.shape[-1], dtype=y.dtype)
    else:
        before = sum_before(weights)
    return _Running(y, weights, before, sum_before(weights * y))


def _pool(running: _Running, tied: Array, lift: Array | float = 0) -> Array:
    """The normal fit in which the `tied` entries equal the mean before them."""
    pulls = xp.where(tied, running.leverage * (running.excess - lift), 0)
    return running.pooled(tied, lift) + sum_after(pulls)


def normal_form(y: Array, weights: Array | None, side: str) -> Array:
    """The projection when signs are free."""
    running = _running(y, weights)
    return _pool(running, running.excess < 0 if side == "upper" else running.excess > 0)


def _sums(*terms: Array) -> list[Array]:
    """The sum of each row, all in one pass. Short pieces keep the rounding small."""
    *batch, size = terms[0].shape
    width = min(_PIECE, size)
    whole = size - size % width
    pieces = tuple(row[..., :whole].reshape(*batch, whole // width, width) for row in terms)
    return [
        parts.sum(axis=-1, keepdims=True) + row[..., whole:].sum(axis=-1, keepdims=True)
        for parts, row in zip(reduce_together(pieces, (), len(batch) + 1), terms, strict=True)
    ]


@custom_jvp
def _lift(mean: Array, total: Array, leverage: Array, excess: Array) -> Array:
    """The least `lift >= 0` of every partial sum at which the first mean is not negative.

    That mean is `mean + lift / total - Σ leverage max(excess - lift, 0)`. It is concave and piecewise
    linear, so Newton's method from zero rises to the root and ends there, in a few steps.
    """
    leverage, excess = align(leverage, excess)

    def newton(state: tuple[Array, Array]) -> tuple[Array, Array]:
        rising = xp.where(excess > state[1], leverage, 0)
        deficit, slope = _sums(rising * excess, rising)
        return state[1], xp.maximum(state[1], (deficit - mean) / (slope + 1 / total))

    zero = xp.zeros_like(mean)
    return ops.while_loop(lambda state: (state[1] > state[0]).any(), newton, (zero - 1, zero))[1]


@_lift.defjvp
def _lift_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    lift = _lift(*primals)
    is_rising = primals[3] > lift

    def on_its_piece(mean: Array, total: Array, leverage: Array, excess: Array) -> Array:
        rising = xp.where(is_rising, leverage, 0)
        deficit, slope = (terms.sum(axis=-1, keepdims=True) for terms in (rising * excess, rising))
        return xp.where(lift > 0, (deficit - mean) / (slope + 1 / total), 0)

    return lift, jax.jvp(on_its_piece, primals, tangents)[1]


def nonnegative_upper_form(y: Array, weights: Array | None) -> Array:
    """The projection on the upper cone: the free form, after the least lift of the first entry."""
    running = _running(y, weights)
    last, excess = _Running(*(part[..., -1:] for part in running)), running.excess
    lift = _lift(last.sum / last.total, last.total, running.leverage, excess)
    fitted = _pool(running, excess < lift, lift)

    # Up to the first entry that stays untied, a lifted fit is exactly zero.
    position, first_rise = _positions((excess > lift) & (running.weights > 0))
    fitted = xp.where((lift > 0) & (position < first_rise), 0, fitted)
    return fitted - ops.stop_gradient(xp.minimum(fitted, 0))


def poisson_form(y: Array, weights: Array | None, side: str) -> Array:
    """The Poisson MLE. Its product is a sum of `log1p`s of positive numbers, which loses no precision."""
    running = _running(y, weights)
    if side == "upper":
        tied, sign = running.excess < 0, -1
        change = ratio(-running.excess, running.before) * ratio(running.weights, running.sum)
    else:
        tied, sign = running.excess > 0, 1
        change = ratio(running.excess, running.sum_before) * ratio(running.weights, running.total)
    factor = xp.exp(sign * sum_after(xp.log1p(xp.where(tied, change, 0))))
    fitted = running.pooled(tied) * factor
    if side == "upper":
        return fitted
    # The likelihood fixes only the total of the leading zeros and the first count. They share it equally.
    return fill_start(fitted, y > 0)
