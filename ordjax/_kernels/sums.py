"""Cumulative sums that leave out the entry itself. On a CPU, XLA's own take several passes and arrays."""

from typing import Any

import numpy as np
from jax.interpreters import ad

from ordjax._backend import Array, ops
from ordjax._kernels import native, rowwise


def _portable(terms: Array, *, reverse: bool) -> Array:
    widths = [(0, 0, 0)] * (terms.ndim - 1) + [(-1, 1, 0) if reverse else (1, -1, 0)]
    return ops.cumsum(ops.pad(terms, np.zeros((), terms.dtype), widths), terms.ndim - 1, reverse=reverse)


def _lower_on_cpu(context: Any, terms: Any, *, reverse: bool) -> Any:
    if native.serves(context) and context.avals_out[0].size:
        return native.lower("ordjax_sums", context, terms, option=reverse)
    return rowwise.as_lowering(_portable)(context, terms, reverse=reverse)


def _on_host(terms: Any, *, reverse: bool) -> Any:
    if not terms.size:
        return terms
    return (
        native.run("ordjax_sums", terms, option=reverse)
        if native.is_available()
        else _portable(terms, reverse=reverse)
    )


_sums = rowwise.define("ordjax_sums", _portable, _lower_on_cpu, _on_host)
ad.deflinear2(_sums.primitive, lambda cotangent, _, *, reverse: [_sums(cotangent, reverse=not reverse)])


def sum_before(terms: Array) -> Array:
    """The sum of the floats before each one, on the last axis."""
    return _sums(terms, reverse=False)


def sum_after(terms: Array) -> Array:
    """The sum of the floats after each one."""
    return _sums(terms, reverse=True)
