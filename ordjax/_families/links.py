"""The scales on which a mean is free, for regression and for priors."""

from dataclasses import dataclass
from typing import ClassVar

from ordjax._backend import Array, ops, xp
from ordjax._core.storage import storable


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


IDENTITY, LOG, LOGIT = Identity(), Log(), Logit()
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, LogHazard())}
