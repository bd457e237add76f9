"""Tests of an order under clusters and unequal variances."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ordjax as oj


@pytest.fixture(scope="module")
def pups():
    rng = np.random.default_rng(3)
    litter = np.repeat(range(9), rng.integers(3, 9, 9))
    table = pd.DataFrame({"litter": litter, "dose": litter % 3, "sex": np.arange(len(litter)) % 2})
    table["x"] = rng.normal(size=len(table)) + table.dose
    table["y"] = rng.normal(size=9)[litter] + rng.normal(size=len(table)) + 0.3 * table.dose
    return table.assign(n=rng.integers(1, 4, len(table)), ill=1 * (table.y > 0))


def by_refitting(y, nuisance, rays, cluster, null):
    """The statistic and its p-value over all signs without and with a margin, by a new fit for each."""
    rays = rays - nuisance @ np.linalg.pinv(nuisance) @ rays
    rest = np.eye(len(y)) - np.c_[nuisance, rays] @ np.linalg.pinv(np.c_[nuisance, rays])
    axes, parts = np.linalg.qr(rays)[0], []
    for own in (cluster == label for label in np.unique(cluster)):
        values, vectors = np.linalg.eigh(rest[own][:, own])
        parts.append(axes[own].T @ (vectors * values**-0.5 @ vectors.T) @ rest[own])

    def statistic(y):
        distance = optimize.nnls(axes.T @ rays, axes.T @ y)[1] ** 2
        gain = ((axes.T @ y) ** 2).sum() - distance if null == "equal" else distance
        return gain * rays.shape[1] / ((np.array(parts) @ y) ** 2).sum()

    residuals = y - nuisance @ np.linalg.pinv(nuisance) @ y
    if null == "ordered":
        residuals = residuals - rays @ optimize.nnls(rays, y)[0]
    draws = [
        statistic(residuals * np.array(signs)[cluster]) for signs in itertools.product([1, -1], repeat=9)
    ]
    return statistic(y), [np.mean(draws >= statistic(y) * share) for share in (1 - 1e-9, 0.9)]


@pytest.mark.parametrize(("null", "sign"), [("equal", 1), ("ordered", -1)])
def test_it_is_the_bootstrap_that_refits_every_draw(pups, null, sign):
    table, ones, dose = pups.assign(y=sign * pups.y), np.ones((len(pups), 1)), pups.dose.to_numpy()[:, None]
    steps, study = 1.0 * (dose > [0, 1]), {"data": table, "cluster": "litter"}
    for fit, nuisance, rays in [
        (oj.mle("y", groups="dose", **study), ones, steps),
        (oj.mle("y", groups="dose", order=oj.orders.tree(), **study), ones, 1.0 * (dose == [1, 2])),
        (oj.regression("y ~ increasing(dose) + x", **study), np.c_[ones, table.x], steps),
        (oj.regression("y ~ increasing(dose) + decreasing(sex)", **study), ones, np.c_[steps, -table.sex]),
        (oj.regression("y ~ convex(dose) + x", **study), np.c_[ones, table.x, dose], steps[:, 1:]),
    ]:
        test = oj.order_test(fit, null=null)
        statistic, (least, most) = by_refitting(
            table.y.to_numpy(), nuisance, rays, table.litter.to_numpy(), null
        )
        assert_allclose(test.statistic, statistic, rtol=1e-3, atol=1e-6)
        error = 3 * test.simulation_error
        assert test.pvalue == 1 if statistic < 1e-6 else least - error <= test.pvalue <= most + error


@pytest.mark.parametrize(
    ("y", "family"), [("y", "normal"), pytest.param("ill", "binomial", marks=pytest.mark.slow)]
)
def test_estimators_subgroups_and_traces_agree(pups, y, family):
    def means(table, y, **by):
        return oj.order_test(oj.mle(y, groups="dose", family=family, cluster="litter", data=table, **by))

    def model(table, y, **by):
        fit = oj.regression("~ increasing(dose)", table, y=y, family=family, cluster="litter", **by)
        return oj.order_test(fit, "dose")

    males = pups[pups.sex == 1]
    tests = [model(males, males[y]), *(test(pups, pups[y], by="sex").select(1) for test in (means, model))]
    if family == "binomial":
        tests.append(jax.jit(lambda y: means(males, y))(males[y].to_numpy(float)))
    for test in tests:
        assert_allclose(test.statistic, means(males, males[y]).statistic, rtol=1e-3)
        assert_allclose(test.pvalue, means(males, males[y]).pvalue, atol=0.005)
    assert "independent clusters (litter)" in repr(tests[0])


def test_two_published_means_get_students_tail():
    fit = oj.mle([0, 2], sd=[1e-3, 3], weights=[1000, 9], dispersion="robust")
    test = oj.order_test(fit)
    assert abs(test.pvalue - stats.t.sf(2, 8)) < 0.012


def test_the_tail_goes_beyond_the_draws_but_not_beyond_the_signs():
    rng = np.random.default_rng(0)
    y = rng.normal([0, 0.4], size=(600, 2))
    litter, day = np.divmod(np.arange(1200), 2)
    found = oj.order_test(oj.mle(y.ravel(), groups=day, cluster=litter)).log_pvalue
    assert_allclose(found, np.log(stats.ttest_rel(y[:, 1], y[:, 0]).pvalue / 2), rtol=0.15)
    few = oj.order_test(oj.mle(y.ravel()[:10] + 100 * day[:10], groups=day[:10], cluster=litter[:10]))
    assert 2**-5 <= few.pvalue < 0.04
    assert "Very few clusters: with 5" in repr(few)


@pytest.mark.slow
def test_a_covariate_of_many_values_needs_no_residuals_of_the_free_fit():
    rng, subject = np.random.default_rng(1), np.arange(60) // 3
    table = {"subject": subject, "age": rng.uniform(size=20)[subject]}
    y = rng.normal(size=(100, 20))[:, subject] + rng.normal(size=(100, 60))
    for slope, least, most in ((0, 0.0, 0.1), (4, 0.8, 1.0)):
        fits = oj.regression("~ increasing(age)", table, y=y + slope * table["age"], cluster="subject")
        assert least <= np.mean(oj.order_test(fits).pvalue <= 0.05) <= most


def test_a_dose_given_to_one_cage_gets_an_alert_whose_advice_works(pups):
    cages = pups.assign(dose=np.where(pups.litter == 8, 3, pups.dose))
    for fit in (
        lambda table: oj.mle("y", groups="dose", cluster="litter", data=table),
        lambda table: oj.regression("y ~ increasing(dose)", table, cluster="litter"),
    ):
        assert "A level of dose has a single cluster" in repr(oj.order_test(fit(cages)))
        assert "!!" not in repr(oj.order_test(fit(cages.assign(dose=cages.dose.clip(upper=2)))))


@pytest.mark.parametrize("method", ["f_bar", "permutation", "jonckheere", "cochran_armitage"])
def test_other_methods_refuse(pups, method):
    with pytest.raises(ValueError, match="assumes independent rows"):
        oj.order_test(oj.mle("y", groups="dose", cluster="litter", data=pups), method=method)
