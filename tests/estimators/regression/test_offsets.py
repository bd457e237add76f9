"""An offset is honoured by the fit and by all that follows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import ordjax as oj

FORMULA = "y ~ increasing(dose) + z"


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    dose, z, time = np.arange(48) % 4, rng.normal(size=48), np.exp(rng.uniform(0, 7, 48))
    y = rng.poisson(time * np.exp(0.1 * np.minimum(dose, 1) + 0.2 * z - 1)).astype(float)
    y[5] = np.nan
    return pd.DataFrame(
        {"y": y, "dose": dose, "z": z, "time": time, "o": np.log(time), "site": np.arange(48) // 24}
    )


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.parametrize("family", ["poisson", "normal", "gamma"])
def test_an_offset_is_an_exposure_or_a_change_of_the_response(table, family, by):
    table["y"] += family == "gamma"
    fit = oj.regression(FORMULA, table, family=family, offset="o", by=by)
    if family == "poisson":
        same = oj.regression(FORMULA, table, family=family, exposure="time", by=by)
    else:
        moved = table.y - table.o if family == "normal" else table.y / table.time
        same = oj.regression(FORMULA, table.assign(y=moved), family=family, by=by)
    means = np.asarray(same.fitted) + table.o if family == "normal" else np.asarray(same.fitted) * table.time
    assert_allclose(fit.fitted, means, rtol=1e-5, atol=1e-4)
    assert_allclose(fit.predict(table, offset="o"), means, rtol=1e-5, atol=1e-4)
    assert_allclose(fit.predict(table, offset=0), same.fitted, rtol=1e-5)
    assert_allclose(fit.unrestricted.coef["z"], same.unrestricted.coef["z"], rtol=1e-5)
    assert_allclose(oj.order_test(fit).pvalue, oj.order_test(same).pvalue, rtol=1e-4)
    limits = (oj.confidence_interval(x).to_frame()[["lower", "upper"]] for x in (fit, same))
    assert_allclose(*limits, rtol=1e-4, atol=1e-6)
    if by:
        assert_allclose(fit.select(1).fitted, means[24:], rtol=1e-5, atol=1e-4)
    with pytest.raises(ValueError, match="as offset, or 0"):
        fit.predict(table)


def test_a_logistic_offset_and_its_gradient():
    rng = np.random.default_rng(1)
    dose, z = np.arange(60) % 3, 3 * rng.normal(size=60)
    y = (rng.logistic(size=60) < z + (dose == 1)).astype(float)

    def loss(steps, slope):
        eta = np.cumsum(steps)[dose] + slope * z
        return (np.logaddexp(0, eta) - y * eta).sum()

    def profile(slope):
        return minimize(
            loss, np.zeros(3), (slope,), bounds=[(None, None), (0, None), (0, None)], tol=1e-13
        ).fun

    def fit(slope):
        return oj.regression("~ increasing(dose)", {"dose": dose}, y=y, family="binomial", offset=slope * z)

    assert_allclose(-fit(np.array([[0.5], [2.0]])).loglik, [profile(0.5), profile(2.0)], rtol=1e-6)
    change = jax.jit(jax.jacfwd(lambda slope: fit(slope).fitted))(0.5)
    assert_allclose(change, (fit(0.51).fitted - fit(0.49).fitted) / 0.02, atol=1e-3)


def test_gaps_and_bad_values(table):
    table.loc[7, "o"] = np.nan
    fit = oj.regression(FORMULA, table, family="poisson", offset="o")
    assert np.flatnonzero(np.isnan(fit.fitted)).tolist() == [7]
    assert_allclose(fit.loglik, oj.regression(FORMULA, table.drop(7), family="poisson", offset="o").loglik)
    with pytest.raises(ValueError, match=r"offset\[7\] = nan"):
        oj.regression(FORMULA, table, offset=table.o.to_numpy())


def test_a_traced_column_points_to_the_offset():
    with pytest.raises(ValueError, match=r"data\['z'\] is traced.*as offset"):
        jax.jit(lambda z: oj.regression("y ~ z", {"y": np.ones(3), "z": z}))(jnp.ones(3))


@pytest.mark.parametrize("family", ["poisson", "normal"])
def test_the_posterior_has_the_offset(table, family):
    from ordjax.bayes._models.read import problem_of

    fit = oj.regression(FORMULA, table, family=family, offset="o", dispersion=1)
    problem = problem_of(fit)
    assert_allclose(problem.likelihood.pointwise({"mean": problem.mle}).sum(), fit.loglik, rtol=1e-3)


def test_a_networks_column_of_outputs_is_not_silently_a_batch():
    table, column = {"x": [1, 2, 3, 4], "y": [1.0, 3, 2, 5]}, np.arange(4.0)[:, None]
    with pytest.warns(UserWarning, match=r"offset.ravel\(\)"):
        oj.regression("y ~ increasing(x)", table, offset=column)
    fit = oj.regression("y ~ increasing(x)", table, offset=column.ravel())
    with pytest.warns(UserWarning, match=r"offset.ravel\(\)"):
        fit.predict(table, offset=column)
