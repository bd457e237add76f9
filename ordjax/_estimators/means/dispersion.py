"""Whether replicates vary more than their family allows."""

import math
from typing import Any

import numpy as np

from ordjax._backend import Array, route, xp
from ordjax._core.records import Record
from ordjax._estimators.means.moments import Moments
from ordjax._families import Family
from ordjax._solvers.log_f import log_tail

# An alert needs an excess that is both this significant, over the whole batch, and this large.
_LEVEL, _LEAST = 0.01, 1.1


class Dispersion(Record):
    """Pearson's statistic within groups over its degrees of freedom `df`; NaN if those are 0.

    Both are `(...)`.
    """

    estimate: Array
    df: Array


def pearson_variance(family: Family, moments: Moments, within_df: Array) -> Array:
    """`Σ units (y - mean)² / variance(mean) / within_df`, times the square of `moments.factor` if the scale
    is free.
    """
    squares = moments.squares
    if not family.has_free_scale:
        variance = family.variance(moments.means) * moments.factor * moments.factor
        squares = xp.where(variance > 0, squares / xp.where(variance > 0, variance, 1), 0)
    return squares.sum(axis=-1) / xp.maximum(within_df, 1).astype(squares.dtype)


def overdispersion_alerts(dispersion: Dispersion | None) -> list[str]:
    """The alert for the table of a concrete result, or none."""
    if dispersion is None:
        return []
    estimate: Any = np.asarray(dispersion.estimate, float)
    df = np.asarray(dispersion.df, float)
    is_large: Any = (df > 0) & (estimate > _LEAST)
    if is_large.any():
        with route():
            half_df = np.maximum(df, 1) / 2
            is_large = is_large & (log_tail(estimate, half_df, half_df + np.inf) < math.log(_LEVEL / df.size))
    if not is_large.any():
        return []
    where = f" in {is_large.sum()} of {df.size} problems, up to" if df.ndim else ","
    return [
        f"Overdispersion: replicates vary more than the family allows{where} {estimate[is_large].max():.2g} "
        "times "
        'as much, so p-values are too small and intervals too narrow. Fit with dispersion="estimate".'
    ]
