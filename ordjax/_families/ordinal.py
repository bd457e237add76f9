"""Graded outcomes, by the cumulative model of McCullagh (1980): `P(y ≤ j) = F(threshold[j] - η)`.

A row's `y` is the position of its category. The likelihood is concave in the thresholds and `η` together
(Pratt 1981). A category that a problem lacks has no width, so two thresholds tie, or one is infinite.
"""

import functools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._core.types import Flags
from ordjax._families.family import Family
from ordjax._families.likelihood import Problems
from ordjax._families.links import LOGIT
from ordjax._families.profiled import Expansion, Relative, fixed_point
from ordjax._inputs.checks import Checks
from ordjax._kernels.arithmetic import apply, divide

# A step moves a threshold by about this at most, and closes no more than this share of a category.
_LONGEST_STEP, _MOST_CLOSED = 1.0, 0.75
# Beyond these every link's probability is 0 or 1, and its derivative does not yet overflow.
_CERTAIN = (-1000, 50)


class _Slice(NamedTuple):
    """Of `P = F(b) - F(a)`: its log, `F'(a) / P` and `F'(b) / P`, and minus each one's slope in `η`."""

    log_probability: Array
    lower: Array
    upper: Array
    lower_weight: Array
    upper_weight: Array


def _padded(values: Array, first: float, last: float) -> Array:
    edge = xp.zeros_like(values[..., :1])
    return xp.concatenate([edge + first, values, edge + last], axis=-1)


def _positions(y: Array) -> Array:
    return xp.nan_to_num(ops.stop_gradient(y)).astype(np.int32)


