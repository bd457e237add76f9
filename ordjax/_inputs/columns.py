"""The columns and tables of pandas, Polars and Arrow, through Narwhals, and the labels of their axes."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from ordjax._backend.warn import warn
from ordjax._core.types import ArrayInput, Label, TableInput, Zone
from ordjax._inputs.objects import are_missing, unbox, zone_name

if TYPE_CHECKING:
    import narwhals.stable.v2 as nw

Kind: TypeAlias = Literal["number", "date", "duration", "label", "ordered label"]
_KINDS: dict[str, Kind] = {"M": "date", "m": "duration", **dict.fromkeys("OSUT", "label")}

# With its copies in float64, a fit of more data than this could fill a laptop's memory.
_HUGE_BYTES = 10**9


@dataclass(frozen=True)
class Column:
    """A column in NumPy, with its rows on the last axis.

    Attributes:
        values: The entries, or the codes of a categorical.
        mask: Where it has no value, or None.
        categories: Of a categorical, the labels and whether their order was stated.
        zone: The time zone of dates, whose `values` are in UTC.
        is_boxed: Whether it came as Python objects that are whole numbers or dates, which a user may have
            meant as labels.
        box: What makes such objects again of its dates, if they were days or periods, to label a result.
        is_numpy: Whether it came as a bare array of NumPy's dates. Those are in UTC wherever a time zone
            matters, as pandas, Polars and this library hand them out.
    """

    values: np.ndarray
    mask: np.ndarray | None
    name: str
    categories: tuple[np.ndarray, bool] | None = None
    zone: Zone = None
    is_boxed: bool = False
    box: Callable[[np.ndarray], np.ndarray] | None = None
    is_numpy: bool = False

    @property
    def kind(self) -> Kind:
        """What its entries mean. Booleans are numbers, and a categorical of anything is labels."""
        if self.categories is not None:
            return "ordered label" if self.categories[1] else "label"
        return _KINDS.get(self.values.dtype.kind, "number")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def gaps(self) -> Any:
        """Where it has a null or NaN."""
        mask = np.False_ if self.mask is None else self.mask
        return mask | (self.values != self.values) if self.values.dtype.kind in "fmM" else mask

    def take(self, rows: np.ndarray, is_padding: np.ndarray | None = None) -> "Column":
        """The `rows`, of any shape, with no value where `is_padding`."""
        values, mask = self.values[..., rows], None if self.mask is None else self.mask[..., rows]
        if is_padding is not None:
            mask = np.broadcast_to(is_padding, values.shape) if mask is None else mask | is_padding
        return replace(self, values=values, mask=mask)

    def decoded(self) -> "Column":
        """The column with its labels as its values, if it is a categorical. Its kind is then theirs."""
        if self.categories is None:
            return self
        labels = as_column(self.categories[0] if len(self.categories[0]) else [None])
        values = labels.values[self.values]
        return replace(labels, values=values, mask=self.mask, name=self.name, is_numpy=False)

    def to_pandas(self) -> Any:
        """Its entries as an array that pandas takes with the same kind, time zone and gaps."""
        import pandas as pd

        values, gaps = self.values, np.broadcast_to(self.gaps(), self.shape)
        if self.categories is not None:
            return pd.Categorical.from_codes(np.where(gaps, -1, values), *self.categories)
        if self.kind == "label":
            return np.where(gaps, np.array(None), values.astype(object))
        if gaps.any() and values.dtype.kind in "biu":
            nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
            return nullable(values, gaps.copy())
        if gaps.any():
            values = np.where(gaps, np.array("nan" if self.kind == "number" else "NaT", values.dtype), values)
        return values if self.zone is None else pd.to_datetime(values, utc=True).tz_convert(self.zone).array


# What the readers of arrays take. They refuse None, with the argument's name.
Readable: TypeAlias = ArrayInput | Column | None


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_labelled(value: object) -> bool:
    """Whether `value` is a column, a table or an xarray."""
    return hasattr(value, "to_numpy") or isinstance(value, Column) or is_frame(value)


def is_xarray(value: object) -> bool:
    """Whether `value` is an array with named dimensions."""
    return hasattr(value, "dims") and hasattr(value, "indexes")


def loaded(value: Any) -> np.ndarray:
    """`value` as a NumPy array, after a warning if it is huge and lies in chunks, as one of Dask does."""
    if isinstance(getattr(value, "chunks", None), tuple) and getattr(value, "nbytes", 0) > _HUGE_BYTES:
        warn(
            f"A lazy array of {value.nbytes / 1e9:,.1f} GB is being loaded whole, and its fit needs several "
            'times that. Fit it by chunks, with xarray.apply_ufunc(..., dask="parallelized"), or load it '
            "yourself."
        )
    return np.asarray(value)


def is_frame(value: object) -> bool:
    """Whether `value` is a table of named columns."""
    return hasattr(value, "columns")


def _without_pandas(value: Any) -> Any:
    """The Arrow array behind a pandas column that has one, since pandas would hand over Python objects."""
    if not hasattr(getattr(value, "dtype", None), "pyarrow_dtype"):
        return value
    import narwhals.stable.v2 as nw

    return nw.dependencies.get_pyarrow().array(value)


def as_series(value: Any) -> "nw.Series[Any] | None":
    """A column of any library that Narwhals reads, or None for anything else."""
    if not hasattr(value, "to_numpy") or is_frame(value) or not hasattr(value, "__len__"):
        return None
    import narwhals.stable.v2 as nw

    value = _without_pandas(value)
    if _library(value) == "pyarrow" and not hasattr(value, "chunks"):
        value = nw.dependencies.get_pyarrow().chunked_array([value])
    elif _library(value) == "pandas" and not hasattr(value, "iloc"):
        value = nw.dependencies.get_pandas().Series(
            value.to_flat_index() if hasattr(value, "levels") else value
        )
    series = nw.from_native(value, series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _read_series(series: "nw.Series[Any]") -> tuple[np.ndarray, np.ndarray | None]:
    import narwhals.stable.v2 as nw

    mask = series.is_null().to_numpy() if series.null_count() else None
    if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type.
        return np.array(series.to_list(), object), mask
    if getattr(getattr(series.to_native(), "dtype", None), "tz", None):  # Narwhals knows only some zones.
        return series.to_native().dt.tz_convert(None).to_numpy(), mask
    if series.dtype == nw.Categorical and _library(arrow := series.to_native()) == "pyarrow":
        return _read_series(nw.from_native(arrow.cast(arrow.type.value_type), series_only=True))
    # A null would make floats of whole numbers, and objects of Booleans.
    if mask is not None and (series.dtype.is_integer() or series.dtype == nw.Boolean):
        series = series.fill_null(False if series.dtype == nw.Boolean else 0)
    return series.to_numpy(), mask


def _categorical(column: Any) -> tuple[np.ndarray, np.ndarray, bool] | None:
    """Of a column whose type lists its labels: codes, labels, and whether their order was stated."""
    if getattr(getattr(column, "dtype", None), "name", None) == "category":
        categorical = getattr(column, "array", column)
        codes, labels, is_ordered = categorical.codes, np.asarray(categorical.categories), categorical.ordered
    elif (polars_type := type(getattr(column, "dtype", None)).__name__) == "Enum":
        codes = column.to_physical().cast(int).fill_null(-1).to_numpy()
        labels, is_ordered = column.dtype.categories.to_numpy(), True
    elif (is_ordered := getattr(getattr(column, "type", None), "ordered", None)) is True:
        arrow = column.combine_chunks() if hasattr(column, "chunks") else column
        codes = arrow.indices.cast("int64").fill_null(-1).to_numpy()
        labels = arrow.dictionary.to_numpy(zero_copy_only=False)
    elif is_ordered is False or polars_type == "Categorical":
        import pandas as pd

        # Polars and Arrow list these labels as they first appear, which means nothing.
        values, mask = read_labelled(column)
        codes, present = np.full(len(values), -1), slice(None) if mask is None else ~mask
        codes[present], labels = pd.factorize(values[present], sort=True)
    else:
        return None
    return np.asarray(codes), labels, bool(is_ordered)


def _zone(column: Any) -> Zone:
    """The time zone that the type of a column of pandas, Polars or Arrow has, or None."""
    dtype = getattr(column, "type" if _library(column) == "pyarrow" else "dtype", None)
    return zone_name(getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None))


def as_column(value: Any) -> Column:
    """Any concrete container of a value for each row, with its gaps marked. This decides its kind."""
    if isinstance(value, Column):
        return value
    name, value = column_name(value, ""), _without_pandas(value)
    if (encoded := _categorical(value)) is not None:
        return Column(encoded[0], encoded[0] < 0, name, encoded[1:])
    mask: np.ndarray | None
    is_column = is_labelled(value) and hasattr(value, "__len__")
    if isinstance(value, np.ma.MaskedArray):
        values, mask = value.data, np.ma.getmaskarray(value)
    else:
        values, mask = read_labelled(value) if is_column else (loaded(value), None)
    if values.dtype.kind == "U" and isinstance(value, list | tuple) and (values == "nan").any():
        values = np.array(value, object)  # NumPy has made text of a gap.
    if values.dtype != object:
        mask, is_numpy = mask if mask is not None and mask.any() else None, not is_column
        return Column(values, mask, name, zone=_zone(value), is_numpy=is_numpy and values.dtype.kind == "M")
    mask = are_missing(values) if mask is None else mask | are_missing(values)
    values, zone, is_boxed, box = unbox(values, mask)
    # Polars and Arrow have said what their columns are, even where they hand over objects.
    is_boxed = is_boxed and _library(value) not in ("polars", "pyarrow")
    return Column(values, mask if mask.any() else None, name, zone=zone, is_boxed=is_boxed, box=box)


def as_columns(table: Any, names: list[str] | None = None, argument: str = "") -> list[tuple[str, Any]]:
    """The columns of a table, or those with the `names` that `argument` gave, each as `(name, column)`."""
    if hasattr(table, "iloc") and is_frame(table):  # Narwhals would refuse two columns of one name.
        listed, get = list(map(str, table.columns)), lambda i: table.iloc[:, i]
    else:
        frame = _as_frame(table)
        listed, get = frame.columns, lambda i: frame.get_column(listed[i]).to_native()
    for name in names or ():
        if listed.count(name) != 1:
            close = difflib.get_close_matches(name, listed, 1) if name not in listed else []
            raise ValueError(
                f"{argument}={name!r} is {'more than one' if name in listed else 'not a'} column of data, "
                f"whose columns are {', '.join(map(repr, listed[:100]))}{', ...' * (len(listed) > 100)}."
                + (f" Did you mean {close[0]!r}?" if close else "")
            )
    return [(listed[i], get(i)) for i in (range(len(listed)) if names is None else map(listed.index, names))]


def _as_frame(table: Any) -> "nw.DataFrame[Any]":
    import narwhals.stable.v2 as nw

    frame = nw.from_native(table, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(f"data must be a table of pandas, Polars or Arrow; got {type(table).__name__}.")
    return frame


def index_names(data: TableInput) -> list[str]:
    """The columns that `in_memory` adds to `data`: the named levels of a pandas index, as after `groupby`."""
    return [str(name) for name in _index_levels(data)]


def _index_levels(data: Any) -> list[Any]:
    names = data.index.names if hasattr(data, "iloc") and is_frame(data) else ()
    return [name for name in names if name is not None and name not in data.columns]


def _from_dict(data: Mapping[Any, Any]) -> Any:
    import pandas as pd

    for name in (name for name, value in data.items() if isinstance(value, jax.core.Tracer)):
        raise ValueError(
            f"data[{name!r}] is traced, but a table must be concrete. Pass a traced response or weights as "
            "that argument. In regression, pass a traced part of the predictor, such as slope * x, as offset."
        )
    series = [(name, value.index) for name, value in data.items() if isinstance(value, pd.Series)]
    if other := next((name for name, index in series[1:] if not index.equals(series[0][1])), None):
        problem = f"data[{series[0][0]!r}] and data[{other!r}] are Series with different indexes"
        by_position = "To match them by position, call to_numpy() on each."
        if not all(index.is_unique for _, index in series):
            raise ValueError(f"{problem}, which repeat labels. {by_position}")
        warn(
            f"{problem}, so their rows are matched by index. If you mean that, pass "
            f"pandas.DataFrame(data). {by_position}"
        )
    columns = {
        name: as_column(value).to_pandas()
        if _library(value) in ("polars", "pyarrow") and hasattr(value, "__len__")
        else value
        for name, value in data.items()
    }
    is_one_row = bool(data) and all(map(pd.api.types.is_scalar, data.values()))
    return pd.DataFrame(columns, index=[0] if is_one_row else None)


def in_memory(data: Any) -> Any:
    """`data` as a table whose rows can be read: a lazy one is collected, and a dict becomes a DataFrame."""
    if isinstance(data, dict):
        return _from_dict(data)
    if hasattr(data, "iloc") and is_frame(data):
        added = {str(name): data.index.get_level_values(name) for name in _index_levels(data)}
        return data.assign(**added) if added else data
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    return _as_frame(frame.collect() if isinstance(frame, nw.LazyFrame) else data).to_native()


def read_labelled(value: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """The values of a column, a table or an xarray, and where they are null. NumPy's NaN is not a null."""
    if isinstance(value, Column):
        value = value.decoded()
        return value.values, value.mask
    is_pandas_frame = is_frame(value) and hasattr(value, "iloc")
    dtypes = list(value.dtypes) if is_pandas_frame else [getattr(value, "dtype", None)]
    if all(isinstance(dtype, np.dtype) for dtype in dtypes) and len(set(dtypes)) <= 1:
        return loaded(value), None
    if not is_frame(value):
        series = as_series(value)
        return (np.asarray(value), None) if series is None else _read_series(series)
    parts = [read_labelled(column) for _, column in as_columns(value)]
    masks = [np.zeros(len(values), bool) if mask is None else mask for values, mask in parts]
    return np.stack([values for values, _ in parts], axis=-1), np.stack(masks, axis=-1)


class Axis(NamedTuple):
    """An axis of a container: its name, its pandas index, and its name again if xarray aligns by that."""

    name: Label
    labels: Any
    dimension: Label = None


def axes_of(value: Any) -> list[Axis]:
    """The axes of a pandas or xarray object. Other containers label none, and an axis stands for itself."""
    if isinstance(value, Axis):
        return [value]
    if hasattr(value, "iloc"):
        return [Axis(index.name, index) for index in value.axes]
    if is_xarray(value):
        return [Axis(name, value.indexes.get(name), name) for name in value.dims]
    return []


def column_name(value: object, default: str) -> str:
    """The name of a column, for tables and axes."""
    name = getattr(value, "name", None) if hasattr(value, "to_numpy") or isinstance(value, Column) else None
    return default if name is None or name == "" else str(name)
