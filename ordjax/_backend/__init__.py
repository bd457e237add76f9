"""One formula, two callers: NumPy in float64 for a plain call, and JAX under a transform.

Formulas are written with `xp`, which stands for `jax.numpy`, and `ops`, which stands for `jax.lax`. Inside
a plain call both resolve to NumPy twins, so an `Array` is then a NumPy array. Such
code must keep to what both libraries agree on: no `+=` on an array, and no index out of range.
"""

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
    with_twin,
    working_type,
)
from ordjax._backend.host import Array, Tree, cpus, defaults_to_cpu, float64_on_cpu, is_host_data, to_jax
from ordjax._backend.names import ops, xp
from ordjax._backend.progress import in_slices, with_progress

__all__ = [
    "Array",
    "Tree",
    "compiled",
    "cpus",
    "custom_jvp",
    "custom_vmap",
    "defaults_to_cpu",
    "deliver",
    "float64_on_cpu",
    "in_slices",
    "in_working_type",
    "is_host_data",
    "lenient",
    "on_host",
    "on_xla",
    "ops",
    "public",
    "route",
    "to_jax",
    "with_progress",
    "with_twin",
    "working_type",
    "xp",
]
