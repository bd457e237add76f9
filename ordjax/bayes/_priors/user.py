"""A prior that the user gives: its checks, its name, and its restriction to a fit's bounds."""

import graphlib
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.labels import Labels
from ordjax._core.records import Record
from ordjax._core.storage import storable
from ordjax._inputs.arrays import is_traced
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.steps import Steps
from ordjax.bayes._priors.vector_prior import VectorPrior
from ordjax.orders._base import Order
from ordjax.orders._labelled import locate

_Prior = TypeVar("_Prior")


def describe(prior: dist.Distribution, is_bounded: bool = False) -> str:
    """A distribution with its parameters, such as `Normal(loc=0, scale=1)`."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    name = repr(prior) if isinstance(prior, VectorPrior) else bases.describe(prior)
    return f"{name}, within the bounds" if is_bounded else name


def located(prior: _Prior, labels: Labels) -> _Prior | Ordered | Steps:
    """`prior`, with an order by label turned into one of positions among a fit's `labels`."""
    if not isinstance(prior, Ordered | Steps) or prior._named is None or prior.size != len(labels):
        return prior
    order = locate(prior._named, labels.values, labels.name)
    if isinstance(prior, Steps):
        return Steps(prior.base, prior.size, order, rate=prior.rate)
    return Ordered(prior.base, prior.size, order.as_chain(prior.size) or order)


def _is_same(one: Order, other: Order, size: int) -> bool:
    if one == other or not (one.compares_pairs and other.compares_pairs):
        return one == other
    own, others = (np.unique(order.covers(size), axis=0) for order in (one, other))
    return np.array_equal(own, others) or one.as_chain(size) == (other.as_chain(size) or "no chain")


def check_ordered(prior: VectorPrior, order: Order | None, size: int, support: tuple[float, float]) -> None:
    """Require that a prior with a base is on `size` means that obey `order` and lie in `support`."""
    if prior.event_shape != (size,):
        raise ValueError(
            f"prior is on {prior.event_shape[0]} means, but the fit has {size}. Change its size."
        )
    if order is not None and size > 1 and not _is_same(prior._order, order, size):
        remedy = "Use the default prior, or Starshaped for starshaped means."
        if order.compares_pairs:
            remedy = 'Give both the same order, as in Ordered(base, size, order="decreasing").'
        raise ValueError(f"prior is {prior._order}, but the fit is {order}. {remedy}")
    low, high = bases.range_of(prior.base)
    if not is_traced(low, high) and (
        np.asarray(low).min() < support[0] or np.asarray(high).max() > support[1]
    ):
        raise ValueError(
            f"prior has the base {describe(prior.base)}, but these means lie between {support[0]} and "
            f"{support[1]}. Use a base on that range, such as Beta, Gamma or TruncatedNormal."
        )


@storable
class _Closure:
    """Holds a distribution by identity. A user's class may keep attributes that its pytree leaves out."""

    def __init__(self, value: dist.Distribution) -> None:
        self.value = value


jax.tree_util.register_static(_Closure)
Portable: TypeAlias = dist.Distribution | _Closure


def portable(distribution: dist.Distribution) -> Portable:
    """`distribution` as an argument of a compiled function, which `restored` undoes."""
    kinds = []

    def note(node: object) -> bool:
        if isinstance(node, dist.Distribution | dist.transforms.Transform):
            kinds.append(type(node).__module__.partition(".")[0])
        return False

    jax.tree.leaves(distribution, is_leaf=note)
    return distribution if set(kinds) <= {"numpyro", "ordjax"} else _Closure(distribution)


def restored(argument: Portable) -> dist.Distribution:
    """The distribution that `portable` was given."""
    return argument.value if isinstance(argument, _Closure) else argument


