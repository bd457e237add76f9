"""Terms that several families' likelihoods share, in forms that keep their digits."""

import functools
import math

from ordjax._backend import Array, xp
from ordjax._solvers.log_f import stirling_error


def xlogy(x: Array, y: Array) -> Array:
    """`x log y`, where `0 log 0` is zero and has finite derivatives."""
    return x * xp.log(xp.where((x == 0) & (y == 0), 1, y))


def divergence(y: Array, mean: Array, excess: Array) -> Array:
    """`y log(y / mean) - excess`, where `excess` is `y - mean`. It is a series where the two would cancel."""
    is_near = xp.abs(excess) < (y + mean) / 10
    gap = excess / xp.where(is_near, y + mean, 1)
    square = gap * gap
    series = functools.reduce(lambda tail, power: (tail + 1 / power) * square, range(17, 1, -2), 0 * gap)
    far = y * xp.log(xp.where(y == 0, 1, y) / xp.where(y == 0, 1, mean)) - excess
    return xp.where(is_near, gap * (excess + 2 * y * series), far)


def stirling(count: Array) -> Array:
    """`log(count!) - count log(count) + count`."""
    positive = xp.where(count == 0, 1, count)
    return xp.where(count == 0, 0, xp.log(2 * math.pi * positive) / 2 + stirling_error(positive))


def weighted_log_ratio(weight: Array, value: Array, reference: Array, difference: Array) -> Array:
    """`weight * log(value / reference)`, to full precision when their `difference` is small."""
    is_rise = difference >= 0
    smaller = xp.where(weight > 0, xp.where(is_rise, reference, value), 1)
    sign = xp.where(is_rise, 1, -1).astype(smaller.dtype)
    return weight * sign * xp.log1p(sign * difference / smaller)
