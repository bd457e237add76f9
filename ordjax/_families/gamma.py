"""Positive measurements whose coefficient of variation is known."""

import math

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import Flags
from ordjax._families.family import Family, Pools, Random, Splitter
from ordjax._families.likelihood import Likelihood, Problems
from ordjax._families.terms import divergence, stirling, weighted_log_ratio
from ordjax._inputs.checks import Checks

# The fixed point for a gamma shape gains more than a digit in each step.
_SHAPE_STEPS = 12


def _digamma_gap(shape: Array) -> Array:
    """`log(shape) - ψ(shape)`, by eight steps of the recurrence and then the asymptotic series."""
    small, far = xp.minimum(shape, 8), xp.where(shape < 8, shape + 8, shape)
    steps = sum(1 / (small + j) for j in range(8)) - xp.log1p(8 / small)
    series = (0.5 + (1 / 12 - (1 / 120 - 1 / 252 / far**2) / far**2) / far) / far
    return xp.where(shape < 8, steps, 0) + series


class LogGamma(Likelihood):
    has_fixed_information = True

    def kernel(self, y: Array, eta: Array) -> Array:
        return -y * xp.exp(-eta) - eta

    def information(self, mean: Array) -> Array:
        return xp.ones((), mean.dtype)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        ratio = y * xp.exp(-eta)
        return ratio - 1, ratio

    def weight_growth(self, eta: Array, move: Array, null_eta: Array) -> Array:
        return xp.maximum(-move, 0)

    def maximum(
        self, rows: Problems, y: Array, units: Array, eta: Array, dispersion: Array | float | None
    ) -> Array:
        """An unknown shape `a` solves `Σ n (log(n a) - ψ(n a)) = deviance / 2`."""
        if dispersion is not None:
            return super().maximum(rows, y, units, eta, dispersion)
        means = xp.exp(eta)
        half, count = rows.total(units * self.family.deviance(y, means)) / 2, rows.total(xp.sign(units))

        def improve(_: Array, shape: Array) -> Array:
            gaps = _digamma_gap(xp.where(units > 0, units, 1) * rows.spread(shape))
            return shape * rows.total(units * gaps) / half

        shape = ops.stop_gradient(ops.fori_loop(0, _SHAPE_STEPS, improve, count / 2 / half))
        loglik = rows.total(self.family.log_density(y, units, means, rows.spread(1 / shape)))
        return xp.where(half == 0, np.inf, loglik)


class Gamma(Family):
    name = "gamma"
    size_argument = "shape"
    is_discrete = False
    takes_starshaped = True

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        checks.require(missing | (y > 0), "gamma observations must be positive. Check the family.", y=y)

    def scale_of(self, size: Array) -> Array:
        return ops.rsqrt(size)

    def likelihood(self) -> Likelihood:
        return LogGamma(family=self, link=self.link)

    def variance(self, mean: Array) -> Array:
        return mean**2

    def variance_slope(self, mean: Array) -> Array:
        return 2 * mean

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        return random.gamma(units / dispersion, mean * dispersion / units)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * divergence(mean, y, mean - y) / mean

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return -y / mean - xp.log(mean)

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        shape = n / dispersion
        return shape * xp.log(shape) + (shape - 1) * xp.log(y) - ops.lgamma(shape)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return xp.log(n / dispersion / y) - stirling(n / dispersion)

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        change = mean - reference
        return y / reference * change / mean - weighted_log_ratio(xp.ones_like(y), mean, reference, change)

    def expected_events(self, mean: Array, dispersion: Array) -> Array:
        return 1 / dispersion

    def share_of_total(self, random: Splitter, total: Array, own: Array, rest: Array) -> Array:
        return total * random.beta(total, own, rest)

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """The total over the mean is a gamma variable."""
        return pools.total / pools.units * xp.exp(pools.log_factor(math.inf, pools.units / scale**2))

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        shapes = random.gamma(1, units / dispersion)
        return units / dispersion * means / shapes, shapes

    def loss(self, y: Array, mean: Array) -> Array:
        return y / mean - xp.log(y / mean)

    def loss_slope(self, y: Array, mean: Array) -> Array:
        return (1 - y / mean) / mean

    def loss_curvature(self, y: Array, mean: Array) -> Array:
        return (y / mean / mean - self.loss_slope(y, mean)) / mean

    def best_level(self, y: Array, weights: Array, shape: Array) -> Array:
        return (weights * (y / shape)).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
