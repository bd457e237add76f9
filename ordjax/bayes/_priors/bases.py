"""What the priors need from a base distribution, also where NumPyro lacks it."""

import inspect
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, polygamma
from numpyro.distributions import constraints

from ordjax._backend import Array
from ordjax._inputs.arrays import is_traced
from ordjax.bayes._transforms.bounds import End, as_end, from_line, to_line

# The distance between the quartiles of a standard normal.
_QUARTILE_RANGE = 1.349


def entry_support(distribution: dist.Distribution) -> constraints.Constraint:
    """The support, less any declaration that its entries are independent."""
    support = distribution.support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def range_of(distribution: dist.Distribution) -> tuple[Array | float, Array | float]:
    """The ends of the support of each entry."""
    support = entry_support(distribution)
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def support_ends(base: dist.Distribution) -> tuple[End, End]:
    """The lower and upper end of the support of `base`, after checking that it can be a base."""
    if not isinstance(base, dist.Distribution):
        raise ValueError(f"base must be a NumPyro distribution, such as dist.Normal(0, 1); got {base!r}.")
    if base.event_shape:
        raise ValueError(
            f"base must be a distribution of one number, but has event shape {base.event_shape}. "
            "Give the distribution that all entries share, or to Ordered one for each, with to_event(1)."
        )
    support = entry_support(base)
    kinds = (type(constraints.real), constraints.greater_than, constraints.less_than, constraints.interval)
    if not isinstance(support, kinds):
        raise ValueError(
            "base must be continuous on the line, a half line or an interval, "
            f"but {type(base).__name__} has the support {support}."
        )
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    return as_end(lower, "lower"), as_end(upper, "upper")


def shared_ends(entries: dist.Distribution) -> tuple[End, End]:
    """`support_ends` of bases that lie along their last axis, which must agree."""

    def shared(end: End) -> End:
        if end is None or np.ndim(end) == 0:
            return end
        ends = cast(Array, end)
        if ends.shape[-1] > 1 and (is_traced(end) or np.ptp(np.asarray(end), axis=-1).any()):
            raise ValueError("the entries' bases must share their support. Give them the same ends.")
        return ends[..., 0]

    lower, upper = support_ends(entries)
    return shared(lower), shared(upper)


def _unexpanded(base: dist.Distribution) -> dist.Distribution:
    return base.base_dist if isinstance(base, dist.ExpandedDistribution) else base


def show(value: Array | float) -> str:
    """A parameter in a few characters."""
    if is_traced(value) or np.size(value) > 8:
        return f"<array {np.shape(value)}>" if np.ndim(value) else "<traced>"
    shown = np.array2string(np.asarray(value, float), separator=", ", formatter={"all": "{:.4g}".format})
    return " ".join(shown.split())


def describe(base: dist.Distribution) -> str:
    """The family and parameters of `base`, such as `Normal(loc=0, scale=1)`."""
    base = _unexpanded(base.base_dist if isinstance(base, dist.Independent) else base)
    names = [name for name in inspect.signature(type(base)).parameters if name in base.arg_constraints]
    shown = [f"{name}={show(getattr(base, name))}" for name in names if hasattr(base, name)]
    wraps = not names or "base_dist" in inspect.signature(type(base)).parameters
    if wraps and hasattr(base, "base_dist"):
        shown.insert(0, describe(base.base_dist))
    if type(base) is dist.TransformedDistribution:
        shown += [type(transform).__name__ for transform in base.transforms]
    return f"{type(base).__name__}({', '.join(shown)})"


def log_density(base: dist.Distribution, x: jax.Array) -> jax.Array:
    """The sum of the base's log density over the last axis of `x`, whose other axes are a batch."""
    x = jnp.expand_dims(x, range(len(base.batch_shape) + 1 - x.ndim))
    return base.log_prob(jnp.moveaxis(x, -1, 0)).sum(0)


