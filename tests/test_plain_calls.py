"""A plain call gives the float64 answer, whatever the settings, units, offset, row order or container."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj
from ordjax._backend.calls import forced_plain

ROWS = 24
GROUPS = np.arange(ROWS) % 4
GRID = oj.orders.grid(4, 6)
CORRELATION = np.array([[1, 0.6], [0.6, 1]])
LEVELS = np.array([0.2, 0.45, 0.7])


def columns(seed):
    """Positive measurements `y` and `x`, weights `w`, and successes `k` out of `n` trials."""
    rng = np.random.default_rng(seed)
    x, n = rng.uniform(0.1, 0.9, ROWS), rng.integers(5, 30, ROWS)
    y = rng.gamma(9, (1 + x + GROUPS / 4) / 9)
    return {"x": x, "y": y, "w": rng.uniform(0.5, 2, ROWS), "n": n, "k": rng.binomial(n, x), "g": GROUPS}


def means(c, **options):
    return oj.mle(c["y"], groups=c["g"], weights=c["w"], **options)


def counts(c):
    return oj.mle(c["k"], groups=c["g"], family="binomial", trials=c["n"])


def outcome(c, response, **options):
    return oj.regression(f"{response} ~ increasing(g) + x", {name: c[name] for name in "ykngx"}, **options)


def adjusted(c):
    return oj.regression("y ~ increasing(g) + x", {name: c[name] for name in "ygxw"}, weights="w")


def correlated(c):
    return oj.mle(np.asarray(c["y"])[:6], covariance=c["unit"] ** 2 * np.kron(CORRELATION, np.eye(3)) / 9)


def several(c):
    return oj.multivariate_mle(np.reshape(np.asarray(c["y"])[:4], (2, 2)), c["unit"] ** 2 * CORRELATION)


def patterns(c):
    return np.stack([np.asarray(c["k"]) % 2, np.asarray(c["k"]) > 8, np.asarray(c["x"]) > 0.6], axis=-1)


def happened(c):
    return np.asarray(c["k"]) % 2


def exponential(c):
    return stats.expon(c["offset"], 2 * c["unit"])


def compared(c, method):
    return oj.bayes.compare(means(c), method=method, num_samples=50).table["sd"].to_numpy()


# A name, what may change without changing the answer, and how the answer follows the units of `y`:
# "shifts" with offset and unit, "scales" with the unit, "inverse" against it, and "fixed" not at all.
UNITS, OFFSET, ORDER = "units", "offset", "row order"
CASES = {
    "pava": (lambda c: oj.pava(c["y"], c["w"]), "shifts", UNITS, OFFSET),
    "project, grid": (lambda c: oj.project(c["y"], c["w"], order=GRID), "shifts", UNITS, OFFSET),
    "project, unimodal": (lambda c: oj.project(c["y"], c["w"], order="unimodal"), "shifts", UNITS, OFFSET),
    "starshaped": (lambda c: oj.starshaped(c["y"], c["w"]), "scales", UNITS),
    "soft_rank": (lambda c: oj.soft_rank(c["y"], c["unit"] / 20), "fixed", UNITS, OFFSET),
    "soft_sort": (lambda c: oj.soft_sort(c["y"], 20 / c["unit"]), "shifts", UNITS, OFFSET, ORDER),
    "convex_minorant": (lambda c: oj.convex_minorant(c["y"], c["x"]), "fixed", UNITS, OFFSET),
    "concave_majorant": (lambda c: oj.concave_majorant(c["x"], c["y"]), "shifts", UNITS, OFFSET),
    "taut_string": (lambda c: oj.taut_string(None, c["y"], c["w"]), "scales", UNITS),
    "mle": (lambda c: means(c).estimate, "shifts", UNITS, OFFSET, ORDER),
    "mle, gamma": (
        lambda c: means(c, family="gamma", order="lower_starshaped").estimate,
        "scales",
        UNITS,
        ORDER,
    ),
    "regression": (lambda c: adjusted(c).fitted, "shifts", UNITS, OFFSET),
    "regression, effect": (lambda c: adjusted(c).effect("g")(3 * LEVELS), "scales", UNITS, OFFSET, ORDER),
    "regression, cox": (
        lambda c: outcome(c, "y", family="cox", events=np.asarray(c["n"]) > 9).fitted,
        "fixed",
        UNITS,
        OFFSET,
    ),
    "regression, ordinal": (lambda c: outcome(c, "I(n // 10)", family="ordinal").loglik, "fixed", ORDER),
    "regression, negative binomial": (
        lambda c: outcome(c, "k", family="negative_binomial").size,
        "fixed",
        ORDER,
    ),
    "regression, smooth": (
        lambda c: (
            oj.regression(
                "y ~ increasing(x, smooth=True)", {name: c[name] for name in "yxw"}, weights="w"
            ).fitted
        ),
        "shifts",
        UNITS,
        OFFSET,
    ),
    "regression, binomial": (
        lambda c: (
            oj.regression(
                "k ~ concave(x) + y", {name: c[name] for name in "kxy"}, family="binomial", trials=c["n"]
            ).loglik
        ),
        "fixed",
        UNITS,
        ORDER,
    ),
    "mle, covariance": (lambda c: correlated(c).estimate, "shifts", UNITS, OFFSET),
    "order_test, covariance": (lambda c: oj.order_test(correlated(c)).pvalue, "fixed", UNITS, OFFSET),
    "order_test, regression": (lambda c: oj.order_test(adjusted(c)).pvalue, "fixed", UNITS, OFFSET, ORDER),
    "goric": (lambda c: oj.goric(means(c), adjusted(c)).weight, "fixed", UNITS, OFFSET, ORDER),
    "confidence_interval, regression": (
        lambda c: np.array(oj.confidence_interval(adjusted(c)).effect("g")),
        "scales",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "mle, binomial": (lambda c: counts(c).estimate, "fixed", ORDER),
    "order_test": (lambda c: oj.order_test(means(c)).pvalue, "fixed", UNITS, OFFSET, ORDER),
    "order_test, two-sided": (
        lambda c: oj.order_test(means(c), two_sided=True).pvalue,
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "order_test, robust": (
        lambda c: oj.order_test(means(c, dispersion="robust")).statistic,
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "order_test, gamma": (lambda c: oj.order_test(means(c, family="gamma")).pvalue, "fixed", UNITS, ORDER),
    **{
        f"order_test, {method}": (
            lambda c, method=method: oj.order_test(means(c), method=method).pvalue,
            "fixed",
            UNITS,
            OFFSET,
            ORDER,
        )
        for method in ("permutation", "jonckheere", "cochran_armitage")
    },
    "control_test": (lambda c: oj.control_test(means(c)).pvalue, "fixed", UNITS, OFFSET, ORDER),
    "control_test, limits": (
        lambda c: oj.confidence_interval(oj.control_test(counts(c))).lower,
        "fixed",
        ORDER,
    ),
    "control_test, dunnett": (lambda c: oj.control_test(counts(c), "dunnett").pvalue, "fixed", ORDER),
    "order_test, multivariate": (lambda c: oj.order_test(several(c)).pvalue, "fixed", UNITS, OFFSET),
    "order_test, binary": (
        lambda c: oj.order_test(oj.correlated_binary_mle(patterns(c), c["n"])).pvalue,
        "fixed",
        ORDER,
    ),
    "confidence_interval": (
        lambda c: np.array(oj.confidence_interval(means(c))),
        "shifts",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "confidence_interval, curve": (
        lambda c: np.array(oj.confidence_interval(oj.isotonic_curve(c["x"], c["y"], c["w"]))(LEVELS)),
        "shifts",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "confidence_interval, current status": (
        lambda c: oj.confidence_interval(oj.current_status(c["y"], c["k"], c["n"])).upper,
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "multivariate_mle": (lambda c: several(c).estimate, "shifts", UNITS, OFFSET),
    "cyclic_convergence_rate": (
        lambda c: oj.cyclic_convergence_rate(c["unit"] ** 2 * CORRELATION),
        "fixed",
        UNITS,
    ),
    "correlated_binary_mle": (
        lambda c: oj.correlated_binary_mle(patterns(c), c["n"]).estimate,
        "fixed",
        ORDER,
    ),
    "isotonic_curve": (
        lambda c: oj.isotonic_curve(c["y"], c["x"], c["w"])(c["points"]),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "isotonic_curve, response": (
        lambda c: oj.isotonic_curve(c["x"], c["y"], quantile=0.5)(LEVELS),
        "shifts",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "calibration, log": (
        lambda c: oj.calibration(c["x"], happened(c), c["w"], score="log").score,
        "fixed",
        ORDER,
    ),
    "calibration": (lambda c: oj.calibration(c["x"], happened(c)).miscalibration, "fixed", ORDER),
    "current_status": (
        lambda c: oj.current_status(c["y"], c["k"], c["n"])(c["points"]),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "distributional_regression": (
        lambda c: oj.distributional_regression(c["y"], c["x"], c["w"]).cdf(c["points"], 0.5),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "distributional_regression, quantile": (
        lambda c: oj.distributional_regression(c["x"], c["y"], c["w"]).quantile(LEVELS, 0.4),
        "shifts",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "distributional_regression, crps": (
        lambda c: oj.distributional_regression(c["x"], c["y"], c["w"]).crps(LEVELS, c["points"]),
        "scales",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "interval_censored": (
        lambda c: oj.interval_censored(c["y"], np.asarray(c["y"]) + c["unit"] * np.asarray(c["x"]), c["w"])(
            c["points"]
        ),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "dominated_cdf": (
        lambda c: oj.dominated_cdf(c["y"], exponential(c))(c["points"]),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "ordered_cdfs": (
        lambda c: oj.ordered_cdfs(c["y"], c["points"])[0](c["points"]),
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "grenander": (lambda c: oj.grenander(c["y"])(c["points"]), "inverse", UNITS, ORDER),
    "monotone_hazard": (
        lambda c: oj.monotone_hazard(c["y"], happened(c)).quantile(LEVELS),
        "scales",
        UNITS,
        ORDER,
    ),
    "ihra_cdf": (lambda c: oj.ihra_cdf(c["y"], c["k"], c["n"])(c["points"]), "fixed", UNITS, ORDER),
    "dhra_cdf": (lambda c: oj.dhra_cdf(c["y"], c["k"], c["n"])(c["points"]), "fixed", UNITS, ORDER),
    "posterior": (lambda c: oj.bayes.posterior(means(c)).mean, "shifts", UNITS, OFFSET, ORDER),
    "posterior, steps": (
        lambda c: oj.bayes.posterior(means(c)).step_probability,
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "posterior, cdf": (lambda c: oj.bayes.posterior(counts(c)).cdf(0.5), "fixed", ORDER),
    "bayes_factor": (lambda c: oj.bayes.bayes_factor(means(c)).log_value, "fixed", UNITS, OFFSET, ORDER),
    "benchmark_dose": (
        lambda c: oj.bayes.benchmark_dose(means(c), 0.5, risk="sd").lower,
        "fixed",
        UNITS,
        OFFSET,
        ORDER,
    ),
    "compare, quadrature": (lambda c: compared(c, "quadrature"), "scales", UNITS, OFFSET, ORDER),
    "compare, projection": (lambda c: compared(c, "projection"), "scales", UNITS, OFFSET, ORDER),
}
CHANGES = {UNITS: [(1e-21, 0), (1e19, 0)], OFFSET: [(1, 1e8), (1e-4, 1000)]}
CONTAINERS = {
    "list": np.ndarray.tolist,
    "pandas": pd.Series,
    "polars": pl.Series,
    "arrow": pa.array,
    "xarray": xr.DataArray,
}
pytestmark = pytest.mark.filterwarnings("ignore:confidence_interval:RuntimeWarning")


def answer(name, seed=0, unit=1.0, offset=0.0, convert=lambda column: column):
    data = columns(seed)
    data["y"] = unit * data["y"] + offset
    fixed = {"unit": unit, "offset": offset, "points": unit * (1 + 2 * LEVELS) + offset}
    return CASES[name][0]({name: convert(column) for name, column in data.items()} | fixed)


def test_the_table_has_every_public_function():
    functions = {name for name in oj.__all__ if callable(getattr(oj, name))} - {"plot"}
    assert functions <= {name.split(",")[0] for name in CASES}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("seed", range(3))
def test_the_default_answer_is_the_float64_one_rounded(name, seed):
    found = answer(name, seed)
    with jax.enable_x64(True):
        exact = np.asarray(answer(name, seed))
    assert exact.dtype == np.float64
    assert found.dtype == np.float32 or name.startswith("compare")
    np.testing.assert_array_equal(np.asarray(found, np.float32), exact.astype(np.float32))


@pytest.mark.parametrize(
    ("name", "unit", "offset"),
    [
        (name, *change)
        for name, case in CASES.items()
        for kind in case[2:]
        for change in CHANGES.get(kind, [])
    ],
)
def test_units_and_offsets(name, unit, offset):
    factor = {"shifts": unit, "scales": unit, "inverse": 1 / unit, "fixed": 1}[CASES[name][1]]
    shift = offset if CASES[name][1] == "shifts" else 0
    expected = factor * np.asarray(answer(name), float)
    assert_allclose(
        answer(name, unit=unit, offset=offset),
        expected + shift,
        rtol=2e-7,
        atol=1e-5 * np.abs(expected).max(),
    )


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if ORDER in case])
def test_row_order(name):
    shuffled = np.random.default_rng(1).permutation(ROWS)
    assert_allclose(answer(name, convert=lambda column: column[shuffled]), answer(name), rtol=3e-7)


@pytest.mark.parametrize("name", CASES)
def test_containers(name):
    expected = answer(name)
    for container in (*CONTAINERS.values(), lambda column: pa.chunked_array([column[:5], column[5:]])):
        np.testing.assert_array_equal(answer(name, convert=container), expected, strict=True)


@pytest.mark.parametrize("repeats", [1, 200])
def test_rows_give_what_their_totals_give(repeats):
    c = columns(0)
    c["k"], c["n"] = repeats * c["k"], repeats * c["n"]
    row = np.repeat(np.arange(ROWS), c["n"])
    y = np.concatenate([np.arange(n) < k for k, n in zip(c["k"], c["n"], strict=True)])
    for family, size in (("binomial", "trials"), ("poisson", "exposure")):
        rows = oj.mle(y, groups=c["g"][row], family=family)
        totals = oj.mle(c["k"], groups=c["g"], family=family, **{size: c["n"]})
        for read in (
            lambda fit: fit.estimate,
            lambda fit: oj.order_test(fit).log_pvalue,
            oj.confidence_interval,
        ):
            assert_allclose(tuple(np.atleast_1d(read(rows))), tuple(np.atleast_1d(read(totals))), rtol=3e-7)
        law = stats.bernoulli if family == "binomial" else stats.poisson
        assert_allclose(
            rows.loglik, law.logpmf(y, np.asarray(rows.estimate, float)[c["g"][row]]).sum(), rtol=3e-7
        )
    for fit in (oj.current_status, oj.ihra_cdf, oj.dhra_cdf):
        assert_allclose(fit(c["x"][row], y, 1)(LEVELS), fit(c["x"], c["k"], c["n"])(LEVELS), rtol=3e-7)
    assert_allclose(
        oj.isotonic_curve(c["x"][row], y)(LEVELS),
        oj.isotonic_curve(c["x"], c["k"] / c["n"], c["n"])(LEVELS),
        rtol=3e-7,
    )
    rows, totals = oj.correlated_binary_mle(patterns(c)[row]), oj.correlated_binary_mle(patterns(c), c["n"])
    assert_allclose(rows.estimate, totals.estimate, rtol=3e-7)


@pytest.mark.parametrize("name", CASES)
def test_another_length_of_data_compiles_nothing(name, compilations):
    answer(name)
    compilations.clear()
    answer(name, 1, convert=lambda column: column[: ROWS if name == "project, grid" else 21])
    assert not compilations


# The two paths draw different permutations, and the others are left out for their time to compile.
ONE_WAY = (
    "order_test, permutation", "order_test, binary", "correlated_binary_mle", "interval_censored",
    "confidence_interval, cur", "distributional_regression, ", "posterior", "bayes_factor", "compare",
    "benchmark_dose", "order_test, jonckheere",
)  # fmt: skip


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(ONE_WAY)])
def test_jax_gives_the_answer_of_numpy(name):
    expected, token = answer(name), forced_plain.set(False)
    try:
        assert_allclose(answer(name), expected, rtol=1e-6, atol=1e-9)
    finally:
        forced_plain.reset(token)


def test_the_settings_are_left_alone():
    answer("project, grid")
    assert not jax.config.jax_enable_x64 and jax.numpy.ones(1).dtype == np.float32


def test_a_plain_call_inside_jit_is_still_right():
    assert_allclose(jax.jit(lambda: answer("order_test", offset=1e8))(), answer("order_test"), rtol=1e-5)


def test_a_fit_keeps_its_digits_through_a_selection():
    c = columns(0)
    batch = oj.mle(np.stack([c["y"], c["y"] + 1e8]), groups=GROUPS)
    first, second = (oj.order_test(jax.tree.map(lambda x, i=i: x[i], batch)).pvalue for i in range(2))
    assert_allclose(second, first, rtol=1e-5)


def test_a_fit_does_not_follow_later_changes_to_the_data():
    y = np.array([1.0, 3, 2, 5])
    fit = oj.mle(y, scale=1)
    before = repr(fit), repr(oj.order_test(fit))
    y[:] = 0
    assert (repr(fit), repr(oj.order_test(fit))) == before
