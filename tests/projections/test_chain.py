import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal
from reference import project_by_solver
from scipy.optimize import isotonic_regression

import ordjax as oj

METHODS = ["native", "stack", "parallel", "recursive", "minmax"]
every_method = pytest.mark.parametrize("method", METHODS)
ROWS, LENGTH = 24, 37
nan = np.nan


def by_scipy(y, weights):
    return np.array([isotonic_regression(a, weights=b).x for a, b in zip(y, weights, strict=True)])


def kinds_of_data(rng, length):
    ramp, noise = np.linspace(0, 3, length), rng.normal(size=length)
    drop = np.append(ramp[:-1], -2.0 * length)
    return np.array(
        [ramp + noise, ramp, -ramp, 0 * ramp, np.arange(length) % 5, noise.cumsum(), drop, noise > 0]
    )


def problem(seed=0):
    rng = np.random.default_rng(seed)
    y = np.concatenate([kinds_of_data(rng, LENGTH) for _ in range(3)])
    return y, rng.uniform(0.1, 2, y.shape)


@every_method
@pytest.mark.x64
def test_agrees_with_scipy_at_any_scale(method):
    y, weights = problem()
    expected = by_scipy(y, weights)
    for unit, weight_unit in [(1, 1), (1e306, 1), (1e-290, 1e-290), (1, 8e307), (1e200, 1e200)]:
        assert_allclose(oj.pava(unit * y, weight_unit * weights, method=method) / unit, expected, atol=1e-12)
    weights **= 20
    assert_allclose(oj.pava(y, weights, method=method), by_scipy(y, weights), atol=1e-11)


@every_method
@pytest.mark.x64
def test_monotone_data_come_back_exactly(method):
    y, weights = problem()
    y = np.sort(y / 7)
    assert_array_equal(oj.pava(y, weights, method=method), y)


@every_method
def test_a_missing_entry_takes_its_neighbours_fit(method):
    y, weights = problem()
    observed = np.random.default_rng(1).random(y.shape) < np.linspace(0.1, 0.9, ROWS)[:, None]
    observed[:, 20] = True
    fitted = oj.pava(np.where(observed, y, nan), weights * observed, method=method)
    for row, seen in enumerate(observed):
        expected = isotonic_regression(y[row, seen], weights=weights[row, seen]).x
        assert_allclose(fitted[row], expected[np.maximum(seen.cumsum() - 1, 0)], atol=1e-12)


@every_method
@pytest.mark.x64
def test_a_bad_row_is_nan_and_changes_no_other(method):
    y, weights = problem()
    clean, _ = jax.vjp(lambda y, w: oj.pava(y, w, method=method), y, weights)
    y[0, 3], y[1, 0], weights[2, 5], weights[3], weights[4, -1], weights[5, 0] = (
        nan,
        np.inf,
        -1,
        -1,
        nan,
        np.inf,
    )
    fitted, pull_back = jax.vjp(lambda y, w: oj.pava(y, w, method=method), y, weights)
    assert_array_equal(fitted[6:], clean[6:])
    for result in (fitted, *pull_back(jnp.ones_like(fitted))):
        assert np.isnan(result[:6]).all()
        assert np.isfinite(result[6:]).all()


@every_method
@pytest.mark.x64
def test_bounds_agree_with_a_general_solver(method):
    y, weights = problem()
    rng = np.random.default_rng(2)
    weights[::2, 4:9] = 0
    inside = -np.sort(rng.normal(size=y.shape))
    lower, upper = (
        inside + sign * np.where(rng.random(y.shape) < 0.3, rng.random(y.shape), np.inf) for sign in (-1, 1)
    )
    fitted = np.asarray(oj.pava(-y, weights, increasing=False, lower=lower, upper=upper, method=method))
    assert (np.diff(fitted) <= 0).all() and (lower <= fitted).all() and (fitted <= upper).all()
    edges = [(i + 1, i) for i in range(LENGTH - 1)]
    for row, seen in enumerate(weights > 0):
        expected = project_by_solver(-y[row], weights[row], edges, lower[row], upper[row])
        assert_allclose(fitted[row, seen], expected[seen], atol=2e-6)


