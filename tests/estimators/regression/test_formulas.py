"""Between a user's table and the solver: types, gaps, state, and new rows."""

import datetime
import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import ordjax as oj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def study(seed=0, rows=60):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"dose": rng.permutation(rows) % 3 * 5, "age": rng.integers(20, 120, rows)})
    table["site"], table["sex"] = (
        rng.permutation(rows) % 3 * 10 + 10,
        np.array(["f", "m"])[np.arange(rows) % 2],
    )
    table["mass"], table["smokes"] = rng.integers(1, 30, rows) / 10, rng.random(rows) < 0.5
    table["day"] = pd.Timestamp("2024-03-01", tz="Asia/Tokyo") + pd.to_timedelta(
        rng.integers(0, 900, rows), "h"
    )
    return table.assign(y=table.dose / 5 + (table.age / 50) ** 2 + table.mass + rng.normal(size=rows))


def fit_with(term, table):
    return oj.regression(f"y ~ increasing(dose) + {term}", table)


# Each term, and the same columns made by hand.
TERMS = {
    "I(age**2)": lambda t: [t.age**2.0],
    "I(age**12)": lambda t: [t.age**12.0],
    "I(age**-1)": lambda t: [1 / t.age],
    "poly(mass, 2)": lambda t: [t.mass, t.mass**2],
    "np.square(age * age)": lambda t: [t.age**4.0],
    "I(mass > 0.7)": lambda t: [t.mass > 0.7],
    "I(smokes + (sex == 'm'))": lambda t: [1.0 * t.smokes + (t.sex == "m")],
    "C(site)": lambda t: [t.site == 20, t.site == 30],
    "sex": lambda t: [t.sex == "m"],
    "sex:I(age - age.mean())": lambda t: [(t.sex == x) * (t.age - t.age.mean()) for x in "fm"],
    "scale(np.log(age))": lambda t: [np.log(t.age)],
    "pd.cut(age, [0, 70, 200])": lambda t: [t.age > 70],
    "day": lambda t: [(t.day - t.day.min()).dt.total_seconds()],
    "I(day.dt.hour)": lambda t: [t.day.dt.hour],
    "I((day - day.max()).dt.days**2)": lambda t: [(t.day - t.day.max()).dt.days ** 2],
}
CONTAINERS = {
    "pandas": lambda t: t,
    "narrow": lambda t: t.astype({"age": "int8", "dose": "uint8", "mass": "float32", "site": "category"}),
    "nullable": lambda t: t.convert_dtypes(),
    "arrow in pandas": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "decimals": lambda t: t.assign(
        mass=[decimal.Decimal(str(x)) for x in t.mass], sex=t.sex.astype("category")
    ),
    "polars": lambda t: pl.from_pandas(t).cast(
        {"age": pl.UInt8, "mass": pl.Decimal(4, 1), "sex": pl.Categorical}
    ),
    "arrow": lambda t: pa.Table.from_pandas(t, preserve_index=False),
    "dict": lambda t: {name: column.tolist() for name, column in t.items()},
}


@pytest.mark.parametrize("seed", range(12))
def test_every_container_gives_one_fit_and_any_rows_predict_their_fitted_values(seed):
    rng, table = np.random.default_rng(seed), study(seed)
    terms = np.roll(list(TERMS), 4 * seed)[rng.permutation(5)[:3]]
    by_hand = {f"c{i}": np.asarray(x, float) for i, x in enumerate(x for t in terms for x in TERMS[t](table))}
    expected = fit_with(" + ".join(by_hand), table.assign(**by_hand)).fitted
    for contain in CONTAINERS.values():
        fit = pickle.loads(pickle.dumps(fit_with(" + ".join(terms), contain(table))))
        assert_allclose(fit.fitted, expected, atol=2e-5)
        rows, other = rng.choice(60, rng.integers(1, 6)), rng.choice(list(CONTAINERS))
        assert_allclose(fit.predict(CONTAINERS[other](table.iloc[rows])), expected[rows], atol=2e-5)


@pytest.mark.parametrize("term", ["site", "C(site)", "I(site.cat.codes)", "I(site > 10)"])
def test_a_factor_with_numbers_as_labels_stays_one(term):
    table = study().astype({"site": pd.CategoricalDtype([10, 20, 30], ordered=True)})
    fit, rows = fit_with(term, table), np.flatnonzero(table.site == 30)
    assert_allclose(
        fit.predict({"dose": table.dose.to_numpy()[rows], "site": 30}), fit.fitted[rows], rtol=1e-6
    )


def test_new_rows_are_read_as_the_fit_read_them():
    table = study()
    fit = oj.regression("y ~ increasing(day) + age + I(day.dt.hour)", table)
    with pytest.warns(UserWarning, match="read in the fit's, Asia/Tokyo"):
        assert_allclose(fit.predict(table.assign(day=table.day.dt.tz_localize(None))), fit.fitted, rtol=1e-5)
    for day in (table.day.dt.tz_convert("UTC"), table.day.astype(str)):
        new = table.assign(day=day, age=table.age.astype("category"))
        assert_allclose(fit.predict(new), fit.fitted, rtol=1e-5)
    assert fit.effect("day").labels[0].hour == table.day.min().hour
    with pytest.raises(ValueError, match="age must hold numbers"):
        fit.predict(table.assign(age="old"))


