"""The search for a grid that resolves the posterior, and how it behaves under transforms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import numpy as np

from ordjax._backend import Array, custom_jvp, on_host, ops, xp
from ordjax.bayes._engines.quadrature.bases import Conjugate
from ordjax.bayes._engines.quadrature.cells import rises
from ordjax.bayes._engines.quadrature.grid import first_nodes, refine
from ordjax.bayes._engines.quadrature.sweeps import Grid, Integral, Integrand
from ordjax.bayes._models.means import MeansLikelihood
from ordjax.bayes._priors.steps import log_sum

_MAX_PASSES = 16
# A grid has found the posterior once no cell holds more than this of any marginal. The next one is the last.
_MAX_CELL_MASS = 0.3
# A grid needs no next one if its cells are narrower than this many standard deviations.
_FINE_WIDTH = 0.35
# The most probability that may lie closer to an end of the range than the floating type can tell.
_MAX_ROUNDED_MASS = 0.02


def scale_count(likelihood: MeansLikelihood, has_ties: bool) -> int:
    """The nodes of the rule over the precision. Each costs a sweep for each rate."""
    return 1 if likelihood.squares is None else 16 if has_ties else 24


def _first_grid(integrand: Integrand) -> Grid:
    likelihood, base = integrand.likelihood, integrand.base
    # The grid must reach the base, which is taken to lie near zero unless it follows the data's offset.
    origin = base.first if isinstance(base, Conjugate) and base.link == "identity" else 0
    nodes = integrand.with_bounds(
        first_nodes(integrand.axis, *likelihood.rough_estimate(), integrand.node_count, origin)
    )
    if likelihood.squares is None:
        return Grid(nodes, xp.zeros(1, nodes.dtype))
    shape, rate = likelihood.variance_posterior(likelihood.squares)
    count = scale_count(likelihood, integrand.rates is not None)
    spread = xp.linspace(-8, 6, count, dtype=nodes.dtype) / xp.sqrt(shape)
    return Grid(nodes, xp.log(shape * likelihood.dispersion / rate) + spread)


def _refine_scale(nodes: Array, log_weights: Array) -> tuple[Array, Array]:
    """Even nodes over the range that holds the posterior, and whether `nodes` already covered it well."""
    if len(nodes) == 1:
        return nodes, xp.array(True)
    log_weights = log_sum(log_weights, 0)
    matters = log_weights > log_weights.max() - 11
    step, length = nodes[1] - nodes[0], xp.minimum((nodes[-1] - nodes[0]) / 3, 8)
    low = xp.where(matters, nodes, xp.inf).min() - xp.where(matters[0], length, step)
    high = xp.where(matters, nodes, -xp.inf).max() + xp.where(matters[-1], length, step)
    # With half of the nodes in that range, they are about a standard deviation apart.
    covers = ~matters[0] & ~matters[-1] & (matters.sum() > len(nodes) // 2)
    return xp.linspace(low, high, len(nodes)), covers


def _assess(integrand: Integrand, integral: Integral) -> tuple[Array, Array]:
    """Whether the grid has found the posterior, and whether it is also fine enough."""
    marginals = integral.log_marginals
    # A cell's mass can be underrated, but not its width times its higher end.
    most = xp.diff(integral.grid.nodes) * xp.exp(xp.maximum(marginals[:, 1:], marginals[:, :-1]))
    has_scale = _refine_scale(integral.grid.log_precisions, integral.log_weights)[1]
    is_found = has_scale & (most.max() < _MAX_CELL_MASS)
    # The mean square of the slope of a normal log density is the inverse of its variance.
    squared_width = (most * xp.clip(rises(marginals), -1e3, 1e3) ** 2).sum(axis=-1).max()
    return is_found, is_found & (squared_width < _FINE_WIDTH**2) & (integrand.bounds is None)


def _search(integrand: Integrand) -> tuple[Integral, Array]:
    first, integrate = (
        _first_grid(integrand),
        Integrand.integrate if on_host() else jax.jit(Integrand.integrate),
    )

    def next_grid(grid: Grid, log_marginals: Array, log_weights: Array) -> Grid:
        nodes = integrand.with_bounds(refine(grid.nodes, log_marginals, integrand.node_count))
        return Grid(nodes, _refine_scale(grid.log_precisions, log_weights)[0])

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        integral, was_found, _, passes = state
        grid = (
            first
            if integral is None
            else next_grid(integral.grid, integral.log_marginals, integral.log_weights)
        )
        if not on_host():  # JAX cannot batch a `cond` that holds constants under `shard_map`.
            grid = jax.tree.map(functools.partial(xp.where, passes == 0), first, grid)
        integral = integrate(integrand, grid)
        is_found, is_fine = _assess(integrand, integral)
        passes = xp.where(xp.isnan(integral.log_evidence), _MAX_PASSES, passes + 1)
        return integral, is_found, is_fine | (was_found & is_found), passes

    def should_go_on(state: tuple[Any, ...]) -> Array:
        return ~state[2] & (state[3] < _MAX_PASSES)

    blank = None if on_host() else jax.tree.map(xp.zeros_like, jax.eval_shape(integrate, integrand, first))
    integral, _, converged, _ = ops.while_loop(
        should_go_on, improve, (blank, np.False_, np.False_, np.int32(0))
    )
    is_rounded = xp.stack([xp.isfinite(end) & (end != 0) for end in integrand.axis[:2]])
    tails = xp.stack([integral.masses[:, 0], integral.masses[:, -1]], axis=-1)
    return integral, converged & (is_rounded * tails < _MAX_ROUNDED_MASS).all()


def _in_turn_on_cpu(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, but `vmap` takes one problem after another on a CPU, where each then stays in cache."""
    if on_host():
        return function
    function = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, argument: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(argument)
        flags = jax.tree.leaves(is_batched)

        def fill(mapped: list[Any]) -> Any:
            own = iter(mapped)
            return jax.tree.unflatten(
                structure, [next(own) if f else x for x, f in zip(leaves, flags, strict=True)]
            )

        mapped = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(lambda row: wrapped(fill(row)), mapped),
            default=lambda: jax.vmap(lambda row: function(fill(row)))(mapped),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def solve(integrand: Integrand, summary: Callable[[Integrand, Integral], Any]) -> tuple[Any, Array]:
    """`summary` of the integral on a grid that resolves it, and whether the search for that grid succeeded.

    Derivatives are those of the rule on that grid.
    """
    return _solve(integrand, summary)[:2]


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def _solve(integrand: Integrand, summary: Callable[[Integrand, Integral], Any]) -> tuple[Any, Array, Grid]:
    @_in_turn_on_cpu
    def run(integrand: Integrand) -> tuple[Any, Array, Grid]:
        integral, converged = _search(integrand)
        return summary(integrand, integral), converged, integral.grid

    return run(integrand)


@_solve.defjvp
def _solve_jvp(summary: Callable[[Integrand, Integral], Any], primals: Any, tangents: Any) -> Any:
    _, converged, grid = _solve(*jax.lax.stop_gradient(primals), summary)
    return jax.jvp(
        lambda integrand: (summary(integrand, integrand.integrate(grid)), converged, grid), primals, tangents
    )
