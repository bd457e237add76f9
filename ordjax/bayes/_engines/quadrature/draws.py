"""Independent draws from an integral: the largest mean first, and each other at or below the one after it."""

from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax.bayes._engines.quadrature import integrands
from ordjax.bayes._engines.quadrature.integrands import UNRESOLVED
from ordjax.bayes._engines.quadrature.marginals import marginal_quantiles, marginals
from ordjax.bayes._engines.quadrature.sweeps import Integral, Integrand
from ordjax.bayes._models.base import Problem
from ordjax.bayes._priors.steps import log_tie_and_step

LEVELS = (0.025, 0.975)


class Draws(NamedTuple):
    """Independent draws, the name of their prior, the columns that are known exactly, and what went wrong."""

    sites: dict[str, np.ndarray]
    prior: str
    exact: dict[str, np.ndarray]
    alerts: list[str]


class Running(NamedTuple):
    """One group's log running integrals `(rows, cells)`, and the `row` of each draw.

    A point is a `place` on the grid: the index of a node, plus the fraction of the way to the next.
    """

    table: np.ndarray
    row: np.ndarray

    def _ends(self, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The running integral is zero at a bound, and its logarithm is no line beside that.
        left, right = self.table[self.row, cell], self.table[self.row, cell + 1]
        return np.where(left < right - 1e20, right - 2, left), right

    def cell(self, place: np.ndarray) -> np.ndarray:
        """The node before each place. One at a node belongs to the cell below, which is within any bound."""
        return np.maximum(np.ceil(place).astype(int) - 1, 0)

    def at(self, place: np.ndarray) -> np.ndarray:
        left, right = self._ends(cell := self.cell(place))
        return left + (place - cell) * (right - left)

    def inverse(self, target: np.ndarray, top: np.ndarray) -> np.ndarray:
        """The places, up to `top`, where it reaches `target`."""
        cell, last = np.zeros(target.shape, int), self.cell(top)
        for bit in reversed(range(self.table.shape[-1].bit_length())):
            further = np.minimum(cell + (1 << bit), last)
            cell = np.where(self.table[self.row, further] < target, further, cell)
        left, right = self._ends(cell)
        fraction = (target - left) / np.where(right > left, right - left, 1)
        return np.minimum(cell + np.clip(fraction, 0, 1), top)


def as_rows(values: Array) -> np.ndarray:
    """An array of the sweeps, with its rates and precisions as one axis."""
    return np.reshape(np.asarray(values), (len(values), -1, values.shape[-1]))


def mean_at(integrand: Integrand, integral: Integral, place: np.ndarray) -> np.ndarray:
    nodes = integral.grid.nodes
    return np.asarray(integrand.axis.mean(np.interp(place, np.arange(len(nodes)), nodes)))


def draw(
    integrand: Integrand, integral: Integral, rng: np.random.Generator, count: int
) -> dict[str, np.ndarray]:
    """`count` draws of the means `(count, k)`, and of the scale if it is unknown, within a plain call."""
    nodes, log_precisions = integral.grid
    weights, is_chain = np.ravel(integral.log_weights), integrand.relation != "free"
    row = np.argmax(weights + rng.gumbel(size=(count, len(weights))), axis=-1)  # A rate and a precision.
    tables, groups = as_rows(integral.log_running), np.arange(len(integral.masses))[integrand.rising][::-1]
    top, places = np.full(count, float(len(nodes))), np.empty((len(groups), count))
    for above, group in zip([None, *groups], groups, strict=False):
        running = Running(tables[group], row)
        places[group] = running.inverse(running.at(top) - rng.exponential(size=count), top)
        if integrand.rates is not None and integral.log_below is not None and above is not None:
            step = log_tie_and_step(integrand.rates[:, None, None])[1]
            share = step + integral.log_running[group, ..., :-1] - integral.log_below[above]
            share, cell = np.exp(share).reshape(-1, len(nodes)), np.minimum(running.cell(top), len(nodes) - 2)
            chance = share[row, cell] + (top - cell) * (share[row, cell + 1] - share[row, cell])
            places[group] = np.where(rng.random(count) < chance, places[group], top)
        top = places[group] if is_chain else top
    means = mean_at(integrand, integral, places)
    if is_chain:  # Rounding must not undo the order.
        means[groups] = np.minimum.accumulate(means[groups])
    draws = {"mean": means.T if integrand.bounds is None else np.clip(means.T, *integrand.bounds)}
    if integrand.likelihood.squares is not None:
        # Spread over the rule's step, so that the scale does not take a few values only.
        jitter = rng.uniform(-0.5, 0.5, count) * (log_precisions[1] - log_precisions[0])
        log_precision = log_precisions[row % len(log_precisions)] + jitter
        draws["scale"] = np.sqrt(integrand.likelihood.dispersion * np.exp(-log_precision))
    return draws


def draw_by_quadrature(
    problem: Problem, prior: dist.Distribution | None, rng: np.random.Generator, count: int
) -> Draws:
    """Exact draws and summaries of a chain, within a plain call."""
    size = problem.mle.shape[-1]
    relation = None if problem.order is None else problem.order.as_chain(size)
    if relation is None:
        raise ValueError(
            'method="quadrature" needs increasing or decreasing means, but this fit is of '
            f'{problem.subject}. Use method="nuts".'
        )
    problem = integrands.integrable_problem(problem, "quadrature")
    likelihood, bounds = problem.likelihood, problem.bounds
    integrands.check_prior(prior, "quadrature", problem.order, likelihood, bounds)
    (integrand, integral), converged = integrands.integrate(
        likelihood, bounds, integrands.levels_of(prior, size, problem.rates), relation
    )
    fields = marginals(integrand, integral)
    tables = (fields[name] for name in ("_axis", "_nodes", "_log_marginals", "_masses"))
    lower, upper = marginal_quantiles(*tables, np.array(LEVELS))
    exact = {"mean": fields["mean"], "sd": fields["sd"], "lower": lower, "upper": upper}
    name = integrands.name_of(prior, size, relation, bounds is not None, integrand.base)
    if prior is None and problem.rates is not None:
        name = f"{name}, with rates up to {problem.rates[-1]:.3g}"
    return Draws(draw(integrand, integral, rng, count), name, exact, [] if converged else [UNRESOLVED])
