"""The one rule by which every quantile decides whether a share of the weight has reached a level `q`.

A share that misses `q` by rounding alone has reached it. The allowance is relative, so the weights' unit does
not matter: ten weights of 0.1 tie where ten of 1 do.
"""

import numpy as np

from ordjax._backend import Array, xp

# float64 can spare the digits for long sums. float32 must still tell apart the steps of a million rows.
_ALLOWANCE = {8: 2.0**-43, 4: 2.0**-21}
# The most by which rounding to float32 raises a number, relative to its size.
_SINGLE_ROUNDING = 2.0**-24
# Halves, quarters and so on down to this are meant exactly, although float32 holds them too.
_FINEST_FRACTION = 256
# Rounding is never allowed more than this share of a curve's range, however far that lies from zero.
SLIGHT = 1e-3


def _is_simple(levels: Array | np.ndarray) -> Array:
    return xp.floor(levels * _FINEST_FRACTION) == levels * _FINEST_FRACTION


def lowered(levels: Array) -> Array:
    """Return the least share that counts as reaching each level.

    A level that has been through float32, as the values of `cdf` have, is allowed that rounding too.
    """
    allowance = _ALLOWANCE[levels.dtype.itemsize]
    if levels.dtype == np.float32:
        return levels * (1 - allowance)
    is_rounded = (levels.astype(np.float32) == levels) & ~_is_simple(levels)
    return levels * (1 - allowance - is_rounded * _SINGLE_ROUNDING)


def allowance_for_means(means: Array, spread: Array) -> Array:
    """By how much each fitted mean of a curve with the range `spread` may miss a level, and reach it.

    Of a mean's size beyond the range only the last digits are allowed, so that an offset blurs nothing.
    """
    size, eps = xp.abs(means), xp.finfo(means.dtype).eps
    slack = _ALLOWANCE[means.dtype.itemsize] * xp.minimum(size, spread)
    last_digits = xp.minimum(4 * eps * size, xp.where(spread > 0, SLIGHT * spread, np.inf))
    return xp.maximum(slack, last_digits)


def from_float32(levels: Array | np.ndarray) -> Array:
    """Allow for the rounding of float64 levels that came as float32, where `lowered` cannot see it."""
    return xp.where(_is_simple(levels) & (levels < 1), levels * (1 - _SINGLE_ROUNDING), levels)
