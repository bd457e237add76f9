"""The fit is the optimum that a general convex solver finds, by either solver, and so is its derivative."""

import clarabel
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

import ordjax as oj

DIAMOND = oj.orders.chains([0, 1, 3], [0, 2, 3], [4, 5])


def steps(sign=1):
    return lambda x: sign * np.diff(np.eye(len(x)), axis=0)


def kinks(sign, direction=0):
    def constraints(x):
        slopes = np.diff(np.eye(len(x)), axis=0) / np.diff(x)[:, None]
        return np.vstack([sign * np.diff(slopes, axis=0), direction * slopes])

    return constraints


def pairs(*edges):
    return lambda x: np.array([np.eye(len(x))[high] - np.eye(len(x))[low] for low, high in edges])


TERMS = {
    "increasing({})": steps(),
    "decreasing({})": steps(-1),
    "convex({})": kinks(1),
    "concave({})": kinks(-1),
    "convex({}, 'increasing')": kinks(1, 1),
    "convex({}, 'decreasing')": kinks(1, -1),
    "concave({}, 'increasing')": kinks(-1, 1),
    "concave({}, 'decreasing')": kinks(-1, -1),
    "ordered({}, oj.orders.umbrella(2))": pairs((0, 1), (1, 2), (3, 2), (4, 3), (5, 4)),
    "ordered({}, oj.orders.tree(1))": pairs(*((1, j) for j in (0, 2, 3, 4, 5))),
    "ordered({}, DIAMOND)": pairs((0, 1), (1, 3), (0, 2), (2, 3), (4, 5)),
    "ordered({}, oj.orders.chains([0, 1, 2], [3, 4], [5]))": pairs((0, 1), (1, 2), (3, 4)),
}


def study(seed, family, rows=90, levels=6):
    rng = np.random.default_rng(seed)
    a, b = (rng.permutation(rows) % levels for _ in range(2))
    table = pd.DataFrame({"a": a, "b": np.where(rng.random(rows) < 0.5, a, b), "w": rng.uniform(1, 3, rows)})
    table["z"] = rng.normal(size=rows) + table.a / levels
    eta = (rng.normal(size=levels)[table.a] + rng.normal(size=levels)[table.b] + table.z) / 2
    table["y"] = {
        "normal": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(8, special.expit(eta)) / 8,
        "poisson": lambda: rng.poisson(3 * np.exp(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta)),
    }[family]()
    return table


