"""Long plain calls come back to Python about once a second, to move a progress bar and to hear Ctrl-C."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np

from ordjax._backend.calls import on_host
from ordjax._backend.host import Array, Tree

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# A call that ends within this many seconds stays quiet.
_QUIET_SECONDS = 3.0
_is_followed = ContextVar("ordjax_progress", default=False)


def with_progress(
    function: Callable[[_Item], _Result], items: Sequence[_Item], *, is_shown: bool = True
) -> list[_Result]:
    """`function` of each item. The outermost such loop of the main thread shows a bar once it is slow."""
    is_outermost = not _is_followed.get() and threading.current_thread() is threading.main_thread()
    if not is_outermost or (is_shown and len(items) < 2):
        return list(map(function, items))
    token, deadline, results = _is_followed.set(True), time.monotonic() + _QUIET_SECONDS, list[_Result]()
    try:
        while len(results) < len(items) and (not is_shown or time.monotonic() < deadline):
            results.append(function(items[len(results)]))
        if (done := len(results)) < len(items):
            from tqdm.auto import tqdm

            with tqdm(items[done:], "ordjax", len(items), leave=False, initial=done) as rest:
                results.extend(map(function, rest))
        return results
    finally:
        _is_followed.reset(token)


def in_slices(
    function: Callable[..., _Result], arguments: Sequence[Tree], axes: Sequence[int], entries: int
) -> _Result:
    """`function` of a batch, which a plain call takes in slices of about so many `entries`.

    The last `axes` axes of each argument belong to one problem. All results must start with the batch's axes.
    """
    pairs = [(x, own) for tree, own in zip(arguments, axes, strict=True) for x in jax.tree.leaves(tree)]
    shapes = [(np.shape(x)[: -own or None], np.shape(x)[-own:] if own else ()) for x, own in pairs]
    if not on_host() or not any(batch for batch, _ in shapes):
        return function(*arguments)
    batch = np.broadcast_shapes(*(batch for batch, _ in shapes))
    count, most = math.prod(batch), max(entries // max(*(math.prod(core) for _, core in shapes), 1), 1)
    if count <= 2 * most:
        return function(*arguments)

    def of_slice(start: int) -> _Result:
        # The last slice repeats its last problem, so that one compiled program serves all.
        at = np.unravel_index(np.minimum(np.arange(start, start + most), count - 1), batch)
        leaves = (
            np.broadcast_to(x, batch + core)[at] if own else x
            for (x, _), (own, core) in zip(pairs, shapes, strict=True)
        )
        return function(*jax.tree.unflatten(jax.tree.structure(tuple(arguments)), leaves))

    def joined(*parts: Array) -> Array:
        return np.concatenate(parts)[:count].reshape(batch + parts[0].shape[1:])

    return jax.tree.map(joined, *with_progress(of_slice, range(0, count, most)))
