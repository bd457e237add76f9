"""Posteriors of functions, each against a sampler or a formula that shares no code with it."""

import pickle
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import special, stats

import ordjax as oj
from ordjax._backend import progress
from ordjax.bayes import Steps, compare
from ordjax.bayes._models import cells

pytestmark = pytest.mark.filterwarnings("ignore:The chains mixed poorly")
FEW = {"num_warmup": 20, "num_samples": 50, "num_chains": 2}
AT = np.linspace(0.05, 1.5, 30)
_RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"t": _RNG.weibull(2, 240), "x": _RNG.random(240), "arm": ["a", "b"] * 120})
ROWS = ROWS.assign(y=ROWS.x + _RNG.normal(size=240), done=ROWS.t < ROWS.x, start=np.floor(2 * ROWS.t) / 2)
ROWS = ROWS.assign(end=ROWS.start + 0.5)
# Each estimator, and the direction of its function.
KINDS = {
    "curve": (lambda **by: oj.isotonic_curve("x", "y", increasing=False, data=ROWS, **by), -1),
    "calibration": (lambda **by: oj.calibration("x", "done", data=ROWS, **by), 1),
    "hazard": (lambda **by: oj.monotone_hazard("t", data=ROWS, **by), 1),
    "density": (lambda **by: oj.grenander("t", data=ROWS, **by), -1),
    "status": (lambda **by: oj.current_status("x", "done", data=ROWS, **by), 1),
    "intervals": (lambda **by: oj.interval_censored("start", "end", data=ROWS, **by), 1),
    "dominated": (lambda **by: oj.dominated_cdf("t", stats.expon, side="above", data=ROWS, **by), 1),
    "two samples": (lambda **by: oj.ordered_cdfs("x", "t", data=ROWS, **by)[0], 1),
}


def assert_same_posterior(draws, others, weights=None):
    mean = np.average(others, 0, weights)
    sd = np.average((others - mean) ** 2, 0, weights) ** 0.5
    assert np.all(abs(draws.mean(0) - mean) < 0.12 * sd)
    assert_allclose(draws.std(0), sd, rtol=0.08)


def from_steps(rng, base, size, rate, count=100_000):
    """Rising paths of `Steps`, and their log weights: independent levels, kept or renewed, then sorted."""
    level = np.cumsum(rng.random((count, size)) < rate / (1 + rate), axis=1)
    level -= level[:, :1]
    values = np.sort(np.where(np.arange(size) <= level[:, -1:], base.rvs((count, size), rng), np.inf))
    return np.take_along_axis(values, level, 1), -special.gammaln(level[:, -1] + 2)


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "curve")) for kind in KINDS]
)
def test_a_batch_has_draws_of_the_shape_a_table_pictures_and_data_for_arviz(kind, monkeypatch):
    monkeypatch.setattr(cells, "_MAX_TIMES", 200)
    make, direction = KINDS[kind]
    batch = pickle.loads(pickle.dumps(compare(make(by="arm"), predictive=True, **FEW)))
    draws, table = batch.predict(AT), batch.table
    assert draws.shape == (100, 2, 30)
    assert np.all(direction * np.diff(draws) >= 0)
    assert_allclose(batch.select("b").predict(AT), draws[:, 1])
    assert_allclose(batch.predict(table.loc["b"].index)[:, 1].mean(0), table.loc["b", "mean"], atol=1e-5)
    assert_allclose(
        batch.idata["posterior"]["mean"].mean(["chain", "draw"]).values.ravel(), table["mean"], atol=1e-5
    )
    assert np.isfinite(batch.idata["log_likelihood"]["y"]).all()
    assert batch.idata["posterior_predictive"]["y"].shape == batch.idata["log_likelihood"]["y"].shape
    assert "95% interval" in oj.plot(batch.select("a")).get_legend_handles_labels()[1]
    plt.close("all")


@pytest.mark.parametrize("is_density", [False, True])
def test_rates_agree_with_importance_sampling(is_density):
    rng, times = np.random.default_rng(1), np.repeat([0.5, 1.5, 4.0], [5, 4, 3])
    failed = np.ones(12) if is_density else np.arange(12) % 4 > 0
    fit = oj.grenander(times) if is_density else oj.monotone_hazard(times, failed, increasing=False)
    draws = compare(fit, prior=Steps(dist.Gamma(2.0, 6.0), 3, "decreasing", rate=2)).predict([0.2, 1, 3])
    paths, logs = from_steps(rng, stats.gamma(2, scale=1 / 6), 3, 2)
    paths, widths = paths[:, ::-1], np.array([0.5, 1, 2.5])
    lived = np.clip(times[:, None] - [0, 0.5, 1.5], 0, widths).sum(0)
    logs += np.log(paths[:, np.repeat([0, 1, 2], [5, 4, 3])]) @ failed - paths @ (
        12 * widths if is_density else lived
    )
    if is_density:
        paths = paths * (rng.random(len(paths)) ** (1 / 12) / (paths @ widths))[:, None]
    assert_same_posterior(draws, paths, np.exp(logs - logs.max()))


