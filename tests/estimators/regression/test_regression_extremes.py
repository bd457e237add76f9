"""Separation agrees with a linear programme, and far-out covariates and doses cost float32 nothing."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import ordjax as oj

ROWS, LEVELS = 40, 4
RAYS = {
    "increasing(x)": lambda x: (np.empty((len(x), 0)), x[:, None] > np.unique(x)[:-1]),
    "concave(x)": lambda x: (x[:, None], -hinges(x)),
    "convex(x)": lambda x: (x[:, None], hinges(x)),
}


def hinges(x):
    return np.maximum(x[:, None] - np.unique(x)[1:-1], 0)


def certificate(free, rays, signs):
    """By HiGHS: the separated rows, and whether no direction of recession moves the first coefficient."""
    design, ends = np.hstack([free, rays]), signs != 0
    bounds = [(None, None)] * free.shape[1] + [(0, None)] * rays.shape[1]
    margins = np.hstack([-(signs[:, None] * design)[ends], np.eye(ends.sum())])
    found = optimize.linprog(
        np.r_[np.zeros(len(bounds)), -np.ones(ends.sum())],
        margins,
        np.zeros(ends.sum()),
        np.pad(design[~ends], [(0, 0), (0, ends.sum())]),
        np.zeros((~ends).sum()),
        bounds + [(0, 1)] * ends.sum(),
    )
    is_separated = np.zeros(len(signs), bool)
    is_separated[ends] = found.x[len(bounds) :] > 0.5
    others = design[~is_separated]
    is_fixed = len(others) > 0 and np.linalg.matrix_rank(others) > np.linalg.matrix_rank(others[:, 1:])
    return is_separated, is_fixed


def skewed_study(seed, family, term, covariate, problems):
    rng = np.random.default_rng(seed)
    x, w = np.arange(ROWS) % LEVELS, rng.normal(size=ROWS)
    z = np.exp(3 * rng.normal(size=ROWS)) if covariate == "lognormal" else rng.normal(size=ROWS)
    if covariate != "lognormal":
        z[0] = covariate
    slope, rise = rng.uniform(-0.5, 1.5, (problems, 1)), rng.uniform(0, 2, (problems, 1))
    eta = rise * (x - 1.5) + slope * z * (1 if family == "binomial" else -1)
    y = (
        rng.random(eta.shape) < special.expit(eta)
        if family == "binomial"
        else rng.poisson(np.exp(eta.clip(max=2) - 1))
    )
    signs = (y == 1) * (family == "binomial") - 1 * (y == 0)
    lines, rays = RAYS[term](x)
    free = np.column_stack([z, np.ones(ROWS), w, lines])
    proofs = [certificate(free, rays, own) for own in signs]
    return {"x": x, "w": w, "z": z}, y.astype(np.float32), *map(np.array, zip(*proofs, strict=True))


@pytest.mark.parametrize(
    ("family", "term", "covariate", "transform"),
    [
        ("binomial", "increasing(x)", 1e4, None),
        ("binomial", "increasing(x)", 1e6, None),
        ("binomial", "concave(x)", "lognormal", None),
        ("poisson", "convex(x)", 1e6, None),
        ("poisson", "increasing(x)", "lognormal", None),
        pytest.param("binomial", "increasing(x)", "lognormal", jax.jit, marks=pytest.mark.slow),
        pytest.param("poisson", "increasing(x)", 1e4, jax.jit, marks=pytest.mark.slow),
    ],
)
def test_separation_is_that_of_a_linear_programme(family, term, covariate, transform, solver):
    table, y, is_separated, is_fixed = skewed_study(4, family, term, covariate, problems=24)

    def read(y):
        fit = oj.regression(f"~ {term} + w + z", table, y=y, family=family)
        parts = [fit.coef["z"], fit.coef["w"], fit.coef["Intercept"], *fit.effect("x")(np.arange(LEVELS)).T]
        return fit.converged, jax.numpy.stack(parts, axis=-1), fit.fitted, fit.predict(table)

    converged, *found = map(np.asarray, transform(read)(y) if transform else read(y))
    # float32 may give up on a tiny margin, or where one far-out row is all that holds its level.
    companions = (table["x"] == table["x"][table["z"].argmax()]) & (table["z"] < table["z"].max())
    is_delicate = is_separated.all(axis=1) | (np.ptp(y[:, companions], axis=1) == 0)
    assert (converged | (is_delicate & (transform is not None))).all()
    estimates, fitted, predicted, y, is_separated, is_fixed = (
        part[converged] for part in (*found, y, is_separated, is_fixed)
    )
    assert_array_equal(np.isinf(estimates).any(axis=1), is_separated.any(axis=1))
    assert np.isfinite(estimates[is_fixed, 0]).all()
    assert_array_equal(fitted[is_separated], y[is_separated])
    assert_allclose(predicted, fitted, atol=1e-3)
    # The scores of the free columns vanish at the maximum, and at its limit.
    assert_allclose((y - fitted) @ np.column_stack([np.ones(ROWS), table["w"]]), 0, atol=5e-3)


@pytest.mark.parametrize(("far", "transform"), [(1e4, None), (1e9, None), (1e4, jax.jit)])
def test_a_far_out_row_that_agrees_with_the_others_changes_nothing(far, transform):
    x, z = np.arange(12) % 2, np.array([-2, -2, -1, -1, 0, 0, 1, 1, 2, 2, 3, far])
    y = np.float32([0, 0, 1, 0, 0, 1, 0, 1, 1, 1, 1, 1])

    def slope(weights):
        rows = slice(len(weights))
        table = {"x": x[rows], "z": z[rows]}
        return oj.regression(
            "~ increasing(x) + z", table, y=y[rows], weights=weights, family="binomial"
        ).coef["z"]

    if transform is None:
        assert_allclose(slope(np.ones(12)), slope(np.ones(11)), rtol=1e-6)
        return
    value, gradient = transform(jax.value_and_grad(slope))(np.ones(12, np.float32))
    differences = [(slope(1 + 0.02 * row) - slope(1 - 0.02 * row)) / 0.04 for row in np.eye(11)]
    assert_allclose(value, slope(np.ones(11)), rtol=1e-4)
    assert_allclose(gradient, [*differences, 0], atol=1e-3)


def test_a_level_whose_rows_are_all_far_out_is_held_by_the_order_or_by_each_other():
    rng = np.random.default_rng(0)
    x, z = np.r_[np.arange(60) % 2 * 2, 1, 1], rng.normal(size=60)
    y = rng.random(60) < special.expit(2 * z + x[:60] - 1)
    for formula, far, ends in [("increasing(x)", [-40, -50], [0, 0]), ("C(x)", [-15, 18], [0, 1])]:
        table = {"x": x, "z": np.r_[z, far], "y": np.r_[y, ends]}
        fit = oj.regression(f"y ~ {formula} + z", table, family="binomial")
        assert fit.converged and np.isfinite(fit.to_frame().estimate).all()


@pytest.mark.slow
def test_float32_says_when_it_cannot_hold_a_far_out_covariate():
    rng = np.random.default_rng(0)
    z = np.r_[1e9, rng.normal(size=39)]
    y = np.float32(rng.random(40) < special.expit(z))

    def fit(y):
        return oj.regression("~ z", {"z": z}, y=y, family="binomial")

    assert fit(y).converged and not jax.jit(fit)(y).converged


@pytest.mark.parametrize(
    ("term", "sign", "family"),
    [
        ("concave(x)", 1, "normal"),
        pytest.param("convex(x)", -1, "poisson", marks=pytest.mark.slow),
        pytest.param("concave(x, 'increasing')", 1, "poisson", marks=pytest.mark.slow),
        pytest.param("convex(x, 'decreasing')", -1, "gamma", marks=pytest.mark.slow),
    ],
)
def test_curved_terms_over_six_decades_in_float32(term, sign, family, solver):
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(8), 3)
    table = {"x": np.r_[0, 10.0 ** np.arange(7)][level], "z": rng.normal(size=24)}
    eta = sign * level / 3 + table["z"] / 4
    mean = eta if family == "normal" else np.exp(eta)
    direction = rng.normal(size=24) * (1 if family == "normal" else mean)

    def fitted(y):
        fit = oj.regression(f"~ {term} + z", table, y=y, family=family)
        return fit.fitted, fit.converged

    def with_derivative(y, change):
        return jax.jvp(fitted, (y,), (change,), has_aux=True)

    found, derivative, converged = jax.jit(with_derivative)(np.float32(mean), np.float32(direction))
    assert converged
    assert_allclose(found, mean, rtol=2e-5, atol=2e-5)
    # These means are strictly inside the cone, so nearby the fit is that of a free factor.
    design = np.column_stack([np.eye(8)[level], table["z"]])
    slope, root = (
        (np.ones(24) if family == "normal" else mean),
        (mean**0.5 if family == "poisson" else np.ones(24)),
    )
    change = np.linalg.lstsq(design * root[:, None], root * direction / slope, rcond=None)[0]
    assert_allclose(derivative / slope, design @ change, atol=1e-3)
