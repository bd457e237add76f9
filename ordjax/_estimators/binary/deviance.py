"""How far a fit of correlated binary outcomes is from the data, and from equal probabilities."""

from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, xp
from ordjax._estimators.binary.dual import MAX_ITER, TOL, limits, solve
from ordjax._estimators.binary.patterns import merge_repeats, pattern_totals, sum_of_rows
from ordjax._families import FAMILIES
from ordjax._kernels.arithmetic import times


class Deviance(NamedTuple):
    """Twice the log-likelihood ratio of one problem, and the counts `(m,)` with repeated rows merged."""

    statistic: Array
    converged: Array
    counts: Array


def deviance(
    patterns: Array, counts: Array, probs: Array, unseen: Array, ends: Array, normals: np.ndarray, null: str
) -> Deviance:
    """Compare one problem of `BinarySummary.for_computing` with the data, or if `null` is "equal" with that.

    The rows of `normals` are the differences that the order keeps from being negative.
    """
    counts = merge_repeats(patterns, counts)
    size, dtype, subjects = patterns.shape[-1], patterns.dtype, counts.sum()
    tol, is_seen, shares = TOL[dtype.name], counts > 0, counts / subjects
    patterns = xp.where(is_seen[:, None], patterns, 0)

    def from_data(mass: Array, unseen: Array) -> Array:
        # In this form, the rounding of the total mass is not multiplied by the number of subjects. In float64
        # the solver's error matters more, and the dual's value, with all that is left over, has its square.
        if dtype == np.float64:
            unseen = 1 - mass.sum()
        return subjects * (
            xp.where(is_seen, FAMILIES["poisson"].deviance(shares, mass), 0).sum() + 2 * unseen
        )

    own_share = shares / xp.where(is_seen, pattern_totals(patterns, shares), 1)
    statistic, converged = from_data(own_share * probs, unseen), xp.isfinite(subjects)
    if null == "ordered":
        is_zero = (sum_of_rows(shares, times(patterns, normals.T)) >= -tol).all()
    else:
        # Equal probabilities are the order in which each outcome is below every other.
        limit = limits(~xp.eye(size, dtype=bool), xp.zeros(size, dtype), xp.ones(size, dtype))
        equal = solve(patterns, shares, limit, xp.asarray(tol, dtype), xp.int32(MAX_ITER))
        unseen = xp.where(equal.tight[-1, -1], 0, 1 - equal.mass.sum())
        statistic, converged = xp.maximum(from_data(equal.mass, unseen) - statistic, 0), equal.residual <= tol
        is_zero = ends[0].max() - ends[1].min() <= 8 * tol
    return Deviance(xp.where(is_zero | (statistic < 0), 0, statistic), converged, counts)
