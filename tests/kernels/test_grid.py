"""The native fit on a grid, against the same problem as a general graph and against the steps on arrays."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax._kernels import native

pytestmark = pytest.mark.x64


def problems(rng, rows, cols, count=12):
    """With ties, empty cells, weights over up to 24 decades, and bounds that bind."""
    ramp = np.add.outer(np.arange(rows) / rows, np.arange(cols) / cols).ravel()
    y = (rng.normal(size=(count, ramp.size)) + ramp * rng.integers(-1, 6, (count, 1))).round(1)
    weights = 10.0 ** (rng.uniform(-1, 1, y.shape) * rng.choice([0, 1, 12], (count, 1)))
    weights[:, 1:] *= rng.random((count, ramp.size - 1)) > rng.choice([0, 0.5], (count, 1))
    lower = np.where(rng.random(y.shape) < 0.1, ramp, -np.inf)
    return y, weights, lower, np.where(rng.random(y.shape) < 0.1, ramp + 0.5, np.inf)


@pytest.mark.parametrize(("rows", "cols"), [(1, 7), (6, 1), (2, 2), (3, 8), (9, 4), (11, 12)])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_it_gives_the_fit_of_a_general_graph(monkeypatch, rows, cols, is_bounded):
    assert native.provides("ordjax_grid")
    y, weights, lower, upper = problems(np.random.default_rng(rows), rows, cols)
    bounds, grid = {"lower": lower, "upper": upper} if is_bounded else {}, oj.orders.grid(rows, cols)
    fitted = oj.project(y, weights, order=grid, **bounds)
    graph = oj.project(y, weights, order=oj.orders.dag(grid.edges(rows * cols)), **bounds)
    assert_allclose(fitted * (weights > 0), graph * (weights > 0), atol=1e-12)
    monkeypatch.setattr(native, "provides", lambda _: False)
    assert_allclose(fitted, oj.project(y, weights, order=grid, **bounds), atol=1e-12)


def test_a_compiled_program_calls_it():
    y, weights, *_ = problems(np.random.default_rng(0), 5, 6)
    fit = jax.jit(jax.vmap(lambda y, weights: oj.project(y, weights, order=oj.orders.grid(5, 6))))
    assert "ordjax_grid" in fit.lower(y, weights).as_text()
    assert_allclose(fit(y, weights), oj.project(y, weights, order=oj.orders.grid(5, 6)), atol=1e-12)
