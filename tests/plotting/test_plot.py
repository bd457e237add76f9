import io
import os
import subprocess
import sys

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpyro.distributions import Beta
from scipy import stats

import ordjax as oj
from ordjax._core.labels import Labels
from ordjax._plotting.layouts import draw
from ordjax._results.base import Result
from ordjax._results.tables import Table

mpl.use("agg")
DEAD = np.array([1, 4, 3, 9])
SAMPLE = np.array([0.3, 2.0, 0.9, 0.4])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def doses(**options):
    dose = pd.Series([0, 10, 20, 40], name="dose")
    return oj.mle(pd.Series(DEAD, name="dead"), groups=dose, family="binomial", trials=10, **options)


def line(ax, label):
    (found,) = (drawn for drawn in ax.lines if drawn.get_label().startswith(label))
    return np.asarray(found.get_xdata()), np.asarray(found.get_ydata())


def rendered(ax):
    """The picture as SVG in which plain text stays text, and a formula is cut into glyphs."""
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    return file.getvalue()


def test_a_comparison_shows_data_steps_and_band_under_the_columns_names():
    comparison = oj.bayes.compare(doses(), method="projection")
    ax = oj.plot(comparison)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "dead (probability)")
    np.testing.assert_allclose(line(ax, "MLE"), [[0, 10, 20, 40], [0.1, 0.35, 0.35, 0.9]])
    np.testing.assert_allclose(line(ax, "posterior mean")[1], comparison.table["mean"])
    dots, band = ax.collections
    np.testing.assert_allclose(dots.get_offsets()[:, 1], DEAD / 10)
    assert band.get_paths()[0].vertices[:, 1].max() == comparison.table["upper"].max()


def test_user_text_is_not_read_as_a_formula():
    labels = ["$5 to $6", r"$\bad$", "<b>", "_x"]
    groups = pd.Series(pd.Categorical(labels, labels, ordered=True), name="$a$")
    picture = rendered(oj.plot(oj.mle(pd.Series(DEAD, name="$b$"), groups=groups), label="_$c$"))
    for text in ("$5 to $6", r"$\bad$", "&lt;b&gt;", "$a$", "$b$ (mean)", "_$c$"):
        assert f"{text}</text>" in picture


def test_pictures_compose_in_distinct_colours():
    ax = pyplot.subplots()[1]
    ax.set_title("mine")
    assert oj.plot(doses(), ax, label="free") is oj.plot(doses(upper=0.5), ax, label="capped") is ax
    assert len({drawn.get_color() for drawn in ax.lines}) == 2
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["data", "free", "capped"]
    assert (ax.get_title(), ax.get_title("left")) == ("mine", "")


def test_the_legend_of_subgroups_writes_labels_as_the_table_does():
    table = pd.DataFrame({"day": [*SAMPLE] * 2, "died": [1, 0] + [1] * 6, "batch": [1.0] * 4 + [2.5] * 4})
    ax = oj.plot(oj.monotone_hazard("day", "died", data=table, by="batch"))
    texts = {text.get_text() for text in ax.get_legend().get_texts()}
    assert texts == {"batch = 1", "batch = 2.5", "failed", "censored", "infinite"}


def test_the_cumulative_sum_diagram_has_the_minorant():
    ax = oj.plot(doses(), kind="cumulative_sum")
    np.testing.assert_allclose(line(ax, "cumulative sums"), [[0, 10, 20, 30, 40], [0, 1, 5, 8, 17]])
    np.testing.assert_allclose(line(ax, "convex minorant")[1], [0, 1, 4.5, 8, 17])


def test_a_grid_is_a_heat_map_that_marks_empty_cells():
    ax = oj.plot(oj.mle([1.0, 4, 2, 3], weights=[1, 1, 1, 0], order=oj.orders.grid(2, 2)))
    assert ax.images[0].get_array().tolist() == [[1, 4], [2, None]]
    assert [text.get_text() for text in ax.texts] == ["1", "4", "2", "not\nestimated"]


def test_multivariate_means_are_small_multiples():
    fit = oj.multivariate_mle(pd.DataFrame([[2.0, 0, 4], [1, 2, 3]], index=["height", "mass"]), np.eye(2))
    for given in (None, pyplot.subplots()[1], pyplot.subplots(2)[1]):
        panels = oj.plot(fit, given)
        assert [ax.get_ylabel() for ax in panels] == ["height", "mass"]
        np.testing.assert_allclose([line(ax, "MLE")[1] for ax in panels], [[1, 1, 4], [1, 2, 3]], atol=1e-9)
    with pytest.raises(ValueError, match="2 variables"):
        oj.plot(fit, pyplot.subplots(3)[1])


