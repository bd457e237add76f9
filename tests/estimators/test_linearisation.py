"""Scores and information, against JAX's derivatives of log-likelihoods that are written out here."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax._backend import public, route
from ordjax._estimators.linearisation import linearise

ROWS, LEVELS, LITTERS = 240, 4, 6
LOG_DENSITY = {
    "normal": lambda y, eta: -((y - eta) ** 2) / 2,
    "binomial": lambda y, eta: y * eta - jnp.logaddexp(0, eta),
    "poisson": lambda y, eta: y * eta - jnp.exp(eta),
}
STEP = np.array([0.0, 0.3, -0.2, 0.5])


def study(family, seed=0, sites=3):
    rng, row = np.random.default_rng(seed), np.arange(ROWS)
    table = pd.DataFrame({"dose": row % LEVELS, "z": rng.normal(size=ROWS), "half": row // (ROWS // 2)})
    table["litter"], table["site"] = rng.integers(LITTERS, size=ROWS), rng.permutation(ROWS) % sites
    eta = (0.15 * table.dose + 0.3 * table.z).to_numpy()
    table["y"] = {
        "normal": 50 + 7 * (eta + rng.normal(size=ROWS)),
        "binomial": 1.0 * (eta + rng.logistic(size=ROWS) > 0),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
    }[family]
    return table


@public
def offered(fit, litters, about="null", count=LITTERS):
    model = linearise(fit, about)
    scores = model.scores(litters, count)
    change = scores - model.scores(litters, count, STEP.astype(scores.dtype))
    return model.estimate(), model.information(), scores, change, *model.dispersion()


def by_differentiation(family, table, effects, others):
    """The information and the litters' scores and their change, once `others` are fitted and profiled out."""
    design = np.column_stack([np.eye(LEVELS)[table.dose], others])

    def by_litter(parameters):
        return LOG_DENSITY[family](table.y.to_numpy(), design @ parameters) @ np.eye(LITTERS)[table.litter]

    with jax.enable_x64():
        derivatives = jax.jit(lambda x: (jax.jacfwd(by_litter)(x), -jax.hessian(by_litter)(x)))
        parameters = np.append(effects, np.zeros(others.shape[1]))
        for _ in range(12):
            scores, hessians = map(np.asarray, derivatives(parameters))
            whole = hessians.sum(axis=0)
            parameters[LEVELS:] += np.linalg.solve(whole[LEVELS:, LEVELS:], scores.sum(axis=0)[LEVELS:])
    moves = np.vstack([np.eye(LEVELS), -np.linalg.solve(whole[LEVELS:, LEVELS:], whole[LEVELS:, :LEVELS])])
    return moves.T @ whole @ moves, scores @ moves, moves.T @ hessians @ moves @ STEP


@pytest.mark.parametrize("about", ["null", "ordered", "free"])
@pytest.mark.parametrize("family", LOG_DENSITY)
def test_scores_and_information_are_the_derivatives(family, about):
    table = study(family)
    means = oj.mle("y", groups="dose", data=table, family=family)
    regression = oj.regression("y ~ increasing(dose) + z + C(site)", table, family=family)
    for fit, others in ((means, np.eye(ROWS, 0)), (regression, np.c_[table.z, np.eye(3)[table.site]])):
        estimate, *found, dispersion, df = offered(fit, table.litter.to_numpy(), about)
        for own, expected in zip(found, by_differentiation(family, table, estimate, others), strict=True):
            assert_allclose(own, expected, atol=1e-6)
        assert (np.ptp(estimate) == 0) == (about == "null")
        assert about != "free" or np.abs(found[1].sum(axis=0)).max() < 1e-6
        design = np.c_[np.eye(LEVELS)[table.dose], others[:, :-1]]
        left, squares = ROWS - design.shape[1], np.linalg.lstsq(design, table.y)[1][0]
        assert_allclose((dispersion, df), (squares / left, left) if family == "normal" else (1, np.inf))


def test_a_large_factor_and_a_second_term_are_profiled_out():
    table = study("normal", sites=80)
    fit = oj.regression("y ~ increasing(dose) + z + C(site)", table)
    estimate, *found, _, _ = offered(fit, table.litter.to_numpy())
    other = oj.regression("y ~ increasing(site) + increasing(dose) + z", table)
    second = public(lambda fit: linearise(fit, "null", "dose").scores(table.litter.to_numpy(), LITTERS))(
        other
    )
    expected = by_differentiation("normal", table, estimate, np.c_[table.z, np.eye(80)[table.site]])
    for own, wanted in zip([*found, second], [*expected, expected[1]], strict=True):
        assert_allclose(own, wanted, atol=1e-6)


FITS = {
    "means": lambda y, table, **options: oj.mle(y, groups="dose", data=table, **options),
    "regression": lambda y, table, **options: oj.regression("~ increasing(dose) + z", table, y=y, **options),
}


@pytest.mark.parametrize("fitter", FITS.values(), ids=FITS)
def test_subgroups_batches_and_transforms_give_each_problem_its_own(fitter):
    table = study("normal")
    y, litters = np.stack([table.y, study("normal", 1).y]), table.litter.to_numpy()
    together = offered(fitter(y[0], table, by="half"), litters)
    for half, part in table.groupby("half"):
        alone = offered(fitter(part.y.to_numpy(), part), part.litter.to_numpy())
        for own, wanted in zip(together, alone, strict=True):
            assert_allclose(own[half], wanted, atol=1e-8)
    traced = jax.jit(jax.vmap(lambda y: offered(fitter(y, table), litters)))(y)
    alone = offered(fitter(y[1], table), litters)
    for own, batched, wanted in zip(traced, offered(fitter(y, table), litters), alone, strict=True):
        assert_allclose(batched[1], wanted, atol=1e-8)
        assert_allclose(own[1], wanted, atol=2e-3)


def test_correlated_estimates_have_one_score():
    y, covariance = np.array([0.3, 0.1, 0.9, 1.4]), 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    fit, precision = oj.mle(y, covariance=covariance), np.linalg.inv(covariance)
    estimate, information, scores, change, *_ = offered(fit, np.zeros(4, int), count=1)
    assert_allclose(estimate, precision.sum(axis=0) @ y / precision.sum())
    assert_allclose(information, precision, atol=1e-12)
    assert_allclose([scores[0], change[0]], [precision @ (y - estimate), precision @ STEP], atol=1e-12)
    with pytest.raises(ValueError, match="no rows"):
        offered(fit, np.arange(4))


def test_constraints_bind_on_the_null_space():
    table = study("normal")
    for fit, shape in (
        (oj.mle("y", groups="dose", data=table), (3, 1)),
        (oj.regression("y ~ convex(dose) + increasing(site) + z", table), (4, 3)),
    ):
        with route():
            model = linearise(fit, "ordered")
            normals, null, estimate = model.constraints(), model.null_space(), model.estimate()
        assert (len(normals), null.shape[1]) == shape and np.linalg.matrix_rank(null) == shape[1]
        assert_allclose(normals @ null, 0, atol=1e-12)
        assert (normals @ estimate > -1e-9).all() and (normals @ estimate > 0.01).any()
