"""A regression's residuals on the link scale, which are the rows' scores over their information."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.regression.rows import combine
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import SmoothTerm
from ordjax._kernels.arithmetic import divide

# Residuals that are mostly noise are averaged over this many parts of a term's range.
_POOLS = 40


class PartialResiduals(NamedTuple):
    """A term's `effect` at each level, from the level `origin`, and the `values` of that plus residuals.

    Attributes:
        at: Each residual's level, with a fraction if it lies between two.
        are_means: Whether the rows have so few events that only means of neighbours are worth showing.
    """

    effect: Array
    has_data: Array
    origin: Array | None
    at: Array
    values: Array
    weights: Array
    are_means: bool


def partial_residuals(fit: RegressionSummary) -> Iterator[PartialResiduals]:
    """For each term of one concrete fit, within a plain call. An origin is the first bounded level."""
    rows, origins = fit.rows, None if fit.recession is None else fit.origins()
    scores, (weights, _) = fit.scoring()
    residuals = np.where(weights > 0, divide(scores, weights) * fit.y_scale, np.nan)
    are_means = fit.family.is_discrete and bool(np.median(weights) < 1)
    for index, (effect, counts) in enumerate(
        zip(fit.estimates(origins).effects, fit.level_counts(), strict=True)
    ):
        term, basis, size = fit.design.terms[index], rows.basis(index), len(effect)
        at, values, positions = (
            basis.codes,
            combine(term.parameters_of(effect), basis) + residuals,
            term.positions,
        )
        if basis.shares is not None and positions is not None:
            x = combine(term.parameters_of(positions.values), basis)
            at = np.asarray(np.interp(x, positions.values, np.arange(size)))
        at, values, sizes = (own[np.isfinite(values)] for own in (at, values, weights))
        if are_means:
            pool = np.unique(at * _POOLS // size, return_inverse=True)[1]
            totals = np.bincount(pool, sizes)
            at, values = (np.bincount(pool, sizes * own) / totals for own in (at, values))
            at, sizes = at.round() if basis.shares is None else at, totals
        is_smooth = isinstance(term, SmoothTerm)
        origin = None if origins is None or is_smooth or term.reference is not None else origins[index]
        yield PartialResiduals(effect, (counts > 0) | is_smooth, origin, at, values, sizes, are_means)