def test_a_date_has_a_slope_by_the_day_from_the_first():
    table = study()
    fit = fit_with("day", table.assign(y=3 + 2 * (table.day - table.day.min()) / pd.Timedelta(days=1)))
    assert_allclose(list(fit.coef.values()), [3, 2], rtol=1e-5)


@pytest.mark.parametrize(
    ("labels", "convert"),
    [([10, 20, 30], pd.to_numeric), ([datetime.date(2024, 1, day) for day in (1, 2, 3)], pd.to_datetime)],
)
def test_objects_stay_a_factor_and_warn_and_both_remedies_work(labels, convert):
    table = study()
    boxed = table.assign(own=np.array(labels, object)[table.site // 10 - 1])
    with pytest.warns(UserWarning, match=f"own holds .* taken as a factor.*{convert.__name__}"):
        fit = fit_with("own", boxed)
    assert list(fit.coef)[1] == f"own[T.{labels[1]}]"
    for same in (fit.predict(boxed), fit_with("C(own)", boxed).fitted):
        assert_allclose(same, fit_with("C(site)", table).fitted, rtol=1e-6)
    slope = fit_with("own", boxed.assign(own=convert(boxed.own)))
    assert_allclose(slope.fitted, fit_with("site", table).fitted, rtol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ increasing(dose) + pd.cut(age, [30, 70, 200]) + bs(mass, df=4)",
        "scale(y) ~ increasing(pd.cut(age, [30, 50, 70, 200])) + I(mass - mass.mean())",
        "y.where(age > 30) ~ increasing(dose) + pd.qcut(mass, 3)",
    ],
)
def test_a_gap_that_a_term_makes_drops_its_row_and_changes_nothing_else(formula):
    table = study()
    fit, kept = oj.regression(formula, table), table.age > 30
    alone = oj.regression(formula, table[kept])
    assert_allclose([fit.loglik, *fit.coef.values()], [alone.loglik, *alone.coef.values()], rtol=1e-6)
    assert_allclose(np.asarray(fit.fitted)[kept], alone.fitted, rtol=1e-6)
    assert f"{(~kept).sum()} rows with gaps were left out" in repr(fit)


@pytest.mark.parametrize("missing", [{"y": np.nan, "w": 1.0}, {"y": 0.0, "w": 0.0}])
def test_a_row_that_is_left_out_is_predicted_where_the_spline_reaches(missing):
    table, formula = study().assign(w=1.0), "center(y) ~ increasing(dose) + bs(age, df=4)"
    extra = pd.DataFrame({"dose": [0, 5], "age": [500, 60], **missing})
    fit, alone = (oj.regression(formula, x, weights="w") for x in (pd.concat([table, extra]), table))
    assert_allclose(fit.fitted, [*alone.fitted, np.nan, *alone.predict(extra[1:])], rtol=1e-6)


def test_a_lag_drops_one_row_and_a_bad_logarithm_warns():
    table = study()
    assert_allclose(
        fit_with("lag(mass)", table).loglik, fit_with("z", table.assign(z=table.mass.shift())).loglik
    )
    with pytest.warns(UserWarning, match=f"is not a number in {(table.age < 30.5).sum()} rows"):
        fit = fit_with("np.log(age - 30.5)", table)
    assert_allclose(fit.loglik, fit_with("np.log(age - 30.5)", table[table.age > 30.5]).loglik)


@pytest.mark.parametrize(
    "term", ["I(age.rank())", "pd.qcut(age, 3)", "pd.cut(age, 2)", "above_median(age)", "np.cumsum(mass)"]
)
def test_a_term_of_whole_columns_says_that_it_cannot_predict(term):
    def above_median(x):
        return x > x.median()

    table = study()
    fit = oj.regression(f"y ~ increasing(dose) + {term}", table)
    assert_allclose(fit.predict(table), fit.fitted, rtol=1e-6)
    with pytest.raises(ValueError, match="depends on whole columns"):
        fit.predict(table[5:])


def test_a_callers_series_is_never_realigned():
    table = study().sample(frac=1, random_state=0)
    table.loc[7, "y"] = np.nan
    own, sorted_own, short = table.mass, table.mass.sort_index(), table.mass[:50]  # noqa: F841
    lookup = pd.Series({30: 2.0, 10: 0.5, 20: 7.0})
    expected = fit_with("I(age * mass)", table).loglik
    assert_allclose(oj.regression("y ~ increasing(dose) + I(age * own)", table).loglik, expected)
    with pytest.raises(ValueError, match="different orders"):
        oj.regression("y ~ increasing(dose) + I(age * sorted_own)", table)
    with pytest.raises(ValueError, match="make it a column of data"):
        oj.regression("y ~ increasing(dose) + I(age * short)", table)
    mapped = oj.regression("y ~ increasing(dose) + I(site.map(lookup))", table)
    by_hand = fit_with("z", table.assign(z=table.site.map(lookup)))
    assert_allclose(mapped.predict(table[:3]), by_hand.fitted[:3], rtol=1e-6)


def test_a_dot_leaves_out_the_index_and_the_shaped_columns():
    table = study()[["y", "dose", "age", "mass"]].rename_axis("animal")
    assert list(fit_with(".", table).coef) == ["Intercept", "age", "mass"]
    assert "animal" in fit_with(". + animal", table).coef


@pytest.mark.parametrize(
    ("formula", "message", "mended"),
    [
        ("y ~ I(age^2)", r"write \*\*", "y ~ I(age**2)"),
        ("y ~ increasing(mass^2)", r"write \*\*", "y ~ increasing(mass**2)"),
        ("y ~ age + age^2", r"write I\(age\*\*2\)", "y ~ age + I(age**2)"),
        ("y ~ log(age)**2", r"write I\(log\(age\)\*\*2\)", "y ~ I(log(age)**2) + (sex + mass)**2"),
        ("y ~ age + (1 | site)", 'pass cluster="site"', "y ~ age + C(site)"),
        ("y ~ factor(site)", r"Write C\(name\)", "y ~ C(site) + I(smokes ^ (sex == 'f'))"),
        ("cbind(dose, age) ~ mass", "trials", "dose ~ mass"),
    ],
)
def test_other_spellings_get_a_message_that_says_what_to_write(formula, message, mended):
    with pytest.raises(ValueError, match=message):
        oj.regression(formula, study())
    assert oj.regression(mended, study()).converged


@pytest.mark.parametrize(("sex", "site"), [("f", 10), ("m", 30)])
def test_an_empty_cell_is_named(sex, site):
    table = study().query("sex != @sex or site != @site")
    with pytest.raises(ValueError, match=rf"no row has sex = '{sex}' and C\(site\) = {site}"):
        fit_with("sex * C(site)", table)
    assert len(fit_with("cell", table.assign(cell=table.sex + table.site.astype(str))).coef) == 5


def test_text_among_numbers_names_the_cell():
    table = study().astype({"age": str})
    table.loc[3, "age"] = "NA"
    with pytest.raises(ValueError, match="age is text .* 'NA'"):
        fit_with("age", table)
    with pytest.raises(ValueError, match="age is text .* 'NA'"):
        fit_with("np.log(age)", table)


def test_a_contrast_may_name_a_bin():
    fit = fit_with("C(pd.cut(age, [0, 70, 200]), Treatment(pd.Interval(70, 200)))", study())
    assert list(fit.coef)[1].endswith("[T.(0, 70]]")
    assert_allclose(fit.predict(study()[:1]), fit.fitted[:1], rtol=1e-6)


def test_a_dot_leaves_out_by_and_an_index_that_arrow_stored():
    table = study()[["y", "dose", "age", "sex"]].query("age > 25")
    for stored in (pa.Table.from_pandas(x) for x in (table, table.rename_axis("animal"))):
        assert list(oj.regression("y ~ increasing(dose) + .", stored, by="sex").coef) == ["Intercept", "age"]


def test_a_fit_keeps_the_callers_values_as_they_were():
    table, scores = study(), {"f": 0, "m": 1}
    own = table.mass.to_numpy()  # noqa: F841
    fit = oj.regression("y ~ increasing(dose) + I(sex.map(scores)) + center(own)", table)
    scores["m"] = 5
    assert_allclose(fit.predict(table), fit.fitted, rtol=1e-6)
    with pytest.raises(ValueError, match="cannot predict"):
        fit.predict(table[::-1])


def test_names_from_r():
    table = study().rename(columns={"dose": "dose.mg", "age": "age.yr", "site": "class"})
    fit = oj.regression('y ~ increasing(dose.mg) + np.log(age.yr) + age.yr + C(Q("class"))', table)
    assert_allclose(fit.fitted, fit_with("np.log(age) + age + C(site)", study()).fitted, rtol=1e-6)
    with pytest.raises(ValueError, match=r'Q\("class"\)'):
        oj.regression("y ~ C(class)", table)


@pytest.mark.parametrize(
    ("formula", "message", "mended"),
    [
        ("sex ~ age", r"I\(sex == 'm'\)", "I(sex == 'm') ~ age"),
        ("smokes ~ cr(age, df=3)", 'constraints="center"', 'smokes ~ cr(age, df=3, constraints="center")'),
    ],
)
def test_labels_as_events_and_a_spline_with_a_constant(formula, message, mended):
    with pytest.raises(ValueError, match=message):
        oj.regression(formula, study(), family="binomial")
    assert oj.regression(mended, study(), family="binomial").converged
