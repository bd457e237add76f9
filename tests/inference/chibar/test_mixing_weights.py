"""Level probabilities by quadrature: against closed forms, SciPy's orthants, and each other."""

import itertools
import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ordjax as oj
from ordjax._backend import route
from ordjax._estimators.linearisation import LinearCone
from ordjax._inference.chibar.weights import mixing_weights


def level_probs(weights, order="increasing"):
    result = oj.order_test(oj.mle(0 * weights, weights=weights, scale=1, order=order))
    return result.level_probs, result._distribution.draws


def exact(weights, order="increasing"):
    probs, draws = level_probs(np.asarray(weights, float), order)
    assert not np.any(draws)
    return np.asarray(probs)


def of_contrasts(normals, weights):
    cone = LinearCone(metric=normals / weights[..., None, :] @ normals.T)
    with route():
        return mixing_weights(cone, None, weights[..., 0] * 1.0).probs


def of_tree(weights):
    """The root pools with a set of leaves if they all lie below their common mean, and the others above."""

    def root_is_least(root, leaves):
        return integrate.quad(
            lambda z: np.exp(-z * z / 2) * special.ndtr(-z * np.sqrt(leaves / root)).prod(), -9, 9, points=[0]
        )[0] / math.sqrt(2 * math.pi)

    def by_size(leaves, is_whole):
        probs = np.zeros(len(leaves) + 1)
        for pooled in map(np.array, itertools.product([False, True], repeat=len(leaves))):
            if is_whole or not pooled.all():
                rest = root_is_least(weights[0] + leaves[pooled].sum(), leaves[~pooled])
                probs[(~pooled).sum()] += pools[tuple(leaves[pooled])] * rest
        return probs

    pools = {(): 1.0}
    for count in range(1, len(weights)):
        for leaves in itertools.combinations(weights[1:], count):
            pools[leaves] = 1 - by_size(np.array(leaves), False).sum()
    return by_size(weights[1:], True)


@pytest.mark.parametrize("size", [5, 7, 9])
@pytest.mark.parametrize("spread", [0.5, 4])
def test_the_recursion_on_a_chain_agrees_with_the_orthants(size, spread):
    weights = np.random.default_rng(size).lognormal(0, spread, (5, size))
    assert_allclose(exact(weights), of_contrasts(np.diff(np.eye(size), axis=0), weights), atol=2e-7)


@pytest.mark.parametrize("size", [6, 30, 120])
def test_nearly_equal_weights_give_the_stirling_numbers(size):
    found, expected = exact(1 + 1e-12 * np.arange(size)), exact(np.ones(size))
    assert_allclose(found, expected, atol=1e-7)
    assert_allclose(found[:12], expected[:12], rtol=1e-5)


def test_a_long_chain_has_the_mean_number_of_levels_that_simulation_shows():
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, 2, 60)
    probs = exact(weights)
    levels = 1 + (np.diff(oj.pava(rng.normal(0, weights**-0.5, (20_000, 60)), weights)) > 0).sum(axis=-1)
    assert_allclose(probs @ np.arange(1, 61), levels.mean(), atol=4 * stats.sem(levels))
    assert_allclose(probs[::2].sum(), 0.5, atol=1e-8)


def test_a_tree_has_the_probabilities_of_its_one_dimensional_integrals():
    weights = np.array([3.0, 1, 12, 0.4, 5, 2])
    assert_allclose(exact(weights, oj.orders.tree()), of_tree(weights), atol=1e-8)


def test_six_separate_pairs_among_free_groups_are_binomial():
    order = oj.orders.dag([(i, i + 20) for i in range(6)])
    assert_allclose(exact(np.arange(1, 301), order)[-7:], stats.binom.pmf(np.arange(7), 6, 0.5), atol=1e-9)


def test_comparisons_that_others_imply_change_nothing():
    weights = np.array([2.0, 0.3, 7, 1])
    every_pair = np.array([np.eye(4)[j] - np.eye(4)[i] for i, j in itertools.combinations(range(4), 2)])
    assert_allclose(of_contrasts(every_pair, weights), np.pad(exact(weights), (0, 3)), atol=1e-8)


@pytest.mark.parametrize("spread", [0.5, 4])
def test_even_and_odd_levels_of_a_grid_are_equally_likely(spread):
    weights = np.random.default_rng(1).lognormal(0, spread, (6, 6))
    assert_allclose(exact(weights, oj.orders.grid(2, 3))[:, ::2].sum(axis=-1), 0.5, atol=1e-7)


@pytest.mark.parametrize(("order", "size"), [("decreasing", 300), (oj.orders.grid(15, 15), 225)], ids=str)
def test_a_few_observed_groups_among_many(order, size):
    weights, own = np.zeros(size), np.array([4.0, 1, 9, 2, 2, 5])
    weights[[0, 16, 32, 48, 64, 200]] = own
    assert_allclose(exact(weights, order)[:6], exact(own), atol=2e-7)


def test_a_row_of_a_batch_is_the_row_alone():
    weights = np.random.default_rng(2).poisson(2, (400, 6)) + np.eye(6)[0]
    assert_allclose(exact(weights)[:8], [exact(row) for row in weights[:8]], atol=1e-7)


def test_a_table_with_unequal_groups_compiles_nothing(compilations):
    for order in ("increasing", oj.orders.tree(), oj.orders.umbrella(2)):
        fit = oj.mle(np.arange(7.0), weights=[9, 1, 1, 2, 1, 14, 3], scale=1, order=order)
        compilations.clear()
        oj.order_test(fit)
        assert not compilations


@pytest.mark.x64
def test_many_p_values_keep_their_logarithms():
    y = np.linspace(0, 60, 200)[:, None] * [0, 1]
    expected = stats.norm.logsf(y[1:, 1] / math.sqrt(2))
    assert_allclose(oj.order_test(oj.mle(y, scale=1)).log_pvalue[1:], expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "size"), [("increasing", 4), ("increasing", 24), (oj.orders.grid(2, 3), 6)], ids=str
)
def test_a_trace_in_float32_agrees(order, size):
    weights = np.random.default_rng(3).lognormal(0, 2, (4, size)).astype(np.float32)
    weights[0, 1] = 0
    found, draws = jax.jit(jax.vmap(lambda w: level_probs(w, order)))(weights)
    assert not draws.any()
    assert_allclose(found, exact(weights, order), atol=2e-6)
