"""Failures before the first success."""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._families.family import Family, Pools, Random, Splitter, count_limits
from ordjax._families.terms import divergence, stirling, weighted_log_ratio, xlogy

_MAX_LEVEL_STEPS = 200


class Geometric(Family):
    name = "geometric"
    takes_starshaped = True
    follows_units = False

    def variance(self, mean: Array) -> Array:
        return mean * (1 + mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 + 2 * mean

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        return random.negative_binomial(units, 1 / (1 + mean)) / units

    def deviance(self, y: Array, mean: Array) -> Array:
        """The binomial deviance of the share of failures among `1 + y` trials."""
        excess = (y - mean) / (1 + y) / (1 + mean)
        failures = divergence(y / (1 + y), mean / (1 + mean), excess)
        return 2 * (1 + y) * (failures + divergence(1 / (1 + y), 1 / (1 + mean), -excess))

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return xlogy(y, mean / (1 + mean)) - xp.log1p(mean)

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        return ops.lgamma(n * (1 + y)) - ops.lgamma(n) - ops.lgamma(n * y + 1)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return stirling(n * (1 + y)) - stirling(n) - stirling(n * y) - xp.log1p(y)

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        change = mean - reference
        trials = weighted_log_ratio(1 + y, 1 + mean, 1 + reference, change)
        return weighted_log_ratio(y, mean, reference, change) - trials

    def expected_events(self, mean: Array, dispersion: Array) -> Array:
        return xp.minimum(mean, 1)

    def share_of_total(self, random: Splitter, total: Array, own: Array, rest: Array) -> Array:
        return random.part(0).binomial(total, random.part(1).beta(total, own, rest))

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """The total is negative binomial, whose tails are those of a beta variable."""
        return count_limits(pools, pools.units)

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        successes = random.gamma(1, units / dispersion)
        return random.gamma(0, units / dispersion * means) / successes, successes

    def loss(self, y: Array, mean: Array) -> Array:
        return xp.log1p(mean) + xp.where(y > 0, y * xp.log1p(1 / mean), 0)

    def loss_slope(self, y: Array, mean: Array) -> Array:
        return (1 - y / xp.where(mean > 0, mean, 1)) / (1 + mean)

    def loss_curvature(self, y: Array, mean: Array) -> Array:
        return (y / (safe := xp.where(mean > 0, mean, 1)) / safe - self.loss_slope(y, mean)) / (1 + mean)

    def best_level(self, y: Array, weights: Array, shape: Array) -> Array:
        def total(terms: Array) -> Array:
            return (weights * terms).sum(axis=-1, keepdims=True)

        def is_moving(state: tuple[Array, ...]) -> Array:
            count, old, level = state
            return (xp.abs(level - old) > xp.finfo(y.dtype).eps ** 0.6 * level) & (count < _MAX_LEVEL_STEPS)

        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            # The score is concave and increasing in the level, so the steps converge from below.
            count, _, level = state
            damped = 1 / (1 + level * shape)
            step = total((level * shape - y) * damped) / total((1 + y) * damped * shape * damped)
            return count + 1, level, xp.where(is_moving(state), xp.maximum(level - step, level / 16), level)

        start = total(y) / total(shape)
        state: tuple[Array, ...] = (xp.int32(0), xp.zeros_like(start), start)
        return ops.while_loop(lambda state: is_moving(state).any(), newton, state)[2]
