import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import ordjax as oj

VALUES = [3, 1, 4, 6]


@pytest.mark.parametrize(
    "y",
    [
        VALUES,
        tuple(VALUES),
        np.array(VALUES, "uint8"),
        np.array(VALUES, object),
        np.array(VALUES, ">f8"),
        jnp.array(VALUES),
        pd.Series(VALUES, index=[9, 2, 5, 0]),
        pd.Series(VALUES, dtype="Int64"),
        pd.Series(VALUES, dtype="Float64"),
        pd.Series(VALUES, dtype="category"),
        pd.Categorical(VALUES),
        pd.Index(VALUES),
        pl.Series(VALUES),
        np.ma.array(VALUES),
    ],
    ids=lambda y: f"{type(y).__name__}-{getattr(y, 'dtype', '')}",
)
@pytest.mark.x64
def test_every_container_gives_the_same_fit(y):
    fitted = oj.pava(y)
    assert fitted.dtype == jnp.float64
    assert_array_equal(fitted, [2, 2, 4, 6])
    assert_array_equal(oj.pava([1, 0, 2, 2], y), [0.75, 0.75, 2, 2])


@pytest.mark.parametrize(
    "y",
    [
        np.ma.array([3, 99, 1], mask=[0, 1, 0]),
        pd.Series([3, None, 1], dtype="Int64"),
        pd.array([3, None, 1], dtype="Float64"),
        pl.Series([3, None, 1]),
    ],
)
def test_a_masked_entry_has_weight_zero(y):
    assert_array_equal(oj.pava(y), [2, 2, 2])
    assert_array_equal(oj.pava(y, [1, 5, 3]), [1.5, 1.5, 1.5])
    assert_array_equal(oj.pava([1, -9, 2], y), [1, 1, 2])


@pytest.mark.parametrize("frame", [lambda columns: pd.DataFrame(columns).convert_dtypes(), pl.DataFrame])
def test_a_frame_is_a_batch_of_rows(frame):
    assert_array_equal(oj.pava(frame({"low": [2, 5], "high": [0, None]})), [[1, 1], [5, 5]])


def test_columns_keep_float32():
    for y in (
        pd.Series(VALUES, dtype="float32"),
        pd.Series(VALUES, dtype="Float32"),
        pl.Series(VALUES, dtype=pl.Float32),
    ):
        assert oj.pava(y).dtype == jnp.float32


def test_a_list_of_tracers():
    assert_array_equal(jax.jit(lambda a, b: oj.pava([a, b]))(2.0, 0.0), [1, 1])


@pytest.mark.parametrize(
    ("y", "weights", "message"),
    [
        (["1", "2"], None, "y must hold real numbers"),
        (pd.Series(["1", "n/a"]), None, r"y\[1\] is 'n/a'"),
        (pd.Series(pd.date_range("2020", periods=2)), None, "holds dates"),
        ([1j, 2], None, "complex"),
        ([[1, 2], [3]], None, "rows of different lengths"),
        ([1, None], None, r"y\[1\] = nan"),
    ],
)
def test_unusable_input_is_named(y, weights, message, float32):
    with pytest.raises(ValueError, match=message):
        oj.pava(y, weights)


@pytest.mark.parametrize(
    ("y", "weights", "size"), [([1e300, 0], None, "large"), ([1, 0], [1e-60, 1], "small")]
)
def test_a_fit_outside_the_range_of_its_type_is_named(y, weights, size, float32):
    with pytest.warns(RuntimeWarning, match=f"too {size} for the result's type, float32"):
        oj.pava(y, weights)
    with pytest.raises(ValueError, match=f"too {size} for float32"):
        jax.jit(lambda lower: oj.pava(y, weights, lower=lower))(0.0)


PAIRED = [
    oj.pava,
    oj.isotonic_curve,
    oj.calibration,
    oj.current_status,
    oj.monotone_hazard,
    oj.convex_minorant,
]


@pytest.mark.parametrize(
    "function", [*PAIRED, lambda y, x: oj.mle(y, groups=x), lambda t, s: oj.ihra_cdf(t, s, 1)]
)
def test_columns_whose_rows_are_in_different_orders_are_refused(function):
    frame = pd.DataFrame({"a": [0.3, 0.1, 0.2], "b": [1, 0, 1]})
    with pytest.raises(ValueError, match="different orders"):
        function(frame["a"].sort_values(), frame["b"])


def test_columns_with_unrelated_indexes_are_matched_by_position():
    with pytest.warns(UserWarning, match="do not line up"):
        assert_array_equal(oj.pava(pd.Series([4, 0], index=[7, 5]), pd.Series([3, 1])), [3, 3])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_table_of_one_column_is_not_taken_as_a_batch(library):
    table = library.DataFrame({"y": [3, 1]})
    for function in (oj.pava, oj.mle, oj.starshaped):
        with pytest.raises(ValueError, match="table of one column"):
            function(table)
    assert_array_equal(oj.pava(table, axis=0), [[2], [2]])
