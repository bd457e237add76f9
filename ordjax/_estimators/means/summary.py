"""What a fit of means tells the layers above it."""

import dataclasses
from typing import Any

import numpy as np

from ordjax._backend import Array, in_working_type, xp
from ordjax._core.labels import Labels
from ordjax._core.records import Record, static
from ordjax._estimators.clusters import Clustering
from ordjax._estimators.means.dispersion import Dispersion, Variances
from ordjax._estimators.means.observations import Observations, SubgroupObservations
from ordjax._families import Family, as_family
from ordjax._kernels.segments import power_of_two
from ordjax.orders._base import Order


class MeansSummary(Record):
    """The groups of a fit by `mle`. After a plain call its arrays are NumPy's, in float64.

    Attributes:
        estimate: The MLE `(..., k)`.
        means: Each group's own mean `(..., k)`; NaN for an empty one.
        weights: The units in each group `(..., k)`. A mean has variance `scale² variance(mean) / weights`.
        scale: Shape `(...)`. Unless `is_scale_known`, it is estimated within groups, or NaN if it cannot be.
        within_df: The observations less the groups that have any, `(...)`.
        lower: The bound on each mean `(..., k)`, or None. Likewise `upper`.
        converged: Shape `(...)`.
        observations: The rows behind the groups. For a batch from `by`, only its members have their own.
        dispersion: What replicates show of it, where the fit took on trust that it is 1, or alike in all
            groups.
        covariance: Of the means `(..., k, k)`, if they are correlated, up to `scale²`.
        reference: The position of a group whose mean is 0 by definition. Its variance in `covariance` is
            noise that all groups share, which is no part of a difference.
        log_constant: The log-likelihood at the estimate `(...)`; for a normal scale that is not known, only
            half the sum of the logarithms of the observations' weights.
        is_quasi: Whether `scale` is the root of a dispersion on `within_df`, which stands in for the
            family's.
        has_sd: Whether the rows are means with standard deviations, and not single observations.
        clustering: How the rows may depend on each other, or None if they are independent, of one dispersion.
        looks_counted: Whether the weights may have been meant as counts.
        order_name: The order as the user named it, if that differs from `order`.
        response: The name of the data.
    """

    estimate: Array
    means: Array
    weights: Array
    scale: Array
    within_df: Array
    lower: Array | None
    upper: Array | None
    converged: Array
    observations: Observations | SubgroupObservations
    dispersion: Dispersion | Variances | None = None
    covariance: Array | None = None
    log_constant: Array | None = None
    reference: int | None = static(default=None)
    is_quasi: bool = static(default=False)
    has_sd: bool = static(default=False)
    clustering: Clustering | None = static(default=None)
    looks_counted: bool = static(default=False)
    order_name: str = static(default="")
    is_scale_known: bool = static()
    family: Family = static()
    order: Order = static()
    labels: Labels = static(default=Labels("", ()))
    response: str = static(default="")

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        if version == 2:
            fields["family"] = as_family(fields.pop("family_name"))
        return super()._upgrade(version, fields)

    @property
    def is_bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def subject(self) -> str:
        """What the means are and what they obey, for titles."""
        kind = "correlated " if self.covariance is not None else "quasi-" * self.is_quasi
        study = f", {self.clustering}" if self.clustering else ""
        return f"{kind}{self.family} means, {self.order_name or self.order}{study}"

    @property
    def quantity(self) -> str:
        """What the means are, for an axis."""
        return self.family.noun if self.response == "y" else f"{self.response} ({self.family.noun})"

    @property
    def estimates_scale(self) -> bool:
        return self.is_quasi or not self.is_scale_known

    def scale_df(self) -> Array:
        """The degrees of freedom of the scale, which are infinite if it is known."""
        df = self.within_df.astype(self.scale.dtype)
        return df if self.estimates_scale else xp.full_like(self.scale, np.inf)

    def for_computing(self, dtype: Any) -> "MeansSummary":
        """In the caller's working type, and without names or rows, so that one program serves many fits."""
        bare = dataclasses.replace(self, labels=Labels("", ()), response="", order_name="", observations=None)  # type: ignore[arg-type]
        return in_working_type(bare, dtype)

    def in_own_units(self) -> "MeansSummary":
        """The same fit in units of about its largest mean, if its family is indifferent to them.

        Sums of squares then neither overflow nor vanish.
        """
        if not self.family.has_free_scale or self.covariance is not None:
            return self
        largest = xp.where(self.weights > 0, xp.abs(self.means), 0).max(axis=-1, keepdims=True)
        unit = power_of_two(xp.where(largest > 0, largest, np.ones((), largest.dtype)))
        return dataclasses.replace(
            self, estimate=self.estimate * unit, means=self.means * unit, scale=self.scale * unit[..., 0]
        )
