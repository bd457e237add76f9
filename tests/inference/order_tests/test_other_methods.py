"""Rank, line and permutation tests, and simulation for sparse counts: against SciPy and by enumeration."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ordjax as oj
from ordjax._backend import route
from ordjax._inference.simulation.sources import NumPySource, Source
from ordjax._kernels.noise import normal_noise

METHODS = ["permutation", "jonckheere", "cochran_armitage"]


def table(seed, rows=60, doses=(0, 1, 3, 10, 30)):
    rng = np.random.default_rng(seed)
    dose = rng.choice(doses, rows)
    sex = rng.choice(["f", "m"], rows, p=[0.7, 0.3])
    return pd.DataFrame({"dose": dose, "sex": sex, "y": rng.poisson(3 + dose / 20)})


def assert_within_error(result, expected):
    assert abs(result.pvalue - expected) < 3.5 * result.simulation_error + 1e-4


@pytest.mark.parametrize("doses", [(0, 1), (0, 1, 3), (0, 1, 3, 10, 30), range(19)])
@pytest.mark.parametrize(("order", "side"), [("increasing", "greater"), ("decreasing", "less")])
def test_jonckheere_is_kendalls_test_with_ties(doses, order, side):
    rows = table(0, doses=doses)
    result = oj.order_test(oj.mle("y", groups="dose", order=order, data=rows), method="jonckheere")
    expected = stats.kendalltau(rows.dose, rows.y, alternative=side, method="asymptotic")
    assert_allclose(result.pvalue, expected.pvalue, rtol=1e-6)


def test_counts_of_trials_give_the_tests_of_the_single_trials():
    dose, dead, trials = np.array([0, 1, 3, 10]), np.array([2, 5, 4, 11]), np.array([20, 15, 12, 25])
    x, y = np.repeat(dose, trials), np.concatenate([np.arange(n) < k for k, n in np.c_[dead, trials]])
    fit = oj.mle(dead, groups=dose, trials=trials, family="binomial")
    ranks = stats.kendalltau(x, y, alternative="greater", method="asymptotic")
    assert_allclose(oj.order_test(fit, method="jonckheere").pvalue, ranks.pvalue, rtol=1e-6)
    line = oj.order_test(fit, method="cochran_armitage")
    assert_allclose(line.statistic, np.sqrt(len(x)) * np.corrcoef(x, y)[0, 1], rtol=1e-6)
    # These counts are sparse, so the p-value is that of the exact distribution given their total.
    tables = np.random.default_rng(0).multivariate_hypergeometric(trials, dead.sum(), 50_000)
    assert_allclose(line.pvalue, np.mean(tables @ dose >= dead @ dose), atol=0.005)


def test_text_labels_have_even_scores():
    named = oj.mle([2, 5, 9], groups=["b", "a", "c"], order=["b", "a", "c"], family="poisson")
    even = oj.mle([2, 5, 9], groups=[10, 20, 30], family="poisson")
    assert_allclose(*(oj.order_test(fit, method="cochran_armitage").pvalue for fit in (named, even)))


@pytest.mark.parametrize(
    ("family", "log_weight"),
    [
        ("binomial", lambda x, n: np.log(special.comb(n, x), where=x <= n, out=np.full(x.shape, -np.inf))),
        ("poisson", lambda x, n: x * np.log(n) - special.gammaln(x + 1)),
        ("geometric", lambda x, n: np.log(special.comb(x + n - 1, x))),
    ],
)
@pytest.mark.parametrize("null", ["equal", "ordered"])
def test_simulated_tables_against_all_tables_with_the_same_total(family, log_weight, null):
    units, seen = np.array([5, 2, 3, 2, 4]), np.array([0, 2, 0, 1, 2])
    tables = np.array([x for x in itertools.product(range(6), repeat=5) if sum(x) == 5])
    chance = special.softmax(log_weight(tables, units).sum(axis=1))
    tables, chance = tables[chance > 0], chance[chance > 0]
    fits = oj.mle(tables / units, weights=units, family=family)
    worse = oj.mle(tables / units, weights=units, family=family, lower=5 / 16, upper=5 / 16)
    free = oj.mle(tables / units, weights=units, family=family, order=oj.orders.dag([]))
    gain = np.asarray(fits.loglik - worse.loglik if null == "equal" else free.loglik - fits.loglik)
    own = gain[(tables == seen).all(axis=1)][0]

    fit = oj.mle(seen / units, weights=units, family=family)
    result = oj.order_test(fit, null=null, method="permutation" if null == "equal" else "likelihood_ratio")
    exact = chance[gain >= own - 1e-5].sum()
    assert_allclose(result.statistic, 2 * own, rtol=1e-5)
    if null == "ordered":
        exact = max(exact, result.level_probs[:-1] @ stats.chi2.sf(2 * own, [4, 3, 2, 1]))
    assert_within_error(result, exact)


def test_two_gamma_groups_give_the_f_test():
    fit = oj.mle([1.0, 3.1], weights=[2, 3], family="gamma", shape=1.5)
    assert_within_error(oj.order_test(fit, method="permutation"), stats.f.sf(3.1, 9, 6))


@pytest.mark.parametrize("options", [{}, {"scale": 3}])
def test_shuffled_rows_against_all_arrangements(options):
    y, groups = np.array([0.3, 1.2, 0.1, 1.2, 0.9, 7.0, 1.0]), np.array([0, 0, 1, 1, 2, 2, 2])
    sizes = np.bincount(groups)

    def explained(groups):
        return sizes @ optimize.isotonic_regression(np.bincount(groups, y) / sizes, weights=sizes).x ** 2

    exact = np.mean([explained(x) >= explained(groups) - 1e-9 for x in set(itertools.permutations(groups))])
    assert_within_error(oj.order_test(oj.mle(y, groups=groups, **options), method="permutation"), exact)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"family": "poisson"}, {"family": "poisson", "dispersion": "estimate"}]
)
def test_subgroups_are_tested_as_if_alone(method, options):
    rows = table(1, 120)
    batch = oj.order_test(oj.mle("y", groups="dose", data=rows, by="sex", **options), method=method)
    assert batch.to_frame().index.tolist() == ["f", "m"]
    for sex, own in rows.groupby("sex"):
        alone = oj.order_test(oj.mle("y", groups="dose", data=own, **options), method=method)
        assert_allclose(batch.select(sex).pvalue, alone.pvalue, rtol=1e-6)
    assert repr(pickle.loads(pickle.dumps(batch))) == repr(batch)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_data_that_do_not_vary_have_a_p_value_of_one(method, family):
    fit = oj.mle(np.zeros(6), groups=[0, 0, 1, 1, 2, 2], family=family)
    assert oj.order_test(fit, method=method).pvalue == 1


@pytest.mark.parametrize(
    ("family", "truth"), [("binomial", np.full(50, 0.5)), ("poisson", np.repeat([1.3, 400], [45, 5]))]
)
def test_sparse_counts_seldom_contradict_an_order_that_holds(family, truth):
    rng, shape = np.random.default_rng(0), (1000 if family == "binomial" else 100, 50)
    y = rng.random(shape) < truth if family == "binomial" else rng.poisson(truth, shape)
    result = oj.order_test(oj.mle(y, family=family), null="ordered")
    assert np.mean(result.pvalue <= 0.05) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(y))
    assert "simulated" in repr(result) and "too little data" not in repr(result)


def test_sparse_counts_can_contradict_an_order():
    assert oj.order_test(oj.mle([4, 3, 1, 0, 0], family="binomial", trials=4), null="ordered").pvalue < 0.002


def test_hypergeometric_draws_from_binomial_ones():
    with route():
        draws = Source.hypergeometric(NumPySource(np.random.default_rng(0)), np.full(20_000, 7.0), 9.0, 12.0)
    expected = stats.hypergeom.pmf(np.arange(8), 21, 9, 7)
    assert_allclose(np.bincount(draws.astype(int), minlength=8) / 20_000, expected, atol=0.01)


def test_a_plain_call_draws_the_noise_of_a_trace():
    key = jax.random.key(77)
    with route():
        plain = normal_noise(key, 3, 1001)
    assert_allclose(plain, jax.jit(normal_noise, static_argnums=2)(key, 3, 1001), atol=1e-4)


def test_small_tables_wait_for_no_compiler(compilations):
    rng = np.random.default_rng(0)
    for order in ("increasing", "unimodal", oj.orders.tree(), oj.orders.grid(3, 4), "upper_starshaped"):
        fit = oj.mle(rng.poisson(2, 12), exposure=rng.integers(1, 4, 12), family="poisson", order=order)
        oj.order_test(fit)
        oj.order_test(fit, method="permutation")
        oj.order_test(fit, null="equal" if order == "unimodal" else "ordered")
    oj.order_test(oj.multivariate_mle(rng.normal(size=(3, 5)), np.eye(3) + 0.5))
    oj.order_test(oj.correlated_binary_mle(rng.random((100, 10)) < 0.5))
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("binomial", {"null": "ordered"}),
        ("poisson", {"method": "permutation"}),
        ("normal", {"method": "permutation"}),
    ],
)
def test_a_trace_agrees_and_a_bad_row_spoils_no_other(family, options):
    def assess(y):
        return oj.order_test(oj.mle(y, groups=np.arange(15) // 3, family=family), **options)

    y = np.tile(np.float32([0, 0, 0, 1, 1, 1, 0, 0, 1, 1, 1, 0, 1, 1, 1]), (2, 1))
    y[1, 0] = np.nan
    traced, plain = jax.jit(jax.vmap(assess))(y), assess(y[0])
    assert abs(traced.pvalue[0] - plain.pvalue) < 5 * plain.simulation_error
    assert np.isnan(traced.pvalue[1])


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ({"order": oj.orders.tree()}, {"method": "jonckheere"}, "increasing or decreasing"),
        ({"order": "unimodal"}, {"method": "cochran_armitage"}, "increasing or decreasing"),
        ({}, {"method": "permutation", "null": "ordered"}, "cannot test"),
        ({"lower": 0}, {"method": "permutation"}, "fit has bounds"),
        ({"weights": 4, "sd": 1}, {"method": "jonckheere"}, "single observations"),
        ({"weights": 4, "sd": 1}, {"method": "permutation"}, "single observations"),
        ({"family": "poisson"}, {"method": "permutation"}, "whole counts"),
        ({}, {"method": "cochran_armitage"}, "no group has two observations"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        oj.order_test(oj.mle([0.5, 2, 1], **fit), **options)
