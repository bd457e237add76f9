"""The groups' covariance matrices: their checks, their inverses, and the rate of the cyclic method."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, custom_jvp, deliver, ops, public, route, xp
from ordjax._core.types import ArrayInput
from ordjax._estimators.options import axis_of
from ordjax._inputs.arrays import as_floats, float_type, is_traced
from ordjax._inputs.checks import nan_if
from ordjax._inputs.slips import check_alignment

# As a correlation. It lets through a matrix that was computed in float32.
_ASYMMETRY = 1e-5


class Inverse(NamedTuple):
    """The inverses of covariances `(..., k, p, p)`, with the groups moved to the last axis.

    A variable of infinite variance is missing, and has a row and a column of zeros.

    Attributes:
        precision: Shape `(..., p, p, k)`.
        observed: Whether each variable is not missing, `(..., p, k)`.
        log_determinant: Of the observed variables' covariance, `(..., k)`.
        symmetric: Whether each matrix is finite and symmetric, `(..., k)`.
        definite: Whether it is positive definite by more than rounding, `(..., k)`.
    """

    precision: Array
    observed: Array
    log_determinant: Array
    symmetric: Array
    definite: Array


def diagonal(matrices: Array) -> Array:
    """The diagonals `(..., p, k)` of matrices `(..., p, p, k)`."""
    # Unlike a gather, this fuses with what follows.
    return xp.where(np.eye(matrices.shape[-2], dtype=bool)[..., None], matrices, 0).sum(axis=-2)


def times(matrices: Array, vectors: Array) -> Array:
    """Each group's matrix `(..., p, p, k)` times its vector `(..., p, k)`."""
    size = vectors.shape[-2]
    if size > 16:
        return (matrices * vectors[..., None, :, :]).sum(axis=-2)
    # XLA makes one pass of a sum that is written out, and several of a reduction.
    first, *rest = (matrices[..., j, :] * vectors[..., j : j + 1, :] for j in range(size))
    return sum(rest, first)


