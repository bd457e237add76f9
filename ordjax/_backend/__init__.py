"""One formula, two callers: NumPy in float64 for a plain call, and JAX under a transform.

Formulas are written with `xp`, which stands for `jax.numpy`, and `ops`, which stands for `jax.lax`. Inside
a plain call both resolve to NumPy twins, so an `Array` is then a NumPy array. Such
code must keep to what both libraries agree on: no `+=` on an array, and no index out of range.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import loops, meshes, numpy_ops, numpy_xp
from ordjax._backend.calls import (
    compiled,
    custom_jvp,
    custom_vmap,
    deliver,
    in_working_type,
    lenient,
    on_host,
    on_xla,
    public,
    route,
    working_type,
)
from ordjax._backend.host import cpus, defaults_to_cpu, float64_on_cpu, is_host_data, to_jax

# Formulas compute with NumPy's arrays in a plain call, and with JAX's otherwise.
Array: TypeAlias = jax.Array | np.ndarray

__all__ = [
    "Array",
    "compiled",
    "cpus",
    "custom_jvp",
    "custom_vmap",
    "defaults_to_cpu",
    "deliver",
    "float64_on_cpu",
    "in_working_type",
    "is_host_data",
    "lenient",
    "on_host",
    "on_xla",
    "ops",
    "public",
    "route",
    "to_jax",
    "working_type",
    "xp",
]


class _Namespace:
    """Looks each name up in the first of the current caller's modules that has it."""

    def __init__(self, host: tuple[Any, ...], traced: tuple[Any, ...]) -> None:
        self._modules = {True: host, False: traced}

    def __getattr__(self, name: str) -> Any:
        def find(modules: tuple[Any, ...]) -> Any:
            return next((getattr(module, name) for module in modules if hasattr(module, name)), None)

        if name.startswith("_") or find(self._modules[False]) is None:
            raise AttributeError(name)
        # A property spares later look-ups this search.
        on_numpy, on_jax = find(self._modules[True]), find(self._modules[False])
        setattr(type(self), name, property(lambda _: on_numpy if on_host() else on_jax))
        return getattr(self, name)


class _Arrays(_Namespace):
    pass


class _Operations(_Namespace):
    pass


class _BesidesLax:
    """What `ops` has that JAX keeps outside `jax.lax`, and control flow that works under `shard_map`."""

    vmap = staticmethod(jax.vmap)
    while_loop = staticmethod(meshes.while_loop)
    fori_loop = staticmethod(meshes.fori_loop)
    scan = staticmethod(meshes.scan)
    cond = staticmethod(meshes.cond)
    top_k = staticmethod(meshes.top_k)
    sigmoid = staticmethod(jax.nn.sigmoid)
    softmax = staticmethod(jax.nn.softmax)
    one_hot = staticmethod(jax.nn.one_hot)

    @staticmethod
    def ndtri(probability: Any) -> Any:
        return jax.scipy.special.ndtri(probability)

    @staticmethod
    def at(array: Any) -> Any:
        return jnp.asarray(array).at


xp: Any = _Arrays((numpy_xp, np), (jnp,))
ops: Any = _Operations((loops, numpy_ops), (_BesidesLax, jax.lax))
