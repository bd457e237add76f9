"""Posteriors at JAX's default settings, on data as people hold them."""

import datetime
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import ordjax as oj

Y = np.array([0.3, -0.4, 1.1, 0.2, 0.1, 0.6, 1.9, 1.2])
GROUPS = np.repeat(np.arange(4), 2)
UNITS = [(1e-21, 0.0), (1e19, 0.0), (1.0, 1e8)]


def posterior_in(unit, offset):
    fit = oj.mle(Y * unit + offset, groups=GROUPS)
    return oj.bayes.posterior(fit, oj.bayes.Ordered(dist.Normal(offset, 2 * unit), 4))


@pytest.mark.parametrize(("unit", "offset"), UNITS)
def test_posterior_follows_units_and_offsets(unit, offset):
    found, expected = posterior_in(unit, offset), posterior_in(1.0, 0.0)
    assert found.converged and found.mean.dtype == found.quantile(0.5).dtype == np.float32
    table = found.to_frame() - [offset, 0, offset, offset]
    assert_allclose(table / unit, expected.to_frame(), atol=1e-3)
    assert_allclose(found.log_evidence + len(Y) * np.log(unit), expected.log_evidence, atol=1e-3)


@pytest.mark.parametrize(("unit", "offset"), UNITS)
@pytest.mark.parametrize("method", ["projection", "quadrature", pytest.param("nuts", marks=pytest.mark.slow)])
def test_compare_follows_units_and_offsets(method, unit, offset):
    def means(y):
        return oj.bayes.compare(oj.mle(y, groups=GROUPS), method=method, progress=False).table["mean"]

    tolerance = 0.04 if method == "nuts" else 1e-3
    assert_allclose((means(Y * unit + offset) - offset) / unit, means(Y), atol=tolerance)


@pytest.mark.parametrize(("unit", "offset"), UNITS)
def test_bayes_factor_ignores_units_and_offsets(unit, offset):
    found, expected = (oj.bayes.bayes_factor(oj.mle(y, groups=GROUPS)) for y in (Y * unit + offset, Y))
    assert_allclose(found.log_value, expected.log_value, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-21, 1e19])
def test_the_model_has_one_density_in_any_units(unit):
    sites = {"raw_span": 0.9, "unevenness": 1.1, "raw_level": 0.2, "raw_steps": 0.1, "raw_precision": 0.8}
    sites = {
        name: np.full({"raw_steps": 3, "raw_precision": ()}.get(name, 1), x) for name, x in sites.items()
    }
    found, expected = (
        log_density(oj.bayes.model(oj.mle(y, groups=GROUPS)), (), {}, sites)[0] for y in (Y * unit, Y)
    )
    assert_allclose(found + len(Y) * np.log(unit), expected, rtol=1e-4)


def test_a_few_failures_in_many_trials():
    failures, trials = np.array([300, 5]), 10**8
    fit = oj.mle(trials - failures, family="binomial", trials=trials)
    table = oj.bayes.posterior(fit, oj.bayes.Ordered(dist.Uniform(), 2)).to_frame()
    exact = stats.beta(failures + 1, trials - failures + 1)
    assert_allclose(1 - table["mean"], exact.mean(), rtol=1e-3)
    assert_allclose(1 - table["upper"], exact.ppf(0.025), rtol=5e-3)
    assert_allclose(oj.bayes.bayes_factor(fit).log_value, np.log(2), atol=1e-3)
    assert_allclose(1 - oj.bayes.compare(fit, method="quadrature").table["mean"], exact.mean(), rtol=0.1)


def test_a_million_rows_give_what_their_totals_give():
    rows = np.arange(10**6)
    y, groups = rows // 2 % 10 < 3, rows % 2
    prior = oj.bayes.Ordered(dist.Uniform(), 2)
    found = oj.bayes.posterior(oj.mle(y, groups=groups, family="binomial"), prior)
    totals = oj.bayes.posterior(oj.mle([150_000] * 2, family="binomial", trials=500_000), prior)
    assert_allclose(found.to_frame(), totals.to_frame(), rtol=1e-7)
    ways = 2 * (stats.binom.logpmf(150_000, 500_000, 0.5) + 500_000 * np.log(2))
    assert_allclose(found.log_evidence, float(totals.log_evidence) - ways, rtol=2e-7)


@pytest.mark.slow
def test_another_number_of_rows_compiles_nothing(caplog):
    def analyse(rows):
        fit = oj.mle(np.resize(Y, rows), groups=np.resize(GROUPS, rows))
        oj.bayes.posterior(fit, oj.bayes.Ordered(dist.Normal(0.0, 2.0), 4)).quantile(0.5)
        oj.bayes.bayes_factor(fit)
        for method in ("projection", "quadrature", "nuts"):
            assert oj.bayes.compare(fit, method=method, progress=False).idata is not None

    analyse(8)
    with jax.log_compiles():
        analyse(11)
    assert "Compiling" not in caplog.text


DAYS = pd.date_range("2020-01-01", periods=3)
LABELS = {
    "intervals": pd.cut(range(3), 3),
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "days": [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period("D"),
    "tuples": pd.Index([(0, "a"), (0, "b"), (1, "a")], tupleize_cols=False),
    "bools": [False, True],
    "mixed": pd.Index([1, "1", 2.5], dtype=object),
    "texts": ["low", "mid/high", "all"],
}
NAMES = ["mg/kg", "", ".", "chain", "mean", "metric", "summary", "posterior", "observation", 3, ("a", "b")]


def series(labels, name="dose"):
    return pd.Series(np.arange(len(labels)) + 0.5, pd.Index(labels, name=name, tupleize_cols=False))


def several(rows, columns):
    table = pd.DataFrame(
        np.arange(6.0).reshape(2, 3), pd.Index(["a", "b"], name=rows), pd.Index(DAYS, name=columns)
    )
    return oj.multivariate_mle(table, np.eye(2))


FITS = {
    **{kind: lambda x=labels: oj.mle(series(x)) for kind, labels in LABELS.items()},
    **{f"named {name}": lambda x=name: oj.mle(series([1, 2, 3], x)) for name in NAMES},
    "multivariate": lambda: several("variable", "group"),
    "one name twice": lambda: several("a/b", "a/b"),
    "binary": lambda: oj.correlated_binary_mle([[0, 0], [0, 1], [1, 1], [1, 0], [0, 1]]),
    "status": lambda: oj.current_status(DAYS, [1, 2, 4], 5),
    "ihra": lambda: oj.ihra_cdf([1.0, 2.0, 3.0], [9, 6, 2], 10),
}


@pytest.mark.parametrize("name", FITS)
def test_idata_is_summarised_and_saved(name, tmp_path):
    result = oj.bayes.compare(FITS[name](), method="projection", num_samples=20)
    idata, path = result.idata, str(tmp_path / "posterior.nc")
    import arviz

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        assert len(arviz.summary(idata, var_names="mean")) == result.draws[0].size
        assert len(arviz.summary(idata)) >= result.draws[0].size
    idata.to_netcdf(path)
    stored = arviz.from_netcdf(path)["posterior"]["mean"]
    assert stored.equals(idata["posterior"]["mean"])
    assert_allclose(np.concatenate(stored.values), result.draws)
