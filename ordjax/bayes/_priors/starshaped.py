"""Priors over starshaped means."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.batch_util import promote_batch_shape

from ordjax._backend import Array
from ordjax._inputs.checks import check_integer
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.vector_prior import VectorPrior, promote_stacked
from ordjax.bayes._transforms import running_means
from ordjax.bayes._transforms.bounds import from_line, log_gap, per_row, strictly_inside
from ordjax.bayes._transforms.constraints import StarshapedConstraint
from ordjax.orders._kinds import StarshapedOrder


class Starshaped(VectorPrior):
    """Means that are each at least, or at most, the weighted average of those before (Shaked, 1979).

    Write `r_m` for the weighted average of the first `m` means, and `W_m` for their total weight.

    - Upper: `r` is `Ordered(base, size)`, and the density is `n! Π f(r_m) w_m / W_m`. The means can
      exceed the base's upper end, and are negative only if the base can be.
    - Lower: the first mean is from `base`, and each later one is uniform between zero and the average
      before it. The density is `f(μ_1) / (r_1 ... r_{n-1})`.

    Args:
        base: A continuous NumPyro distribution of one number. On the lower side it must not be negative.
        size: The number of means.
        side: `"upper"` or `"lower"`.
        weights: Positive, of shape `(..., size)`. Leading axes broadcast with the base's batch shape.
            None means equal weights.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> import numpyro.distributions as dist
        >>> prior = oj.bayes.Starshaped(dist.Exponential(1.0), 3, weights=[2, 1, 1])
        >>> prior
        Starshaped(Exponential(rate=1), size=3, side=upper, weights=[2, 1, 1])
        >>> print(prior.support(prior.sample(jax.random.key(0), (1000,))).all())
        True
    """

    pytree_data_fields = ("_source",)
    pytree_aux_fields = ("size", "side", "_order")

    def __init__(
        self,
        base: dist.Distribution,
        size: int,
        side: str = "upper",
        weights: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        lower, upper = bases.support_ends(base)
        self.size = check_integer("size", size, minimum=1)
        self._support = StarshapedConstraint(side, weights, lower=lower, upper=upper)
        self._support._check_size(self.size)
        self.side, self._order = side, StarshapedOrder(side)
        try:
            batch_shape = jnp.broadcast_shapes(base.batch_shape, self._support._batch_shape())
        except ValueError:
            raise ValueError(
                f"weights has shape {np.shape(weights)}, whose leading axes do not broadcast "
                f"with the base's batch shape {base.batch_shape}."
            ) from None
        # What is drawn from the base: all running means, or the first mean alone.
        self._source = Ordered(base.expand(batch_shape), self.size if side == "upper" else 1)
        super().__init__(batch_shape, (self.size,), validate_args=validate_args)

    @property
    def base(self) -> dist.Distribution:
        """The base distribution, with the prior's batch shape."""
        return self._source.base

    @property
    def weights(self) -> Array | None:
        """The weights, or None if they are equal."""
        return self._support.weights

    @property
    def has_rsample(self) -> bool:
        """Whether draws can be differentiated in the base's parameters."""
        return self.base.has_rsample

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Exact independent draws, of shape `(*sample_shape, *batch_shape, size)`."""
        source_key, fraction_key = jax.random.split(key)
        source = self._source.sample(source_key, sample_shape)
        if self.side == "upper":
            return running_means.from_running(source, jnp.diff(source), self.weights)
        fractions = jax.random.uniform(fraction_key, (*source.shape[:-1], self.size - 1), source.dtype)
        return running_means.from_fractions(source, fractions, self.weights)[0]

    def _log_constant(self) -> float:
        return self._source._log_constant()

    def _log_kernel(self, value: jax.Array) -> jax.Array:
        means = running_means.running_means(value, self.weights)
        if self.side == "lower":
            return self._source._log_kernel(value[..., :1]) - log_gap(means[..., :-1]).sum(-1)
        means = strictly_inside(means, *per_row(means.dtype, *self._source._ends()))
        return self._source._log_kernel(means) - jnp.log(running_means.leverage(self.weights, means)).sum(-1)

    def _from_latent(self, latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        source, log_density = self._source._from_latent(latent[..., : self._source.size])
        if self.side == "upper":
            return running_means.from_running(source, jnp.diff(source), self.weights), log_density
        fractions, log_slopes = from_line(latent[..., 1:], *per_row(latent.dtype, 0, 1))
        means, _ = running_means.from_fractions(source, fractions, self.weights)
        return means, log_density + log_slopes.sum(-1)

    def _sample_latent(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        source_key, fraction_key = jax.random.split(key)
        source = self._source._sample_latent(source_key, sample_shape)
        shape = (*source.shape[:-1], self.size - self._source.size)
        return jnp.concatenate([source, jax.random.logistic(fraction_key, shape, source.dtype)], -1)

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", weights={bases.show(self.weights)}"
        return f"Starshaped({bases.describe(self.base)}, size={self.size}, side={self.side}{weights})"


promote_batch_shape.register(Starshaped, lambda prior: promote_stacked(prior, "_source"))