class UserPrior(Record):
    """A distribution over all the means, given that they lie within `bounds`.

    A wall in the density would stop the sampler. So where the support is a box, or an order with the table
    `parents`, the sampler moves coordinates that map onto the part of it within the bounds.
    """

    distribution: Portable
    bounds: tuple[Array, Array] | None = None
    parents: Array | None = None
    sequence: Array | None = None

    def draw(self) -> jax.Array:
        """Sample the means, inside a NumPyro model."""
        prior = restored(self.distribution)
        if self.parents is None:
            mean = numpyro.sample("mean", prior)
            if self.bounds is not None:
                is_within = ((mean >= self.bounds[0]) & (mean <= self.bounds[1])).all()
                numpyro.factor("bounds", jnp.where(is_within, 0, -jnp.inf))
            return mean
        logistic = dist.Logistic(jnp.zeros(prior.event_shape)).to_event(1)
        free = numpyro.sample("raw_mean", logistic)
        mean, log_slope = self._place(free)
        numpyro.factor("prior", prior.log_prob(mean) + log_slope - logistic.log_prob(free))
        return numpyro.deterministic("mean", mean)

    def _place(self, free: Array) -> tuple[jax.Array, jax.Array]:
        """Each mean in turn, in what its predecessors and bounds leave it, and the log Jacobian."""

        def place(means: jax.Array, entry: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            index, parents, value, lower, high = entry
            low = jnp.maximum(lower, means[parents].max())
            has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
            low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
            length = jnp.where(has_low & has_high, high - low, 1)
            cases = [has_low & has_high, has_low, has_high]
            softplus, log_sigmoid = jax.nn.softplus, jax.nn.log_sigmoid
            inside = jnp.minimum(low + length * jax.nn.sigmoid(value), high)
            mean = jnp.select(cases, [inside, low + softplus(value), high - softplus(-value)], value)
            log_slope = jnp.log(length) + has_low * log_sigmoid(value) + has_high * log_sigmoid(-value)
            return means.at[index].set(mean), log_slope

        entries = (jnp.asarray(x)[self.sequence] for x in (self.parents, free, *(self.bounds or ())))
        means, log_slopes = jax.lax.scan(place, jnp.full(len(free) + 1, -jnp.inf), (self.sequence, *entries))
        return means[:-1], log_slopes.sum()

    def __str__(self) -> str:
        return describe(restored(self.distribution), self.bounds is not None)


def check_starshaped(prior: VectorPrior, order: Order | None, weights: Array | None) -> None:
    """Require the fit's side and weights, or the posterior would obey another order than the MLE."""
    if prior._order != order:
        raise ValueError(f"prior is {prior._order}, but the fit is {order}. Give both the same order.")
    if weights is None or is_traced(prior):
        return
    ratios = (weights / np.asarray(1 if prior.weights is None else prior.weights))[weights > 0]
    if not np.allclose(ratios / ratios[0], 1, rtol=1e-4):
        raise ValueError(
            "the weights are part of a starshaped order, but those of prior are not in proportion to the "
            "fit's. Use Starshaped(base, size, side, weights=fit.weights)."
        )


def ascending(edges: Array, size: int) -> list[tuple[int, list[int]]]:
    """The entries with each before those above it, and for each those that an edge puts above it."""
    above: dict[int, list[int]] = {entry: [] for entry in range(size)}
    for smaller, larger in edges.tolist():
        above[smaller].append(larger)
    return [(entry, above[entry]) for entry in graphlib.TopologicalSorter(above).static_order()][::-1]


def tighten(order: Order, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bounds that a partial order implies for each mean, in one pass over its edges each way."""
    lower, upper = np.array(lower), np.array(upper)
    entries = ascending(order.covers(len(lower)), len(lower))
    for entry, above in entries:
        lower[above] = np.maximum(lower[above], lower[entry])
    for entry, above in reversed(entries):
        upper[entry] = upper[above].min(initial=upper[entry])
    return lower, upper


def require_room(lower: np.ndarray, upper: np.ndarray) -> None:
    """Require bounds that a continuous prior can meet."""
    if (lower >= upper).any():
        raise ValueError(
            f"the fit's bounds leave mean {np.argmax(lower >= upper)} no range within the support of prior, "
            "so the prior gives them probability zero. Widen the bounds or the prior."
        )
