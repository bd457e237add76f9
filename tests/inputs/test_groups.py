import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from ordjax._inputs.groups import encode_groups

TEXT, LEVELS = ["high", "low", "medium", "low"], ["low", "medium", "high"]
DAYS = [datetime.date(2024, 1, day) for day in (9, 1, 5, 1)]
pytestmark = pytest.mark.filterwarnings("ignore:groups is an unordered categorical")


@pytest.mark.parametrize(
    "groups",
    [
        [9, 1, 5, 1],
        [1e12 + 0.3, 1e12 + 0.1, 1e12 + 0.2, 1e12 + 0.1],
        DAYS,
        pd.Series(pd.to_datetime(DAYS)),
        pd.Series(pd.to_datetime(DAYS)).dt.tz_localize("UTC"),
        pd.Series([9, 1, 5, 1], dtype="Int64"),
        pd.Categorical(TEXT, LEVELS),
        pd.Series(pd.Categorical(TEXT, LEVELS, ordered=True)),
        pd.cut([9, 1, 5, 1], [0, 3, 6, 9]),
        pl.Series(DAYS),
        pl.Series(TEXT, dtype=pl.Enum(LEVELS)),
    ],
)
def test_groups_take_their_natural_order(groups):
    codes, labels = encode_groups(groups, 4)
    assert list(codes) == [2, 0, 1, 0]
    copy = pickle.loads(pickle.dumps(labels))
    assert copy == labels and hash(copy) == hash(labels)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (TEXT, "pandas.Categorical"),
        (pd.Series(TEXT), "pandas.Categorical"),
        (pd.Series(TEXT, dtype="category"), "alphabetical"),
        (pl.Series(TEXT), "polars.Enum"),
        (pl.Series(TEXT, dtype=pl.Categorical), "polars.Enum"),
        ([1, np.nan, 2, 3], r"groups\[1\] is missing"),
        ([1, None, 2, 3], r"groups\[1\] is missing"),
        (pd.Series([1, None, 2, 3], dtype="Int64"), r"groups\[1\] is missing"),
        (pd.Categorical(["low", None, "low", "high"], LEVELS), r"groups\[1\] is missing"),
        ([1, 2], "one label for each of 4"),
    ],
)
def test_groups_without_an_order_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        encode_groups(groups, 4)
