"""Estimates with a known covariance: the fit against SciPy, and its test, intervals and posterior."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ordjax as oj

DIAMOND = oj.orders.dag([(0, 1), (0, 2), (1, 3), (2, 3), (4, 5)])
ORDERS = [oj.orders.umbrella(5), oj.orders.tree().reversed(), oj.orders.grid(2, 3), DIAMOND]
NAMES = ["low", "medium", "high"]
EFFECTS = pd.Series([0.42, 0.31, 0.95], NAMES)
COVARIANCE = np.array([[0.04, 0.03, 0.01], [0.03, 0.05, 0.02], [0.01, 0.02, 0.09]])


def covariance_of(rng, size):
    root = rng.normal(size=(size, size + 1)) * rng.lognormal(size=(size, 1))
    return root @ root.T


@pytest.mark.parametrize("order", [*ORDERS, oj.orders.grid(4, 5)], ids=str)
def test_the_fit_is_that_of_a_general_solver(order):
    rng, size = np.random.default_rng(0), 20 if order.table_shape == (4, 5) else 6
    covariances, ys = np.array([covariance_of(rng, size) for _ in range(40)]), rng.normal(size=(40, size))
    ys[:10] = ys[:10].round()
    fit, (low, high) = oj.mle(ys, covariance=covariances, order=order), order.edges(size).T
    assert fit.converged.all()
    for y, covariance, estimate, loglik in zip(
        ys, covariances, *map(np.asarray, (fit.estimate, fit.loglik)), strict=True
    ):
        root = np.linalg.cholesky(covariance)
        normals = (root[high] - root[low]).T
        multipliers = optimize.lsq_linear(normals, -np.linalg.solve(root, y), (0, np.inf), "bvls", 1e-14).x
        expected = y + root @ normals @ multipliers
        assert_allclose(estimate, expected, atol=1e-6)
        assert_allclose(loglik, stats.multivariate_normal.logpdf(y, expected, covariance), rtol=1e-6)


@pytest.mark.parametrize("order", ORDERS, ids=str)
def test_a_diagonal_covariance_gives_what_weights_give(order):
    y, weights = np.array([0.3, -0.4, 1.1, 0.9, 0.8, 0.5]), np.array([9.0, 1, 1, 2, 1, 14])
    own = oj.mle(y, covariance=np.diag(1 / weights), order=order)
    other = oj.mle(y, weights=weights, scale=1, order=order)
    for read in (
        lambda fit: fit.estimate,
        lambda fit: fit.loglik,
        lambda fit: oj.order_test(fit).pvalue,
        lambda fit: oj.order_test(fit, null="ordered").pvalue,
        lambda fit: tuple(oj.confidence_interval(fit, simultaneous=True)),
    ):
        assert_allclose(read(own), read(other), rtol=2e-6, atol=1e-7)


def test_coefficients_against_a_baseline_give_the_test_of_their_groups():
    means, sizes = np.array([1.0, 1.9, 1.2, 2.4]), np.array([6, 3, 4, 9])
    covariance = np.diag(1 / sizes) + 7  # A shift that all groups share changes no comparison.
    for null in ("equal", "ordered"):
        found = oj.order_test(oj.mle(means, covariance=covariance), null=null)
        assert_allclose(found.pvalue, oj.order_test(oj.mle(means, weights=sizes, scale=1), null=null).pvalue)


@pytest.mark.parametrize("order", ["increasing", DIAMOND], ids=str)
def test_size_and_coverage(order):
    rng = np.random.default_rng(1)
    covariance = covariance_of(rng, 6) + 3
    fit = oj.mle(rng.multivariate_normal(np.ones(6), covariance, 20_000), covariance=covariance, order=order)
    for null in ("equal", "ordered"):
        pvalues = np.asarray(oj.order_test(fit, null=null).pvalue)
        assert_allclose([np.mean(pvalues <= 0.05), np.mean(pvalues <= 0.3)], [0.05, 0.3], rtol=0.1)
    lower, upper = map(np.asarray, oj.confidence_interval(fit))
    assert ((lower <= 1) & (upper >= 1)).mean(axis=0).min() > 0.94


@pytest.mark.slow
def test_a_trace_in_float32_agrees():
    def results(y, covariance):
        fit = oj.mle(y, covariance=covariance, order=oj.orders.grid(2, 3))
        return fit.estimate, oj.order_test(fit).pvalue, fit.converged

    rng = np.random.default_rng(2)
    covariances = np.float32([covariance_of(rng, 6) + np.eye(6) for _ in range(50)])
    ys = np.float32(rng.normal(0, 3, (50, 6)))
    for found, expected in zip(jax.jit(results)(ys, covariances), results(ys, covariances), strict=True):
        assert_allclose(found, expected, atol=2e-4)


def test_labels_match_the_covariance_to_the_estimates():
    expected = oj.mle(EFFECTS.to_numpy(), covariance=COVARIANCE).estimate
    names = ["high", "weight", "low", "medium"]
    whole = pd.DataFrame(COVARIANCE, NAMES, NAMES).reindex(index=names, columns=names, fill_value=1)
    table = EFFECTS.rename("effect").rename_axis("dose").reset_index()[::-1]
    for fit in (
        oj.mle(EFFECTS[::-1], covariance=whole, order=NAMES),
        oj.mle(EFFECTS[::-1], covariance=COVARIANCE[::-1, ::-1], order=NAMES),
        oj.mle(EFFECTS, groups=[1, 2, 4], covariance=whole),
        oj.mle("effect", groups="dose", covariance=whole, order=NAMES, data=table),
    ):
        assert_allclose(fit.estimate, expected)
        assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize("method", ["projection", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_posterior_of_means_far_apart_has_their_covariance(method):
    fit = oj.mle(EFFECTS + np.array([0, 4, 8]), covariance=COVARIANCE, order=NAMES)
    result = oj.bayes.compare(fit, method=method, num_samples=3000, progress=False)
    assert_allclose(np.cov(np.asarray(result.draws).T), COVARIANCE, atol=0.01)
    assert np.isfinite(result.idata["log_likelihood"]["y"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson"}, "cannot be combined with family"),
        ({"lower": 0}, "cannot be combined with lower"),
        ({"order": "unimodal"}, "needs a partial order"),
        ({"groups": [0, 0, 1]}, "one estimate for each group"),
        ({"covariance": np.eye(2)}, "has shape"),
        ({"covariance": np.ones((3, 3))}, "not positive definite"),
        ({"covariance": np.triu(COVARIANCE)}, "not symmetric"),
        ({"covariance": np.diag([1, np.inf, 1])}, "must be finite"),
        ({"y": EFFECTS, "order": NAMES, "covariance": pd.DataFrame(COVARIANCE, *[list("abc")] * 2)}, "alike"),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, "no gaps"),
        ({"y": np.zeros(300), "covariance": np.eye(300)}, "the limit is 256"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        oj.mle(**{"y": [1, 2, 3], "covariance": COVARIANCE, **options})


def test_methods_for_independent_groups_refuse():
    fit = oj.mle([1, 2, 3], covariance=COVARIANCE)
    for call in (
        lambda fit: oj.order_test(fit, method="cochran_armitage"),
        lambda fit: oj.bayes.compare(fit, method="quadrature"),
    ):
        with pytest.raises(ValueError, match="independent groups"):
            call(fit)
