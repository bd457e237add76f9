"""The search for a grid that resolves the posterior, and how it behaves under transforms."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.custom_batching
import numpy as np

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax.bayes._engines.quadrature.bases import Conjugate
from ordjax.bayes._engines.quadrature.cells import rises
from ordjax.bayes._engines.quadrature.grid import first_nodes, refine
from ordjax.bayes._engines.quadrature.sweeps import Grid, Integral, Integrand
from ordjax.bayes._models.means import MeansLikelihood
from ordjax.bayes._priors.steps import log_sum

# What the caller keeps of an integral.
Summary = Callable[[Integrand, Integral], Any]

_MAX_PASSES = 16
# A grid has found the posterior once no cell holds more than this of any marginal. The next one is the last.
_MAX_CELL_MASS = 0.3
# A grid needs no next one if its cells are narrower than this many standard deviations.
_FINE_WIDTH = 0.35
# The most probability that may lie closer to an end of the range than the floating type can tell.
_MAX_ROUNDED_MASS = 0.02
# A precision this far below the best in log weight holds under 2e-5 of its probability.
_NEGLIGIBLE = 11


def scale_count(likelihood: MeansLikelihood, has_ties: bool) -> int:
    """The nodes of the rule over the precision. Each costs a sweep for each rate."""
    return 1 if likelihood.squares is None else 16 if has_ties else 24


def _first_grid(integrand: Integrand) -> Grid:
    likelihood, base = integrand.likelihood, integrand.base
    # The grid must reach the base, which is taken to lie near zero unless it follows the data's offset.
    origin = base.first if isinstance(base, Conjugate) and base.link == "identity" else 0
    nodes = first_nodes(integrand.axis, *likelihood.rough_estimate(), integrand.node_count, origin)
    nodes = integrand.with_bounds(nodes)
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
    matters = log_weights > log_weights.max() - _NEGLIGIBLE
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


class _Search(NamedTuple):
    """The latest integral, whether its grid has found the posterior and is the last, and the passes made."""

    integral: Integral
    is_found: Array
    is_done: Array
    passes: Array


def _next_grid(integrand: Integrand, integral: Integral) -> Grid:
    nodes, log_precisions = integral.grid
    nodes = integrand.with_bounds(refine(nodes, integral.log_marginals, integrand.node_count))
    return Grid(nodes, _refine_scale(log_precisions, integral.log_weights)[0])


def _after(integrand: Integrand, integral: Integral, was_found: Array, passes: Array) -> _Search:
    is_found, is_fine = _assess(integrand, integral)
    passes = xp.where(xp.isnan(integral.log_evidence), _MAX_PASSES, passes + 1)
    return _Search(integral, is_found, is_fine | (was_found & is_found), passes)


def _search(
    integrand: Integrand, integrate: Callable[[_Search], Integral], start: _Search
) -> tuple[Integral, Array]:
    integral, _, converged, _ = ops.while_loop(
        lambda last: ~last.is_done & (last.passes < _MAX_PASSES),
        lambda last: _after(integrand, integrate(last), last.is_found, last.passes),
        start,
    )
    is_rounded = xp.stack([xp.isfinite(end) & (end != 0) for end in integrand.axis[:2]])
    tails = xp.stack([integral.masses[:, 0], integral.masses[:, -1]], axis=-1)
    return integral, converged & (is_rounded * tails < _MAX_ROUNDED_MASS).all()


def _in_turn_on_cpu(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, but `vmap` takes one problem after another on a CPU, where each then stays in cache."""
    function = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def batched(size: int, is_batched: Any, argument: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(argument)
        flags = jax.tree.leaves(is_batched)

        def fill(mapped: list[Any]) -> Any:
            own = iter(mapped)
            filled = [next(own) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
            return jax.tree.unflatten(structure, filled)

        mapped = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        results = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(lambda row: wrapped(fill(row)), mapped),
            default=lambda: jax.vmap(lambda row: function(fill(row)))(mapped),
        )
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def solve_in_numpy(integrand: Integrand, summary: Summary) -> tuple[Any, Array]:
    """`summary` of the integral on a grid that resolves it, and whether such a grid was found."""
    start = _after(integrand, integrand.integrate(_first_grid(integrand)), xp.array(False), xp.array(0))
    found = _search(integrand, lambda last: integrand.integrate(_next_grid(integrand, last.integral)), start)
    return summary(integrand, found[0]), found[1]


def solve_traced(integrand: Integrand, summary: Summary) -> tuple[Any, Array]:
    """The same in JAX. Derivatives are those of the rule on the final grid."""
    return _solve(integrand, summary)[:2]


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def _solve(integrand: Integrand, summary: Summary) -> tuple[Any, Array, Grid]:
    @_in_turn_on_cpu
    def run(integrand: Integrand) -> tuple[Any, Array, Grid]:
        # The loop starts from a blank integral, so that the sweeps are compiled only once.
        first, integrate = _first_grid(integrand), jax.jit(Integrand.integrate)
        blank = jax.tree.map(xp.zeros_like, jax.eval_shape(integrate, integrand, first))

        def next_pass(last: _Search) -> Integral:
            # JAX cannot batch a `cond` that holds constants under `shard_map`.
            choose = functools.partial(xp.where, last.passes == 0)
            return integrate(integrand, jax.tree.map(choose, first, _next_grid(integrand, last.integral)))

        start = _Search(blank, np.array(False), np.array(False), np.array(0, np.int32))
        integral, converged = _search(integrand, next_pass, start)
        return summary(integrand, integral), converged, integral.grid

    return run(integrand)


@_solve.defjvp
def _solve_jvp(summary: Summary, primals: Any, tangents: Any) -> Any:
    _, converged, grid = _solve(*jax.lax.stop_gradient(primals), summary)
    return jax.jvp(
        lambda integrand: (summary(integrand, integrand.integrate(grid)), converged, grid), primals, tangents
    )
