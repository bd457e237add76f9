"""Convex and concave terms.

A convex function is a line plus hinges `(x - x_j)⁺` with coefficients, its kinks, that are not negative. It
is increasing if the first slope, which is the kink at the first level, is not negative either. The other
three cases are mirror images. Solves use the hat functions of the knots, whose system is tridiagonal.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.labels import Labels
from ordjax._core.types import Flags
from ordjax._estimators.regression.shapes import Shape, Smoother
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._solvers.active_set import nonnegative
from ordjax._solvers.recurrences import sum_from
from ordjax.orders._base import Order
from ordjax.orders._kinds import Chain


def neighbours(is_marked: Array) -> tuple[Array, Array]:
    """For each level, the nearest marked ones at or before it and at or after it. At an end they are one."""
    axis, size = is_marked.ndim - 1, is_marked.shape[-1]
    level = xp.arange(size, dtype=np.int32)
    left = ops.cummax(xp.where(is_marked, level, -1), axis)
    right = ops.cummin(xp.where(is_marked, level, size), axis, reverse=True)
    return xp.minimum(xp.where(left < 0, right, left), size - 1), xp.where(right < size, right, left)


def _padded(values: Array, before: int, after: int) -> Array:
    """With zeros at the ends of the last axis. A negative count removes entries."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(before, after, 0)]
    return ops.pad(values, np.zeros((), values.dtype), widths)


def _spline(x: np.ndarray, is_knot: Array, weights: Array) -> Callable[..., tuple[Array, ...]]:
    """The map from `weights * target` to the values and the slopes of the best broken line on these knots.

    The line is flat before the first knot. `is_knot` leaves out the last level, which always is one.
    """
    size, is_knot = len(x), ~_padded(~is_knot, 0, 1)
    left, right = neighbours(is_knot)
    piece = xp.maximum(xp.cumsum(is_knot, axis=-1, dtype=np.int32) - 1, 0)
    # In two parts, so that float32 keeps the distance between levels that are close beside the whole range.
    rounded = x.astype(weights.dtype)
    head, rest = xp.asarray(rounded), xp.asarray(x - rounded, weights.dtype)

    def distance(start: Array | slice, end: Array | slice) -> Array:
        return (head[end] - head[start]) + (rest[end] - rest[start])

    share = divide(distance(left, slice(None)), distance(left, right))
    # The length of the piece from each level to the next, which is zero before the first knot.
    length = distance(left[..., :-1], right[..., 1:])

    def at_knots(on_left: Array, on_right: Array) -> Array:
        return segment_sum(on_left, piece, size) + _padded(segment_sum(on_right, piece, size), 1, -1)

    diagonal = at_knots(weights * (1 - share) ** 2, weights * share**2)
    diagonal = xp.where(diagonal > 0, diagonal * (1 + 8 * xp.finfo(weights.dtype).eps), 1)
    scale = ops.rsqrt(diagonal)
    above = segment_sum(weights * share * (1 - share), piece, size) * scale * _padded(scale, -1, 1)

    def fit(totals: Array) -> tuple[Array, Array]:
        sums = at_knots(totals * (1 - share), totals * share) * scale
        bands = (xp.broadcast_to(band, sums.shape) for band in (_padded(above, 1, -1), above))
        below, beside = bands
        heights = ops.linalg.tridiagonal_solve(below, xp.ones_like(sums), beside, sums[..., None])[..., 0]
        low, high = (segment_take(heights * scale, at) for at in (piece, piece + 1))
        return low + share * (high - low), divide((high - low)[..., :-1], length)

    return fit


