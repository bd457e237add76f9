"""Projection onto the simple order, and its derivative."""

import functools
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ordjax._backend import Array, compiled, custom_jvp, deliver, on_host, ops, public, xp
from ordjax._inputs.arrays import broadcast_shape, namespace
from ordjax._inputs.checks import Checks, check_option
from ordjax._kernels import native
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.chain.isotonic import MAX_LENGTH, METHODS, isotonic
from ordjax._kernels.rowwise import align
from ordjax._projections.rows import GRADIENTS, needs_checking, read_rows, varies

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


def _tighten(lower: Array, upper: Array, increasing: bool) -> tuple[Array, Array]:
    """The bounds that the order implies at each entry."""
    forward, backward = (lower, -upper) if increasing else (-upper, lower)
    if namespace(lower, upper) is np:
        forward = np.maximum.accumulate(forward, axis=-1)
        backward = np.maximum.accumulate(backward[..., ::-1], axis=-1)[..., ::-1]
    else:
        forward = ops.cummax(xp.asarray(forward), axis=forward.ndim - 1)
        backward = ops.cummax(xp.asarray(backward), axis=backward.ndim - 1, reverse=True)
    return (forward, -backward) if increasing else (backward, -forward)


@functools.partial(custom_jvp, nondiff_argnums=(3, 4))
def _fit(
    y: Array,
    weights: Array | None,
    bounds: tuple[Array, Array] | None,
    increasing: bool,
    method: str,
) -> Array:
    tightened = None if bounds is None else _tighten(*bounds, increasing)
    return isotonic(y, weights, tightened, increasing=increasing, method=method)


