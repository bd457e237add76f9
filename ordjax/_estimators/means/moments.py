"""The groups' totals, means and spread, and the log-likelihood, from any number of rows."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, xp
from ordjax._families import Family
from ordjax._kernels.segments import power_of_two, segment_sum, segment_take
from ordjax._kernels.shortcuts import is_known

# NumPy works on this many entries at a time, whose temporary arrays stay in the cache.
_PIECE = 1 << 15


class Rows(NamedTuple):
    """`repeats` copies of a mean `y` of `units` units, in `group`. None stands for ones, or for own groups.

    `y` is `(..., n)`, and zero where `units` is. `group` is `(n,)`, or shaped like `y`.
    """

    y: Any
    units: Any
    group: Any
    repeats: Any = None

    def by_group(self, terms: Array, count: int) -> Array:
        """The sum of `terms` over each group's observations."""
        terms = terms if self.repeats is None else terms * self.repeats
        return terms if self.group is None else segment_sum(terms, self.group, count)

    def weighted(self, terms: Array) -> Array:
        return terms if self.units is None else terms * self.units

    def at_rows(self, values: Array) -> Array:
        """Each row's value, from values `(..., groups)`."""
        return values if self.group is None else segment_take(values, self.group)

    def total(self, function: Callable[["Rows"], Any], count: int) -> Any:
        """`function` of the rows, which must be a pytree of sums over them."""
        length = max(_PIECE * self.y.shape[-1] // max(self.y.size, 1), 16 * count)
        if not is_known(lambda: self.group is not None and length < self.y.shape[-1]):
            return function(self)

        def of_piece(start: int) -> Any:
            piece = Rows(*(None if x is None else x[..., start : start + length] for x in self))
            return function(piece._replace(group=piece.group.astype(np.intp)))

        sums = map(of_piece, range(0, self.y.shape[-1], length))
        return functools.reduce(lambda a, b: jax.tree.map(operator.add, a, b), sums)

    def tallied(self, count: int) -> "Rows":
        """Many rows of small counts as the few distinct ones, with how often each occurs."""
        y = self.y
        if not is_known(
            lambda: (
                self.units is self.repeats is None
                and self.group is not None
                and y.shape >= (_PIECE,)
                and y.ndim == 1
            )
        ):
            return self
        width = int(y.max()) + 1
        if width * count > len(y) // 16:
            return self

        def tally(piece: Rows) -> tuple[np.ndarray, int]:
            whole = piece.y.astype(np.intp)
            return np.bincount(piece.group * width + whole, minlength=width * count), (whole != piece.y).sum()

        repeats, fractions = self.total(tally, width * count)
        group, values = np.divmod(np.flatnonzero(repeats), width)
        return self if fractions else Rows(values * 1.0, None, group, repeats[repeats > 0] * 1.0)


class Moments(NamedTuple):
    """Of each group `(..., k)`. An empty one has zeros.

    Attributes:
        observations: How many are not missing.
        squares: The weighted sum of squares about the mean, after the data were multiplied by `factor`.
        factor: A power of two `(..., 1)`, which keeps squares within range.
    """

    means: Array
    weights: Array
    observations: Array
    squares: Array
    factor: Array


def group_moments(rows: Rows, count: int, sd: Array | None = None) -> Moments:
    """Of the rows. With `sd`, each row stands for `units` observations of that standard deviation."""
    moments = _of_rows(rows, count, rows.y if sd is None else xp.maximum(xp.abs(rows.y), sd))
    if sd is None:
        return moments
    within = rows.by_group(xp.maximum(rows.units - 1, 0) * (sd * moments.factor) ** 2, count)
    return moments._replace(observations=moments.weights, squares=moments.squares + within)


def _of_rows(rows: Rows, count: int, sizes: Array) -> Moments:
    """The corrected two-pass method (Chan, Golub and LeVeque 1983), which no offset disturbs."""
    y, units = rows.y, rows.units
    largest = xp.maximum(sizes.max(axis=-1, keepdims=True), -sizes.min(axis=-1, keepdims=True))
    factor = power_of_two(xp.where(largest > 0, largest, xp.ones_like(largest)))
    if rows.group is None:
        weights = xp.ones_like(y) if units is None else units
        return Moments(y, weights, (weights > 0).astype(y.dtype), xp.zeros_like(y), factor)

    def first_pass(rows: Rows) -> tuple[Array, ...]:
        # Ones for a whole batch would be a constant, which XLA takes long to fold.
        seen = xp.ones(rows.y.shape[-1], y.dtype) if rows.units is None else (rows.units > 0).astype(y.dtype)
        sums = rows.by_group(rows.weighted(rows.y * factor), count)
        observations = rows.by_group(seen, count) + xp.zeros_like(sums)
        return observations, observations if rows.units is None else rows.by_group(rows.units, count), sums

    observations, weights, sums = rows.total(first_pass, count)
    divisor = xp.where(weights > 0, weights, 1)
    rough = sums / divisor

    def second_pass(rows: Rows) -> tuple[Array, Array]:
        residuals = rows.y * factor - rows.at_rows(rough)
        weighted = rows.weighted(residuals)
        return rows.by_group(weighted, count), rows.by_group(weighted * residuals, count)

    excess, squares = rows.total(second_pass, count)
    # A correction that is only the rounding of the residuals would part means that are equal.
    shift = excess / divisor
    is_noise = xp.abs(shift) <= 2 * xp.finfo(y.dtype).eps * xp.sqrt(xp.abs(squares) / divisor)
    means = xp.where(is_noise, rough, rough + shift) / factor
    return Moments(means, weights, observations, xp.maximum(squares - excess * shift, 0), factor)


def log_densities(family: Family, rows: Rows, estimate: Array, scale: Array) -> Array:
    """Each group's log-likelihood `(..., k)` at `estimate`, with its constants, for a known `scale` `(...,
    1)`.
    """
    count = estimate.shape[-1]

    def of_rows(rows: Rows) -> Array:
        units = xp.ones_like(rows.y) if rows.units is None else rows.units
        return rows.by_group(family.log_density(rows.y, units, rows.at_rows(estimate), scale**2), count)

    return rows.total(of_rows, count)


def log_units(rows: Rows, count: int) -> Array:
    """The sum of the logs of the units in each group, which is the constant of a normal log-likelihood."""
    return rows.by_group(xp.log(xp.where(rows.units > 0, rows.units, 1)), count)


def normal_log_likelihood(moments: Moments, estimate: Array, scale: Array | None) -> Array:
    """From the sums of squares, less half of `log_units`.

    A `scale` `(..., 1)` that is None is maximised over.
    """
    factor, observations = moments.factor, moments.observations.sum(axis=-1)
    errors = xp.where(moments.weights > 0, moments.means - estimate, 0) * factor
    squares = (moments.squares + moments.weights * errors**2).sum(axis=-1)
    is_perfect = (squares == 0) & (scale is None)
    spread = (
        xp.sqrt(xp.where(is_perfect, 1, squares) / observations)
        if scale is None
        else (scale * factor)[..., 0]
    )
    log_scale = xp.log(spread) - xp.log(factor[..., 0])
    loglik = -observations * (log_scale + math.log(2 * math.pi) / 2) - squares / spread / spread / 2
    return xp.where(is_perfect, np.inf, loglik)
