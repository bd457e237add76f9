"""Loads the C++ kernel, and calls it: from a compiled program, or directly on NumPy arrays."""

import ctypes
import functools
import importlib.util
import os
import struct
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.interpreters import mlir

from ordjax._backend import Array, on_host
from ordjax._backend.warn import warn
from ordjax._kernels import rowwise

_TARGETS = (
    "ordjax_isotonic",
    "ordjax_block_mean",
    "ordjax_sums",
    "ordjax_starshaped",
    "ordjax_grid",
    "ordjax_soft_layout",
    "ordjax_soft_pool",
)
_PLAIN_TARGETS = ("ordjax_count_before", "ordjax_interpolate", "ordjax_sort_table")
_MAX_OPERANDS = 4
_pack_words = struct.Struct(f"{_MAX_OPERANDS + 6}q").pack
# XLA adopts an array that is so aligned without copying it, which pays from about this many bytes.
_ALIGNMENT, _LARGE = 64, 1 << 16
_ON_HOST: dict[str, Callable[[bytes], bool]] = {}
_REINSTALL = 'reinstall ordjax from its source with "pip install --force-reinstall --no-deps --no-cache-dir'
_BUILD = f'Install a C++17 compiler, and {_REINSTALL} SOURCE"'
# An isolated build takes the headers of the oldest supported JAX, so it would be rejected again.
_REBUILD = (
    "Upgrade ordjax. Or build the kernel for this JAX: install a C++17 compiler and setuptools 77 or later, "
    f'and {_REINSTALL} --no-build-isolation SOURCE"'
)


@dataclass(frozen=True)
class Status:
    """The vector instructions that the kernel uses, or why there is no kernel."""

    instruction_set: str | None = None
    problem: str | None = None


@functools.cache
def _library() -> ctypes.CDLL | None:
    spec = importlib.util.find_spec("ordjax._kernels._library")
    return None if spec is None or spec.origin is None else ctypes.CDLL(spec.origin)


@functools.cache
def status() -> Status:
    """Load the kernel, on first use. That is all that a plain call needs, and it asks nothing of JAX."""
    try:
        library = _library()
        if library is None:
            return Status(problem="it was not built, which needs a C++17 compiler at install time")
        for target in (*_TARGETS, *_PLAIN_TARGETS):
            if hasattr(library, f"{target}_on_host"):
                _ON_HOST[target] = entry = getattr(library, f"{target}_on_host")
                entry.restype = ctypes.c_bool
        library.ordjax_instruction_set.restype = ctypes.c_char_p
        return Status(instruction_set=library.ordjax_instruction_set().decode())
    except (OSError, AttributeError) as error:
        return Status(problem=f"it did not load ({error})")


@functools.cache
def rejection() -> str | None:
    """Register the loaded kernel for compiled programs, on first use. If XLA refuses it, say why."""
    # Start the backends first. A rejected handler then raises here, where otherwise it would break the CPU
    # backend for the whole process.
    jax.devices()
    library = _library()
    try:
        for target in filter(functools.partial(hasattr, library), _TARGETS):
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(library, target)), platform="cpu")
            jax.ffi.register_ffi_target_as_batch_partitionable(target)
    except (RuntimeError, ValueError) as error:
        return f"JAX {jax.__version__} rejected it ({error})"
    return None


@functools.cache
def is_available() -> bool:
    """Whether the kernel has loaded. If not, the first to ask tells the user."""
    problem = status().problem
    if problem is not None:
        warn(
            f"ordjax is running without its native kernel: {problem}. The answers are the same, but they "
            f"take many times as long on a CPU. {_BUILD}.",
            RuntimeWarning,
        )
    return problem is None


@functools.cache
def _is_registered() -> bool:
    """Whether XLA has accepted the loaded kernel. If not, the first to ask tells the user."""
    if rejection() is not None:
        warn(
            f"Compiled programs are running without ordjax's native kernel: {rejection()}. Their answers are "
            f"the same, but take many times as long on a CPU. Plain calls still use the kernel. {_REBUILD}.",
            RuntimeWarning,
        )
    return rejection() is None


def provides(target: str) -> bool:
    """Whether the kernel has `target`. After an update, an editable install may hold an earlier build."""
    return is_available() and target in _ON_HOST


def serves(context: mlir.LoweringRuleContext) -> bool:
    """Whether this CPU program may call the kernel. One for `jax.export` must run where there is none."""
    return not context.module_context.lowering_parameters.for_export and is_available() and _is_registered()


