"""The NumPy twins of `ops`, with the arguments that the formulas pass.

A twin refuses any argument that it cannot honour. Those that it accepts and does not read, such as
`unique_indices`, are hints to the compiler, which cannot change a result.
"""

import functools
import math
import statistics
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike, DTypeLike

from ordjax._backend.host import Array

_Tree = TypeVar("_Tree")
_Index: TypeAlias = Array | int | slice | EllipsisType | None

# Below this many entries Python's own special functions finish before SciPy's are imported.
_FEW = 20_000


def stop_gradient(tree: _Tree) -> _Tree:
    return tree


optimization_barrier = stop_gradient


def rsqrt(x: Array | float) -> Array:
    return 1 / np.sqrt(x)


def sigmoid(x: Array) -> Array:
    decay = np.exp(-np.abs(x))
    return np.where(x >= 0, 1, decay) / (1 + decay)


def softmax(x: Array, axis: int = -1) -> Array:
    terms = np.exp(x - x.max(axis, keepdims=True))
    return terms / terms.sum(axis, keepdims=True)


def logsumexp(x: Array, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Array:
    shift = np.nan_to_num(x.max(axis, keepdims=True), posinf=0, neginf=0)
    total = shift + np.log(np.exp(x - shift).sum(axis, keepdims=True))
    return total if keepdims else total.squeeze(axis)


def one_hot(index: Array, count: int, dtype: DTypeLike) -> Array:
    return (index[..., None] == np.arange(count)).astype(dtype)


def _special(
    name: str, of_number: Callable[[float], float] | None = None
) -> Callable[[Array | float], Array]:
    def function(x: Array | float) -> Array:
        if of_number is not None and np.size(x) <= _FEW:
            try:
                return np.reshape(list(map(of_number, np.ravel(x).tolist())), np.shape(x))
            except (ValueError, OverflowError):  # At a pole, or outside the domain.
                pass
        import scipy.special

        return getattr(scipy.special, name)(x)

    return function


lgamma, digamma = _special("gammaln", math.lgamma), _special("digamma")
erfc, ndtr = _special("erfc", math.erfc), _special("ndtr", lambda x: math.erfc(-x / math.sqrt(2)) / 2)
ndtri, log_ndtr = _special("ndtri", statistics.NormalDist().inv_cdf), _special("log_ndtr")


def _running(function: np.ufunc, x: Array, axis: int = 0, reverse: bool = False) -> Array:
    if reverse:
        return np.flip(function.accumulate(np.flip(x, axis), axis, x.dtype), axis)
    return function.accumulate(x, axis, x.dtype)


cumsum, cumlogsumexp = functools.partial(_running, np.add), functools.partial(_running, np.logaddexp)
cummax, cummin = functools.partial(_running, np.maximum), functools.partial(_running, np.minimum)


def argmax(x: Array, axis: int, dtype: DTypeLike) -> Array:
    return np.argmax(x, axis).astype(dtype)


def argmin(x: Array, axis: int, dtype: DTypeLike) -> Array:
    return np.argmin(x, axis).astype(dtype)


def top_k(x: Array, count: int) -> tuple[Array, Array]:
    index = np.argsort(-x, axis=-1, kind="stable")[..., :count]
    return np.take_along_axis(np.asarray(x), index, -1), index.astype(np.int32)


def sort(operands: Sequence[Array], *, num_keys: int) -> list[Array]:
    order = np.lexsort(operands[:num_keys][::-1])
    return [np.take_along_axis(np.asarray(operand), order, -1) for operand in operands]


def pad(x: Array, value: ArrayLike, widths: Sequence[tuple[int, int, int]]) -> Array:
    """A negative width removes entries."""
    if any(interior for _, _, interior in widths):
        raise NotImplementedError("The NumPy twin of `pad` puts nothing between entries.")
    sides = [(size, low, high) for size, (low, high, _) in zip(x.shape, widths, strict=True)]
    padded = np.full([size + low + high for size, low, high in sides], value, x.dtype)
    kept = x[tuple(slice(max(-low, 0), size + min(high, 0)) for size, low, high in sides)]
    padded[tuple(slice(max(low, 0), size + low + min(high, 0)) for size, low, high in sides)] = kept
    return padded


def broadcasted_iota(dtype: DTypeLike, shape: tuple[int, ...], axis: int) -> Array:
    positions = np.arange(shape[axis], dtype=dtype)
    return np.broadcast_to(positions.reshape(-1, *[1] * len(shape[axis + 1 :])), shape)


def bitcast_convert_type(x: Array, dtype: DTypeLike) -> Array:
    return np.asarray(x).view(dtype)


def _window(x: Array, start: Array | int, size: int, axis: int, wraps: bool = True) -> tuple[slice, ...]:
    """The index of `size` entries from `start`, which is moved to where they fit, as in JAX."""
    first, length = int(start), x.shape[axis]
    first = min(max(first + length if wraps and first < 0 else first, 0), length - size)
    return (*[slice(None)] * (axis % x.ndim), slice(first, first + size))


def dynamic_slice_in_dim(x: Array, start: Array | int, size: int, axis: int = 0) -> Array:
    return x[_window(x, start, size, axis)]


def dynamic_index_in_dim(
    x: Array, index: Array | int, axis: int = 0, keepdims: bool = True, allow_negative_indices: bool = True
) -> Array:
    index = index + x.shape[axis] if allow_negative_indices and index < 0 else index
    return np.asarray(x).take(np.reshape(index, 1) if keepdims else int(index), axis, mode="clip")


def dynamic_update_slice_in_dim(
    x: Array, update: Array, start: Array | int, axis: int, allow_negative_indices: bool = True
) -> Array:
    x = np.array(x)
    x[_window(x, start, update.shape[axis], axis, allow_negative_indices)] = update
    return x


def dynamic_update_index_in_dim(
    x: Array, update: ArrayLike, index: Array | int, axis: int, allow_negative_indices: bool = True
) -> Array:
    x = np.array(x)
    part = x[_window(x, index, 1, axis, allow_negative_indices)]
    part[...] = np.asarray(update).reshape(part.shape)
    return x


def custom_linear_solve(
    product: Callable[..., _Tree], right: _Tree, solve: Callable[..., _Tree], *, symmetric: bool
) -> _Tree:
    return solve(product, right)


def _solve_joined(below: Array, diagonal: Array, above: Array, right: Array) -> Array:
    """Rows as one long system. If that fails, each half goes alone, so that a bad row spoils only itself."""
    from scipy.linalg.lapack import dgtsv

    joined = below.ravel()[1:], diagonal.ravel(), above.ravel()[:-1], right.reshape(diagonal.size, -1)
    *_, solution, failed = dgtsv(*joined)
    if not failed and np.isfinite(solution).all():
        return solution.reshape(right.shape)
    if len(right) == 1:
        return np.full_like(right, np.nan)
    halves = zip(*(np.array_split(x, 2) for x in (below, diagonal, above, right)), strict=True)
    return np.concatenate([_solve_joined(*half) for half in halves])


def tridiagonal_solve(below: Array, diagonal: Array, above: Array, right: Array) -> Array:
    """With pivoting, for at least two equations. `below` starts with zero, and `above` ends with it."""
    if not right.size:
        return right
    below, diagonal, above = (x.reshape(-1, x.shape[-1]) for x in (below, diagonal, above))
    solution = _solve_joined(below, diagonal, above, right.reshape(-1, *right.shape[-2:]))
    return solution.reshape(right.shape).astype(right.dtype, copy=False)


def has_mode(name: str, mode: str | None) -> bool:
    """Whether `mode` is `name`, the one way with indices out of range that a twin knows."""
    if mode not in (name, None, "promise_in_bounds"):
        raise NotImplementedError(f"The NumPy twin knows the mode {name!r}, and not {mode!r}.")
    return mode == name


def clipped(index: Array, size: int, wraps: bool) -> Array:
    """The indices under JAX's mode "clip". If it `wraps`, negative ones first count from the end."""
    return np.minimum(np.maximum(np.where(index < 0, index + size, index) if wraps else index, 0), size - 1)


def _updater(write: Callable[..., object]) -> Callable[..., Array]:
    def update(
        self: "at",
        values: ArrayLike,
        *,
        mode: str | None = None,
        unique_indices: bool = False,
        indices_are_sorted: bool = False,
        wrap_negative_indices: bool = True,
    ) -> Array:
        array, index = self.array.copy(), self.index
        if has_mode("drop", mode):
            index = np.asarray(index)
            is_kept = (index < len(array)) & (index >= (-len(array) if wrap_negative_indices else 0))
            index, values = index[is_kept], np.broadcast_to(values, index.shape + array.shape[1:])[is_kept]
        write(array, index, values)
        return array

    return update


class at:
    """`at(array)[index]` is JAX's `array.at[index]`. A `mode` applies to one array of indices."""

    def __init__(self, array: Array, index: _Index | tuple[_Index, ...] = None) -> None:
        self.array, self.index = np.asarray(array), index

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "at":
        return at(self.array, index)

    def get(self, *, mode: str | None = None, wrap_negative_indices: bool = True) -> Array:
        if not has_mode("clip", mode):
            return self.array[self.index]
        index = np.asarray(self.index)
        return self.array.take(
            clipped(index, len(self.array), True) if wrap_negative_indices else index, 0, mode="clip"
        )

    set, add = _updater(np.ndarray.__setitem__), _updater(np.add.at)
    min, max = _updater(np.minimum.at), _updater(np.maximum.at)
