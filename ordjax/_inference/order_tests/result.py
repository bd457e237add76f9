"""The result of a test of an order."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, in_working_type, ops, public, route, xp
from ordjax._core.records import static
from ordjax._estimators.means import MeansSummary
from ordjax._inference.nulls.mixtures import Mixture
from ordjax._inference.nulls.student import Student
from ordjax._inference.simulation.monte_carlo import Simulated
from ordjax._inputs.checks import nan_if
from ordjax._results.base import Result, has_failed
from ordjax._results.tables import Table

SPARSE = (
    "Many groups have too little data for the large-sample approximation, so the p-value may be far too "
    "small. Merge neighbouring groups, or collect more data."
)
_SIMULATED = "Where data are sparse, it is the larger of that and the p-value from {:,} simulated data sets."
UNADJUSTED = "The p-values are not adjusted across the batch. scipy.stats.false_discovery_control does that."


def accuracy_of(is_asymptotic: bool, assumes: str) -> str:
    """What a p-value is, and for which data. Results that earlier releases stored do not know the latter."""
    return f"{'asymptotic' if is_asymptotic else 'exact'} for {assumes or 'independent rows of the model'}"


class NullSummary(NamedTuple):
    """A test's statistic by name, and the function that gives its null probability of at least a value."""

    statistic_name: str
    tail: Callable[[Array], Array]


class OrderTest(Result):
    """The result of `order_test`. Arrays have the batch's shape.

    Attributes:
        statistic: Large values speak against the null hypothesis.
        pvalue: The null probability of a statistic at least as large. It is 1 if the statistic is 0.
        log_pvalue: Its natural logarithm, which stays finite where `pvalue` rounds to 0.
        level_probs: On a last axis, the probabilities that the fit of equal means has 1, 2, ... levels.
            That axis is empty for a method whose null distribution is no mixture.
        simulation_error: The standard error that simulation gives the p-value; 0 if there was none.
    """

    statistic: jax.Array
    pvalue: jax.Array
    log_pvalue: jax.Array
    level_probs: jax.Array
    simulation_error: jax.Array

    _distribution: Mixture | Student | Simulated
    _is_sparse: Array
    _direction: jax.Array | None = None  # Only a two-sided test has one.
    # The simulation that stands beside an asymptotic `_distribution`. The larger tail counts.
    _of_sparse_data: Simulated | None = None
    _name: str = static(default="Test")
    _has_exact_form: bool = static(default=False)
    # What holds when all constraints bind, unless that is equal means.
    _tightest: str = static(default="")
    _null: str = static()
    _subject: str = static()
    _order: str = static()
    _is_asymptotic: bool = static()
    _notes: tuple[str, ...] = static(default=())

    @property
    @public
    def direction(self) -> jax.Array:
        """1 for the fit's order, or -1 where a two-sided test found more evidence for its reverse."""
        own = xp.ones(self.pvalue.shape, np.int32) if self._direction is None else self._direction
        return deliver(own, float)

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        pvalue = np.asarray(fields["pvalue"])
        with route():
            statistic, distribution = in_working_type((fields["statistic"], fields["_distribution"]), float)
            again = distribution.log_tail(statistic[..., None])[0][..., 0]
            log_pvalue = np.where(pvalue >= np.finfo(pvalue.dtype).tiny, np.log(pvalue), again)
        return {**fields, "log_pvalue": log_pvalue.astype(pvalue.dtype)}

    def _summarise(self) -> NullSummary:
        return NullSummary(self._distribution.kind, self._null_tail)

    @public
    def _null_tail(self, values: Array) -> Array:
        """The null probability of a statistic of at least `values`, which broadcast to `(*batch, n)`."""
        values, both = xp.atleast_1d(xp.asarray(values, float)), (self._distribution, self._of_sparse_data)
        tails = (null.log_tail(values)[0] for null in in_working_type(both, float) if null is not None)
        return xp.minimum(
            xp.exp(functools.reduce(xp.maximum, tails)) * (1 if self._direction is None else 2), 1
        )

    def _table(self) -> Table:
        draws = int(np.max(self._distribution.draws, initial=0))
        columns = {self._distribution.kind: self.statistic, "p-value": self.pvalue}
        accuracy = accuracy_of(self._is_asymptotic, self._assumes)
        if draws:
            columns["simulation error"] = self.simulation_error
            accuracy = accuracy + f", up to the standard error of a simulation from {draws:,} draws"
        notes = [f"The p-value is {accuracy}.", *self._notes]
        hypotheses = f"{self._tightest or 'all equal'}, against {self._order}"
        if self._null == "ordered":
            hypotheses = f"{self._order}, against no restriction"
            tightest = self._tightest or "equal means"
            notes.insert(1, f"It is for {tightest}, the least favourable case, and conservative for others.")
        if self._direction is not None:
            columns["direction"], hypotheses = self._direction, f"{hypotheses} (1) or its reverse (-1)"
        if self._of_sparse_data is not None and np.any(self._of_sparse_data.draws):
            columns["simulation error"] = self.simulation_error
            notes[1 : 1 + (self._null == "ordered")] = [_SIMULATED.format(np.max(self._of_sparse_data.draws))]
        notes = notes + [UNADJUSTED] * (self.pvalue.size > 1)
        remedy = ' method="permutation" is exact.' * (self._has_exact_form and self._null == "equal")
        alerts = [SPARSE + remedy] if np.any(self._is_sparse) else []
        if has_failed(self, np.isnan(self.pvalue)):
            alerts.append(
                "A p-value is NaN where the data were bad or too few, or a solver did not converge."
            )
        return Table(
            title=f"{self._name} of {self._subject}: {hypotheses}",
            columns=columns,
            logarithms={"p-value": self.log_pvalue},
            notes=notes,
            alerts=alerts,
        )


