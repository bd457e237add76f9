"""Programs that a person waits for, whose compiling takes longer than their running."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# Together they about halve the time to compile for a CPU.
_OPTIONS = (("xla_cpu_use_fusion_emitters", False), ("xla_llvm_disable_expensive_passes", True))
_WITHOUT_VECTORS = ("xla_backend_optimization_level", 1)


@functools.cache
def _is_known(name: str, value: int) -> bool:
    """XLA's options change between releases, and it refuses one that it does not know."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


@functools.cache
def quickly_compiled(function: Callable[..., Any], static: str, *, is_scalar: bool) -> Callable[..., Any]:
    """`jax.jit` with less effort, and least if the arrays are too short to repay vector instructions.

    The result cannot be called from within another program.
    """
    options = dict(option for option in (*_OPTIONS, *[_WITHOUT_VECTORS] * is_scalar) if _is_known(*option))
    return jax.jit(function, static_argnames=static, compiler_options=options)
