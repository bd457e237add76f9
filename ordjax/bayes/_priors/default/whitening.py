"""Coordinates for the steps `softmax(unevenness * z)` that suit the sampler, however strong the data are.

Weak data leave `z` standard normal, but strong data pin `unevenness * z`, and then `z` lies in a funnel. So
the sampler moves an affine image of `z`, which would be standard normal after a rough normal likelihood
for each log step. The change of variables is exact: that likelihood alters the speed, never the prior.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints

from ordjax._backend import Array


class WhitenedNormal(dist.Distribution):
    """The distribution of coordinates whose image under `to_normal` is standard normal.

    `unevenness * z` is taken to be observed as `guess` with `precision`, up to a shift that softmax ignores.
    The precision of `z` is then a diagonal matrix less one of rank one, which has a closed-form root.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("_location", "_scale", "_direction", "_root")

    def __init__(self, unevenness: jax.Array, guess: Array, precision: Array) -> None:
        diagonal = 1 + unevenness**2 * precision
        pull = precision / diagonal
        total, total_pull = precision.sum(axis=-1, keepdims=True), pull.sum(axis=-1, keepdims=True)
        shift = (pull * guess).sum(axis=-1, keepdims=True) / total_pull
        self._location = unevenness * pull * (guess - shift)
        self._scale = jax.lax.rsqrt(diagonal)
        self._direction = unevenness * precision * self._scale / jnp.sqrt(total)
        self._root = jnp.sqrt(total_pull / total)
        super().__init__(guess.shape[:-1], guess.shape[-1:], validate_args=False)

    def _stretch(self, value: jax.Array, factor: jax.Array) -> jax.Array:
        return value + factor * self._direction * (self._direction * value).sum(axis=-1, keepdims=True)

    def to_normal(self, value: jax.Array) -> jax.Array:
        """The `z` that `value` stands for."""
        return self._location + self._scale * self._stretch(value, 1 / (self._root * (1 + self._root)))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        normal = jax.random.normal(key, self.shape(sample_shape))
        return self._stretch((normal - self._location) / self._scale, -1 / (1 + self._root))

    def log_prob(self, value: jax.Array) -> jax.Array:
        log_densities = jax.scipy.stats.norm.logpdf(self.to_normal(value)) + jnp.log(self._scale)
        return log_densities.sum(axis=-1) - jnp.log(self._root[..., 0])