def test_a_binary_fit_shows_its_range():
    fit = oj.correlated_binary_mle([[1, 0, 0], [1, 0, 1]])
    ax = oj.plot(fit)
    heights = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert ax.collections[-1].get_label() == "range of the MLE"
    np.testing.assert_allclose(
        [heights.min(), heights.max()], [fit.estimate_range.min(), fit.estimate_range.max()]
    )


@pytest.mark.parametrize(
    "fit",
    [
        lambda: oj.current_status([1, 2, 3, 4], DEAD, 10),
        lambda: oj.dominated_cdf(SAMPLE, stats.expon()),
        lambda: oj.ihra_cdf([1, 2, 3, 4], 10 - DEAD, 10),
        lambda: oj.grenander(SAMPLE),
        lambda: oj.monotone_hazard(SAMPLE, [1, 0, 1, 1]),
        lambda: oj.isotonic_curve(SAMPLE, DEAD, centered=True),
    ],
)
def test_a_function_is_drawn_where_it_is(fit):
    function = fit()
    (drawn,) = (each for each in oj.plot(function).lines if each.get_label() in ("MLE", "fit"))
    x, y = np.asarray(drawn.get_data(), float)
    np.testing.assert_allclose(y, function(x + 1e-9), atol=1e-7)


def test_ordered_samples_and_a_reliability_diagram():
    ax = oj.plot(oj.ordered_cdfs(pd.Series([2, 3], name="young"), pd.Series([1, 4], name="old")))
    assert set(line(ax, "young")[1]) == {0, 0.25, 0.625, 1} and set(line(ax, "old")[1]) == {0, 0.25, 1}
    ax = oj.plot(oj.calibration([[0.2, 0.4, 0.6, 0.8], [0.8, 0.6, 0.4, 0.2]], [0, 0, 1, 1]))
    assert set(line(ax, "batch 0")[1]) == {0, 1} and set(line(ax, "batch 1")[1]) == {0.5}


def test_dates_and_durations_keep_their_units():
    days = pd.to_timedelta([1, 2, 3, 9], "D")
    assert oj.plot(oj.current_status(days, DEAD, 10)).get_xlabel() == "time (days)"
    dates = pd.Timestamp("2024-01-01") + days
    assert line(oj.plot(oj.isotonic_curve(dates, DEAD)), "fit")[0][0] == np.datetime64("2024-01-02")


def test_tests_posteriors_and_bayes_factors():
    fit, prior = doses(), oj.bayes.Ordered(Beta(1, 1), 4)
    test = oj.order_test(fit)
    x, tail = line(oj.plot(test), "null distribution")
    np.testing.assert_allclose(np.interp(test.statistic, x, tail), test.pvalue, rtol=0.01)
    posterior = oj.bayes.posterior(fit, prior)
    np.testing.assert_allclose(line(oj.plot(posterior), "posterior mean")[1], posterior.mean)
    factor = oj.bayes.bayes_factor(fit, prior=prior)
    np.testing.assert_allclose(line(oj.plot(factor), "Bayes factor")[0], [0, factor.log_value / np.log(10)])


def test_a_posterior_shows_its_steps_in_a_second_panel():
    posterior = oj.bayes.posterior(doses())
    ax = oj.plot(posterior)
    np.testing.assert_allclose(line(ax, "MLE")[1], doses().estimate, rtol=1e-6)
    steps, firsts = ([bar[1, 1] for bar in bars.get_segments()] for bars in ax.figure.axes[1].collections)
    np.testing.assert_allclose(
        [steps, firsts], [posterior.step_probability, posterior.first_step_probability]
    )
    over = oj.plot(posterior, oj.plot(doses()))
    assert len(over.figure.axes) == 1 and len(over.lines) == 2