def either_way(test: OrderTest, reverse: OrderTest) -> OrderTest:
    """Twice the smaller of two p-values, for an order and its reverse, which have one null distribution."""
    is_reverse = (reverse.log_pvalue < test.log_pvalue) | xp.isnan(reverse.log_pvalue)
    statistic, log_pvalue, error = (
        xp.where(is_reverse, getattr(reverse, name), getattr(test, name))
        for name in ("statistic", "log_pvalue", "simulation_error")
    )
    log_pvalue, simulated = xp.minimum(log_pvalue + math.log(2), 0), test._of_sparse_data
    if simulated is not None:
        simulated = jax.tree.map(xp.maximum, simulated, reverse._of_sparse_data)
    return dataclasses.replace(
        test,
        statistic=statistic,
        pvalue=xp.exp(log_pvalue),
        log_pvalue=log_pvalue,
        simulation_error=2 * error,
        _direction=1 - 2 * (reverse.log_pvalue < test.log_pvalue).astype(np.int32),
        _of_sparse_data=simulated,
    )


def described(fit: MeansSummary) -> dict[str, Any]:
    """The fields of an `OrderTest` that say which means were tested."""
    variance = f" ({'' if fit.is_scale_known else 'un'}known variance)" if fit.family.has_free_scale else ""
    return {
        "_subject": f"{'quasi-' * fit.is_quasi}{fit.family} means{variance}",
        "_order": fit.order_name or str(fit.order),
        "_has_exact_form": True,
    }


@compiled
def _pvalues(
    statistic: Array,
    distribution: Mixture | Student,
    level_probs: Array,
    bad: Array,
    complement: Array | None,
) -> dict[str, Array]:
    statistic = nan_if(statistic, bad, axes=0)
    log_pvalue, error = distribution.log_tail(
        statistic[..., None], None if complement is None else complement[..., None]
    )
    pvalue = xp.exp(log_pvalue[..., 0])
    return {
        "statistic": statistic,
        "pvalue": pvalue,
        "log_pvalue": log_pvalue[..., 0],
        "level_probs": nan_if(level_probs, bad),
        "simulation_error": ops.stop_gradient(pvalue * error[..., 0]),
    }


def assemble_test(
    statistic: Array,
    distribution: Mixture | Student,
    bad: Array,
    *,
    level_probs: Array | None = None,
    complement: Array | None = None,
    **description: Any,
) -> OrderTest:
    """The test that refers a statistic to its null distribution. It is NaN where the problem is `bad`.

    `level_probs` are by default the distribution's weights. `complement` is one minus a statistic that is a
    share, with all its digits. `description` has the private fields that say what was tested.
    """
    shown = _pvalues(
        statistic, distribution, distribution.probs if level_probs is None else level_probs, bad, complement
    )
    return OrderTest(**shown, **{"_is_sparse": xp.zeros_like(bad), **description}, _distribution=distribution)
