"""Tests of an order on a chain: against SciPy's classical tests, and by their size."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj

Y = np.array([0.3, -0.4, 1.1, 0.9, 0.8, 2.0])
UNEQUAL = np.array([9.0, 1, 1, 2, 1, 14])
# Stirling numbers of the first kind for six groups.
CHAIN = np.array([120, 274, 225, 85, 15, 1]) / 720


def normal_test(y=Y, weights=None, **options):
    return oj.order_test(oj.mle(y, weights=np.ones(6) if weights is None else weights, scale=1), **options)


@pytest.mark.x64
def test_both_statistics_and_their_mixtures():
    fitted = np.asarray(oj.pava(Y))
    trend, misfit = np.sum((fitted - Y.mean()) ** 2), np.sum((Y - fitted) ** 2)
    equal, ordered = normal_test(), normal_test(null="ordered")
    assert_allclose([equal.statistic, ordered.statistic], [trend, misfit])
    assert_allclose(equal.level_probs, CHAIN)
    assert_allclose(equal.pvalue, CHAIN[1:] @ stats.chi2.sf(trend, np.arange(1, 6)), rtol=1e-10)
    assert_allclose(ordered.pvalue, CHAIN[:-1] @ stats.chi2.sf(misfit, np.arange(5, 0, -1)), rtol=1e-10)
    assert equal.simulation_error == 0
    assert_allclose(equal._null_tail([0, 1e-30, trend]), [1, 1 - CHAIN[0], equal.pvalue])


@pytest.mark.x64
@pytest.mark.parametrize("method", ["likelihood_ratio", "f_bar"])
@pytest.mark.parametrize(("null", "order"), [("equal", "increasing"), ("ordered", "decreasing")])
def test_two_groups_give_the_one_sided_t_test(method, null, order):
    result = oj.order_test(oj.mle(Y, groups=[0, 0, 1, 1, 1, 1], order=order), null=null, method=method)
    assert_allclose(result.pvalue, stats.ttest_ind(Y[:2], Y[2:], alternative="less").pvalue, rtol=1e-10)


@pytest.mark.parametrize(
    ("family", "log_density"),
    [
        ("binomial", lambda total, n, mean: stats.binom.logpmf(total, n, mean)),
        ("poisson", lambda total, n, mean: stats.poisson.logpmf(total, n * mean)),
        ("gamma", lambda total, n, mean: stats.gamma.logpdf(total, n, scale=mean)),
        ("geometric", lambda total, n, mean: stats.nbinom.logpmf(total, n, 1 / (1 + mean))),
    ],
)
def test_the_statistic_is_twice_the_log_likelihood_ratio(family, log_density):
    totals, units = np.array([family == "gamma", 30, 12, 40]), np.array([30, 50, 40, 40])
    fit = oj.mle(totals / units, weights=units, family=family)
    fitted, common = np.asarray(fit.estimate), totals.sum() / units.sum()
    result = oj.order_test(fit)
    assert_allclose(
        result.statistic, 2 * np.sum(log_density(totals, units, fitted) - log_density(totals, units, common))
    )
    assert "asymptotic" in repr(result)


def test_a_zero_statistic_has_a_p_value_of_one():
    weights = np.array([0.3, 0.7, 0.11, 1.9, 0.13, 5.1])
    for y, null in [(np.arange(6) / -7, "equal"), (np.full(6, 0.1), "equal"), (np.arange(6) / 7, "ordered")]:
        result = normal_test(y, weights, null=null)
        assert (result.statistic, result.pvalue, result.simulation_error) == (0, 1, 0)


def test_without_replicates_sorted_data_are_one_of_all_the_permutations():
    assert_allclose(oj.order_test(oj.mle(np.sort(Y))).pvalue, 1 / 720)
    assert oj.order_test(oj.mle(np.full(6, 0.1))).pvalue == 1


@pytest.mark.parametrize("weights", [[1.0, 0, 1, 1, 1, 1], [1.0, 0, 7, 2, 0, 3]])
def test_empty_groups_count_for_nothing(weights):
    weights = np.array(weights)
    padded, dropped = normal_test(Y, weights), normal_test(Y[weights > 0], weights[weights > 0])
    assert_allclose(padded.pvalue, dropped.pvalue)
    assert padded.simulation_error == 0
    assert_allclose(padded.level_probs, np.pad(dropped.level_probs, (0, np.sum(weights == 0))))


@pytest.mark.slow
def test_the_reported_simulation_error_is_the_spread_over_keys():
    fit = oj.mle(np.append(Y, Y), scale=1, order=oj.orders.tree())
    results = jax.vmap(lambda key: oj.order_test(fit, key=key))(jax.random.split(jax.random.key(1), 40))
    assert_allclose(np.std(results.pvalue), np.mean(results.simulation_error), rtol=0.25)
    assert "simulation from 10,000 draws" in repr(results)
    assert oj.order_test(fit, key=jax.random.PRNGKey(0)).pvalue == oj.order_test(fit).pvalue


@pytest.mark.x64
def test_a_batch_matches_its_rows_and_a_bad_row_spoils_no_other():
    y, weights = np.tile(Y, (5, 1)), np.array([UNEQUAL, np.ones(6), UNEQUAL, UNEQUAL[::-1], UNEQUAL])
    expected = np.array([normal_test(Y, row).pvalue for row in weights])
    y[2, 3] = expected[2] = np.nan
    batch = jax.jit(jax.vmap(normal_test))(y, weights)
    assert_allclose(batch.pvalue, expected)
    assert np.isnan(batch.level_probs[2]).all()
    assert len(batch.to_frame()) == 5


@pytest.mark.x64
def test_the_p_value_has_a_gradient():
    both = jax.jit(jax.value_and_grad(lambda y: normal_test(y, UNEQUAL).pvalue))
    difference = (both(Y * (1 + 1e-6))[0] - both(Y * (1 - 1e-6))[0]) / 2e-6
    assert_allclose(both(Y)[1] @ Y, difference, rtol=1e-6)


@pytest.mark.parametrize("null", ["equal", "ordered"])
def test_size_with_unequal_groups_and_unknown_variance(null):
    groups = np.repeat(np.arange(6), [5, 1, 1, 2, 1, 4])
    fit = oj.mle(np.random.default_rng(2).normal(3, 2, (6000, len(groups))), groups=groups)
    pvalues = np.asarray(oj.order_test(fit, null=null).pvalue)
    assert_allclose([np.mean(pvalues <= 0.05), np.mean(pvalues <= 0.3)], [0.05, 0.3], rtol=0.15)


def test_large_counts_and_tiny_p_values_in_float32():
    table = np.array([[1_000_000, 1_015_000], [9_000_000, 8_985_000]])
    result = oj.order_test(oj.mle(table[0], family="binomial", trials=10**7))
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood")
    assert result.pvalue.dtype == np.float32
    assert_allclose(
        [result.statistic, np.log(result.pvalue)],
        [expected.statistic, np.log(expected.pvalue / 2)],
        rtol=2e-5,
    )


def test_small_counts_are_flagged():
    counted = oj.order_test(oj.mle([0, 1, 0, 1], family="binomial"))
    # Of the six tables with two events, two fit the order at least as well.
    assert "!!" not in repr(counted) and abs(counted.pvalue - 2 / 6) < 0.05
    fractions = oj.mle([0.5, 1.5, 0.2, 1], family="poisson")
    with pytest.warns(RuntimeWarning, match="too little data"):
        assert "too little data" in repr(oj.order_test(fractions, null="ordered"))


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (lambda: oj.mle(Y, scale=1, lower=0), {}, "fit has bounds"),
        (lambda: oj.mle(Y), {"null": "ordered"}, "no group has two observations"),
        (lambda: oj.mle(Y), {"method": "f_bar"}, "no group has two observations"),
        (lambda: oj.mle(Y, scale=1), {"method": "f_bar"}, "is known"),
        (lambda: oj.mle([1.0], scale=1), {}, "one group"),
        (lambda: oj.mle(Y), {"null": "flat"}, "null must be one of"),
        (lambda: oj.mle(Y), {"key": 3}, "one random key"),
        (lambda: Y, {}, "result of mle"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        oj.order_test(fit(), **options)