@custom_jvp
def _sweep(matrices: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of symmetric `(..., p, p, k)`; NaN unless positive definite.

    Gauss-Jordan elimination of all groups at once is several times faster than a LAPACK call for each.
    """
    size = matrices.shape[-2]

    def pivot_row(table: Array, index: Array) -> tuple[Array, Array, Array]:
        row = ops.dynamic_index_in_dim(table, index, table.ndim - 3, keepdims=False)
        pivot = ops.dynamic_index_in_dim(row, index, row.ndim - 2)
        is_pivot = (xp.arange(size, dtype=np.int32) == index)[:, None]
        return xp.where(is_pivot, -1, row) / xp.sqrt(pivot), pivot[..., 0, :], is_pivot

    def eliminate(carry: Any, following: Array) -> Any:
        # Reading the next row after the update lets XLA update the table in place.
        table, log_determinant, (row, pivot, is_pivot) = carry
        table = xp.where(is_pivot | is_pivot[:, None], 0, table) - row[..., None, :] * row[..., None, :, :]
        return (table, log_determinant + xp.log(pivot), pivot_row(table, following)), None

    start = matrices, xp.zeros_like(matrices[..., 0, 0, :]), pivot_row(matrices, xp.int32(0))
    (table, log_determinant, _), _ = ops.scan(eliminate, start, xp.arange(1, size + 1, dtype=np.int32))
    return -table, log_determinant


@_sweep.defjvp
def _sweep_jvp(primals: Any, tangents: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    inverse, log_determinant = _sweep(*primals)
    change = xp.einsum("...ijv,...jlv,...lmv->...imv", inverse, tangents[0], inverse, precision="highest")
    return (inverse, log_determinant), (-change, (inverse * tangents[0]).sum(axis=(-3, -2)))


@compiled
def invert(covariance: Array) -> Inverse:
    """Invert and examine covariances `(..., k, p, p)`."""
    matrices = xp.moveaxis(covariance, -3, -1)
    size = matrices.shape[-2]
    observed = diagonal(matrices) != np.inf
    both = observed[..., None, :] & observed[..., None, :, :]
    matrices = xp.where(both, matrices, xp.eye(size, dtype=matrices.dtype)[..., None])
    mirrored = matrices.swapaxes(-3, -2)
    precision, log_determinant = _sweep((matrices + mirrored) / 2)

    variance = ops.stop_gradient(diagonal(matrices))
    spread = xp.sqrt(xp.abs(variance))
    allowed = _ASYMMETRY * spread[..., None, :] * spread[..., None, :, :]
    inflation = variance * diagonal(precision)
    return Inverse(
        precision=xp.where(both, precision, 0),
        observed=observed,
        log_determinant=log_determinant,
        symmetric=(xp.abs(matrices - mirrored) <= allowed).all(axis=(-3, -2)),
        definite=((inflation > 0) & (inflation < 1 / (4 * size * xp.finfo(variance.dtype).eps))).all(-2),
    )


def as_covariance(covariance: ArrayInput, dtype: np.dtype) -> Array:
    """Square matrices of floats, in the shape in which they were given."""
    matrices = as_floats(covariance, "covariance", dtype)
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2] or 0 in matrices.shape[-3:]:
        raise ValueError(
            f"covariance has shape {matrices.shape}. Pass one square matrix (p, p), or one for each of the "
            "k groups, (k, p, p)."
        )
    return matrices


def check_variables(covariance: ArrayInput, y: ArrayInput | None = None) -> None:
    """Warn unless the rows and columns of `covariance`, and the rows of `y`, name their variables alike."""
    axes = {
        "the rows of y": axis_of(y, -2),
        "the rows of covariance": axis_of(covariance, -2),
        "the columns of covariance": axis_of(covariance, -1),
    }
    # The positions with which pandas labels a bare matrix name nothing.
    named = [
        (name, axis)
        for name, axis in axes.items()
        if axis and list(axis.labels) != list(range(len(axis.labels)))
    ]
    for pair in itertools.pairwise(named):
        check_alignment(**dict(pair))


def with_groups(covariance: Array) -> Array:
    """Covariances with an axis of groups, whose length is 1 if they share one matrix."""
    return covariance[None] if covariance.ndim == 2 else covariance


def check_covariance(covariance: Array) -> None:
    """Raise if a concrete covariance is not symmetric and positive definite, and name its group."""
    if is_traced(covariance):
        return
    matrices = with_groups(np.asarray(covariance))
    with route(matrices):
        *_, symmetric, definite = invert(matrices)
    if (symmetric & definite).all():
        return
    position = np.unravel_index(np.argmin(symmetric & definite), symmetric.shape)
    name = "covariance"
    if covariance.ndim > 2:
        group = f"group {position[-1]}" if symmetric.shape[-1] > 1 else "every group"
        name = f"covariance[{', '.join(map(str, position))}], the matrix of {group},"
    observed = np.diagonal(matrices[position]) != np.inf
    matrix = matrices[position][np.ix_(observed, observed)].astype(np.float64)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be finite. To leave an entry of y out, make only its variance inf.")
    if not symmetric[position]:
        raise ValueError(f"{name} is not symmetric. Pass the whole matrix, not a triangle or a factor.")
    smallest, largest = np.linalg.eigvalsh(matrix)[[0, -1]]
    precise = " Use float64 if it is only nearly singular." if matrices.dtype == np.float32 else ""
    raise ValueError(
        f"{name} is not positive definite in {matrices.dtype}: its eigenvalues run from {smallest:.3g} to "
        f"{largest:.3g}. Drop a variable that the others determine, or add to the diagonal.{precise}"
    )


@compiled
def _rate(covariance: Array) -> Array:
    inverse = invert(covariance)
    size = covariance.shape[-1]
    own = diagonal(inverse.precision)[..., None, :]
    slopes = inverse.precision / xp.where(own > 0, own, 1) * (1 - xp.eye(size, dtype=own.dtype))[..., None]
    square = (size - 1) * (slopes**2).sum(axis=-2).max(axis=(-2, -1))
    rate = xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), square)
    return nan_if(rate, ~(inverse.symmetric & inverse.definite).all(axis=-1), axes=0)


@public
def cyclic_convergence_rate(covariance: ArrayInput) -> jax.Array:
    """The bound `b` of Sasabuchi, Inutsuka and Kulatunga (1992) on the rate of their cyclic method.

    `b = sqrt(p - 1) max ‖β‖`, where `β` holds the slopes of the regression of one variable on the others,
    and the maximum is over variables and groups. If `b < 1`, then after `n` cycles no entry is further
    from the MLE than `b**(n - 1) / (1 - b)` times the largest move in the second cycle. The method also
    converges when `b >= 1`, but the bound then says nothing.

    Args:
        covariance: One matrix `(p, p)`, or one for each group, `(..., k, p, p)`.

    Returns:
        The bound, with the shape of the axes before the groups.

    Examples:
        >>> print(f"{oj.cyclic_convergence_rate(0.5 + 0.5 * np.eye(3)):.4f}")
        0.6667
    """
    dtype = float_type(covariance)
    check_variables(covariance)
    covariance = as_covariance(covariance, dtype)
    check_covariance(covariance)
    return deliver(_rate(with_groups(covariance)), dtype)
