"""Independent draws, given that they obey an order."""

import contextlib
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.batch_util import promote_batch_shape

from ordjax._backend import Array
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import check_integer
from ordjax.bayes._priors import bases, unequal
from ordjax.bayes._priors.vector_prior import VectorPrior, promote_stacked
from ordjax.bayes._transforms.bounds import End, destandardise, per_row, standard_ends, standardise
from ordjax.bayes._transforms.constraints import OrderedConstraint, as_prior_order
from ordjax.orders._base import PartialOrder
from ordjax.orders._extensions import TooManyDownSetsError, log_order_probability
from ordjax.orders._kinds import Chain
from ordjax.orders._labelled import LabelledOrder
from ordjax.orders._rankings import random_ranks


class Ordered(VectorPrior):
    """Independent draws from `base`, given that they obey `order`.

    The density is `Π f(x_i) / P(order holds)`, where `f` is the base's. On a chain that is
    `n! Π f(x_i)`, the distribution of a sorted sample. The probability of the order does not depend on
    the base, so the base's parameters may be random.

    A DAG can be too intricate to count that probability: the limit is 100,000 down-sets in a part that
    cannot be split, and no DAG of up to 16 entries reaches it. Above it MCMC and SVI still work,
    `log_prob` warns that it omits the constant, and `sample` raises.

    Args:
        base: A continuous NumPyro distribution of one number, on the line, a half line or an interval.
            Its batch shape is the prior's: each of its members gives a whole vector. On a chain each entry
            may have its own, as in `Normal(locations, 1).to_event(1)`, if they share their support. The
            probability of the order and the draws then come from a fine grid, which follows the bases.
        size: The number of entries.
        order: `"increasing"`, `"decreasing"`, a list of labels, or a value from `ordjax.orders`.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> import numpyro.distributions as dist
        >>> prior = oj.bayes.Ordered(dist.Beta(1.0, 1.0), 3)
        >>> prior
        Ordered(Beta(concentration1=1, concentration0=1), size=3, order=increasing)
        >>> round(float(jnp.exp(prior.log_prob([0.1, 0.5, 0.6]))), 3)
        6.0
        >>> prior.sample(jax.random.key(0), (1000,)).shape
        (1000, 3)
    """

    pytree_data_fields = ("base", "_log_chance")
    pytree_aux_fields = ("size", "_order", "_named")
    _named: LabelledOrder | None = None
    _log_chance: jax.Array | None = None

    def __init__(
        self,
        base: dist.Distribution,
        size: int,
        order: Any = "increasing",
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.base, self.size = base, check_integer("size", size, minimum=1)
        has_entries = isinstance(base, dist.Independent) and base.event_shape == (self.size,)
        lower, upper = bases.shared_ends(base.base_dist) if has_entries else bases.support_ends(base)
        self._order: Any
        self._order, self._named = as_prior_order(order, self.size)
        self._support = OrderedConstraint(self._order, lower=lower, upper=upper)
        super().__init__(base.batch_shape, (self.size,), validate_args=validate_args)
        if has_entries:
            # Fixed bases need the integral once, and not at each step of a sampler.
            with contextlib.nullcontext() if is_traced(base) else jax.ensure_compile_time_eval():
                self._log_chance = unequal.log_chance(*self._chain())

    def _chain(self) -> tuple[dist.Distribution, End, End, bool]:
        """The entries' own bases, their ends, and whether the order rises."""
        direction = self._order.as_chain(self.size) if isinstance(self._order, PartialOrder) else None
        if direction is None:
            raise ValueError(
                f"a base for each entry needs a chain; got {self._order}. Give one base for all."
            )
        return self.base.base_dist, *self._ends(), direction == "increasing"

    @property
    def has_rsample(self) -> bool:
        """Whether draws can be differentiated in the base's parameters."""
        return self.base.has_rsample

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Exact independent draws, of shape `(*sample_shape, *batch_shape, size)`."""
        self._order.check_size(self.size)
        shape = (*sample_shape, *self.batch_shape)
        if self.base.event_shape:
            return unequal.draw(*self._chain(), key, shape)
        value_key, rank_key = jax.random.split(key)
        ascending = jnp.sort(bases.draw(self.base, value_key, shape, self.size, *self._ends()))
        if isinstance(self._order, Chain):
            return self._support._rising(ascending)
        return jnp.take_along_axis(ascending, random_ranks(rank_key, self._order, self.size, shape), -1)

    def _ends(self) -> tuple[End, End]:
        return self._support.lower, self._support.upper

    def _log_constant(self) -> float:
        if self.base.event_shape:
            return 0.0
        try:
            return -log_order_probability(self._order, self.size)
        except TooManyDownSetsError:
            warnings.warn(
                f"{self._order} is too intricate to count its rankings, so the log density of Ordered omits "
                "a constant. Posteriors are unaffected; do not use it for an evidence or a mixture.",
                stacklevel=1,
            )
            return 0.0

    def _log_kernel(self, value: jax.Array) -> jax.Array:
        if self._log_chance is not None:
            return self.base.log_prob(value) - self._log_chance.reshape(self.batch_shape)
        return bases.log_density(self.base, value)

    def _centre_and_spread(self) -> tuple[Array | float, Array | float]:
        if not self.base.event_shape:
            return bases.centre_and_spread(self.base, *self._ends())
        own = bases.centre_and_spread(self.base.base_dist, *per_row(jnp.result_type(float), *self._ends()))
        return jnp.atleast_1d(own[0]).mean(-1), jnp.atleast_1d(own[1]).mean(-1)

    def _standard_support(self) -> OrderedConstraint:
        """The set whose free coordinates are the latent ones.

        It keeps the base's kind of support. Coordinates of the whole line would put an exponential step
        on a logarithmic scale, which overflows, and whose steep wall makes NUTS diverge.
        """
        lower, upper = standard_ends(*self._ends())
        return OrderedConstraint(self._order, lower=lower, upper=upper)

    def _from_latent(self, latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        standard, log_det = self._standard_support()._constrain(latent)
        centre, spread = self._centre_and_spread()
        value, log_slope = destandardise(standard, centre, spread, *self._ends())
        return value, self._log_kernel(value) + log_det + log_slope

    def _sample_latent(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        centre, spread = self._centre_and_spread()
        standard = standardise(self.sample(key, sample_shape), centre, spread, *self._ends())
        return self._standard_support()._unconstrain(standard)

    def __repr__(self) -> str:
        return f"Ordered({bases.describe(self.base)}, size={self.size}, order={self._order})"


promote_batch_shape.register(Ordered, lambda prior: promote_stacked(prior, "base"))