def test_a_calibration_agrees_with_importance_sampling():
    forecast, outcome = np.repeat([0.2, 0.5, 0.8], 4), np.array([0, 0, 1, 0, 1, 1, 0, 1, 0, 1, 1, 0])
    found = compare(oj.calibration(forecast, outcome), prior=Steps(dist.Beta(1.0, 1.0), 3, rate=2))
    paths, logs = from_steps(np.random.default_rng(1), stats.uniform(), 3, 2)
    logs += stats.bernoulli.logpmf(outcome, np.repeat(paths, 4, 1)).sum(1)
    assert_same_posterior(found.predict([0.2, 0.5, 0.8]), paths, np.exp(logs))


def test_a_curve_agrees_with_importance_sampling():
    rng = np.random.default_rng(1)
    x, y = np.repeat([0.0, 1, 2], 40), rng.normal(size=120)
    found = compare(oj.isotonic_curve(x, y), prior=Steps(dist.Normal(0.0, 0.5), 3, rate=2))
    paths, logs = from_steps(rng, stats.norm(0, 0.5), 3, 2)
    groups = y.reshape(3, 40)
    logs += stats.norm.logpdf(groups.mean(1), paths, (groups.var(1, ddof=1).mean() / 40) ** 0.5).sum(1)
    assert_same_posterior(found.predict([0, 1.5]), paths @ [[1, 0], [0, 0.5], [0, 0.5]], np.exp(logs))


def test_intervals_agree_with_importance_sampling():
    lower, upper, counts = np.array([[0, 0, 1, 2, 1, 0], [1, 2, 3, 4, 4, 3], [2, 3, 4, 3, 2, 1]])
    fit = oj.interval_censored(lower, np.where(upper == 4, np.inf, upper), counts)
    values = np.pad(np.random.default_rng(1).dirichlet([0.5] * 4, 200_000).cumsum(1), [(0, 0), (1, 0)])
    weights = np.prod((values[:, upper] - values[:, lower]) ** counts, axis=1)
    assert_same_posterior(compare(fit, num_warmup=50).predict([1, 2, 3]), values[:, 1:4], weights)


def test_bounded_distributions_agree_with_projected_beta_variables():
    rng, scores = np.random.default_rng(1), [1.0, 2, 3]
    first, second = np.repeat(scores, [4, 6, 10]), np.repeat(scores, [3, 3, 4])
    # The prior has 1/2 up to the first score and beyond the last, and 1/4 on each of the others.
    F, G = (rng.beta(below + 0.75, above + 0.75, (50_000, 1)) for below, above in ((10, 10), (6, 4)))
    found = compare(oj.dominated_cdf(first, lambda x: np.clip(np.floor(x) / 4, 0, 1)))
    assert_same_posterior(found.predict([2.5]), np.minimum(F, 0.5))
    smaller, larger = (compare(fit).predict([2.5]) for fit in oj.ordered_cdfs(first, second))
    assert_same_posterior(smaller, np.maximum(F, (2 * F + G) / 3))
    assert_same_posterior(smaller - larger, np.maximum(F - G, 0))


def test_draws_obey_a_curved_bound_and_reach_it_between_the_points():
    x = np.linspace(-1.5, 1.5, 41)
    draws = compare(oj.dominated_cdf(stats.norm.ppf(np.linspace(0.01, 0.99, 60)), stats.norm)).predict(x)
    assert np.all(draws <= stats.norm.cdf(x) + 1e-7)
    assert_allclose(np.quantile(draws, 0.9, axis=0), stats.norm.cdf(x), atol=1e-7)


def test_each_draw_of_a_density_has_mass_one():
    draws = compare(oj.grenander(ROWS.x), **FEW).predict(np.arange(0.00005, 2, 0.0001))
    assert_allclose(draws.sum(1, dtype=float) * 0.0001, 1, atol=1e-3)


def test_draws_at_new_times_are_those_of_calling_the_fit():
    """With so many units the posterior is the estimate."""
    new, units = [0.5, 1, 2.5, 3, 7, np.nan], np.array([1, 3, 6]) * 10**6
    for fit in (oj.current_status([1, 2, 3], units, 10**7), oj.ihra_cdf([1, 2, 3], 10**7 - units, 10**7)):
        assert_allclose(compare(fit, method="projection", **FEW).predict(new).mean(0), fit(new), atol=1e-3)


