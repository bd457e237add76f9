"""Keeps a plain call on the host, whatever JAX's default device is, and hands its results to JAX."""

import contextlib
import weakref
from collections.abc import Iterator
from typing import Any, TypeAlias

import jax
import numpy as np

from ordjax._backend import forks

# Formulas compute with NumPy's arrays in a plain call, and with JAX's otherwise.
Array: TypeAlias = jax.Array | np.ndarray
# Arrays in any nesting of tuples, lists and records, for which Python has no type.
Tree: TypeAlias = Any

# The living results of plain calls, by `id`. Without a CPU backend they lie on an accelerator, where nothing
# else tells them from the arrays that the user put there.
_results: weakref.WeakValueDictionary[int, jax.Array] = weakref.WeakValueDictionary()
_UNCHANGED = contextlib.nullcontext()


def cpus() -> list[jax.Device]:  # type: ignore[valid-type]
    """This process's CPU devices. There are none under a setting such as `JAX_PLATFORMS=cuda`."""
    try:
        return jax.local_devices(backend="cpu")
    except RuntimeError:
        return []


def defaults_to_cpu() -> bool:
    """Whether JAX's default device is a CPU at this point."""
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default) == "cpu"


def _on_cpu() -> contextlib.AbstractContextManager[object]:
    """The context in which JAX's default device is a CPU, if there is one."""
    return _UNCHANGED if defaults_to_cpu() or not cpus() else jax.default_device(cpus()[0])


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """The context in which XLA does a part of a plain call. It holds for the current thread alone."""
    forks.require_xla()
    with jax.enable_x64(True), _on_cpu():
        yield


def is_host_data(array: jax.Array) -> bool:
    """Whether a concrete array is in the host's memory, or is the result of a plain call."""
    if id(array) in _results:
        return True
    device, *others = array.devices()
    return not others and device.platform == "cpu"


def to_jax(array: np.ndarray, device: object = None) -> jax.Array:
    """`array` as a result that later calls take for host data.

    Without a `device` it is not committed to one, so JAX moves it to wherever the user computes with it. A
    process that a fork has cut off from XLA gets a NumPy array.
    """
    if forks.has_lost_xla():
        return np.array(array, jax.dtypes.canonicalize_dtype(array.dtype))  # type: ignore[return-value]
    # Inside the user's own `jit` the result stays concrete, so that later calls on it are plain too.
    with jax.core.eval_context(), _on_cpu():
        result = jax.device_put(array, device)
    _results[id(result)] = result
    return result.block_until_ready()  # A transfer that a fork interrupts would never end in the child.
