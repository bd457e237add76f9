"""Intervals and comparisons with a control under clusters and unequal variances, against dense formulas."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj

_RNG = np.random.default_rng(0)
LITTER = np.repeat(range(12), _RNG.integers(3, 9, 12))
ROWS = pd.DataFrame({"litter": LITTER, "dose": LITTER % 3, "age": _RNG.normal(size=len(LITTER))})
ROWS["y"] = 4 * ROWS.dose + _RNG.normal(size=12)[LITTER] + _RNG.normal(size=len(ROWS))
ROWS["events"] = _RNG.poisson(np.exp(ROWS.y / 4))
GROUPS = np.eye(3)[ROWS.dose]


def bell_mccaffrey(columns, contrast, cluster):
    """A contrast of least squares, its CR2 standard error, and Satterthwaite's degrees of freedom."""
    solver = np.linalg.pinv(columns)
    rest, parts = np.eye(len(columns)) - columns @ solver, []
    for is_own in cluster == np.unique(cluster)[:, None]:
        values, axes = np.linalg.eigh(rest[np.ix_(is_own, is_own)])
        parts.append(rest[:, is_own] @ (axes * values**-0.5) @ axes.T @ (contrast @ solver)[is_own])
    gram = np.array(parts) @ np.array(parts).T
    return (
        contrast @ solver @ ROWS.y,
        np.linalg.norm(np.array(parts) @ ROWS.y),
        np.trace(gram) ** 2 / (gram**2).sum(),
    )


def limits(*arguments):
    estimate, error, df = bell_mccaffrey(*arguments)
    return stats.t.interval(0.95, df, estimate, error)


def welch_limits(columns, dose, cluster):
    """Those of a difference from the control, on Welch's degrees of freedom if they are fewer."""
    identity = np.eye(columns.shape[1])
    estimate, error, df = bell_mccaffrey(columns, identity[dose] - identity[0], cluster)
    _, errors, dfs = np.transpose(
        [bell_mccaffrey(columns, columns[ROWS.dose == x].mean(0), cluster) for x in (0, dose)]
    )
    return stats.t.interval(0.95, min(df, sum(errors**2) ** 2 / sum(errors**4 / dfs)), estimate, error)


@pytest.mark.parametrize("options", [{"cluster": "litter"}, {"dispersion": "robust"}])
def test_limits_are_those_of_bell_and_mccaffrey(options):
    cluster = LITTER if "cluster" in options else np.arange(len(ROWS))
    means = oj.mle("y", groups="dose", data=ROWS, **options)
    assert_allclose(
        oj.confidence_interval(means).lower[0], limits(GROUPS, np.eye(3)[0], cluster)[0], rtol=1e-4
    )
    adjusted, columns = oj.regression("y ~ increasing(dose) + age", ROWS, **options), np.c_[GROUPS, ROWS.age]
    assert_allclose(
        oj.confidence_interval(adjusted).coef["age"], limits(columns, np.eye(4)[3], cluster), rtol=1e-4
    )
    for fit, own in ((means, GROUPS), (adjusted, columns)):
        test = oj.control_test(fit, two_sided=True)
        expected = [welch_limits(own, dose, cluster) for dose in (1, 2)]
        assert_allclose(np.transpose(oj.confidence_interval(test, simultaneous=False)), expected, rtol=1e-4)
        assert "exact" not in repr(test)
    top = limits(columns, np.array([-1, 0, 1, 0]), cluster)[1]
    assert_allclose(oj.confidence_interval(adjusted).effect("dose")[1][2], top, rtol=1e-4)


def test_a_group_with_one_cluster_has_no_limit_of_its_own():
    rows = ROWS[(ROWS.dose < 2) | (ROWS.litter == 2)]
    means = oj.mle("y", groups="dose", data=rows, cluster="litter")
    adjusted = oj.regression("y ~ increasing(dose)", rows, cluster="litter")
    assert np.isinf(oj.confidence_interval(means).upper).tolist() == [False, False, True]
    assert np.isinf(oj.confidence_interval(adjusted).effect("dose")[1]).tolist() == [False, False, True]
    for fit in (means, adjusted):
        assert np.isnan(oj.control_test(fit).pvalue).tolist() == [False, True]


def answers(fit):
    test = oj.control_test(fit)
    return test.pvalue, oj.confidence_interval(test).lower, *oj.confidence_interval(fit, simultaneous=True)


FITS = [
    lambda rows, **more: oj.mle(
        "events", groups="dose", data=rows, family="poisson", cluster="litter", **more
    ),
    lambda rows, **more: oj.regression(
        "events ~ increasing(dose) + age", rows, family="poisson", cluster="litter", **more
    ),
]


@pytest.mark.parametrize("fit", FITS)
def test_a_subgroup_gets_what_it_would_alone(fit):
    both = fit(pd.concat([ROWS.assign(site=0), ROWS[5:].assign(site=1)]), by="site")
    for found, expected in zip(answers(both), answers(fit(ROWS[5:])), strict=True):
        assert_allclose(found[1], expected, rtol=1e-3)


@pytest.mark.slow
def test_a_trace_gives_the_plain_answers():
    def of_means(y):
        return answers(oj.mle(y, groups=ROWS.dose.values, cluster=LITTER))

    for found, expected in zip(jax.jit(of_means)(ROWS.y.values), of_means(ROWS.y.values), strict=True):
        assert_allclose(found, expected, rtol=5e-3, atol=1e-4)
