"""Comparisons with a control for every fit, in one direction or both, and the limits of the differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj
from ordjax.bayes._models.read import read_fit

SIZES = [9, 4, 7, 5]
DOSE = np.repeat([0, 1, 3, 10], SIZES)
_RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"dose": DOSE, "age": _RNG.normal(size=25) + DOSE / 4})
ROWS["y"] = ROWS.age + np.repeat([0, 1.2, 0.4, 1.5], SIZES) + _RNG.normal(size=25)
COVARIANCE = np.array([[5, 1, 3, -1], [1, 4, 2, 1], [3, 2, 6, 0], [-1, 1, 0, 3]]) / 20
EFFECTS = pd.Series([0.5, 1.1, 0.9, 1.3], index=list("dcba"))
ORDER = ["none", *"dcba"]


def inside(lower, upper, covariance, df):
    """SciPy's probability of a box under the multivariate t distribution."""
    null = stats.multivariate_t(shape=covariance, df=df, seed=0)
    return null.cdf(
        np.broadcast_to(upper, len(covariance)), lower_limit=lower + 0 * np.diag(covariance), maxpts=40_000
    )


@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_means_agree_with_scipy(alternative):
    control, *treated = (ROWS.y[dose == DOSE] for dose in (0, 1, 3, 10))
    peer = stats.dunnett(*treated, control=control, alternative=alternative, random_state=0)
    fit = oj.mle("y", groups="dose", data=ROWS, order="decreasing" if alternative == "less" else "increasing")
    test = oj.control_test(fit, "dunnett", two_sided=alternative == "two-sided")
    assert_allclose(test.pvalue, peer.pvalue, atol=5e-4)
    assert_allclose(tuple(oj.confidence_interval(test)), peer.confidence_interval(), atol=5e-3)


@pytest.mark.parametrize("method", ["dunnett", "williams"])
@pytest.mark.parametrize("two_sided", [False, True])
def test_the_lattice_agrees_with_the_quadrature_far_into_the_tail(method, two_sided):
    y = np.arange(4)[:, None] ** 2 * np.repeat([0, 0.3, 0.2, 0.5], SIZES) + (ROWS.y - ROWS.age).values
    fits = oj.mle(y, groups=DOSE), oj.regression("~ increasing(dose)", ROWS, y=y)
    exact, found = (oj.control_test(fit, method, two_sided=two_sided) for fit in fits)
    assert exact.pvalue.min() < 1e-8
    assert_allclose(found.pvalue, exact.pvalue, rtol=2e-3)
    assert_allclose(*(tuple(oj.confidence_interval(x)) for x in (found, exact)), atol=1e-3)


def test_covariates_give_the_multivariate_t_of_least_squares():
    columns = np.column_stack([DOSE[:, None] == [1, 3, 10], np.ones(25), ROWS.age])
    estimate, (squares,), *_ = np.linalg.lstsq(columns, ROWS.y, rcond=None)
    covariance = np.linalg.inv(columns.T @ columns)[:3, :3] * squares / 20
    errors = np.sqrt(np.diag(covariance))
    fit = oj.regression("y ~ increasing(dose) + age", ROWS)
    test = oj.control_test(fit, "dunnett", two_sided=True)
    assert_allclose(test.statistic, estimate[:3] / errors, rtol=1e-5)
    expected = [1 - inside(-abs(t) * errors, abs(t) * errors, covariance, 20) for t in estimate[:3] / errors]
    assert_allclose(test.pvalue, expected, atol=5e-4)
    margins = np.asarray(oj.confidence_interval(test, 0.9).upper) - estimate[:3]
    assert_allclose(inside(-margins, margins, covariance, 20), 0.9, atol=5e-4)
    alone = oj.confidence_interval(test, simultaneous=False)
    assert_allclose(tuple(alone), stats.t.interval(0.95, 20, estimate[:3], errors), rtol=1e-5)
    assert "two-sided" in repr(test)
    assert "simultaneous confidence intervals: differences from the control, dose = 0" in repr(
        oj.confidence_interval(test)
    )


def test_a_general_covariance_with_a_reference():
    fit = oj.mle(EFFECTS, covariance=COVARIANCE, reference="none", order=ORDER, df=12)
    errors = np.sqrt(np.diag(COVARIANCE))
    expected = [1 - inside(-np.inf, t * errors, COVARIANCE, 12) for t in EFFECTS / errors]
    assert_allclose(oj.control_test(fit, "dunnett").pvalue, expected, atol=5e-4)
    assert oj.mle(EFFECTS, covariance=COVARIANCE, reference="none").labels.tolist() == ORDER
    lower, upper = oj.confidence_interval(fit)
    assert lower[0] == upper[0] == fit.estimate[0] == 0
    assert_allclose(upper[-1], 1.3 + stats.t.ppf(0.975, 12) * errors[-1], rtol=1e-5)


