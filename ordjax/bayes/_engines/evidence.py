"""The evidence for each hypothesis about one fit's means, within a plain call."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ordjax.bayes._engines.quadrature.integrands import UNRESOLVED, Levels, integrate
from ordjax.bayes._engines.quadrature.sweeps import Grid
from ordjax.bayes._engines.smc import particles
from ordjax.bayes._engines.smc.correlated import weigh_means
from ordjax.bayes._models.means import MeansProblem
from ordjax.bayes._priors.starshaped import Starshaped
from ordjax.orders._extensions import TooManyDownSetsError, log_order_probability
from ordjax.orders._kinds import Chain

# Errors of a simulated logarithm above which it is rough, and above which one population decides it.
_ROUGH, _FAILED = 0.2, 0.7


class Estimate(NamedTuple):
    """A logarithm, its error, and what went wrong."""

    value: float
    error: float = 0.0
    alerts: tuple[str, ...] = ()

    def over(self, other: "Estimate") -> "Estimate":
        error = math.hypot(self.error, other.error)
        return Estimate(self.value - other.value, error, self.alerts + other.alerts)


def _judged(value: float, error: float, source: str) -> Estimate:
    """A simulated logarithm, with an alert if it is rough."""
    if error > _FAILED:
        alert = (
            f"The order is too improbable under the unrestricted {source} to simulate, so the Bayes factor "
            "is NaN. Test fewer groups, or a chain."
        )
        return Estimate(math.nan, math.inf, (alert,))
    alert = f"The order is very improbable under the unrestricted {source}, so the Bayes factor is rough."
    return Estimate(value, error, (alert,) if error > _ROUGH else ())


class Evidence(NamedTuple):
    """Logarithms of the probability of the data, less a constant that all hypotheses share.

    They are integrals of the prior times the likelihood to the power `strength`: 1 for data, 0 for the prior.
    """

    problem: MeansProblem
    levels: Levels
    rng: np.random.Generator

    def _integral(self, relation: str, strength: float, least_nodes: int = 0) -> tuple[Any, Estimate]:
        if strength and self.problem.covariance is not None:
            return None, self._correlated(relation)
        problem = self.problem
        levels = Levels(self.levels.base) if relation in ("free", "equal") else self.levels
        (integrand, integral), converged = integrate(
            problem.likelihood, problem.bounds, levels, relation, strength=strength, least_nodes=least_nodes
        )
        nodes, log_precisions = integral.grid
        coarse = integrand.integrate(Grid(integrand.every_second(nodes), log_precisions)).log_evidence
        value = float(integral.log_evidence)
        error = abs(value - float(coarse)) + 8 * float(np.spacing(np.abs(integral.log_evidence) + 1))
        return (integrand, integral), Estimate(value, error, () if converged else (UNRESOLVED,))

    def _simulated(self, follow: Callable[[particles.Particles], None], strength: float) -> Estimate:
        """The integral over the free means that `follow` lets through."""
        (integrand, integral), free = self._integral("free", strength, particles.NODES)

        def one_round() -> particles.Particles:
            follow(drawn := particles.Particles(integrand, integral, self.rng))
            drawn.kept.clear()
            return drawn

        value, error, _ = particles.simulate(one_round, len(self.problem.mle))
        return free.over(_judged(-value, error, "posterior" if strength else "prior"))

    def _correlated(self, relation: str | None) -> Estimate:
        """For a relation of a chain, or without one for the fit's order, less its prior probability."""
        problem, rates = self.problem, None
        edges = problem.order.covers(len(problem.mle))
        if relation == "free":
            edges = edges[:0]
        elif relation == "equal":
            pooling = np.linalg.solve(problem.covariance, np.ones_like(problem.mle))
            pooled = np.full_like(pooling, pooling @ problem.unrestricted / pooling.sum())
            problem, edges, rates = replace(problem, mle=pooled), Chain(True).covers(len(pooled)), np.zeros(1)
        elif relation is not None:
            rates = self.levels.rates if self.levels.rates is not None else np.array([np.inf])
        return _judged(*weigh_means(problem, self.levels.base, rates, edges, self.rng)[:2], "posterior")

    def _chance(self, relation: str) -> Estimate:
        """Of the bounds, under the prior."""
        return Estimate(0.0) if self.problem.bounds is None else self._integral(relation, 0.0)[1]

    def under(self, relation: str) -> Estimate:
        """For `"free"` or `"equal"` means."""
        return self._integral(relation, 1.0)[1].over(self._chance(relation))

    def under_order(self) -> tuple[Estimate, float]:
        """For the fit's order; and the logarithm of its probability for free means within the bounds."""
        order, size, within = self.problem.order, len(self.problem.mle), self._chance("free").value
        if (relation := order.as_chain(size)) is not None:
            chance = self._chance(relation)
            log_probability = chance.value - math.lgamma(size + 1) - within
            return self._integral(relation, 1.0)[1].over(chance), log_probability
        follow, known = partial(particles.follow_partial_order, order, size), None
        if order.side:
            follow = partial(particles.follow_starshaped, order.side, self.problem.likelihood.weights, None)
        elif self.problem.bounds is None:
            with contextlib.suppress(TooManyDownSetsError):
                known = Estimate(log_order_probability(order, size))  # type: ignore[arg-type]
        chance = self._simulated(follow, 0.0) if known is None else known
        is_independent = self.problem.covariance is None
        within_order = self._simulated(follow, 1.0) if is_independent else self._correlated(None)
        return within_order.over(chance), chance.value - within

    def under_starshaped(self, prior: Starshaped) -> Estimate:
        """For a `Starshaped` prior. The base only proposes the means."""
        weights = np.ones(prior.size) if prior.weights is None else np.asarray(prior.weights, float)
        return self._simulated(partial(particles.follow_starshaped, prior.side, weights, prior), 1.0)
