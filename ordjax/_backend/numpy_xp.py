"""The functions of `jax.numpy` that NumPy spells otherwise, or that raise there on a bad row's NaN."""

import re
import types
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np

from ordjax._backend.calls import on_xla
from ordjax._backend.host import Array, Tree
from ordjax._backend.loops import vmap
from ordjax._backend.numpy_ops import clipped, has_mode

issubdtype = jnp.issubdtype


def matmul(a: Array, b: Array, *, precision: Literal["highest"] = "highest") -> Array:
    return np.matmul(a, b)


def einsum(subscripts: str, *operands: Array, precision: Literal["highest"] = "highest") -> Array:
    return np.einsum(subscripts, *operands, optimize=len(operands) > 2)


def clip(x: Array, min: Array | None = None, max: Array | None = None) -> Array:
    x = x if min is None else np.maximum(x, min)
    return x if max is None else np.minimum(x, max)


def take_along_axis(
    array: np.ndarray, indices: Array, axis: int, mode: str | None = None, wrap_negative_indices: bool = True
) -> Array:
    if has_mode("clip", mode):
        indices = clipped(indices, array.shape[axis], wrap_negative_indices)
    return array[indices] if array.ndim == 1 else np.take_along_axis(array, np.asarray(indices), axis)


def vectorize(function: Callable[..., Tree], *, signature: str) -> Callable[..., Tree]:
    cores = [len(re.findall(r"\w+", core)) for core in re.findall(r"\(.*?\)", signature.split("->")[0])]

    def vectorized(*arrays: Array) -> Tree:
        splits = [np.ndim(x) - core for x, core in zip(arrays, cores, strict=True)]
        pairs = list(zip(map(np.asarray, arrays), splits, strict=True))
        batch, mapped = np.broadcast_shapes(*(x.shape[:split] for x, split in pairs)), function
        for _ in batch:
            mapped = vmap(mapped)
        return mapped(*(np.broadcast_to(x, batch + x.shape[split:]) for x, split in pairs))

    return vectorized


def _or_jax(name: str) -> Callable[..., Tree]:
    """NumPy's routine. Where that raises for one matrix of a batch, JAX's gives NaN for that one alone."""

    def routine(*args: Array, **kwargs: object) -> Tree:
        try:
            return getattr(np.linalg, name)(*args, **kwargs)
        except np.linalg.LinAlgError:
            return on_xla(getattr(jnp.linalg, name), *args, **kwargs)

    return routine


linalg = types.SimpleNamespace(
    **{name: _or_jax(name) for name in ("cholesky", "eigh", "inv", "matrix_rank", "pinv", "qr", "solve")}
)
