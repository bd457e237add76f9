"""Curves and calibration, against scikit-learn and against exhaustive search."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.isotonic import IsotonicRegression

import ordjax as oj

POINTS = np.linspace(-1, 11, 37)


def problems(seed, rows=20, size=30):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 21, (rows, size)) / 2
    weights = rng.integers(0, 4, x.shape).astype(float)
    weights[:, 0] = 1
    return x, x / 3 + rng.normal(size=x.shape), weights


@pytest.mark.x64
@pytest.mark.parametrize("increasing", [True, False])
def test_agrees_with_scikit_learn(increasing):
    x, y, weights = problems(0)
    y = y if increasing else 3 - y
    hidden = (np.where(weights > 0, values, np.nan) for values in (x, y))
    curve = oj.isotonic_curve(*hidden, weights, increasing=increasing, lower=0.5, upper=2.8)
    for outside in ("clip", "nan"):
        peer = IsotonicRegression(y_min=0.5, y_max=2.8, increasing=increasing, out_of_bounds=outside)
        expected = [peer.fit(*row).predict(POINTS) for row in zip(x, y, weights, strict=True)]
        assert_allclose(curve(POINTS, outside=outside), expected, atol=1e-12)
    levels = curve(POINTS)
    doses = curve.inverse(levels)
    assert_allclose(curve(doses), levels, atol=1e-12)
    assert (doses <= np.maximum(POINTS, np.where(weights > 0, x, np.inf).min(-1, keepdims=True)) + 1e-9).all()
    assert np.isnan(curve.inverse(np.where(levels > 1, 2.9, 0.4))).all()


def test_float64_positions_stay_distinct_in_float32():
    rng = np.random.default_rng(1)
    x = np.append(0, 1.7e9 + rng.integers(0, 2000, 2999) / 4)
    y = np.argsort(np.argsort(x)) / 100 + rng.normal(size=x.size)
    curve, points = oj.isotonic_curve(x, y), x + 0.1
    assert curve(points).dtype == np.float32
    expected = IsotonicRegression(out_of_bounds="clip").fit(x, y).predict(points)
    assert_allclose(curve(points), expected, atol=5e-5)


@pytest.mark.x64
def test_centered_curves_join_the_centres_of_the_blocks():
    x, y, weights = problems(2)
    curve = oj.isotonic_curve(x, y, weights, centered=True)
    for row, values in zip(zip(x, y, weights, strict=True), curve(POINTS), strict=True):
        at, response, weight = (column[row[2] > 0] for column in row)
        levels, block = np.unique(
            IsotonicRegression().fit(at, response, weight).predict(at), return_inverse=True
        )
        centres = np.bincount(block, weight * at) / np.bincount(block, weight)
        assert_allclose(values, np.interp(POINTS, centres, levels), atol=1e-12)


@pytest.mark.parametrize("increasing", [True, False])
def test_quantile_curves_are_the_smallest_minimisers(increasing):
    rng = np.random.default_rng(3)
    x, y, weights = (rng.integers(0, top, (80, 11)).astype(float) for top in (5, 6, 3))
    weights[:, 0] = 1
    levels = rng.choice([0.1, 0.25, 1 / 3, 0.5, 0.9], (80, 1))
    fitted = np.asarray(oj.isotonic_curve(x, y, weights, increasing=increasing, quantile=levels)(x))
    candidates = np.array(list(itertools.combinations_with_replacement(range(6), 5)))
    for row in range(80):
        seen = weights[row] > 0
        fits = candidates[:, :: 1 if increasing else -1][:, x[row, seen].astype(int)]
        residuals = y[row, seen] - fits
        losses = (residuals * (levels[row] - (residuals < 0))) @ weights[row, seen]
        assert_array_equal(fitted[row, seen], fits[losses < losses.min() + 1e-9].min(axis=0))


@pytest.mark.x64
@pytest.mark.parametrize("options", [{}, {"centered": True}, {"quantile": 0.3}], ids=str)
def test_derivatives_and_bad_rows(options):
    rng = np.random.default_rng(4)

    def loss(inputs):
        x, y, weights, points = inputs
        curve = oj.isotonic_curve(x, y + 3 * x, weights, upper=3 + weights[0], **options)
        return (curve(points) ** 2).sum() + curve.inverse(curve(points[0]) / 2 + curve(2.0) / 2)

    inputs, direction = rng.uniform(0.1, 1, (2, 4, 12))
    inputs[1] *= 3
    bad = inputs.copy()
    bad[2, 5] = -1
    batch = np.stack([inputs, inputs + 1e-6 * direction, inputs - 1e-6 * direction, bad])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(batch)
    assert_allclose((gradients[0] * direction).sum(), (values[1] - values[2]) / 2e-6, rtol=1e-6)
    assert np.isnan(values[3]) and np.isnan(gradients[3, 1]).all()


def test_extreme_knots_give_finite_answers():
    x = np.float32([[-3e38, 3e38, 3e38], [1, 1 + 2e-7, 1], [2e-38, 2.1e-38, 1], [5, 5, 5], [1, 2, 3]])
    y = np.float32([[0, 2, 2], [0, 2, 0], [0, 2, 3], [1, 2, 3], [7, 7, 7]])
    points = np.float32([[0, np.inf], [1 + 1e-7, -np.inf], [2.05e-38, 0], [5, 9], [0, 2.5]])
    curve = oj.isotonic_curve(x, y)
    assert_allclose(curve(points), [[1, 2], [1, 0], [1, 0], [2, 2], [7, 7]], atol=1e-5)
    assert_allclose(curve.inverse(np.float32([[1], [2], [3], [2], [7]]))[:, 0], [0, 1, 1, 5, 1], atol=1e-6)
    assert oj.isotonic_curve([2.0], [3.0], quantile=0.5, centered=True)(9.0) == 3


def test_dates_and_timestamps():
    stamps = pd.Series(pd.date_range("2024-01-01", periods=4, freq="s", tz="Europe/Paris"))
    curve = oj.isotonic_curve(stamps, [0, 3, 1, 4])
    assert_allclose(curve(stamps + pd.Timedelta("500ms")), [1, 2, 3, 4])
    assert curve.inverse(3) == np.datetime64("2023-12-31T23:00:02.5")
    assert "2024-01-01 00:00:03+01:00" in repr(curve)
    with pytest.raises(ValueError, match="x must hold dates"):
        curve(1.0)
    seconds = 1_700_000_000 + np.arange(4)
    assert oj.isotonic_curve(seconds, [0, 3, 1, 4]).inverse(3) == 1_700_000_002.5
    assert_allclose(jax.jit(lambda x: oj.isotonic_curve(x, [0, 3, 1, 4])(x))(seconds), [0, 2, 2, 4])


def test_points_broadcast_against_the_batch():
    curves = jax.vmap(oj.isotonic_curve, (None, 0))(jnp.arange(2.0), jnp.array([[0.0, 1], [0, 2]]))
    assert_allclose(curves(0.5), [0.5, 1])
    assert_allclose(curves(np.array([0.5, 1]).reshape(2, 1, 1))[..., 0], [[0.5, 1], [1, 2]])
    assert len(curves.to_frame()) == 4
    with pytest.raises(ValueError, match="does not match the batch"):
        curves(np.zeros((3, 2)))


@pytest.mark.x64
def test_calibration_splits_the_brier_score():
    rng = np.random.default_rng(5)
    forecasts = rng.integers(0, 21, (3, 60)) / 20
    outcome = np.ma.array(rng.random(60) < forecasts[0], mask=np.arange(60) % 7 == 0)
    result, seen = oj.calibration(forecasts, outcome), outcome.compressed()
    for model, forecast in enumerate(forecasts[:, ~outcome.mask]):
        recalibrated = IsotonicRegression().fit_transform(forecast, seen)
        score, best, constant = (np.mean((p - seen) ** 2) for p in (forecast, recalibrated, seen.mean()))
        assert_allclose(result.to_frame().iloc[model], [score, score - best, constant - best, constant])
        assert_allclose(result.curve(forecast)[model], recalibrated)


def test_a_calibration_layer_trains():
    rng = np.random.default_rng(6)
    features = rng.normal(size=(200, 2))
    outcome = rng.random(200) < 1 / (1 + np.exp(-3 * features[:, 0]))

    def loss(angle):
        scores = features @ jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        curve = oj.isotonic_curve(scores[:100], outcome[:100], centered=True)
        return jnp.mean((curve(scores[100:]) - outcome[100:]) ** 2)

    angle, step = np.float64(1), jax.jit(lambda angle: angle - 0.3 * jax.grad(loss)(angle))
    for _ in range(100):
        angle = np.float64(step(angle))
    assert abs(angle) < 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oj.isotonic_curve([1, np.nan], [1, 2]), r"x\[1\] = nan"),
        (lambda: oj.isotonic_curve([1, 2], [1, np.nan]), r"y\[1\] = nan"),
        (lambda: oj.isotonic_curve([1, 2], [1, 2], [1, -1]), r"weights\[1\] = -1"),
        (lambda: oj.isotonic_curve([[1], [2]], [1, 2]), "Flatten a column"),
        (lambda: oj.isotonic_curve([1, 2], [1, 2], lower=2, upper=1), "lower must not exceed upper"),
        (lambda: oj.isotonic_curve([1, 2], [1, 2], lower=[0, 1]), "use pava"),
        (lambda: oj.isotonic_curve([1, 2], [1, 2], quantile=1), "strictly between"),
        (lambda: oj.calibration([0.5, 1.5], [0, 1]), r"forecast\[1\] = 1.5"),
        (lambda: oj.calibration([0.5, 0.5], [-1, 1]), r"outcome\[0\] = -1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
