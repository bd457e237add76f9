import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ordjax as oj

GAPS = pd.DataFrame({"x": [1, 2, np.nan, 4, 5], "y": [10, 20, 30, np.nan, 50]})
WIDE = pd.DataFrame(np.arange(1.0, 7).reshape(2, 3), columns=[10, 20, 30])
SQUARE = xr.DataArray(np.arange(1.0, 5).reshape(2, 2), {"site": [1, 2], "dose": [0, 5]})
TEXT = pd.Series([3.0, 1, 2], ["high", "low", "medium"])
COLUMN = np.c_[[1.0, 3, 2, 4]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        *[
            (lambda f=f: f(COLUMN), r"column of shape \(4, 1\).*ravel")
            for f in (oj.pava, oj.mle, oj.grenander)
        ],
        (lambda: oj.isotonic_curve(GAPS.x.dropna(), GAPS.y.dropna()), "at 2, 2 meets 3"),
        (lambda: oj.mle(GAPS.y.dropna(), groups=GAPS.x.dropna()), "y and groups|groups and y"),
        (lambda: oj.pava(WIDE, WIDE[[30, 20, 10]]), "do not line up"),
        (lambda: oj.mle(WIDE, weights=WIDE.iloc[::-1]), "do not line up"),
        (lambda: oj.pava(SQUARE, SQUARE.T), "dimension 'site' where y has 'dose'"),
        (lambda: oj.starshaped(SQUARE, SQUARE.sortby("dose", ascending=False)), "do not line up"),
        (lambda: oj.mle([0.1, 0.4, 0.3], family="binomial", trials=10), "multiply them by trials"),
        (lambda: oj.current_status([1, 2, 3], [0.1, 0.4, 0.3], 10), "multiply them by trials"),
        (lambda: oj.ihra_cdf([1, 2, 3], [0.9, 0.4, 0.3], 10), "multiply them by trials"),
        *[(lambda f=f: f(TEXT), "alphabetical order") for f in (oj.pava, oj.mle, oj.starshaped)],
        (
            lambda: oj.confidence_interval(oj.mle([18, 10, 2], family="binomial", trials=20)),
            "contradict the order",
        ),
        (
            lambda: oj.confidence_interval(oj.mle([9, 8, 1, 2], groups=[0, 0, 1, 1], scale=1)),
            "contradict the order",
        ),
    ],
)
def test_a_slip_warns_at_the_callers_line(call, message):
    with pytest.warns((UserWarning, RuntimeWarning), match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


def test_what_is_no_slip_is_silent():
    stated = pd.CategoricalIndex(TEXT.index, TEXT.index, ordered=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        oj.pava(COLUMN, axis=0), oj.pava(WIDE, WIDE.iloc[0]), oj.pava(SQUARE, SQUARE.isel(site=0))
        oj.mle(TEXT.loc[["low", "medium", "high"]]), oj.mle(TEXT.set_axis(stated))
        oj.mle([0, 1, 1], family="binomial", trials=10), oj.mle([0.1, 0.4], family="binomial", weights=10)


@pytest.mark.parametrize(("groups", "trials", "chance"), [(5, 20, 0.3), (50, 1, 0.5), (30, 5, 0.02)])
def test_flat_truths_seldom_look_like_contradictions(groups, trials, chance):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for y in np.random.default_rng(0).binomial(trials, chance, (40, groups)):
            oj.confidence_interval(oj.mle(y, family="binomial", trials=trials))
    assert not caught


def test_a_message_has_the_digits_that_make_it_true():
    with pytest.raises(ValueError, match=r"y\[1\] = 10.00000001 and trials = 10:"):
        oj.mle([3, 10.00000001], family="binomial", trials=10)


def test_the_error_for_text_guesses_no_order():
    with pytest.raises(ValueError, match="no order") as error:
        oj.mle([1, 2, 3], groups=["zinc", "iron", "lead"])
    assert "zinc" not in str(error.value)


DOSES = pd.DataFrame({"x": [0, 0, 1, 1, 2, 2], "y": [1.0, 2, 4, 3, 5, 7], "z": [2.0, 1, 2, 3, 3, 5]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oj.isotonic_curve("x", ["y", "z"], data=DOSES), "y names several columns, but takes one"),
        (lambda: oj.control_test(oj.regression("y ~ increasing(x)", DOSES), "x"), "write term='x'"),
        (
            lambda: oj.order_test(oj.mle("y", groups="x", data=DOSES, order="unimodal"), two_sided=True),
            "unimodal is not one. Leave it out",
        ),
    ],
)
def test_a_natural_guess_at_an_argument_gets_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
