"""Whether replicates vary as their family says: no more than it allows, and in all groups alike."""

import math
from typing import Self

import numpy as np

from ordjax._backend import Array, xp
from ordjax._estimators.means.moments import Moments
from ordjax._families import Family
from ordjax._inputs.arrays import is_traced
from ordjax._kernels.arithmetic import divide
from ordjax._results.doubts import Doubt
from ordjax._solvers.log_f import log_tail

# The chance of an alarm when nothing is wrong, shared among the problems of a batch.
FALSE_ALARM = 1e-3
# Overdispersion is common and costly, so it needs only to be this significant, and this large.
_LEVEL, _LEAST = 0.01, 1.1
# Variances that are all within this factor of the pooled one move a test's level little.
_ALIKE = 1.4
# A trend in the variances harms a test of a trend most, so it needs only to be this significant.
_TREND_LEVEL = 3e-3
# Rounded replicates may agree exactly, so no variance counts as less than this share of the pooled one.
_SMALLEST_SHARE = 0.02
# A covariate's values are merged into this many parts, since each part costs the tests a degree of freedom.
PARTS = 8
# A response with more values than this is no grade.
_MOST_CATEGORIES = 11
COUNTED = (
    "The response has few values and the weights are whole numbers, as in a table of counts. weights make "
    "each row one precise observation; if they say how often it occurred, pass them as counts."
)


def is_rare(statistic: Array, df: Array, residual_df: Array | float, level: float = FALSE_ALARM) -> Array:
    """Whether a chi-square statistic is too large, where its variance has `residual_df`."""
    half_df = xp.maximum(df, 1) / 2
    log_pvalue = log_tail(statistic / half_df / 2, half_df, xp.zeros_like(half_df) + residual_df / 2)
    return (df > 0) & (log_pvalue < math.log(level / max(statistic.size, 1)))


def rows_assumed(family: Family, *, is_quasi: bool) -> str:
    """What tests and intervals assume of the rows."""
    if family.has_free_scale:
        return "independent normal rows of one variance"
    if family.name == "cox":
        return "independent rows with proportional hazards"
    return "independent rows of one dispersion" if is_quasi else f"independent {family} rows"


class Dispersion(Doubt):
    """Pearson's statistic within groups over its degrees of freedom `df`; NaN if those are 0.

    Both are `(...)`.
    """

    estimate: Array
    df: Array

    def is_plain(self) -> Array:
        df = self.df.astype(float)
        return (self.estimate > _LEAST) & is_rare(self.estimate * df, df, np.inf, _LEVEL)

    def message(self, where: str) -> str:
        return (
            f"Overdispersion: replicates vary more than the family allows{where},{' up to' * bool(where)} "
            f"{np.max(self.estimate, where=self.is_plain(), initial=0):.2g} times as much, so p-values are "
            'too small and intervals too narrow. Fit with dispersion="estimate".'
        )


class Variances(Doubt):
    """The sum of `squares` within each group `(..., k)`, on `df` degrees of freedom, for Bartlett's test."""

    squares: Array
    df: Array

    @classmethod
    def of_parts(cls, squares: Array, counts: Array, steps: Array, df: Array) -> Self:
        """From residuals in parts of a fit that has `df`, and the `steps` that it takes within each part.

        Where a fit steps at most rows, its residuals say little of the variance, and the part is left out.
        """
        own = xp.where(4 * steps < counts, xp.maximum(counts - 1 - steps, 0), 0)
        share = xp.minimum(divide(df, own.sum(axis=-1)), 1)[..., None]
        return cls(squares=xp.where(own > 0, squares, 0), df=own * share)

    def is_plain(self) -> Array:
        df, total = self.df, self.df.sum(axis=-1)
        shares = divide(self.squares, df) / (self.squares.sum(axis=-1) / total)[..., None]
        shares, between = (
            xp.where(df > 0, xp.maximum(shares, _SMALLEST_SHARE), 1),
            (df > 0).sum(axis=-1) - 1.0,
        )
        correction = 1 + (divide(1, df).sum(axis=-1) - 1 / total) / (3 * between)
        deviances = df * xp.maximum(shares - 1 - xp.log(shares), 0)
        # A spread that grows with the dose shows sooner as a trend in these nearly normal deviates.
        deviates = xp.sign(shares - 1) * xp.sqrt(deviances) + xp.sqrt(divide(2, df)) / 3
        position = np.arange(df.shape[-1]) - (df * np.arange(df.shape[-1]) / total[..., None]).sum(
            -1, keepdims=True
        )
        trend = (xp.sqrt(df) * position * deviates).sum(axis=-1) ** 2 / (df * position**2).sum(axis=-1)
        is_unequal = is_rare(deviances.sum(axis=-1) / correction, between, np.inf)
        is_large = xp.abs(xp.log(shares)).max(axis=-1) > math.log(_ALIKE)
        return is_large & (is_unequal | is_rare(trend, xp.minimum(between, 1), np.inf, _TREND_LEVEL))

    def message(self, where: str) -> str:
        return (
            f"Unequal variances{where}: the spread plainly differs between groups, or has heavy tails, so "
            'p-values and intervals may be wrong. Fit with dispersion="robust".'
        )


def looks_counted(y: Array, weights: Array | None) -> bool:
    """Whether one concrete response has a few whole values that recur, and whole weights that differ."""
    if weights is None or is_traced(y, weights) or np.ndim(y) != 1 or np.shape(weights) != np.shape(y):
        return False
    y, weights = (np.asarray(x)[np.asarray(weights) > 0] for x in (y, weights))
    is_whole = np.ptp(weights) > 0 and not (weights % 1).any() and not (y % 1).any()
    return bool(is_whole and len(np.unique(y)) <= min(_MOST_CATEGORIES, len(y) / 2))


def pearson_variance(family: Family, moments: Moments, within_df: Array) -> Array:
    """`Σ units (y - mean)² / variance(mean) / within_df`, times the square of `moments.factor` if the scale
    is free.
    """
    squares = moments.squares
    if not family.has_free_scale:
        variance = family.variance(moments.means) * moments.factor * moments.factor
        squares = xp.where(variance > 0, squares / xp.where(variance > 0, variance, 1), 0)
    return squares.sum(axis=-1) / xp.maximum(within_df, 1).astype(squares.dtype)
