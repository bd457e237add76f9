"""The result of `confidence_interval` for a regression."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import deliver, in_working_type, public
from ordjax._core.records import static
from ordjax._estimators.means.dispersion import overdispersion_alerts
from ordjax._estimators.regression.fit import MOST_COEFFICIENTS, by_name, level_names, parameter_labels
from ordjax._estimators.regression.terms import Term, index_of
from ordjax._results.base import Result
from ordjax._results.tables import Table


class EffectBands(NamedTuple):
    """What a picture needs: for each term, its lower ends, its upper ends and its estimate."""

    terms: tuple[Term, ...]
    columns: list[list[np.ndarray]]
    scale: str
    level: float


class RegressionInterval(Result, tuple[jax.Array, jax.Array]):
    """The result of `confidence_interval` for a regression. It is also the pair `(lower, upper)`.

    Attributes:
        lower: On a last axis, the lower end for each coefficient, and then for each level of each term.
        upper: The upper ends.
    """

    lower: jax.Array
    upper: jax.Array

    # The ends with all their digits, and the estimate.
    _columns: tuple[jax.Array, ...]
    _level: jax.Array
    _dispersion: Any
    _names: tuple[str, ...] = static()
    _terms: tuple[Term, ...] = static()
    _scale: str = static()
    _title: str = static()
    _notes: tuple[str, ...] = static()

    def __new__(cls, *, lower: Any, upper: Any, **_: Any) -> "RegressionInterval":
        return tuple.__new__(cls, (lower, upper))

    def _slices(self) -> list[slice]:
        ends = itertools.accumulate([len(self._names), *(len(term.labels) for term in self._terms)])
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @public
    def _pair(self, where: Any) -> tuple[jax.Array, jax.Array]:
        lower, upper = in_working_type(self._columns[:2], self.lower.dtype)
        return deliver((lower[..., where], upper[..., where]), self.lower.dtype)

    @property
    def coef(self) -> Mapping[str, tuple[jax.Array, jax.Array]]:
        """The pair `(lower, upper)` for each name in `fit.coef`."""
        return by_name(self._names, self._pair)

    def effect(self, name: str) -> tuple[jax.Array, jax.Array]:
        """The pair `(lower, upper)` for the effect of `name`, at each of `fit.effect(name).labels`."""
        return self._pair(self._slices()[index_of(self._terms, name, "name")])

    def _summarise(self) -> EffectBands:
        columns = [[np.asarray(x)[..., own] for x in self._columns] for own in self._slices()]
        return EffectBands(self._terms, columns, self._scale, float(np.max(self._level)))

    def _table(self) -> Table:
        levels = [(term.name, level_names(term.labels.values)) for term in self._terms]
        labels, (lower, upper, estimate) = parameter_labels(self._names, levels), self._columns
        anchor = [f"Effects are on {self._scale}, from each term's first level."] * bool(levels)
        problem = "An interval is NaN where the data were bad or too few, or a solver did not converge."
        return Table(
            title=f"{100 * float(np.max(self._level)):.6g}% {self._title}",
            index={labels.key: labels.values},
            columns={"estimate": estimate, "lower": lower, "upper": upper},
            extra_rows=min(len(self._names), MOST_COEFFICIENTS),
            notes=[*anchor, *self._notes],
            alerts=[problem] * bool(np.isnan(lower).any()) + overdispersion_alerts(self._dispersion),
        )
