"""What the Bayesian layer needs to know about a fit, whichever estimator made it."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeAlias, dataclass_transform

import numpy as np
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.labels import Labels
from ordjax._core.records import Record
from ordjax._core.types import ArrayInput
from ordjax._families import Family
from ordjax._results.base import Result
from ordjax.bayes._priors.default.additive import AdditivePrior
from ordjax.bayes._priors.default.prior import StepPrior
from ordjax.orders._base import Order

# A lower and an upper bound for each mean, or None if there are none.
Bounds: TypeAlias = tuple[Array, Array] | None
# Rounding to these makes a count whole again, after it was divided by its units.
_COUNT_DECIMALS = 6
# A beta or a gamma distribution needs positive parameters.
_TINY = 1e-12
# A vague prior can draw a mean whose counts NumPy's integers would not hold.
_LARGEST_COUNT = 1e15


class Observed(Record):
    """The data of a fit. It holds no labels, so that fits of one shape share their compiled programs."""

    def observe(self, mean: Array) -> None:
        """Sample any other parameters and add the log-likelihood, inside a NumPyro model."""
        raise NotImplementedError

    def pointwise(self, draw: dict[str, Array]) -> Array:
        """Each observation's log-likelihood, with its constants, at draws with any leading axes."""
        raise NotImplementedError

    def without_rows(self) -> Self:
        """Only what `observe` needs, so that no program depends on the number of observations."""
        return self

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """For each observation that is not missing, its position in `pointwise` and its value."""
        raise NotImplementedError

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        """New values of what is `observed`, for each draw on the first axis, within a plain call."""
        raise ValueError("the data of this fit cannot be simulated. Leave out predictive and the check.")

    @property
    def adds_up(self) -> bool:
        """Whether the sum of `pointwise` is known to be the factor of `observe`, but for a constant."""
        return False


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclass(frozen=True, kw_only=True)
class Problem:
    """One concrete fit, in NumPy and float64.

    Attributes:
        subject: What the means are, for titles.
        dtype: The float type of results.
        index: The labels of each axis of the means.
        bounds: A lower and an upper bound for each mean, if the fit had any; they include `support`.
        support: The range in which the likelihood is defined.
        order: What the means obey, or None if that is no `Order`.
        groups: For correlated means, the same fit as independent groups, from which an evidence starts.
        method: What `compare` uses unless it is told otherwise.
    """

    subject: str
    dtype: np.dtype
    index: tuple[Labels, ...]
    unrestricted: np.ndarray
    mle: np.ndarray
    likelihood: Observed
    order: Order | None = None
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    support: tuple[float, float] = (-np.inf, np.inf)
    groups: "Problem | None" = None
    method: str = "nuts"

    # What else to try when NUTS fails.
    remedy: ClassVar[str] = 'method="quadrature" (on a chain) and method="projection" need no MCMC.'

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True)(cls)

    def common_fields(self, **changes: object) -> dict[str, Any]:
        """The fields above, for another kind of problem on the same data."""
        return {field.name: getattr(self, field.name) for field in fields(Problem)} | changes

    def check_method(self, method: str, prior: object) -> None:
        """Raise if `compare` cannot use this method and prior, unless the method itself will."""
        if method == "gibbs":
            raise ValueError('method="gibbs" is for a result of interval_censored. Leave out method.')

    def normalised(self, means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The draws of a sampler as those of the means, which they are unless a subclass rescales them."""
        return means

    def check_sampling(self) -> None:
        """Raise if the likelihood is too costly for a NumPyro model."""

    def check_prior(self, prior: dist.Distribution | None) -> None:
        """Raise if a user's prior would impose another order than the fit's."""

    def default_prior(self) -> StepPrior | AdditivePrior:
        """The prior of `compare` and `model` when the user gives none."""
        raise NotImplementedError

    def named_prior(self, priors: Mapping[str, dist.Distribution]) -> AdditivePrior:
        """The default prior, with the user's for some of its parts."""
        raise ValueError("prior takes names only for a regression. Give one distribution over the means.")

    def variables(self) -> list[tuple[str, int | slice, Labels | None]]:
        """The parts of the means that have names of their own, with their positions and any labels."""
        return []

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        """Draws from an unrestricted posterior with the means projected, and the name of its prior."""
        raise NotImplementedError

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        """What `fit` would give at `new` for each draw of the `sites`, which is their first axis."""
        raise ValueError(f"a fit of {self.subject} has no values at new points. Use the comparison's draws.")

    def with_new_offset(self, offset: ArrayInput) -> Self:
        """The problem whose `predict` adds this offset."""
        raise ValueError("offset is for the new rows of a regression. Leave it out.")


def observed_rows(units: Array, counts: Array | None) -> np.ndarray:
    """The position of each row that has data, as many times as it occurred."""
    return np.repeat(np.arange(len(units)), (units > 0) * (1 if counts is None else counts.astype(int)))


def as_recorded(family: Family, y: Array, units: Array) -> np.ndarray:
    """Means of `units` units as the user records them: counts are totals."""
    return np.round(y * units, _COUNT_DECIMALS) if family.counts_units else np.asarray(y)


def new_rows(
    family: Family, rng: np.random.Generator, mean: Array, units: Array, dispersion: Array
) -> np.ndarray:
    """Draws of rows as they are recorded. Overdispersed counts each draw a beta or a gamma mean first."""
    if family.is_discrete and np.any(dispersion > 1):
        excess = np.maximum(dispersion - 1, _TINY)
        if family.support[1] == 1:
            size = np.maximum((units - 1) / excess - 1, _TINY)
            mean = rng.beta(size * mean + _TINY**2, size * (1 - mean) + _TINY**2)
        else:
            spread = excess * (family.variance(mean) + _TINY) / (mean + _TINY) / units
            mean = rng.gamma(mean / spread, spread)
    if family.is_discrete:
        mean = np.minimum(mean, _LARGEST_COUNT / units)
    return as_recorded(family, family.sample(rng, mean, units, dispersion), units)


def bounds_within(support: tuple[float, float], size: int, lower: Array | None, upper: Array | None) -> Any:
    """A fit's optional concrete bounds as the `bounds` of its problem."""
    if lower is None and upper is None:
        return None
    return tuple(
        np.clip(np.broadcast_to(end if bound is None else np.asarray(bound, float), size), *support)
        for bound, end in zip((lower, upper), support, strict=True)
    )


def pseudo_count(size: int) -> float:
    """What a vague prior adds to each of `size` counts.

    Jeffreys's half would add up when groups pool, and outweigh sparse data. This amount biases no pool by
    more than half a count would bias one of its groups, in units of their standard errors.
    """
    return 0.5 / size**0.5
