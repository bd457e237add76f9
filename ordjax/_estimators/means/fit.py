"""The result of `mle`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, ops
from ordjax._core.types import Fields
from ordjax._estimators.means.dispersion import COUNTED, rows_assumed
from ordjax._estimators.means.misfit import Misfit, clustered_misfit
from ordjax._estimators.means.observations import SubgroupObservations
from ordjax._estimators.means.summary import MeansSummary
from ordjax._families import as_family
from ordjax._results.base import Result, convergence_alerts, input_alerts
from ordjax._results.doubts import Doubt, Finding, Premises
from ordjax._results.tables import Table

REMEDY = "Do not use the estimate. Try float64, or weights that differ less."


class MeansFit(Result):
    """The result of `mle`. Arrays have the batch's shape, with a last axis of groups where it applies.

    Attributes:
        estimate: Each group's mean for one unit, under the order.
        unrestricted: The same without the order and the bounds; NaN for an empty group.
        weights: The units in each group: its observations, trials or exposure.
        loglik: The maximum of the log-likelihood, with its constants.
        converged: Whether the estimate is the optimum. False for a bad row.
    """

    estimate: jax.Array
    unrestricted: jax.Array
    weights: jax.Array
    loglik: jax.Array
    converged: jax.Array

    _summary: MeansSummary

    @property
    def labels(self) -> np.ndarray:
        """The groups' labels in order: from `groups` or the index of `y`, or else their positions."""
        return self._summary.labels.values

    @classmethod
    def _from_format_1(cls, fields: Fields) -> Fields:
        shown = {name: value for name, value in fields.items() if not name.startswith("_")}
        kept = ("within_df", "lower", "upper", "observations", "order", "labels", "response")
        units = np.asarray(fields["_observations"].units)
        of_weights = np.log(np.where(units > 0, units, 1)).sum(axis=-1) / 2
        summary = MeansSummary(
            log_constant=shown["loglik"] if fields["_dispersion_known"] else of_weights,
            **{name: fields[f"_{name}"] for name in kept},
            **{name: shown[name] for name in ("estimate", "weights", "converged")},
            means=shown["unrestricted"],
            scale=fields["_dispersion"] ** 0.5,
            is_scale_known=fields["_dispersion_known"],
            family=as_family(fields["_family"]),
        )
        return {**shown, "_summary": summary}

    def _summarise(self) -> MeansSummary:
        rows = self._summary.observations
        if not isinstance(rows, SubgroupObservations):
            return self._summary
        return dataclasses.replace(self._summary, observations=rows.resolved())

    def _member(self, index: tuple[int, ...]) -> "MeansFit":
        member: Any = super()._member(index)
        return dataclasses.replace(member, _summary=member._summarise())

    def _premises(self) -> Premises:
        fit = ops.stop_gradient(self._summary.for_computing(self.estimate.dtype))
        if fit.covariance is not None:
            return Premises(
                "normal estimates with this covariance" + ", up to a factor" * fit.estimates_scale,
                (Misfit(fit=fit),),
            )
        spread: tuple[Doubt, ...] = () if fit.dispersion is None else (fit.dispersion,)
        spread = (Finding(found=fit.converged, text=COUNTED),) if fit.looks_counted else spread
        if fit.clustering:
            return fit.clustering.premises(
                *spread, *clustered_misfit(self._summary, self.estimate.dtype, fit.clustering.count)
            )
        return Premises(rows_assumed(fit.family, is_quasi=fit.is_quasi), (Misfit(fit=fit), *spread))

    def _table(self) -> Table:
        summary = self._summary
        facts: dict[str, Array] = {"log-likelihood": self.loglik}
        if not summary.is_scale_known and summary.covariance is not None:
            facts["df"] = summary.within_df
        elif not summary.is_scale_known and np.any(summary.within_df):
            facts["sd within groups"] = summary.scale
        if summary.is_quasi:
            facts["dispersion"] = summary.scale**2
        bounded = ", with bounds" if summary.is_bounded else ""
        return Table(
            title=f"Maximum likelihood: {summary.subject}{bounded}",
            index={summary.labels.key: self.labels},
            columns={"weight": summary.weights, "unrestricted": summary.means, "estimate": summary.estimate},
            estimated=np.asarray(summary.weights) != 0,
            facts=facts,
            alerts=self._alerts(),
        )

    def _alerts(self) -> list[str]:
        # A solver that fails leaves the weights alone.
        is_nan = np.asarray(np.isnan(self.weights).any(axis=-1))
        return input_alerts(self, is_nan, "mle") + convergence_alerts(
            np.asarray(self.converged) | is_nan, REMEDY
        )