@pytest.mark.parametrize(("method", "length"), [("native", 100_001), ("stack", 100_001), ("parallel", 5000)])
def test_long_float32_rows_keep_their_digits(method, length):
    rng = np.random.default_rng(3)
    y = (1000 + kinds_of_data(rng, length)).astype("float32")
    weights = rng.uniform(0.1, 2, y.shape).astype("float32")
    fitted = oj.pava(y, weights, method=method)
    assert fitted.dtype == jnp.float32
    assert_allclose(fitted, by_scipy(y.astype(float), weights.astype(float)), rtol=1e-6)


@pytest.mark.parametrize("method", ["native", "stack"])
@pytest.mark.x64
def test_derivatives_match_finite_differences(method):
    rng = np.random.default_rng(4)
    ramp = np.linspace(0, 3, 12)
    y, weights = ramp + rng.normal(size=(4, 12)), rng.uniform(0.5, 2, (4, 12))
    lower, upper = ramp - rng.uniform(0.1, 1, (4, 12)), ramp + rng.uniform(0.1, 1, 12)

    @jax.jit
    def fits(y, weights, lower, upper):
        bounded = oj.pava(y, weights, lower=lower, upper=upper, method=method)
        return bounded + oj.pava(-y, weights, increasing=False, upper=-upper[3], method=method) ** 2

    check_grads(fits, (y, weights, lower, upper), order=1, eps=1e-7)
    smooth = jax.jit(lambda y, weights: oj.pava(y, weights, method=method))
    check_grads(smooth, (y, weights), order=2, eps=1e-6)


@pytest.mark.parametrize("method", ["native", "stack"])
def test_a_missing_entry_has_zero_derivative(method):
    first = jax.grad(lambda y, w: oj.pava(y, w, method=method)[1], (0, 1))
    in_y, in_weights = first(jnp.array([3, nan, 1, 5]), jnp.array([1.0, 0, 1, 1]))
    assert_allclose(in_y, [0.5, 0, 0.5, 0])
    assert_allclose(in_weights, [0.5, 0, -0.5, 0])


@pytest.mark.x64
def test_the_native_derivative_of_a_long_row():
    rng = np.random.default_rng(5)
    y, weights = kinds_of_data(rng, 50_000), rng.uniform(0.1, 2, 50_000)
    fitted, pull_back = jax.vjp(lambda y: oj.pava(y, weights), y)
    # The fit is a projection, so it maps the data to itself, and `weights * y` is pulled back to its image.
    assert_allclose(pull_back(weights * y)[0], weights * fitted, atol=1e-9)


def test_transforms_compose():
    y, weights = (jnp.asarray(x[:3]) for x in problem())
    jacobians = np.stack([jax.jacfwd(oj.pava)(row, weights[0]) for row in y])
    assert_allclose(jax.vmap(jax.jacrev(oj.pava), (1, None))(y.T, weights[0]), jacobians, atol=1e-14)
    _, tangent = jax.jvp(lambda y: jax.vmap(oj.pava, (0, None))(y, weights[0]), (y,), (weights,))
    assert_allclose(tangent, np.einsum("bij,bj->bi", jacobians, weights), atol=1e-14)
    nested = jax.vmap(jax.vmap(oj.pava, (None, 0)), (0, None))(y, weights)
    assert_array_equal(nested, oj.pava(y[:, None], weights))
    with jax.disable_jit():
        assert_array_equal(oj.pava(y[:, None], weights), nested)


def test_infeasible_traced_bounds_spoil_their_row():
    def total(y, lower, upper):
        return oj.pava(y, lower=lower, upper=upper).sum()

    y = jnp.array([[2.0, 0], [2, 0]])
    for lower in (jnp.array([[0.0, 1.5], [3, 0]]), jnp.array([1.5, 9])):
        value, gradients = jax.vmap(jax.value_and_grad(total, (0, 1)), (0, 0, None))(
            y, lower, jnp.array([4.0, 2])
        )
        assert value[0] == 3
        assert all(np.isnan(x[1]).all() and np.isfinite(x[0]).all() for x in (value, *gradients))


