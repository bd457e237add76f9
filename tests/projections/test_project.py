"""`project` on every order, against a general solver, exact fractions and finite differences."""

import functools
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import project_by_solver
from scipy import optimize, sparse, stats

import ordjax as oj
from ordjax._families import FAMILIES
from ordjax._projections.dispatch import project_onto
from ordjax._projections.partial.graph import blocks_of
from ordjax.orders import dag, grid, tree, umbrella
from ordjax.orders._kinds import Chain, Unimodal

# One shape for nearly all tests, since compiling takes longer than they do.
SHAPE = ROWS, SIZE = 24, 12
# A hub, an implied edge, a zigzag and a free entry.
DAG = dag([(4, 0), (4, 1), (4, 2), (4, 7), (4, 9), (3, 4), (5, 4), (8, 4), (3, 0), (10, 9), (10, 6)])
PARTIAL = [umbrella(4), tree(3), grid(4, 3), DAG]
every_order = pytest.mark.parametrize("order", [*PARTIAL, "unimodal"], ids=str)
partial_orders = pytest.mark.parametrize("order", PARTIAL, ids=str)


def sparse_problems(order, seed):
    """Data, weights of which up to most are zero, and bounds around some other fit."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.2, 3, SHAPE) * (rng.random(SHAPE) >= np.linspace(-0.2, 0.8, ROWS)[:, None])
    weights[np.arange(ROWS), rng.integers(SIZE, size=ROWS)] = 1
    centre = np.asarray(oj.project(rng.normal(size=SHAPE), np.ones(SHAPE), order=order))
    slack = np.where(rng.random((2, *SHAPE)) < 0.3, rng.exponential(0.2, (2, *SHAPE)), np.inf)
    return (
        np.where(weights > 0, rng.normal(size=SHAPE), np.nan),
        weights,
        centre - slack[0],
        centre + slack[1],
    )


@functools.partial(jax.jit, static_argnums=0)
def differentiate(order, arguments, tangents, cotangent):
    """The bounded fit under `vmap`, with its derivative in both modes."""
    fit = jax.vmap(lambda y, w, lower, upper: oj.project(y, w, order=order, lower=lower, upper=upper))
    fitted, linear = jax.linearize(fit, *arguments)
    return fitted, linear(*tangents), jax.linear_transpose(linear, *arguments)(cotangent)


def bounded_fit(order, *arguments):
    return np.asarray(differentiate(order, arguments, (np.ones(SHAPE),) * 4, np.ones(SHAPE))[0])


def check_row(order, fitted, y, weights, lower, upper):
    """The fit is exactly feasible, and the solver finds none that is better."""
    shape = umbrella(fitted.argmax()) if order == "unimodal" else order
    assert (np.diff(fitted[shape.edges(SIZE)]) >= 0).all()
    assert ((lower <= fitted) & (fitted <= upper)).all()
    rivals = [umbrella(peak) for peak in range(SIZE)] if order == "unimodal" else [order]
    errors = []
    for edges in (rival.edges(SIZE) for rival in rivals):
        # Finite bounds keep the solver from drifting at the missing entries.
        best = project_by_solver(y, weights, edges, lower.clip(-9), upper.clip(None, 9))
        slack = np.concatenate([np.diff(best[edges]).ravel(), best - lower, upper - best])
        if slack.min() > -1e-9:
            errors.append(np.nansum(weights * (y - best) ** 2))
    assert -1e-6 < np.nansum(weights * (y - fitted) ** 2) - min(errors) < 1e-8


@every_order
@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.x64
def test_sparse_problems_match_a_solver(order, bounded):
    y, weights, lower, upper = sparse_problems(order, 0)
    y[::2] = y[::2].round()
    if bounded:
        fitted = bounded_fit(order, y, weights, lower, upper)
    else:
        fitted, lower[:], upper[:] = np.asarray(oj.project(y, weights, order=order)), -np.inf, np.inf
    for row in zip(fitted, y, weights, lower, upper, strict=True):
        check_row(order, *row)


def fit_in_fractions(order, y, weights):
    """Peel off the lower set with the smallest mean, again and again. The arguments are integers."""
    subsets = np.arange(2**SIZE)[:, None] >> np.arange(SIZE) & 1
    smaller, larger = order.edges(SIZE).T
    sets, fitted = subsets[(subsets[:, smaller] >= subsets[:, larger]).all(axis=1)][1:], np.empty(SIZE)
    while len(sets):
        means = list(map(Fraction, (sets @ (weights * y)).tolist(), (sets @ weights).tolist()))
        lowest = sets[means.index(min(means))]
        fitted[lowest > 0] = min(means)
        sets = (sets * (1 - lowest))[(sets >= lowest).all(axis=1) & (sets > lowest).any(axis=1)]
    return fitted


@partial_orders
@pytest.mark.x64
def test_light_entries_are_exact_beside_heavy_ones(order):
    rng = np.random.default_rng(1)
    y, weights = rng.integers(-99, 99, SHAPE), rng.integers(1, 8, SHAPE) << rng.choice([0, 25, 50], SHAPE)
    expected = np.array([fit_in_fractions(order, *row) for row in zip(y, weights, strict=True)])
    for unit in (1, 2.0**-900, 2.0**900):
        assert_allclose(oj.project(y * unit, weights * unit, order=order) / unit, expected, 0, 2e-13)


@every_order
def test_float32_is_exact_with_wide_weights_and_a_bounded_outlier(order):
    for seed in range(20):
        y, weights, lower, upper = sparse_problems(order, seed)
        weights *= 10 ** np.random.default_rng(seed).uniform(-7, 7, SHAPE)
        y[::2, 9], weights[::2, 9], upper[::2, 9] = 1e6, 1, lower[::2].max(axis=1).clip(0)
        y, weights, lower, upper = single = np.float32([y, weights, lower, upper])
        expected = bounded_fit(order, *single.astype(float))
        with jax.enable_x64(False):
            fitted = oj.project(y, weights, order=order, lower=lower, upper=upper)
        assert fitted.dtype == np.float32
        error = np.where(weights > 0, np.asarray(fitted) - expected, 0)
        if order == "unimodal":
            # Two peaks may fit equally well to rounding, so compare the losses.
            excess = np.nansum(weights * error * (error + 2 * (expected - y)), axis=1)
            loss = np.nansum(weights * ((y.clip(lower, upper) - expected) ** 2 + 1e-7), axis=1)
            assert (excess < 1e-6 * loss).all()
        else:
            assert abs(error).max() < 1e-6


def test_a_long_float32_block_does_not_drift(float32):
    y = np.float32(0.1 - np.add.outer(*[np.linspace(0, 3, 500)] * 2).ravel())
    assert_allclose(oj.project(y * 0.1, order=grid(500, 500)), (y * 0.1).mean(dtype=float), rtol=3e-7)


@every_order
def test_a_fit_is_its_own_projection(order):
    y, weights, _, _ = sparse_problems(order, 2)
    fitted = oj.project(y, weights, order=order)
    assert_array_equal(oj.project(fitted, weights + 0.1, order=order), fitted)


@every_order
@pytest.mark.x64
def test_derivatives_match_finite_differences(order):
    arguments = sparse_problems(order, 3)
    rng = np.random.default_rng(4)
    *tangents, cotangent = rng.normal(size=(5, *SHAPE))
    tangents[1] *= arguments[1] > 0
    _, forward, backward = differentiate(order, arguments, tuple(tangents), cotangent)
    after, before = (
        bounded_fit(order, *(x + step * dx for x, dx in zip(arguments, tangents, strict=True)))
        for step in (1e-7, -1e-7)
    )
    assert_allclose(forward, (after - before) / 2e-7, atol=1e-6)
    assert_allclose(np.vdot(backward, tangents), np.vdot(forward, cotangent))


def test_equal_values_in_unconnected_parts_move_apart():
    # Cells 1 and 3 are not comparable, and the missing cell 4 above both takes their value.
    y, weights = np.tile([0.0, 1, 5, 1, 1, 6, 7, 8, 9, 10, 11, 12], (ROWS, 1)), np.ones(SHAPE)
    weights[:, 4] = 0
    dy, zeros, infinite = np.tile(np.arange(12.0), (ROWS, 1)), np.zeros(SHAPE), np.full(SHAPE, np.inf)
    _, forward, _ = differentiate(grid(4, 3), (y, weights, -infinite, infinite), (dy, *[zeros] * 3), zeros)
    assert_array_equal(forward[0, [1, 3]], [1, 3])


@every_order
def test_a_traced_bad_row_is_nan_and_spares_the_others(order):
    arguments = y, weights, lower, upper = sparse_problems(order, 5)
    expected = bounded_fit(order, *arguments)
    y[0, 2], y[1, 2], weights[2, 2], weights[3], lower[4, 2] = np.nan, np.inf, -1, np.inf, np.nan
    weights[:2, 2] = 1
    lower[5], upper[5] = 1, np.inf
    lower[5, [3, 4]], upper[5, [3, 4]] = (1, -np.inf), (np.inf, 0)
    fitted, forward, backward = differentiate(order, arguments, (np.ones(SHAPE),) * 4, np.ones(SHAPE))
    assert_array_equal(fitted[6:], expected[6:])
    for result in (fitted, forward, *backward):
        assert np.isnan(result[:6]).all()
        assert np.isfinite(result[6:]).all()


@pytest.mark.parametrize(
    ("order", "observed", "expected"),
    [
        (umbrella(4), {1: 1, 3: 2, 6: 5, 9: 3}, [1, 1, 1, 2, 5, 5, 5, 3, 3, 3, 3, 3]),
        (tree(3), {0: 2, 1: 4}, [2, 4, *[2] * 10]),
        (grid(4, 3), {2: 3, 4: 1, 9: 5}, [1, 1, 3, 1, 1, 3, 1, 1, 3, 5, 5, 5]),
        (DAG, {0: 4, 5: 2, 11: 1}, [4, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1]),
        (DAG, {6: 4, 11: 1}, [1, 1, 1, 1, 1, 1, 4, 1, 1, 4, 4, 1]),
        ("unimodal", {1: 1, 3: 4, 6: 5, 9: 3}, [1, 1, 1, 4, 4, 4, 5, 5, 5, 3, 3, 3]),
    ],
    ids=str,
)
def test_the_rule_for_missing_entries(order, observed, expected):
    y = np.ma.masked_all(SHAPE)
    y[:, list(observed)] = list(observed.values())
    assert_array_equal(oj.project(y, order=order)[0], expected)


@pytest.mark.parametrize("order", [Chain(False), *PARTIAL], ids=str)
def test_blocks_are_connected_level_sets(order):
    values = np.random.default_rng(6).integers(2, size=SHAPE).astype(float)
    blocks = blocks_of(order, values)
    assert blocks.dtype == np.int32
    edges = order.covers(SIZE)
    for row, block in zip(values, blocks, strict=True):
        level = edges[row[edges[:, 0]] == row[edges[:, 1]]]
        graph = sparse.coo_array((np.ones(len(level)), level.T), shape=(SIZE, SIZE))
        _, part = sparse.csgraph.connected_components(graph, directed=False)
        assert_array_equal(block, (part[:, None] == part).argmax(axis=1))


def test_a_batch_of_larger_tables_in_float32_agrees_with_the_same_dag():
    rng = np.random.default_rng(7)
    order = grid(12, 20)
    y = (rng.normal(size=(5, 7, 240)) + np.indices((12, 20)).sum(axis=0).ravel() / 8).astype(np.float32)
    weights = (10 ** rng.uniform(-4, 4, 240)).astype(np.float32)
    with jax.enable_x64(False):
        fitted = oj.project(y, weights, order=order, upper=3)
    assert fitted.dtype == np.float32
    assert_allclose(
        fitted, oj.project(y.astype(float), weights, order=dag(order.edges(240)), upper=3), 0, 2e-6
    )


@pytest.mark.x64
def test_the_peak_of_a_unimodal_mle_maximises_the_likelihood():
    rng = np.random.default_rng(8)
    y, weights = rng.poisson(rng.exponential(3, SHAPE)).astype(float), rng.uniform(1, 3, SHAPE)
    poisson = FAMILIES["poisson"]

    def deviance(fitted):
        return (weights * poisson.deviance(y, fitted)).sum(axis=-1)

    def split_at(k):
        parts = (slice(k), True), (slice(k, None), False)
        return [
            np.concatenate(
                [optimize.isotonic_regression(g[i], weights=w[i], increasing=up).x for i, up in parts]
            )
            for g, w in zip(y, weights, strict=True)
        ]

    best = deviance(np.array([split_at(k) for k in range(1, SIZE)])).min(axis=0)
    assert_allclose(deviance(project_onto(Unimodal(), y, weights, family=poisson)), best)
    assert (deviance(oj.project(y, weights, order="unimodal")) > best + 0.01).any()


# Each family meets another order, to save compiling all pairs.
MODELS = {
    "normal": (umbrella(4), {"scale": 1}, stats.norm),
    "binomial": (grid(4, 3), {"trials": 10}, lambda mean: stats.binom(10, mean)),
    "poisson": (DAG, {}, stats.poisson),
    "gamma": (tree(3), {}, lambda mean: stats.expon(scale=mean)),
    "geometric": ("unimodal", {}, lambda mean: stats.nbinom(1, 1 / (1 + mean))),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_mle_with_bounds_and_empty_groups_matches_a_solver(family):
    order, known, distribution = MODELS[family]
    rng = np.random.default_rng(9)
    groups = rng.choice(np.delete(np.arange(SIZE), [4, 8]), 30)
    y = distribution(rng.uniform(0.1, 0.9, SIZE)[groups]).rvs(random_state=rng)
    lower, upper = np.full(SIZE, 0.01), np.full(SIZE, 0.99)
    lower[4], upper[3] = 0.55, 0.45
    cells = pd.Categorical(groups, range(SIZE))
    fit = oj.mle(y, family=family, order=order, groups=cells, lower=lower, upper=upper, **known)

    def loss(means):
        law = distribution(means[groups])
        return -(law.logpmf if hasattr(law, "logpmf") else law.logpdf)(y).sum()

    def solve(shape):
        differences = np.diff(np.eye(SIZE)[shape.edges(SIZE)], axis=1)[:, 0]
        return optimize.minimize(
            loss,
            np.full(SIZE, 0.5),
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=optimize.LinearConstraint(differences, 0),
            tol=1e-12,
        )

    # The bounds leave only these peaks.
    rivals = map(umbrella, range(4, SIZE)) if order == "unimodal" else [order]
    best = min(map(solve, rivals), key=lambda solution: solution.fun)
    assert fit.converged
    assert_allclose(fit.loglik, -best.fun, atol=1e-8)
    assert_allclose(np.asarray(fit.estimate)[groups], best.x[groups], atol=1e-5)


def test_simple_and_starshaped_orders():
    assert_allclose(oj.project([1, 10, 0], order="decreasing"), [5.5, 5.5, 0])
    assert_allclose(oj.project([1, 10, 0], order="upper_starshaped"), [0, 8, 4], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"order": "upper_starshaped", "lower": 0}, "takes no lower or upper bounds"),
        ({"lower": 1, "upper": 0}, "lower must not exceed upper"),
        ({"lower": [1, 0, 0], "upper": [1, 1, 0.5]}, r"upper\[2\] = 0.5: lower is above this at an entry"),
        ({"order": "unimodal", "lower": [1, 0, 1], "upper": [1, 0, 1]}, r"upper\[1\] = 0.*before and after"),
        ({"weights": [1, -1, 1]}, r"weights\[1\] = -1"),
        ({"weights": [0, 0, 0]}, "nothing to fit"),
        ({"weights": [1, 1]}, "weights has shape"),
    ],
)
def test_constant_bad_input_raises_even_under_jit(arguments, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda y: oj.project(y, **{"order": tree(), **arguments}), np.zeros(3))


def test_bad_data_raise():
    y = np.zeros(SHAPE)
    y[2, 5] = np.nan
    with pytest.raises(ValueError, match=r"y\[2, 5\] = nan"):
        oj.project(y, np.ones(SHAPE), order=tree(3))


@pytest.mark.parametrize("bound", [None, np.zeros(30_001)], ids=["free", "bounded"])
def test_a_huge_dag_is_refused(bound):
    with pytest.raises(ValueError, match="limit is 30,000 entries"):
        oj.project(np.zeros(30_001), order=dag([(0, 1)]), lower=bound, upper=bound)
