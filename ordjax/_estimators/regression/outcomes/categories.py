"""A graded response: the positions of its categories, its thresholds, and its probabilities along a term."""

from collections.abc import Sequence

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.labels import Labels
from ordjax._core.types import Label
from ordjax._estimators.regression.formulas.levels import find
from ordjax._estimators.regression.rows import Basis, combine
from ordjax._estimators.regression.solvers.separation import unbounded
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families.ordinal import Cumulative
from ordjax._inputs.arrays import as_floats, float_type, is_traced
from ordjax._inputs.columns import Column, Readable, column_name

# The thresholds have a dense matrix, and each category a column of every prediction.
_MAX_CATEGORIES = 200
# A picture averages over this many quantiles of the other terms.
_QUANTILES = 50


def _categories_in(y: Readable, is_used: np.ndarray, name: str) -> np.ndarray:
    if isinstance(y, Column) and y.categories is not None and y.kind == "ordered label":
        return y.categories[0]
    if is_traced(y) or (isinstance(y, Column) and y.kind != "number"):
        raise ValueError(f"The categories of {name} and their order are not known. List them as categories.")
    found = np.unique(np.asarray(as_floats(y, "y", np.dtype(float)))[..., is_used])
    found = found[np.isfinite(found)]
    if (found % 1).any():
        raise ValueError(f"{name} is not whole numbers. If its values are grades, list them as categories.")
    return found.astype(int)


def read_grades(
    y: Readable, categories: Sequence[Label] | None, is_used: np.ndarray
) -> tuple[Labels, Array | Column]:
    """The categories, and each entry's position among them, or -1."""
    name = column_name(y, "y")
    labels = _categories_in(y, is_used, name) if categories is None else np.asarray(categories)
    if not 2 <= len(set(labels)) == len(labels) <= _MAX_CATEGORIES:
        raise ValueError(
            f"{name} has {len(labels):,} categories, and an ordinal response needs from 2 to "
            f"{_MAX_CATEGORIES} distinct ones. Merge them, or use another family."
        )
    if isinstance(y, Column):
        return Labels(name, labels), Column(find(labels, y, is_strict=False), y.mask, y.name)
    values = as_floats(y, "y", float_type(y))
    positions = sum((values == label) * (i + 1) for i, label in enumerate(labels.tolist())) - 1 + 0 * values
    return Labels(name, labels), np.ma.array(positions, mask=y.mask) if isinstance(
        y, np.ma.MaskedArray
    ) else positions


def thresholds_of(fit: RegressionSummary) -> Array:
    """The thresholds. Along a direction of recession, each stays midway between the rows on its two sides."""
    assert fit.recession is not None
    own, rows = fit.own_parameters(), fit.rows
    moves = rows.linear(fit.recession) - rows.spread(fit.baseline(fit.recession))
    reach = rows.spread(rows.largest(xp.abs(moves)))
    is_below = fit.y <= np.arange(own.shape[-1]).reshape(-1, *[1] * fit.y.ndim)
    highest, lowest = (
        rows.largest(x * (fit.units > 0)) for x in (is_below * (reach + moves), ~is_below * (reach - moves))
    )
    return unbounded(own, xp.where(xp.isinf(own), 0, xp.moveaxis(highest - lowest, 0, -1) / 2))


def grades_by_level(fit: RegressionSummary, index: int, at: Basis | None) -> tuple[Labels, Array, Array]:
    """The categories of one concrete fit, and their probabilities and counts `(levels, categories)`.

    A probability is the average over all rows, had they been at that level of the term at `index`, or
    at that point of its basis `at`.
    """
    likelihood, rows = fit.likelihood, fit.rows
    assert isinstance(likelihood, Cumulative)
    categories, effect = likelihood.family.categories, fit.anchored(fit.parameters)[index + 1]
    rest = fit.predictors() - fit.baseline(fit.parameters) - rows.expand(index + 1, effect)
    order, middles = np.argsort(rest), (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    rest = rest[order[np.searchsorted(np.cumsum(fit.units[order]), middles * fit.units.sum())]]
    eta = (effect if at is None else combine(effect, at))[:, None] + rest
    fitted = likelihood.probabilities(rows, eta.ravel(), fit.own_parameters()).reshape(*eta.shape, -1)
    counts = rows.collect(index + 1, fit.units * (fit.y == np.arange(len(categories))[:, None])).T
    return categories, fitted.mean(axis=1), counts * (rows.shares[index] is None)
