"""The result of `control_test`."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array
from ordjax._core.labels import Labels, plain_label
from ordjax._core.records import static
from ordjax._inference.controls.contrasts import Contrasts
from ordjax._inference.order_tests.result import SPARSE, UNADJUSTED, accuracy_of
from ordjax._results.base import Result, batch_of, has_failed, is_concrete
from ordjax._results.tables import Table, to_frame


class ControlSummary(NamedTuple):
    """What a picture needs: all groups, the control's position among them, and the name of the means.

    Intervals need the rest. `side` is the direction of the test, or 0 for both.
    """

    labels: Labels
    control: int
    quantity: str
    contrasts: Contrasts | None
    side: int
    is_asymptotic: bool


class ControlTest(Result):
    """The result of `control_test`. Arrays have the batch's shape, and a last axis of the other groups.

    A group without data has NaN.

    Attributes:
        statistic: The difference over its standard error, positive in the direction of the order.
        pvalue: Adjusted: the chance that any true null is rejected is at most the level.
        log_pvalue: Its natural logarithm, which stays finite where `pvalue` rounds to 0.
        difference: The group's mean less the control's. For Williams' test, that of the isotonic fit of the
            treated groups.
    """

    statistic: jax.Array
    pvalue: jax.Array
    log_pvalue: jax.Array
    difference: jax.Array

    _has_data: Array
    _is_sparse: Array
    _contrasts: Contrasts | None = None
    _side: int = static(default=1)
    _labels: Labels = static()
    _control: int = static()
    _title: str = static()
    _quantity: str = static()
    _kind: str = static()
    _is_asymptotic: bool = static()
    _are_doses: bool = static()

    @property
    def labels(self) -> np.ndarray:
        """The labels of the groups other than the control."""
        return np.delete(self._labels.values, self._control)

    def lowest_effective(self, level: float = 0.05) -> Any:
        """The label of the group nearest the control with a p-value of at most `level`; None if none has.

        That is the first such group in `labels`, or the last if the control comes after them. A batch gives a
        pandas Series, indexed by its labels.
        """
        if not is_concrete(self):
            raise ValueError("lowest_effective gives labels, so call it outside jit and vmap.")
        if not 0 < level < 1:
            raise ValueError(f"level is {level}, but must lie between 0 and 1. For 5%, pass 0.05.")
        step = -1 if self._control == len(self._labels) - 1 else 1
        is_effective = (np.asarray(self.log_pvalue) <= np.log(level))[..., ::step]
        labels = np.fromiter([*map(plain_label, self.labels[::step]), None], object)
        found = labels[np.where(is_effective.any(axis=-1), is_effective.argmax(axis=-1), -1)]
        if is_effective.ndim == 1:
            return found
        import pandas as pd

        index = to_frame(Table("", {"": np.zeros(found.shape)}, batch=batch_of(self))).index
        return pd.Series(found.ravel(), index, object, self._labels.name)

    def _summarise(self) -> ControlSummary:
        return ControlSummary(
            self._labels, self._control, self._quantity, self._contrasts, self._side, self._is_asymptotic
        )

    def _table(self) -> Table:
        facts = {}
        if self.pvalue.ndim == 1 and self._are_doses and not np.isnan(self.pvalue).all():
            lowest = self.lowest_effective()
            facts[f"lowest effective {self._labels.name} at 5%"] = (
                "no effect shown"
                if lowest is None
                else f"{lowest:g}"
                if type(lowest) is float
                else str(lowest)
            )
        alerts = [SPARSE] * bool(np.any(self._is_sparse))
        if has_failed(self, np.isnan(self.pvalue) & np.asarray(self._has_data)):
            alerts.append("A p-value is NaN where the data were bad or too few, or the control has none.")
        accuracy = accuracy_of(self._is_asymptotic, self._assumes)
        sides = "one-sided" if self._side else "two-sided"
        return Table(
            title=self._title,
            index={self._labels.key: self.labels},
            columns={"difference": self.difference, self._kind: self.statistic, "p-value": self.pvalue},
            logarithms={"p-value": self.log_pvalue},
            keep=np.asarray(self._has_data),
            facts=facts,
            notes=[f"The p-values are {sides}, adjusted for the number of comparisons, and {accuracy}."]
            + [UNADJUSTED] * (self.pvalue.ndim > 1),
            alerts=alerts,
        )
