"""Mean vectors and their covariance, from a row for each observation."""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._core.labels import Labels
from ordjax._estimators.means.moments import Rows, group_moments
from ordjax._estimators.options import stack_columns
from ordjax._inputs.arrays import as_masked, float_type, namespace
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.subgroups import Subgroups
from ordjax._kernels.segments import segment_sum
from ordjax.orders._base import OrderInput
from ordjax.orders._grouping import Grouping, group_rows


class Pooled(NamedTuple):
    """Means `(..., p, k)`, the covariance `(..., k, p, p)` of each column, and its degrees of freedom
    `(...)`.
    """

    means: Array
    covariance: Array
    df: Array


@compiled(static_argnames=("groups", "subgroups"))
def _pool(y: Array, is_used: Array, cell: Array, *, groups: int, subgroups: int) -> Pooled:
    """From `y` `(..., p, n)`. The results have an axis of subgroups after the batch's."""
    y = xp.where(is_used, y, 0)
    rows = Rows(y, is_used.astype(y.dtype) + xp.zeros_like(y), cell)
    moments = group_moments(rows, subgroups * groups)
    residuals = rows.weighted(y - rows.at_rows(moments.means))
    products = [
        segment_sum(residuals * residuals[..., i : i + 1, :], cell // groups, subgroups)
        for i in range(y.shape[-2])
    ]
    sizes = moments.weights[..., 0, :].reshape(*y.shape[:-2], subgroups, groups)
    df = xp.maximum(sizes - 1, 0).sum(axis=-1)
    within = xp.moveaxis(xp.stack(products, axis=-2), -1, -3) / df[..., None, None]
    has_data = (sizes > 0)[..., None, None]
    unobserved = np.diag(np.full(y.shape[-2], np.inf, y.dtype))[(None,) * sizes.ndim]
    covariance = xp.where(
        has_data, within[..., None, :, :] / xp.where(has_data, sizes[..., None, None], 1), unobserved
    )
    return Pooled(moments.means.reshape(*y.shape[:-1], subgroups, groups).swapaxes(-2, -3), covariance, df)


def pool_rows(
    y: Any, groups: Any, order: OrderInput, by: Subgroups | None
) -> tuple[Pooled, Grouping, Labels, np.dtype]:
    """The pooled rows `(..., n, p)`, their grouping, the variables' labels, and the result's type."""
    y, variables = stack_columns(y, "variable")
    dtype = float_type(y)
    y, mask = as_masked(y, "y", dtype)
    is_missing = np.zeros(y.shape[-2], bool) if mask is None else np.asarray(mask.any(axis=-1))
    checks = Checks()
    message = "y must be finite. To leave a row out, drop or mask it, or pass the table as data."
    checks.require(is_finite(y) | is_missing[..., None], message, axes=2, y=y)
    grouping = group_rows(
        groups, order, y.shape[-2], is_missing.all(tuple(range(is_missing.ndim - 1))), as_given=True
    )

    count = len(grouping.labels)
    cell = grouping.codes if by is None else by.codes * np.int32(count) + grouping.codes
    is_used = np.broadcast_to(~is_missing, y.shape[:-1])[..., None, :]
    pooled = _pool(
        namespace(y).swapaxes(y, -1, -2),
        is_used,
        cell,
        groups=count,
        subgroups=1 if by is None else len(by.labels),
    )
    if by is None:
        pooled = Pooled(pooled.means[..., 0, :, :], pooled.covariance[..., 0, :, :, :], pooled.df[..., 0])
    checks.require(
        (pooled.df >= len(variables)) | (False if by else is_missing.all(axis=-1)),
        f"the covariance of {len(variables)} variables needs at least that many more rows than groups. Merge "
        "groups, drop variables, or pass the means with a known covariance.",
        axes=0,
        y=np.broadcast_to(0, (*pooled.df.shape, 1)),
    )
    return pooled, grouping, variables, dtype
