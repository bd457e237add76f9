"""What a family of means must say about itself.

An observation is a mean `y` of `n` units, with variance `scale² variance(mean) / n`; the dispersion is
`scale²`. Its log density is `log_base(y, n, dispersion) + n log_kernel(y, mean) / dispersion`. For large
counts those terms cancel, so the value comes from the saddle-point form of Loader (2000): the peak, less a
multiple of the deviance. All arrays broadcast.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ordjax._backend import Array, custom_jvp, xp
from ordjax._core.storage import storable
from ordjax._core.types import Flags
from ordjax._families.likelihood import Likelihood
from ordjax._families.links import LOG, Link
from ordjax._inputs.checks import Checks
from ordjax._solvers.log_f import log_quantile

# A weighted count below this is rounding error, and its limit is the end of the support anyway.
NO_EVENTS = 1e-3


class Pools(NamedTuple):
    """Requests for one-sided confidence limits of the mean of one unit, from the `total` of many `units`.

    A limit is an upper one where `is_upper`, and the mean passes it with probability `misses[..., which]`.
    The last axis of `misses` lists a few error rates, and its other axes broadcast against the batch.
    """

    total: Array
    units: Array
    is_upper: Array
    misses: Array
    which: Array

    def at_each(self, values: Array) -> Array:
        """For each request, the entry of `values` that belongs to its error rate."""
        return xp.take_along_axis(
            xp.broadcast_to(values, (*self.which.shape[:-1], values.shape[-1])), self.which, axis=-1
        )

    def log_factor(self, above: Array | float, below: Array | float) -> Array:
        """The log of the limit of a ratio of gamma variables with these shapes, each over its mean."""
        above, below = (shape + xp.zeros_like(self.total) for shape in (above, below))
        shapes = xp.where(self.is_upper, above, below), xp.where(self.is_upper, below, above)
        spread = log_quantile(self.at_each(self.misses), *shapes)
        return xp.where(self.is_upper, spread, -spread)


class Random(Protocol):
    """A source of draws `(draws, groups)`. The two streams, 0 and 1, are independent."""

    def gamma(self, stream: int, count: Array) -> Array:
        """Gamma variables whose shape is `count` plus the prior's pseudo-count."""

    def normal(self) -> Array:
        """Standard normal variables."""


class Splitter(Protocol):
    """A source of draws that split a total. They have the shape and the float type of the first argument."""

    def binomial(self, trials: Array, probability: Array) -> Array: ...

    def beta(self, like: Array, a: Array, b: Array) -> Array: ...

    def hypergeometric(self, sample: Array, own: Array, rest: Array) -> Array:
        """How many of a `sample` from `own + rest` units are among the `own`."""

    def part(self, index: Array | int) -> "Splitter":
        """An independent source for each `index`."""