@pytest.mark.slow
def test_a_smooth_curve_has_the_posterior_of_its_regression():
    rows = ROWS.sort_values("x")
    curve = compare(oj.isotonic_curve("x", "y", smooth=True, data=rows), progress=False)
    model = compare(oj.regression("y ~ increasing(x, smooth=True)", rows), progress=False)
    assert_same_posterior(curve.predict([0.2, 0.7]), model.predict({"x": [0.2, 0.7]}))
    assert "95% interval" in oj.plot(curve).get_legend_handles_labels()[1]


def test_a_curve_with_trials_is_binomial():
    dose, dead, prior = [0, 1, 3], [1, 7, 6], Steps(dist.Beta(1.0, 1.0), 3)
    fits = oj.isotonic_curve(dose, dead, trials=11), oj.mle(dead, groups=dose, family="binomial", trials=11)
    assert_allclose(*(compare(fit, prior=prior, method="quadrature", **FEW).table for fit in fits), atol=1e-6)


def test_dates_stay_dates():
    days = pd.Series(pd.date_range("2020-01-01", periods=240, tz="Asia/Tokyo"))
    dated, counted = (compare(oj.isotonic_curve(x, ROWS.y), **FEW) for x in (days, np.arange(240)))
    assert_allclose(dated.predict(days[::50]), counted.predict(np.arange(0, 240, 50)), atol=1e-5)
    assert str(dated.table.index.tz) == "Asia/Tokyo"
    assert oj.plot(dated).get_xlim()[0] > 18_000  # Days since 1970.


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-9), (0, 1e-4), (0.9995, 1e-4)])
def test_small_measurements_are_not_taken_for_counts(origin, unit):
    y = (ROWS.y - ROWS.y.min()) / np.ptp(ROWS.y)
    plain, small = (compare(oj.isotonic_curve(ROWS.x, z), **FEW).table for z in (y, origin + unit * y))
    assert_allclose((small["mean"] - origin) / unit, plain["mean"], atol=0.003)


def test_current_status_keeps_each_time_that_nuts_can_sample():
    fit = oj.current_status(np.arange(1, 2001), np.arange(2000) % 2)
    assert cells.pooled_if_long(fit, None) is fit


@pytest.mark.parametrize("shown", [False, True])
def test_a_batch_shows_a_bar_only_if_asked(shown, monkeypatch, capsys):
    fit = KINDS["hazard"][0](by="arm")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    compare(fit, progress=shown, **FEW)
    assert bool(capsys.readouterr().err) == shown


@pytest.mark.parametrize("kind", ["curve", "hazard", "intervals", "dominated"])
def test_a_function_has_no_bayes_factor(kind):
    with pytest.raises(ValueError, match="fit them with mle"):
        oj.bayes.bayes_factor(KINDS[kind][0]())


def test_the_model_of_a_hazard_observes_each_cell():
    model = oj.bayes.model(oj.monotone_hazard([1, 3, 4], [1, 0, 1]))
    sites = handlers.trace(handlers.seed(model, 0)).get_trace()
    expected = stats.poisson.logpmf([1, 0, 1], sites["mean"]["value"] * np.array([3, 4, 1]))
    assert_allclose(sites["y"]["fn"].log_prob(sites["y"]["value"]), expected, rtol=1e-4)


def test_the_cost_follows_the_cells():
    rng = np.random.default_rng(1)
    visit = rng.random(10_000)
    found = compare(oj.current_status(visit, rng.random(10_000) < visit), **FEW)
    assert found.idata["log_likelihood"]["y"].shape == (2, 50, 200)
    assert_allclose(found.predict([-1, 0.3, 0.7]).mean(0), [0, 0.3, 0.7], atol=0.05)


@pytest.mark.parametrize(
    ("make", "options", "remedy"),
    [
        (lambda: oj.isotonic_curve(ROWS.x, ROWS.y, quantile=0.5), {}, "Leave out quantile"),
        (lambda: oj.distributional_regression(ROWS.x, ROWS.y), {}, "use isotonic_curve"),
        (lambda: oj.ordered_cdfs(ROWS.x, ROWS.t), {}, "one of the two"),
        (lambda: oj.isotonic_curve([0, 1, np.inf], [1, 2, 3]), {}, "finite x"),
        (lambda: oj.interval_censored([0, 1], [2, 3], [0.5, 1]), {}, "whole numbers"),
        (lambda: replace(KINDS["intervals"][0](), _observed=None), {}, "Fit it again"),
        (KINDS["dominated"][0], {"method": "nuts"}, "without method"),
        (KINDS["hazard"][0], {"method": "gibbs"}, "Leave out method"),
    ],
)
def test_a_fit_with_no_posterior_says_what_to_use(make, options, remedy):
    with pytest.raises(ValueError, match=remedy):
        compare(make(), **options)
