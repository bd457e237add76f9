"""The effect of an ordinal predictor."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import betaln, gammaln
from numpyro.distributions import constraints

from ordjax._inputs.arrays import as_floats, float_type
from ordjax._inputs.checks import Checks, is_finite
from ordjax._kernels.arithmetic import with_value
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.vector_prior import VectorPrior
from ordjax.bayes._transforms import chain
from ordjax.bayes._transforms.bounds import log_gap
from ordjax.bayes._transforms.constraints import MonotonicEffectConstraint, from_zero_to_one


def _accumulate(steps: jax.Array) -> jax.Array:
    inner = chain.undo_rounding(jnp.cumsum(steps[..., :-1], -1))
    return from_zero_to_one(with_value(inner, jnp.minimum(inner, 1)))


class MonotonicEffect(VectorPrior):
    """A vector that rises from 0 to 1 in Dirichlet steps (Bürkner and Charpentier, 2020).

    For a predictor with `k` ordered levels, give `k - 1` concentrations. A draw has `k` entries, and
    `slope * effect[level]` enters the linear predictor, so that `slope` is the difference between the
    last level and the first. The density is that of the Dirichlet distribution at the steps.

    Concentrations well below 1 give steps too small for floats to hold beside their sum: below 0.5 in
    float32, or 0.2 in float64, sample with `OrderedReparam`, which keeps the steps' logarithms.

    Args:
        concentration: Positive, of shape `(..., k - 1)`. Ones make all shapes equally likely, and larger
            equal values favour a straight line.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> prior = oj.bayes.MonotonicEffect([1.0, 1.0, 2.0])
        >>> print(prior.mean)
        [0.   0.25 0.5  1.  ]
    """

    arg_constraints: ClassVar = {"concentration": constraints.independent(constraints.positive, 1)}
    reparametrized_params: ClassVar = ["concentration"]
    pytree_data_fields = ("concentration",)

    def __init__(self, concentration: Any, *, validate_args: bool | None = None) -> None:
        concentration = as_floats(concentration, "concentration", float_type(concentration))
        if concentration.ndim == 0 or concentration.shape[-1] == 0:
            raise ValueError(
                f"concentration has shape {concentration.shape}, but needs one entry for each step. "
                "For k levels, pass jnp.ones(k - 1)."
            )
        checks = Checks()
        checks.require(
            (concentration > 0) & is_finite(concentration),
            "concentration must be positive and finite. Use 1 for no preference.",
            concentration=concentration,
        )
        (self.concentration,) = checks.nan_if_bad(concentration)
        self._support = MonotonicEffectConstraint()
        *batch_shape, steps = concentration.shape
        super().__init__(tuple(batch_shape), (steps + 1,), validate_args=validate_args)

    @property
    def mean(self) -> jax.Array:
        """The mean of each entry."""
        return _accumulate(self.concentration / jnp.sum(self.concentration, -1, keepdims=True))

    @property
    def variance(self) -> jax.Array:
        """The variance of each entry, whose distribution is a Beta."""
        return self.mean * (1 - self.mean) / (1 + jnp.sum(self.concentration, -1, keepdims=True))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Exact independent draws, of shape `(*sample_shape, *batch_shape, k)`."""
        concentration = jnp.asarray(self.concentration)
        shape = (*sample_shape, *self.batch_shape)
        return _accumulate(jax.random.dirichlet(key, concentration, shape, concentration.dtype))

    def _log_kernel(self, value: jax.Array) -> jax.Array:
        # A tie stands for a step just below the spacing of the floats, not for zero.
        resolution = jax.lax.stop_gradient(jnp.finfo(value.dtype).eps / 4 * value[..., 1:])
        log_steps = log_gap(jnp.maximum(jnp.diff(value), resolution))
        terms = (self.concentration - 1) * log_steps - gammaln(self.concentration)
        return terms.sum(-1) + gammaln(jnp.sum(self.concentration, -1))

    def _splits(self) -> tuple[jax.Array, jax.Array]:
        """The concentration on either side of each split of the bisection. The splits are independent."""
        size = self.event_shape[0] - 2
        paths = chain.bisection(size).paths
        totals = jnp.zeros((*self.concentration.shape[:-1], 2 * size + 1), self.concentration.dtype)
        totals = totals.at[..., paths].add(jnp.asarray(self.concentration)[..., None, :])
        return totals[..., :size], totals[..., size:-1]

    def _from_latent(self, latent: jax.Array) -> tuple[jax.Array, jax.Array]:
        left, right = self._splits()
        centre, spread = bases.logit_beta_moments(left, right)
        split = centre + spread * latent
        to_left, to_right = jax.nn.log_sigmoid(split), jax.nn.log_sigmoid(-split)
        log_density = left * to_left + right * to_right - betaln(left, right) + jnp.log(spread)
        return _accumulate(jnp.exp(chain.log_gaps(to_left, to_right))), log_density.sum(-1)

    def _sample_latent(self, key: jax.Array, sample_shape: tuple[int, ...]) -> jax.Array:
        left, right = self._splits()
        centre, spread = bases.logit_beta_moments(left, right)
        sides = jnp.stack([left, right], -1)
        logs = jax.random.loggamma(key, sides, (*sample_shape, *sides.shape), sides.dtype)
        return (logs[..., 0] - logs[..., 1] - centre) / spread

    def __repr__(self) -> str:
        return f"MonotonicEffect({bases.show(self.concentration)})"
