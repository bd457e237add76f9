"""Positions on a line: numbers, dates or durations, kept apart even where float32 would merge them.

A plain call computes with them in float64. Under a transform without 64-bit types, a position that came
with more digits is held as the sum of two float32 numbers, which has 14 digits. Dates are seconds since
1970 (UTC), and durations are seconds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import Array, in_working_type, on_host, ops, working_type, xp
from ordjax._core.labels import show_labels
from ordjax._core.storage import storable
from ordjax._core.types import Zone
from ordjax._inputs.arrays import as_floats, float_type, is_traced, named, read
from ordjax._inputs.columns import Readable, as_column, is_frame
from ordjax._inputs.kinds import read_as
from ordjax._inputs.slips import check_not_a_column
from ordjax._inputs.spelling import advice_on_text

_NARROW, _WIDE = np.dtype(np.float32), np.dtype(np.float64)
_EPOCH = np.datetime64(0, "s")
_SECOND = np.timedelta64(1, "s")


@storable
class Coordinates(NamedTuple):
    """The positions `value + rest`, where `rest` is what rounding to `value` lost, if that is known.

    Two sets are compared as finely as the coarser allows, so a rounded copy of a position equals it.
    """

    value: Any
    rest: Any = None

    def map(self, function: Callable[[Array], Array]) -> "Coordinates":
        """Apply a function that only moves or selects entries."""
        return jax.tree.map(function, self)

    def minus(self, other: "Coordinates") -> Array:
        """The signed distances from `other`."""
        distance = self.value - other.value
        return distance if self.rest is None or other.rest is None else distance + (self.rest - other.rest)

    def precedes(self, other: "Coordinates", *, strictly: bool = True) -> Array:
        """`self < other`, or `self <= other`."""
        if self.rest is None or other.rest is None:
            return self.value < other.value if strictly else self.value <= other.value
        by_rest = self.rest < other.rest if strictly else self.rest <= other.rest
        return (self.value < other.value) | ((self.value == other.value) & by_rest)

    def plus(self, distance: Array) -> "Coordinates":
        """The positions moved by `distance`."""
        if self.rest is None:
            return Coordinates(self.value + distance)
        rest = self.rest + distance
        value = self.value + rest
        lost = ops.stop_gradient((self.value - value) + rest)
        return Coordinates(value, xp.where(xp.isfinite(value), lost, 0))

    def merged(self) -> "Coordinates":
        """Concrete positions as single float64 numbers."""
        value = np.asarray(self.value, _WIDE)
        return Coordinates(value if self.rest is None else value + np.asarray(self.rest))

    def for_computing(self, dtype: np.dtype, *, is_coarse: bool = False) -> "Coordinates":
        """Kept positions as the caller computes with them. If `is_coarse`, a plain call drops the rest."""
        if on_host():
            return (Coordinates(self.value) if is_coarse else self).merged()
        return in_working_type(self, dtype)

    def rounded_to_pairs(self) -> "Coordinates":
        """Merged positions, with only the digits that two float32 numbers hold."""
        return _split(self.value, _NARROW).merged()

    def parted(self) -> "Coordinates":
        """Merged positions as two float64 parts with the same sum, which keep 14 digits in float32."""
        value = round_to_float32(self.value)
        with np.errstate(invalid="ignore"):
            rest = np.asarray(self.value - value)
        rest[np.isinf(value)] = 0
        return Coordinates(value, rest)

    @property
    def has_14_digits(self) -> bool:
        """Whether both parts are float32."""
        return self.rest is not None and self.rest.dtype == _NARROW

    def to_numpy(self, kind: str = "number") -> np.ndarray:
        """Concrete positions with all their digits, as numbers, dates or durations."""
        values = np.asarray(self.value)
        if self.rest is not None:
            values = _round_to_14_digits(self.merged().value) if self.has_14_digits else self.merged().value
        if kind == "number":
            return values
        finite = np.isfinite(values)
        # A date from two float32 numbers is good to a few microseconds.
        step = 10 if kind == "date" and self.has_14_digits else 1
        ticks = np.round(np.where(finite, values.astype(_WIDE), 0) * (1e6 / step)).astype(np.int64) * step
        durations = np.where(finite, ticks.astype("m8[us]"), np.timedelta64("NaT", "us"))
        return _EPOCH + durations if kind == "date" else durations


class Scale(NamedTuple):
    """What a user's positions were.

    Attributes:
        kind: "number", "date" or "duration".
        dtype: Their float type in a result, and under a transform.
        has_rest: Whether they have more digits than that type.
        zone: The time zone of dates, if they have one.
    """

    kind: str
    dtype: np.dtype
    has_rest: bool
    zone: Zone = None

    @property
    def is_merged(self) -> bool:
        """Whether their further digits are held in one float64 number, as in a plain call."""
        return self.has_rest and working_type(self.dtype) != self.dtype


def exceeds_float32(values: Array) -> np.ndarray:
    """Which values are too large or too small for float32."""
    sizes, info = np.abs(values), np.finfo(_NARROW)
    return ((sizes < info.tiny) & (sizes > 0)) | ((sizes > info.max) & (sizes < np.inf))


def round_to_float32(values: Array) -> np.ndarray:
    """float64 numbers with the digits of float32, except those outside its range."""
    try:
        with np.errstate(over="raise", under="raise"):
            return np.asarray(values).astype(_NARROW).astype(_WIDE)
    except FloatingPointError:
        with np.errstate(all="ignore"):
            return np.where(exceeds_float32(values), values, values.astype(_NARROW))


def _round_to_14_digits(values: np.ndarray) -> np.ndarray:
    """Restores decimals such as 0.1, which two float32 numbers miss in the 16th digit."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** (13 - np.floor(np.log10(np.abs(values))))
        return np.where(np.isfinite(scale) & (scale > 1), np.round(values * scale) / scale, values)


