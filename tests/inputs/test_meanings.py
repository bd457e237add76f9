"""A column means the same to every estimator, and each message about one has a remedy that works."""

import datetime
import io
import pickle
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLES = {
    "pandas": lambda table: table,
    "arrow in pandas": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "dict of pandas": lambda table: dict(table.items()),
    "dict of polars": lambda table: pl.from_pandas(table).to_dict(),
    "dict of arrow": lambda table: dict(zip(table, pa.table(table).columns, strict=True)),
    "dict of lists": lambda table: table.to_dict("list"),
}
every_table = pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
Y = [1.0, 1.4, 3.2, 2.8, 5.1, 5.5]
MEANS = [1.2, 3, 5.3]
HOURS = pd.to_datetime(["2024-03-01 00:00", "2024-03-01 01:00", "2024-03-01 10:00"]).tz_localize("Asia/Tokyo")
TIMED = pd.DataFrame({"t": HOURS.repeat(2), "y": Y, "k": [0, 0, 0, 1, 1, 1], "g": [0, 1] * 3})
NUMBERS = pd.DataFrame(
    {
        "x": [0.1, 0.1, 0.2, 0.2, 0.9, 0.9, None],
        "y": [*Y, 2],
        "w": [1.5, 1, 2, 1, 1, 3, 1],
        "k": [0, 0, 0, 1, 1, 1, 0],
    }
)
ESTIMATORS = {
    "mle": lambda t: oj.order_test(oj.mle("y", groups="x", weights="w", data=t), method="cochran_armitage"),
    "by": lambda t: oj.isotonic_curve("w", "y", data=t, by="x"),
    "curve": lambda t: oj.isotonic_curve("x", "y", "w", data=t),
    "calibration": lambda t: oj.calibration("x", "k", data=t),
    "current status": lambda t: oj.current_status("x", "k", data=t),
    "intervals": lambda t: oj.interval_censored("x", "y", "w", data=t),
    "hazard": lambda t: oj.monotone_hazard("x", "k", data=t),
    "density": lambda t: oj.grenander("x", data=t),
    "ihra": lambda t: oj.ihra_cdf("x", "k", 1, data=t),
    "dominated": lambda t: oj.dominated_cdf("x", stats.expon(), data=t),
    "two samples": lambda t: oj.ordered_cdfs("x", "y", data=t),
    "conditional": lambda t: oj.distributional_regression("x", "y", data=t),
    "multivariate": lambda t: oj.multivariate_mle(["x", "y"], groups="k", data=t),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_decimals_are_numbers(name):
    decimals = NUMBERS.map(lambda x: None if x != x else Decimal(str(x)))
    expected = repr(ESTIMATORS[name](NUMBERS))
    for convert in TABLES.values():
        assert repr(ESTIMATORS[name](convert(decimals))) == expected


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "by"])
@pytest.mark.parametrize(("read", "cell"), [(pl.read_csv, "NA"), (pd.read_csv, "<0.1")])
def test_an_error_names_the_cell_that_is_no_number(name, read, cell):
    table = read(io.StringIO(NUMBERS.to_csv(index=False, na_rep=cell)))
    with pytest.raises(ValueError, match=f"(?s)x.*{cell!r}.*to_numeric"):
        ESTIMATORS[name](table)
    mended = pd.DataFrame({key: pd.to_numeric(table[key].to_list(), errors="coerce") for key in NUMBERS})
    assert repr(ESTIMATORS[name](mended)) == repr(ESTIMATORS[name](NUMBERS))


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pl.Series, pa.array])
def test_an_error_names_the_cell_of_a_bare_column(container):
    with pytest.raises(ValueError, match=r"weights\[1\] is 'n/a'"):
        oj.pava([1, 2, 3], weights=container(["1", "n/a", "2"]))
    with pytest.raises(ValueError, match=r"the column 'liver'.* is '<0.1'"):
        oj.mle("liver", data={"liver": container(["3.1", "<0.1", "4"])})


