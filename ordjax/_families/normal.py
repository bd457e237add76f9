"""Measurements with normal errors."""

import math

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import Flags
from ordjax._families.family import Family, Pools, Random
from ordjax._families.likelihood import Hessian, Likelihood, Problems
from ordjax._families.links import IDENTITY
from ordjax._inputs.checks import Checks
from ordjax._solvers.log_f import log_quantile


class LeastSquares(Likelihood):
    is_quadratic = has_fixed_information = True

    def information(self, mean: Array) -> Array:
        return xp.ones((), mean.dtype)

    def expand(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        return units * (y - eta), Hessian(units)

    def maximum(
        self, rows: Problems, y: Array, units: Array, eta: Array, dispersion: Array | float | None
    ) -> Array:
        count, squares = rows.total(xp.sign(units)), rows.total(units * (y - eta) ** 2)
        constant = rows.total(xp.log(xp.where(units > 0, units, 1))) / 2
        if dispersion is None:
            return constant - count * (xp.log(2 * math.pi * squares / count) + 1) / 2
        return constant - (count * xp.log(2 * math.pi * dispersion) + squares / dispersion) / 2


class Normal(Family):
    name = "normal"
    support = (-math.inf, math.inf)
    link = IDENTITY
    size_argument = "scale"
    is_discrete = False
    has_free_scale = True
    is_additive = True
    takes_starshaped = True

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        """Any finite number will do."""

    def scale_of(self, size: Array) -> Array:
        return size

    def likelihood(self) -> Likelihood:
        return LeastSquares(family=self, link=self.link)

    def variance(self, mean: Array) -> Array:
        return 1 + 0 * mean

    def variance_slope(self, mean: Array) -> Array:
        return 0 * mean

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        return random.normal(mean, np.sqrt(dispersion / units))

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return -((y - mean) ** 2) / 2

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        return xp.log(n / (2 * math.pi * dispersion)) / 2

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        change = mean - reference
        return change * (y - reference - change / 2)

    def expected_events(self, mean: Array, dispersion: Array) -> Array:
        return xp.full_like(mean, math.inf)

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """The z or t limits."""
        if df is None:
            critical = -ops.ndtri(pools.misses)
        else:
            half_df = df.astype(pools.misses.dtype) / 2
            misses, half_df = xp.broadcast_arrays(pools.misses, half_df)
            critical = xp.exp(log_quantile(2 * misses, xp.full_like(half_df, 0.5), half_df) / 2)
        scale = xp.expand_dims(scale, tuple(range(pools.total.ndim - scale.ndim)))
        margin = pools.at_each(critical) * scale / xp.sqrt(pools.units)
        return pools.total / pools.units + xp.where(pools.is_upper, margin, -margin)

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        return means + random.normal() * xp.sqrt(dispersion / units), units

    def loss(self, y: Array, mean: Array) -> Array:
        return (mean - y) ** 2 / 2

    def loss_slope(self, y: Array, mean: Array) -> Array:
        return mean - y

    def loss_curvature(self, y: Array, mean: Array) -> Array:
        return xp.ones_like(mean)

    def best_level(self, y: Array, weights: Array, shape: Array) -> Array:
        total = (weights * y * shape).sum(axis=-1, keepdims=True)
        return xp.maximum(total / (weights * shape**2).sum(axis=-1, keepdims=True), 0)
