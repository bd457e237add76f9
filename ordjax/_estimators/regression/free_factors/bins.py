"""How the levels of a regression's terms are merged for its intervals.

A term with hardly more rows than levels cannot be a free factor, so neighbouring levels are merged, in two
sizes. *Bins* are wide enough for a useful limit of the term's own effect. They are too wide to adjust for the
term, since a covariate that follows it within a bin takes over part of its effect. So each bin is cut into
*strata*, which are single levels if possible, and otherwise a few rows.

Only a subgroup's own rows decide its bins and strata, and its responses play no part. A term with a
penalty, or with a basis other than indicators, is kept whole.
"""

from typing import NamedTuple

import numpy as np

from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.summary import RegressionSummary

# A term needs no bins with this many rows for each level, as measurements and as counts.
_REPLICATES, _COUNT_REPLICATES = 2, 10
# Nor with this few levels, if the dispersion is estimated and if it is known.
_FEW_LEVELS, _FEW_LEVELS_KNOWN = 4, 30
# Pooling bins takes quadratic memory.
_MAX_BINS = 100
# So do the strata of all terms but the largest. Each may have the first number, and all together the second.
_MAX_DENSE_STRATA, _MAX_DENSE_TOTAL = 300, 600
# A stratum costs one row's information, so this many rows widen a coefficient's interval by about 12%.
_STRATUM_ROWS = 5
# Within its strata a term is taken to be linear, with a slope for each of this many parts of its range.
_SLOPES = 4


class Binning(NamedTuple):
    """The bins and strata of one term. Each array has a first axis of subgroups, if there are any.

    Attributes:
        bins: Each level's bin, from 0. A level with no rows has that of the last one with some, or -1.
        strata: Each level's stratum, likewise.
        is_placed: Whether a level belongs to its bin. One with no rows does so only if its term keeps all.
        origin: The share of each bin in the value from which the effect is measured.
    """

    bins: np.ndarray
    strata: np.ndarray
    is_placed: np.ndarray
    origin: np.ndarray

    @property
    def bin_count(self) -> np.ndarray:
        return self.bins[..., -1:] + 1

    @property
    def has_wide_bins(self) -> np.ndarray:
        """For each subgroup, whether a bin holds several levels."""
        return self.bins[..., -1] + 1 < self.is_placed.sum(axis=-1)

    @property
    def has_wide_strata(self) -> np.ndarray:
        """For each subgroup, whether a stratum holds several levels."""
        return self.strata[..., -1] + 1 < self.is_placed.sum(axis=-1)

    def bin_of_strata(self) -> np.ndarray:
        """Each stratum's bin."""
        bins = np.zeros((*self.bins.shape[:-1], self.strata.max() + 1), np.int32)
        np.put_along_axis(bins, np.maximum(self.strata, 0), np.maximum(self.bins, 0), axis=-1)
        return bins

    def nearest(self, side: int) -> np.ndarray:
        """For each level, the nearest placed one at or after it (`side` 1) or before it (-1), or else -1."""
        size = self.bins.shape[-1]
        if side < 0:
            return np.maximum.accumulate(np.where(self.is_placed, np.arange(size), -1), axis=-1)
        following = np.minimum.accumulate(np.where(self.is_placed, np.arange(size), size)[..., ::-1], axis=-1)
        return np.where(following < size, following, -1)[..., ::-1]

    def bin_beside(self, side: int) -> np.ndarray:
        """For each placed level, the nearest bin wholly at or after it (`side` 1) or before it (-1)."""
        if side > 0:
            return self.bins + (np.diff(self.bins, prepend=-1) == 0)
        later = np.where(self.is_placed, self.bins, self.bin_count)[..., :0:-1]
        next_bin = np.minimum.accumulate(np.concatenate([self.bin_count, later], axis=-1), axis=-1)[..., ::-1]
        return next_bin - 1


def _numbered(keys: np.ndarray, is_placed: np.ndarray) -> np.ndarray:
    """Numbers from 0 for the distinct `keys` of the placed levels, which rise from -1 or more."""
    keys = np.maximum.accumulate(np.where(is_placed, keys, -2), axis=-1)
    return np.cumsum(np.diff(keys, prepend=-2) > 0, axis=-1, dtype=np.int32) - 1


def _equal_parts(counts: np.ndarray, bins: np.ndarray, pieces: np.ndarray | int) -> np.ndarray:
    """Keys that cut the inner levels into `bins * pieces` sets of about as many rows. The ends stay alone."""
    below = np.cumsum(counts, axis=-1)
    is_first, is_last = below == counts, below == below[..., -1:]
    inner = np.where(is_first | is_last, 0, counts)
    # In whole numbers, so that rounding never lets a stratum straddle two bins.
    twice_middle, total = 2 * np.cumsum(inner, axis=-1) - inner, inner.sum(axis=-1, keepdims=True)
    keys = twice_middle * bins * pieces // (2 * total + 1)
    return np.where(is_first, -1, np.where(is_last, bins * pieces, keys))


def is_factor(rows: DesignRows, term: int) -> bool:
    """Whether a term has indicators and no penalty, so that it may be merged or profiled out."""
    return rows.shares[term] is None and rows.penalties[term] is None