def test_half_precision_labels():
    fit = oj.mle(Y, groups=np.float16([0.1, 0.2, 0.9]).repeat(2), order=[0.1, 0.2, 0.9])
    assert_allclose(fit.to_frame().estimate, MEANS)


@pytest.mark.parametrize(
    "groups",
    [
        HOURS,
        pl.Series(HOURS),
        HOURS.to_pydatetime(),
        pd.Categorical(HOURS),
        [datetime.date(2024, 1, day) for day in (1, 2, 11)],
        pd.PeriodIndex(["2024-01-01", "2024-01-02", "2024-01-11"], freq="D"),
        [datetime.timedelta(days) for days in (0, 1, 10)],
        [Decimal(x) for x in ("0", "0.1", "1")],
    ],
)
def test_dates_and_decimals_are_scores(groups):
    y = [1.0, 2.0, 3.5]
    test = oj.order_test(oj.mle(y, groups=groups, scale=1), method="cochran_armitage")
    scores = np.array([0, 1, 10]) - 11 / 3
    assert_allclose(test.statistic, scores @ y / np.linalg.norm(scores), rtol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [list(pd.period_range("2024Q1", periods=3, freq="Q")), [datetime.date(2024, 1, d) for d in (1, 2, 5)]],
)
def test_days_and_periods_label_a_result_as_they_came(labels):
    fit = oj.mle(MEANS, groups=pd.Series(labels), order=labels)
    table = {"y": MEANS, "t": pd.Series(labels)}
    assert oj.grenander("y", data=table, by="t").to_frame().index.unique("t").tolist() == labels
    assert_allclose(oj.regression("y ~ increasing(t)", table).effect("t")(["2030-01-01"]), 4.1, rtol=1e-6)
    assert fit.labels.tolist() == labels and fit.to_frame().estimate[labels[1]] == 3


@every_table
def test_labels_keep_their_zone(convert):
    table = convert(TIMED)
    fit = oj.mle("y", groups="t", data=table)
    assert "2024-03-01 10:00:00+09:00" in repr(fit) and str(fit.to_frame().index.tz) == "Asia/Tokyo"
    batch, pairs = (oj.mle("y", groups="g", scale=1, data=table, by=by) for by in ("t", ["t", "k"]))
    for label in (
        "2024-03-01 10:00",
        datetime.datetime(2024, 3, 1, 10),
        HOURS[2],
        HOURS.tz_convert(None).to_numpy()[2],
    ):
        assert_allclose(batch.select(label).estimate, Y[4:], rtol=1e-6)
        assert_allclose(pairs.select((label, 1)).estimate, Y[4:], rtol=1e-6)
    listed = oj.mle("y", groups="t", order=["2024-03-01", "2024-03-01 01:00", "2024-03-01 10:00"], data=table)
    assert_allclose(listed.estimate, MEANS, rtol=1e-6)
    assert repr(oj.control_test(fit, control="2024-03-01")) == repr(oj.control_test(fit))


@every_table
@pytest.mark.parametrize(
    "estimator",
    [
        lambda t: oj.isotonic_curve("t", "k", data=t),
        lambda t: oj.confidence_interval(oj.isotonic_curve("t", "k", data=t)),
        lambda t: oj.current_status("t", "k", data=t),
        lambda t: oj.interval_censored("t", "t", data=t),
        lambda t: oj.ordered_cdfs("t", "t", data=t)[1],
    ],
)
def test_a_function_of_dates_keeps_their_zone(convert, estimator):
    fit = pickle.loads(pickle.dumps(estimator(convert(TIMED))))
    assert "2024-03-01 10:00:00+09:00" in repr(fit) and str(fit.to_frame().index.tz) == "Asia/Tokyo"
    expected, local = np.asarray(fit(HOURS)), HOURS.tz_localize(None)
    assert np.ptp(expected, axis=-1).any()
    for same in (
        HOURS.tz_convert("UTC"),
        pl.Series(HOURS).to_numpy(),
        list(local),
        list(map(str, local)),
        pl.Series(HOURS),
    ):
        assert_allclose(fit(same), expected)
    with pytest.warns(UserWarning, match="no time zone, so it is read in the fit's, Asia/Tokyo"):
        assert_allclose(fit(local), expected)


