"""`compare` against exact posteriors, and what it hands to users and to ArviZ."""

import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ordjax as oj
from ordjax.bayes import compare
from ordjax.bayes._engines import nuts
from ordjax.bayes._engines.nuts import complaints
from ordjax.bayes._models.base import Problem

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DOSES = pd.Series(pd.Categorical(["low", "middle", "high"] * 2, ["low", "middle", "high"], True), name="dose")


def bioassay(successes, groups=DOSES):
    return oj.mle(successes, groups=groups, family="binomial", trials=[10, 10, 10, 10, 10, 0])


@pytest.fixture(scope="module")
def comparison():
    return compare(bioassay([2, 1, 7, 4, 3, 0]), progress=False)


def test_nuts_matches_importance_sampling_from_the_documented_prior(comparison):
    rng, count = np.random.default_rng(0), 400_000
    logits = np.log(np.array([1 / 3, 1 / 3, 7 / 3]))
    share = 1 / (1 + np.exp(3 * np.abs(rng.normal(size=count)) * rng.normal(0, 2**0.5, count)))
    shape = np.abs(rng.normal(0, 2, (count, 1))) * np.c_[np.zeros(count), share, np.ones(count)]
    means = 1 / (
        1 + np.exp(shape.mean(axis=1, keepdims=True) - shape - rng.normal(logits.mean(), 2, (count, 1)))
    )
    weights = stats.binom.pmf([6, 4, 7], [20, 20, 10], means).prod(axis=1)
    expected = np.average(means, 0, weights)
    assert_allclose(comparison.table["mean"], expected, atol=0.012)
    assert_allclose(comparison.table["sd"] ** 2, np.average((means - expected) ** 2, 0, weights), rtol=0.12)


