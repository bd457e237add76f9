"""Terms that several families' likelihoods share, in forms that keep their digits."""

import functools
import math

from ordjax._backend import Array, xp
from ordjax._solvers.log_f import stirling_error

# From this far out the series in these Bernoulli numbers are good to eleven digits.
_SERIES_START, _BERNOULLI = 8, (1 / 6, -1 / 30, 1 / 42, -1 / 30)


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


def log_rising(start: Array, count: Array) -> Array:
    """`Σ log(1 + k / start)` over `k` from 0 to `count - 1`. The gamma function extends it to fractions."""
    end = start + count
    return (
        (end - 0.5) * xp.log1p(count / start) - count + stirling_error(end) - stirling_error(start + 0 * end)
    )


def rising_sums(start: Array, count: Array) -> tuple[Array, Array]:
    """The sums of `start / (start + k)` and of its square, likewise, by the digamma function."""
    end, first, second = start + count, 0.0, 0.0
    for step in range(_SERIES_START):
        near, far = start / (start + step), start / (end + step)
        first, second = first + (near - far), second + (near * near - far * far)
    a, b = 1 / (start + _SERIES_START), 1 / (end + _SERIES_START)
    near, far = start * a, start * b
    first = first + start * xp.log1p(count * a) + (near - far) / 2
    second = second + count * near * far + (near * near - far * far) / 2
    near_power, far_power = near * a, far * b
    for index, number in enumerate(_BERNOULLI, 1):
        first = first + number / (2 * index) * (near_power - far_power)
        second = second + number * (near * near_power - far * far_power)
        near_power, far_power = near_power * a * a, far_power * b * b
    return first, second