@dataclass(frozen=True, repr=False)
class Family:
    """An exponential family, in terms of its mean. The defaults suit counts.

    Each subclass is a frozen dataclass, whose fields are its known parameters. Two families are equal, and
    share their compiled programs, only if those are.

    Attributes:
        name: What users pass as `family`.
        support: The ends of the range of the mean.
        link: The scale on which the mean is free.
        noun: What its mean is called on an axis.
        size_argument: The argument of `mle` that says how much one observation holds.
        counts_units: Whether that argument counts units, so that zero marks a missing entry.
        is_discrete: Whether observations are counts, so that an estimate can lie at an end of the support.
        has_free_scale: Whether the scale is in the units of the data, and estimated unless it is given.
            Tests of such a family are exact.
        is_additive: Whether the distribution of a total depends only on the sum of its terms' means.
        follows_units: Whether multiplying the data by a number multiplies any estimate by it.
        takes_starshaped: Whether it has a starshaped fit: by a closed form, or from `loss` and the methods
            after it.
    """

    name: ClassVar[str]
    support: ClassVar[tuple[float, float]] = (0, math.inf)
    link: ClassVar[Link] = LOG
    noun: ClassVar[str] = "mean"
    size_argument: ClassVar[str | None] = None
    counts_units: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    has_free_scale: ClassVar[bool] = False
    is_additive: ClassVar[bool] = False
    follows_units: ClassVar[bool] = True
    takes_starshaped: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        storable(dataclass(frozen=True, repr=False)(cls))

    def __repr__(self) -> str:
        return self.name

    def likelihood(self) -> Likelihood:
        """That of a regression on its link."""
        return Likelihood(family=self, link=self.link)

    def check(self, checks: Checks, y: Array, size: Array | None, missing: Flags) -> None:
        """Require observations that the family can give, unless they are `missing`."""
        checks.require(missing | (y >= 0), f"{self.name} counts cannot be negative. Check the family.", y=y)

    def scale_of(self, size: Array) -> Array:
        """The scale that a size argument gives, if it does not count units."""
        raise NotImplementedError

    def variance(self, mean: Array) -> Array:
        """Of one unit, at dispersion 1."""
        raise NotImplementedError

    def variance_slope(self, mean: Array) -> Array:
        """The derivative of `variance`, which the general form of a regression's Hessian needs."""
        raise NotImplementedError

    def sample(self, random: np.random.Generator, mean: Array, units: Array, dispersion: Array) -> np.ndarray:
        """Draw the mean of `units` units, which are positive. Counts ignore the dispersion."""
        raise NotImplementedError

    def deviance(self, y: Array, mean: Array) -> Array:
        """Twice what one unit's log density at `mean` falls short of its peak, at dispersion 1."""
        raise NotImplementedError

    def log_kernel(self, y: Array, mean: Array) -> Array:
        """The part of one unit's log density that depends on the mean."""
        raise NotImplementedError

    def log_base(self, y: Array, n: Array, dispersion: Array) -> Array:
        """The rest of an observation's log density."""
        raise NotImplementedError

    def log_peak(self, y: Array, n: Array, dispersion: Array) -> Array:
        """An observation's log density when the mean is `y`."""
        return self.log_base(y, n, dispersion) + n * self.log_kernel(y, y) / dispersion

    def log_ratio(self, y: Array, mean: Array, reference: Array) -> Array:
        """`log_kernel` at `mean` less that at `reference`. A form that does not cancel is better."""
        return self.log_kernel(y, mean) - self.log_kernel(y, reference)

    def expected_events(self, mean: Array, dispersion: Array) -> Array:
        """What one unit adds to the count on which the large-sample approximation rests."""
        return mean

    def share_of_total(self, random: Splitter, total: Array, own: Array, rest: Array) -> Array:
        """Draws of what `own` units add to the `total` of `own + rest` with one mean, at dispersion 1."""
        raise NotImplementedError

    def limits(self, pools: Pools, scale: Array, df: Array | None) -> Array:
        """Exact confidence limits. `scale` `(..., 1)` is known, or estimated on `df` degrees of freedom."""
        raise NotImplementedError

    def conjugate_draws(
        self, random: Random, means: Array, units: Array, dispersion: Array
    ) -> tuple[Array, Array]:
        """Posterior draws of free means, and weights under which a pool of them follows its own posterior."""
        raise NotImplementedError

    def loss(self, y: Array, mean: Array) -> Array:
        """Minus `log_kernel`, shifted so as not to be negative. A sum of them has a small relative error."""
        raise NotImplementedError

    def loss_slope(self, y: Array, mean: Array) -> Array:
        """The loss's derivative in the mean."""
        raise NotImplementedError

    def loss_curvature(self, y: Array, mean: Array) -> Array:
        """Its second derivative, which may be negative where the mean is well above `y`."""
        raise NotImplementedError

    def best_level(self, y: Array, weights: Array, shape: Array) -> Array:
        """The multiple `(..., 1)` of `shape` with the least weighted loss."""
        raise NotImplementedError

    def log_density(self, y: Array, n: Array, mean: Array, dispersion: Array) -> Array:
        """Of each observation, constants included. It is zero where `n` is."""
        observed = n > 0
        y, n, mean = xp.where(observed, y, 0.5), xp.where(observed, n, 1), xp.where(observed, mean, 0.5)
        return xp.where(observed, _log_density(self, y, n, mean, dispersion), 0)


def count_limits(pools: Pools, other_shape: Array | float) -> Array:
    """Limits of `events / units`, where the units are a gamma variable of `other_shape`."""
    events = pools.total + pools.is_upper.astype(pools.total.dtype)
    has_none = events < NO_EVENTS
    events = xp.where(has_none, 1, events)
    return xp.where(has_none, 0, events / pools.units * xp.exp(pools.log_factor(events, other_shape)))


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _log_density(family: Family, y: Array, n: Array, mean: Array, dispersion: Array) -> Array:
    return family.log_peak(y, n, dispersion) - n * family.deviance(y, mean) / (2 * dispersion)


@functools.partial(_log_density.defjvp, symbolic_zeros=True)
def _log_density_jvp(family: Family, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """At a count of zero the peak and the deviance have infinite slopes, which the plain form has not."""
    moving = {i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

    def plain(moved: dict[int, Array]) -> Array:
        y, n, mean, dispersion = (moved.get(i, primal) for i, primal in enumerate(primals))
        return family.log_base(y, n, dispersion) + n * family.log_kernel(y, mean) / dispersion

    return _log_density(family, *primals), jax.jvp(plain, ({i: primals[i] for i in moving},), (moving,))[1]
