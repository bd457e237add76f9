"""A chain whose neighbours may be exactly equal."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to
from numpyro.distributions.batch_util import promote_batch_shape

from ordjax._backend import Array, ops, route, xp
from ordjax._core.storage import storable
from ordjax._inputs.arrays import as_floats, float_type, namespace
from ordjax._inputs.checks import Checks, check_integer, nan_if
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.vector_prior import VectorPrior, promote_stacked
from ordjax.bayes._transforms.constraints import OrderedConstraint, as_prior_order
from ordjax.orders._kinds import Chain

# Stands for the logarithm of zero. Minus infinity would make differences NaN.
LOG_ZERO = -1e30
HAS_ATOMS = (
    "Steps gives ties positive probability, and gradient samplers such as NUTS cannot move between a tie "
    'and a step. Use ordjax.bayes.posterior or compare(method="quadrature"), which integrate it exactly, or '
    "a prior without atoms, such as Ordered."
)


def default_rates(size: int) -> np.ndarray:
    """From nearly always one level, to a step between most neighbours."""
    return np.geomspace(0.3 / size, 3 * size, 8)


def log_tie_and_step(rates: Array) -> tuple[Array, Array]:
    """The logarithms of `1 / (1 + θ)` and `θ / (1 + θ)`, which stay finite at zero and at infinity."""
    is_zero, is_infinite = rates == 0, xp.isinf(rates)
    safe = xp.where(is_zero | is_infinite, 1, rates)
    tie = xp.where(is_infinite, LOG_ZERO, xp.where(is_zero, 0, -xp.log1p(safe)))
    return tie, xp.where(is_zero, LOG_ZERO, xp.where(is_infinite, 0, -xp.log1p(1 / safe)))


def log_paths(size: int, rates: Array) -> tuple[Array, Array]:
    """The logarithms of `θ^(m-1)` and of `Z`'s terms, both over `(1 + θ)^(size-1)`, as `(..., size)`."""
    tie, step = log_tie_and_step(rates[..., None])
    steps = np.arange(size)
    factorials = np.array([math.lgamma(count + 1) for count in range(size + 1)])
    ways = factorials[size - 1] - factorials[steps] - factorials[size - 1 - steps] - factorials[steps + 1]
    path = steps.astype(rates.dtype) * step + steps[::-1].astype(rates.dtype) * tie
    return path, path + ways.astype(rates.dtype)


def log_sum(logs: Array, axis: int | tuple[int, ...]) -> Array:
    """`log Σ exp`, of finite logarithms."""
    top = ops.stop_gradient(logs.max(axis=axis, keepdims=True))
    return xp.squeeze(top, axis) + xp.log(xp.exp(logs - top).sum(axis=axis))


def by_levels(size: int, rates: Array) -> tuple[Array, Array]:
    """For 1 to `size` levels: the log of a path's density besides the base, and of their probability."""
    paths, terms = log_paths(size, rates)
    constants = log_sum(terms, -1)[..., None] + math.log(terms.shape[-2])
    return log_sum(paths - constants, -2), log_sum(terms - constants, -2)


@storable
class StepsConstraint(OrderedConstraint):
    """The support of `Steps`. It has no bijection, since a sampler that used one would never see a tie."""


@biject_to.register(StepsConstraint)
def _refuse(constraint: StepsConstraint) -> None:
    raise ValueError(HAS_ATOMS)