def test_a_target_adds_a_panel_with_the_chance_of_exceeding_it():
    # Groups so far apart that the order binds neither, so each has its own beta posterior.
    fit = oj.mle([10, 90], family="binomial", trials=100)
    prior = oj.bayes.Ordered(Beta(1, 1), 2)
    ax = oj.plot(oj.bayes.posterior(fit, prior), target=0.12)
    _, chances = ax.figure.axes
    np.testing.assert_allclose(
        chances.lines[0].get_ydata(), stats.beta([11, 91], [91, 11]).sf(0.12), atol=1e-3
    )
    np.testing.assert_array_equal(line(ax, "target, 0.12")[1], 0.12)

    batch = oj.bayes.posterior(oj.mle([[1, 4, 3, 9], [0, 0, 5, 5]], family="binomial", trials=10))
    _, steps, chances = oj.plot(batch, target=0.5).figure.axes
    np.testing.assert_allclose([dots.get_ydata() for dots in steps.lines], batch.step_probability)
    np.testing.assert_allclose([dots.get_ydata() for dots in chances.lines], 1 - batch.cdf(0.5), atol=1e-6)
    for count in (1, 2, 3):
        own = pyplot.subplots(count)[1]
        last = oj.plot(batch, own, target=0.5).figure.axes[-1]
        assert ("above 0.5" in last.get_ylabel()) == (count > 1)


@pytest.mark.parametrize("target", [np.nan, [0.2, 0.3], "0.3"])
def test_a_target_is_one_number_for_a_posterior(target):
    with pytest.raises(ValueError, match="one finite number"):
        oj.plot(oj.bayes.posterior(doses()), target=target)
    with pytest.raises(ValueError, match=r"needs a result of bayes\.posterior"):
        oj.plot(doses(), target=0.3)


@pytest.mark.parametrize("method", [None, "quadrature"])
def test_each_posterior_of_a_batch_has_its_own_line(method):
    fits = oj.mle([[1, 4, 3, 9], [0, 0, 5, 5]], family="binomial", trials=10)
    result = oj.bayes.compare(fits, method=method) if method else oj.bayes.posterior(fits)
    np.testing.assert_allclose(line(oj.plot(result), "batch 1")[1], result.to_frame()["mean"][1], rtol=1e-6)


def test_a_large_batch_is_cut_short_and_bad_rows_are_flagged():
    y = np.random.default_rng(0).normal(size=(150, 4))
    y[0, 0] = np.nan
    ax = oj.plot(jax.jit(oj.mle)(y))
    assert len(ax.lines) == 100 and "150" in ax.get_title("left")
    assert ax.texts[0].get_text().startswith("BAD INPUT")


def test_refusals():
    with pytest.raises(TypeError, match="result of ordjax"):
        oj.plot(oj.pava(DEAD))
    with pytest.raises(ValueError, match="increasing or decreasing"):
        oj.plot(oj.grenander(SAMPLE), kind="cumulative_sum")
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda y: oj.plot(oj.mle(y)))(SAMPLE)
    assert not pyplot.get_fignums()


def test_the_picture_of_an_mle_does_not_load_numpyro():
    code = "import sys, ordjax as oj; oj.plot(oj.mle([1.0, 3, 2])); assert 'numpyro' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"MPLBACKEND": "agg"})


def test_one_registered_function_gives_a_result_its_picture_and_that_of_its_batch():
    class Height(Result):
        value: np.ndarray

        def _table(self):
            return Table(title="Heights", columns={"value": self.value})

    with pytest.raises(TypeError, match="no picture of Height"):
        oj.plot(Height(value=np.array(1.0)))
    draw.register(Height, lambda result, ax, pen: ax.axhline(result.value, **pen.line(ax, "height")))
    ax = oj.plot(Height(value=np.array([1.0, 4.0])))
    assert (ax.get_title("left"), line(ax, "batch 1")[1][0]) == ("Heights", 4)


def test_intervals_need_neither_an_order_nor_data():
    fields = {"_subject": "differences", "_quantity": "difference", "_notes": (), "_level": np.array(0.9)}
    columns, axes = (DEAD - 1.0, DEAD + 2.0, DEAD + 0.0), (Labels("group", np.array(list("abcd"))),)
    interval = oj.results.Interval._of(doses(), columns, np.dtype("float32"), _axes=axes, **fields)
    assert interval.to_frame().loc["b"].tolist() == [4, 3, 6]
    assert oj.plot(interval).collections[0].get_segments()[1].tolist() == [[1, 3], [1, 6]]


def test_a_pair_of_uneven_batches_has_a_picture():
    by = np.repeat(np.arange(601), [8000] + [4] * 600)
    table = {"a": np.cos(np.arange(len(by))), "b": np.sin(np.arange(len(by))), "by": by}
    pair = oj.ordered_cdfs("a", "b", data=table, by="by")
    assert isinstance(pair[0], oj.results.UnevenBatch)
    assert len(oj.plot(pair).lines) == 200