@dataclass(frozen=True)
class CurvedShape(Shape):
    """Convex (`sign` 1) or concave (-1) values at `positions`, and monotone if `direction` is not 0.

    A face marks the knots of the mirror image that is convex and not decreasing.
    """

    positions: Labels
    sign: int
    direction: int

    def reversed(self) -> Shape:
        return replace(self, sign=-self.sign, direction=-self.direction)

    @property
    def _flip(self) -> int:
        return -1 if self.sign * self.direction < 0 else 1

    @functools.cached_property
    def _x(self) -> np.ndarray:
        x = self._flip * self.positions.values[:: self._flip]
        return (x - x[0]) / (x[-1] - x[0] or 1)

    @property
    def count(self) -> int:
        return self.size - 1 - self.freedom

    @property
    def freedom(self) -> int:
        return int(not self.direction and self.size > 1)

    @property
    def order(self) -> Order | None:
        return Chain(self.direction > 0) if self.direction else None

    def constraints(self) -> np.ndarray:
        slopes = np.diff(np.eye(self.size), axis=0) / np.diff(self._x)[:, None]
        kinks = np.diff(slopes, axis=0, prepend=0) * (1 - self._x[:-1, None])
        return self.sign * kinks[self.freedom :, :: self._flip]

    def lines(self) -> np.ndarray:
        return self._x[:, None][:, : self.freedom]

    def rays(self) -> np.ndarray:
        knots = self._x[self.freedom : -1]
        hinges = self.sign * np.maximum(self._x[:: self._flip, None] - knots, 0) / (1 - knots)
        return hinges - hinges[0]

    def distinct_rays(self) -> np.ndarray:
        if not self.freedom:
            return self.rays()
        # A hinge near the first level is almost the line. Less that line, it is a tent with its peak there.
        x, knots = self._x[:, None], self._x[1:-1]
        return -self.sign * np.minimum(x / knots, (1 - x) / (1 - knots))

    def remoteness(self) -> np.ndarray:
        distances = np.abs(self._x - np.median(self._x))[:: self._flip]
        return np.maximum(distances / (np.median(distances) or 1), 1)

    def tightest(self) -> np.ndarray:
        return (np.arange(self.size) < self.freedom).astype(np.int32)

    def project(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        return self._project(target, weights, face, True)

    def retreat(self, target: Array, weights: Array, face: Array) -> tuple[Array, Array]:
        return self._project(target, weights, face, face[..., :-1] > 0)

    def _project(self, target: Array, weights: Array, face: Array, is_allowed: Flags) -> tuple[Array, Array]:
        """With knots only where they are allowed, by support reduction (Groeneboom et al. 2008)."""
        x, weights = self._x, weights[..., :: self._flip]
        target = self.sign * target[..., :: self._flip]
        is_bounded, seen = np.arange(self.size - 1) >= self.freedom, (weights > 0).astype(target.dtype)
        # A knot needs data at it and after it, and before it too unless it starts a monotone rise.
        may_bend = (seen * _padded(sum_from(seen), -1, 1))[..., :-1] > 0
        may_bend = is_allowed & may_bend & (xp.cumsum(seen, axis=-1)[..., :-1] > self.freedom)
        gaps, before, after = (part.astype(target.dtype) for part in (np.diff(x), x[:-1], 1 - x[:-1]))
        # A knot's gain is the product of the residuals with its hinge. Beside a free line, the hinge that
        # opens to the left gives the same, and each knot takes the one with less rounding.
        sizes = xp.finfo(target.dtype).eps * xp.abs(weights * target)
        on_left, on_right = xp.cumsum(sizes, axis=-1)[..., :-1] * before, sum_from(sizes)[..., 1:] * after
        opens_left = (on_left < on_right) & bool(self.freedom)
        rounding = xp.where(opens_left, on_left, on_right)

        def solve(is_knot: Array) -> tuple[Array, Array]:
            values, slopes = _spline(x, is_knot, weights)(weights * target)
            residuals = weights * (target - values)
            gains = sum_from(gaps * sum_from(residuals)[..., 1:])
            if self.freedom:
                so_far = xp.cumsum(gaps * xp.cumsum(residuals, axis=-1)[..., :-1], axis=-1)
                gains = xp.where(opens_left, _padded(so_far, 1, -1), gains)
            gains = xp.where(may_bend & ~is_knot, gains, 0)
            is_peak = (gains >= _padded(gains, 1, -1)) & (gains >= _padded(gains, -1, 1))
            return xp.where(is_knot, slopes - _padded(slopes, 1, -1), 0), is_peak & (gains > 2 * rounding)

        start = xp.zeros_like(target[..., :-1])
        is_knot = nonnegative(solve, start, face[..., :-1] > 0, is_bounded).free
        values = _spline(x, is_knot, weights)(weights * target)[0]
        return self.sign * values[..., :: self._flip], _padded(is_knot.astype(np.int32), 0, 1)

    def smoother(self, face: Array, weights: Array) -> Smoother:
        fit = _spline(self._x, face[..., :-1] > 0, weights[..., :: self._flip])
        return lambda totals: fit(totals[..., :: self._flip])[0][..., :: self._flip]

    def slack(self, face: Array) -> Array:
        return face.sum(axis=-1, dtype=np.int32) - self.freedom
