"""GORICA, posteriors and alerts under clusters, and all that follows from a fit with counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions, handlers
from numpyro.infer.util import log_density
from scipy import stats

import ordjax as oj

GRADES = pd.DataFrame(
    {"dose": np.repeat([0, 1, 2], 3), "grade": [0, 1, 2] * 3, "n": [12, 5, 3, 8, 7, 5, 4, 7, 9]}
).assign(x=[0, 3, 1, 8, 4, 2, 9, 5, 7])
REPEATED = GRADES.loc[GRADES.index.repeat(GRADES.n)]


@pytest.fixture(scope="module")
def visits():
    """Thirty subjects on three days, as a matrix and as a table."""
    rng = np.random.default_rng(0)
    y = rng.normal([0, 0.5, 0.4], size=(30, 3)) + 3 * rng.normal(size=(30, 1))
    subject, day = np.divmod(np.arange(90), 3)
    return y, pd.DataFrame({"y": y.ravel(), "subject": subject, "day": day})


def test_goric_is_that_of_the_estimates_with_their_covariance(visits):
    (y, table), orders = visits, ("increasing", "decreasing")
    expected = oj.goric(*(oj.mle(y.mean(0), covariance=np.cov(y.T) / 30, order=x) for x in orders))
    for fits in (
        [oj.mle("y", groups="day", order=x, cluster="subject", data=table) for x in orders],
        [oj.regression(f"y ~ {x}(day)", table, cluster="subject") for x in orders],
    ):
        assert_allclose(oj.goric(*fits).weight, expected.weight, rtol=1e-4)
    with pytest.raises(ValueError, match="differ in cluster"):
        oj.goric(fits[0], oj.regression("y ~ decreasing(day)", table))
    with pytest.raises(ValueError, match="only in their shapes"):
        oj.goric(fits[0], oj.regression("y ~ decreasing(day) + subject", table, cluster="subject"))


def test_the_posterior_of_repeated_measures_is_that_of_correlated_estimates(visits):
    y, table = visits
    covariance = np.cov(y.T) / 30 * (stats.t.ppf(0.975, 29) / 1.96) ** 2
    fits = oj.mle("y", groups="day", cluster="subject", data=table), oj.mle(y.mean(0), covariance=covariance)
    found, expected = (oj.bayes.compare(fit, method="projection").table["sd"] for fit in fits)
    assert_allclose(found, expected, rtol=1e-3)
    assert_allclose(*(oj.bayes.posterior(fit).step_probability for fit in fits), atol=0.03)
    prior = oj.bayes.Ordered(distributions.Normal(0, 2), 3)
    assert_allclose(*(oj.bayes.bayes_factor(fit, prior=prior).log_value for fit in fits), atol=0.1)


@pytest.mark.slow
def test_litters_whose_pups_agree_count_as_single_pups():
    dose, ill = np.repeat([0, 1, 2], 200), np.arange(600) % 200 < np.repeat([0, 50, 70], 200)
    litters = oj.mle(1 * ill, groups=dose, family="binomial")
    pups = oj.mle(
        np.repeat(1 * ill, 4), groups=dose.repeat(4), family="binomial", cluster=np.arange(2400) // 4
    )
    assert_allclose(*(oj.bayes.posterior(fit).sd for fit in (pups, litters)), rtol=0.03)
    assert_allclose(*(oj.bayes.bayes_factor(fit).log_value for fit in (pups, litters)), rtol=0.05)


def test_the_wrong_direction_gets_its_alert(visits):
    table = visits[1].assign(y=lambda own: own.y + 2 * own.day)
    for order, is_wrong in (("increasing", False), ("decreasing", True)):
        for fit in (
            oj.mle("y", groups="day", order=order, cluster="subject", data=table),
            oj.regression(f"y ~ {order}(day)", table, cluster="subject"),
        ):
            assert ("contradict the order" in repr(fit)) == is_wrong


@pytest.mark.parametrize("method", ["likelihood_ratio", "permutation", "jonckheere", "cochran_armitage"])
def test_tests_of_counts_are_those_of_repeated_rows(method):
    fits = (
        oj.mle("grade", groups="dose", counts="n", data=GRADES),
        oj.mle("grade", groups="dose", data=REPEATED),
    )
    assert_allclose(*(oj.order_test(fit, method=method).pvalue for fit in fits), rtol=1e-5)


@pytest.mark.parametrize("study", [{}, {"dispersion": "robust"}], ids=str)
def test_all_else_follows_counts(study):
    for fit in (
        lambda table, **own: oj.mle("grade", groups="dose", data=table, **own),
        lambda table, **own: oj.regression("grade ~ increasing(dose) + bs(x, df=4)", table, **own),
    ):
        fits = fit(GRADES, counts="n", **study), fit(REPEATED, **study)
        assert_allclose(*(own.loglik for own in fits), rtol=1e-6)
        assert_allclose(*(oj.goric(own).value for own in fits), rtol=1e-4, atol=1e-6)
        assert_allclose(*(oj.order_test(own).statistic for own in fits), rtol=1e-4)
        assert_allclose(*(oj.control_test(own, "dunnett").pvalue for own in fits), rtol=1e-3)
        assert_allclose(*(oj.confidence_interval(own).lower for own in fits), rtol=1e-3)


def test_weights_on_grades_point_to_counts():
    for fit in (
        lambda **own: oj.mle("grade", groups="dose", data=GRADES, **own),
        lambda **own: oj.regression("grade ~ increasing(dose)", GRADES, **own),
    ):
        assert "pass them as counts" in repr(oj.order_test(fit(weights="n")))
        assert "!!" not in repr(oj.order_test(fit(counts="n")))
    assert "counts" not in repr(oj.mle("x", groups="dose", weights="n", data=GRADES))


@pytest.mark.slow
def test_the_posterior_of_a_regression_has_the_robust_spread(visits):
    y, table = visits
    fit = oj.regression("y ~ increasing(day)", table.assign(y=table.y + 2 * table.day), cluster="subject")
    found = oj.bayes.compare(fit, num_chains=1, num_samples=3000, progress=False).table["sd"].to_numpy()
    errors = np.c_[y[:, 0], y[:, 1:] - y[:, :1]].std(axis=0, ddof=1) / 30**0.5
    assert_allclose(found[[0, 2, 3]], errors * stats.t.ppf(0.975, 29) / 1.96, rtol=0.1)
    with pytest.raises(ValueError, match="Drop any factor for the clusters"):
        oj.bayes.compare(oj.regression("y ~ increasing(day) + C(subject)", table, cluster="subject"))


@pytest.mark.slow
def test_the_model_of_counts_is_that_of_repeated_rows():
    for fit in (
        lambda table, **own: oj.mle("grade", groups="dose", data=table, **own),
        lambda table, **own: oj.regression("grade ~ increasing(dose) + x", table, **own),
    ):
        models = [oj.bayes.model(own) for own in (fit(GRADES, counts="n"), fit(REPEATED))]
        trace = handlers.trace(handlers.seed(models[1], 0)).get_trace()
        point = {
            name: x["value"] for name, x in trace.items() if x["type"] == "sample" and not x["is_observed"]
        }
        assert_allclose(*(log_density(model, (), {}, point)[0] for model in models), rtol=1e-4)