def require() -> None:
    """Raise, with the remedy, if the current call cannot have the kernel."""
    problem, remedy = status().problem, _BUILD
    if problem is None and not on_host():
        problem, remedy = rejection(), _REBUILD
    if problem is not None:
        raise RuntimeError(
            f'method="native" is not available: {problem}. Use method="auto", which gives the same answer in '
            f"pure JAX. To get the kernel: {remedy}."
        )


def _row_sharding_rule(shape: tuple[int, ...], operands: int) -> str:
    """Shardy's statement that rows are independent, and that each must be whole on its device."""
    factors = [chr(ord("i") + axis) for axis in range(len(shape))]
    mapping = f"[{', '.join(factors)}]"
    sizes = ", ".join(f"{factor}={size}" for factor, size in zip(factors, shape, strict=True))
    return (
        f"#sdy.op_sharding_rule<({', '.join([mapping] * operands)})->({mapping}) "
        f"{{{sizes}}} need_replication={{{factors[-1]}}}, custom>"
    )


def lower(target: str, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, option: int) -> Any:
    """Lower to a call of `target`, whose operands and result all have one shape."""
    shape = context.avals_out[0].shape
    extra = {"mhlo.frontend_attributes": mlir.ir_attribute({"num_batch_dims": str(len(shape) - 1)})}
    if all(isinstance(size, int) for size in shape):
        extra["sdy.sharding_rule"] = mlir.ir.Attribute.parse(_row_sharding_rule(shape, len(operands)))
    return jax.ffi.ffi_lowering(target, extra_attributes=extra)(context, *operands, option=np.int32(option))


@functools.cache
def _threads() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def empty_like(model: np.ndarray) -> np.ndarray:
    """Room for a result, shaped like the contiguous `model`, that JAX can take over."""
    if model.nbytes < _LARGE:
        return np.empty_like(model)
    raw = np.empty(model.nbytes + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][: model.nbytes].view(model.dtype).reshape(model.shape)


def _address(array: Any) -> int:
    # The first way takes a third of the time, but not an array that is read-only, as JAX's are.
    return ctypes.addressof(ctypes.c_char.from_buffer(array)) if array.flags.writeable else array.ctypes.data


def run(target: str, *operands: Array, option: int, threads: int | None = None) -> np.ndarray:
    """Call `target` on arrays of one shape, which is not empty, in the float type of the first."""
    dtype = operands[0].dtype
    arrays = [np.ascontiguousarray(operand, dtype) for operand in operands]
    result, addresses = empty_like(arrays[0]), [0] * _MAX_OPERANDS
    addresses[: len(arrays)] = map(_address, arrays)
    length = result.shape[-1]
    sizes = result.size // length, length, result.itemsize
    words = _pack_words(*addresses, _address(result), *sizes, option, threads or _threads())
    if not _ON_HOST[target](words):
        raise MemoryError("ordjax ran out of memory.")
    return result


def define(
    target: str, portable: Callable[..., Array], option: Callable[..., int], *, is_wide: bool = False
) -> rowwise.Kernel:
    """The kernel that runs `target` with `option(**params)` where it can, and otherwise `portable`.

    The parameter `in_jax=True` keeps it out of a compiled program. For `is_wide`, see `as_lowering`.
    """
    in_jax = rowwise.as_lowering(portable, is_wide=is_wide)

    def on_cpu(context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, **params: Hashable) -> Any:
        if not params.get("in_jax") and serves(context) and provides(target) and context.avals_out[0].size:
            return lower(target, context, *operands, option=option(**params))
        return in_jax(context, *operands, **params)

    def in_numpy(*arrays: np.ndarray, **params: Hashable) -> Array:
        if arrays[0].size and provides(target):
            return run(target, *arrays, option=option(**params))
        return portable(*arrays, **params)

    kernel = rowwise.define(target, portable, on_cpu, in_numpy)
    mlir.register_lowering(kernel.primitive, in_jax)
    return kernel


def call(target: str, *arguments: int | np.ndarray) -> None:
    """Call an entry of `plain_calls.cc`. The arrays are contiguous and not empty, and it fills the last."""
    words = [_address(x) if isinstance(x, np.ndarray) else x for x in arguments]
    if not _ON_HOST[target](struct.pack(f"{len(words) + 1}q", _threads(), *words)):
        raise MemoryError("ordjax ran out of memory.")
