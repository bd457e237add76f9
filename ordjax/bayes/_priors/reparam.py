"""The non-centred form of the priors, for models in which their parameters are random."""

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.infer.reparam import Reparam

from ordjax._backend import Array
from ordjax.bayes._priors.vector_prior import VectorPrior
from ordjax.bayes._transforms.support import as_vectors


class _Latent(dist.Distribution):
    """The exact distribution of a prior's latent coordinates."""

    support = constraints.real_vector
    pytree_data_fields = ("prior",)

    def __init__(self, prior: VectorPrior) -> None:
        self.prior = prior
        super().__init__(prior.batch_shape, (prior.event_shape[0] - prior.support._fixed_entries,))

    @property
    def has_rsample(self) -> bool:
        return self.prior.has_rsample

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.prior._sample_latent(key, sample_shape)

    def log_prob(self, value: Array) -> jax.Array:
        return self.prior._from_latent(as_vectors(value))[1] + self.prior._log_constant()


class OrderedReparam(Reparam):
    """Sample an `Ordered`, `Starshaped` or `MonotonicEffect` site in non-centred form.

    Use it when the prior's parameters are random and the data are weak, where the plain site forms a
    funnel with them. The site `name` becomes deterministic, and a free vector `name + "_latent"` is
    sampled in its place. That vector is measured from the base's centre in units of its spread, on the
    log or logit scale if the base is bounded. The model's distribution does not change.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> @numpyro.handlers.reparam(config={"x": oj.bayes.OrderedReparam()})
        ... def model():
        ...     scale = numpyro.sample("scale", dist.LogNormal())
        ...     numpyro.sample("x", oj.bayes.Ordered(dist.Normal(0, scale), 5))
        >>> sorted(numpyro.infer.Predictive(model, num_samples=10)(jax.random.key(0)))
        ['scale', 'x', 'x_latent']
    """

    def __call__(
        self, name: str, fn: dist.Distribution, obs: Array | None
    ) -> tuple[dist.Distribution | None, Array]:
        if obs is not None:
            return fn, obs
        prior, expand_shape, event_dim = self._unwrap(fn)
        if not isinstance(prior, VectorPrior):
            raise ValueError(
                f"OrderedReparam needs an Ordered, Starshaped or MonotonicEffect site, but {name!r} is a "
                f"{type(prior).__name__}. Remove it from the config."
            )
        latent = numpyro.sample(f"{name}_latent", self._wrap(_Latent(prior), expand_shape, event_dim))
        return None, prior._from_latent(as_vectors(latent))[0]
