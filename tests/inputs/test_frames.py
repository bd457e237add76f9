"""Tables in, labels out: `data`, `by` and `select`, against fits of one subgroup at a time."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj

POINTS = np.array([0.3, 0.6, 0.9])
SITES = ["east", "north", "west"]


def study(rows=90, seed=0):
    rng = np.random.default_rng(seed)
    dose, x, n = rng.choice([0, 5, 20, 50], rows), rng.uniform(0.1, 1, rows), rng.integers(3, 9, rows)
    return pd.DataFrame(
        {
            "site": rng.choice(SITES, rows, p=[0.5, 0.3, 0.2]),
            "sex": rng.choice(["f", "m"], rows),
            "dose": dose,
            "x": x,
            "y": rng.gamma(5, (1 + dose / 40) / 5),
            "n": n,
            "k": rng.binomial(n, x * 0.9),
            "a": rng.random(rows) < x,
            "b": rng.random(rows) < 0.6,
        }
    )


def with_inference(fit):
    return (
        fit.estimate,
        fit.loglik,
        oj.order_test(fit).pvalue,
        *oj.confidence_interval(fit, simultaneous=True),
    )


# How to fit a table, and what to read from the result.
CASES = {
    "normal": (lambda **t: oj.mle("y", groups="dose", weights="n", **t), with_inference),
    "binomial": (lambda **t: oj.mle("k", groups="dose", trials="n", family="binomial", **t), with_inference),
    "quasi": (
        lambda **t: oj.mle("k", groups="dose", family="poisson", dispersion="estimate", **t),
        with_inference,
    ),
    "bounded": (
        lambda **t: oj.mle("y", groups="dose", upper=[9, 1.1, 9, 9], **t),
        lambda fit: [fit.estimate],
    ),
    "multivariate": (
        lambda **t: oj.multivariate_mle(["y", "x"], groups="dose", reverse=[False, True], **t),
        lambda fit: [fit.estimate, *oj.confidence_interval(fit)],
    ),
    "binary": (lambda **t: oj.correlated_binary_mle(["b", "a"], **t), lambda fit: [fit.estimate, fit.loglik]),
    "binary, counts": (
        lambda **t: oj.correlated_binary_mle(["b", "a"], "n", **t),
        lambda fit: [fit.estimate],
    ),
    "curve": (lambda **t: oj.isotonic_curve("x", "y", "n", **t), lambda fit: [fit(POINTS)]),
    "calibration": (lambda **t: oj.calibration("x", "a", **t), lambda fit: [fit.score, fit.curve(POINTS)]),
    "current status": (lambda **t: oj.current_status("x", "k", "n", **t), lambda fit: [fit(POINTS)]),
    "dominated": (lambda **t: oj.dominated_cdf("x", stats.expon(), **t), lambda fit: [fit(POINTS)]),
    "two samples": (lambda **t: oj.ordered_cdfs("y", "x", **t)[0], lambda fit: [fit(POINTS)]),
    "density": (lambda **t: oj.grenander("x", **t), lambda fit: [fit(POINTS)]),
    "hazard": (lambda **t: oj.monotone_hazard("x", "a", **t), lambda fit: [fit.cdf(POINTS)]),
    "ihra": (lambda **t: oj.ihra_cdf("x", "k", "n", **t), lambda fit: [fit(POINTS)]),
    "dhra": (lambda **t: oj.dhra_cdf("x", "k", "n", **t), lambda fit: [fit(POINTS)]),
}
pytestmark = pytest.mark.filterwarnings("ignore:confidence_interval:RuntimeWarning")


@pytest.mark.parametrize("name", CASES)
def test_each_subgroup_has_the_fit_of_its_own_rows(name):
    (fit, read), table = CASES[name], study()
    batch = fit(data=table, by="site")
    whole = read(batch)
    for position, site in enumerate(SITES):
        alone = read(fit(data=table[table.site == site]))
        for expected, member, of_all in zip(alone, read(batch.select(site)), whole, strict=True):
            assert_allclose(member, expected, rtol=1e-6)
            assert_allclose(np.asarray(of_all)[position], expected, rtol=1e-6)
    assert batch.to_frame().index.get_level_values("site").unique().tolist() == SITES
    assert "east" in repr(pickle.loads(pickle.dumps(batch)))


@pytest.mark.parametrize("name", CASES)
def test_every_library_gives_the_same_table(name):
    table = study()
    table.loc[[3, 8], ["x", "y"]], table.loc[5, "site"] = np.nan, None
    expected = repr(CASES[name][0](data=table, by="site"))
    assert "with gaps" in expected
    for other in (
        pl.from_pandas(table),
        pl.from_pandas(table).lazy(),
        pa.table(table),
        table.convert_dtypes(),
    ):
        assert repr(CASES[name][0](data=other, by="site")) == expected


def test_gaps_are_left_out_and_counted_in_every_result():
    table = study()
    table.loc[[0, 1], "y"], table.loc[2, "x"] = np.nan, np.nan
    table["dose"] = table.dose.where(table.index != 4)
    fit = oj.mle("y", groups="dose", data=table)
    assert_allclose(fit.unrestricted, table.groupby("dose").y.mean(), rtol=1e-6)
    for result in (fit, oj.order_test(fit), oj.confidence_interval(fit)):
        assert "3 rows with gaps" in repr(result)


def test_several_columns_make_subgroups_with_tuples_for_labels():
    table = study(300)
    fit = oj.mle("y", groups="dose", data=table, by=["site", "sex"])
    expected = table.groupby(["site", "sex", "dose"]).y.mean()
    pd.testing.assert_series_equal(
        fit.to_frame().unrestricted, expected, check_names=False, check_index_type=False
    )
    assert_allclose(fit.select(("north", "m")).unrestricted, expected["north", "m"], rtol=1e-6)
    for result in (oj.order_test(fit), oj.confidence_interval(fit)):
        assert result.to_frame().index.names[:2] == ["site", "sex"]
        assert "north" not in repr(result.select(("east", "f")))


def test_a_group_that_a_subgroup_lacks_is_marked():
    table = study().query("not (site == 'west' and dose == 5)")
    frame = oj.mle("y", groups="dose", data=table, by="site").to_frame()
    assert frame.index[~frame.estimated].tolist() == [("west", 5)]


def test_arrays_stand_in_for_columns():
    table = study()
    expected = oj.mle("y", groups="dose", weights="n", data=table, by="site")
    assert repr(oj.mle(table.y, groups=table.dose, weights=table.n, by=table.site)) == repr(expected)
    assert repr(oj.mle("y", groups="dose", weights=table.n.tolist(), data=table, by="site")) == repr(expected)

    def estimate(y):
        return oj.mle(y, groups="dose", weights="n", data=table, by="site").estimate

    y = table.y.to_numpy("f4")
    assert_allclose(
        jax.jit(estimate)(np.stack([y, 2 * y])), [expected.estimate, 2 * expected.estimate], rtol=1e-5
    )


def test_a_wide_table_or_an_xarray_names_its_batch():
    wide = pd.DataFrame(
        [[1.0, 3, 2], [4, 5, 9]], pd.Index(["u", "v"], name="gene"), pd.Index([0, 5, 9], name="day")
    )
    for data in (wide, xr.DataArray(wide)):
        fit = oj.mle(data, scale=1)
        assert fit.to_frame().index.names == ["gene", "day"]
        assert fit.select("u").estimate.tolist() == [1, 2.5, 2.5] and fit.labels.tolist() == [0, 5, 9]
        assert oj.order_test(fit).to_frame().index.tolist() == ["u", "v"]
    cube = oj.mle(
        xr.DataArray(
            np.arange(12.0).reshape(2, 2, 3), {"lab": ["p", "q"], "gene": ["u", "v"], "day": range(3)}
        )
    )
    assert (
        cube.select("q").select("u").estimate.tolist()
        == cube.select(("q", "u")).estimate.tolist()
        == [6, 7, 8]
    )
    assert oj.mle(wide.to_numpy()).select(-1).estimate.tolist() == [4, 5, 9]


@pytest.mark.parametrize("name", ["binomial", "curve", "calibration"])
def test_one_huge_subgroup_costs_no_more_memory(name):
    table = study(42_000).assign(site=np.maximum(np.arange(42_000) // 10, 4000) - 4000)
    fit, read = CASES[name]
    tracemalloc.start()
    batch = fit(data=table, by="site")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600 * len(table)  # Padding would take 1,600 bytes a row for each array.
    for site in (0, 77):
        alone = fit(data=table[table.site == site].astype({"dose": pd.CategoricalDtype([0, 5, 20, 50])}))
        assert_allclose(read(batch.select(site))[0], read(alone)[0], rtol=1e-6)
        if name != "binomial":
            assert_allclose(np.asarray(read(batch)[-1])[site], read(alone)[-1], rtol=1e-6)
    assert batch.to_frame().index.get_level_values("site").unique().tolist() == list(range(200))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda t: oj.mle("y", groups="doze", data=t),
            "groups='doze' is not a column.*'site', 'sex'.*mean 'dose'",
        ),
        (lambda t: oj.mle("y", groups="dose", data=pl.from_pandas(t), by="lab"), "by='lab' is not a column"),
        (lambda t: oj.mle("y"), "no table"),
        (lambda t: oj.mle("y", data=t, by="site"), "by needs groups"),
        (lambda t: oj.mle("y", data=t.to_numpy()), "data must be a table"),
        (lambda t: oj.mle("y", weights=[1, 2], data=t), "2 entries, but there are 90 rows"),
        (lambda t: oj.mle("y", data=t.assign(y=np.nan)), "no row without a gap"),
        (lambda t: oj.mle("y", groups="dose", data=t, by="site").select("south"), "'east', 'north', 'west'"),
        (lambda t: oj.mle("y", data=t).select(0), "single result"),
    ],
)
def test_errors_say_what_there_is(call, message):
    with pytest.raises(ValueError, match=message):
        call(study())


def test_labels_stay_text():
    label = "<b>$x$</b>"
    fit = oj.mle(
        "y", groups="dose", data=study().replace("east", label).rename(columns={"site": "<i>"}), by="<i>"
    )
    assert "<b>" not in fit._repr_html_() and "<i>" not in fit._repr_html_()
    assert r"<i> = <b>\$x\$</b>" in [text.get_text() for text in oj.plot(fit).get_legend().get_texts()]
