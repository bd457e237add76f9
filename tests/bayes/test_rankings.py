"""Counts and draws of the rankings that obey an order, against enumeration."""

import itertools
import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ordjax import orders
from ordjax.bayes import Ordered
from ordjax.bayes._transforms import partial
from ordjax.orders._extensions import log_order_probability
from ordjax.orders._kinds import as_order
from ordjax.orders._rankings import random_ranks


def extensions(order, size):
    ranks = np.array(list(itertools.permutations(range(size))))
    smaller, larger = as_order(order, size).edges(size).T
    return ranks[(ranks[:, smaller] < ranks[:, larger]).all(1)]


def random_dag(seed, size=7):
    rng = np.random.default_rng(seed)
    edges = np.argwhere(np.triu(rng.random((size, size)) < rng.uniform(0.1, 0.7), 1))
    return orders.dag(rng.permutation(size)[edges])


def test_counts_match_enumeration():
    named = ["decreasing", orders.umbrella(2), orders.tree(3), orders.grid(2, 3), orders.dag([])]
    for order, size in [(order, 6) for order in named] + [(random_dag(seed), 7) for seed in range(60)]:
        expected = math.log(len(extensions(order, size)) / math.factorial(size))
        assert_allclose(log_order_probability(as_order(order, size), size), expected, atol=1e-12)


def test_counts_of_large_orders():
    assert_allclose(log_order_probability(orders.tree(), 2000), -math.log(2000))
    umbrella = math.log(math.comb(999, 300)) - math.lgamma(1001)
    assert_allclose(log_order_probability(orders.umbrella(300), 1000), umbrella)
    grid = orders.grid(6, 7)
    assert_allclose(log_order_probability(orders.dag(grid.edges(42)), 42), log_order_probability(grid, 42))


@pytest.mark.parametrize(
    ("order", "size"),
    [
        (orders.grid(3, 2), 6),
        # A knot and a chain side by side, above a common root, and a free entry.
        (orders.dag([(6, 0), (6, 1), (0, 2), (1, 2), (1, 3), (6, 5), (5, 4)]), 8),
    ],
)
def test_rankings_are_uniform_over_the_extensions(order, size):
    ranks = np.asarray(random_ranks(jax.random.key(0), order, size, (8000,)))
    seen, counts = np.unique(ranks, axis=0, return_counts=True)
    assert np.array_equal(seen, extensions(order, size))
    assert stats.chisquare(counts).pvalue > 0.01


def test_each_entry_is_bounded_by_all_that_was_placed_before_it():
    for order in map(random_dag, range(60)):
        reaches = np.eye(9, dtype=bool)
        reaches[tuple(order.edges(7).T)] = True
        reaches = np.linalg.matrix_power(reaches, 8)
        placed = np.zeros(9, bool)
        for step in partial.rounds(order, 7):
            related = reaches & ~np.eye(9, dtype=bool) & ~(reaches[:, placed] @ reaches[placed])
            assert not related[np.ix_(step.entries, step.entries)].any()
            for entry, below, above in zip(*step, strict=True):
                assert np.array_equal(reaches[:, below].any(1) & placed, reaches[:, entry] & placed)
                assert np.array_equal(reaches[above].any(0) & placed, reaches[entry] & placed)
            placed[step.entries] = True
        assert placed.sum() == 7


def test_above_the_limit_only_the_constant_and_forward_draws_are_refused():
    fence = orders.dag([(i, j) for i in range(0, 60, 2) for j in (i - 1, i + 1) if j > 0])
    prior = Ordered(dist.Normal(), 60, fence)
    with pytest.raises(ValueError, match="100,000 down-sets"):
        log_order_probability(fence, 60)
    # This is the error on which NumPyro's initialisers do without a draw.
    with pytest.raises(NotImplementedError, match="MCMC does not"):
        jax.eval_shape(prior.sample, jax.random.key(0))
    with pytest.warns(UserWarning, match="omits a constant"):
        assert_allclose(jax.jit(prior.log_prob)(np.zeros(60)), 60 * stats.norm.logpdf(0))
