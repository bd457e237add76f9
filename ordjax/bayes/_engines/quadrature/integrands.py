"""From a likelihood and a prior to integrals: what quadrature takes, and on how large a grid."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist

from ordjax._backend import Array, in_working_type, on_host, on_xla, ops, route, with_progress, xp
from ordjax._inputs.arrays import is_traced
from ordjax.bayes._engines.compiling import quickly_compiled
from ordjax.bayes._engines.quadrature.bases import Base, matched_base, range_of_base
from ordjax.bayes._engines.quadrature.grid import Axis, node_count, nodes_for_levels
from ordjax.bayes._engines.quadrature.search import Summary, scale_count, solve_in_numpy, solve_traced
from ordjax.bayes._engines.quadrature.sweeps import Integral, Integrand
from ordjax.bayes._models.base import Bounds, Problem
from ordjax.bayes._models.means import MeansLikelihood, MeansProblem
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.steps import Steps, default_rates
from ordjax.bayes._priors.user import check_ordered, describe, portable, require_room, tighten
from ordjax.orders._base import Order

# The most groups with a known and an unknown scale: without ties, with them, and with them and own bounds.
_MAX_GROUPS = {"plain": (1000, 200), "ties": (2000, 250), "bounds": (500, 100)}
# Groups times rates times precisions times nodes. `Steps` takes no more nodes than this allows.
_MAX_ENTRIES = 16_000_000
# NumPy passes over this many entries in the time that XLA takes to compile. Each group costs some more.
_ENTRIES_TO_COMPILE, _ENTRIES_OF_A_GROUP = 30_000_000, 4000
_ENTRIES_OF_A_PIECE = 2_000_000

MATCHED = "a base matched to each data set"
UNRESOLVED = (
    "The grid could not resolve the posterior. "
    "Use a base whose range is nearer the scale of the data, and under jit, float64."
)


class Levels(NamedTuple):
    """A prior as quadrature sees it: a base that is None if it is matched to the data, and any rates."""

    base: Base | None
    rates: Array | None = None


def levels_of(prior: dist.Distribution | None, size: int, rates: np.ndarray | None = None) -> Levels:
    """Of a checked prior or of the default with any `rates`, within the `route` that uses it."""
    if prior is None:
        return Levels(None, default_rates(size) if rates is None else rates)
    base = in_working_type(portable(prior.base), float) if on_host() else portable(prior.base)
    return Levels(base, prior._rates if isinstance(prior, Steps) else None)


def name_of(
    prior: dist.Distribution | None, size: int, relation: str, is_bounded: bool, base: Base | str = MATCHED
) -> str:
    """The name of the prior of a chain. `base` is that of the default."""
    if prior is not None:
        return describe(prior, is_bounded)
    return f"Steps({base}, size={size}, order={relation}){', within the bounds' * is_bounded}"


def check_prior(
    prior: dist.Distribution | None, purpose: str, order: Order, likelihood: MeansLikelihood, bounds: Bounds
) -> None:
    """Require one `Ordered`, `Steps` or None that suits the fit, and that its `bounds` leave some room."""
    if prior is not None:
        if not isinstance(prior, Ordered | Steps):
            raise ValueError(
                f"prior must be an ordjax.bayes.Ordered or Steps for {purpose}; got {type(prior).__name__}. "
                'For any other prior, use compare with method="nuts".'
            )
        if prior.base.event_shape:
            raise ValueError(f'{purpose} takes one base for all means. Use compare with method="nuts".')
        check_ordered(prior, order, likelihood.means.shape[-1], likelihood.family.support)
        if prior.batch_shape:
            raise ValueError(
                f"prior has batch shape {prior.batch_shape}, but {purpose} takes one prior. For several, "
                "apply jax.vmap to a function that builds the prior and calls posterior."
            )
    low, high = likelihood.family.support if prior is None else range_of_base(prior.base)
    if bounds is not None and not is_traced(bounds, low, high) and np.ndim(bounds[0]) == 1:
        lower, upper = tighten(order, *map(np.asarray, bounds))
        require_room(np.maximum(lower, np.asarray(low)), np.minimum(upper, np.asarray(high)))


def integrable_problem(problem: Problem, purpose: str) -> MeansProblem:
    """Require independent groups under an order that is convex."""
    if not isinstance(problem, MeansProblem) or not problem.order.is_convex:
        peak = "Name the peak with ordjax.orders.umbrella, or use"
        remedy = peak if isinstance(problem, MeansProblem) else "Use"
        raise ValueError(
            f"{purpose} needs independent groups under a partial or a starshaped order, but this fit is of "
            f'{problem.subject}. {remedy} compare with method="nuts".'
        )
    return problem


def _solve(levels: Levels, strength: float, plan: Any, likelihood: MeansLikelihood, bounds: Bounds) -> Any:
    """Integrate one data set, whose `bounds` have one entry, or one for each group."""
    relation, count, summary, solve = plan
    likelihood, dtype = jax.tree.map(xp.asarray, likelihood), likelihood.means.dtype
    base = matched_base(likelihood) if levels.base is None else levels.base
    low, high = (xp.asarray(end, dtype) for end in range_of_base(base))
    least, most = likelihood.family.support
    # A range that was traced could not be refused.
    low = xp.where((low < least) | (high > most), xp.nan, low)
    unit = ops.stop_gradient(xp.exp2(xp.round(xp.log2(likelihood.rough_estimate()[1].min()))))
    if bounds is not None:
        lower, upper = bounds = xp.asarray(bounds[0], dtype), xp.asarray(bounds[1], dtype)
        if relation == "equal" or len(lower) == 1:
            low, high, bounds = xp.maximum(low, lower.max()), xp.minimum(high, upper.min()), None
        else:
            low, high = xp.maximum(low, lower.min()), xp.minimum(high, upper.max())
    integrand = Integrand(
        likelihood=likelihood,
        base=base,
        rates=None if levels.rates is None else xp.asarray(levels.rates, dtype),
        axis=Axis(low, high, unit),
        bounds=bounds,
        strength=strength,
        relation=relation,
        node_count=count,
    )
    return solve(integrand, summary)


def _whole(integrand: Integrand, integral: Integral) -> tuple[Integrand, Integral]:
    return integrand, integral


def _solve_each(likelihood: MeansLikelihood, bounds: Bounds, *shared: Any, plan: Any) -> Any:
    solve: Callable[..., Any] = functools.partial(_solve, shared[0], shared[1], plan)
    for _ in likelihood.means.shape[:-1]:
        solve = ops.vmap(solve)
    return solve(likelihood, bounds)


_compiled = jax.jit(_solve_each, static_argnames="plan")


def _solve_in_pieces(
    likelihood: MeansLikelihood, bounds: Bounds, *shared: Any, plan: Any, length: int
) -> Any:
    """A large plain batch. Pieces of one `length` share the cores, and one program serves any batch."""
    batch = likelihood.means.shape[:-1]
    count = math.prod(batch)

    def piece(start: int) -> Any:
        rows = np.unravel_index(np.minimum(np.arange(start, start + length), count - 1), batch)
        own = jax.tree.map(lambda x: x[rows], (likelihood, bounds))
        with route():
            return on_xla(quickly_compiled(_solve_each, "plan", is_scalar=False), *own, *shared, plan=plan)

    pieces, starts = [piece(0)], range(length, count, length)
    with ThreadPoolExecutor(os.cpu_count()) as pool, contextlib.closing(pool.map(piece, starts)) as rest:  # type: ignore[type-var]
        pieces.extend(with_progress(lambda _: next(rest), starts))  # Closing cancels the rest after Ctrl-C.
    return jax.tree.map(lambda *x: np.concatenate(x)[:count].reshape(*batch, *x[0].shape[1:]), *pieces)


def _check_size(size: int, kind: str, has_scale: bool) -> None:
    if size > (limit := _MAX_GROUPS[kind][not has_scale]):
        cases = ["the scale is unknown"] * (not has_scale) + ["their bounds differ"] * (kind == "bounds")
        raise ValueError(
            f"quadrature takes at most {limit} groups{' when ' * bool(cases)}{' and '.join(cases)}, as its "
            f"grid grows with them, but the fit has {size}. Merge groups, or use compare with another method."
        )


def integrate(
    likelihood: MeansLikelihood,
    bounds: Bounds,
    levels: Levels,
    relation: str,
    *,
    strength: float = 1.0,
    summary: Summary = _whole,
    least_nodes: int = 0,
) -> tuple[Any, Array]:
    """`summary` of the integrand and integral of each data set of a batch, and whether they are resolved."""
    likelihood, is_plain = likelihood.without_rows(), on_host()
    if strength == 0:
        likelihood = dataclasses.replace(likelihood, squares=None)
    if bounds is not None and is_plain and all((bound == bound[..., :1]).all() for bound in bounds):
        bounds = bounds[0][..., :1], bounds[1][..., :1]
    *batch, size = likelihood.means.shape
    has_ties, has_bounds = levels.rates is not None, bounds is not None and bounds[0].shape[-1] > 1
    kind = ("bounds" if has_bounds else "ties") if has_ties else "plain"
    _check_size(size, kind, likelihood.squares is None)
    rows = size * scale_count(likelihood, has_ties) * (1 if levels.rates is None else len(levels.rates))

    def on_nodes(count: int) -> tuple[Any, Array]:
        arguments, plan = (likelihood, bounds, levels, strength), (relation, count, summary)
        entries = rows * count + size * _ENTRIES_OF_A_GROUP
        if not is_plain:
            return _compiled(*arguments, plan=(*plan, solve_traced))
        if not batch or math.prod(batch) * entries < _ENTRIES_TO_COMPILE:
            return _solve_each(*arguments, plan=(*plan, solve_in_numpy))
        length = max(_ENTRIES_OF_A_PIECE // entries, 1)
        return _solve_in_pieces(*arguments, plan=(*plan, solve_traced), length=length)

    most = max(node_count(size), least_nodes)
    if has_ties:
        most = min(most, _MAX_ENTRIES // rows)
        if is_plain and strength and (fewer := nodes_for_levels(likelihood, rows)) < most:
            found, converged = on_nodes(fewer)
            if np.all(converged | np.isnan(likelihood.reference).any(axis=-1)):
                return found, converged
    return on_nodes(most)
