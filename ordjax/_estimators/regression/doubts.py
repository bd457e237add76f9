"""What a regression assumes, and what its residuals show of that."""

from collections.abc import Iterator

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.means.dispersion import COUNTED, PARTS, Dispersion, Variances, rows_assumed
from ordjax._estimators.means.misfit import Residuals, clusters_or_dealt
from ordjax._estimators.regression.shapes import OrderedShape
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum
from ordjax._results.doubts import Doubt, Finding, Premises

# With this many free coefficients, and fewer trials than this for each, a logit is inflated by over a tenth.
_MANY_COEFFICIENTS, _FEW_TRIALS = 10, 10
# If a term of more levels than this explains this share of a covariate, its bias nears two standard errors.
_MANY_LEVELS, _LARGE_SHARE = 20, 0.85
_ROUNDINGS = 1000
_INCIDENTAL = (
    "Too few rows for each free coefficient{}: estimates are inflated, up to twofold for pairs, and p-values "
    "are too small. Drop the factor of subjects or pairs and name it as cluster=, or drop some covariates."
)
_REPEATED = "A covariate nearly repeats a term of many levels{}, so both estimates are badly biased."


def _overdispersion(fit: RegressionSummary, pearson: Array, df: Array) -> Dispersion:
    # Single trials, single events and counts that are mostly zero say nothing about it.
    events = fit.rows.total(fit.units * fit.family.expected_events(fit.means(), 1))  # type: ignore[arg-type]
    is_shown = (events > fit.count() / 2) & (fit.rows.largest(divide(fit.units, fit.copies()) * fit.y) > 1.5)
    return Dispersion(estimate=pearson / xp.maximum(df, 1), df=xp.where(is_shown, df, 0))


def _parts(size: int) -> np.ndarray:
    return (np.arange(size) * min(size, PARTS) // size).astype(np.int32)


def _has_steps(fit: RegressionSummary, index: int) -> bool:
    return isinstance(fit.shapes[index], OrderedShape) and fit.rows.shares[index] is None


def _of_rows(fit: RegressionSummary) -> Iterator[Doubt]:
    scores, (weights, _) = fit.scoring()
    # The residuals of a perfect fit are only rounding.
    scores = xp.where(xp.abs(scores) > _ROUNDINGS * xp.finfo(scores.dtype).eps * weights, scores, 0)
    squares, is_normal = divide(scores**2, weights), fit.likelihood.is_quadratic
    pearson, df = fit.rows.total(squares), xp.maximum(fit.count() - fit.dimension(), 0)
    if fit.family.is_discrete and not (
        fit.is_quasi or fit.likelihood.is_profiled or fit.design.looks_counted
    ):
        yield _overdispersion(fit, pearson, df)
    for index, term in enumerate(fit.design.shaped_terms):
        part, values = _parts(fit.shapes[index].size), fit.rows.split(fit.parameters)[index + 1]
        steps = (values != xp.roll(values, 1, -1)) & (part == np.roll(part, 1)) & _has_steps(fit, index)
        by_level = [fit.rows.collect(index + 1, x) for x in (scores, weights, squares, fit.copies())]
        totals, information, own, counts, steps = (
            segment_sum(x.astype(df.dtype), part, part[-1] + 1) + 0 * df[..., None]
            for x in (*by_level, steps)
        )
        if is_normal:
            yield Variances.of_parts(own - divide(totals**2, information), counts, steps, df)
        if fit.shapes[index].count:
            least = ((fit.dispersion or 0) ** 0.5 / fit.y_scale) ** 2
            yield Residuals.of(totals, information, pearson, df, least, is_normal=is_normal, name=term.name)


def _of_clusters(fit: RegressionSummary, count: int) -> Iterator[Doubt]:
    scores, (weights, _) = fit.scoring()
    cluster, count = clusters_or_dealt(fit.design.cluster, count, scores.shape[-1])
    for term, shape, codes in zip(fit.design.shaped_terms, fit.shapes, fit.design.rows.codes, strict=False):
        if shape.count:
            position = (codes / shape.size).astype(scores.dtype)
            yield Residuals.of_clusters(
                scores,
                weights + 0 * scores,
                position,
                lambda x: fit.rows.by_level(x, cluster, count),
                term.name,
            )


def _explained(columns: Array, part: np.ndarray) -> float:
    """The largest share of a combination of orthogonal `columns` that lies between the rows' parts."""
    members = (part == np.unique(part)[:, None]) * 1.0
    between = members @ columns / np.sqrt(members.sum(axis=1))[:, None]
    return float(np.linalg.norm(between / np.linalg.norm(columns, axis=0), 2) ** 2)


def _of_design(fit: RegressionSummary) -> Iterator[Doubt]:
    rows, shaped = fit.design.rows, fit.design.shaped_terms
    if fit.design.looks_counted:
        yield Finding(found=fit.converged, text=COUNTED)
    if fit.family.name in ("binomial", "ordinal", "cox") and rows.size > _MANY_COEFFICIENTS:
        free = len(fit.design.ranges) + sum((x > 0).sum(axis=-1) for x in fit.level_counts()[len(shaped) :])
        trials = fit.rows.total(fit.units) + xp.zeros_like(fit.y_scale)
        yield Finding(found=(free > _MANY_COEFFICIENTS) & (trials < _FEW_TRIALS * free), text=_INCIDENTAL)
    for index, (term, size) in enumerate(zip(shaped, rows.sizes, strict=False)):
        is_rough = _has_steps(fit, index) and size > _MANY_LEVELS and rows.columns.shape[1] > 1
        if is_rough and _explained(rows.columns[:, 1:], _parts(size)[rows.codes[index]]) > _LARGE_SHARE:
            yield Finding(
                found=fit.converged, text=f"{_REPEATED} Give {term.name} smooth=True, or drop either."
            )


def premises_of(fit: RegressionSummary) -> Premises:
    """Those of a fit that is ready for computing."""
    fit = ops.stop_gradient(fit)
    if fit.clustering:
        return fit.clustering.premises(*_of_design(fit), *_of_clusters(fit, fit.clustering.count))
    return Premises(rows_assumed(fit.family, is_quasi=fit.is_quasi), (*_of_design(fit), *_of_rows(fit)))
