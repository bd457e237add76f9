"""The posterior and the evidence of correlated estimates, by sequential Monte Carlo within a plain call.

Their likelihood does not factor along the order, so no sweep integrates it. But given the means before it,
each mean has a normal likelihood, from the Cholesky factor of the covariance (as in the simulator of Geweke,
Hajivassiliou and Keane). So each particle in turn ties, or steps to a truncated normal draw.
"""

from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri_exp

from ordjax._backend import Array
from ordjax.bayes._engines.quadrature.bases import Base, log_base, range_of_base
from ordjax.bayes._engines.quadrature.grid import Axis
from ordjax.bayes._engines.smc.particles import Populations, simulate
from ordjax.bayes._models.means import MeansProblem
from ordjax.bayes._priors.steps import by_levels, log_sum
from ordjax.bayes._priors.user import ascending

_MAX_GROUPS = 60
# A posterior's quantiles need more draws than its evidence does, and this error marks it as unresolved.
_LEAST_ROUNDS, _ROUGH = 12, 0.03
# Each marginal has nodes at these quantiles.
_LEVELS = (1 + np.tanh(np.linspace(-5, 5, 80))) / 2


def weigh_means(
    problem: MeansProblem, base: Base, rates: Array | None, edges: Array, rng: Generator, least: int = 1
) -> tuple[float, float, list[Populations]]:
    """The log evidence, its error, and the particles, whose `"means"` rise along `edges`.

    With `rates` the edges are a chain under `Steps`. Without, the prior lacks the order's probability.
    The simulation runs at `least` so many rounds.
    """
    y, size = problem.unrestricted, len(problem.mle)
    if size > _MAX_GROUPS:
        raise ValueError(
            f"With a covariance, the limit is {_MAX_GROUPS} groups, but the fit has {size}. Use compare."
        )
    if problem.df is not None:
        raise ValueError(
            "This takes the covariance as known, but the fit has df. Use ordjax.bayes.compare or goric, "
            "which allow for it."
        )
    sequence = np.array([group for group, _ in ascending(edges, size)])
    position = np.argsort(sequence)
    root = np.linalg.cholesky(problem.covariance[np.ix_(sequence, sequence)])
    centre, penalties, constant = y[sequence], np.zeros(size), 0.0
    if rates is not None:
        # The likelihood is that of the MLE as data, times a penalty on each step. Particles that feel it at
        # once follow even data that contradict the order.
        centre = problem.mle[sequence]
        misfit = np.linalg.solve(root, y[sequence] - centre)
        penalties[1:], constant = np.cumsum(np.linalg.solve(root.T, misfit))[:-1], -misfit @ misfit / 2
    low, high = map(float, range_of_base(base))

    def follow() -> Populations:
        kept = (particles := Populations(rng)).kept
        count = len(particles)
        kept.update(means=np.zeros((count, 0)), residuals=np.zeros((count, 0)), steps=np.zeros(count, int))
        for i, (scale, penalty) in enumerate(zip(np.diagonal(root), penalties, strict=True)):
            kept, expected = particles.kept, centre[i] - particles.kept["residuals"] @ root[i, :i]
            floor = kept["means"][:, position[edges[edges[:, 1] == sequence[i], 0]]].max(axis=1, initial=low)
            tilted = expected - penalty * scale**2
            log_weights = log_ndtr((tilted - floor) / scale)
            mean = np.maximum(tilted - scale * ndtri_exp(log_weights - rng.exponential(size=count)), floor)
            log_weights = log_weights + np.where(mean <= high, log_base(base, mean), -np.inf)
            if rates is not None and i:
                before, after, steps = by_levels(i, rates)[0], by_levels(i + 1, rates)[0], kept["steps"]
                step = log_weights + penalty * (floor - (expected + tilted) / 2) + after[steps + 1]
                tie = after[steps] - (((floor - expected) / scale) ** 2 + np.log(2 * np.pi * scale**2)) / 2
                either = np.logaddexp(step, tie)
                is_step = rng.random(count) < np.exp(step - either)
                mean, log_weights = np.where(is_step, mean, floor), either - before[steps]
                kept["steps"] = steps + is_step
            kept["means"] = np.column_stack([kept["means"], mean])
            kept["residuals"] = np.column_stack([kept["residuals"], (expected - mean) / scale])
            particles.weigh(log_weights)
        particles.kept = {"means": particles.kept["means"][:, position]}
        return particles

    value, error, rounds = simulate(follow, size, least)
    return value + constant, error, rounds


def simulated_posterior(
    problem: MeansProblem, base: Base, rates: Array | None
) -> tuple[dict[str, Any], np.bool_]:
    """The fields that `marginals` gives, with the evidence's constants, and whether they are precise."""
    size, rates = len(problem.mle), np.array([np.inf]) if rates is None else np.asarray(rates, float)
    log_evidence, error, rounds = weigh_means(
        problem, base, rates, problem.order.covers(size), np.random.default_rng(0), least=_LEAST_ROUNDS
    )
    draws = np.concatenate([one.kept["means"] for one in rounds])
    draws = draws if problem.reference is None else draws - draws[:, problem.reference, None]
    logs = np.concatenate([one.log_totals for one in rounds])
    weights = np.repeat(np.exp(logs - log_sum(logs, 0)), len(draws) // len(logs)) / (len(draws) // len(logs))
    mean, is_step = weights @ draws, np.diff(draws) != 0
    nodes = np.sort(np.quantile(draws[::size], _LEVELS, axis=0), axis=None)
    nodes = nodes + np.ptp(nodes) * np.linspace(-1e-9, 1e-9, len(nodes))  # Ties would leave empty cells.
    cells = np.clip(np.searchsorted(nodes, draws.T), 1, len(nodes) - 1)
    fields = {
        "mean": mean,
        "sd": np.sqrt(weights @ (draws - mean) ** 2),
        "log_evidence": np.float64(log_evidence),
        "step_probability": np.minimum(weights @ is_step, 1),
        "first_step_probability": np.minimum(weights @ (is_step & (np.cumsum(is_step, axis=1) == 1)), 1),
        "equal_probability": np.minimum(weights @ ~is_step.any(axis=1), 1),
        "_axis": Axis(*np.array([-np.inf, np.inf, 1])),
        "_nodes": nodes,
        "_log_marginals": np.zeros((size, len(nodes))),
        "_masses": np.array([np.bincount(own, weights, len(nodes) + 1) for own in cells]),
    }
    return fields, np.bool_(error < _ROUGH)
