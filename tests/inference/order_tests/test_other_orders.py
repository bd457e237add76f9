"""Tests and intervals beyond one chain: partial, starshaped and unimodal orders, and several outcomes."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ordjax as oj
from ordjax._inference.chibar.comparisons import few_level_probs
from ordjax._inference.chibar.pivoting import simulate_binding

WEIGHTS = np.array([1.0, 6, 0.5, 2, 3, 1])
GRID = oj.orders.grid(2, 3)


def normals_of(edges, size):
    return np.array([np.eye(size)[larger] - np.eye(size)[smaller] for smaller, larger in edges])


def binding_by_nnls(normals, covariance):
    """How often 0, 1, ... constraints bind, from SciPy's projection of noise on the polar cone."""
    generators = -(normals @ np.linalg.cholesky(covariance)).T
    noise = stats.qmc.MultivariateNormalQMC(np.zeros(len(covariance)), seed=0).random(4096)
    counts = [np.count_nonzero(optimize.nnls(generators, z)[0] > 1e-9) for z in noise]
    return np.bincount(counts, minlength=len(covariance)) / len(noise)


def test_the_formula_for_every_shape_of_order_on_four_groups():
    # Which four of these groups are observed picks the shape: a ring, a bow tie, a star, a chain, ...
    edges = [(0, 1), (0, 2), (1, 3), (2, 3), (1, 4), (2, 4), (3, 5), (0, 6)]
    shapes = {
        (0, 1, 2, 3): [(0, 1), (0, 2), (1, 3), (2, 3)],
        (1, 2, 3, 4): [(0, 2), (0, 3), (1, 2), (1, 3)],
        (0, 1, 2, 6): [(0, 1), (0, 2), (0, 3)],
        (0, 1, 3, 5): [(0, 1), (1, 2), (2, 3)],
        (1, 2, 5, 6): [(0, 2), (1, 2)],
        (3, 4, 5, 6): [(0, 2)],
    }
    weights = np.zeros((len(shapes), 7))
    np.put_along_axis(weights, np.array(list(shapes)), WEIGHTS[:4], axis=1)
    probs, _ = jax.jit(few_level_probs, static_argnums=0)(oj.orders.dag(edges), weights)
    for row, induced in zip(np.asarray(probs), shapes.values(), strict=True):
        assert_allclose(
            row[3::-1], binding_by_nnls(normals_of(induced, 4), np.diag(1 / WEIGHTS[:4])), atol=0.01
        )


def test_level_probabilities_of_a_grid():
    result = oj.order_test(oj.mle(np.arange(6.0), weights=WEIGHTS, scale=1, order=GRID))
    expected = binding_by_nnls(normals_of(GRID.edges(6), 6), np.diag(1 / WEIGHTS))
    assert_allclose(result.level_probs[::-1], expected, atol=0.02)


@pytest.mark.parametrize(
    ("order", "null"), [("unimodal", "equal"), ("lower_starshaped", "equal"), ("lower_starshaped", "ordered")]
)
def test_size(order, null):
    y = np.random.default_rng(3).normal(0.2, 1 / np.sqrt(WEIGHTS), (5000, 6))
    pvalues = np.asarray(oj.order_test(oj.mle(y, weights=WEIGHTS, scale=1, order=order), null=null).pvalue)
    assert_allclose([np.mean(pvalues <= 0.05), np.mean(pvalues <= 0.3)], [0.05, 0.3], rtol=0.15)


def test_an_estimated_peak_cannot_be_the_null():
    with pytest.raises(ValueError, match="estimated peak"):
        oj.order_test(oj.mle(np.zeros((5000, 6)), weights=WEIGHTS, scale=1, order="unimodal"), null="ordered")


@pytest.mark.parametrize(
    ("order", "truths"),
    [
        ("unimodal", [[0, 0, 9, 0, 0, 0], [9, 9, 9, 0, 0, 0]]),
        ("lower_starshaped", [[9, 3, 3, 3, 3, 3], [9, 9, 0, 8.4, 0, 5]]),
        (GRID, [[0, 0, 9, 0, 9, 9], [0, 0, 0, 9, 9, 9]]),
    ],
)
def test_coverage(order, truths):
    truth = np.tile([np.full(6, 5.0), *truths], (1667, 1))[:5000]
    y = np.random.default_rng(4).normal(truth, 1 / np.sqrt(WEIGHTS))
    lower, upper = oj.confidence_interval(oj.mle(y, weights=WEIGHTS, scale=1, order=order))
    covered = np.asarray((lower <= truth) & (truth <= upper))
    assert min(covered[design::3].mean(axis=0).min() for design in range(3)) > 0.935
    assert np.mean((upper - lower)[::3]) < np.mean(2 * 1.96 / np.sqrt(WEIGHTS))


@pytest.mark.x64
def test_multivariate_means():
    covariance = np.array([[1, 0.8], [0.8, 2]]) / WEIGHTS[:3, None, None]
    y = np.array([[0.0, 1.5, 1.0], [1.0, 0.0, 3.0]])
    fit = oj.multivariate_mle(y, covariance)
    result = oj.order_test(fit)
    precision = np.linalg.inv(covariance)
    common = np.linalg.solve(precision.sum(axis=0), np.einsum("vij,jv->i", precision, y))
    null = sum(stats.multivariate_normal.logpdf(y[:, v], common, covariance[v]) for v in range(3))
    assert_allclose(result.statistic, 2 * (fit.loglik - null))
    joint = np.einsum("vij,vw->ivjw", covariance, np.eye(3)).reshape(6, 6)
    binding = binding_by_nnls(np.kron(np.eye(2), normals_of([(0, 1), (1, 2)], 3)), joint)
    assert_allclose(result.level_probs[::-1], binding, atol=0.02)
    assert_allclose(result.pvalue, binding[:4] @ stats.chi2.sf(result.statistic, [4, 3, 2, 1]), rtol=0.05)

    lower, _ = oj.confidence_interval(fit)
    assert_allclose(lower[:, 0], y[:, 0] - stats.norm.isf(0.025) * np.sqrt([1, 2]))


@pytest.mark.x64
def test_two_binary_outcomes_give_the_likelihood_ratio_form_of_mcnemars_test():
    fit = oj.correlated_binary_mle(
        list(itertools.product([0, 1], repeat=2)), [[30, 19, 7, 44], [30, 7, 19, 44]]
    )
    expected = stats.power_divergence([19, 7], lambda_="log-likelihood")
    equal, ordered = oj.order_test(fit), oj.order_test(fit, null="ordered")
    assert_allclose(equal.statistic, [expected.statistic, 0], rtol=1e-8)
    assert_allclose([equal.pvalue, ordered.pvalue[::-1]], [[expected.pvalue / 2, 1]] * 2, rtol=1e-8)
    with pytest.raises(ValueError, match="correlated outcomes"):
        oj.confidence_interval(fit)


def test_pivoting_with_constraints_that_depend_on_each_other():
    normals = normals_of(GRID.edges(6), 6)
    covariance = 0.9 ** np.abs(np.subtract.outer(np.arange(6), np.arange(6))) + np.diag(WEIGHTS / 9)
    binding = jax.jit(simulate_binding, static_argnums=0)(
        8000, jax.random.key(0), normals @ covariance @ normals.T
    )
    assert_allclose(np.bincount(binding) / 8000, binding_by_nnls(normals, covariance), atol=0.02)