def test_coefficients_with_df_give_what_their_rows_would():
    rows = oj.mle("y", groups="dose", data=ROWS)
    means, variance = (
        np.asarray(rows.unrestricted, float),
        ROWS.groupby("dose").y.var() @ (np.array(SIZES) - 1) / 21,
    )
    covariance = variance * (1 / 9 + np.diag(1 / np.array(SIZES[1:])))
    options = {"groups": [1, 3, 10], "covariance": covariance, "reference": 0, "df": 21}
    fit = oj.mle(means[1:] - means[0], **options)
    assert_allclose(fit.estimate, rows.estimate - rows.estimate[0], atol=1e-5)
    for ask in (
        lambda fit: oj.order_test(fit, method="f_bar").pvalue,
        lambda fit: oj.order_test(fit, null="ordered", method="f_bar").pvalue,
        lambda fit: oj.control_test(fit).pvalue,
        lambda fit: oj.goric(fit).weight,
    ):
        assert_allclose(ask(fit), ask(rows), rtol=2e-3)


@pytest.mark.slow
def test_differences_under_jit():
    options = {"covariance": COVARIANCE, "reference": 0, "df": 12}

    def limits(y):
        return oj.confidence_interval(oj.control_test(oj.mle(y, **options), two_sided=True)).lower

    assert_allclose(jax.jit(limits)(EFFECTS.values), limits(EFFECTS.values), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "a", "covariance": COVARIANCE}, "also the label"),
        ({"df": 0, "covariance": COVARIANCE}, "at least 1"),
        ({"df": 3}, "estimates with a covariance"),
    ],
)
def test_bad_references_and_df(options, message):
    with pytest.raises(ValueError, match=message):
        oj.mle(EFFECTS, order=list("dcba"), **options)


def test_two_sided_williams_follows_the_top_dose():
    falling = oj.control_test(oj.mle(-ROWS.y, groups=DOSE, order="decreasing"))
    either = oj.control_test(oj.mle(-ROWS.y, groups=DOSE), two_sided=True)
    assert_allclose(either.pvalue, np.minimum(2 * falling.pvalue, 1), rtol=1e-5)
    assert_allclose(either.statistic, -falling.statistic, rtol=1e-5)


def test_a_control_without_events():
    rows = pd.DataFrame({"dose": [0, 1, 2], "events": [0, 3, 20]})
    test = oj.control_test(
        oj.regression("events ~ increasing(dose)", rows, family="binomial", trials=40), "dunnett"
    )
    cells = np.array([rows.events, 40 - rows.events]) + 0.5  # Haldane's log odds ratios.
    logits, variances = np.log(cells[0] / cells[1]), (1 / cells).sum(axis=0)
    assert_allclose(
        test.statistic, (logits[1:] - logits[0]) / np.sqrt(variances[1:] + variances[0]), rtol=1e-4
    )
    risks = oj.control_test(oj.mle(rows.events, family="binomial", trials=40), two_sided=True)
    ends = np.array([stats.binomtest(x, 40).proportion_ci() for x in rows.events])
    rates = rows.events.values / 40
    lower = rates[1:] - np.hypot(rates[1:] - ends[1:, 0], ends[0, 1])
    assert_allclose(oj.confidence_interval(risks, simultaneous=False).lower, lower, rtol=1e-4)


def test_terms_subgroups_and_gaps():
    rows = pd.concat([ROWS.assign(site="a"), ROWS[DOSE != 3].assign(site="b")])
    test = oj.control_test(oj.regression("y ~ increasing(dose) + age", rows, by="site"))
    alone = oj.control_test(oj.regression("y ~ increasing(dose) + age", ROWS[DOSE != 3]))
    assert_allclose(test.select("b").pvalue, np.insert(alone.pvalue, 1, np.nan), rtol=3e-3)
    assert np.isnan(oj.confidence_interval(test).select("b").lower[1])
    two = oj.regression("y ~ increasing(dose, reference=10) + increasing(old)", ROWS.assign(old=ROWS.age > 1))
    with pytest.raises(ValueError, match="Name one with term="):
        oj.control_test(two)
    assert oj.control_test(two, term="dose").labels.tolist() == [0, 1, 3]


