"""Survival curves of a Cox regression, from the baseline hazard that goes with Efron's rule for ties."""

import jax
import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.labels import Labels, label_texts
from ordjax._core.records import static
from ordjax._core.types import TableInput
from ordjax._estimators.regression.design import DesignPoints
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families.cox import EARLIEST, RiskSets
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.columns import Readable, in_memory
from ordjax._inputs.groups import columns_of
from ordjax._results.base import Result
from ordjax._results.tables import Table


def survival_at(fit: RegressionSummary, points: DesignPoints, offset: Array | None, given: Readable) -> Array:
    """The probability `(..., rows, times)` of outliving each of the times that are `given`."""
    times, at = xp.ravel(as_floats(given, "times", fit.dtype)), fit.at_points(points, offset, are_finite=True)
    rows, order = fit.rows, xp.argsort(times)
    steps = RiskSets(rows, fit.y, fit.units, fit.predictors()).hazards()
    first_after = xp.searchsorted(xp.where(times == 0, EARLIEST, times)[order], xp.abs(fit.y))
    hazards = xp.cumsum(rows.by_level(fit.units * steps, first_after, len(times) + 1), axis=-1)
    hazards = at.rows.spread(xp.moveaxis(hazards[..., xp.argsort(order)], -1, 0))
    risks = xp.exp(at.eta + at.rows.spread(fit.baseline(fit.parameters)))
    survival = xp.exp(-xp.moveaxis(hazards, 0, -1) * risks[..., None])
    return xp.where(at.is_known[..., None] & ~xp.isnan(times), survival, np.nan)


def times_of_steps(fit: RegressionSummary) -> Labels:
    """Zero, the times of the events, and the end of follow-up."""
    if is_traced(fit.y):
        raise ValueError("The fit is traced, so the times of its events are not known. Pass times.")
    y = np.asarray(fit.y)[np.broadcast_to(np.asarray(fit.units) > 0, fit.y.shape)]
    return Labels(fit.response, np.unique(np.r_[0, y[y > EARLIEST], np.nanmax(np.abs(y))]))


def row_names(fit: RegressionSummary, data: TableInput) -> Labels:
    """Each row's values in the columns that tell the rows apart."""
    columns = {x.name: label_texts(x.decoded().values) for x in columns_of(data, fit.design.needs)}
    cells = [[f"{name} = {text}" for text in own] for name, own in columns.items() if len(set(own)) > 1]
    return Labels("row", list(map(", ".join, zip(*cells, strict=True))) or range(len(in_memory(data))))


class SurvivalCurves(Result):
    """The result of `fit.survival(data)`.

    Attributes:
        survival: For each row, the probability `(..., rows, times)` of outliving each of `times`.
    """

    survival: jax.Array

    _rows: Labels = static()
    _times: Labels = static()

    @property
    def times(self) -> np.ndarray:
        """Zero, the times of the events, and the end of follow-up."""
        return self._times.values

    def _summarise(self) -> tuple[Labels, Labels]:
        return self._rows, self._times

    def _batch_shape(self) -> tuple[int, ...]:
        return self.survival.shape[:-2]

    def _table(self) -> Table:
        return Table(
            title="Survival under proportional hazards",
            index={"row": self._rows.values, self._times.name: self.times},
            columns={"survival": self.survival},
        )
