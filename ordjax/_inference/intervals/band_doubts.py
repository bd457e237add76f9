"""What the data of a band show against its assumptions. It runs in NumPy, when a table is shown."""

from collections.abc import Iterator

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.functions import Pairs
from ordjax._estimators.means import FALSE_ALARM, PARTS, Dispersion, Residuals, Variances, is_rare
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._projections.dispatch import project_onto
from ordjax._results.doubts import Finding
from ordjax.orders._kinds import as_order

NOT_MONOTONE = (
    "The data plainly contradict the direction{}, which the band assumes, so it may miss the true function. "
    "Plot the data, and check that they rise or fall throughout."
)
_OVERDISPERSED = (
    "Overdispersion: the counts vary more than binomial ones{}, so the band is too narrow. For intervals, "
    'use regression with family="binomial" and dispersion="robust".'
)
_UNEQUAL = (
    "Unequal variances or heavy tails{}: the band may be too narrow. The curve of y > value has a band that "
    'holds for any errors, and regression with dispersion="robust" has intervals for the mean.'
)
_PROPORTIONS = (
    "These look like proportions{}, but times their weights they are not whole, so the band is for normal "
    "errors. Pass the counts of successes as y, with trials."
)


def band_doubts(pairs: Pairs, is_binomial: Array, ends_cross: Array) -> Iterator[Finding]:
    """From the residuals of the isotonic fit without bounds or centring."""
    y, weights, size = pairs.y, pairs.weights, pairs.y.shape[-1]
    rank, is_seen, sign = pairs.ranks(), weights > 0, np.where(pairs.increasing, 1, -1)[..., None]
    total, units = segment_sum(weights * y, rank, size), segment_sum(weights, rank, size)
    fitted = sign * segment_take(
        project_onto(as_order("increasing", size), sign * divide(total, units), units), rank
    )
    scores, information = (
        weights * (y - fitted),
        weights * np.where(is_binomial[..., None], fitted * (1 - fitted), 1),
    )
    scores = np.where(
        np.isclose(y, fitted, rtol=1e-14, atol=0), 0, scores
    )  # A perfect fit has only rounding.
    part, squares = rank * PARTS // (rank[..., -1:] + 1), divide(scores**2, information)
    is_step = np.diff(fitted, prepend=fitted[..., :1]) != 0
    totals, information, own, counts, steps = (
        segment_sum(x * 1.0, part, PARTS)
        for x in (scores, information, squares, is_seen, is_step & (np.diff(part, prepend=0) == 0))
    )
    pearson, df = own.sum(axis=-1), is_seen.sum(axis=-1) - is_step.sum(axis=-1) - 1.0
    misfit = Residuals.of(
        totals, information, pearson, df, is_binomial * 1.0, is_normal=~is_binomial[..., None], name=""
    )
    is_contradicted = misfit.is_plain()

    # Single trials, and counts that are mostly zero, say nothing of the dispersion.
    is_counted = is_binomial & ~is_contradicted & (information.sum(axis=-1) > is_seen.sum(axis=-1) / 2)
    is_overdispersed = Dispersion(estimate=divide(pearson, df), df=df * is_counted).is_plain()
    yield Finding(found=is_contradicted | (ends_cross & ~is_overdispersed), text=NOT_MONOTONE)
    yield Finding(found=is_overdispersed, text=_OVERDISPERSED)
    spread = Variances.of_parts(
        own - divide(totals**2, information), counts, steps, df * ~(is_binomial | is_contradicted)
    )
    largest, df = (squares * (segment_take(spread.df, part) > 0)).max(axis=-1), spread.df.sum(axis=-1)
    outlier = divide(largest * (df - 1), spread.squares.sum(axis=-1) - largest)
    has_outlier = is_rare(outlier, (df > 1) * 1.0, np.maximum(df - 1, 1), FALSE_ALARM / size)
    yield Finding(found=spread.is_plain() | has_outlier, text=_UNEQUAL)
    is_share = ((y >= 0) & (y <= 1) & (weights % 1 == 0)).all(axis=-1) & (weights > 1).any(axis=-1)
    yield Finding(found=is_share & ~is_binomial, text=_PROPORTIONS)
