"""A user's priors for single numbers, by name, in place of parts of a regression's default prior."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.labels import show_labels
from ordjax._core.records import Record, static
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.user import Portable, portable, restored


class NamedPrior(Record):
    """The `distribution` of one number, which the sampler measures from `origin` in steps of `unit`."""

    distribution: Portable
    origin: Array
    unit: Array
    site: str = static()

    def draw(self) -> Array:
        """Sample the number, inside a NumPyro model."""
        prior = restored(self.distribution)
        measured = dist.transforms.AffineTransform(-self.origin / self.unit, 1 / self.unit, prior.support)
        return self.origin + self.unit * numpyro.sample(
            self.site, dist.TransformedDistribution(prior, measured)
        )


def named_prior(site: str, prior: dist.Distribution, estimate: float, error: float) -> NamedPrior:
    """`prior`, measured from where it and a rough estimate with this standard error would meet."""
    try:
        mean, variance = float(prior.mean), float(prior.variance)
    except NotImplementedError:
        mean = variance = np.inf
    if 0 < variance < np.inf:
        share = error**2 / (error**2 + variance)
        estimate, error = estimate + share * (mean - estimate), (share * variance) ** 0.5
    return NamedPrior(
        distribution=portable(prior), origin=np.array(estimate), unit=np.array(error), site=site
    )


def by_name(
    priors: Mapping[str, dist.Distribution], coefficients: Sequence[str], terms: Sequence[str]
) -> dict[str, dist.Distribution]:
    """The checked priors of coefficients and of terms' spans. A factor's is that of each level."""
    found: dict[str, dist.Distribution] = {}
    for name, prior in priors.items():
        levels = [own for own in coefficients if own.startswith(f"{name}[") and "]:" not in own]
        if not (levels or name in (*coefficients, *terms)):
            known = show_labels(np.array([*terms, *coefficients], object))
            raise ValueError(
                f"prior names {name!r}, which is no shaped term or coefficient. Use one of {known}."
            )
        if not isinstance(prior, dist.Distribution) or prior.shape() or prior.is_discrete:
            raise ValueError(
                f"prior[{name!r}] must be a continuous NumPyro distribution of one number, such as "
                f"dist.HalfNormal(1); got {prior!r}."
            )
        if name in terms and bases.range_of(prior)[0] < 0:
            raise ValueError(
                f"prior[{name!r}] is for the term's span, which cannot be negative, whichever way the term "
                "runs. Use a distribution such as dist.HalfNormal."
            )
        found |= {own: priors.get(own, prior) for own in levels or [name]}
    return found
