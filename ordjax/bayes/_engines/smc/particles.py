"""The probability that independent means obey an order that is no chain, by sequential Monte Carlo.

Each mean in turn is drawn within the range that those before it leave, and the particle is weighted by the
probability of that range. The product of the average weights is unbiased (Del Moral, Doucet and Jasra,
2006). It reaches probabilities far too small to count, and independent populations give its error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ordjax._backend import Array
from ordjax.bayes._engines.quadrature.bases import log_base, range_of_base
from ordjax.bayes._engines.quadrature.draws import Running, as_rows, mean_at
from ordjax.bayes._engines.quadrature.sweeps import Integral, Integrand
from ordjax.bayes._priors.starshaped import Starshaped
from ordjax.bayes._priors.user import ascending, portable
from ordjax.orders._base import Order

# Inverting the running integrals on this many nodes biases the result by much less than its error.
NODES = 1024
_POPULATIONS, _PARTICLES = 32, 1000
# The simulation stops at this relative error, or after this many draws of one mean.
_TARGET_ERROR, _MAX_DRAWS = 0.005, 10_000_000


class Populations:
    """Independent populations of particles. Resampling carries along the arrays in `kept`."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self.log_totals = rng, np.zeros(_POPULATIONS)
        self.kept: dict[Any, np.ndarray] = {}

    def __len__(self) -> int:
        return _POPULATIONS * _PARTICLES

    def weigh(self, log_weights: np.ndarray) -> None:
        """Count the weights in, and resample each population systematically."""
        logs = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf).reshape(_POPULATIONS, _PARTICLES)
        top = logs.max(axis=-1, keepdims=True)
        totals = np.cumsum(np.exp(np.where(top == -np.inf, 0, logs - top)), axis=-1)
        self.log_totals = self.log_totals + top[:, 0] + np.log(totals[:, -1] / _PARTICLES)
        ends = np.floor(_PARTICLES * (totals / totals[:, -1:]) + 0.999999 * self._rng.random(top.shape))
        chosen = np.repeat(np.arange(logs.size), np.diff(ends, prepend=0).astype(int).ravel())
        self.kept = {name: values[chosen] for name, values in self.kept.items()}


class Particles(Populations):
    """Draws from a `"free"` integral."""

    def __init__(self, integrand: Integrand, integral: Integral, rng: np.random.Generator) -> None:
        super().__init__(rng)
        self.integrand, self._integral = integrand, integral
        weights = np.exp(np.ravel(integral.log_weights))
        self.kept["row"] = rng.choice(len(weights), len(self), p=weights / weights.sum())

    def draw(self, group: int, floor: Array | float, ceiling: Array | float) -> np.ndarray:
        """The next mean of each particle, after weighing them by the probability of their ranges."""
        means, table = self._integral.means, as_rows(self._integral.log_running)[group]
        running = Running(table, self.kept["row"])
        low, top = (np.interp(end, means, np.arange(len(means))) for end in (floor, ceiling))
        top = np.where(ceiling == np.inf, len(means), top) + np.zeros(len(running.row))
        below = running.at(top)
        excluded = np.where(floor <= means[0], 0, np.exp(np.minimum(running.at(np.asarray(low)) - below, 0)))
        self.kept.update(top=top, below=below, excluded=excluded)
        self.weigh(below + np.log1p(-excluded) - table[running.row, -1])
        top, below, excluded = map(self.kept.pop, ("top", "below", "excluded"))
        target = below + np.log(excluded + (1 - excluded) * self._rng.random(len(top)))
        return mean_at(self.integrand, self._integral, Running(table, self.kept["row"]).inverse(target, top))


def follow_partial_order(order: Order, size: int, particles: Particles) -> None:
    """From the end that has fewer free starts: each mean limits its neighbours on the far side."""
    edges = order.covers(size)
    sign = 1 if len(set(edges[:, 1])) >= len(set(edges[:, 0])) else -1
    for group, beyond in ascending(edges[:, ::sign], size):
        limit = particles.kept.pop(group, -np.inf)
        mean = particles.draw(group, *((limit, np.inf) if sign > 0 else (-np.inf, -limit)))
        for other in beyond:
            particles.kept[other] = np.maximum(particles.kept.get(other, -np.inf), sign * mean)


def follow_starshaped(side: str, weights: Array, prior: Starshaped | None, particles: Particles) -> None:
    """With a `Starshaped` prior, its density takes the place of the base that the particles come from."""
    totals, is_upper = np.cumsum(weights), side == "upper"
    for group, (weight, total) in enumerate(zip(weights, totals, strict=True)):
        average = particles.kept.get("average")
        if average is None:
            mean = particles.draw(group, 0.0 if prior is None else -np.inf, np.inf)
        else:
            mean = particles.draw(group, *((average, np.inf) if is_upper else (0.0, average)))
        before = particles.kept.get("average", mean)
        if total > 0:
            particles.kept["average"] = before + weight / total * (mean - before)
        if prior is None:
            continue
        if is_upper or group == 0:
            after = particles.kept["average"]
            low, high = map(np.asarray, range_of_base(prior.base))
            density = log_base(portable(prior.base), after) + math.log((group + 1) * weight / total)
            density = np.where((after >= low) & (after <= high), density, -np.inf)
        else:
            density = -np.log(before)
        particles.weigh(density - log_base(particles.integrand.base, mean))


def simulate(
    follow: Callable[[], Populations], size: int, least_rounds: int = 1
) -> tuple[float, float, list[Populations]]:
    """The logarithm of the mean weight, its standard error (near 1 if this failed), and each round."""
    rounds: list[Populations] = []
    while True:
        rounds.append(follow())
        logs = np.concatenate([one.log_totals for one in rounds])
        if logs.max() == -np.inf:
            return math.nan, math.inf, rounds
        totals = np.exp(logs - logs.max())
        error = totals.std(ddof=1) / totals.mean() / len(totals) ** 0.5
        is_spent = len(logs) * _PARTICLES * size >= _MAX_DRAWS
        if is_spent or (error <= _TARGET_ERROR and len(rounds) >= least_rounds):
            return logs.max() + math.log(totals.mean()), error, rounds
