"""Every name of `xp` and `ops`. Each stands for JAX's function, or in a plain call for its NumPy twin.

To add one, list it here, give it a twin of the same name, and a case in `tests/backend/test_twins.py`.
"""

from collections.abc import Callable, Sequence
from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ordjax._backend import loops, meshes, numpy_xp
from ordjax._backend import numpy_ops as twin
from ordjax._backend.calls import by_caller
from ordjax._backend.host import Array

_Names = TypeVar("_Names", bound=type)


class _Arrays:
    """`xp`, with the types of `jax.numpy`. A twin is NumPy's own function, unless `numpy_xp` has one."""

    bool_, int32, inf, nan, finfo = jnp.bool_, jnp.int32, jnp.inf, jnp.nan, jnp.finfo
    issubdtype, result_type, ndim, array = jnp.issubdtype, jnp.result_type, jnp.ndim, jnp.array
    asarray, arange, linspace, eye, zeros = jnp.asarray, jnp.arange, jnp.linspace, jnp.eye, jnp.zeros
    ones, full, zeros_like, ones_like = jnp.ones, jnp.full, jnp.zeros_like, jnp.ones_like
    full_like, append, concatenate, stack = jnp.full_like, jnp.append, jnp.concatenate, jnp.stack
    block, split, pad, repeat, tile, roll = jnp.block, jnp.split, jnp.pad, jnp.repeat, jnp.tile, jnp.roll
    flip, ravel, squeeze, expand_dims = jnp.flip, jnp.ravel, jnp.squeeze, jnp.expand_dims
    atleast_1d, moveaxis, swapaxes = jnp.atleast_1d, jnp.moveaxis, jnp.swapaxes
    broadcast_to, broadcast_arrays, diag = jnp.broadcast_to, jnp.broadcast_arrays, jnp.diag
    diagonal, tril, triu, take = jnp.diagonal, jnp.tril, jnp.triu, jnp.take
    take_along_axis, where, clip, maximum = jnp.take_along_axis, jnp.where, jnp.clip, jnp.maximum
    minimum, fmax, fmin, nan_to_num, isnan = jnp.minimum, jnp.fmax, jnp.fmin, jnp.nan_to_num, jnp.isnan
    isinf, isfinite, greater, greater_equal = jnp.isinf, jnp.isfinite, jnp.greater, jnp.greater_equal
    logical_and, logical_or, add, multiply = jnp.logical_and, jnp.logical_or, jnp.add, jnp.multiply
    divmod, abs, sign, floor, ceil, round = jnp.divmod, jnp.abs, jnp.sign, jnp.floor, jnp.ceil, jnp.round
    sqrt, square, power, hypot, exp, exp2 = jnp.sqrt, jnp.square, jnp.power, jnp.hypot, jnp.exp, jnp.exp2
    expm1, log, log2, log1p, logaddexp = jnp.expm1, jnp.log, jnp.log2, jnp.log1p, jnp.logaddexp
    sinh, cosh, tanh, arcsinh, all, any = jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.all, jnp.any
    sum, mean, max, min, ptp, argmax = jnp.sum, jnp.mean, jnp.max, jnp.min, jnp.ptp, jnp.argmax
    argmin, median, nanmedian, quantile = jnp.argmin, jnp.median, jnp.nanmedian, jnp.quantile
    cumsum, diff, sort, argsort, lexsort = jnp.cumsum, jnp.diff, jnp.sort, jnp.argsort, jnp.lexsort
    searchsorted, interp, matmul, einsum = jnp.searchsorted, jnp.interp, jnp.matmul, jnp.einsum
    outer, vectorize = jnp.outer, jnp.vectorize

    class linalg:
        cholesky, eigh, qr, slogdet = jnp.linalg.cholesky, jnp.linalg.eigh, jnp.linalg.qr, jnp.linalg.slogdet
        solve, inv, pinv = jnp.linalg.solve, jnp.linalg.inv, jnp.linalg.pinv
        matrix_rank = jnp.linalg.matrix_rank


class _Operations:
    """`ops`, which is mostly `jax.lax`. It has the types of the twins, which take fewer arguments."""

    while_loop, fori_loop, scan, map = loops.while_loop, loops.fori_loop, loops.scan, loops.map
    vmap, cond, platform_dependent = loops.vmap, loops.cond, loops.platform_dependent
    stop_gradient, optimization_barrier, rsqrt = twin.stop_gradient, twin.optimization_barrier, twin.rsqrt
    sigmoid, softmax, logsumexp, lgamma = twin.sigmoid, twin.softmax, twin.logsumexp, twin.lgamma
    digamma, erfc, ndtr, log_ndtr, ndtri = twin.digamma, twin.erfc, twin.ndtr, twin.log_ndtr, twin.ndtri
    cumsum, cummax, cummin, cumlogsumexp = twin.cumsum, twin.cummax, twin.cummin, twin.cumlogsumexp
    argmax, argmin, top_k, sort, pad, at = twin.argmax, twin.argmin, twin.top_k, twin.sort, twin.pad, twin.at
    one_hot, broadcasted_iota = twin.one_hot, twin.broadcasted_iota
    bitcast_convert_type, dynamic_index_in_dim = twin.bitcast_convert_type, twin.dynamic_index_in_dim
    dynamic_update_index_in_dim = twin.dynamic_update_index_in_dim
    dynamic_slice_in_dim = twin.dynamic_slice_in_dim
    dynamic_update_slice_in_dim = twin.dynamic_update_slice_in_dim
    custom_linear_solve = twin.custom_linear_solve

    class linalg:
        tridiagonal_solve = twin.tridiagonal_solve


def _special(name: str) -> Callable[[Array], Array]:
    """A function of `jax.scipy.special`, which loads on first use."""
    return lambda x: getattr(jax.scipy.special, name)(x)


class _BesidesLax:
    vmap, ndtr, log_ndtr, ndtri = jax.vmap, _special("ndtr"), _special("log_ndtr"), _special("ndtri")

    @staticmethod
    def at(array: Array) -> object:
        return jnp.asarray(array).at


def _unlisted(_: object, name: str) -> NoReturn:
    raise AttributeError(f"{name!r} has no NumPy twin here. List it in ordjax/_backend/names.py, with one.")


def _paired(names: _Names, on_numpy: Sequence[object], on_jax: Sequence[object]) -> _Names:
    """An object with the attributes of `names`, each from the first of the caller's sources that has it."""
    members: dict[str, object] = {"__getattr__": _unlisted}
    for name in (name for name in vars(names) if not name.startswith("_")):
        twins, own = ([getattr(x, name) for x in side if hasattr(x, name)] for side in (on_numpy, on_jax))
        is_nested = name == "linalg"
        members[name] = _paired(vars(names)[name], twins, own) if is_nested else by_caller(twins[0], own[0])
    return type(names.__name__, (), members)()


xp = _paired(_Arrays, [numpy_xp, np], [jnp])
ops = _paired(_Operations, [_Operations], [meshes, _BesidesLax, lax, jax.nn])
