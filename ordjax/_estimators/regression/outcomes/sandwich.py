"""Rows for a sandwich covariance, where thresholds or risk sets couple them.

A row's efficient score is then no residual times its part of the information (Lin and Wei 1989). A sandwich
needs only each cluster's total of both, so each row is split in two: one for its information, with no
residual, and one for its score, with a large residual and next to no information.
"""

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.clusters import side_by_side
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families import Hessian
from ordjax._families.profiled import Relative
from ordjax._kernels.arithmetic import divide, times

# The residual of a score's row. Those rows add the inverse of its square to the information.
_RESIDUAL = 100


def _power(gram: Array, power: float) -> Array:
    values, axes = xp.linalg.eigh(xp.nan_to_num(gram))
    is_kept = values > xp.finfo(gram.dtype).eps ** 0.5
    return times(
        axes * (xp.where(is_kept, values, 1) ** power * is_kept)[..., None, :], xp.swapaxes(axes, -1, -2)
    )


def split_rows(
    fit: RegressionSummary, rows: DesignRows, loadings: Array, eta: Array, hessian: Hessian
) -> tuple[Array, Array, Array]:
    """The `basis`, `residuals` and `cluster` of `ClusteredRows`, with the scores at `eta`."""
    design, roots = fit.design, xp.sqrt(hessian.weights)
    if not isinstance(fit.likelihood, Relative) or (design.cluster is None and design.counts is not None):
        raise ValueError(
            f"Robust {fit.family} regression needs single rows. Repeat them, in place of counts."
        )
    efficient = fit.likelihood.expansion(rows, fit.y, fit.units, eta).efficient

    def of_move(move: Array) -> tuple[Array, ...]:
        change = rows.linear(move)
        parts = roots * change, divide(hessian(change), roots), efficient(change)
        return tuple(side_by_side(x, design.rows.subgroup, rows.subgroups) for x in parts)

    whole, left, scores = (xp.moveaxis(x, 0, -2) for x in ops.map(of_move, xp.moveaxis(loadings, -1, 0)))
    # What the coupling leaves of each row is turned so that all rows together have the exact information.
    exact, rough = (times(x, xp.swapaxes(left, -1, -2)) for x in (whole, left))
    basis = xp.concatenate(
        [times(times(_power(exact, 0.5), _power(rough, -0.5)), left), scores / _RESIDUAL], -1
    )
    cluster = np.arange(left.shape[-1], dtype=np.int32)
    if design.cluster is not None:
        cluster = side_by_side(xp.asarray(design.cluster), design.rows.subgroup, rows.subgroups)
    residuals = xp.zeros_like(basis[..., 0, :]) + _RESIDUAL * (
        np.arange(basis.shape[-1]) >= left.shape[-1]
    ).astype(basis.dtype)
    return basis, residuals, xp.concatenate([cluster, cluster], axis=-1)
