"""The result of `multivariate_mle`."""

from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._core.types import Fields
from ordjax._results.base import Result, convergence_alerts, empty_of
from ordjax._results.doubts import Premises
from ordjax._results.tables import Table
from ordjax.orders._base import Order

REMEDY = 'Do not use the estimate. Try method="auto", a larger max_iter or, under jit, float64.'
PRECISE = ("estimate", "loglik")


class MultivariateSummary(NamedTuple):
    """What a multivariate fit tells the layers above it. After a plain call its arrays are in float64.

    Attributes:
        means: The data `(..., p, k)`; NaN where missing.
        covariance: Of each group's column, `(..., k, p, p)`. A missing entry has an infinite variance.
        estimate: The MLE `(..., p, k)`.
        variables: The labels of the rows, and `labels` those of the groups.
        signs: For each variable, 1, or -1 if it obeys the order upside down.
        df: The degrees of freedom `(...)` on which the covariance was estimated, or None if it was known.
        order_name: The order as the user named it.
    """

    means: Array
    covariance: Array
    estimate: Array
    order: Order
    variables: Labels
    labels: Labels
    signs: np.ndarray
    df: Array | None
    order_name: str


class MultivariateFit(Result):
    """The result of `multivariate_mle`. Every field starts with the batch's axes.

    Attributes:
        estimate: The means `(..., p, k)`. Each of the `p` rows obeys the order.
        loglik: The maximum of the log-likelihood, with its constants.
        converged: Whether `residual` is within the tolerance. False for a bad problem.
        iterations: The cycles, gradient steps and exact solves taken.
        residual: The largest move of a projected gradient step from the estimate, relative to the data.
    """

    estimate: jax.Array
    loglik: jax.Array
    converged: jax.Array
    iterations: jax.Array
    residual: jax.Array

    # Shapes `(..., p, k)` and `(..., k, p, p)`. A missing entry has NaN in `_y` and an infinite variance.
    _y: jax.Array
    _covariance: jax.Array
    # The public fields of these names before rounding. After a plain call, private arrays are NumPy float64.
    _estimate: jax.Array
    _loglik: jax.Array
    _order: Order = static()
    _variables: Labels = static()
    _labels: Labels = static()
    _df: Array | None = None
    _reversed: tuple[int, ...] = static(default=())
    _order_name: str = static(default="")

    @classmethod
    def _from_format_1(cls, fields: Fields) -> Fields:
        return fields | {f"_{name}": np.asarray(fields[name]) for name in PRECISE}

    def _summarise(self) -> MultivariateSummary:
        signs, name = np.ones(len(self._variables)), self._order_name or str(self._order)
        signs[list(self._reversed)] = -1
        if self._reversed:
            name += f" (reversed for {', '.join(map(str, self._variables.values[signs < 0]))})"
        return MultivariateSummary(
            self._y,
            self._covariance,
            self._estimate,
            self._order,
            self._variables,
            self._labels,
            signs,
            self._df,
            name,
        )

    def _premises(self) -> Premises:
        return Premises("independent normal vectors")

    def _table(self) -> Table:
        facts: dict[str, Array] = {"log-likelihood": self._loglik}
        notes = []
        if self._df is not None:
            facts["degrees of freedom"] = self._df
            notes.append(
                "The covariance was estimated, pooled within groups. The log-likelihood is that of the means."
            )
        return Table(
            title=f"Maximum likelihood: multivariate normal means, {self._summarise().order_name}",
            index={labels.key: labels.values for labels in (self._variables, self._labels)},
            columns={"unrestricted": self._y, "estimate": self._estimate},
            estimated=np.isfinite(np.diagonal(self._covariance, axis1=-2, axis2=-1)).swapaxes(-1, -2),
            facts=facts,
            notes=notes,
            alerts=convergence_alerts(np.asarray(self.converged) | empty_of(self), REMEDY),
        )


def turn_over(signs: np.ndarray, covariance: Array, *means: Array) -> tuple[Array, ...]:
    """Covariances `(..., p, p)` and means `(..., p, k)`, with the variables whose sign is -1 negated."""
    if (signs > 0).all():
        return covariance, *means

    def times(array: Array, factor: np.ndarray) -> Array:
        return array * factor.astype(array.dtype)[(None,) * (array.ndim - 2)]

    return times(covariance, np.outer(signs, signs)), *(times(x, signs[:, None]) for x in means)