def test_the_advice_on_text_keeps_the_control_of_a_falling_response():
    names = ["Control", "Low", "Mid", "High"]
    rows = pd.DataFrame({"dose": np.repeat(names, SIZES), "y": -ROWS.y})
    with pytest.raises(ValueError, match=r"control first.*chains\(\[\.\.\.\]\)\.reversed\(\) if they fall"):
        oj.mle("y", groups="dose", data=rows)
    expected = oj.control_test(oj.mle(ROWS.y, groups=DOSE)).pvalue
    ordered = rows.assign(dose=pd.Categorical(rows.dose, names, ordered=True))
    for fit in (
        oj.mle("y", groups="dose", data=rows, order=oj.orders.chains(names).reversed()),
        oj.mle("y", groups="dose", data=ordered, order="decreasing"),
        oj.regression(f"y ~ ordered(dose, oj.orders.chains({names}).reversed())", rows),
    ):
        test = oj.control_test(fit)
        assert "below the control, dose = Control" in repr(test)
        assert_allclose(test.pvalue, expected, rtol=2e-3)


@pytest.mark.slow
def test_the_posterior_keeps_the_reference_and_the_df():
    fit = oj.mle([9.0], covariance=[[1.0]], reference=0, df=5)
    draws = oj.bayes.compare(fit, method="projection", num_samples=10_000).to_frame()
    assert_allclose(draws[["lower", "upper"]], [[0, 0], stats.t.interval(0.95, 5, 9)], atol=0.1)
    likelihood = read_fit(fit).likelihood
    mean, shape = np.array([0.3, 8.0]), np.array([[0.5, 0.5], [0.5, 1.5]])
    given = stats.multivariate_t.logpdf([0, 9], mean, shape, df=5) - stats.t.logpdf(0, 5, 0.3, 0.5**0.5)
    assert_allclose(likelihood.pointwise({"mean": mean})[1], given, rtol=1e-5)
    with pytest.raises(ValueError, match="the fit has df"):
        oj.bayes.posterior(fit)
    known = oj.bayes.posterior(oj.mle([9.0], covariance=[[1.0]], reference=0))
    assert known.mean[0] == known.sd[0] == 0
    assert_allclose(known.sd[1], 1, atol=0.1)


def test_the_picture_of_the_limits():
    limits = oj.confidence_interval(oj.control_test(oj.mle("y", groups="dose", data=ROWS), two_sided=True))
    bars = oj.plot(limits).collections[0].get_segments()[:3]
    assert_allclose(np.array(bars)[..., 1].T, tuple(limits), rtol=1e-5)


def test_the_limits_of_a_batch_stand_side_by_side():
    test = oj.control_test(oj.mle(["y", "age"], groups="dose", data=ROWS))
    first, second = (
        bars.get_segments()[0][0, 0] for bars in oj.plot(oj.confidence_interval(test)).collections
    )
    assert -0.5 < first < second < 0.5
    many = oj.control_test(oj.mle(np.arange(120.0).reshape(40, 3), scale=1))
    assert sum(line.get_marker() == "o" for line in oj.plot(oj.confidence_interval(many)).lines) == 40


@pytest.mark.parametrize("cluster", [None, np.arange(25) % 12])
@pytest.mark.parametrize("is_regression", [False, True])
def test_two_sided_williams_doubts_only_what_obeys_neither_direction(is_regression, cluster):
    for means, is_doubted in (([0, -9, -9, -20], False), ([0, 9, -30, -9], True)):
        options = {"data": ROWS.assign(y=ROWS.y + np.repeat(means, SIZES)), "cluster": cluster}
        fit = (
            oj.regression("y ~ increasing(dose)", **options)
            if is_regression
            else oj.mle("y", groups="dose", **options)
        )
        assert "contradict" in repr(fit)
        test = oj.control_test(fit, two_sided=True)
        assert (
            ("contradict" in repr(test)) == ("contradict" in repr(oj.confidence_interval(test))) == is_doubted
        )


def test_tables_claim_no_more_than_was_found():
    assert "no effect" not in repr(oj.control_test(oj.mle(ROWS.y, groups=DOSE, cluster=DOSE)))
    panel = ROWS.assign(y=ROWS.y + 9 * DOSE, flat=1.0, lost=np.nan)
    screen = oj.order_test(oj.mle(["y", "flat", "lost"], groups="dose", data=panel), two_sided=True)
    assert f"e{int(np.floor(np.log10(screen.pvalue[0])))} " in repr(screen)
    assert screen.direction.tolist() == [1, 1, 1]