class Steps(VectorPrior):
    """Increasing or decreasing means, of which neighbours may be exactly equal.

    A path of `k` means with `m` distinct levels has the density `θ^(m-1) Π f(level) / Z`, where `f` is the
    base's and `Z = Σ_m C(k-1, m-1) θ^(m-1) / m!`. Given `m`, the steps are equally likely to be anywhere,
    and the levels are a sorted sample of the base. `posterior` integrates it exactly. NUTS refuses it,
    because it has atoms.

    Args:
        base: A continuous NumPyro distribution of one number.
        size: The number of means.
        order: `"increasing"`, `"decreasing"`, or the fit's list of labels.
        rate: `θ`. Zero makes all means equal, and infinity gives `Ordered`. None lets the data choose:
            it mixes eight values from `0.3 / size` to `3 * size`, evenly spaced on the log scale.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> import numpyro.distributions as dist
        >>> prior = oj.bayes.Steps(dist.Uniform(), 2, rate=2)
        >>> prior
        Steps(Uniform(low=0, high=1), size=2, order=increasing, rate=2)
        >>> draws = prior.sample(jax.random.key(0), (10_000,))
        >>> print(f"{(draws[:, 0] == draws[:, 1]).mean():.1f}")
        0.5
    """

    pytree_data_fields = ("base", "rate")
    pytree_aux_fields = ("size", "_order", "_named")
    # The number of levels is discrete, so the gradient of a draw misses how it depends on the rate.
    has_rsample = False

    def __init__(
        self,
        base: dist.Distribution,
        size: int,
        order: Any = "increasing",
        *,
        rate: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        lower, upper = bases.support_ends(base)
        self.size = check_integer("size", size, minimum=1)
        resolved, self._named = as_prior_order(order, self.size)
        direction = str(resolved) if isinstance(resolved, Chain) else resolved.as_chain(self.size)
        if direction is None:
            raise ValueError(f"order must be increasing or decreasing; got {resolved}. Use Ordered for that.")
        self._order = Chain(direction == "increasing")
        self._support = StepsConstraint(self._order, lower=lower, upper=upper)
        shape = base.batch_shape
        if rate is not None:
            with route(rate):
                checks, rate = Checks(), as_floats(rate, "rate", float_type(rate))
                checks.require(rate >= 0, "rate cannot be negative. Zero makes all equal.", axes=0, rate=rate)
                rate = nan_if(rate, checks.bad, axes=0)
            shape = jnp.broadcast_shapes(shape, rate.shape)
            rate = namespace(rate).broadcast_to(rate, shape)
        self.base, self.rate = base.expand(shape), rate
        super().__init__(shape, (self.size,), validate_args=validate_args)

    @property
    def _rates(self) -> Array:
        """The rates that are mixed, `(..., rates)`."""
        return default_rates(self.size) if self.rate is None else self.rate[..., None]

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Exact independent draws, of shape `(*sample_shape, *batch_shape, size)`."""
        shape = (*sample_shape, *self.batch_shape)
        count_key, place_key, level_key = jax.random.split(key, 3)
        log_probabilities = by_levels(self.size, jnp.asarray(self._rates))[1]
        steps = jax.random.categorical(count_key, log_probabilities, shape=shape)[..., None]
        places = jnp.broadcast_to(jnp.arange(1, self.size), (*shape, self.size - 1))
        is_step = jax.random.permutation(place_key, places, axis=-1, independent=True) <= steps
        level = jnp.cumsum(jnp.concatenate([jnp.zeros_like(steps), is_step], -1), -1)
        draws = bases.draw(self.base, level_key, shape, self.size, self._support.lower, self._support.upper)
        levels = jnp.sort(jnp.where(jnp.arange(self.size) <= steps, draws, jnp.inf))
        return self._support._rising(jnp.take_along_axis(levels, level, -1))

    def _log_kernel(self, value: jax.Array) -> jax.Array:
        """With respect to length in each distinct level."""
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, self.shape()))
        is_new = jnp.diff(value, prepend=jnp.nan) != 0
        levels = jnp.moveaxis(self.base.log_prob(jnp.moveaxis(value, -1, 0)), 0, -1)
        paths = jnp.broadcast_to(by_levels(self.size, jnp.asarray(self._rates))[0], value.shape)
        path = jnp.take_along_axis(paths, is_new.sum(-1, keepdims=True) - 1, -1)[..., 0]
        return jnp.where(is_new, levels, 0).sum(-1) + jnp.where(path < LOG_ZERO / 2, -jnp.inf, path)

    def __repr__(self) -> str:
        rate = "" if self.rate is None else f", rate={bases.show(self.rate)}"
        return f"Steps({bases.describe(self.base)}, size={self.size}, order={self._order}{rate})"


promote_batch_shape.register(Steps, lambda prior: promote_stacked(prior, "base"))
