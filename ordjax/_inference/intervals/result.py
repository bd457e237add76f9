"""The result of `confidence_interval`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._estimators.means.dispersion import overdispersion_alerts
from ordjax._inference.misfit import CONTRADICTED
from ordjax._results.base import Result
from ordjax._results.tables import Table
from ordjax.orders._base import Order


class IntervalSummary(NamedTuple):
    """What a picture needs. Arrays are shaped like the ends, and `axes` labels all axes after the batch's."""

    lower: Any
    upper: Any
    estimate: Any
    means: Any
    weights: Any
    axes: tuple[Labels, ...]
    order: Order
    quantity: str
    level: float


class Interval(Result, tuple[jax.Array, jax.Array]):
    """The result of `confidence_interval`. It is also the pair `(lower, upper)`.

    Attributes:
        lower: The lower end for each mean, shaped like the estimate.
        upper: The upper end.
    """

    lower: jax.Array
    upper: jax.Array

    # The ends with all their digits, the estimate, and the groups' own means and weights.
    _columns: tuple[jax.Array, ...]
    # These have the batch's shape.
    _level: jax.Array
    _is_contradicted: jax.Array
    _dispersion: Any
    _axes: tuple[Labels, ...] = static()
    _order: Order = static()
    _subject: str = static()
    _is_simultaneous: bool = static(default=False)
    _quantity: str = static()
    _notes: tuple[str, ...] = static()

    def __new__(cls, *, lower: Any, upper: Any, **_: Any) -> "Interval":
        return tuple.__new__(cls, (lower, upper))

    def _summarise(self) -> IntervalSummary:
        lower, upper, estimate, means, weights = self._columns
        level = float(np.max(self._level))
        return IntervalSummary(
            lower, upper, estimate, means, weights, self._axes, self._order, self._quantity, level
        )

    def _table(self) -> Table:
        summary, scope = self._summarise(), "simultaneous " * self._is_simultaneous
        return Table(
            title=f"{100 * summary.level:.6g}% {scope}confidence intervals: {self._subject}",
            index={axis.key: axis.values for axis in self._axes},
            columns={"estimate": summary.estimate, "lower": summary.lower, "upper": summary.upper},
            estimated=np.asarray(summary.weights) != 0,
            notes=self._notes,
            alerts=[CONTRADICTED] * bool(np.any(self._is_contradicted))
            + overdispersion_alerts(self._dispersion),
        )
