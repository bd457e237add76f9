"""A member of a `by=` batch equals that subgroup fitted alone, and so does all that is asked of it."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax.bayes._models.read import read_fit

# Small subgroups draw alerts that are beside the point here.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")

# They differ in size. One lacks a middle dose, and one the control and the top dose.
SUBGROUPS = {"whole": ([0, 1, 2, 3, 4], 60), "gap": ([0, 1, 3, 4], 24), "inner": ([1, 2, 3], 33)}


def subgroup(rng, name, doses, rows):
    dose, time = np.resize(doses, rows), rng.exponential(size=rows) + 0.01
    events = rng.binomial(10, 0.2 + 0.1 * dose)
    columns = {
        "dose": dose,
        "x": rng.random(rows).round(3),
        "z": rng.normal(dose / 4, rows / 30),
        "batch": rng.permutation(np.resize(list("uvw" if name == "whole" else "uv"), rows)),
        "y": rng.normal(0.3 * dose),
        "other": rng.normal(0.2 * dose),
        "events": events,
        "survivors": 10 - events,
        "trials": 10,
        "count": rng.poisson(2 + dose),
        "time": time,
        "later": time + rng.random(rows),
        "age": dose + 1.0,
    }
    flags = {f"flag{i}": rng.binomial(1, 0.3 + 0.1 * i, rows) for i in range(3)}
    return pd.DataFrame({"site": name, **columns, **flags})


TABLE = pd.concat(
    [subgroup(np.random.default_rng(i), name, *own) for i, (name, own) in enumerate(SUBGROUPS.items())]
).sample(frac=1, random_state=0, ignore_index=True)


def means(*args, **options):
    return functools.partial(oj.mle, *args, groups="dose", **options)


def regression(formula, **options):
    return functools.partial(oj.regression, formula, **options)


QUESTIONS = {
    "fit": lambda fit: fit,
    "test": oj.order_test,
    "misfit": functools.partial(oj.order_test, null="ordered"),
    "ranks": functools.partial(oj.order_test, method="jonckheere"),
    "line": functools.partial(oj.order_test, method="cochran_armitage"),
    "williams": functools.partial(oj.control_test, method="williams"),
    "dunnett": functools.partial(oj.control_test, method="dunnett"),
    "each": functools.partial(oj.confidence_interval, simultaneous=False),
    "together": functools.partial(oj.confidence_interval, simultaneous=True),
    "goric": oj.goric,
}
USUAL = "test misfit each together goric"
# Each estimator, and what is asked of it besides its own table.
CASES = {
    "normal": (means("y"), f"{USUAL} ranks williams dunnett"),
    "binomial": (means("events", trials="trials", family="binomial"), f"{USUAL} line williams dunnett"),
    "quasi-Poisson": (means("count", family="poisson", dispersion="estimate"), "test each williams"),
    "tree": (means("y", order=oj.orders.tree(control=1)), USUAL),
    "unimodal": (means("y", order="unimodal"), "test each"),
    "starshaped": (means("count", family="poisson", order="upper_starshaped"), USUAL),
    "multivariate": (functools.partial(oj.multivariate_mle, ["y", "other"], groups="dose"), "test each"),
    "binary": (functools.partial(oj.correlated_binary_mle, ["flag0", "flag1", "flag2"]), "test"),
    "curve": (functools.partial(oj.isotonic_curve, "x", "y"), "together"),
    "curve of doses": (functools.partial(oj.isotonic_curve, "dose", "y"), "each together"),
    "quantile curve": (functools.partial(oj.isotonic_curve, "x", "y", quantile=0.3), ""),
    "calibration": (functools.partial(oj.calibration, "x", "flag0"), "each together"),
    "current status": (functools.partial(oj.current_status, "time", "flag0"), "each together"),
    "grenander": (functools.partial(oj.grenander, "time"), ""),
    "hazard": (functools.partial(oj.monotone_hazard, "time", "flag2"), ""),
    "interval censored": (functools.partial(oj.interval_censored, "time", "later"), ""),
    "ordered cdfs": (lambda **table: oj.ordered_cdfs("y", "other", **table)[0], ""),
    "dominated": (functools.partial(oj.dominated_cdf, "time", lambda t: 1 - np.e**-t), ""),
    "ihra": (functools.partial(oj.ihra_cdf, "age", "survivors", "trials"), ""),
    "dhra": (functools.partial(oj.dhra_cdf, "age", "survivors", "trials"), ""),
    "distributional": (functools.partial(oj.distributional_regression, "dose", "y"), ""),
    "regression": (regression("y ~ increasing(dose) + z + batch"), USUAL),
    "falling": (regression("y ~ decreasing(dose) + z"), USUAL),
    "convex": (regression("y ~ convex(dose) + z"), USUAL),
    "no term": (regression("y ~ z + batch"), "each together goric"),
    "Poisson regression": (regression("count ~ increasing(dose) + z + batch", family="poisson"), USUAL),
    "logistic": (regression("events ~ increasing(dose) + z", family="binomial", trials="trials"), USUAL),
    "binned": (regression("y ~ increasing(x) + increasing(dose) + z"), "each together"),
    "binned convex": (regression("time ~ convex(x) + z", family="gamma"), "each together"),
    "simulated weights": (regression("y ~ decreasing(x) + z"), "test"),
}


def assert_same(member, alone):
    """In every number of the table of `alone`. A simulated p-value may differ by its error."""
    member, alone = member.to_frame(), alone.to_frame().select_dtypes("number")
    member = member if len(member) == len(alone) else member.loc[alone.index]
    noise = sum(table["simulation error"].max() for table in (member, alone) if "simulation error" in table)
    for column in alone.columns.drop("simulation error", errors="ignore"):
        allowed = 1e-5 + 4 * noise * (column == "p-value")
        assert_allclose(member[column], alone[column], rtol=1e-4, atol=allowed, err_msg=column)


@pytest.mark.parametrize("case", CASES)
def test_a_member_equals_its_subgroup_alone(case):
    estimator, questions = CASES[case]
    batch = estimator(data=TABLE, by="site")
    fits = {name: estimator(data=TABLE[TABLE.site == name]) for name in SUBGROUPS}
    for question in ["fit", *questions.split()]:
        ask = QUESTIONS[question]
        answers = ask(batch)
        for name, alone in fits.items():
            if question in ("williams", "dunnett") and name == "inner":  # Its lowest dose is no control.
                assert np.isnan(answers.select(name).pvalue).all()
                continue
            expected = ask(alone)
            assert_same(answers.select(name), expected)
            assert_same(ask(batch.select(name)), expected)


@pytest.mark.parametrize("case", ["binary", "calibration", "current status", "distributional"])
def test_so_does_one_of_subgroups_too_unequal_to_pad(case, monkeypatch):
    monkeypatch.setattr("ordjax._estimators.tabular._MANY_CELLS", 1)
    monkeypatch.setattr("ordjax._estimators.tabular._CELLS_PER_ROW", 1)
    assert isinstance(CASES[case][0](data=TABLE, by="site"), oj.results.UnevenBatch)
    test_a_member_equals_its_subgroup_alone(case)


def test_a_level_that_a_member_lacks_is_bounded_by_its_neighbours():
    intervals = oj.confidence_interval(oj.regression("y ~ increasing(dose) + z", TABLE, by="site"))
    lower, upper = intervals.select("gap").effect("dose")
    assert (lower[2], upper[2]) == (lower[1], upper[3])
    lower, upper = intervals.select("inner").effect("dose")
    assert (lower[0], upper[0], lower[4], upper[4]) == (-np.inf, 0, lower[3], np.inf)


def test_a_posterior_equals_that_of_its_subgroup_with_the_same_doses():
    estimator = means("events", trials="trials", family="binomial")
    batch = oj.bayes.posterior(estimator(data=TABLE, by="site"))
    listed = TABLE.assign(dose=pd.Categorical(TABLE.dose, ordered=True))
    for name in SUBGROUPS:
        assert_same(batch.select(name), oj.bayes.posterior(estimator(data=listed[listed.site == name])))


def test_the_prior_of_a_regression_is_scaled_by_its_own_rows():
    estimator = regression("y ~ increasing(dose) + z + batch")
    fits = estimator(TABLE, by="site").select("whole"), estimator(TABLE[TABLE.site == "whole"])
    member, alone = (read_fit(fit).default_prior() for fit in fits)
    roots = [prior.from_free * prior.spread for prior in (member, alone)]
    assert_allclose(*(root @ root.T for root in roots), atol=1e-8)
    assert str(member) == str(alone)


@pytest.mark.parametrize("empty", [0, 1])
def test_an_empty_subgroup_of_its_own_size_is_missing_from_an_uneven_batch(empty, monkeypatch):
    site = np.repeat(np.arange(12), [200, 3] + [8] * 10)
    x, y = np.random.default_rng(0).normal(size=(2, len(site)))
    even = oj.isotonic_curve(x, y, weights=site != empty, by=site)
    monkeypatch.setattr("ordjax._estimators.tabular._MANY_CELLS", 1)
    monkeypatch.setattr("ordjax._estimators.tabular._CELLS_PER_ROW", 0)
    uneven = oj.isotonic_curve(x, y, weights=site != empty, by=site)
    assert np.isnan(uneven(0.0)[empty]) and "1 of 12 problems" in str(uneven)
    assert_allclose(uneven(0.0), even(0.0))
