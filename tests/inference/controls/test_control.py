"""Williams' and Dunnett's tests: against published critical values, direct integration and simulation."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import ordjax as oj

SIZES = np.array([12, 3, 7, 2, 5])
MEANS = np.array([0.1, 0.9, 0.5, 1.4, 1.2])
SITES = pd.DataFrame(
    {
        "site": np.repeat(["north", "south", "west"], [4, 4, 2]),
        "dose": ["none", "low", "mid", "high"] * 2 + ["none", "high"],
        "dead": [10, 12, 24, 30, 11, 13, 10, 12, 9, 25],
    }
)
DOSES = ["none", "low", "mid", "high"]


def by_site(rows=SITES, **options):
    options = {"order": DOSES, **options}
    return oj.mle("dead", groups="dose", trials=50, family="binomial", data=rows, **options)


@pytest.mark.parametrize(
    ("method", "doses", "size", "critical"),
    [
        ("williams", 2, None, 1.716),
        ("williams", 3, None, 1.739),
        ("williams", 4, None, 1.750),
        ("dunnett", 2, None, 1.916),
        ("dunnett", 3, None, 2.062),
        ("dunnett", 3, 6, 2.192),
        ("dunnett", 4, 3, 2.466),
    ],
)
def test_the_usual_critical_values_at_five_percent(method, doses, size, critical):
    means = np.append(np.zeros(doses), critical * np.sqrt(2 / (size or 1)))
    fit = oj.mle(means, scale=1) if size is None else oj.mle(means, weights=size, sd=1)
    assert_allclose(oj.control_test(fit, method).pvalue[-1], 0.05, atol=1e-4)


@pytest.mark.parametrize("method", ["williams", "dunnett"])
@pytest.mark.parametrize("shift", [-1, 0.5, 40])
def test_one_dose_gives_the_t_test(method, shift):
    control, treated = np.array([0.3, -0.4, 1.1]), shift + np.array([0.9, 0.8, 2, 0.1])
    result = oj.control_test(oj.mle([*control, *treated], groups=[0] * 3 + [1] * 4), method)
    expected = stats.ttest_ind(treated, control, alternative="greater")
    assert_allclose([result.statistic[0], result.pvalue[0]], expected[:2], rtol=1e-5)


@pytest.mark.parametrize("scale", [1, 0.2])
def test_dunnett_with_unequal_groups_against_direct_integration(scale):
    result = oj.control_test(oj.mle(MEANS, weights=SIZES, scale=scale), "dunnett")
    shared = np.sqrt(SIZES[1:] / (SIZES[0] + SIZES[1:]))

    def beyond(z, t):
        below = stats.norm.logcdf((t - shared * z[:, None]) / np.sqrt(1 - shared**2)).sum(axis=1)
        return -np.expm1(below) * stats.norm.pdf(z)

    z = np.linspace(-10, 20, 1500)
    t = (MEANS[1:] - MEANS[0]) / scale / np.sqrt(1 / SIZES[0] + 1 / SIZES[1:])
    assert_allclose(result.statistic, t, rtol=1e-6)
    assert_allclose(result.pvalue, [integrate.trapezoid(beyond(z, own), z) for own in t], rtol=2e-5)


def test_dunnett_with_an_estimated_variance_against_scipy():
    samples = [np.random.default_rng(n).normal(mean, size=n) for mean, n in zip(MEANS, SIZES, strict=True)]
    fit = oj.mle(np.concatenate(samples), groups=np.repeat(np.arange(5), SIZES), order=oj.orders.tree())
    expected = stats.dunnett(*samples[1:], control=samples[0], alternative="greater", random_state=0)
    result = oj.control_test(fit)
    assert_allclose(result.statistic, expected.statistic, rtol=1e-6)
    assert_allclose(result.pvalue, expected.pvalue, atol=3e-4)


def test_williams_with_unequal_groups_against_simulation():
    result, df = oj.control_test(oj.mle(MEANS, weights=SIZES, sd=1.5)), SIZES.sum() - 5
    fitted = optimize.isotonic_regression(MEANS[1:], weights=SIZES[1:]).x
    errors = np.sqrt(1 / SIZES[0] + 1 / SIZES[1:])
    assert_allclose(result.difference, fitted - MEANS[0], rtol=1e-6)
    assert_allclose(result.statistic, (fitted - MEANS[0]) / 1.5 / errors, rtol=1e-6)

    rng, tails = np.random.default_rng(0), []
    noise, s = rng.normal(size=(400_000, 5)) / np.sqrt(SIZES), np.sqrt(rng.chisquare(df, 400_000) / df)
    for dose in range(1, 5):
        top = ((noise * SIZES)[:, dose:0:-1].cumsum(axis=1) / SIZES[dose:0:-1].cumsum()).max(axis=1)
        tails.append(np.mean((top - noise[:, 0]) / s / errors[dose - 1] >= float(result.statistic[dose - 1])))
    assert_allclose(result.pvalue, np.maximum.accumulate(tails[::-1])[::-1], atol=2e-3)


@pytest.mark.parametrize("method", ["williams", "dunnett"])
def test_the_direction_follows_the_order_and_the_control(method):
    def pvalues(means, sizes, order, **options):
        return oj.control_test(oj.mle(means, weights=sizes, sd=1, order=order), method, **options).pvalue

    rising = pvalues(MEANS, SIZES, "increasing")
    assert_allclose(pvalues(-MEANS, SIZES, "decreasing"), rising)
    assert_allclose(pvalues(MEANS[::-1], SIZES[::-1], "decreasing", control=4)[::-1], rising)


def test_a_tree_names_its_control():
    result = oj.control_test(by_site(SITES[:4], order=oj.orders.tree(control="high").reversed()))
    assert sorted(result.labels) == ["low", "mid", "none"]
    assert "Dunnett's test of binomial means: below the control, dose = high" in repr(result)


@pytest.mark.parametrize("method", ["williams", "dunnett"])
def test_subgroups_keep_their_labels_and_skip_their_empty_groups(method):
    result = oj.control_test(by_site(by="site"), method)
    assert result.lowest_effective().to_dict() == {"north": "mid", "south": None, "west": "high"}
    assert result.to_frame().loc["west"].index.tolist() == ["high"]
    alone = oj.control_test(by_site(SITES[8:], order=["none", "high"]), method)
    assert_allclose(result.select("west").pvalue, [np.nan, np.nan, alone.pvalue[0]], rtol=1e-6)
    pearson = stats.chi2_contingency([[9, 41], [25, 25]], correction=False)
    assert_allclose(alone.pvalue, pearson.pvalue / 2, rtol=1e-5)
    assert "lowest effective dose at 5%: mid" in repr(result.select("north"))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_a_subgroup_without_a_control_stops_no_other():
    result = oj.control_test(by_site(SITES[1:], by="site"))
    assert np.isnan(result.select("north").pvalue).all() and result.select("west").pvalue[-1] < 0.001
    assert "the control has none" in repr(result)


@pytest.mark.parametrize(
    "assess",
    [
        oj.control_test,
        lambda fit: oj.order_test(fit, null="ordered"),
        lambda fit: oj.order_test(fit, method="cochran_armitage"),
    ],
)
def test_a_subgroup_without_replicates_stops_no_other(assess):
    rows = pd.DataFrame({"site": list("aaaabb"), "dose": [0, 0, 1, 1, 0, 1], "y": [1, 2, 4, 3, 0, 5]})
    with pytest.warns(RuntimeWarning, match="1 of 2 subgroups"):
        result = assess(oj.mle("y", groups="dose", data=rows, by="site"))
    assert_allclose(result.pvalue[0], assess(oj.mle("y", groups="dose", data=rows[:4])).pvalue)
    assert np.isnan(result.pvalue[1]).all() and "too few" in repr(result)


@pytest.mark.parametrize("method", ["williams", "dunnett"])
@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_skewed_counts_in_unequal_groups_keep_the_level(method, order):
    units = np.array([40, 10, 10, 10])
    counts = np.random.default_rng(0).poisson(units, (4000, 4))
    result = oj.control_test(oj.mle(counts, exposure=units, family="poisson", order=order), method)
    assert 0.025 < (np.asarray(result.pvalue) <= 0.05).any(axis=1).mean() < 0.056


def test_data_that_do_not_vary_show_no_effect():
    result = oj.control_test(oj.mle([0, 0, 0], family="binomial", trials=10))
    assert (result.pvalue == 1).all() and result.lowest_effective() is None


def test_the_picture_marks_the_significant_groups():
    from matplotlib.figure import Figure

    ax = oj.plot(oj.control_test(by_site(SITES[:4])), Figure().subplots())
    filled = [line for line in ax.lines if line.get_marker() == "o" and line.get_markerfacecolor() != "white"]
    assert_allclose(np.concatenate([line.get_xydata() for line in filled]), [[2, 0.28], [3, 0.4]], rtol=1e-6)
    ax = oj.plot(oj.control_test(by_site(by="site")), Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().texts][2:4] == ["site = west", "control"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["williams", "dunnett"])
def test_a_trace_agrees_and_a_bad_row_spoils_no_other(method):
    def pvalues(means, sizes):
        return oj.control_test(oj.mle(means, weights=sizes, sd=1), method).pvalue

    means, sizes = np.tile(MEANS, (3, 1)), np.array([SIZES, SIZES, [3, 9, 0, 4, 30]])
    expected = np.array(pvalues(means, sizes))
    means[1, 2] = expected[1] = np.nan
    assert_allclose(jax.jit(jax.vmap(pvalues))(means, sizes), expected, rtol=2e-4)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        ({"order": oj.orders.tree()}, {"method": "williams"}, 'Use method="dunnett"'),
        ({"order": "unimodal"}, {}, "no direction"),
        ({}, {"control": 2}, "no direction"),
        ({}, {"control": "placebo"}, "not a group"),
        ({}, {"method": "tukey"}, "method must be one of"),
        ({"lower": 0}, {}, "fit has bounds"),
        ({"scale": None}, {}, "no group has two observations"),
        ({"weights": [0, 1, 1, 1, 1]}, {}, "the control has no data"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        oj.control_test(oj.mle(MEANS, **{"scale": 1, **fit}), **options)
