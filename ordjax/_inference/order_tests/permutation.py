"""Tests whose null distribution is conditional on the data: on their total, or on the set of rows."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, on_host, ops, xp
from ordjax._estimators.means import MeansFit, MeansSummary, rows_of
from ordjax._inference.order_tests.result import OrderTest, described
from ordjax._inference.simulation.monte_carlo import Experiment, Simulated, simulated_pvalues, tie_tolerance
from ordjax._inference.simulation.sources import Source
from ordjax._inference.simulation.totals import (
    Hypotheses,
    Trend,
    design_of,
    strata_of,
    table_of,
    table_statistics,
)
from ordjax._inputs.arrays import is_traced
from ordjax._inputs.checks import Checks, nan_if
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.batches import Key
from ordjax._kernels.segments import segment_sum
from ordjax._results.base import summary_of

# Outside this range of an asymptotic p-value for equal means, a simulation would change no conclusion.
_WORTH_SIMULATING = 1e-8, 0.25


def _deviance_of_rows(hypotheses: Hypotheses, y: Array, units: Array, group: Array) -> Array:
    totals, weights = (segment_sum(x, group.astype(np.int32), hypotheses.size) for x in (units * y, units))
    return hypotheses.deviance(totals, weights)


def _row_statistics(hypotheses: Hypotheses, source: Source, design: Array, count: int) -> Array:
    y, units, group = design.reshape(3, -1)
    return _deviance_of_rows(hypotheses, y, units, source.shuffles(group, units > 0, count))


def _row_design(hypotheses: Hypotheses, y: Array, units: Array, group: Array) -> tuple[Array, ...]:
    """The rows `(..., n)` in an order of their own, missing ones last; their statistic; and its unit."""
    is_seen, total = units > 0, units.sum(axis=-1, keepdims=True)
    count, unit = is_seen.sum(axis=-1, keepdims=True).astype(y.dtype), xp.ones_like(total)
    if hypotheses.family.has_free_scale:  # The statistic should have the scale of chi-square.
        y = y / xp.maximum(xp.abs(y).max(axis=-1, keepdims=True), xp.finfo(y.dtype).tiny) * unit
        centred = xp.where(is_seen, y - (units * y).sum(axis=-1, keepdims=True) / total, 0)
        is_constant = xp.where(is_seen, y, -np.inf).max(axis=-1) == xp.where(is_seen, y, np.inf).min(axis=-1)
        spread = xp.sqrt((units * centred**2).sum(axis=-1, keepdims=True) / count)
        y = xp.where(is_constant[..., None], 0, (y if hypotheses.order.side else centred) / spread)
        unit = 1 / count
    order = xp.lexsort((units, y, ~is_seen), axis=-1)
    labels = xp.minimum(xp.sort(xp.where(is_seen, group, hypotheses.size), axis=-1), hypotheses.size - 1)
    columns = *(xp.take_along_axis(x, order, axis=-1) for x in (y, units)), labels.astype(y.dtype)
    return xp.concatenate(columns, axis=-1), _deviance_of_rows(hypotheses, y, units, group), unit[..., 0]


def _of_rows(summary: MeansSummary, hypotheses: Hypotheses, dtype: np.dtype) -> tuple[Any, ...]:
    rows = rows_of(summary, dtype, 'method="permutation"')
    if rows.member is None and rows.counts is None:
        return _row_design(hypotheses, *ops.stop_gradient(rows[:3]))
    if not on_host():
        raise ValueError(
            'method="permutation" shuffles rows whose number depends on by or counts, so it cannot '
            "be traced. Call it outside jit and vmap."
        )
    designs, *others = zip(*(_row_design(hypotheses, *own) for own in rows.apart()), strict=True)
    return list(designs), *(np.reshape(x, summary.converged.shape) for x in others)


def assess_by_permutation(result: MeansFit, key: Key) -> OrderTest:
    """`order_test` with `method="permutation"`."""
    summary, checks = summary_of(result), Checks()
    fit = ops.stop_gradient(summary.for_computing(result.estimate.dtype))
    hypotheses = Hypotheses(fit.family, fit.order, "equal", fit.means.shape[-1])
    if fit.family.has_free_scale or fit.is_quasi:
        designs, deviance, unit = _of_rows(summary, hypotheses, result.estimate.dtype)
        experiment = Experiment(_row_statistics, hypotheses)
        kind = "deviance" if fit.is_quasi else "E-bar-square"
        note = "It assumes that under the null any row could as well have been in any group."
    else:
        totals, units, is_possible = table_of(fit)
        checks.require(
            is_possible | ~fit.converged[..., None],
            'method="permutation" shares out whole counts, but a group\'s total is a fraction. Pass counts, '
            "with whole weights.",
            axes=1,
            **{"fit.weights": fit.weights},
        )
        designs = design_of(fit.family, totals, units, xp.zeros_like(totals, np.int32))
        deviance, unit = hypotheses.deviance(totals, units), xp.ones_like(fit.scale)
        experiment, kind = Experiment(table_statistics, hypotheses), "chi-bar-square"
        note = "It is conditional on the total of all groups."
    bad = checks.bad | ~fit.converged | xp.isnan(deviance)
    deviance = xp.where(deviance <= tie_tolerance(deviance.dtype), 0, deviance)
    pvalue, error, draws, quantiles = simulated_pvalues(experiment, designs, deviance, ~bad, key)
    shown = {
        "statistic": deviance * unit,
        "pvalue": pvalue,
        "log_pvalue": xp.log(pvalue),
        "simulation_error": error,
    }
    return OrderTest(
        **jax.tree.map(lambda value: nan_if(value, bad, axes=0), shown),
        **described(summary),
        level_probs=xp.zeros_like(fit.means[..., :0]),
        _distribution=Simulated(quantiles=quantiles * unit[..., None], draws=draws, kind=kind),
        _is_sparse=xp.zeros_like(bad),
        _name="Permutation test",
        _assumes="exchangeable rows" * (fit.family.has_free_scale or fit.is_quasi),
        _null="equal",
        _is_asymptotic=False,
        _notes=(note,),
    )


def at_least_simulated(
    test: OrderTest, experiment: Experiment, designs: Array, observed: Array, is_simulated: Array, key: Key
) -> OrderTest:
    """`test`, whose p-value is at least the simulated one wherever it `is_simulated`."""
    (least, most), of_order = _WORTH_SIMULATING, test._null == "ordered"
    is_open = test.statistic > 0 if of_order else (least < test.pvalue) & (test.pvalue <= most)
    pvalue, error, draws, quantiles = simulated_pvalues(
        experiment, designs, observed, is_simulated & is_open, key
    )
    unit = ops.stop_gradient(divide(test.statistic, observed))[..., None]
    # A trend beyond all draws keeps its asymptotic p-value, which a large batch needs for its adjustment.
    is_larger = (draws > 0) & (pvalue > test.pvalue) & (of_order | (pvalue * draws > 1.5))
    return dataclasses.replace(
        test,
        pvalue=xp.where(is_larger, pvalue, test.pvalue),
        log_pvalue=xp.where(is_larger, xp.log(pvalue), test.log_pvalue),
        simulation_error=xp.where(is_larger, error, test.simulation_error),
        _is_sparse=test._is_sparse & ~is_simulated,
        _of_sparse_data=Simulated(quantiles=quantiles * unit, draws=draws, kind=test._distribution.kind),
    )


def allow_for_sparse_data(
    test: OrderTest, fit: MeansSummary, key: Key, trend: Trend | None = None
) -> OrderTest:
    """`at_least_simulated` by tables with the same total, wherever data are sparse.

    The deviance of a sparse group depends on its mean, so for `null="ordered"` equal means are not the least
    favourable case if the means plainly differ. Those tables are drawn given the totals of strata of like
    means.
    """
    if fit.family.has_free_scale or fit.is_quasi or not (is_traced(test) or np.any(test._is_sparse)):
        return test
    fit = ops.stop_gradient(fit)
    totals, units, is_possible = table_of(fit)
    strata = xp.zeros_like(totals, np.int32)
    if fit.order.compares_pairs and test._null == "ordered":
        strata = strata_of(fit.family, fit.estimate, totals, units)
    hypotheses = trend or Hypotheses(fit.family, fit.order, test._null, totals.shape[-1])
    return at_least_simulated(
        test,
        Experiment(table_statistics, hypotheses),
        design_of(fit.family, totals, units, strata),
        hypotheses.deviance(totals, units),
        test._is_sparse & is_possible.all(axis=-1),
        key,
    )
