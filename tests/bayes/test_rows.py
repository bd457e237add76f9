"""A model observes each row, and draws new ones. Checked against SciPy, without MCMC."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive, log_likelihood
from scipy import stats

import ordjax as oj
from ordjax._backend import route
from ordjax.bayes._models.read import read_fit

TABLE = pd.DataFrame({"dose": [0, 0, 1, 1, 4, 4], "k": [1, 3, 2, 5, 9, 6], "z": [1.0, 3, 2, 7, 5, 4]})
DESIGN, MEAN = {"groups": "dose", "data": TABLE}, np.array([0.2, 0.3, 0.7])
COVARIANCE = np.eye(3) + 0.5


@pytest.mark.slow
def test_draws_give_each_rows_density_and_new_rows():
    model = oj.bayes.model(oj.mle("k", **DESIGN, family="binomial", trials=10))
    draws, chances = {"mean": np.tile(MEAN, (300, 1))}, MEAN.repeat(2)
    (name, found), *others = log_likelihood(handlers.seed(model, 0), {"mean": MEAN}, batch_ndims=0).items()
    assert name == "y" and not others
    assert_allclose(found, stats.binom.logpmf(TABLE.k, 10, chances), rtol=1e-5)
    new = Predictive(handlers.uncondition(model), draws, condition_deterministic=True)(jax.random.key(0))["y"]
    assert_allclose([new.mean(0), new.var(0)], stats.binom.stats(10, chances), rtol=0.2)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize(
    ("fit", "observed"),
    [
        (lambda: oj.mle("k", **DESIGN, weights="z"), ["y"]),
        (lambda: oj.regression("k ~ increasing(dose) + z", TABLE, family="gamma"), ["y"]),
        (lambda: oj.mle("k", **DESIGN, family="poisson", dispersion="estimate"), ["y", "remainder"]),
        (lambda: oj.mle(MEAN, sd=[1.0, 2, 1], weights=[4, 5, 6]), ["y", "remainder"]),
        (lambda: oj.mle(MEAN, covariance=COVARIANCE), ["y", "remainder"]),
        (lambda: oj.correlated_binary_mle([[0, 1], [1, 1], [0, 0], [1, 0], [0, 1]]), ["y"]),
    ],
)
def test_the_rows_leave_the_posterior_as_it_was(fit, observed):
    model = oj.bayes.model(fit())

    @jax.jit
    def gap(key):
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        assert [name for name, site in sites.items() if site.get("is_observed")] == observed
        total = sum(sites[name]["fn"].log_prob(sites[name]["value"]).sum() for name in observed)
        return total - sites["log_likelihood"]["value"]

    assert_allclose(gap(jax.random.key(0)), gap(jax.random.key(1)), atol=1e-6)


def replicates(fit, **draw):
    with route():
        draws = {name: np.repeat(np.array([x], float), 20_000, 0) for name, x in draw.items()}
        return read_fit(fit).likelihood.replicate(np.random.default_rng(0), draws)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"family": "binomial", "trials": 10}, MEAN * (1 - MEAN)),
        ({"family": "poisson", "exposure": 10}, MEAN),
    ],
)
def test_new_counts_have_the_dispersion(options, variance):
    new = replicates(oj.mle("k", **DESIGN, **options, dispersion="estimate"), mean=MEAN, scale=3**0.5)
    assert_allclose([new.mean(0)[::2], new.var(0)[::2]], [10 * MEAN, 30 * variance], rtol=0.06)
    assert not (new % 1).any()


def test_new_rows_have_the_covariance():
    assert_allclose(
        np.cov(replicates(oj.mle(MEAN, covariance=COVARIANCE), mean=MEAN).T), COVARIANCE, atol=0.05
    )
    means = np.stack([MEAN, MEAN + 1], axis=1)
    new = replicates(oj.multivariate_mle(means, COVARIANCE), mean=means)[:, 1]
    assert_allclose(np.vstack([new.mean(0), np.cov(new.T)]), [MEAN + 1, *COVARIANCE], atol=0.05)


def test_means_are_joined_by_straight_lines():
    comparison = oj.bayes.compare(oj.mle("k", **DESIGN, order=[4, 1, 0]), method="projection", num_samples=5)
    points = [-1, 0, 0.5, 3, 9, np.nan]
    expected = [np.interp(points, [0, 1, 4], draw[::-1]) for draw in comparison.draws]
    assert_allclose(comparison.predict(points), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="groups that are numbers"):
        oj.bayes.compare(
            oj.mle([1, 2], groups=["a", "b"], order=["a", "b"], scale=1), method="projection"
        ).predict([1])


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_a_regression_predicts_from_a_draw_as_from_its_estimate(family):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"dose": rng.integers(4, size=600), "z": rng.normal(9, 1, 600), "k": rng.poisson(30, 600)}
    )
    table["site"] = [f"s{i % 120}" for i in range(600)]
    fit = oj.regression("k ~ increasing(dose) + site + z", table, family=family, offset=table.z / 9)
    problem, new = read_fit(fit), table.head(7).assign(dose=np.arange(7) / 2)
    with route():
        found = problem.with_new_offset(0.5).predict(fit, {"mean": np.stack([problem.mle] * 2)}, new)
    assert_allclose(found, [fit.predict(new, offset=0.5)] * 2, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "trials": 10}])
def test_a_row_with_a_count_is_so_many_observations(options):
    counts = [1, 3, 0, 2, 2, 1]
    short = oj.mle("k", **DESIGN, counts=counts, **options)
    long = oj.mle("k", groups="dose", data=TABLE.loc[TABLE.index.repeat(counts)], **options)
    found, expected = (
        oj.bayes.compare(fit, method="projection", num_samples=5).idata for fit in (short, long)
    )
    for group in ("observed_data", "log_likelihood"):
        assert_allclose(found[group]["y"], expected[group]["y"], rtol=1e-5)


def test_a_regression_observes_each_copy_of_a_row():
    counts, formula = [1, 3, 0, 2, 2, 1], "k ~ increasing(dose) + z"
    fits = (
        oj.regression(formula, TABLE, counts=counts),
        oj.regression(formula, TABLE.loc[TABLE.index.repeat(counts)]),
    )
    draws, found = {"mean": np.array([[1, 0.5, 0, 1, 2]]), "scale": np.array([1.5])}, []
    for data in (read_fit(fit).likelihood for fit in fits):
        positions, values = data.observed()
        with route():
            found.append(
                [
                    values,
                    *data.pointwise(draws)[:, positions],
                    *data.replicate(np.random.default_rng(0), draws),
                ]
            )
    assert_allclose(*found)
