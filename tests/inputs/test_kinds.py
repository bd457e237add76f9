"""A column has one kind, whatever holds it."""

import datetime
import zoneinfo
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from ordjax._inputs.columns import as_column, in_memory, index_names
from ordjax._inputs.groups import columns_of
from ordjax._inputs.kinds import read_as

pytestmark = pytest.mark.filterwarnings("error")
TOKYO = zoneinfo.ZoneInfo("Asia/Tokyo")
# The entries, and the kind, the values and the zone that they should be read as.
ENTRIES = {
    "integers": ([2**60 + 1, None, 1], "number", [2**60 + 1, 1], None),
    "floats": ([2.5, None, 1.0], "number", [2.5, 1], None),
    "decimals": ([Decimal("0.1"), None, Decimal("2.5")], "number", [0.1, 2.5], None),
    "booleans": ([True, None, False], "number", [True, False], None),
    "days": (
        [datetime.date(2024, 3, 1), None, datetime.date(2024, 1, 5)],
        "date",
        np.array(["2024-03-01", "2024-01-05"], "M8[D]"),
        None,
    ),
    "zoned": (
        [datetime.datetime(2024, 3, 1, 9, tzinfo=TOKYO), None, datetime.datetime(2024, 3, 1, tzinfo=TOKYO)],
        "date",
        np.array(["2024-03-01T00", "2024-02-29T15"], "M8[h]"),
        "Asia/Tokyo",
    ),
    "durations": (
        [datetime.timedelta(2), None, datetime.timedelta(1)],
        "duration",
        np.array([2, 1], "m8[D]"),
        None,
    ),
    "text": (["b", None, "a"], "label", ["b", "a"], None),
}
CONTAINERS = {
    "list": list,
    "numpy": lambda x: np.array(x, object),
    "objects": lambda x: pd.Series(x, dtype=object),
    "nullable": lambda x: pd.Series(pd.array(x)),
    "arrow in pandas": lambda x: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(x))),
    "polars": pl.Series,
    "arrow": pa.array,
    "chunks": lambda x: pa.chunked_array([pa.array(x)[:1], pa.array(x)[1:]]),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("entries", ENTRIES)
def test_every_container_gives_one_column(entries, container):
    given, kind, values, zone = ENTRIES[entries]
    given = CONTAINERS[container](given)
    columns = [as_column(given), as_column(as_column(given).to_pandas())]
    if container != "list":  # pandas makes floats of a list of whole numbers with a gap.
        columns += columns_of(in_memory({"x": given, "scalar": 1}), ["x"])
    for column in columns:
        assert (column.kind, column.zone, column.gaps().tolist()) == (kind, zone, [False, True, False])
        assert (column.values[::2] == values).all()
        assert entries != "booleans" or column.values.dtype == bool
    is_python = container in ("list", "numpy", "objects")
    if container != "nullable":
        assert columns[0].is_boxed == (is_python and entries in ("integers", "days", "zoned", "durations"))


@pytest.mark.parametrize(
    "given",
    [
        pl.Series([3, None, 1], dtype=pl.Int128),
        pl.Series([3, None, 1]).cast(pl.Decimal(38, 0)),
        pa.array(np.array([3, 0, 1], "f2"), mask=np.array([False, True, False])),
        pd.Series([3, None, 1], dtype="float16"),
        pd.Series([3, None, 1], dtype="Sparse[float]"),
        np.ma.array([3, 9, 1], mask=[0, 1, 0]),
    ],
)
def test_rare_types_of_number(given):
    column = as_column(given)
    assert (column.kind, column.is_boxed, column.gaps().tolist()) == ("number", False, [False, True, False])
    assert column.values[::2].tolist() == [3, 1]


def test_long_identifiers_stay_apart():
    assert as_column([10**30, 10**30 + 1]).values.tolist() == [10**30, 10**30 + 1]


def test_nan_in_a_list_of_text_is_a_gap():
    assert as_column(["a", np.nan, "nan"]).gaps().tolist() == [False, True, False]


@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_categorical_of_numbers_is_labels_until_it_is_decoded(is_ordered):
    series = pd.Series(pd.Categorical([20, None, 10], ordered=is_ordered))
    arrow = pa.array(series)
    for given in (series, arrow, pd.Series(pd.arrays.ArrowExtensionArray(arrow)), in_memory({"x": arrow}).x):
        column = as_column(given)
        assert column.kind == ("ordered label" if is_ordered else "label")
        numbers = read_as(column, "number")
        assert numbers.values[::2].tolist() == [20, 10] and numbers.gaps().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "given",
    [
        ["2024-03-01 09:00", None],
        ["2024-03-01T01:00+01:00", None],
        [datetime.datetime(2024, 3, 1, 9), None],
        pd.Categorical(["2024-03-01 09:00", None]),
        pd.Series(pd.to_datetime(["2024-03-01", None], utc=True)),
        pd.Series(pd.to_datetime(["2024-03-01", None], utc=True)).astype("category"),
        pd.PeriodIndex(["2024-03-01 09:00", None], freq="h"),
    ],
)
def test_new_dates_are_read_in_the_zone_of_the_fit(given):
    column = read_as(as_column(given), "date", "Asia/Tokyo")
    assert column.values[0] == np.datetime64("2024-03-01T00") and column.zone == "Asia/Tokyo"
    assert column.gaps().tolist() == [False, True]


@pytest.mark.parametrize("kind", ["number", "date", "duration"])
@pytest.mark.parametrize("given", [[None], [np.nan], pd.Categorical([None]), []])
def test_a_column_of_gaps_has_any_kind(given, kind):
    column = read_as(as_column(given), kind)
    assert column.kind == kind and column.gaps().all()


@pytest.mark.parametrize(
    ("given", "kind", "message"),
    [
        (["1", "<18"], "number", "age must hold numbers.*text, such as '<18'"),
        ([1, 2], "date", "age must hold dates.*holds numbers"),
        (["01/02/2024"], "date", "text, such as '01/02/2024'"),
        (["5"], "duration", "durations.*text"),
        (pd.to_datetime(["2024-01-01"]), "number", "numbers.*holds dates"),
        (["2024-10-27 02:30"], "date", "2024-10-27 02:30:00.*show twice"),
    ],
)
def test_new_rows_of_another_kind_are_refused(given, kind, message):
    with pytest.raises(ValueError, match=message):
        read_as(as_column(pd.Series(given, name="age")), kind, "Europe/Paris")


def test_a_named_index_becomes_a_column():
    table = pd.DataFrame({"a": [1], "b": [2], "c": [3]}).set_index(["a", "b"]).assign(b=2)
    assert index_names(table) == ["a"] and list(in_memory(table)) == ["c", "b", "a"]
    assert index_names({"a": [1]}) == index_names(pl.DataFrame({"a": [1]})) == []
