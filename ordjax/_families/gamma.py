"""Positive measurements whose coefficient of variation is known."""

import math
from typing import Any

from ordjax._backend import Array, ops, xp
from ordjax._families.family import Family, Pools, Random, Splitter
from ordjax._families.terms import divergence, stirling, weighted_log_ratio
from ordjax._inputs.checks import Checks


class Gamma(Family):
    name = "gamma"
    size_argument = "shape"
    is_discrete = False
    takes_starshaped = True

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Any) -> None:
        checks.require(missing | (y > 0), "gamma observations must be positive. Check the family.", y=y)

    def scale_of(self, size: Array) -> Array:
        return ops.rsqrt(size)

    def variance(self, mean: Any) -> Any:
        return mean**2

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * divergence(mean, y, mean - y) / mean

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return -y / mean - xp.log(mean)

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        shape = n / dispersion
        return shape * xp.log(shape) + (shape - 1) * xp.log(y) - ops.lgamma(shape)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return xp.log(n / dispersion / y) - stirling(n / dispersion)

    def log_ratio(self, y: Any, mean: Any, reference: Any) -> Array:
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
