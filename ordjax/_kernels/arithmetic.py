"""Quotients and products that are safe on any device and under differentiation."""

from ordjax._backend import Array, ops, xp


def divide(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, or zero where `bottom` is, with finite derivatives there."""
    return top * xp.where(bottom == 0, 0, 1 / xp.where(bottom == 0, 1, bottom))


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom` for a `bottom` that is positive, and otherwise zero. Unlike `divide`, it drops a NaN."""
    return xp.where(bottom > 0, top / xp.where(bottom > 0, bottom, 1), 0)


def times(a: Array, b: Array) -> Array:
    """The matrix product, with all digits on any device."""
    return xp.matmul(a, b, precision="highest")


def apply(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` for a batch of vectors, and one matrix or as many."""
    return times(vector, matrix.T) if matrix.ndim == 2 else times(matrix, vector[..., None])[..., 0]


def dot(a: Array, b: Array) -> Array:
    """The inner product over the last axis, which is kept."""
    return (a * b).sum(axis=-1, keepdims=True)


def with_value(formula: Array, value: Array) -> Array:
    """`value`, which corrects the rounding of the finite `formula`, with the derivative of that."""
    return ops.stop_gradient(value) + (formula - ops.stop_gradient(formula))
