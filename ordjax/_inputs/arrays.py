"""Turn whatever users pass into floating arrays.

Host data stay NumPy arrays and JAX arrays stay on their device, so that checks written with plain
operators run where the data are, and run at once on constants inside `jit`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import Array, on_host, working_type
from ordjax._inputs.columns import Column, Readable, axes_of, column_name, is_labelled, loaded, read_labelled
from ordjax._inputs.slips import check_alignment_along, check_not_a_column, check_text_order
from ordjax._inputs.spelling import first_odd_cell


def is_traced(*values: object) -> bool:
    """Whether any leaf of `values` is under a JAX transform."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and NumPy otherwise."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def read(value: Any, name: str) -> tuple[Array, np.ndarray | None]:
    """`value` as an array of its own type, and which entries are masked (None if none is)."""
    if type(value) is np.ndarray:
        return value, None
    if isinstance(value, jax.Array):
        return np.asarray(value) if on_host() else value, None
    mask = None
    if isinstance(value, np.ma.MaskedArray):
        array, mask = value.data, np.ma.getmaskarray(value)
    elif is_labelled(value):
        array, mask = read_labelled(value)
    elif isinstance(value, list | tuple):
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(value), None
        except ValueError:
            raise ValueError(
                f"{name} has rows of different lengths. Pad them, and give the padding weight zero."
            ) from None
    else:
        array = loaded(value)
    return array, mask if mask is not None and mask.any() else None


def float_type(value: Readable) -> np.dtype:
    """The type of a result from these data: float32 or float64 if they have one, else JAX's default float."""
    dtype = getattr(value, "dtype", None)
    if not isinstance(dtype, np.dtype):
        dtype = read(value, "The data")[0].dtype if is_labelled(value) or _lists_arrays(value) else None
    if dtype is not None and dtype.itemsize <= 4 and jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def _lists_arrays(value: object) -> bool:
    """Whether `value` is a list that starts with an array, and so has a type of its own."""
    return isinstance(value, list | tuple) and len(value) > 0 and hasattr(value[0], "dtype")


def named(name: str, value: object) -> str:
    """An argument's name for an error, with that of its column if it has another."""
    column = column_name(value, name)
    return name if column == name else f"{name} (the column {column!r})"


def _refuse_cells(array: np.ndarray, name: str, subject: str) -> None:
    """Raise for text or other objects among numbers, and name the cell that is to blame."""
    if (position := first_odd_cell(array)) is not None:
        cell = array.item(position)
        if isinstance(cell, Column):
            raise ValueError(
                f"{name} names several columns, but takes one. Stack them in one, as pandas.melt does, and "
                "pass the column of their names as by."
            )
        raise ValueError(
            f"{subject} must hold real numbers, but{' holds text:' * isinstance(cell, str)} "
            f"{name}{list(position) or ''} is {cell!r}. Correct such cells or make them null, and convert "
            "it, as with pandas.to_numeric."
        )
    if array.dtype != object or any(isinstance(cell, str) for cell in array.flat):
        raise ValueError(
            f"{subject} must hold real numbers, but holds text. Convert it, as with pandas.to_numeric."
        )


def _cast(array: Array, name: str, dtype: np.dtype, given: Readable) -> Array:
    if array.dtype == dtype:
        return array
    if array.dtype.kind in "cmMS":
        kind = {"c": "complex numbers", "m": "durations", "M": "dates"}.get(array.dtype.kind, "text")
        raise ValueError(f"{named(name, given)} must hold real numbers, but holds {kind}. Convert it first.")
    if isinstance(array, jax.Array):
        return array.astype(dtype)
    if array.dtype.kind in "OUT":
        _refuse_cells(array, name, named(name, given))
        array = array.astype(np.float64)
    try:
        with np.errstate(over="raise"):
            return array.astype(dtype)
    except FloatingPointError:
        raise ValueError(
            f"{name} holds values too large for {dtype}. Rescale it, or use float64: "
            'jax.config.update("jax_enable_x64", True).'
        ) from None


