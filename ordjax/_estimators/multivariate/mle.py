"""Maximum likelihood for normal mean vectors of which every coordinate obeys an order."""

import functools
import math
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_jvp, in_slices, on_host, ops, public, xp
from ordjax._core.labels import Labels
from ordjax._core.types import ArrayInput, Flags, TableInput
from ordjax._estimators.multivariate.batches import in_pieces
from ordjax._estimators.multivariate.covariance import (
    Inverse,
    as_covariance,
    check_covariance,
    check_variables,
    invert,
    times,
    with_groups,
)
from ordjax._estimators.multivariate.faces import solve_on_face
from ordjax._estimators.multivariate.fit import PRECISE, REMEDY, MultivariateFit, turn_over
from ordjax._estimators.multivariate.rows import pool_rows
from ordjax._estimators.multivariate.solver import solve
from ordjax._estimators.options import (
    arrange,
    as_partial_order,
    axis_labels,
    axis_of,
    deliver_fields,
    stopping_rule,
)
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_masked, float_type, is_traced, namespace
from ordjax._inputs.checks import (
    Checks,
    check_option,
    is_finite,
    nan_if,
    warn_unless_converged,
    without_gradient,
)
from ordjax._inputs.columns import Column
from ordjax._inputs.slips import check_alignment, check_text_order
from ordjax._kernels.rowwise import pad_rows
from ordjax._results.base import with_empty
from ordjax.orders._base import OrderInput, PartialOrder
from ordjax.orders._grouping import Grouping
from ordjax.orders._kinds import Chain
from ordjax.orders._labelled import as_labelled

# The means that take about a second to fit.
_SLICE_ENTRIES = 2**17
_METHODS = ("auto", "cyclic", "projected_gradient")
_MAX_ITER = 10_000
_TOL = {"float32": 1e-6, "float64": 1e-13}
# One problem of up to this many groups is solved in NumPy sooner than XLA compiles it.
_FEW_GROUPS = 64


def _loglik(y: Array, inverse: Inverse, estimate: Array) -> tuple[Array, Array]:
    """The log-likelihood of one problem, and its gradient in the means."""
    error = xp.where(inverse.observed, y - estimate, 0)
    score = times(inverse.precision, error)
    constant = math.log(2 * math.pi) * inverse.observed.sum(axis=0, dtype=y.dtype)
    return -((error * score).sum(axis=0) + inverse.log_determinant + constant).sum() / 2, score


@functools.partial(custom_jvp, nondiff_argnums=(0, 1))
def _maximise(
    order: PartialOrder, method: str, y: Array, covariance: Array, tol: Array, max_iter: Array
) -> tuple[Array, ...]:
    """The estimate, log-likelihood, residual and iterations of one problem."""

    def primal(y: Array, covariance: Array, *stopping: Array) -> tuple[Array, ...]:
        inverse = invert(covariance)
        y = xp.where(inverse.observed, y, 0)
        good = (inverse.symmetric & inverse.definite).all() & xp.isfinite(y).all()
        y = nan_if(y, ~(good & inverse.observed.any(axis=1).all()), axes=2)
        estimate, *status = solve(order, method, y, inverse.precision, *stopping)
        return estimate, _loglik(y, inverse, estimate)[0], *status

    return in_pieces(primal)(y, covariance, tol, max_iter)


@_maximise.defjvp
def _maximise_jvp(order: PartialOrder, method: str, primals: Any, tangents: Any) -> Any:
    """The score sums to zero over each block. The means move, with their ties, so as to keep it so."""
    results = estimate, _, residual, iterations = _maximise(order, method, *primals)
    nan_if_bad = xp.where(xp.isnan(residual), residual, 1)
    _, (dloglik, dscore), precision = jax.jvp(
        lambda y, covariance: (_loglik(y, inverse := invert(covariance), estimate), inverse.precision),
        primals[:2],
        tuple(tangent * nan_if_bad for tangent in tangents[:2]),
        has_aux=True,
    )
    fixed = ops.stop_gradient((precision, estimate))
    # With the whole precision as the operator, higher derivatives are those of the solve on the face.
    destimate = ops.custom_linear_solve(
        functools.partial(times, precision),
        dscore,
        lambda _, right: solve_on_face(order, fixed[0], fixed[1], right),
        symmetric=True,
    )
    constant = xp.zeros_like(residual), xp.zeros_like(iterations, dtype=jax.dtypes.float0)
    return results, (destimate * nan_if_bad, dloglik, *constant)


