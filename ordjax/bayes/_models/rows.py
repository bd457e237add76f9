"""The NumPyro site that observes each row of a fit, for any likelihood."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Message, Messenger

from ordjax._backend import Array, in_working_type, route
from ordjax.bayes._models.base import Observed

_FACTOR = "log_likelihood"


class WithoutFactor(Messenger):
    """Keeps a likelihood's factor from the sampler, and gives all its sites by their names in any scope."""

    def __enter__(self) -> dict[str, Message]:
        super().__enter__()
        self.sites: dict[str, Message] = {}
        return self.sites

    def process_message(self, msg: Message) -> None:
        self.sites[msg["name"]] = msg
        msg["stop"] = msg["name"] == _FACTOR


class _Rows(dist.Distribution):
    """The rows at one `draw` of the parameters. It can draw new ones, but scores only the fit's `values`."""

    support = dist.constraints.real
    pytree_data_fields = ("likelihood", "draw", "values", "log_densities")

    def __init__(
        self, likelihood: Observed, draw: dict[str, Array], values: Array, log_densities: Array
    ) -> None:
        self.likelihood, self.draw, self.values, self.log_densities = likelihood, draw, values, log_densities
        super().__init__(values.shape[:1], values.shape[1:], validate_args=False)

    def log_prob(self, value: Array) -> jax.Array:
        is_own = jnp.isclose(value, self.values, atol=0, equal_nan=True)
        return jnp.where(is_own.all(-1) if self.event_shape else is_own, self.log_densities, jnp.nan)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        result = jax.ShapeDtypeStruct(self.shape(sample_shape), self.log_densities.dtype)

        def in_numpy(seed: Array, *arrays: object) -> np.ndarray:
            with route():
                likelihood, draw = in_working_type(jax.device_get(arrays), float)
                draws = {name: np.repeat(x[None], math.prod(sample_shape), 0) for name, x in draw.items()}
                values = likelihood.replicate(np.random.default_rng(np.asarray(seed)), draws)
            return values.astype(result.dtype).reshape(result.shape)

        seed = jax.random.bits(key, (4,), np.uint32)
        return jax.pure_callback(in_numpy, result, seed, self.likelihood, self.draw, vmap_method="sequential")


def observe_rows(
    likelihood: Observed, positions: Array, values: Array, mean: Array, sites: dict[str, Message]
) -> None:
    """Observe the rows in place of the factor among `sites`. The posterior stays as it was."""
    whole = numpyro.deterministic(_FACTOR, sites.pop(_FACTOR)["fn"].log_factor)
    draw = {"mean": mean} | {name: site["value"] for name, site in sites.items()}
    log_densities = likelihood.pointwise(draw)[positions]
    numpyro.sample("y", _Rows(likelihood, draw, values, log_densities), obs=values)
    if not likelihood.adds_up:
        numpyro.factor("remainder", whole - log_densities.sum())
