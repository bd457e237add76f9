"""Counts of events in a known exposure."""

import math

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._families.family import Family, Pools, Random, Splitter, count_limits
from ordjax._families.likelihood import NEGLIGIBLE, Likelihood
from ordjax._families.terms import divergence, stirling, weighted_log_ratio, xlogy


class LogLinear(Likelihood):
    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - xp.exp(eta)

    def information(self, mean: Array) -> Array:
        return mean

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = xp.exp(eta)
        return y - mean, mean

    def weight_growth(self, eta: Array, move: Array, null_eta: Array) -> Array:
        return xp.maximum(move, 0) / xp.maximum(null_eta - eta - NEGLIGIBLE, 1)


class Poisson(Family):
    name = "poisson"
    noun = "rate"
    size_argument = "exposure"
    counts_units = True
    is_additive = True
    takes_starshaped = True

    def likelihood(self) -> Likelihood:
        return LogLinear(family=self, link=self.link)

    def variance(self, mean: Array) -> Array:
        return mean

    def variance_slope(self, mean: Array) -> Array:
        return 1 + 0 * mean

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        return random.poisson(units * mean) / units

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * divergence(y, mean, y - mean)

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return xlogy(y, mean) - mean

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        return n * y * xp.log(n) - ops.lgamma(n * y + 1)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return -stirling(n * y)

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        return weighted_log_ratio(y, mean, reference, mean - reference) - (mean - reference)

    def share_of_total(self, random: Splitter, total: Array, own: Array, rest: Array) -> Array:
        return random.binomial(total, own / (own + rest))

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """Those of Garwood (1936)."""
        return count_limits(pools, math.inf)

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        return random.gamma(0, units / dispersion * means) / (units / dispersion), units / dispersion