def newton_step(table, family, fitted, constraints):
    """The linear predictor of `fitted`, and Clarabel's constrained maximum of the quadratic model there."""
    mean, y = np.asarray(fitted), table.y.to_numpy()
    eta = {"normal": mean, "binomial": special.logit(mean)}.get(family, np.log(np.abs(mean)))
    slope = {"normal": 1, "binomial": mean * (1 - mean)}.get(family, mean)
    weights = table.w.to_numpy() * (1 if family == "gamma" else slope)
    levels = [np.unique(table[name]) for name in constraints]
    design = np.hstack(
        [table[["z"]], *(table[name].to_numpy()[:, None] == own for name, own in zip(constraints, levels))]  # noqa: B905
    ).astype(float)
    blocks = [np.zeros((0, 1)), *(make(own) for make, own in zip(constraints.values(), levels, strict=True))]
    cone = sparse.block_diag(list(map(sparse.csc_array, blocks)), format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, *[1e-13] * 3
    solution = clarabel.DefaultSolver(
        sparse.csc_array(np.triu(design.T * weights @ design)),
        -design.T @ (weights * (eta + (y - mean) / slope)),
        -cone,
        np.zeros(cone.shape[0]),
        [clarabel.NonnegativeConeT(cone.shape[0])],
        settings,
    ).solve()
    return eta, design @ solution.x


@pytest.mark.x64
@pytest.mark.parametrize("index", range(len(TERMS)))
def test_each_shape_and_family_meets_the_optimality_conditions(index, solver):
    first, second = list(TERMS)[index], list(TERMS)[(index + 5) % 8]
    family = ("normal", "binomial", "poisson", "gamma")[(index + index // 4) % 4]
    table = study(index, family)
    formula = f"y ~ {first.format('a')} + {second.format('b')} + z"
    fit = oj.regression(formula, table, family=family, weights="w")
    assert fit.converged
    assert_allclose(
        *newton_step(table, family, fit.fitted, {"a": TERMS[first], "b": TERMS[second]}), atol=2e-6
    )
    assert_allclose(fit.predict(table), fit.fitted, rtol=1e-10, atol=1e-12)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("second", "family", "noise"),
    [("decreasing({})", "normal", 0.05), ("increasing({})", "gamma", 1), ("concave({})", "normal", 0.3)],
)
def test_additive_models_without_replicates(second, family, noise):
    rng = np.random.default_rng(1)
    a = rng.uniform(0, 3, 150)
    table = pd.DataFrame(
        {"a": a, "b": a + noise * rng.normal(size=150), "z": a + rng.normal(size=150), "w": 1}
    )
    table["y"] = rng.gamma(20, np.exp(a - (table.b - 1) ** 2 / 4) / 20)
    fit = oj.regression(f"y ~ increasing(a) + {second.format('b')} + z", table, family=family)
    assert fit.converged
    assert_allclose(*newton_step(table, family, fit.fitted, {"a": steps(), "b": TERMS[second]}), atol=2e-5)


@pytest.mark.parametrize("family", ["normal", "binomial", "poisson"])
def test_one_term_of_thousands_of_levels_is_isotonic_regression(family):
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(size=3000))
    y = (rng.random(3000) < x**2).astype(float)
    fit = oj.regression("y ~ increasing(x)", {"x": x, "y": y}, family=family)
    assert fit.converged
    assert_allclose(fit.fitted, oj.pava(y), atol=1e-6)


@pytest.mark.x64
def test_a_batch_is_its_members(solver):
    table = study(0, "normal", rows=30, levels=4)
    y = np.random.default_rng(0).normal(size=(2, 40, 30))
    fit = oj.regression("~ increasing(a) + convex(b) + z", table, y=y)
    assert fit.fitted.shape == y.shape and fit.coef["z"].shape == (2, 40) and fit.converged.all()
    for index in [(0, 0), (1, 7), (1, 39)]:
        assert_allclose(
            *newton_step(
                table.assign(y=y[index], w=1), "normal", fit.fitted[index], {"a": steps(), "b": kinks(1)}
            ),
            atol=2e-6,
        )
        assert_allclose(fit.select(index).fitted, fit.fitted[index], atol=1e-12)


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("solver", ["backfitting"], indirect=True)  # The contract tests have the other.
def test_derivatives_match_differences_and_a_bad_row_is_alone(solver):
    table = study(3, "poisson", rows=40, levels=4)

    def summary(y, w):
        fit = oj.regression("~ increasing(a) + concave(b) + z", table, y=y, weights=w, family="poisson")
        return fit.fitted @ np.arange(40.0) / 100 + fit.coef["z"] + fit.effect("b")(1.5) + fit.loglik

    data = np.stack([table.y + 0.5, table.w])
    direction = np.random.default_rng(0).normal(size=data.shape)
    rows = np.stack([data, data * np.where(np.arange(40) == 3, -1, 1)], axis=1)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(summary, (0, 1))))(*rows)
    difference = (summary(*(data + 1e-6 * direction)) - summary(*(data - 1e-6 * direction))) / 2e-6
    assert_allclose(value[0], summary(*data), rtol=1e-10)
    assert_allclose((np.array(gradient)[:, 0] * direction).sum(), difference, rtol=1e-6)
    assert np.isnan(value[1]) and np.isnan(gradient[0][1]).all()


@pytest.mark.slow
def test_float32_under_jit_with_empty_doses(solver):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"dose": np.arange(20) % 5, "z": rng.normal(size=20)})
    y = rng.binomial(4, special.expit(2 * table.dose - 4 + table.z), (50, 20)).astype(np.float32)

    def fit(y):
        return oj.regression("~ increasing(dose) + z", table, y=y, family="binomial", trials=4)

    traced, plain = jax.jit(fit)(y), fit(y)
    assert traced.converged.all() and plain.converged.all()
    assert_allclose(traced.fitted, plain.fitted, atol=1e-4)
    assert 0 < np.isinf(plain.effect("dose")(4)).mean() < 1
    assert (np.isinf(traced.effect("dose")(4)) == np.isinf(plain.effect("dose")(4))).all()
