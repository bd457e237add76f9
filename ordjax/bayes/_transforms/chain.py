"""Free coordinates for an increasing vector, by bisection.

The middle entry is placed first, then the middle of each half, and so on. An entry between two placed
neighbours is a logistic fraction of their distance, and one beyond the last is an exponential step
away. Such fractions are independent for sorted uniform draws. They stay nearly so for other bases, and
given data, which pin down long sums of gaps: here each such sum is one coordinate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._kernels.arithmetic import with_value
from ordjax.bayes._transforms.bounds import End, broadcast_rows, per_row, split_between, strictly_inside


class Bisection(NamedTuple):
    """How a chain is split. Positions count the lower end as 0, and the entries from 1.

    Attributes:
        left, right: For each entry, the positions between which it is placed.
        paths: For each depth and each of the `size + 1` gaps, the split above it: the entry's index if
            the gap lies to its left, `size` more if to its right, and `2 * size` as padding.
    """

    left: np.ndarray
    right: np.ndarray
    paths: np.ndarray


@functools.lru_cache(maxsize=32)
def bisection(size: int) -> Bisection:
    """Split a chain of `size` entries in halves, down to single gaps."""
    left, right = np.zeros((2, size), np.int32)
    gap = np.arange(size + 1)
    paths = np.full((size.bit_length(), size + 1), 2 * size, np.int32)
    start, stop = np.zeros_like(gap), np.full_like(gap, size + 1)
    for step in paths:
        middle = (start + stop) // 2
        splits, goes_left = stop - start > 1, gap < middle
        entry = middle[splits] - 1
        left[entry], right[entry] = start[splits], stop[splits]
        step[splits] = entry + size * ~goes_left[splits]
        start, stop = np.where(goes_left, start, middle), np.where(goes_left, middle, stop)
    return Bisection(left, right, paths)


def _kinds(size: int, lower: End, upper: End) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each entry is placed above something and below something, and its coordinate's unit."""
    left, right, _ = bisection(size)
    has_left, has_right = (left > 0) | (lower is not None), (right <= size) | (upper is not None)
    position = np.arange(1, size + 1)
    # About the prior's standard deviation, so that samplers and guides start on the right scale.
    spread = np.sqrt(1 / (position - left) + 1 / (right - position))
    return has_left, has_right, np.where(has_left & has_right, spread, 1)


def log_gaps(to_left: jax.Array, to_right: jax.Array) -> jax.Array:
    """The log of each gap, from the log factor that each split gives to either side."""
    factors = jnp.concatenate([to_left, to_right, jnp.zeros((*to_left.shape[:-1], 1), to_left.dtype)], -1)
    # Without the barrier, XLA computes a factor anew for every gap that uses it.
    factors = jax.lax.optimization_barrier(factors)
    return factors[..., bisection(to_left.shape[-1]).paths].sum(-2)


def undo_rounding(x: jax.Array) -> jax.Array:
    """`x` made increasing: a cumulative sum is added up as a tree, so rounding can swap neighbours."""
    return jnp.asarray(with_value(x, jax.lax.cummax(jax.lax.stop_gradient(x), x.ndim - 1)))


@jax.jit
def constrain(free: jax.Array, lower: End, upper: End) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The increasing vector, the log Jacobian determinant, and the gaps between neighbours.

    The last two come from the coordinates, so they stay accurate where neighbours round to a tie.
    """
    free = broadcast_rows(free, lower, upper)
    size = free.shape[-1]
    lower, upper = per_row(free.dtype, lower, upper)
    has_left, has_right, unit = _kinds(size, lower, upper)
    split = free * unit.astype(free.dtype)
    logs = log_gaps(
        jnp.where(has_left, jnp.where(has_right, jax.nn.log_sigmoid(split), split), 0),
        jnp.where(has_right, jnp.where(has_left, jax.nn.log_sigmoid(-split), split), 0),
    )
    # Each split contributes left * right / whole, and the product telescopes to that of all gaps.
    log_det = logs.sum(-1) + float(np.log(unit).sum())
    gaps = jnp.exp(logs)
    if lower is not None and upper is not None:
        gaps = gaps * (upper - lower)
        log_det = log_det + size * jnp.log(upper - lower)[..., 0]

    # Not `sum_after`: this runs inside users' own models, which should need no native kernel to be exported.
    if lower is not None:
        x = lower + jnp.cumsum(gaps[..., :-1], -1)
    elif upper is not None:
        x = upper - jax.lax.cumsum(gaps[..., 1:], gaps.ndim - 1, reverse=True)
    else:
        middle = (size + 1) // 2
        anchor = free[..., middle - 1 : middle]
        below = jax.lax.cumsum(gaps[..., 1:middle], gaps.ndim - 1, reverse=True)
        above = jnp.cumsum(gaps[..., middle:-1], -1)
        x = jnp.concatenate([anchor - below, anchor, anchor + above], -1)
    return strictly_inside(undo_rounding(x), lower, upper), log_det, gaps[..., 1:-1]


@jax.jit
def unconstrain(x: jax.Array, lower: End, upper: End) -> jax.Array:
    """The coordinates of an increasing vector. At a tie they are those of a point just inside."""
    x = broadcast_rows(x, lower, upper)
    size, ends = x.shape[-1], per_row(x.dtype, lower, upper)
    left, right, _ = bisection(size)
    has_left, has_right, unit = _kinds(size, lower, upper)
    first, last = (jnp.broadcast_to(0 if end is None else end, x[..., :1].shape) for end in ends)
    padded = jnp.concatenate([first, x, last], -1)
    split = split_between(x, padded[..., left], padded[..., right], has_left, has_right, x)
    return split / unit.astype(x.dtype)
