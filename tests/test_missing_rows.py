"""A row of a batch with no data is missing, in every function of the table of cases."""

import functools
import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from quick_compiling import QUICK_OPTIONS

import ordjax as oj
from ordjax._check.cases import CASES

pytestmark = [pytest.mark.x64, pytest.mark.filterwarnings("error", "ignore:.*holds fractions")]

IS_EMPTY = np.array([[False], [True], [False]])
X, GROUPS = np.arange(1.0, 7), [0, 0, 1, 1, 2, 2]
OUTCOMES = np.array([0, 0, 1, 1, 0, 1])


def masked(y):
    return np.ma.array(y, mask=np.broadcast_to(IS_EMPTY, y.shape))


def with_inf(w):
    variances = jnp.where(w > 0, 1 / jnp.where(w > 0, w, 1), np.inf)[..., :3, None, None]
    return jnp.where(np.eye(2) > 0, variances, 0.1)


# In these, the case's `w` is no weight, so a mask marks the row. Those with None have no way to lack data.
MARKED = {
    "soft_rank": lambda y, w: oj.soft_rank(y, 0.1, where=w > 0),
    "soft_sort": lambda y, w: oj.soft_sort(y, 5, where=w > 0),
    "mle, covariance": None,
    "confidence_interval, differences": None,
    "cyclic_convergence_rate": None,
    "regression, cox": lambda y, w: (
        oj.regression("~ decreasing(x)", {"x": GROUPS}, y=y, weights=w, events=X > 0, family="cox").loglik
    ),
    "regression, poisson": lambda y, w: (
        oj.regression("~ increasing(x)", {"x": GROUPS}, y=9 * y, weights=w, offset=y, family="poisson").loglik
    ),
    "multivariate_mle": lambda y, w: oj.multivariate_mle(y.reshape(-1, 2, 3), with_inf(w)).estimate,
    "isotonic_curve": lambda y, w: oj.isotonic_curve(X, y, w)(2 + y[..., :2]),
    "isotonic_curve, quantile": lambda y, w: oj.isotonic_curve(X, y, w, quantile=0.5, centered=True)(X),
    "calibration": lambda y, w: oj.calibration(y, OUTCOMES, w).miscalibration,
    "distributional_regression": lambda y, w: oj.distributional_regression(X, y, w).cdf(2 + y, 0.5),
    "order_test, jonckheere": lambda y, w: (
        oj.order_test(oj.mle(y, groups=GROUPS, weights=w > 0), method="jonckheere").pvalue
    ),
    "confidence_interval, calibration": lambda y, w: (
        oj.confidence_interval(oj.calibration(y, OUTCOMES, w > 0)).upper
    ),
}
MASKED = {
    "convex_minorant": lambda y: oj.convex_minorant(X, y),
    "concave_majorant": lambda y: oj.concave_majorant(X, y),
    "dominated_cdf": lambda y: oj.dominated_cdf(y, lambda x: -jnp.expm1(-x))(X / 7),
    "ordered_cdfs": lambda y: oj.ordered_cdfs(y, y + 0.1)[0](X / 7),
    "grenander": lambda y: oj.grenander(y)(X / 7),
    "monotone_hazard": lambda y: oj.monotone_hazard(y).cdf(X / 7),
}
WEIGHTED = {name: MARKED.get(name, case.function) for name, case in CASES.items() if name not in MASKED}
WEIGHTED = {name: function for name, function in WEIGHTED.items() if function}
QUICK = ("pava, bounds", "mle, binomial", "isotonic_curve")


def inputs():
    y, w = (x.astype(float) for x in CASES["pava"].inputs(3))
    return y, np.where(IS_EMPTY, 0, w)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in WEIGHTED]
)
def test_a_plain_call_goes_on(name):
    y, w = inputs()
    values = np.asarray(WEIGHTED[name](y, w))
    assert np.isnan(values[1]).all()
    assert_allclose(values[::2], WEIGHTED[name](y[::2], w[::2]), rtol=1e-9, atol=1e-12, equal_nan=False)


@pytest.mark.parametrize("name", MASKED)
def test_a_masked_row(name):
    y = inputs()[0]
    values = np.asarray(MASKED[name](masked(y)))
    assert np.isnan(values[1]).all()
    assert_allclose(values[::2], MASKED[name](y[::2]), equal_nan=False)
    with pytest.raises(ValueError, match="nothing to fit"):
        MASKED[name](masked(y)[1])


def check_gradients(function, is_empty=IS_EMPTY[:, 0]):
    def pulled(y, w):
        values, pull = jax.vjp(function, y, w)
        return values, pull(jnp.where(jnp.isnan(values), 0, values))

    y, w = inputs()
    values, gradients = jax.jit(pulled, compiler_options=QUICK_OPTIONS)(y, w)
    assert np.isnan(values[is_empty]).all() and np.isfinite(values[~is_empty]).all()
    assert np.isfinite(gradients).all() and not np.array(gradients)[:, 1].any() and np.any(gradients)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in WEIGHTED if CASES[x].has_gradient],
)
def test_the_gradient_is_zero(name):
    check_gradients(WEIGHTED[name])


