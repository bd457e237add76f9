"""Numbers, dates and durations as positions."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from ordjax._inputs.coordinates import as_coordinates

DAYS = np.array(["1969-12-30", "NaT", "2024-02-29"], "M8[D]")


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.tolist(),
        DAYS.astype(str).tolist(),
        pd.Series(DAYS),
        pd.DatetimeIndex(DAYS).tz_localize("UTC").tz_convert("Asia/Tokyo"),
        list(pd.Series(DAYS)),
        pl.Series(DAYS),
    ],
    ids=lambda dates: type(dates).__name__,
)
def test_every_way_to_write_dates(dates, float32):
    positions, mask, scale = as_coordinates(dates, "x", kind="date", zone="UTC")
    assert_array_equal(mask, [False, True, False])
    assert_array_equal(positions.to_numpy(scale.kind), DAYS)


def test_durations_are_seconds(float32):
    positions, _, scale = as_coordinates([datetime.timedelta(minutes=2)], "x")
    assert (positions.value, scale.kind) == (120, "duration")


def test_decimals_survive_float32(float32):
    numbers = [0.1, -1234.56789, 1_700_000_000.25, 0]
    assert_array_equal(as_coordinates(numbers, "x")[0].to_numpy(), numbers)


@pytest.mark.parametrize("x", [[0.3, 0.1 + 0.2], [0.3, 0.3 + 3e-16, 1]])
def test_floats_that_differ_negligibly_may_tie(x, float32):
    assert_array_equal(as_coordinates(x, "x")[0].to_numpy()[:2], 0.3)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (1_700_000_000_123_456_789 + np.arange(2), "too close for their size"),
        (np.datetime64("2024-01-01T00:00:50.5", "ns") + np.arange(2), "too close for their size"),
        (1.7e15 + 3e7 + np.arange(4), "too close for their size"),
        (pd.DataFrame({"x": [1, 2]}), "Pass the column itself"),
        (pd.Series(["2024-01-01"]), "pandas.to_datetime"),
        ([1, 1e-60], r"x\[1\] = 1e-60 is too small for float32"),
        ([1, 1e60], "too large for float32"),
        (["a", "b"], "holds text"),
    ],
)
def test_positions_that_cannot_be_held_are_refused(x, message, float32):
    with pytest.raises(ValueError, match=message):
        as_coordinates(x, "x")