def _read_times(
    value: Readable, name: str, expected: str | None, zone: Zone
) -> tuple[Array, np.ndarray | None, Zone]:
    """`read`, with every way to write dates and durations turned into NumPy's own, and their time zone."""
    if getattr(getattr(value, "dtype", None), "tz", None) is None:  # Reading those would make objects.
        array, mask = read(value, name)
        if array.dtype.kind not in "OUTmM":
            return array, mask, None
    column = as_column(value).decoded()
    if expected == "date" and column.kind in ("date", "label"):
        column = read_as(replace(column, name=name), "date", zone)
    if column.kind in ("date", "duration"):
        gaps = column.gaps()
        return column.values, gaps if gaps.any() else None, column.zone
    if column.kind == "label":
        cells = dict.fromkeys(column.values[~np.broadcast_to(column.gaps(), column.shape)].tolist())
        if texts := [cell for cell in cells if isinstance(cell, str)]:
            raise ValueError(
                advice_on_text(cells, named(name, value))
                or f"{named(name, value)} holds text, such as {show_labels(texts)}. Convert it with "
                "pandas.to_numeric or pandas.to_datetime."
            )
    return array, mask, None


def _widen(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind == "M":
        return np.asarray((array - _EPOCH) / _SECOND)
    return np.asarray(array / _SECOND if array.dtype.kind == "m" else as_floats(array, name, _WIDE))


def _split(wide: np.ndarray, dtype: np.dtype) -> Coordinates:
    if dtype == _WIDE:
        return Coordinates(wide)
    with np.errstate(over="ignore", invalid="ignore"):
        value = wide.astype(dtype)
        rest = np.asarray(wide - value, dtype)
        return Coordinates(value, np.where(np.isfinite(value) & (abs(rest) >= np.finfo(dtype).tiny), rest, 0))


def _split_integers(integers: Array) -> Coordinates:
    leading, trailing = (integers >> 8 << 8).astype(np.float32), (integers & 255).astype(np.float32)
    value = leading + trailing
    return Coordinates(value, (leading - value) + trailing)


def _refuse_merging(array: np.ndarray, wide: np.ndarray, name: str, dtype: np.dtype) -> None:
    """Raise if positions are out of the type's range, or so close that all the digits kept are equal."""
    if dtype == _WIDE and array.dtype.kind not in "iumM":
        return
    sizes = np.abs(wide)
    if dtype != _WIDE:
        as_floats(wide, name, dtype)
        lost = (sizes > 0) & (sizes < np.finfo(dtype).tiny)
        if lost.any():
            raise ValueError(
                f"{name}{np.argwhere(lost)[0].tolist()} = {wide[lost][0]:.3g} is too small for {dtype}, "
                "which would merge it with 0. Rescale or round it, or use float64: "
                'jax.config.update("jax_enable_x64", True).'
            )
    if not array.ndim or not array.size:
        return
    if array.dtype.kind in "iumM":
        if sizes.max() < 2.0**47 and (array.dtype.kind in "iu" or (wide == np.floor(wide)).all()):
            return
        ordered = np.sort(array, axis=-1)
        merged = ordered[..., 1:] > ordered[..., :-1]
    else:
        # Floats may merge if rounding alone parts them, or if they would merge even when centred.
        finite = np.where(np.isinf(wide), np.nan, wide)
        low, high = (extreme.reduce(finite, axis=-1, keepdims=True) for extreme in (np.fmin, np.fmax))
        with np.errstate(invalid="ignore"):
            size = np.maximum(abs(low), abs(high))
            negligible = np.maximum((high - low) * np.finfo(dtype).eps, 2 * np.spacing(size))
            if not (negligible < size * 2.0**-46).any():
                return
            ordered = np.sort(wide, axis=-1)
            merged = np.diff(ordered) > negligible
    for part in jax.tree.leaves(_split(_widen(ordered, name), dtype)):
        merged = merged & (part[..., 1:] == part[..., :-1])
    if merged.any():
        raise ValueError(
            f"{name} holds {ordered[..., :-1][merged][0]} and {ordered[..., 1:][merged][0]}, which are too "
            f"close for their size to tell apart in {dtype}. Subtract the smallest value, or round them."
        )


def _refuse_wrong_kind(name: str, found: str, expected: str | None) -> None:
    if expected in (None, found):
        return
    remedy = f"Pass concrete {expected}s, as in the fit."
    if expected == "number":
        start = "Subtract the start, and divide" if found == "date" else "Divide"
        remedy = f'{start} by a unit, such as np.timedelta64(1, "D").'
    raise ValueError(f"{name} must hold {expected}s, but holds {found}s. {remedy}")


def as_coordinates(
    value: Readable,
    name: str,
    *,
    dtype: np.dtype | None = None,
    kind: str | None = None,
    zone: Zone = None,
    beside: object = None,
) -> tuple[Coordinates, np.ndarray | None, Scale]:
    """The positions in the working type, with NaN where masked; that mask or None; and what they were.

    Args:
        value: What the user passed.
        name: Its name, for errors.
        dtype: The type of the function that these are points to evaluate. Omit it for data, which keep
            their own type and must stay distinct in it.
        kind: What they must be, if that is fixed.
        zone: With `kind="date"`, the time zone of dates that have none.
        beside: Another argument whose shape is checked, so that a slip in both warns once.
    """
    array, mask, zone = _read_times(value, name, kind, zone)
    found = {"M": "date", "m": "duration"}.get(array.dtype.kind, "number")
    _refuse_wrong_kind(name, found, kind)
    is_data, dtype = dtype is None, float_type(array) if dtype is None else dtype
    if is_data and (is_frame(value) or getattr(beside, "shape", None) != array.shape):
        check_not_a_column(value, name)
    has_64_bits = jax.dtypes.canonicalize_dtype(_WIDE) == _WIDE
    is_integer = array.dtype.kind in "iu"
    if is_traced(array) and is_integer and array.dtype.itemsize == 4 and not has_64_bits:
        return _split_integers(jnp.asarray(array)), None, Scale(found, dtype, True)
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= dtype.itemsize
    if is_narrow or is_traced(array) or (isinstance(array, jax.Array) and not is_integer):
        array = as_floats(array, name, dtype)
        array = array if mask is None else np.where(mask, array.dtype.type(np.nan), array)
        return Coordinates(array), mask, Scale(found, dtype, False)

    array = np.asarray(array)
    if mask is not None and found == "number":
        array = np.where(mask, 0, array)
    wide = _widen(array, name)
    if mask is not None:
        wide = np.where(mask, np.nan, wide)
    if is_data:
        _refuse_merging(array, wide, name, working_type(dtype))
    return _split(wide, working_type(dtype)), mask, Scale(found, dtype, dtype != _WIDE, zone)
