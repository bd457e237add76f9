"""Intervals for a regression: classical ones where those apply, and their coverage elsewhere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ordjax as oj


def test_coefficients_and_a_single_step_have_t_intervals():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"b": np.arange(30) % 2, "z": rng.normal(50, 9, 30)})
    table["y"] = rng.normal(1000 + 40 * table.b + table.z, 10)
    design = np.column_stack([np.ones(30), table.z, table.b])
    solution, (squares,), *_ = np.linalg.lstsq(design, table.y)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 27)
    fit = oj.regression("y ~ increasing(b) + z", table)
    for simultaneous, miss in ((False, 0.05), (True, 0.05 / 3)):
        found = oj.confidence_interval(fit, 0.9, simultaneous)
        ends = [found.coef["Intercept"], found.coef["z"], np.array(found.effect("b"))[:, 1]]
        assert_allclose(
            ends, solution[:, None] + np.outer(errors, stats.t.ppf([miss, 1 - miss], 27)), rtol=1e-6
        )


@pytest.mark.parametrize(
    ("term", "sign"), [("increasing(x)", 1), ("decreasing(x)", -1), ("ordered(x, fork)", 1)]
)
def test_a_simultaneous_limit_bounds_the_levels_beyond_its_own(term, sign):
    # Level 1 is well above the first. Level 2 has one row, so only the order can keep it from zero.
    fork = oj.orders.chains([0, 1, 2], [0, 3])  # noqa: F841
    x = np.repeat([0, 1, 2, 3], [50, 50, 1, 1])
    fit = oj.regression(f"y ~ {term}", {"x": x, "y": sign * 1.0 * (x > 0)}, dispersion=1.0)
    inner = np.sort(sign * np.array(oj.confidence_interval(fit, simultaneous=True).effect("x")), axis=0)[0]
    # Four parameters share the error rate.
    expected = 1 - stats.norm.isf(0.025 / 4) * np.sqrt(2 / 50)
    assert_allclose(inner, [0, expected, expected, 0 if "fork" in term else expected], rtol=1e-6)


def test_a_two_by_two_table_has_the_log_odds_interval_with_half_events():
    fit = oj.regression("k ~ increasing(x)", {"x": [0, 1], "k": [4, 30]}, family="binomial", trials=40)
    cells = np.array([4, 36, 30, 10]) + 0.5
    expected = np.log(cells) @ [-1, 1, 1, -1] + stats.norm.ppf([0.025, 0.975]) * np.sqrt((1 / cells).sum())
    assert_allclose(np.array(oj.confidence_interval(fit).effect("x"))[:, 1], expected, rtol=1e-6)


def test_counts_without_events_bound_no_ratio():
    table = {"x": [0, 1, 2] * 2, "z": [1, 2, 4, 3, 6, 5]}
    y = np.array([[0, 0, 9, 0, 0, 7], [0] * 6])
    intervals = oj.confidence_interval(oj.regression("~ increasing(x) + z", table, y=y, family="poisson"))
    assert_allclose(intervals.effect("x")[1], [[0, np.inf, np.inf]] * 2)
    assert np.isfinite(intervals.coef["z"]).tolist() == [[True, False]] * 2
    assert not np.isnan(tuple(intervals)).any()


def test_data_against_the_order_leave_an_interval():
    fit = oj.regression("y ~ increasing(x)", {"x": [0, 1, 2], "y": [9, 5, 0]}, dispersion=1)
    lower, upper = oj.confidence_interval(fit).effect("x")
    assert not lower.any() and (upper[1:] > 1).all()


@pytest.mark.parametrize(
    ("term", "levels", "family"),
    [
        ("increasing(x)", 6, "normal"),
        ("decreasing(x)", 120, "normal"),
        ("convex(x)", 120, "normal"),
        ("ordered(x, oj.orders.umbrella(2))", 5, "normal"),
        ("increasing(x)", 6, "binomial"),
    ],
)
def test_coverage(term, levels, family):
    rng, x = np.random.default_rng(0), np.arange(120) % levels
    table, at = pd.DataFrame({"x": x, "z": rng.normal(size=120) + x / levels}), np.linspace(0, 1, levels)
    truth = {"i": 1.0 * (at > 0.5), "d": -2 * at, "c": 4 * at * (at - 1), "o": 4 * at * (1 - at)}[term[0]]
    eta = np.tile(truth[x] + table.z / 2 - 1, (800, 1))
    y = rng.normal(eta) if family == "normal" else rng.binomial(1, special.expit(eta))
    intervals = oj.confidence_interval(oj.regression(f"~ {term} + z", table, y=y, family=family))
    (lower, upper), truth = map(np.asarray, intervals), np.append([-1, 0.5], truth)
    assert ((lower <= truth) & (truth <= upper)).mean(axis=0).min() > 0.92
    assert np.median(upper - lower) < 5 and np.median((upper - lower)[:, 1]) < 1
    assert ("merging the values of x" in repr(intervals)) == (levels == 120)


def test_replicated_levels_give_the_limits_of_least_squares_however_many_they_are():
    rng, x = np.random.default_rng(0), np.arange(450) % 150
    table = pd.DataFrame({"x": x, "b": rng.integers(3, size=450), "z": x + rng.normal(size=450)})
    table["y"] = rng.normal(x + table.b)
    design = np.column_stack([table.z, np.eye(3)[table.b, 1:], np.ones(450), np.eye(150)[x, 1:]])
    solution, (squares,), *_ = np.linalg.lstsq(design, table.y)
    margins = stats.t.isf(0.025, 297) * np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 297)
    expected = np.array([solution - margins, solution + margins])
    found = oj.confidence_interval(oj.regression("y ~ convex(b) + increasing(x) + z", table))
    assert_allclose(found.coef["z"], expected[:, 0], rtol=1e-5)
    assert_allclose(np.array(found.effect("b"))[:, 1:], expected[:, 1:3], rtol=1e-5)
    assert_allclose(found.coef["Intercept"], expected[:, 3], rtol=1e-5)


@pytest.mark.parametrize(
    ("other", "levels", "family", "rise"),
    [
        ("z", 120, "normal", 100),
        ("z", 300, "normal", 100),
        ("increasing(z)", 300, "normal", 100),
        ("z", 300, "poisson", 10),
    ],
)
def test_coverage_beside_a_covariate_that_follows_a_binned_term(other, levels, family, rise):
    rng, x = np.random.default_rng(0), np.arange(300) % levels / levels
    z = x + 0.03 * rng.normal(size=300)
    eta = np.tile(rise * x**2, (200, 1))
    y = rng.normal(eta) if family == "normal" else rng.poisson(np.exp(eta))
    table = {"x": x, "z": z if other == "z" else z.round(1)}
    intervals = oj.confidence_interval(oj.regression(f"~ increasing(x) + {other}", table, y=y, family=family))
    lower, upper = map(np.asarray, intervals.coef["z"] if other == "z" else intervals.effect("z"))
    assert ((lower <= 0) & (upper >= 0)).mean(axis=0).min() > 0.9 and np.isfinite(upper).all()
    (lower, upper), truth = map(np.asarray, intervals.effect("x")), rise * np.unique(x) ** 2
    assert ((lower <= truth) & (truth <= upper)).mean(axis=0).min() > 0.9


def test_a_free_factor_of_many_levels_is_profiled_out():
    # With two rows at each level, the slope is that of their differences.
    rng, x = np.random.default_rng(0), np.arange(40_000) // 2
    z, y = rng.normal(x / 1000), rng.normal(x / 100)
    intervals = oj.confidence_interval(
        oj.regression("y ~ increasing(x) + z", {"x": x, "z": z, "y": y}).unrestricted
    )
    dz, dy = (own[1::2] - own[::2] for own in (z, y))
    (slope,), (squares,), *_ = np.linalg.lstsq(dz[:, None], dy)
    margin = stats.t.isf(0.025, 19_999) * np.sqrt(squares / 19_999 / (dz @ dz))
    assert_allclose(intervals.coef["z"], [slope - margin, slope + margin], rtol=1e-4)
    assert np.isfinite(intervals.effect("x")).all()


@pytest.mark.parametrize("by", [None, "site"])
def test_responses_that_go_in_turn_get_the_same_limits(by, monkeypatch):
    rng = np.random.default_rng(0)
    table = {"x": rng.random(300), "b": rng.random(300), "z": rng.random(300), "site": np.arange(300) % 2}
    y = rng.poisson(5, (2, 3, 300))
    fit = oj.regression("~ increasing(x) + convex(b) + z", table, y=y, family="poisson", by=by)
    together = oj.confidence_interval(fit, simultaneous=True)
    monkeypatch.setattr("ordjax._estimators.regression.free_factors.fit._MAX_ENTRIES", 1000)
    assert_allclose(oj.confidence_interval(fit, simultaneous=True), together, rtol=1e-6)


@pytest.mark.parametrize(("low", "jump"), [(-6, 15), (7, 2)])
def test_a_jump_of_large_counts_inside_a_bin_does_not_bias_a_slope(low, jump):
    rng = np.random.default_rng(1)
    x, noise = rng.random(200), 0.03 * rng.normal(size=200)
    y = rng.poisson(np.exp(low + jump * (x > 0.47)), (100, 200))
    fit = oj.regression("~ increasing(x) + z", {"x": x, "z": x + noise}, y=y, family="poisson")
    lower, upper = map(np.asarray, oj.confidence_interval(fit).coef["z"])
    assert ((lower <= 0) & (upper >= 0)).mean() > 0.88 and np.isfinite(upper).all()
