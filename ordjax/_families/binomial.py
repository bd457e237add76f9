"""Successes out of a known number of trials."""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.types import Flags
from ordjax._families.family import NO_EVENTS, Family, Pools, Random, Splitter
from ordjax._families.likelihood import NEGLIGIBLE, Likelihood
from ordjax._families.links import LOGIT
from ordjax._families.terms import divergence, stirling, weighted_log_ratio, xlogy
from ordjax._inputs.checks import Checks
from ordjax._inputs.slips import check_not_proportions

# An unbounded `eta` is taken to be here, where every link's mean is at its end.
_FARTHEST = 1000


class Logistic(Likelihood):
    def kernel(self, y: Array, eta: Array) -> Array:
        return y * eta - xp.logaddexp(0, eta)

    def information(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        is_high = eta > 0
        odds = xp.exp(xp.where(is_high, -eta, eta))
        rare = odds / (1 + odds)
        return xp.where(is_high, rare - (1 - y), y - rare), rare * (1 - rare)

    def weight_growth(self, eta: Array, move: Array, null_eta: Array) -> Array:
        inwards = xp.where(eta * move > 0, 0, xp.abs(move))
        return inwards / xp.maximum(xp.abs(eta) - xp.abs(null_eta) - NEGLIGIBLE, 1)


class Quantal(Likelihood):
    """The binomial likelihood for any link with `tails`."""

    def kernel(self, y: Array, eta: Array) -> Array:
        tails = self.link.tails(eta)
        return y * tails.log_below + (1 - y) * tails.log_above

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        _, _, up, down, bend = self.link.tails(xp.clip(eta, -_FARTHEST, _FARTHEST))
        curvature = y * up * xp.maximum(up - bend, 0) + (1 - y) * down * xp.maximum(down + bend, 0)
        return y * up - (1 - y) * down, curvature

    def canonical(self, eta: Array) -> Array:
        tails = self.link.tails(eta)
        return tails.log_below - tails.log_above


class Binomial(Family):
    name = "binomial"
    support = (0, 1)
    link = LOGIT
    noun = "probability"
    size_argument = "trials"
    counts_units = True

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        super().check(checks, y, size, missing)
        checks.require(
            missing | (y <= (1 if size is None else size)),
            "there cannot be more successes than trials. Pass the number of trials (1 by default) as trials.",
            y=y,
            trials=size,
        )
        check_not_proportions(y, size, "y")

    def likelihood(self) -> Likelihood:
        return Logistic(family=self, link=self.link)

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 - 2 * mean

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        return random.binomial(np.rint(units).astype(int), mean) / units

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (divergence(y, mean, y - mean) + divergence(1 - y, 1 - mean, mean - y))

    def log_kernel(self, y: Array, mean: Array) -> Array:
        return xlogy(y, mean) + (1 - y) * xp.log1p(xp.where((y == 1) & (mean == 1), 0, -mean))

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        return ops.lgamma(n + 1) - ops.lgamma(n * y + 1) - ops.lgamma(n * (1 - y) + 1)

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        return stirling(n) - stirling(n * y) - stirling(n * (1 - y))

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        change = mean - reference
        failures = weighted_log_ratio(1 - y, 1 - mean, 1 - reference, -change)
        return weighted_log_ratio(y, mean, reference, change) + failures

    def expected_events(self, mean: Array, dispersion: Array) -> Array:
        return xp.minimum(mean, 1 - mean)

    def share_of_total(self, random: Splitter, total: Array, own: Array, rest: Array) -> Array:
        return random.hypergeometric(total, own, rest)

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """Those of Clopper and Pearson (1934)."""
        extra = pools.is_upper.astype(pools.total.dtype)
        successes, failures = pools.total + extra, pools.units - pools.total + (1 - extra)
        has_none, has_all = successes < NO_EVENTS, failures < NO_EVENTS
        successes, failures = xp.where(has_none, 1, successes), xp.where(has_all, 1, failures)
        limit = ops.sigmoid(xp.log(successes / failures) + pools.log_factor(successes, failures))
        return xp.where(has_none, 0, xp.where(has_all, 1, limit))

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        successes = random.gamma(0, units / dispersion * means)
        trials = successes + random.gamma(1, units / dispersion * (1 - means))
        return successes / trials, trials
