"""The bases that quadrature uses when none is given, and the density of any base."""

import math
from typing import TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

from ordjax._backend import Array, on_host, on_xla, xp
from ordjax._core.records import Record, static
from ordjax._families import FAMILIES
from ordjax.bayes._models.means import MeansLikelihood
from ordjax.bayes._priors.bases import range_of
from ordjax.bayes._priors.user import Portable, restored

# For each link: the distribution, its parameters, and the family whose likelihood has its form.
_KINDS = {
    "identity": ("Normal", "loc", "scale", "normal"),
    "log": ("Gamma", "concentration", "rate", "poisson"),
    "logit": ("Beta", "concentration1", "concentration0", "binomial"),
}


class Conjugate(Record):
    """A normal, gamma or beta base with NumPyro's two parameters. Unlike NumPyro's, it compiles nothing."""

    first: Array
    second: Array
    link: str = static()

    @property
    def range(self) -> tuple[float, float]:
        return FAMILIES[_KINDS[self.link][3]].support

    def log_prob(self, x: Array) -> Array:
        if self.link == "identity":
            return -(((x - self.first) / self.second) ** 2 + math.log(2 * math.pi)) / 2 - xp.log(self.second)
        # As a likelihood of pseudo-observations, it keeps its digits however sharp it is.
        family = FAMILIES[_KINDS[self.link][3]]
        units = xp.asarray(self.second + self.first * (self.link == "logit"))
        mean = self.first / units
        constant = xp.log(units * family.variance(mean)) + family.log_peak(mean, units, xp.ones_like(units))
        return constant - units * family.deviance(mean, x) / 2 - xp.log(family.variance(x))

    def __str__(self) -> str:
        name, first, second, _ = _KINDS[self.link]
        return f"{name}({first}={self.first:.4g}, {second}={self.second:.4g})"


Base: TypeAlias = Conjugate | Portable


def matched_base(likelihood: MeansLikelihood) -> Conjugate:
    """The base of the default `Steps`, which covers the range of the MLE and a margin for its error.

    Every further level pays for the width of the base, so a much wider one would hide small steps.
    """
    means, link = likelihood.rough_estimate()[0], likelihood.family.link.name
    low, high = means.min(), means.max()
    centre = (low + high) / 2
    units = xp.nanmedian(xp.where(likelihood.weights > 0, likelihood.weights, np.nan))
    error = xp.sqrt(likelihood.dispersion * likelihood.family.variance(centre) / units)
    spread = xp.hypot((high - low) / 8**0.5, 6**0.5 * error)
    if link == "identity":
        return Conjugate(first=centre, second=spread, link=link)

    def shape(matched: Array, ratio: Array) -> Array:
        """At least 1, unless the means span so large a `ratio` that the least would have no density."""
        most = xp.maximum(8 / xp.maximum(xp.log(ratio) ** 2, 1e-14), 0.5)
        return xp.minimum(xp.maximum(matched, 1), most)

    if link == "log":
        first = shape((centre / spread) ** 2, high / low)
        return Conjugate(first=first, second=xp.sqrt(first) / spread, link=link)
    total = centre / spread * (1 - centre) / spread - 1
    first, second = shape(centre * total, high / low), shape((1 - centre) * total, (1 - low) / (1 - high))
    return Conjugate(first=first, second=second, link=link)


def unit_base(likelihood: MeansLikelihood, units: float) -> Conjugate:
    """A base about as wide as an observation of so many `units`, as a Bayes factor needs."""
    means, weights, link = likelihood.means, likelihood.weights, likelihood.family.link.name
    centre = np.average(means, weights=weights)
    if link == "identity":
        variance = np.average((means - centre) ** 2, weights=weights) + likelihood.dispersion / units
        return Conjugate(first=centre, second=np.sqrt(variance), link=link)
    second = 1.0 if link == "logit" else 1 / (centre or likelihood.rough_estimate()[0].min())
    return Conjugate(first=np.array(1.0), second=np.array(second), link=link)


def range_of_base(base: Base) -> tuple[Array | float, Array | float]:
    """The ends of the support of a `Conjugate`, or of what `portable` gives."""
    return base.range if isinstance(base, Conjugate) else range_of(restored(base))


@jax.jit
def _log_prob(base: Portable, means: Array) -> Array:
    return restored(base).log_prob(means)


def log_base(base: Base, means: Array) -> Array:
    """Only JAX can run a NumPyro density, so a plain call pads the `means` to one of a few sizes."""
    if isinstance(base, Conjugate):
        return base.log_prob(means)
    if not on_host():
        return _log_prob(base, means)
    if type(beta := restored(base)) is dist.Beta:  # NumPyro's takes seconds to compile.
        return Conjugate(first=beta.concentration1, second=beta.concentration0, link="logit").log_prob(means)
    spare = max(512, 1 << len(means).bit_length()) - len(means)
    return on_xla(_log_prob, base, np.pad(means, (0, spare), mode="edge"))[: len(means)]
