"""What the priors share."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions.batch_util import promote_batch_shape

from ordjax._inputs.arrays import is_traced
from ordjax.bayes._transforms.bounds import from_line, per_row
from ordjax.bayes._transforms.support import VectorConstraint, as_vectors


@jax.jit
def _screen(support: VectorConstraint, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which vectors are in the support, and `value` with a harmless constant in place of the others.

    A base may give NaN outside its support, and that would pass through a mask into the gradient.
    """
    inside = support(value)
    harmless, _ = from_line(jnp.zeros(1, value.dtype), *per_row(value.dtype, support.lower, support.upper))
    return inside, jnp.where(inside[..., None], value, jax.lax.stop_gradient(harmless))


class VectorPrior(dist.Distribution):
    """A distribution over one of this package's sets of vectors.

    Besides its density and draws, it has latent coordinates for `OrderedReparam`: free vectors whose
    distribution depends as little as possible on the prior's parameters.
    """

    pytree_data_fields: tuple[str, ...] = ("_support",)

    def log_prob(self, value: Any) -> jax.Array:
        """The log density of vectors of shape `(..., size)`, and minus infinity outside the support."""
        value = as_vectors(value)
        if value.shape[-1:] != self.event_shape:
            raise ValueError(
                f"value has shape {value.shape}, but the prior is over vectors of {self.event_shape[0]} "
                "entries. Put the entries on the last axis."
            )
        inside, safe = _screen(self.support, value)
        if self._validate_args and not is_traced(inside):
            self._validate_sample(value)
        # Adding, unlike selecting, keeps the NaN that marks a row with a bad traced parameter.
        return self._log_kernel(safe) + self._log_constant() + jnp.where(inside, 0, -jnp.inf)

    def _log_constant(self) -> float:
        """The part of the log density that depends neither on the value nor on any parameter."""
        return 0.0

    def _log_kernel(self, value: jax.Array) -> jax.Array:
        """The rest of the log density, for a value in the support."""
        raise NotImplementedError

    def _from_latent(self, latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value that `latent` stands for, and the log density of `latent` without the constant."""
        raise NotImplementedError

    def _sample_latent(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        raise NotImplementedError


def promote_stacked(prior: VectorPrior, inner: str) -> VectorPrior:
    """A prior that NumPyro's `scan` has stacked, with the batch shape of its distribution `inner`.

    NumPyro's own rule sees only array parameters, and would line up the steps with a plate's axis.
    """
    promoted, source = copy.copy(prior), promote_batch_shape(getattr(prior, inner))
    axes = len(source.batch_shape)
    setattr(promoted, inner, source)
    promoted._support = prior.support._stacked(axes - len(prior.batch_shape), axes)
    dist.Distribution.__init__(promoted, source.batch_shape, prior.event_shape)
    return promoted
