"""Cumulative sums that leave out the entry itself. On a CPU, XLA's own take several passes and arrays."""

import numpy as np
from jax.interpreters import ad

from ordjax._backend import Array, ops
from ordjax._kernels import native


def _portable(terms: Array, *, reverse: bool) -> Array:
    widths = [(0, 0, 0)] * (terms.ndim - 1) + [(-1, 1, 0) if reverse else (1, -1, 0)]
    return ops.cumsum(ops.pad(terms, np.zeros((), terms.dtype), widths), terms.ndim - 1, reverse=reverse)


_sums = native.define("ordjax_sums", _portable, lambda reverse: reverse)
ad.deflinear2(_sums.primitive, lambda cotangent, _, *, reverse: [_sums(cotangent, reverse=not reverse)])


def sum_before(terms: Array) -> Array:
    """The sum of the floats before each one, on the last axis."""
    return _sums(terms, reverse=False)


def sum_after(terms: Array) -> Array:
    """The sum of the floats after each one."""
    return _sums(terms, reverse=True)
