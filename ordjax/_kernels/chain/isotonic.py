"""Isotonic regression on a chain: every method behind one signature. It has no derivative rule."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ordjax._backend import Array, on_xla, xp
from ordjax._kernels import native, rowwise
from ordjax._kernels.chain import minmax, parallel, recursive, stack
from ordjax._kernels.segments import power_of_two, reduce_together

METHODS = ("auto", "native", "stack", "parallel", "recursive", "minmax")
MAX_LENGTH = {"minmax": minmax.MAX_LENGTH, "recursive": recursive.MAX_LENGTH}

_FIT_ROW: dict[str, Callable[..., Array]] = {
    "stack": stack.fit_row,
    "parallel": parallel.fit_row,
    "recursive": recursive.fit_row,
    "minmax": minmax.fit_row,
}
# A CPU compiles a loop of this many steps a turn much sooner than straight code.
_CPU_UNROLL = 8
# All shorter rows share one compiled program, since their padding costs nothing.
_LEAST_PADDED = 32


def _fit_in_jax(
    y: Array,
    weights: Array | None = None,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    increasing: bool,
    method: str,
    **options: int,
) -> Array:
    """Fit one row. Each method gets a clean one: increasing, finite, with positive weights and safe sums.

    Only `minmax` sees weights of zero, which spares short rows a gather.
    """
    if not increasing:
        y = -y
        if lower is not None and upper is not None:
            lower, upper = -upper, -lower
    info = jnp.finfo(y.dtype)

    position = jnp.arange(y.shape[0], dtype=jnp.int32)
    given = jnp.ones_like(y) if weights is None else weights
    size = jnp.maximum(jnp.abs(y), jnp.abs(jnp.clip(y, lower, upper)))
    size = jnp.where(given == 0, 0, jnp.where((given > 0) & jnp.isfinite(size), size, jnp.inf))
    maxima = (size, given, jnp.where(given > 0, -position, -position.size))
    largest, heaviest, minus_first = reduce_together((), maxima, 0)
    good = jnp.isfinite(largest) & jnp.isfinite(heaviest) & (heaviest > 0)

    # Values and weights are made as large as leaves room for their products, and for a sum of 2**31 of those.
    scale = power_of_two(largest, info.maxexp * 7 // 8 - 36)
    y, lower, upper = jax.tree.map(lambda x: jnp.where(good, x * scale, 0), (y, lower, upper))

    source = None
    if weights is not None:
        is_observed = weights > 0
        weights = jnp.where(
            good, jnp.maximum(weights * power_of_two(heaviest, info.maxexp // 8), info.tiny), 1
        )
        if method == "minmax":
            y, weights = jnp.where(is_observed, y, info.max), jnp.where(is_observed, weights, 0)
        else:
            # A missing entry becomes a copy of the nearest observed one before it, or after it at the
            # start, with too little weight to move it.
            source = lax.cummax(jnp.where(is_observed, position, -minus_first))
            y, lower, upper = jax.tree.map(lambda x: x[source], (y, lower, upper))

    fitted = _FIT_ROW[method](
        y, given if weights is None and not options else weights, lower, upper, **options
    )
    if weights is not None:
        fitted = jnp.maximum(fitted, fitted[-minus_first]) if source is None else fitted[source]
    return jnp.where(good, (fitted if increasing else 0 - fitted) / scale, jnp.nan)


def _fit_batch(*arrays: Array, increasing: bool, method: str, on_cpu: bool = False) -> Array:
    if method in ("auto", "native"):
        method = "stack" if on_cpu else "minmax" if arrays[0].shape[-1] <= minmax.SHORT_ROW else "parallel"
    is_serial = method in ("stack", "recursive")
    options: dict[str, Any] = {} if is_serial else {"unroll": _CPU_UNROLL if on_cpu else minmax.SHORT_ROW}
    fit = functools.partial(_fit_in_jax, increasing=increasing, method=method, **options)
    # On a CPU, a loop over a batch of rows is far slower than a batch of loops.
    return rowwise.over_rows(fit, *arrays, in_turn=on_cpu and is_serial)


def _fit_off_cpu(*arrays: Array, increasing: bool, method: str) -> Array:
    if method == "native":
        raise ValueError('method="native" runs on a CPU only. Use method="auto" on this device.')
    return _fit_batch(*arrays, increasing=increasing, method=method)


def _lower_on_cpu(context: Any, *operands: Any, increasing: bool, method: str) -> Any:
    if method == "native" or (method == "auto" and native.serves(context)):
        return native.lower("ordjax_isotonic", context, *operands, option=increasing)
    rule = rowwise.as_lowering(functools.partial(_fit_batch, on_cpu=True))
    return rule(context, *operands, increasing=increasing, method=method)


def _on_host(*arrays: Array, increasing: bool, method: str) -> Array:
    if method in ("auto", "native") and native.is_available():
        return native.run("ordjax_isotonic", *arrays, option=increasing)
    return _in_jax(*arrays, increasing=increasing, method=method)


def _in_jax(y: Array, weights: Array | None = None, *bounds: Array, increasing: bool, method: str) -> Array:
    """The compiled methods for NumPy arrays. Missing entries pad each row, so few lengths are compiled."""
    length = y.shape[-1]
    padded = min(max(1 << (length - 1).bit_length(), _LEAST_PADDED), MAX_LENGTH.get(method, math.inf))
    widths = [(0, 0)] * (y.ndim - 1) + [(0, int(padded) - length)]
    y, *ends = (np.pad(array.astype(np.float64), widths, "edge") for array in (y, *bounds))
    weights = np.pad(np.ones_like(y[..., :length]) if weights is None else weights.astype(y.dtype), widths)
    return on_xla(_isotonic, y, weights, *ends, increasing=increasing, method=method)[..., :length]


_isotonic = rowwise.define("ordjax_isotonic", _fit_off_cpu, _lower_on_cpu, _on_host)


def isotonic(
    y: Array,
    weights: Array | None,
    bounds: tuple[Array, Array] | None,
    *,
    increasing: bool,
    method: str,
) -> Array:
    """The monotone fit along the last axis, which is NaN in a row with bad data or weights.

    The arrays have one shape, which is not empty. `bounds` must be feasible, and monotone in the
    fit's direction.
    """
    if bounds is None:
        operands = [y] if weights is None else [y, weights]
        return _isotonic(*operands, increasing=increasing, method=method)
    weights = xp.ones_like(y) if weights is None else weights
    # A missing entry takes a neighbour's value, which its own bounds may exclude.
    return xp.clip(_isotonic(y, weights, *bounds, increasing=increasing, method=method), *bounds)
