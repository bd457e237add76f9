"""The integral of prior times likelihood over the means of one data set, and their marginals.

On a chain, write `L_i` for the likelihood of group `i`, `f` for the base, and `g_i(x)` for the integral over
the means before that group, given that its own is `x`. Under `Steps` with the rate `θ`,

    g_1 = 1,    g_{i+1}(x) = L_i(x) g_i(x) + θ ∫^x f L_i g_i,

where the first term is a tie and the second a step. `Ordered` has only the second. The same sweep from the
other end gives `h_i`, and the marginal is `f L_i g_i h_i`. An unknown variance adds an outer trapezoid rule
over the logarithm of the precision. Arrays have the axes `(groups, rates, precisions, nodes)`.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.records import Record, static
from ordjax.bayes._engines.quadrature.bases import Base, log_base
from ordjax.bayes._engines.quadrature.cells import cell_integrals, log_running_integrals, stored
from ordjax.bayes._engines.quadrature.grid import Axis
from ordjax.bayes._models.means import SCALE_PRIOR_DF, MeansLikelihood
from ordjax.bayes._priors.steps import LOG_ZERO, log_paths, log_sum, log_tie_and_step


class Grid(NamedTuple):
    """Positions on the axis of the means, and logarithms of the precision times `dispersion`."""

    nodes: Array
    log_precisions: Array


class Integral(NamedTuple):
    """What one pass over a grid gives.

    Attributes:
        means: The mean at each node.
        log_evidence: Relative to the likelihood at the reference, under the prior before any bounds.
        log_weights: The posterior probability of each rate and precision.
        log_marginals: Each group's density in position at the nodes.
        masses: Each group's probability in the cells.
        log_running: The integral up to each cell's end, over that group's mean and those below it on a chain.
        log_below: Under `Steps`, the integral over the means below a group's, given that it is at a node.
        steps: Under `Steps`, the probability of a step after each group but the last.
        firsts: Likewise that it is the first step, and then that there is none.
    """

    grid: Grid
    means: Array
    log_evidence: Array
    log_weights: Array
    log_marginals: Array
    masses: Array
    log_running: Array
    log_below: Array | None = None
    steps: Array | None = None
    firsts: Array | None = None


class _Side(NamedTuple):
    """One sweep: the integral over the means on one side of each group, and the running one with its own."""

    others: Array
    running: Array


def _mixed(logs: Array) -> Array:
    """Summed over the rates and precisions."""
    total = logs[:, 0, 0] if logs.shape[1:3] == (1, 1) else log_sum(logs, (1, 2))
    return stored(xp.maximum(total, LOG_ZERO))


class Integrand(Record):
    """Means from `base` within bounds, that are `"increasing"`, `"decreasing"`, `"free"` or `"equal"`."""

    likelihood: MeansLikelihood
    base: Base
    # Those of `Steps`, or None if means cannot tie.
    rates: Array | None
    axis: Axis
    bounds: tuple[Array, Array] | None
    # The power of the likelihood: 1, or 0 to integrate the prior alone.
    strength: Array | float
    relation: str = static()
    node_count: int = static()

    @property
    def rising(self) -> slice:
        """Lists the groups from the smallest mean up."""
        return slice(None, None, -1 if self.relation == "decreasing" else 1)

    def _bound_positions(self, nodes: Array, lower: Array, upper: Array) -> list[Array]:
        """Where each group's bounds lie: infinitely far if the axis ends there anyway."""
        axis = self.axis
        return [
            xp.where(binds, axis.position(xp.where(binds, bound, axis.mean(nodes[1])))[0], end)
            for bound, binds, end in ((lower, lower > axis.low, -xp.inf), (upper, upper < axis.high, xp.inf))
        ]

    def with_bounds(self, nodes: Array) -> Array:
        """The nodes and the bounds, so that every cell lies on one side of each.

        Ties make a marginal jump at its neighbours' bounds, so they need a node for each side.
        """
        if self.bounds is None:
            return nodes
        positions = xp.clip(xp.concatenate(self._bound_positions(nodes, *self.bounds)), nodes[1], nodes[-2])
        return xp.sort(xp.concatenate([nodes, *[positions] * (1 if self.rates is None else 2)]))

    def every_second(self, nodes: Array) -> Array:
        """A grid of half the nodes, with the same ends and bounds."""
        return self.with_bounds(xp.concatenate([nodes[:2], nodes[2:-2:2], nodes[-2:]]))

    def _within_bounds(self, nodes: Array, gap: int) -> Array | None:
        """For each group, whether its bounds hold the cells (`gap` 1) or the nodes (`gap` 2)."""
        if self.bounds is None:
            return None
        lower, upper = self._bound_positions(nodes, *self.bounds)
        middles = xp.concatenate([nodes[:1], (nodes[gap:] + nodes[:-gap]) / 2, nodes[-1:]])
        return (middles >= lower[:, None]) & (middles <= upper[:, None])

    def _log_scale_terms(self, log_precisions: Array) -> Array:
        """Each precision's weight in the rule, its prior, and the likelihood at the reference."""
        likelihood, half = self.likelihood, SCALE_PRIOR_DF / 2
        if likelihood.squares is None:
            return xp.zeros_like(log_precisions)
        shape, rate = likelihood.variance_posterior(likelihood.squares)
        # Written about its peak, because the terms of a large sample would cancel in float32.
        peak = xp.log(shape * likelihood.dispersion / rate)
        shifted = log_precisions - peak
        at_peak = half * (math.log(half) + peak) + likelihood.count / 2 * peak - shape - math.lgamma(half)
        step = log_precisions[1] - log_precisions[0]
        return (xp.log(step) + at_peak + shape * (shifted - xp.expm1(shifted))).astype(log_precisions.dtype)

    def _log_normalisers(self) -> Array | float:
        """For each rate, its weight in the mixture over the constant of its prior."""
        size = len(self.likelihood.means)
        if self.rates is None:
            return 0 if self.relation in ("free", "equal") else math.lgamma(size + 1)
        return -log_sum(log_paths(size, self.rates)[1], -1)[:, None] - math.log(len(self.rates))

    def integrate(self, grid: Grid) -> Integral:
        """One pass over `grid`."""
        means = stored(self.axis.mean(grid.nodes))
        # Near a finite end the means are rounded, and the integrand belongs to the rounded positions.
        positions, log_slope = self.axis.position(means)
        widths, is_open = xp.diff(positions), self._within_bounds(grid.nodes, 1)
        log_prior = (log_base(self.base, means) + log_slope).astype(means.dtype)
        ratios = xp.where(self.strength == 0, 0, self.likelihood.log_ratios(means[:, None]).T)
        if self.relation == "equal":
            ratios = ratios.sum(axis=0, keepdims=True)
        ratios = xp.exp(grid.log_precisions)[:, None] * stored(ratios)[:, None, None]
        if self.rates is not None and (holds := self._within_bounds(grid.nodes, 2)) is not None:
            ratios = xp.where(holds[:, None, None], ratios, LOG_ZERO)
        ratios, own = stored((xp.maximum(ratios, LOG_ZERO), xp.maximum(ratios + log_prior, LOG_ZERO)))
        cells = None if is_open is None else is_open[:, None, None]

        if self.relation in ("free", "equal"):
            running = log_running_integrals(*cell_integrals(own, widths, cells))
            totals = running[..., -1].sum(axis=0)
            others = totals[..., None] - running[..., -1:]
        else:
            up, down = self._sweep(own, ratios, widths, cells)
            running, others = up.running, up.others + down.others
            totals = running[self.rising][-1, ..., -1]

        terms = self._log_scale_terms(grid.log_precisions) + self._log_normalisers()
        log_evidence = log_sum(totals + terms, (0, 1))
        terms = (terms - log_evidence).reshape(-1, len(grid.log_precisions), 1)
        marginals = _mixed(own + others + terms)
        peak, area = cell_integrals(marginals, widths, is_open)
        top = peak.max(axis=-1, keepdims=True)
        masses = xp.exp(peak - top) * area
        total = masses.sum(axis=-1, keepdims=True)
        if is_open is not None:
            marginals = xp.where(is_open[:, 1:] | is_open[:, :-1], marginals, LOG_ZERO)
        log_total, log_weights = top + xp.log(total), totals + terms[..., 0]
        masses = masses / total
        found = Integral(grid, means, log_evidence, log_weights, marginals - log_total, masses, running)
        if self.rates is None:
            return found

        # From each group, a step leads to the running integral of the next one on the far side.
        earlier, onward = up.others, down.running[..., 1:]
        if self.relation == "decreasing":
            earlier, onward = down.others, up.running[..., :-1]
        tie, step = log_tie_and_step(self.rates[:, None, None])
        leaving = xp.concatenate([onward[1:] + step, xp.zeros_like(onward[:1])]) + terms
        ties = np.arange(len(own), dtype=own.dtype)[:, None, None, None] * tie
        level = log_prior + xp.cumsum(ratios, axis=0)
        densities = [_mixed((own + earlier + leaving)[:-1]) - log_total[:-1], _mixed(level + ties + leaving)]
        peak, area = cell_integrals(xp.concatenate(densities), widths)
        chances = log_sum(peak + xp.log(area), -1)
        steps, firsts = xp.minimum(xp.exp(chances[: len(own) - 1]), 1), ops.softmax(chances[len(own) - 1 :])
        return found._replace(log_below=up.others, steps=steps, firsts=firsts)

    def _sweep(self, own: Array, ratios: Array, widths: Array, is_open: Array | None) -> list[_Side]:
        """The sweep up from the smallest mean, and the sweep down."""

        def both_ways(values: Array) -> Array:
            """The sweep down is the sweep up of the mirror image, so one loop does both."""
            values = values[self.rising]
            return xp.stack([values, values[::-1, ..., ::-1]], axis=1)

        widths = xp.stack([widths, widths[::-1]])[:, None, None]
        odds = None if self.rates is None else log_tie_and_step(self.rates[:, None, None])

        def advance(others: Array, group: tuple[Array, Array, Array | None]) -> tuple[Array, _Side]:
            own, ratios, is_open = group
            running = log_running_integrals(*cell_integrals(own + others, widths, is_open))
            if odds is None:
                return running[..., :-1], _Side(others, running)
            tie, step = odds[0] + ratios + others, odds[1] + running[..., :-1]
            larger, smaller = xp.maximum(tie, step), xp.minimum(tie, step)
            return larger + xp.log(1 + xp.exp(smaller - larger)), _Side(others, running)

        groups = jax.tree.map(both_ways, (own, None if odds is None else ratios, is_open))
        start = xp.zeros((2, 1 if self.rates is None else len(self.rates), *own.shape[2:]), own.dtype)
        found = ops.scan(advance, start, groups)[1]
        return [
            _Side(*(x[:, 0][self.rising] for x in found)),
            _Side(*(x[::-1, 1, ..., ::-1][self.rising] for x in found)),
        ]
