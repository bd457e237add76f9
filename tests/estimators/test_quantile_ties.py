"""Every quantile breaks ties as exact arithmetic does, whatever the unit of the weights."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import ordjax as oj

LEVELS = [Fraction(*pair) for pair in [(1, 10), (1, 4), (1, 3), (1, 2), (7, 10), (9, 10)]]
Q = np.array(LEVELS, float)
UNITS = [1, 0.1, 1 / 3, 7e-12, 1e15 / 7]
WEIGHTS = {
    "equal": lambda rng, size: np.ones(size, int),
    "small": lambda rng, size: rng.integers(1, 4, size),
    "huge": lambda rng, size: 10**8 + rng.integers(2, size=size),
    "mixed": lambda rng, size: rng.choice([1, 2, 10**4], size),
}


def decreasing_fit(masses, weights):
    """The decreasing fit of `masses / weights`, in fractions."""
    blocks = []
    for block in zip(masses, weights, [1] * len(masses), strict=True):
        while blocks and blocks[-1][0] * block[1] <= block[0] * blocks[-1][1]:
            block = tuple(a + b for a, b in zip(blocks.pop(), block, strict=True))
        blocks.append(block)
    return [Fraction(mass, weight) for mass, weight, count in blocks for _ in range(count)]


def exact_quantiles(x, y, weights):
    """`(levels, rows)`: the least response at which the fitted distribution function reaches each level."""
    quantiles, codes = np.empty((len(LEVELS), len(x))), np.unique(x, return_inverse=True)[1]
    for threshold in np.unique(y)[::-1]:
        sums = (np.bincount(codes, own).astype(int).tolist() for own in (weights * (y <= threshold), weights))
        cdf = decreasing_fit(*sums)
        quantiles[np.array([[share >= q for share in cdf] for q in LEVELS])[:, codes]] = threshold
    return quantiles


@functools.cache
def problems(kind, count, size=40):
    rng = np.random.default_rng(0)
    x = np.arange(size) // rng.integers(1, 4, (count, 1))
    y = rng.integers(size, size=x.shape) + x // 2
    weights = WEIGHTS[kind](rng, x.shape)
    return x, y, weights, np.stack(list(map(exact_quantiles, x, y, weights)), axis=1)


def both_ways(x, y, weights):
    curves = [oj.isotonic_curve(x, y, weights, quantile=q)(x) for q in Q.tolist()]
    return jax.numpy.stack(curves), oj.distributional_regression(x, y, weights).quantile(x, Q[:, None, None])


@pytest.mark.parametrize("kind", WEIGHTS)
def test_curves_and_distributions_are_exact_in_any_unit(kind):
    x, y, weights, expected = problems(kind, 8)
    for unit in UNITS:
        for found in both_ways(x, y, weights * unit):
            assert_array_equal(found, expected)


@pytest.mark.slow
def test_float32_is_exact_in_any_unit():
    compiled = jax.jit(both_ways)
    for kind in ("equal", "small"):
        x, y, weights, expected = problems(kind, 60)
        for unit in UNITS:
            for found in compiled(*map(np.float32, (x, y, weights * unit))):
                assert_array_equal(found, expected)


@pytest.mark.parametrize("unit", UNITS)
def test_a_long_sample_ties_where_its_counts_do(unit):
    size = 60_000
    y, weights = np.arange(size), np.full(size, unit)
    expected = [int(q * size) - 1 for q in LEVELS]
    assert_array_equal(oj.distributional_regression(0 * y, y, weights).quantile(0, Q), expected)
    assert oj.isotonic_curve(0 * y, y, weights, quantile=0.7)(0) == expected[4]
    # Shares that alternate about 1 / 4, and then about 7 / 10, are pooled to those.
    events = np.r_[np.tile([6, 4], size // 4), np.tile([15, 13], size // 4)]
    fit = oj.current_status(y, events * unit, trials=np.full(size, 20 * unit))
    assert_array_equal(fit.quantile([0.25, 0.7]), [0, size // 2])


def test_a_half_is_exact_unless_it_came_from_the_distribution_function():
    fit = oj.distributional_regression([0, 0], [1, 2], [10**8, 10**8 + 1])
    assert fit.quantile(0, 0.5) == oj.isotonic_curve([0, 0], [1, 2], [10**8, 10**8 + 1], quantile=0.5)(0) == 2
    assert fit.cdf(0, 1) == 0.5 and fit.quantile(0, fit.cdf(0, 1)) == 1
    assert oj.distributional_regression([0, 0], [1, 2], [10**9, 1]).quantile(0, 1) == 2


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("entries", [slice(5), slice(1, 5), slice(4)], ids=["inner", "first", "last"])
def test_a_curve_reaches_a_level_that_its_mean_equals_exactly(x64, sign, wrap, entries):
    x, y, weights = np.array([[0.0, 1, 2, 3, 4], [0, 1, 0, 0, 1], [1, 3, 3, 4, 1]])[:, entries]
    weights = weights * np.random.default_rng(0).lognormal(size=(200, 1))

    def inverse(weights):
        curve = oj.isotonic_curve(x, sign * y, weights, increasing=sign > 0)
        return curve.inverse(sign * np.array([0.3, 0.30001]))

    with jax.enable_x64(x64):
        at, above = np.asarray(wrap(inverse)(weights)).T
    np.testing.assert_allclose(at, 1, atol=1e-6)
    assert not (above < 3).any()
