"""Overdispersed counts, with variance `μ + μ² / size` and a size that is estimated (Lawless 1987).

A count over its size is the mean of `size` geometric counts, whose density keeps its digits at any size.
"""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._families.family import Family
from ordjax._families.geometric import Geometric
from ordjax._families.likelihood import Hessian, Problems
from ordjax._families.poisson import LogLinear
from ordjax._families.profiled import Profiled, fixed_point
from ordjax._families.terms import rising_sums
from ordjax._kernels.arithmetic import divide

# The score of the log of the size is a difference of terms `size²` times as large. So it is mostly rounding
# once the variance exceeds Poisson's by a smaller share than this power of `eps`.
_LEAST_EXCESS_POWER = 0.4


def _of_log_size(rows: Problems, y: Array, units: Array, mean: Array, size: Array) -> tuple[Array, Array]:
    """Its score and its observed information."""
    size = rows.spread(size)
    (first, second), share = rising_sums(size, y), size / (size + mean)
    score = first - size * xp.log1p(mean / size) - share * (y - mean)
    slope = score - second + share * (mean + share * (y - mean))
    return rows.total(units * score), -rows.total(units * slope)


def _finite(size: Array) -> Array:
    """The size, or in place of infinity one at which the counts are Poisson to the last digit."""
    return xp.minimum(size, xp.finfo(size.dtype).eps ** -1.2)


class GammaPoisson(Profiled, LogLinear):
    """Its `information` is Poisson's, which bounds the true one."""

    is_concave = False

    @property
    def own_count(self) -> int:
        return 1

    def estimate(self, rows: Problems, y: Array, units: Array, eta: Array) -> Array:
        """The size. It is infinite if the counts vary no more than Poisson's."""
        mean = xp.exp(xp.where(units > 0, eta, 0))
        squares, excess = rows.total(units * mean**2), rows.total(units * ((y - mean) ** 2 - y))
        most = divide(squares, rows.total(units * mean)) / xp.finfo(y.dtype).eps ** _LEAST_EXCESS_POWER
        is_finite = (excess * most > squares) & (rows.total(units * y) > 0)
        highest = ops.stop_gradient(xp.log(xp.where(is_finite, most, 1)))

        def step(log_size: Array) -> Array:
            score, information = _of_log_size(rows, y, units, mean, xp.exp(log_size))
            move = divide(score, xp.maximum(information, xp.abs(score)))
            return xp.where(is_finite, xp.minimum(log_size + move, highest), 0)

        start = xp.log(xp.where(is_finite, divide(squares, excess), 1))
        return xp.where(is_finite, xp.exp(fixed_point(step, start)), np.inf)[..., None]

    def _at_best_size(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Array, Array]:
        """The size, the means, and each mean over its variance."""
        size, mean = self.estimate(rows, y, units, eta)[..., 0], xp.exp(xp.where(units > 0, eta, 0))
        return size, mean, 1 / (1 + mean / rows.spread(_finite(size)))

    def scoring(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        _, mean, share = self._at_best_size(rows, y, units, eta)
        return units * share * (y - mean), Hessian(units * share * mean)

    def expand(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        size, mean, share = self._at_best_size(rows, y, units, eta)
        scores, rest = units * share * (y - mean), share * mean / rows.spread(_finite(size))
        information = _of_log_size(rows, y, units, mean, _finite(size))[1]
        cross, variance = scores * rest, divide(1, xp.where(size < np.inf, information, 0))
        weights = units * share * mean + cross
        return scores, Hessian(weights, lambda x: cross * rows.spread(variance * rows.total(cross * x)))

    def log_densities(self, rows: Problems, y: Array, units: Array, eta: Array, own: Array) -> Array:
        size = rows.spread(_finite(own[..., 0]))
        return Geometric().log_density(y / size, size, xp.exp(eta) / size, xp.ones((), eta.dtype))

    def weight_growth(self, eta: Array, move: Array, null_eta: Array) -> Array:
        return xp.maximum(super().weight_growth(eta, move, null_eta), -move)

    def draw(self, random: np.random.Generator, rows: Problems, eta: Array, own: Array) -> np.ndarray:
        size = rows.spread(_finite(own[..., 0])) + 0 * np.exp(eta)
        return random.poisson(np.exp(eta) * random.gamma(size, 1 / size)).astype(float)


class NegativeBinomial(Family):
    name = "negative binomial"

    def likelihood(self) -> GammaPoisson:
        return GammaPoisson(family=self, link=self.link)
