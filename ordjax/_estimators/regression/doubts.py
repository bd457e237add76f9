"""What a regression assumes, and what its residuals show of that."""

from collections.abc import Iterator

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.means.dispersion import Dispersion, Variances, rows_assumed
from ordjax._estimators.means.misfit import Residuals
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum
from ordjax._results.doubts import Doubt, Premises

# A term's levels are merged into this many parts, since each part costs the tests a degree of freedom.
_PARTS = 8


def _overdispersion(fit: RegressionSummary, pearson: Array, df: Array) -> Dispersion:
    # Single trials, single events and counts that are mostly zero say nothing about it.
    events = fit.rows.total(fit.units * fit.family.expected_events(fit.means(), 1))  # type: ignore[arg-type]
    is_shown = (events > fit.count() / 2) & (fit.rows.largest(fit.units * fit.y) > 1.5)
    return Dispersion(estimate=pearson / xp.maximum(df, 1), df=xp.where(is_shown, df, 0))


def _doubts(fit: RegressionSummary) -> Iterator[Doubt]:
    scores, (weights, _) = fit.scoring()
    squares, count, is_normal = divide(scores**2, weights), fit.count(), fit.likelihood.is_quadratic
    pearson, df = fit.rows.total(squares), xp.maximum(count - fit.dimension(), 0)
    if fit.family.is_discrete and not (fit.is_quasi or fit.likelihood.is_profiled):
        yield _overdispersion(fit, pearson, df)
    for index, term in enumerate(fit.design.shaped_terms):
        size = fit.shapes[index].size
        part = (np.arange(size) * min(size, _PARTS) // size).astype(np.int32)
        totals, information, own, counts = (
            segment_sum(fit.rows.collect(index + 1, x), part, min(size, _PARTS)) + 0 * df[..., None]
            for x in (scores, weights, squares, (weights > 0).astype(df.dtype))
        )
        if is_normal:
            within = xp.maximum(counts - 1, 0) * (df / count)[..., None]
            yield Variances(squares=own - divide(totals**2, information), df=within)
        if fit.shapes[index].count:
            least = ((fit.dispersion or 0) ** 0.5 / fit.y_scale) ** 2
            yield Residuals.of(totals, information, pearson, df, least, is_normal=is_normal, name=term.name)


def premises_of(fit: RegressionSummary) -> Premises:
    """Those of a fit that is ready for computing."""
    if fit.clustering:
        return fit.clustering.premises()
    assumes = rows_assumed(fit.family, is_quasi=fit.is_quasi)
    return Premises(assumes, tuple(_doubts(ops.stop_gradient(fit))))
