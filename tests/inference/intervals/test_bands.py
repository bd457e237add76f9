"""Bands for functions, against their definitions worked out with SciPy."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ordjax as oj
from ordjax._estimators import tabular as frames
from ordjax._inference.intervals import functions

DOSE, DEAD, EXPOSED = np.array([0, 10, 20, 40, 80, 160]), np.array([0, 3, 2, 11, 19, 20]), 20


def over_all_stretches(limits, total, units):
    """The ends of an increasing band. `limits(total, units, miss)` gives both of a stretch's own."""
    size = len(total)
    first, last = np.triu_indices(size)
    sums = (np.cumsum(x)[last] - np.cumsum(x)[first] + x[first] for x in (total, units))
    lower, upper = limits(*sums, 0.05 / (size**2 + size))
    return np.array([(lower[last <= i].max(), upper[first >= i].min()) for i in range(size)]).T


def clopper_pearson(total, units, miss):
    lower, upper = (
        stats.beta.ppf(miss, total, units - total + 1),
        stats.beta.isf(miss, total + 1, units - total),
    )
    return np.where(total > 0, lower, 0), np.where(total < units, upper, 1)


def around(ends, estimate):
    return np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)


@pytest.mark.parametrize(("size", "most"), [(1, 9), (4, 9), (7, 2), (30, 2000), (60, 9), (120, 2), (260, 3)])
@pytest.mark.parametrize("power", [0.02, 1, 12])
def test_binary_bands_are_those_of_dimitriadis_et_al(size, most, power):
    rng = np.random.default_rng(size)
    x, trials = np.sort(rng.random(size)), rng.integers(1, most, size)
    events = rng.binomial(trials, x**power)
    fit = oj.current_status(x, events, trials)
    expected = around(over_all_stretches(clopper_pearson, events, trials), fit(x))
    assert_allclose(tuple(oj.confidence_interval(fit)), expected, rtol=2e-7)
    falling = oj.confidence_interval(oj.isotonic_curve(-x, events / trials, trials, increasing=False))
    assert_allclose(falling(-x), expected, rtol=2e-7)


def test_rows_counts_and_traces_give_one_band():
    forecast, happened = np.repeat(DOSE / 160, 2), np.tile([1, 0], 6)
    cases = np.c_[DEAD, EXPOSED - DEAD].ravel()
    expected = tuple(oj.confidence_interval(oj.current_status(DOSE, DEAD, EXPOSED), 0.9))

    def of_counts(cases, level=0.9):
        return oj.confidence_interval(oj.calibration(forecast, happened, cases), level)

    rows = oj.confidence_interval(oj.calibration(np.repeat(forecast, cases), np.repeat(happened, cases)), 0.9)
    for band in (rows, of_counts(cases), pickle.loads(pickle.dumps(jax.jit(of_counts)(cases, 0.9)))):
        assert_allclose(band(DOSE / 160), expected, rtol=2e-5)
        assert_allclose(band.inverse(0.5), [0.125, 0.5])
        assert "holds the diagonal: no" in repr(band)
    assert "diagonal: yes" in repr(oj.confidence_interval(oj.calibration([0.2, 0.7], [0, 1])))


def test_pointwise_intervals_are_those_of_the_groups_means():
    band = oj.confidence_interval(oj.isotonic_curve(DOSE, DEAD / EXPOSED, EXPOSED), simultaneous=False)
    groups = oj.confidence_interval(oj.mle(DEAD, family="binomial", trials=EXPOSED))
    assert_allclose(tuple(band), tuple(groups), rtol=1e-6)


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_normal_band_takes_its_variance_from_within_cells(replicates):
    rng = np.random.default_rng(0)
    x, weights = np.repeat(np.arange(12), replicates), rng.uniform(0.5, 2, 12 * replicates)
    y = x + rng.normal(size=x.size) / np.sqrt(weights)
    cell = x // 2 if replicates == 1 else x
    total, units = np.bincount(cell, weights * y), np.bincount(cell, weights)
    df = len(x) - len(total)
    scale = np.sqrt(weights @ (y - (total / units)[cell]) ** 2 / df)

    def student(total, units, miss):
        return total / units + np.outer([-1, 1], stats.t.isf(miss, df) * scale / np.sqrt(units))

    lower, upper = over_all_stretches(student, total, units)
    if replicates == 1:
        lower, upper = (
            np.append(-np.inf, np.repeat(lower, 2)[:-1]),
            np.append(np.repeat(upper, 2)[1:], np.inf),
        )
    curve, at = oj.isotonic_curve(x, y, weights), np.arange(12)
    band = oj.confidence_interval(curve)
    assert_allclose(band(at), around((lower, upper), curve(at)), rtol=1e-6)
    assert "errors of one variance" in " ".join(repr(band).split())
    bounded = oj.confidence_interval(oj.isotonic_curve(x, -y, weights, increasing=False, upper=0))
    assert_allclose(bounded(at).upper, np.minimum(-band(at).lower, 0), rtol=1e-6)


def test_many_positions_share_cells(monkeypatch):
    monkeypatch.setattr(functions, "MAX_CELLS", 20)
    rng = np.random.default_rng(1)
    x = np.linspace(0, 1, 200)
    y = rng.random(200) < x
    lower, upper = over_all_stretches(clopper_pearson, y.reshape(20, 10).sum(1), np.full(20, 10))
    ends = np.append(np.zeros(9), np.repeat(lower, 10)[:-9]), np.append(np.repeat(upper, 10)[9:], np.ones(9))
    fit = oj.calibration(x, y)
    band = oj.confidence_interval(fit)
    assert_allclose(tuple(band), around(ends, fit.curve(x)), rtol=2e-7)
    assert "in each cell: 10" in repr(band)