@jax.jit
def _invert_cdf(base: dist.Distribution, probability: jax.Array, lower: End, upper: End) -> jax.Array:
    """Quantiles by bisection on a logarithmic scale, with the derivative that their equation implies."""
    precision = jnp.finfo(probability.dtype)
    fixed, fixed_probability, *ends = jax.lax.stop_gradient((base, probability, lower, upper))

    def point(y: jax.Array) -> jax.Array:
        return jnp.sinh(y) if lower is upper is None else from_line(y, *ends)[0]

    def halve(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        y, step = state
        return jnp.where(fixed.cdf(point(y)) < fixed_probability, y + step, y - step), step / 2

    start = jnp.zeros_like(probability), jnp.log(precision.max) / 4
    x = point(jax.lax.fori_loop(0, precision.nmant + 16, halve, start)[0])
    miss = base.cdf(x) - probability
    density = jnp.maximum(jnp.exp(fixed.log_prob(x)), precision.tiny)
    return x - (miss - jax.lax.stop_gradient(miss)) / density


def quantile(base: dist.Distribution, probability: jax.Array, lower: End, upper: End) -> jax.Array:
    """The base's quantiles, also where NumPyro has none or needs TensorFlow Probability for them."""
    base = _unexpanded(base)
    try:
        return base.icdf(probability)
    except (ImportError, NotImplementedError):
        shape = jnp.broadcast_shapes(probability.shape, base.batch_shape)
        return _invert_cdf(base, jnp.broadcast_to(probability, shape), lower, upper)


def draw(
    base: dist.Distribution, key: jax.Array, shape: tuple[int, ...], size: int, lower: End, upper: End
) -> jax.Array:
    """Independent draws of shape `(*shape, size)`, where `shape` ends in a batch shape that fits the base."""
    try:
        draws = base.expand((size, *shape)).sample(key)
    except ImportError:
        tiny = jnp.finfo(jnp.result_type(float)).tiny
        draws = quantile(base, jax.random.uniform(key, (size, *shape), minval=tiny), lower, upper)
    return jnp.moveaxis(draws, 0, -1)


def logit_beta_moments(first: Array, second: Array) -> tuple[jax.Array, jax.Array]:
    """The mean and standard deviation of the logit of a Beta variable."""
    return digamma(first) - digamma(second), jnp.sqrt(polygamma(1, first) + polygamma(1, second))


def centre_and_spread(base: dist.Distribution, lower: End, upper: End) -> tuple[Array | float, Array | float]:
    """Where the base lies once `to_line` has mapped it, and how wide it is there.

    Any values give a valid reparameterisation, and better ones a faster sampler.
    """
    base = _unexpanded(base)
    if isinstance(base, dist.StudentT):
        return base.loc, base.scale
    if isinstance(base, dist.Beta):
        return logit_beta_moments(base.concentration1 * 1.0, base.concentration0 * 1.0)
    if isinstance(base, dist.Gamma):
        shape = base.concentration * 1.0
        return digamma(shape) - jnp.log(base.rate), jnp.sqrt(polygamma(1, shape))
    try:
        first, third = to_line(_quartiles(base, lower, upper), lower, upper)
    except NotImplementedError:
        return 0.0, 1.0
    return (first + third) / 2, jnp.abs(third - first) / _QUARTILE_RANGE


def _quartiles(base: dist.Distribution, lower: End, upper: End) -> jax.Array:
    """Roughly the two quartiles, in either order, along a new first axis."""
    sides = jnp.array([-0.5, 0.5]).reshape((2,) + (1,) * len(base.batch_shape))
    if isinstance(base, dist.FoldedDistribution):
        raise NotImplementedError("Folding is not monotone, so it does not keep quantiles.")
    if not isinstance(base, dist.TransformedDistribution):
        return quantile(base, 0.5 + sides / 2, lower, upper)
    # The inner distribution may have a formula, where the cdf has no derivative in the parameters.
    ends = support_ends(base.base_dist)
    centre, spread = centre_and_spread(base.base_dist, *ends)
    points = from_line(sides * _QUARTILE_RANGE * spread + centre, *ends)[0]
    for transform in base.transforms:
        points = transform(points)
    return points