def test_a_table_of_quantiles_over_dates_shows_numbers():
    frame = oj.distributional_regression("t", "y", data=TIMED).to_frame()
    assert frame.index.tolist() == list(HOURS) and frame["50%"].tolist() == [1, 2.8, 5.1]


@pytest.mark.parametrize("zone", ["dateutil/Asia/Tokyo", datetime.timezone(datetime.timedelta(hours=9))])
def test_a_zone_of_any_class_passes_through_jit(zone):
    curve = jax.jit(lambda y: oj.isotonic_curve(HOURS.tz_convert(zone), y))(np.array(MEANS))
    assert curve("2024-03-01 01:00") == 3


def test_dates_that_a_function_returns_go_back_into_it():
    curve = oj.isotonic_curve("t", "y", data=TIMED)
    assert_allclose([curve(curve.inverse(4.0)), curve("2024-03-01 01:00"), curve(HOURS[1])], [4, 3, 3], 1e-6)
    assert oj.distributional_regression("t", "y", data=TIMED).quantile("2024-03-01 01:00", 0.9) == np.float32(
        3.2
    )


@pytest.mark.parametrize(
    "estimator",
    [
        lambda: oj.mle("y", groups="t", data=TIMED),
        lambda: oj.confidence_interval(oj.isotonic_curve("t", "k", data=TIMED)),
        lambda: oj.current_status("t", "k", data=TIMED),
        lambda: oj.interval_censored("t", "t", data=TIMED),
        lambda: oj.distributional_regression("t", "y", data=TIMED),
    ],
)
def test_pictures_show_local_times(estimator):
    ax = oj.plot(estimator())
    assert "10:00" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_dates_with_and_without_a_zone_do_not_meet_in_silence():
    local = HOURS.tz_localize(None)
    curve = oj.isotonic_curve(local, MEANS)
    with pytest.warns(UserWarning, match="the fit's dates had none.*tz_localize"):
        curve(HOURS)
    assert_allclose(curve(HOURS.tz_localize(None)), MEANS, rtol=1e-6)
    with pytest.warns(UserWarning, match="larger has no time zone"):
        oj.ordered_cdfs(HOURS, local)
    assert_allclose(oj.ordered_cdfs(HOURS, local.tz_localize(HOURS.tz))[1](HOURS), [1 / 3, 2 / 3, 1], 1e-6)


@pytest.mark.parametrize("labels", [["none", "low", "high"], [0, 5, 50]])
@pytest.mark.parametrize(
    "estimate",
    [
        lambda t: oj.mle("y", groups="arm", data=t).estimate,
        lambda t: oj.mle(t.y, groups=t.arm).estimate,
        lambda t: oj.mle(t.groupby("arm", observed=True).y.mean()).estimate,
        lambda t: oj.pava(t.groupby("arm", observed=True).y.mean()),
        lambda t: oj.multivariate_mle(["y"], groups="arm", data=t).estimate[0],
        lambda t: oj.regression("y ~ increasing(arm)", t).fitted[::2],
    ],
)
def test_the_order_of_an_unordered_categorical_is_not_assumed_in_silence(labels, estimate):
    arms = np.repeat(labels, 2)
    with pytest.warns(UserWarning, match=f"unordered categorical.*labels: {labels[2]!r}, {labels[0]!r}"):
        estimate(pd.DataFrame({"y": Y, "arm": pd.Categorical(arms, [labels[i] for i in (2, 0, 1)])}))
    stated = pd.Categorical(arms, categories=labels, ordered=True)
    assert_allclose(estimate(pd.DataFrame({"y": Y, "arm": stated})), MEANS, rtol=1e-6)