@pytest.mark.parametrize("sign", [1, -1])
def test_between_the_doses_and_the_dose_for_a_target(sign):
    share = DEAD / EXPOSED if sign > 0 else 1 - DEAD / EXPOSED
    band = oj.confidence_interval(oj.isotonic_curve(DOSE, share, EXPOSED, increasing="auto", centered=True))
    ends = np.array(band)[::sign]
    assert_array_equal(
        np.array(band([-5, 30, 999]))[::sign].T,
        [[sign < 0, ends[1, 0]], [ends[0, 2], ends[1, 3]], [ends[0, 5], sign > 0]],
    )
    targets = 0.5 + sign * np.array([-0.495, 0, 0.49, np.nan])
    assert_array_equal(
        band.inverse(targets),
        [
            [-np.inf, 20, 40, np.nan],
            [10, 80, np.inf, np.nan],
        ],
    )


def test_dates_come_back():
    days = np.datetime64("2024-01-01") + DOSE
    band = oj.confidence_interval(oj.current_status(days, DEAD, EXPOSED))
    assert band.inverse(0.5) == (days[2], days[4]) and np.isnat(band.inverse(0.99).upper)
    assert_array_equal(band.to_frame().index, days)


@pytest.mark.parametrize("uneven", [False, True])
def test_each_subgroup_has_its_own_model_and_band(uneven, monkeypatch):
    monkeypatch.setattr(functions, "_PIECE", 1)
    if uneven:
        monkeypatch.setattr(frames, "_MANY_CELLS", 0)
        monkeypatch.setattr(frames, "_CELLS_PER_ROW", 0)
    rng = np.random.default_rng(2)
    table = pd.DataFrame(
        {"x": rng.integers(0, 9, 60), "y": rng.normal(size=60), "site": ["a"] * 20 + ["b"] * 40}
    )
    table.loc[:19, "y"] = 1.0 * (table.y[:20] > 0)
    band = oj.confidence_interval(oj.isotonic_curve("x", "y", data=table, by="site"))
    for i, (site, rows) in enumerate(table.groupby("site")):
        alone = oj.confidence_interval(oj.isotonic_curve(rows.x, rows.y))
        assert_allclose(np.array(band([2, 5.5]))[:, i], alone([2, 5.5]), rtol=1e-6)
        assert_allclose(band.select(site).to_frame(), alone.to_frame(), rtol=1e-6)
    assert len(oj.plot(band).collections) == 4
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("simultaneous", [True, False])
def test_a_traced_batch_of_both_models(simultaneous):
    rng = np.random.default_rng(3)
    x = np.float32(rng.random(1200))
    y = np.float32([rng.random(1200) < x, 1e-20 * (x + rng.normal(size=1200)), np.append(np.nan, x[1:])])

    def band(y):
        return oj.confidence_interval(oj.isotonic_curve(x, y), simultaneous=simultaneous)

    traced = jax.jit(jax.vmap(band))(y)
    for row, unit in enumerate([1, 1e-20]):
        assert_allclose(np.array(traced)[:, row], tuple(band(y[row])), rtol=1e-4, atol=1e-5 * unit)
    assert np.isnan(np.array(traced)[:, 2]).all() and np.isnan(np.array(traced.inverse(0.5))[:, 2]).all()


@pytest.mark.parametrize("simultaneous", [True, False])
def test_data_against_the_direction_are_flagged(simultaneous):
    with pytest.warns(RuntimeWarning, match="contradict the direction"):
        band = oj.confidence_interval(oj.current_status([1, 2, 3], [18, 10, 2], 20), 0.95, simultaneous)
    assert "!!" in repr(band) and (band.lower <= band.upper).all()


def test_the_picture_shades_the_band():
    fits = (
        oj.current_status(DOSE, DEAD, EXPOSED),
        oj.isotonic_curve(DOSE, 1 - DEAD / EXPOSED, EXPOSED, increasing=False),
    )
    for fit in fits:
        band = oj.confidence_interval(fit)
        (shade,) = (x for x in oj.plot(band).collections if x.get_label() == "95% simultaneous band")
        for x, end, shift in itertools.product([5, 30, 100], range(2), [1e-3, -1e-3]):
            assert shade.get_paths()[0].contains_point((x, float(band(x)[end]) + shift)) == (
                (shift > 0) != end
            )
    pyplot.close("all")


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: oj.calibration([0.2, 0.7], [0, 1], [0.5, 1]), "whole numbers"),
        (lambda: oj.isotonic_curve([1, 2], [[0.3, 2], [0, 1]], [0.5, 1]), r"fit\[1, :\]"),
        (lambda: oj.current_status([1, 2], [1.5, 2], 3), "whole numbers"),
        (lambda: oj.isotonic_curve([1, 2], [0, 1], quantile=0.5), "quantile"),
        (lambda: oj.grenander([1, 2]), "got Density"),
    ],
)
def test_refusals(fit, message):
    with pytest.raises(ValueError, match=message):
        oj.confidence_interval(fit())
