"""Integrals, between the nodes of a grid, of a function known by its logarithm.

The logarithm is taken to be a line across each cell, with a correction for its curvature. That is exact for
an exponential however steep, which is what data that contradict an order give, and has fourth order
otherwise. A grid of `n` nodes has `n + 1` cells: the outer two are the tails, where the line goes on.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ordjax._backend import Array, on_host, ops, xp
from ordjax.bayes._priors.steps import LOG_ZERO

_Tree = TypeVar("_Tree")
# Below this rise across a cell, the closed forms cancel and their series take over.
_GENTLE = 0.3


def stored(values: _Tree) -> _Tree:
    """XLA would otherwise compute a value again for every slice of it that is read."""
    # One barrier each, since JAX 0.12 cannot transpose one that holds a constant beside a tangent.
    return jax.tree.map(ops.optimization_barrier, values)


def tilted_moments(rise: Array) -> tuple[Array, Array]:
    """The mean and the variance of the density proportional to `exp(rise * s)` on the unit interval."""
    is_gentle = xp.abs(rise) < _GENTLE
    size = xp.where(is_gentle, 1, xp.abs(rise))
    decay = xp.exp(-size)
    odds = decay / (1 - decay)
    mean = xp.where(is_gentle, rise / 12 - rise**3 / 720, xp.sign(rise) * (0.5 + odds - 1 / size))
    return 0.5 + mean, xp.where(is_gentle, 1 / 12 - rise**2 / 240, (1 / size) ** 2 - odds * (1 + odds))


def tilted_cdf(rise: Array, point: Array) -> Array:
    """Its distribution function."""
    size = xp.clip(xp.abs(rise), 1e-4, 1e4)
    return xp.expm1(-size * point) / xp.expm1(-size) * xp.exp(xp.where(rise > 0, size * (point - 1), 0))


def tilted_quantile(rise: Array, level: Array) -> Array:
    """A quantile of that density."""
    size = xp.clip(xp.abs(rise), 1e-4, 1e4)
    from_peak = -xp.log1p(xp.where(rise > 0, 1 - level, level) * xp.expm1(-size)) / size
    return xp.clip(xp.where(rise > 0, 1 - from_peak, from_peak), 0, 1)


def rises(log_values: Array) -> Array:
    """The change across each inner cell. Next to a zero it is that of a function which grows linearly."""
    rise = xp.diff(log_values)
    return xp.where(xp.abs(rise) > -LOG_ZERO / 2, 1.6 * xp.sign(rise), rise)


def _extend(values: Array, count: int) -> Array:
    """`values` with `count` zeros at each end of the last axis."""
    return xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(count, count)])


def cell_integrals(log_values: Array, widths: Array, is_open: Array | None = None) -> tuple[Array, Array]:
    """Each cell's integral as `exp(peak) * area`, from values at the nodes. A cell not open holds nothing."""
    # With everything padded and stored first, the rest is one vectorised pass over shifted slices.
    ends = log_values[..., :1], log_values[..., -1:]
    log_values = stored(xp.concatenate([ends[0], ends[0], log_values, ends[1], ends[1]], axis=-1))
    widths = _extend(widths, 2)
    is_wide = widths > 0
    safe_widths = xp.where(is_wide, widths, 1)
    pairs = safe_widths[..., 1:] + safe_widths[..., :-1]
    per_pair = xp.where(is_wide[..., 1:] & is_wide[..., :-1], 1 / pairs, 0)
    per_width, per_pair, widths = stored((1 / safe_widths, per_pair, widths[..., 1:-1]))
    before, rise, after = (rises(log_values[..., start : start + widths.shape[-1] + 1]) for start in range(3))
    slope = rise * per_width[..., 1:-1]
    before, after = before * per_width[..., :-2], after * per_width[..., 2:]

    is_gentle = xp.abs(rise) < _GENTLE
    size, small = xp.where(is_gentle, 1, xp.abs(rise)), xp.where(is_gentle, xp.abs(rise), 0)
    decay, inverse = xp.exp(-size), 1 / size
    series = 1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5 * (1 - small / 6))))
    # The integrals of the exponential over the unit interval, by itself and times s (1 - s).
    area = xp.where(is_gentle, series, (1 - decay) * inverse)
    bowed = xp.where(is_gentle, series * (1 / 6 - small**2 / 360), (1 + decay - 2 * area) * inverse**2)

    left = xp.clip((slope - before) * per_pair[..., :-1] * widths * widths, -1e6, 1e6)
    right = xp.clip((after - slope) * per_pair[..., 1:] * widths * widths, -1e6, 1e6)
    # A harmonic mean follows the smaller curvature, so that a kink at one end does no harm.
    agree = left * right > 0
    curvature = xp.where(agree, 2 * left * right / xp.where(agree, left + right, 1), 0)
    area = widths * (area - xp.clip(curvature * bowed, -area / 2, area / 2))

    is_tail = ~_extend(xp.ones(widths.shape[-1] - 2, bool), 1)
    tail = 1 / xp.maximum(xp.abs(before + after), 1e-4)
    holds = (is_tail | (widths > 0)) & (True if is_open is None else is_open)
    peak = xp.maximum(xp.maximum(log_values[..., 1:-2], log_values[..., 2:-1]), LOG_ZERO)
    return stored((xp.where(holds, peak, LOG_ZERO), xp.where(widths > 0, area, xp.where(is_tail, tail, 1))))


def _compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The composition of two maps `x -> factor * x + term`."""
    return first[0] * second[0], first[1] * second[0] + second[1]


def _accumulate(combine: Callable[[_Tree, _Tree], _Tree], values: _Tree) -> _Tree:
    """The running results of an associative `combine` on the last axis, whose first entry is idempotent."""

    def in_turn() -> _Tree:
        steps = jax.tree.map(lambda x: xp.moveaxis(x, -1, 0), values)
        start = jax.tree.map(lambda x: x[0], steps)
        results = jax.lax.scan(lambda total, x: (combine(total, x),) * 2, start, steps)[1]
        return jax.tree.map(lambda x: xp.moveaxis(x, 0, -1), results)

    # A CPU runs so small a loop as one function, while a GPU needs the logarithmic depth.
    return jax.lax.platform_dependent(
        cpu=in_turn, default=lambda: jax.lax.associative_scan(combine, values, axis=-1)
    )


def log_running_integrals(peak: Array, area: Array) -> Array:
    """The logarithms of the running sums of `exp(peak) * area` along the last axis."""
    if on_host():
        return np.logaddexp.accumulate(peak + np.log(area), axis=-1)
    # Each sum is kept relative to the highest peak so far, so that none overflows or vanishes.
    top = _accumulate(xp.maximum, jax.lax.stop_gradient(peak))
    previous = xp.concatenate([xp.full_like(top[..., :1], -xp.inf), top[..., :-1]], axis=-1)
    maps: tuple[Array, Array] = xp.exp(previous - top), xp.exp(peak - top) * area
    return top + xp.log(_accumulate(_compose, maps)[1])