class Cumulative(Relative):
    family: "Ordinal" = static()

    @property
    def own_count(self) -> int:
        return len(self.family.categories) - 2

    def _slice(self, rows: Problems, codes: Array, eta: Array, thresholds: Array) -> _Slice:
        """Each row's, as a difference in the nearer tail."""
        ends = [rows.at_levels(_padded(thresholds, -np.inf, np.inf), codes + side) for side in (0, 1)]
        is_first, is_last = map(xp.isinf, ends)
        a, b = (self.link.tails(xp.where(xp.isinf(end), 0, end) - eta) for end in ends)
        is_high = ~is_first & (is_last | (a.log_above < a.log_below))
        near = xp.where(is_high, a.log_above, b.log_below) * ~(is_first & is_last)
        gap = xp.minimum(xp.where(is_high, b.log_above, a.log_below) - near, -xp.finfo(eta.dtype).eps)
        gap = xp.where(is_first | is_last, _CERTAIN[0], gap)
        left, kept = xp.exp(gap), -xp.expm1(gap)
        lower = xp.where(is_high, a.hazard, a.reverse_hazard * left) / kept
        upper = xp.where(is_high, b.hazard * left, b.reverse_hazard) / kept * ~is_last
        weights = lower * (a.bend + lower - upper), upper * (upper - lower - b.bend)
        return _Slice(near + xp.log(kept), lower, upper, *weights)

    def _profile(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Expansion]:
        """The best thresholds, and the scores and the Hessian there."""
        size, eps = len(self.family.categories), xp.finfo(eta.dtype).eps
        eta, cuts = xp.where(units > 0, eta, 0), np.arange(size - 1)
        # Only the categories that occur are numbered, so the thresholds that count come first.
        ranks = xp.cumsum(rows.by_level(units + 0 * eta, _positions(y), size) > 0, axis=-1, dtype=np.int32)
        codes, is_used = xp.maximum(rows.at_levels(ranks, _positions(y)) - 1, 0), cuts < ranks[..., -1:] - 1
        counts = rows.by_level(units, codes, size)
        total = counts.sum(axis=-1, keepdims=True)

        def at_cuts(lower: Array, upper: Array) -> Array:
            """The sums over the rows above and below each threshold."""
            above, below = (rows.by_level(units * own, codes, size) for own in (lower, upper))
            return above[..., 1:] + below[..., :-1]

        def expansion(thresholds: Array) -> tuple[_Slice, Array]:
            own = self._slice(rows, codes, eta, xp.where(is_used, thresholds, np.inf))
            links = rows.by_level(units * own.lower * own.upper, codes, size)
            diagonal = at_cuts(own.lower_weight, own.upper_weight) + links[..., 1:] + links[..., :-1]
            diagonal = xp.where(is_used, xp.maximum(diagonal, 0) + eps**2 * total, 1)
            above = links[..., 1:, None] * np.eye(size - 1, k=1, dtype=bool)
            matrix = diagonal[..., None] * np.eye(size - 1, dtype=bool) - above - xp.swapaxes(above, -1, -2)
            return own, xp.linalg.inv(matrix)

        def step(thresholds: Array) -> Array:
            own, inverse = expansion(thresholds)
            move = apply(inverse, at_cuts(-own.lower, own.upper))
            closing = -divide(xp.diff(move), xp.diff(thresholds)) * is_used[..., 1:] / _MOST_CLOSED
            size = xp.abs(move) / xp.maximum(xp.log1p(xp.abs(move)), _LONGEST_STEP)
            excess = xp.concatenate([size, closing], axis=-1).max(axis=-1, keepdims=True)
            return thresholds + move / xp.maximum(ops.stop_gradient(excess), 1)

        means = divide(rows.by_level(units * eta, codes, size), counts)
        middles = ops.cummax((means[..., 1:] + means[..., :-1]) / 2, means.ndim - 1)
        shares = xp.where(is_used, xp.cumsum(counts, axis=-1)[..., :-1] / total, 0.5)
        thresholds = fixed_point(step, self.link(xp.minimum(shares, 1 - eps)) + middles)
        own, inverse = expansion(thresholds)

        def followed(lower: Array, upper: Array, change: Array) -> Array:
            """How each row's two thresholds follow a `change` of `eta`, with these weights."""
            moves = apply(inverse, at_cuts(own.lower_weight * change, own.upper_weight * change))
            below, above = (rows.at_levels(_padded(moves, 0, 0), codes + side) for side in (0, 1))
            return units * (lower * below + upper * above)

        scores, coupling = (
            units * (own.lower - own.upper),
            functools.partial(followed, own.lower_weight, own.upper_weight),
        )
        weights = units * xp.maximum(own.lower_weight + own.upper_weight, 0)
        ends = _padded(xp.where(is_used, thresholds, np.inf), -np.inf, np.inf)
        thresholds = xp.take_along_axis(ends, ranks[..., :-1], -1)
        return thresholds, Expansion(
            scores, (weights, coupling), lambda x: scores * x + followed(-own.lower, own.upper, x)
        )

    def estimate(self, rows: Problems, y: Array, units: Array, eta: Array) -> Array:
        return self._profile(rows, y, units, eta)[0]

    def expansion(self, rows: Problems, y: Array, units: Array, eta: Array) -> Expansion:
        return self._profile(rows, y, units, eta)[1]

    def outward_signs(self, y: Array) -> Array:
        return (y == len(self.family.categories) - 1).astype(y.dtype) - (y == 0)

    def log_densities(self, rows: Problems, y: Array, units: Array, eta: Array, own: Array) -> Array:
        return self._slice(rows, _positions(y), eta, own).log_probability

    def probabilities(self, rows: Problems, eta: Array, thresholds: Array) -> Array:
        """Of each category, `(..., rows, categories)`."""
        ends = xp.moveaxis(rows.spread(xp.moveaxis(thresholds, -1, 0)), 0, -1)
        return xp.diff(_padded(self.link.inverse(xp.clip(ends - eta[..., None], *_CERTAIN)), 0, 1))

    def draw(self, random: np.random.Generator, rows: Problems, eta: Array, own: Array) -> np.ndarray:
        below = np.cumsum(self.probabilities(rows, eta, own), axis=-1)[..., :-1]
        return (random.random((*below.shape[:-1], 1)) > below).sum(axis=-1).astype(float)


class Ordinal(Family):
    name = "ordinal"
    link = LOGIT
    categories: Labels = Labels("", range(0))

    def likelihood(self) -> Cumulative:
        return Cumulative(family=self, link=self.link)

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        message = "an ordinal response must be one of its categories. List them all as categories."
        checks.require(missing | (y >= 0), message, y=y)