def by_mle(y, w, **options):
    return oj.mle(y.ravel(), weights=w.ravel(), groups=GROUPS * 3, by=np.arange(18) // 6, **options)


def by_regression(y, w):
    table = {"x": GROUPS * 3, "site": np.arange(18) // 6}
    return oj.regression(
        "~ increasing(x)", table, y=y.ravel(), weights=w.ravel(), offset=y.ravel() ** 2, by="site"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda y, w: by_mle(y, w, scale=y[0, 0], lower=y[0, 1] / 9).loglik,
        lambda y, w: by_mle(y, w, family="gamma", shape=y[0, 0]).loglik,
        lambda y, w: by_regression(y, w).loglik,
    ],
)
def test_an_empty_subgroup(function):
    check_gradients(function)


FITS = {
    "mle": lambda y, w: oj.mle(y, weights=w, groups=GROUPS),
    "mle, by": by_mle,
    "mle, quasi": lambda y, w: oj.mle(
        90 * y, exposure=w * 0 + 1, weights=w, groups=GROUPS, family="poisson", dispersion="estimate"
    ),
    "mle, clusters": lambda y, w: oj.mle(y, weights=w, groups=GROUPS, cluster=X),
    "regression": lambda y, w: oj.regression("~ increasing(x)", {"x": GROUPS}, y=y, weights=w),
    "regression, smooth": lambda y, w: oj.regression(
        "~ increasing(x, smooth=True)", {"x": X}, y=y, weights=w
    ),
    "cox": lambda y, w: oj.regression(
        "~ increasing(x)", {"x": GROUPS}, y=y, weights=w > 0, events=X > 0, family="cox"
    ),
    "curve": lambda y, w: oj.isotonic_curve(X, y, w),
    "calibration": lambda y, w: oj.calibration(y, OUTCOMES, w > 0),
    "conditional": lambda y, w: oj.distributional_regression(X, y, w),
    "current_status": lambda y, w: oj.current_status(X, OUTCOMES * (w > 0), w > 0),
    "interval_censored": lambda y, w: oj.interval_censored(y, y + 0.3, w),
    "ihra_cdf": lambda y, w: oj.ihra_cdf(X, y * w, w),
    "binary": lambda y, w: oj.correlated_binary_mle(np.c_[OUTCOMES, OUTCOMES[::-1]], w),
    "multivariate": lambda y, w: oj.multivariate_mle(y.reshape(3, 2, 3), with_inf(w)),
    "multivariate, rows": lambda y, w: oj.multivariate_mle(np.ma.stack([masked(y), y**3], -1), groups=GROUPS),
}
STEPS = {
    "mle": [
        oj.order_test,
        oj.confidence_interval,
        oj.control_test,
        oj.goric,
        functools.partial(oj.order_test, method="permutation"),
    ],
    "mle, by": [oj.order_test, oj.confidence_interval],
    "mle, quasi": [oj.order_test],
    "mle, clusters": [oj.order_test, oj.confidence_interval, oj.control_test],
    "regression": [oj.order_test, oj.confidence_interval, oj.goric],
    "current_status": [oj.confidence_interval],
    "binary": [oj.order_test],
    "multivariate": [oj.order_test],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_tables_count_the_rows_and_pictures_skip_them(name):
    fit = FITS[name](*inputs())
    for result in (pickle.loads(pickle.dumps(fit)), *(step(fit) for step in STEPS.get(name, ()))):
        assert "No data, and so NaN: 1 of 3 problems." in (text := str(result))
        assert "BAD INPUT" not in text and "NOT CONVERGED" not in text and "were bad" not in text
        oj.plot(result)
        plt.close("all")
    assert "No data" not in str(fit.select(0))


def test_two_axes_of_p_values_are_a_map():
    y, w = inputs()
    test = oj.order_test(oj.mle(np.stack([y, y[:, ::-1]]), weights=w, scale=0.2))
    cells = oj.plot(test).collections[0].get_array()
    assert_allclose(cells.filled(np.nan), test.pvalue)
    assert cells.mask.tolist() == [[False, True, False]] * 2
    plt.close("all")


@pytest.mark.slow
def test_posteriors_go_on():
    fit = oj.mle(inputs()[0], weights=inputs()[1], scale=0.2)
    comparison = oj.bayes.compare(fit, method="projection")
    assert np.isnan(comparison.draws).all(axis=(0, 2)).tolist() == [False, True, False]
    assert np.isnan(comparison.predict([1, 2])).all(axis=(0, 2)).tolist() == [False, True, False]
    assert comparison.idata.observed_data["y"].shape == (12,)
    factor = oj.bayes.bayes_factor(fit)
    assert np.isnan(factor.value).tolist() == [False, True, False]
    assert all("1 of 3 problems" in str(result) for result in (comparison, factor))
    oj.plot(comparison)
    with pytest.raises(ValueError, match="has no data"):
        comparison.select(1)
