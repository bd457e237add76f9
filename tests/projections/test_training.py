"""Projections as layers: straight-through gradients, and padded lists."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ordjax as oj

LAYERS = {
    "pava": oj.pava,
    "project": lambda *arrays, **options: oj.project(*arrays, order=oj.orders.tree(), **options),
}


@pytest.mark.parametrize(("gradient", "is_reached"), [("exact", False), ("straight_through", True)])
def test_only_straight_through_parts_pooled_entries(gradient, is_reached):
    target = jnp.linspace(-3, 3, 12)

    def step(_, x):
        return x - 0.1 * jax.grad(lambda x: ((oj.pava(x, gradient=gradient) - target) ** 2).sum())(x)

    start = np.random.default_rng(0).normal(size=(20, 12)).astype(np.float32)
    errors = abs(oj.pava(jax.lax.fori_loop(0, 200, step, start)) - target).max(axis=-1)
    assert ((errors < 1e-3) == is_reached).all()


@pytest.mark.parametrize("name", LAYERS)
def test_straight_through_changes_only_the_gradient_of_observed_data(name):
    y = np.float32([[3, 1, np.nan, 9], [np.nan] * 4, [1, np.inf, 2, 3]])
    weights, cotangent = np.float32([[1, 2, 0, 1], [0] * 4, [1] * 4]), np.float32([[1, 2, 3, 4]] * 3)

    def pulled(gradient):
        value, pull = jax.vjp(
            lambda y, w, top: LAYERS[name](y, w, upper=top, gradient=gradient), y, weights, y[:, 3:] - 1
        )
        return value, *pull(cotangent)

    exact, through = jax.jit(lambda: (pulled("exact"), pulled("straight_through")))()
    for index in (0, 2, 3):
        assert_array_equal(through[index], exact[index])
    assert_array_equal(through[1], [[1, 2, 0, 4], [0] * 4, [np.nan] * 4])
    with pytest.raises(ValueError, match="gradient must be one of"):
        LAYERS[name]([1.0, 2.0], gradient="identity")


@pytest.mark.parametrize("function", [oj.soft_rank, oj.soft_sort])
def test_a_padded_list_is_the_short_list(function):
    x = np.float32([[0.1, np.nan, 2.5, 0.2], [np.nan] * 4, [1, np.inf, 3, 2]])
    where, short = ~np.isnan(x), x[0, [0, 2, 3]]
    places = np.array([0, 2, 3] if function is oj.soft_rank else [0, 1, 2])

    def padded(x, strength, where):
        values = function(x, strength, where=where)
        return (values[0, places] ** 2).sum(), values

    gradient = jax.jit(jax.grad(padded, (0, 1), has_aux=True))
    assert np.isnan(gradient(x, 0.8, where)[1][1:]).all()
    (of_x, of_strength), values = gradient(x[:2], 0.8, where[:2])
    expected = jax.grad(lambda *given: (function(*given) ** 2).sum(), (0, 1))(short, 0.8)
    assert_allclose(values[0, places], function(short, 0.8), rtol=1e-6)
    assert_allclose(of_x, [np.insert(np.asarray(expected[0]), 1, 0), np.zeros(4)], atol=1e-5)
    assert_allclose(of_strength, expected[1], rtol=1e-5)
    assert_allclose(function(x[:2].T, 0.8, where=where[:2].T, axis=0).T, values, rtol=1e-6)
    assert_allclose(function(x[[0, 0]].T, 0.8, where=where[0], axis=0)[:, 1], values[0], rtol=1e-6)
    with pytest.raises(ValueError, match=r"x\[2, 1\] = inf"):
        function(x, where=where)