@compiled(static_argnames=("order", "method"))
def fit_multivariate(
    y: Array,
    covariance: Array,
    *,
    order: PartialOrder,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> dict[str, Array]:
    """The public fields of the fit, from unchecked `(..., p, k)` and `(..., k or 1, p, p)` of one type.

    A bad problem is NaN.
    """
    tolerance = xp.asarray(_TOL[y.dtype.name] if tol is None else tol, y.dtype)
    limit = xp.asarray(_MAX_ITER if max_iter is None else max_iter, np.int32)
    estimate, loglik, residual, iterations = xp.vectorize(
        lambda y, covariance: _maximise(order, method, y, covariance, tolerance, limit),
        signature="(p,k),(g,p,p)->(p,k),(),(),()",
    )(y, covariance)
    return {
        "estimate": estimate,
        "loglik": loglik,
        "converged": residual <= tolerance,
        "iterations": iterations,
        "residual": residual,
    }


def _fit_padded(y: Array, covariance: Array, **options: Any) -> dict[str, Array]:
    """In a plain call, missing groups lengthen a long chain, so that few lengths are compiled."""
    variables, groups = y.shape[-2:]
    if not (on_host() and isinstance(options["order"], Chain) and groups > _FEW_GROUPS):
        return fit_multivariate(y, covariance, **options)
    y = pad_rows(y, 0)
    padded = np.empty((*covariance.shape[:-3], y.shape[-1], variables, variables))
    padded[..., :groups, :, :], padded[..., groups:, :, :] = covariance, np.diag([np.inf] * variables)
    fields = fit_multivariate(y, padded, **options)
    return fields | {"estimate": fields["estimate"][..., :groups]}


@compiled
def _kept_data(y: Array, covariance: Array, estimate: Array) -> dict[str, Array]:
    missing = xp.diagonal(covariance, axis1=-2, axis2=-1).swapaxes(-1, -2) == np.inf
    return {
        "_y": xp.where(missing, np.nan, y),
        "_covariance": covariance + xp.zeros_like(estimate[..., 0, :, None, None]),
    }


def _check_shapes(y: Array, covariance: Array) -> None:
    if y.ndim < 2 or 0 in y.shape[-2:]:
        raise ValueError(
            f"y has shape {y.shape}, but needs a row for each of p variables and a column for each of k "
            "groups: (..., p, k). For one variable, use mle."
        )
    *batch, variables, groups = y.shape
    *own_batch, own_groups, own_variables, _ = with_groups(covariance).shape
    broadcasts = all(a == b or 1 in (a, b) for a, b in zip(batch[::-1], own_batch[::-1], strict=False))
    if own_variables != variables or own_groups not in (1, groups) or not broadcasts:
        hint = " If the rows of y are groups, transpose it." if variables != own_variables == groups else ""
        raise ValueError(
            f"covariance has shape {covariance.shape}, which does not match the shape {y.shape} of y. "
            f"For {variables} variables in {groups} groups it must broadcast to "
            f"{(*batch, groups, variables, variables)}.{hint}"
        )


def _check_values(y: Array, covariance: Array, is_empty: Flags) -> None:
    """Name what is wrong with whichever of the two is concrete."""
    check_covariance(covariance)
    if is_traced(covariance):
        return
    missing = np.diagonal(with_groups(np.asarray(covariance)), axis1=-2, axis2=-1).swapaxes(-1, -2) == np.inf
    checks = Checks()
    checks.require(
        ~missing.all(axis=-1) | (is_empty & ~is_empty.all())[..., None],  # type: ignore[index, union-attr]
        "a variable is missing in every group, so there is nothing to fit. Drop its row.",
        y=np.broadcast_to(0, missing.shape),
    )
    if not is_traced(y):
        message = "y must be finite. To leave an entry out, mask it or make its variance inf."
        checks.require(is_finite(np.asarray(y)) | missing, message, y=y)


def _read_means(
    table: ArrayInput, covariance: ArrayInput, order: OrderInput
) -> tuple[Array, Array, Grouping, Labels, np.dtype]:
    """The means and their covariance, in the order's arrangement; their labels; and the result's type."""
    dtype = float_type(table)
    check_variables(covariance, table)
    if groups := axis_of(table, -1):
        check_text_order(None if as_labelled(order) else groups.labels, "The last axis of y")
        check_alignment(**{"the groups of y": groups, "the groups of covariance": axis_of(covariance, -3)})
    y, mask = as_masked(table, "y", dtype)
    covariance = as_covariance(covariance, dtype)
    _check_shapes(y, covariance)
    if mask is not None:
        unobserved = mask.swapaxes(-1, -2)[..., None] & np.eye(y.shape[-2], dtype=bool)
        covariance = namespace(covariance).where(unobserved, y.dtype.type(np.inf), covariance)
    listed, grouping = arrange(order, axis_labels(table, -1, "group", y.shape[-1]), "multivariate_mle")
    if listed is not None:
        y = y[..., listed]
        covariance = covariance[..., listed, :, :] if with_groups(covariance).shape[-3] > 1 else covariance
    return y, covariance, grouping, axis_labels(table, -2, "variable", y.shape[-2]), dtype


def _read_signs(reverse: ArrayInput, variables: int) -> np.ndarray:
    flags = np.asarray(reverse)
    if flags.dtype != bool or flags.shape not in ((), (variables,)):
        raise ValueError(
            f"reverse must be True or False, once or for each of {variables} variables; got {reverse!r}."
        )
    return np.where(np.broadcast_to(flags, variables), -1.0, 1.0)


@tabular("y", "groups", pads=False, core_axes=2)
@public
def multivariate_mle(
    y: ArrayInput,
    covariance: ArrayInput | None = None,
    *,
    groups: ArrayInput | None = None,
    order: OrderInput = "increasing",
    reverse: ArrayInput = False,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    data: TableInput | None = None,
    by: Any = None,
) -> MultivariateFit:
    """The MLE of normal mean vectors, when each variable's means obey an order across the groups.

    It minimises `Σ_v (y_v - θ_v)' A_v⁻¹ (y_v - θ_v)`, where `y_v` is the column of group `v` and `A_v`
    its known covariance (Sasabuchi, Inutsuka and Kulatunga 1992). The estimate is differentiable in both.

    Args:
        y: The groups' mean vectors as columns, `(..., p, k)`. A masked entry is missing. With `groups`,
            the observations instead: `(..., rows, p)`, or a list of the columns of `data`.
        covariance: The covariance of a column of `y`: that of one observation, over the group's size. One
            matrix `(p, p)`, or anything that broadcasts to `(..., k, p, p)`. A variance of `inf` marks an
            entry as missing, and its `y` may then be NaN.
        groups: A label for each row, as in `mle`. The fit is then of each group's mean, with the covariance
            pooled within groups.
        order: `"increasing"`, `"decreasing"`, a list of labels, or a value from `ordjax.orders`.
        reverse: For each variable, whether it obeys the order upside down.
        method: `"auto"` ends with exact solves on the tied blocks, and suits any correlation. `"cyclic"`
            is the paper's method, and `"projected_gradient"` an accelerated one. These two slow down and
            lose accuracy as correlations near 1.
        tol: The largest `residual` that counts as converged: by default 1e-13, or 1e-6 under a
            transform in float32.
        max_iter: The most iterations; 10,000 by default.
        data: A table, whose columns `y`, `groups` and `by` may name.
        by: One or more columns. Each of their subgroups gets its own fit and covariance, in one batch.

    Returns:
        A fit with `estimate`, `loglik`, `converged`, `iterations` and `residual`.

    Examples:
        >>> fit = oj.multivariate_mle([[2, 1, 3], [0, 1, 4]], [[1, 0.5], [0.5, 1]])
        >>> print(np.asarray(fit.estimate).round(3))
        [[ 1.5   1.5   3.  ]
         [-0.25  1.25  4.  ]]
    """
    check_option("method", method, _METHODS)
    tol, max_iter = stopping_rule(tol, max_iter)
    df = None
    if groups is None:
        if (
            covariance is None
            or by is not None
            or any(isinstance(leaf, Column) for leaf in jax.tree.leaves(y))
        ):
            raise ValueError(
                "multivariate_mle needs rows with their groups, or else the groups' means (p, k) with their "
                "covariance. Pass one of groups and covariance."
            )
        y, covariance, grouping, variables, dtype = _read_means(y, covariance, order)
    elif covariance is not None:
        raise ValueError("With groups, the covariance is estimated from the rows. Leave covariance out.")
    else:
        (y, covariance, df), grouping, variables, dtype = pool_rows(y, groups, order, by)
    order = as_partial_order(grouping.order, y.shape[-1], "multivariate_mle")
    signs = _read_signs(reverse, len(variables))

    is_empty = (with_groups(covariance).diagonal(0, -2, -1) == np.inf).all(axis=(-2, -1))
    y, matrices = (
        without_gradient(y, is_empty, axes=2),
        without_gradient(with_groups(covariance), is_empty, axes=3),
    )
    fit = functools.partial(_fit_padded, order=order, method=method, tol=tol, max_iter=max_iter)
    fields = in_slices(fit, turn_over(signs, matrices, y)[::-1], (2, 3), _SLICE_ENTRIES)
    fields["estimate"] = turn_over(signs, np.eye(len(signs)), fields["estimate"])[1]
    # The fit examines the values as it goes. Only a failure needs the search for its cause.
    if is_traced(fields) or not np.all(fields["converged"]):
        _check_values(y, covariance, is_empty)
    warn_unless_converged(fields["converged"], "multivariate_mle", REMEDY, is_empty)
    result = MultivariateFit(
        **deliver_fields(fields, dtype, PRECISE),
        **_kept_data(y, matrices, fields["estimate"]),
        _df=df,
        _order=order,
        _order_name=grouping.name,
        _reversed=tuple(np.flatnonzero(signs < 0).tolist()),
        _variables=variables,
        _labels=grouping.labels,
    )
    return with_empty(result, is_empty)
