"""Frozen dataclasses that are pytrees, and that pickle in a form which later releases open."""

import dataclasses
from typing import Any, TypeGuard, dataclass_transform

import jax
import numpy as np

from ordjax._backend import is_host_data, to_jax
from ordjax._core.storage import restore, storable
from ordjax._core.types import Fields


def static(**options: Any) -> Any:
    """Declare a field that is part of the pytree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    """Each subclass is a frozen dataclass with keyword arguments, and a pytree."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)
        storable(cls)

    @classmethod
    def _from_format_1(cls, fields: Fields) -> Fields:
        """Today's fields, from those that commit 8fefd3d stored."""
        return fields

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        return _as_host_data(cls._from_format_1(fields) if version == 1 else fields)

    def __getstate__(self) -> Fields:
        # A JAX array would be cut to float32 on its way into a process without float64.
        kept = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {name: np.asarray(x) if is_jax_array(x) else x for name, x in kept.items()}

    def __setstate__(self, fields: Fields) -> None:
        """Only pickles of format 1 come this way."""
        restore(self, 1, fields)


def is_jax_array(value: object) -> TypeGuard[jax.Array]:
    return isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)


def _as_host_data(value: Any) -> Any:
    """`value` with each JAX array in it taken back from the default device, where JAX unpickles them."""
    if type(value) is dict:
        return {name: _as_host_data(x) for name, x in value.items()}
    # A dict is opened by hand, since its keys need not sort.
    leaves, structure = jax.tree.flatten(value, is_leaf=lambda node: isinstance(node, dict))
    astray = [i for i, leaf in enumerate(leaves) if is_jax_array(leaf) and not is_host_data(leaf)]
    for i in astray:
        leaves[i] = to_jax(np.asarray(leaves[i]))
    return jax.tree.unflatten(structure, leaves) if astray else value