def as_masked(value: Readable, name: str, dtype: np.dtype) -> tuple[Array, np.ndarray | None]:
    """`value` in the working type for `dtype`, with zero at its masked entries, and that mask or None."""
    array, mask = read(value, name)
    if mask is not None and array.dtype.kind in "biufO":
        array = np.where(mask, 0, array)
    return _cast(array, name, dtype if dtype == np.float64 else working_type(dtype), value), mask


def as_floats(value: Readable, name: str, dtype: np.dtype, *, masked: float = np.nan) -> Array:
    """`value` as floats of `dtype`, with `masked` in place of each masked or null entry."""
    array, mask = as_masked(value, name, dtype)
    return array if mask is None else np.where(mask, array.dtype.type(masked), array)


def as_weights(weights: Readable, name: str, dtype: np.dtype) -> Array:
    """Weights as floats. A masked weight is zero, and no other weight silently becomes zero."""
    converted = as_floats(weights, name, dtype, masked=0)
    dtype = converted.dtype
    if isinstance(converted, np.ndarray) and getattr(weights, "dtype", None) is not dtype:
        original, mask = read(weights, name)
        if original.dtype.kind == "f" and original.dtype.itemsize > dtype.itemsize:
            lost = (original > 0) & (converted < np.finfo(dtype).tiny)
            if (lost if mask is None else lost & ~mask).any():
                raise ValueError(
                    f"{name} holds positive values too small for {dtype}, which would count as missing. "
                    "Rescale it, or set them to zero."
                )
    return converted


def broadcast_shape(**arrays: Array | None) -> tuple[int, ...]:
    """The shape that the named arrays broadcast to. The first one sets the length of the last axis."""
    given = {name: array.shape for name, array in arrays.items() if array is not None}
    (first, shape), *others = given.items()
    if not shape:
        raise ValueError(f"{first} must have at least one axis, but is a scalar. Pass a list or an array.")
    for name, other in others:
        if other == shape:
            continue
        pairs = list(zip(shape[::-1], other[::-1], strict=False))
        if any(a != b and 1 not in (a, b) for a, b in pairs) or (other and other[-1] not in (1, shape[-1])):
            raise ValueError(
                f"{name} has shape {other}, which does not match the shape {shape} of {first}. "
                f"Give {name} one value, or one for each entry; leading axes broadcast."
            )
        shape = np.broadcast_shapes(shape, other)
    return shape


def as_weighted(
    y: Any, weights: Any, *, names: tuple[str, str] = ("y", "weights"), axis: int = -1
) -> tuple[Array, Array | None]:
    """Data and weights in the data's working type. A masked entry gets weight zero.

    The weights are None if none were given and nothing is masked. A vector of weights lies along `axis`.
    """
    if axis == -1:
        check_not_a_column(y, names[0])
    dtype = float_type(y)
    y, mask = as_masked(y, names[0], dtype)
    if weights is not None:
        weights = as_weights(weights, names[1], dtype)
    if mask is None:
        return y, weights
    if weights is None:
        return y, (~mask).astype(y.dtype)
    if weights.ndim == 1 and -y.ndim <= axis < y.ndim:
        weights = weights.reshape((-1,) + (1,) * (y.ndim - 1 - axis % y.ndim))
    broadcast_shape(**{names[0]: y, names[1]: weights})
    return y, namespace(weights).where(mask, 0, weights)


def check_sequence(y: Readable, axis: int = -1, *, is_in_order: bool = True, **others: Readable) -> None:
    """Look for slips in data whose positions along `axis` are their order, and in what goes with them."""
    check_alignment_along(axis, y=y, **others)
    if is_in_order and -len(axes := axes_of(y)) <= axis < len(axes):
        check_text_order(axes[axis].labels, "The index of y")


def as_bounds(lower: Readable, upper: Readable, dtype: np.dtype) -> tuple[Array | None, Array | None]:
    """Optional bounds as floats. A masked bound does not bind."""
    return (
        None if lower is None else as_floats(lower, "lower", dtype, masked=-np.inf),
        None if upper is None else as_floats(upper, "upper", dtype, masked=np.inf),
    )