@pytest.mark.parametrize(
    ("groups", "order"),
    [
        (pd.Categorical([0, 5, 50]), "increasing"),
        (pa.array([0, 5, 50]).dictionary_encode(), "increasing"),
        (pd.Categorical(pd.interval_range(0, 3)), "increasing"),
        (pd.Categorical(["b", "c", "a"], ["c", "a", "b"]), ["b", "c", "a"]),
        (["aa", "Aa", "AA"], ["aa", "Aa", "AA"]),
        (["1", "2", "NA"], ["1", "2", "NA"]),
    ],
)
def test_an_order_that_is_plain_or_stated_needs_no_warning(groups, order):
    assert_allclose(oj.mle(MEANS, groups=groups, order=order).estimate, MEANS, rtol=1e-6)


@pytest.mark.parametrize(
    "twins", [("f", "f "), ("f", "F"), ("St Louis", "St. Louis"), ("é", "e\u0301"), ("a b", "a\u00a0b")]
)
@pytest.mark.parametrize(
    "container", [list, pd.Series, pd.Categorical, lambda x: pl.Series(x, dtype=pl.Categorical), pa.array]
)
def test_labels_that_are_spelt_twice_warn(twins, container):
    def count(labels):
        table = {"y": Y, "g": [0, 1] * 3, "site": labels}
        by = oj.mle("y", groups="g", by="site", scale=1, data=table).estimate
        return len(by), len(
            oj.mle("y", groups="site", order=oj.orders.tree(control="m"), data=table).estimate
        )

    labels = np.repeat([*twins, "m"], 2).tolist()
    with pytest.warns(UserWarning, match="site holds both") as seen:
        assert count(container(labels)) == (3, 3)
    assert len(seen) == 2 and seen[0].filename == __file__
    assert count(container([twins[0]] * 4 + ["m"] * 2)) == (2, 2)
    assert count(pd.Categorical(labels, ordered=True)) == (3, 3)


def subgroups(labels):
    return len(oj.grenander(np.ones(len(labels)), by=labels)([1.0]))


@pytest.mark.parametrize(
    "labels",
    [["1", "2", "3+"], ["<1", "1", "2", ">2"], ["001", "002", "010"], ["1.5", "15", "a", "b"], ["A1", "A2"]],
)
def test_labels_that_only_resemble_numbers_are_quiet(labels):
    assert subgroups(labels) == len(labels)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1", "2", "NA"], "mostly numbers, but also 'NA'"),
        (["1,5", "2,5", "3"], "mostly numbers, but also '1,5'"),
        ([*map(str, range(20)), "7b"], "mostly numbers, but also '7b'"),
        (["2024-01-01", "2024-01-02", "?"], r"mostly dates, but also '\?'"),
        (["10", "20"], "numbers, such as '10'"),
    ],
)
def test_text_that_is_mostly_numbers_or_dates_warns(labels, message):
    with pytest.warns(UserWarning, match=f"by is text that holds {message}"):
        assert subgroups(labels) == len(labels)
    assert subgroups(pd.Categorical(labels)) == len(labels)


def test_many_numbers_beside_a_gap_in_text_are_refused():
    labels = [*map(str, range(10)), "NA"]
    with pytest.raises(ValueError, match="mostly numbers, but also 'NA'.*to_numeric.*categorical"):
        subgroups(labels)
    assert (subgroups(pd.to_numeric(labels, errors="coerce")), subgroups(pd.Categorical(labels))) == (10, 11)


def test_a_dict_of_series_is_not_realigned_in_silence():
    data = {"y": pd.Series([3.0, 1, 2], index=[2, 0, 1]), "dose": pd.Series([2, 0, 1])}
    with pytest.warns(UserWarning, match=r"data\['y'\] and data\['dose'\].*matched by index"):
        by_index = oj.mle("y", groups="dose", data=data).unrestricted
    assert by_index.tolist() == oj.mle("y", groups="dose", data=pd.DataFrame(data)).unrestricted.tolist()
    by_position = {name: column.to_numpy() for name, column in data.items()}
    assert (
        oj.mle("y", groups="dose", data=by_position).unrestricted.tolist() == [1, 2, 3] != by_index.tolist()
    )
    with pytest.raises(ValueError, match="repeat labels.*to_numpy"):
        oj.mle("y", groups="dose", data=data | {"y": data["y"].set_axis([0, 0, 1])})