@functools.partial(_fit.defjvp, symbolic_zeros=True)
def _fit_jvp(increasing: bool, method: str, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """In a block, `d fit = Σ (w dy + (y - fit) dw) / Σ w`. A block on a bound follows the bound."""
    (y, weights, bounds), (dy, dweights, dbounds) = primals, tangents
    fitted = _fit(y, weights, bounds, increasing, method)
    mean = functools.partial(block_mean, fitted=fitted, in_jax=method not in ("auto", "native"))

    def dense(tangent: Array | SymbolicZero) -> Array:
        return xp.zeros_like(fitted) if isinstance(tangent, SymbolicZero) else tangent

    dy = dense(dy)
    residual = None
    if weights is not None and not isinstance(dweights, SymbolicZero):
        residual = xp.where(weights > 0, y - fitted, 0)
    if bounds is not None:
        # Such a block is the plain mean of the bounds that it touches.
        on_lower, touches = fitted == bounds[0], (fitted == bounds[0]) | (fitted == bounds[1])
        held = mean(touches.astype(y.dtype), weights=None) > 0
        nan_if_bad = 1 + 0 * fitted
        dlower, dupper = (dense(d) * nan_if_bad for d in dbounds)
        dy = xp.where(held, xp.where(on_lower, dlower, dupper), dy)
        weights = xp.where(held, touches, 1 if weights is None else weights).astype(y.dtype)
        residual = None if residual is None else xp.where(held, 0, residual)
    tangent = mean(dy, weights=weights)
    if residual is not None:
        tangent = tangent + mean(residual * dweights, weights=weights, weigh="neither")
    return fitted, tangent


@compiled(static_argnames=("increasing", "method"))
def project_chain(
    y: Array,
    weights: Array | None = None,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    increasing: bool = True,
    method: str = "auto",
) -> Array:
    """`pava` along the last axis, for arrays of one float type that broadcast.

    Bad data or weights make their row NaN. The bounds must have passed `check_chain_bounds`.
    """
    y, *others = align(y, *(array for array in (weights, lower, upper) if array is not None))
    if y.size == 0:
        return y
    weights = None if weights is None else others[0]
    if varies(lower) or varies(upper):
        ends = (
            xp.asarray(end if bound is None else bound, y.dtype)
            for bound, end in ((lower, -np.inf), (upper, np.inf))
        )
        return _fit(y, weights, tuple(align(y, *ends)[1:]), increasing, method)
    # Bounds that are constant along the row only clip the fit.
    fitted = _fit(y, weights, None, increasing, method)
    if lower is None and upper is None:
        return fitted
    nan_if_bad = 1 + 0 * ops.stop_gradient(fitted)
    if upper is not None:
        fitted = xp.where(fitted >= upper, upper * nan_if_bad, fitted)
    if lower is not None:
        fitted = xp.where(fitted <= lower, lower * nan_if_bad, fitted)
    return fitted


def check_chain_bounds(checks: Checks, lower: Array | None, upper: Array | None, increasing: bool) -> None:
    """Require bounds that some monotone row can meet."""
    checks.bounds(lower, upper)
    if lower is not None and upper is not None and varies(lower) and varies(upper):
        implied, _ = _tighten(lower, upper, increasing)
        checks.require(
            implied <= upper,
            f"lower is above this at {'an earlier' if increasing else 'a later'} entry, so no "
            f"{'increasing' if increasing else 'decreasing'} fit can meet both. Widen the bounds.",
            upper=upper,
        )


def _check_method(method: str, length: int) -> None:
    if method == "native":
        native.require()
    elif length > MAX_LENGTH.get(method, length):
        raise ValueError(
            f'method="{method}" takes quadratic time, so its limit is {MAX_LENGTH[method]:,} entries a row; '
            f'got {length:,}. Use method="auto".'
        )


def _is_bare_array(value: object) -> bool:
    return type(value) is np.ndarray or isinstance(value, jax.Array)


def _fit_as_given(y: Any, weights: Any, increasing: bool) -> jax.Array | None:
    """A plain call's fit if it has good floats of one type and shape, in arrays or lists. Otherwise None.

    Reading them in the general way takes longer than a short fit, and widening float32 longer than any. The
    kernel sums in float64 for both types.
    """
    y, weights = (
        np.array(x) if type(x) is list and set(map(type, x)) == {float} else x for x in (y, weights)
    )
    if not _is_bare_array(y) or y.dtype not in _FLOATS or not y.ndim or y.shape[-1] < 2 or not y.size:
        return None
    if weights is not None and not (
        _is_bare_array(weights) and weights.dtype == y.dtype and weights.shape == y.shape
    ):
        return None
    arrays = (y,) if weights is None else (y, weights)
    fitted = native.run("ordjax_isotonic", *arrays, option=bool(increasing))
    return None if needs_checking(fitted, y, weights) else deliver(fitted, y.dtype, "The fit")


@public
def pava(
    y: Any,
    weights: Any = None,
    *,
    increasing: bool = True,
    lower: Any = None,
    upper: Any = None,
    axis: int | str = -1,
    method: str = "auto",
    gradient: str = "exact",
) -> jax.Array:
    """Isotonic regression: the monotone `fit` that minimises `sum(weights * (y - fit)**2)`.

    It is differentiable in `y`, the weights and the bounds, in O(n). Neighbours with equal fitted values
    count as one block, which chooses the derivative where there are several.

    Args:
        y: The data. Other axes are a batch.
        weights: Not negative. Zero marks a missing entry, whose `y` may be NaN. It takes the fit of the
            nearest observed entry before it, or after it at the start, within its own bounds.
        increasing: The direction.
        lower: A bound on the fit: one value, or one for each entry.
        upper: Likewise.
        axis: The ordered axis, or the name of an xarray's dimension. Weights and bounds broadcast against
            `y`, except that a vector always lies along this axis.
        method: `"auto"` is `"native"` (C++) on a CPU, or `"stack"` (a `lax` loop) if that was not
            built. On other devices it is `"minmax"` (Ayer et al. 1955; at most 4,096 entries) for short
            rows and `"parallel"` (log depth) for long ones. `"recursive"` is the method of Puri and
            Singh (1988), for at most 20,000 entries. All give the same fit.
        gradient: `"straight_through"` gives `y` the gradient of the identity, and the same value. Use it for
            a layer that is trained, since entries that pool never part under the exact one.

    Returns:
        The fit, with the broadcast shape and the float type of `y`. Under a transform, a row with bad
        values is NaN; concrete bad values raise `ValueError`. A row with no data is NaN, with no gradient.

    Examples:
        >>> print(oj.pava([1.0, 3.0, 2.0, 4.0]))
        [1.  2.5 2.5 4. ]
        >>> print(jax.grad(lambda y: oj.pava(y)[1])(jnp.array([1.0, 3.0, 2.0, 4.0])))
        [0.  0.5 0.5 0. ]
    """
    check_option("increasing", increasing, (True, False))
    check_option("method", method, METHODS)
    if gradient != "exact":
        check_option("gradient", gradient, GRADIENTS)
    if on_host() and lower is upper is None and axis == -1 and method == "auto" and native.is_available():
        fitted = _fit_as_given(y, weights, increasing)
        if fitted is not None:
            return fitted

    rows = y, weights, lower, upper, axis, _ = read_rows(y, axis, weights=weights, lower=lower, upper=upper)
    _check_method(method, broadcast_shape(y=y, weights=weights, lower=lower, upper=upper)[-1])
    checks = Checks(axis=axis)
    check_chain_bounds(checks, lower, upper, increasing)
    fit = functools.partial(project_chain, increasing=bool(increasing), method=method)
    return rows.project(fit, checks, gradient)