def _around_origin(binning: Binning) -> Binning:
    """From an `origin` over levels: the placed ones on either side of that get bins of their own."""
    (bins, strata, is_placed, weights), each = binning, np.arange(len(binning.origin))
    first, last = np.flatnonzero(weights)[[0, -1]]
    low, high = binning.nearest(-1)[..., first, None], binning.nearest(1)[..., last, None]
    low, high = np.where(low < 0, high, low), np.where(high < 0, low, high)
    bins, strata = (
        _numbered(x + (each >= low) + (each > low) + (each > high), is_placed) for x in (bins, strata)
    )
    low, high = (np.take_along_axis(bins, x, -1) == np.arange(bins.max() + 1) for x in (low, high))
    share = weights[first] if last > first else 0.5
    return Binning(bins, strata, is_placed, share * low + (1 - share) * high)


def bin_terms(fit: RegressionSummary, *, is_count: bool, can_profile: bool) -> list[Binning]:
    """The bins and strata of each term. Only a term that one `can_profile` out may have very many strata."""
    rows = fit.design.rows
    batch, subgroup = ((), 0) if rows.subgroup is None else ((rows.subgroups,), rows.subgroup)
    counts = [
        np.bincount(subgroup * size + codes, minlength=max(rows.subgroups, 1) * size).reshape(*batch, size)
        for codes, size in zip(rows.codes, rows.sizes, strict=True)
    ]
    if not counts:
        return []
    total = counts[0].sum(axis=-1, keepdims=True)
    levels = np.stack([np.count_nonzero(own, axis=-1, keepdims=True) for own in counts])
    keeps_levels = [
        not is_factor(rows, index) or (shape.order is not None and not shape.order.direction)
        for index, shape in enumerate(fit.shapes)
    ]
    has_neighbours = np.array([bool(shape.count) for shape in fit.shapes]) & ~np.array(keeps_levels)
    is_replicated = total >= (_COUNT_REPLICATES if is_count else _REPLICATES) * levels
    is_few = levels <= (_FEW_LEVELS if fit.dispersion is None else _FEW_LEVELS_KNOWN)
    is_binned = has_neighbours.reshape(-1, *[1] * total.ndim) & ~(
        is_replicated & (levels <= _MAX_BINS) | is_few
    )
    # The binned terms share the rows that the levels of the others leave over.
    spare = (total - (levels * ~is_binned).sum(axis=0)) // np.maximum(is_binned.sum(axis=0), 1)
    # A monotone estimate has steps in proportion to the cube root of the rows.
    bins = np.minimum(2 * total ** (1 / 3), total / _STRATUM_ROWS).round().clip(1, _MAX_BINS).astype(int)

    dense = np.minimum(_MAX_DENSE_STRATA, _MAX_DENSE_TOTAL // np.maximum(is_binned.sum(axis=0) - 1, 1))
    binnings = []
    for index, own in enumerate(counts):
        is_placed, each = (own > 0) | keeps_levels[index], np.arange(own.shape[-1])
        most = np.where(can_profile & (levels.argmax(axis=0) == index), total, dense)
        # Single levels make the limits exact for normal data, which is worth more rows.
        needed = _REPLICATES if fit.likelihood.is_quadratic else _STRATUM_ROWS
        has_levels = ~is_binned[index] | (levels[index] <= np.minimum(spare // needed, most))
        pieces = np.maximum(np.minimum(spare // _STRATUM_ROWS, most) // bins, 1)
        wide = np.where(is_binned[index], _equal_parts(own, bins, 1), each)
        narrow = np.where(has_levels, each, _equal_parts(own, bins, pieces))
        weights = fit.design.terms[index].origin_weights()
        binning = Binning(_numbered(wide, is_placed), _numbered(narrow, is_placed), is_placed, weights)
        binnings.append(binning if keeps_levels[index] else _around_origin(binning))
    return binnings


def at_rows(fit: RegressionSummary, index: int, values: np.ndarray) -> np.ndarray:
    """Each row's entry of `values`, which are like the arrays of the `Binning` of term `index`."""
    rows = fit.design.rows
    return values[rows.codes[index]] if rows.subgroup is None else values[rows.subgroup, rows.codes[index]]


def slope_columns(fit: RegressionSummary, index: int, binning: Binning) -> np.ndarray:
    """Columns `(n, slopes)` of each row's distance from the mean of its stratum, if strata merge levels."""
    rows, positions = fit.design.rows, fit.design.terms[index].positions
    if not binning.has_wide_strata.any():
        return np.zeros((len(rows.columns), 0))
    ranks = at_rows(fit, index, np.cumsum(binning.is_placed, axis=-1))
    x = ranks if positions is None else np.asarray(positions.values)[rows.codes[index]]
    subgroup = np.zeros(len(x), int) if rows.subgroup is None else rows.subgroup.astype(int)
    cells = subgroup * binning.strata.shape[-1] + at_rows(fit, index, binning.strata)
    _, first, cells = np.unique(cells, return_index=True, return_inverse=True)
    x = x - x[first][cells]  # A stratum of one level then has exact zeros.
    x = x - (np.bincount(cells, x) / np.bincount(cells))[cells]
    part = at_rows(fit, index, binning.bins * _SLOPES // binning.bin_count)
    sizes = np.bincount(subgroup * _SLOPES + part, np.abs(x))[subgroup * _SLOPES + part]
    x = x / np.where(sizes > 0, sizes, 1) * np.bincount(subgroup)[subgroup] / _SLOPES
    return x[:, None] * (part[:, None] == np.arange(_SLOPES))
