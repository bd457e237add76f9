"""`vmap` of an iterative solver over many small problems, a piece of the batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from ordjax._backend import Array, cpus, custom_vmap, defaults_to_cpu, ops, xp

# The entries of the first argument in one piece, whose work then stays in the processor's cache.
_PIECE_ENTRIES = 4096


def in_pieces(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, which `vmap` runs in pieces when the only device is a CPU.

    A piece waits only for its own slowest problem, and reuses the memory of the one before. Elsewhere the
    batch stays whole, since it may be sharded. The result cannot be differentiated.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def over_batch(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Any, Any]:
        mapped = ops.vmap(function, [0 if has_batch else None for has_batch in batched])
        entries = arrays[0].size // max(size, 1) if batched[0] else arrays[0].size
        length = max(_PIECE_ENTRIES // max(entries, 1), 1)
        if size <= length or not defaults_to_cpu() or len(cpus()) > 1 or jax.process_count() > 1:
            results = mapped(*arrays)
            return results, jax.tree.map(lambda _: True, results)

        def run_piece(piece: Array, results: Any) -> Any:
            # The last piece overlaps the one before it, so that one program serves all.
            first = xp.minimum(piece * length, size - length)
            parts = (
                ops.dynamic_slice_in_dim(array, first, length) if has_batch else array
                for array, has_batch in zip(arrays, batched, strict=True)
            )
            return jax.tree.map(
                lambda whole, part: ops.dynamic_update_slice_in_dim(whole, part, first, 0),
                results,
                mapped(*parts),
            )

        empty = jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), jax.eval_shape(mapped, *arrays))
        results = ops.fori_loop(xp.int32(0), xp.int32(-(-size // length)), run_piece, empty)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
