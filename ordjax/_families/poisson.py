"""Counts of events in a known exposure."""

import math
from typing import Any

from ordjax._backend import Array, ops, xp
from ordjax._families.family import Family, Pools, Random, Splitter, count_limits
from ordjax._families.terms import divergence, stirling, weighted_log_ratio, xlogy


class Poisson(Family):
    name = "poisson"
    noun = "rate"
    size_argument = "exposure"
    counts_units = True
    is_additive = True
    takes_starshaped = True

    def variance(self, mean: Any) -> Any:
        return mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * divergence(y, mean, y - mean)

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return xlogy(y, mean) - mean

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        return n * y * xp.log(n) - ops.lgamma(n * y + 1)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return -stirling(n * y)

    def log_ratio(self, y: Any, mean: Any, reference: Any) -> Array:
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
