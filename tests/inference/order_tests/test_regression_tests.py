"""Tests of a regression's terms, and the GORIC, against classical tests, `mle` and plain simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ordjax as oj
from ordjax._estimators.regression import linearisation

DIAMOND = oj.orders.chains([0, 1, 3], [0, 2, 3])


def study(rows=40, levels=4, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"a": np.append(np.arange(levels), rng.integers(levels, size=rows - levels))})
    table["b"], table["z"] = rng.integers(2, size=rows), rng.normal(size=rows) + table.a
    table["y"] = rng.normal(np.sin(table.a) / 2 + table.b / 2)
    return table.assign(k=rng.poisson(np.exp(3 + table.y / 4)))


def least_squares(table, *columns):
    design = np.column_stack([np.ones(len(table)), *columns])
    solution, (squares,), *_ = np.linalg.lstsq(design, table.y)
    return solution, squares, np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("method", ["likelihood_ratio", "f_bar"])
def test_two_levels_give_the_one_sided_t_test(method):
    table = study()
    solution, squares, inverse = least_squares(table, table.b, table.z, *(table.a == i for i in (1, 2, 3)))
    t = solution[1] / np.sqrt(inverse[1, 1] * squares / 34)
    rising, falling = (
        oj.regression(f"y ~ {x}(b) + concave(a) + z", table) for x in ("increasing", "decreasing")
    )
    assert_allclose(oj.order_test(rising, "b", method=method).pvalue, stats.t.sf(t, 34), rtol=1e-5)
    assert_allclose(
        oj.order_test(falling, "b", null="ordered", method=method).pvalue, stats.t.sf(t, 34), rtol=1e-5
    )
    assert oj.order_test(falling, "b").pvalue == oj.order_test(rising, "b", null="ordered").pvalue == 1


@pytest.mark.parametrize("order", ["increasing", oj.orders.tree(), DIAMOND])
def test_a_term_alone_agrees_with_mle(order):
    table = study()
    for response, family, nulls in (("y", "normal", ("equal", "ordered")), ("k", "poisson", ("equal",))):
        fit = oj.regression(f"{response} ~ ordered(a, order)", table, family=family)
        means = oj.mle(response, groups="a", data=table, order=order, family=family)
        for null in nulls:
            assert_allclose(*(oj.order_test(x, null=null).pvalue for x in (fit, means)), rtol=1e-5)
        assert_allclose(oj.goric(fit).value, oj.goric(means).value, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "levels"), [("increasing", 5), ("increasing", 12), ("convex", 6), ("convex", 12)]
)
def test_weights_are_the_frequencies_of_a_general_solver(term, levels):
    table = study(60, levels)
    a, rest = table.a.to_numpy()[:, None], [np.ones(60), table.z, *[table.a] * (term == "convex")]
    rays = np.maximum(a - np.arange(1, levels - 1), 0) if term == "convex" else a >= np.arange(1, levels)
    basis = np.linalg.qr(np.column_stack(rest))[0]
    rays, noise = rays - basis @ (basis.T @ rays), np.random.default_rng(0).normal(size=(4000, 60))
    slack = [np.count_nonzero(optimize.nnls(rays, y)[0]) for y in noise]
    test = oj.order_test(oj.regression(f"y ~ {term}(a) + z", table))
    assert_allclose(test.level_probs, np.bincount(slack, minlength=rays.shape[1] + 1) / 4000, atol=0.04)


def test_noise_on_the_rows_agrees_with_quadrature_in_subgroups_that_lack_a_level(monkeypatch):
    fit = oj.regression("y ~ increasing(a) + z", study(80, 6).query("b == 0 or a != 2"), by="b")
    exact = oj.order_test(fit)
    monkeypatch.setattr(linearisation, "_MAX_PARAMETERS", 0)
    simulated = oj.order_test(fit)
    assert (simulated.simulation_error > 0).any() and not exact.simulation_error.any()
    assert_allclose(simulated.level_probs, exact.level_probs, atol=0.04)
    assert exact.level_probs[1, -1] == simulated.level_probs[1, -1] == 0


def test_a_batch_with_gaps_is_its_members():
    table, y = study(), np.random.default_rng(1).normal(size=(3, 40)) + study().a.to_numpy() / 4
    weights = np.array([np.ones(40), table.a != 1, np.arange(40) % 3])
    fit = oj.regression("~ increasing(a) + z", table, y=y, weights=weights)
    for null in ("equal", "ordered"):
        members = (
            oj.regression("~ increasing(a) + z", table, y=own, weights=w)
            for own, w in zip(y, weights, strict=True)
        )
        assert_allclose(
            oj.order_test(fit, null=null).pvalue,
            [oj.order_test(x, null=null).pvalue for x in members],
            rtol=1e-5,
        )


def test_the_order_of_sparse_counts_is_tested_by_the_lesser_statistic():
    fit = oj.regression("k ~ increasing(x)", {"x": [0, 1], "k": [3, 0]}, family="binomial", trials=4)
    pearson = stats.chi2_contingency([[3, 1], [0, 4]], correction=False).statistic
    assert_allclose(oj.order_test(fit, null="ordered").statistic, pearson * 7 / 8, rtol=1e-6)


def test_goric_of_an_even_chain_and_of_no_restriction():
    y = np.array([1.1, 0.9, 2.4, 3.0])
    fits = [oj.mle(y, scale=0.5, order=order) for order in ("increasing", "decreasing")]
    criterion = oj.goric(*fits)
    assert_allclose(criterion.penalty, [25 / 12, 25 / 12, 4], rtol=1e-6)
    assert_allclose(
        criterion.loglik,
        [stats.norm.logpdf(y, x, 0.5).sum() for x in (*(fit.estimate for fit in fits), y)],
        rtol=1e-6,
    )
    assert_allclose(oj.goric(oj.mle(y, covariance=np.eye(4) / 4), fits[1]).value, criterion.value, rtol=1e-6)
    relative = np.exp(-np.asarray(criterion.value[:2]) / 2)
    assert_allclose(oj.goric(*fits, unrestricted=False).weight, relative / relative.sum(), rtol=1e-5)

    table = study()
    small, large = (oj.regression(f"y ~ increasing(a){x}", table) for x in ("", " + z"))
    squares = least_squares(table, table.z, *(table.a == i for i in (1, 2, 3)))[1]
    aic = 40 * np.log(2 * np.pi * np.e * squares / 40) + 2 * 6
    assert_allclose(oj.goric(small, large.unrestricted).value[1:], aic, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit, t: oj.order_test(fit, "z"),
            "term='z' is not the variable of a shaped term. Those are 'a'",
        ),
        (lambda fit, t: oj.order_test(fit.unrestricted), "no constraint to test"),
        (lambda fit, t: oj.order_test(fit, method="jonckheere"), "for a result of mle"),
        (lambda fit, t: oj.order_test(oj.mle([1, 2], scale=1), "a"), "term names a shaped term"),
        (
            lambda fit, t: oj.order_test(oj.regression("y ~ increasing(z)", t), null="ordered"),
            "as many parameters",
        ),
        (
            lambda fit, t: oj.order_test(oj.regression("y ~ increasing(z) + increasing(b)", t), "b"),
            "cannot tell",
        ),
        (lambda fit, t: oj.goric(fit, oj.regression("y ~ increasing(a)", t[1:])), "different data"),
        (lambda fit, t: oj.goric(oj.mle([1.0, 2.0])), "unrestricted=False"),
        (lambda fit, t: oj.goric(oj.mle([1, 2, 1], scale=1, order="unimodal")), "convex cone"),
        (lambda fit, t: oj.goric([fit]), "got list"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(oj.regression("y ~ increasing(a) + z", study()), study())


@pytest.mark.slow
def test_a_traced_batch_is_the_plain_one_and_a_bad_response_is_alone():
    table = study()
    y = np.random.default_rng(0).poisson(8 + table.a / 2, (6, 40)).astype(np.float32)

    def analyse(y):
        fit = oj.regression("~ increasing(a) + z", table, y=y, family="poisson")
        tests = [oj.order_test(fit, null=null).pvalue for null in ("equal", "ordered")]
        return *tests, oj.goric(fit).weight, *oj.confidence_interval(fit)

    spoilt = np.vstack([y, np.full((1, 40), np.inf, np.float32)])
    for traced, plain in zip(jax.jit(jax.vmap(analyse))(spoilt), analyse(y), strict=True):
        assert_allclose(traced[:-1], plain, rtol=2e-3, atol=1e-4)
        assert np.isnan(traced[-1]).all()