def test_any_axis():
    rng = np.random.default_rng(6)
    y, weights = rng.normal(size=(3, 5, 4)), rng.uniform(0.5, 2, (5, 1))
    expected = np.apply_along_axis(lambda row: isotonic_regression(row, weights=weights[:, 0]).x, 1, y)
    assert_allclose(oj.pava(y, weights, axis=1), expected)
    assert_allclose(oj.pava(y, weights[:, 0], axis=-2, lower=0), np.maximum(expected, 0))
    y[2, 4, 1] = nan
    assert np.isfinite(oj.pava(np.ma.masked_invalid(y), weights[:, 0], axis=1)).all()
    with pytest.raises(ValueError, match=r"y\[2, 4, 1\] = nan"):
        oj.pava(y, axis=1)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.x64
def test_the_type_is_kept(dtype):
    assert oj.pava(jnp.array([2, 1], dtype), np.ones(2), lower=0).dtype == dtype


@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)])
def test_empty_arrays(shape):
    assert oj.pava(np.zeros(shape), np.ones(shape)).shape == shape


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([[1, 2], [3, nan]], {}, r"y\[1, 1\] = nan: y must be finite"),
        ([1, 2], {"weights": [1, -1]}, r"weights\[1\] = -1: weights must"),
        ([[1, 2], [3, 4]], {"weights": [[0, 0], [0, 0]]}, r"weights\[0, :\]: all weights"),
        ([1, 2], {"weights": [1, 1, 1]}, r"weights has shape \(3,\)"),
        ([1, 2], {"lower": 2, "upper": 1}, "lower = 2 and upper = 1"),
        ([1, 2], {"lower": [0, nan]}, r"lower\[1\] = nan"),
        ([1, 2], {"lower": [0, 3], "upper": [1, 4], "increasing": False}, r"upper\[0\] = 1: lower is above"),
        (1.0, {}, "y must have at least one axis"),
        ([1, 2], {"axis": 1}, "axis 1 is out of range"),
        ([1, 2], {"method": "fast"}, "method must be one of"),
        ([1, 2], {"increasing": "decreasing"}, "increasing must be one of"),
        (np.zeros(4097), {"method": "minmax"}, "limit is 4,096"),
        (np.zeros(20_001), {"method": "recursive"}, "limit is 20,000"),
    ],
)
def test_errors_name_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        oj.pava(y, **options)


def test_a_bad_constant_raises_inside_jit():
    with pytest.raises(ValueError, match=r"weights\[1\]"):
        jax.jit(lambda y: oj.pava(y, [1, -1]))(jnp.zeros(2))


@pytest.mark.parametrize("length", [2, 3, 10, 255, 256, 257, 1000, 7000, 40_000])
def test_each_path_of_the_kernel_rounds_the_float64_answer(length):
    rng = np.random.default_rng(length)
    y = (1000 + np.concatenate([kinds_of_data(rng, length) for _ in range(3)])[:-3]).astype(np.float32)
    weights = rng.uniform(0.1, 2, y.shape).astype(np.float32)
    expected = by_scipy(y.astype(float), weights.astype(float))
    fitted = oj.pava(y, weights)
    assert fitted.dtype == np.float32
    assert (abs(np.asarray(fitted, float) - expected) <= np.spacing(abs(expected).astype(np.float32))).all()
    assert_array_equal(oj.pava(-jnp.asarray(y), jnp.asarray(weights), increasing=False), -fitted)
    assert_array_equal(oj.pava(np.asfortranarray(y), weights)[4], oj.pava(y[4], weights[4]))


def test_lone_values_and_ties_keep_their_bits_beside_a_pool():
    y = np.array([0.1, 0.1, 0.1, 0.7, 0.3, 0.9, 1.1, 1.1])
    weights = np.random.default_rng(0).uniform(0.1, 2, (50, len(y)))
    with jax.enable_x64(True):
        fitted = np.asarray(oj.pava(y, weights))
    assert (np.delete(fitted - y, [3, 4], axis=-1) == 0).all()