def test_the_table_is_labelled_and_names_its_prior(comparison):
    table = comparison.table
    assert list(table) == ["unrestricted", "mle", "mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert (table.index.name, list(table.index)) == ("dose", ["low", "middle", "high"])
    assert_allclose(table[["unrestricted", "mle"]].T, [[0.3, 0.2, 0.7], [0.25, 0.25, 0.7]], rtol=1e-6)
    assert (comparison.draws.shape, comparison.draws.dtype) == ((4000, 3), np.float32)
    assert "Prior: default on the logit scale" in repr(comparison)
    assert "<table" in comparison._repr_html_()


def test_arviz_reads_the_draws(comparison):
    data = comparison.idata
    import arviz

    assert list(data["posterior"]["mean"].coords["dose"].values) == ["low", "middle", "high"]
    expected = stats.binom.logpmf([2, 1, 7, 4, 3], 10, comparison.draws[0, [0, 1, 2, 0, 1]])
    assert_allclose(data["log_likelihood"]["y"][0, 0], expected, atol=1e-4)
    assert list(arviz.summary(data).index) == ["mean[low]", "mean[middle]", "mean[high]"]
    assert_allclose(comparison.table["ess"], arviz.ess(data)["mean"], rtol=0.1)
    assert_allclose(comparison.table["r_hat"], arviz.rhat(data)["mean"], atol=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # One group has one observation, which LOO rightly finds influential.
        assert "elpd_loo" in str(arviz.loo(data))


def test_arviz_plots_the_draws(comparison):
    data = comparison.idata
    import arviz
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    arviz.plot_forest(data)
    labels = [text.get_text() for text in pyplot.gcf().findobj(pyplot.Text)]
    pyplot.close("all")
    assert any("middle" in label for label in labels)


def test_other_data_of_the_same_shape_do_not_compile_again(comparison, monkeypatch, capsys):
    monkeypatch.setattr(nuts, "hmc", None)
    fit = bioassay([0, 5, 10, 0, 6, 0], groups=[1, 2, 3] * 2)
    first = compare(fit)
    assert "1500/1500" in capsys.readouterr().err
    assert_array_equal(first.draws, compare(fit, progress=False).draws)
    assert (first.draws != compare(fit, key=jax.random.key(1), progress=False).draws).any()
    assert capsys.readouterr().err == ""


def test_poor_mixing_warns_with_a_remedy(comparison):
    with pytest.warns(RuntimeWarning, match="mixed poorly.*Raise num_samples"):
        result = compare(bioassay([2, 1, 7, 4, 3, 0]), num_samples=10, progress=False)
    assert "!! The chains mixed poorly" in repr(result)


def test_divergences_are_reported():
    stats = {"diverging": np.array([[True, False]]), "n_steps": np.ones((1, 2))}
    (complaint,) = complaints(stats, np.array([1000]), np.array([1.0]), Problem.remedy)
    assert "1 of 2 transitions diverged" in complaint


@pytest.mark.slow
def test_multivariate_means_match_rejection_sampling():
    y, covariance = np.array([[1.0, 0.5], [0, 1]]), np.array([[1, 0.8], [0.8, 1]])
    result = compare(
        oj.multivariate_mle(y, covariance), prior=oj.bayes.Ordered(dist.Normal(), 2), progress=False
    )
    spread = np.linalg.inv(np.eye(2) + np.linalg.inv(covariance))
    noise = np.random.default_rng(0).multivariate_normal([0, 0], spread, (400_000, 2)).swapaxes(1, 2)
    draws = spread @ np.linalg.solve(covariance, y) + noise
    expected = draws[(np.diff(draws) >= 0).all(axis=(1, 2))].mean(axis=0)
    assert_allclose(result.table["mean"].unstack(), expected, atol=0.06)
    # The summary of ArviZ 1 has taken the name "variable".
    variable = "variable" if type(result.idata).__name__ == "InferenceData" else "variable_"
    assert result.idata["posterior"]["mean"].dims == ("chain", "draw", variable, "group")


def test_projection_matches_sorting_out_two_normal_means():
    result = compare(oj.mle([0.5, 0.0], scale=1.0), method="projection")
    gap = stats.norm(-0.5, 2**0.5)
    assert_allclose(np.mean(result.draws[:, 0] == result.draws[:, 1]), gap.cdf(0), atol=0.03)
    assert_allclose(result.table["mean"], 0.25 + np.array([-0.5, 0.5]) * gap.expect(lb=0), atol=0.05)


def test_projection_of_single_trials_has_the_spread_of_the_pool():
    fit = oj.current_status(np.arange(40), np.arange(40) < 20)
    table = compare(fit, method="projection", num_samples=250).table
    assert table.index.name == "time"
    assert_allclose(table["sd"].iloc[20], (0.25 / 47) ** 0.5, rtol=0.12)


def test_correlated_outcomes_have_a_limit_for_nuts_only():
    patterns = np.random.default_rng(0).random((30, 13)) < np.linspace(0.2, 0.8, 13)
    fit = oj.correlated_binary_mle(patterns)
    with pytest.raises(ValueError, match="at most 12 outcomes"):
        compare(fit)
    result = compare(fit, method="projection", num_samples=100)
    assert_allclose(result.table["mean"], oj.pava(patterns.mean(axis=0)), atol=0.07)
    assert result.idata["log_likelihood"]["y"].shape == (4, 100, 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "slice"}, "method must be one of"),
        ({"method": "gibbs"}, "is for a result of interval_censored"),
        ({"num_samples": 0}, "num_samples"),
        ({"key": 3}, "jax.random.key"),
        ({"prior": "flat"}, "NumPyro distribution"),
        ({"prior": dist.Normal()}, r"Ordered\(base, 2"),
        ({"fit": [1, 2]}, "result of mle"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"fit": oj.mle([0.5, 0.0], scale=1.0), **options})


def test_nuts_takes_a_batch_one_member_at_a_time(comparison):
    rows = np.array([[2, 1, 7, 4, 3, 0], [0, 5, 10, 0, 6, 0]])
    result = compare(bioassay(rows), progress=False)
    assert_array_equal(result.select(0).draws, comparison.draws)
    assert result.draws.shape == (4000, 2, 3)
    assert result.idata["sample_stats"]["diverging"].shape == (4, 1000)
