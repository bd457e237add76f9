"""The scales on which a mean is free, for regression and for priors."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ordjax._backend import Array, ops, xp
from ordjax._core.storage import storable

# The log of a hazard beyond which nothing survives in any float type, and whose square still fits in one.
_HIGHEST_LOG_HAZARD = 30


class Tails(NamedTuple):
    """Of a distribution function: `log F`, `log(1 - F)`, `F' / F`, `F' / (1 - F)`, `F'' / F'`."""

    log_below: Array
    log_above: Array
    reverse_hazard: Array
    hazard: Array
    bend: Array


@dataclass(frozen=True, repr=False)
class Link:
    """An increasing function from a mean `μ` to a linear predictor `η`."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        storable(cls)

    def __repr__(self) -> str:
        return self.name

    def __call__(self, mean: Array) -> Array:
        raise NotImplementedError

    def inverse(self, eta: Array) -> Array:
        raise NotImplementedError

    def mean_slope(self, mean: Array) -> Array:
        """`dμ/dη`, as a function of the mean."""
        raise NotImplementedError

    def mean_curvature(self, mean: Array) -> Array:
        """`d²μ/dη²`, as a function of the mean."""
        raise NotImplementedError

    def tails(self, eta: Array) -> Tails:
        """Of the inverse, if that is a distribution function, in forms that keep their digits."""
        raise NotImplementedError


class Identity(Link):
    name = "identity"

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, mean: Array) -> Array:
        return 1 + 0 * mean

    def mean_curvature(self, mean: Array) -> Array:
        return 0 * mean


class Log(Link):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return xp.log(mean)

    def inverse(self, eta: Array) -> Array:
        return xp.exp(eta)

    def mean_slope(self, mean: Array) -> Array:
        return mean

    mean_curvature = mean_slope


class Logit(Link):
    name = "logit"

    def __call__(self, mean: Array) -> Array:
        return xp.log(mean) - xp.log1p(-mean)

    def inverse(self, eta: Array) -> Array:
        return ops.sigmoid(eta)

    def mean_slope(self, mean: Array) -> Array:
        return mean * (1 - mean)

    def mean_curvature(self, mean: Array) -> Array:
        return mean * (1 - mean) * (1 - 2 * mean)

    def tails(self, eta: Array) -> Tails:
        below, above = -xp.logaddexp(0, -eta), -xp.logaddexp(0, eta)
        return Tails(below, above, xp.exp(above), xp.exp(below), -xp.tanh(eta / 2))


class Probit(Link):
    name = "probit"

    def __call__(self, mean: Array) -> Array:
        return ops.ndtri(mean)

    def inverse(self, eta: Array) -> Array:
        return ops.ndtr(eta)

    def mean_slope(self, mean: Array) -> Array:
        return xp.exp(-(self(mean) ** 2) / 2) / math.sqrt(2 * math.pi)

    def mean_curvature(self, mean: Array) -> Array:
        return -self(mean) * self.mean_slope(mean)

    def tails(self, eta: Array) -> Tails:
        below, above, density = ops.log_ndtr(eta), ops.log_ndtr(-eta), -(eta**2 + math.log(2 * math.pi)) / 2
        return Tails(below, above, xp.exp(density - below), xp.exp(density - above), -eta)


class LogHazard(Link):
    """The complementary log-log: the log of the cumulative hazard that gives a probability of failure."""

    name = "log hazard"

    def __call__(self, mean: Array) -> Array:
        return xp.log(-xp.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -xp.expm1(-xp.exp(eta))

    def mean_slope(self, mean: Array) -> Array:
        return -(1 - mean) * xp.log1p(xp.where(mean < 1, -mean, 0))

    def mean_curvature(self, mean: Array) -> Array:
        return self.mean_slope(mean) * (1 + xp.log1p(xp.where(mean < 1, -mean, 0)))

    def tails(self, eta: Array) -> Tails:
        inner = xp.clip(eta, -_HIGHEST_LOG_HAZARD, _HIGHEST_LOG_HAZARD)
        hazard, nearest = xp.exp(xp.minimum(eta, inner)), xp.exp(inner)
        below = xp.log(-xp.expm1(-nearest))
        return Tails(
            below + xp.minimum(eta - inner, 0), -hazard, xp.exp(inner - nearest - below), hazard, 1 - hazard
        )


class Cloglog(LogHazard):
    """The same function, under the name that it has in a regression."""

    name = "cloglog"


IDENTITY, LOG, LOGIT = Identity(), Log(), Logit()
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, Probit(), Cloglog(), LogHazard())}
