"""Smooth terms, references and intervals of predictions, against SciPy's splines and dense algebra."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import interpolate, linalg, optimize, special, stats

import ordjax as oj
from ordjax._results.base import summary_of


def study(rows=120):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.uniform(1, 9, rows), "z": rng.normal(size=rows), "g": np.arange(rows) % 2})
    eta = 2 * special.expit(1.5 * table.x - 7) + table.z / 3
    table["dose"], table["n"] = table.x.round(), 1 + np.arange(rows) % 3
    return table.assign(y=rng.normal(eta, 0.4), events=rng.poisson(np.exp(eta)))


def spline_of(fit, x):
    """The basis at `x` by SciPy, and the roughness."""
    term = summary_of(fit).design.terms[0]
    basis = interpolate.BSpline.design_matrix(np.asarray(x) - term.labels.values[0], term.spline.knots, 3)
    return basis.toarray(), term.spline.roughness


def by_reml(fit, table):
    """The columns, and the root of the penalty that minimises the textbook criterion."""
    basis, roughness = spline_of(fit, table.x)
    matrix, roughness = np.c_[basis, table.z], np.pad(roughness, [(0, 0), (0, 1)])

    def criterion(rho):
        stacked = np.r_[matrix, np.exp(rho / 2) * roughness]
        squares = np.linalg.lstsq(stacked, np.pad(table.y, (0, len(roughness))), rcond=None)[1][0]
        volume = np.linalg.slogdet(stacked.T @ stacked)[1] - len(roughness) * rho
        return (len(table) - 3) * np.log(squares) + volume

    return matrix, np.exp(optimize.minimize_scalar(criterion, bounds=(-5, 15)).x / 2) * roughness


def test_a_free_spline_has_the_fit_df_and_limits_of_reml():
    table = study()
    fit = oj.regression("y ~ smooth(x) + z", table)
    matrix, root = by_reml(fit, table)
    hat = matrix @ np.linalg.solve(matrix.T @ matrix + root.T @ root, matrix.T)
    # Intervals double the variance of the roughness, and add what the data could just detect.
    weight = 1 / (2 + np.linalg.svd(root)[1][-1] ** 2 * (matrix.shape[1] - 1) / len(table))
    wide = matrix @ np.linalg.solve(matrix.T @ matrix + weight * root.T @ root, matrix.T)
    fitted, df = wide @ table.y, len(table) - np.trace(wide)
    limits = stats.t.interval(0.95, df, fitted, np.sqrt(np.diag(wide) * np.sum((table.y - fitted) ** 2) / df))
    # The cap on the penalty moves these by a fraction of a percent of the noise.
    assert_allclose(fit.fitted, hat @ table.y, atol=2e-3)
    assert_allclose(oj.confidence_interval(fit, at=table), limits, atol=3e-3)
    assert_allclose(fit._table().facts["effective df of x"], np.trace(hat) - 2, atol=0.03)
    assert_allclose(oj.goric(fit).penalty[0], np.trace(hat) + 1, atol=0.03)


def test_a_monotone_spline_is_the_best_in_its_cone(solver):
    table = study().assign(y=lambda t: t.y - (t.x > 7))
    fit = oj.regression("y ~ increasing(x, smooth=True) + z", table)
    matrix, root = by_reml(fit, table)
    steps = linalg.block_diag(np.tri(matrix.shape[1] - 1), 1)
    lower = np.r_[-np.inf, np.zeros(len(steps) - 2), -np.inf]
    best = optimize.lsq_linear(np.r_[matrix, root] @ steps, np.pad(table.y, (0, len(root))), (lower, np.inf))
    assert (best.x[1:-1] < 1e-6).any()
    assert_allclose(fit.fitted, matrix @ steps @ best.x, atol=2e-3)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("term", "slope", "bend"),
    [
        ("decreasing(x", -1, 0),
        ("convex(x", 0, 1),
        ("concave(x, 'increasing'", 1, -1),
        ("convex(x, 'decreasing'", -1, 1),
    ],
)
def test_the_shape_holds_between_skewed_data(term, slope, bend):
    table = study().assign(y=lambda t: t.y + 2 * np.sin(t.x), x=lambda t: np.exp(t.x))
    fit, grid = (
        oj.regression(f"y ~ {term}, smooth=True)", table),
        np.geomspace(table.x.min(), table.x.max(), 2000),
    )
    slopes = np.diff(fit.effect("x")(grid)) / np.diff(grid)
    assert fit.converged and (slope * slopes > -1e-12).all() and (bend * np.diff(slopes) > -1e-10).all()


def test_knots_follow_doses_over_four_decades():
    dose = np.repeat([0, 0.1, 1, 10, 100, 1000], 8)
    truth = 3 * dose / (dose + 2)
    y = np.random.default_rng(0).normal(truth, 0.1)
    fit = oj.regression("y ~ increasing(dose, smooth=True)", {"dose": dose, "y": y})
    assert np.abs(fit.fitted - truth).max() < 0.1 and set(dose) <= set(fit.effect("dose").labels)
    assert_allclose(
        fit.effect("dose").to_frame()["effect"], fit.effect("dose")(fit.effect("dose").labels), 1e-5
    )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_give_the_fit_of_their_numbers(zone):
    table = study().assign(days=lambda t: (100 * t.x).round())
    table["date"] = pd.Timestamp("2020-01-01", tz=zone) + pd.to_timedelta(table.days, "D")
    dates = oj.regression("y ~ increasing(date, smooth=True, reference=pd.Timestamp('2021', tz=zone))", table)
    days = pickle.loads(
        pickle.dumps(oj.regression("y ~ increasing(days, smooth=True, reference=366)", table))
    )
    assert_allclose(dates.effect("date")(table.date), days.effect("days")(table.days), atol=1e-5)
    assert "." not in "".join(dates.to_frame().index.get_level_values("level"))
    assert len(oj.plot(oj.confidence_interval(dates), Figure().subplots()).lines[0].get_xdata()) > 100


def test_each_response_has_its_own_smoothness_and_counts_repeat_rows():
    table, formula = study(), "~ increasing(x, smooth=True) + smooth(z)"
    y = np.stack([table.events, table.events[::-1]])
    batch = oj.regression(formula, table, y=y, family="poisson")
    for index, own in enumerate(y):
        alone = oj.regression(formula, table, y=own, family="poisson")
        assert_allclose(batch.fitted[index], alone.fitted, rtol=1e-4)
        assert_allclose(oj.confidence_interval(batch).select(index), oj.confidence_interval(alone), atol=1e-4)
    repeated = oj.regression("y" + formula, table.loc[table.index.repeat(table.n)])
    assert_allclose(
        oj.regression("y" + formula, table, counts="n").fitted, repeated.predict(table), atol=1e-4
    )


def test_two_stiff_splines_of_grades_have_intervals():
    rng = np.random.default_rng(0)
    table = {"x": rng.random(200), "z": rng.normal(size=200)}
    y = np.digitize(rng.logistic(3 * table["x"] ** 2), [0, 1, 2])
    fit = oj.regression("~ increasing(x, smooth=True) + smooth(z)", table, y=y, family="ordinal")
    lower, upper = oj.confidence_interval(fit).effect("x")
    assert 0 < lower[-1] < 3 < upper[-1] < 6


def test_subgroups_are_fitted_apart():
    table, formula = study().assign(x=lambda t: t.dose), "y ~ increasing(x, smooth=True) + increasing(n)"
    both, alone = oj.regression(formula, table, by="g"), oj.regression(formula, table[table.g == 1])
    expected = np.array(oj.confidence_interval(alone, at=table))
    assert_allclose(np.array(oj.confidence_interval(both, at=table))[:, 1::2], expected[:, 1::2], atol=1e-4)
    assert_allclose(oj.confidence_interval(both, at=table[["x", "n"]]).select(1), expected, atol=1e-4)


@pytest.mark.slow
def test_the_derivative_includes_that_of_the_smoothness():
    table = study()
    y, move = table.events.to_numpy(float) + 0.5, np.sin(table.x.to_numpy())

    def rise(y):
        return oj.regression("~ increasing(x, smooth=True) + z", table, y=y, family="poisson").effect("x")(
            4.0
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rise)))(y[None])
    assert_allclose(values[0], rise(y), rtol=1e-3)
    assert_allclose(slopes[0] @ move, (rise(y + move / 50) - rise(y - move / 50)) * 25, rtol=1e-2)


def test_a_spline_of_no_shape_has_the_f_test():
    table = study(60)
    fit = oj.regression("z ~ smooth(x)", table)
    basis = spline_of(fit, table.x)[0]
    df, rest = basis.shape[1] - 1, np.linalg.lstsq(basis, table.z, rcond=None)[1][0]
    ratio = (60 * np.var(table.z) - rest) / df / (rest / (59 - df))
    assert_allclose(oj.order_test(fit).pvalue, stats.f.sf(ratio, df, 59 - df), rtol=1e-4)
    with pytest.raises(ValueError, match="only the test of no effect"):
        oj.order_test(fit, null="ordered")


def test_the_callers_own_smooth_comes_first():
    def smooth(x):
        return np.tanh(x)

    assert list(oj.regression("y ~ smooth(z)", study()).coef) == ["Intercept", "smooth(z)"]


def test_a_reference_gives_the_intervals_of_a_factor_with_that_level_first():
    table = study()
    fit = oj.regression("y ~ convex(dose, reference=4) + z", table)
    plain, found = oj.regression("y ~ convex(dose) + z", table), oj.confidence_interval(fit)
    assert_allclose(
        fit.effect("dose")(table.x), plain.effect("dose")(table.x) - plain.effect("dose")(4), atol=1e-6
    )
    assert_allclose(fit.predict(table), plain.predict(table), atol=1e-6)
    matrix = np.c_[table.dose.to_numpy()[:, None] == np.arange(1, 10), table.z]
    (beta, (squares,), *_), contrast = (
        np.linalg.lstsq(matrix, table.y, rcond=None),
        np.eye(10)[7] - np.eye(10)[3],
    )
    error = np.sqrt(contrast @ np.linalg.inv(matrix.T @ matrix) @ contrast * squares / 110)
    assert_allclose(
        np.array(found.effect("dose"))[:, 7], stats.t.interval(0.95, 110, contrast @ beta, error), 1e-5
    )
    assert not np.array(found.effect("dose"))[:, 3].any() and "from dose = 4" in str(found)


def test_the_alert_of_an_unbounded_first_level_has_remedies_that_work():
    table = {"dose": [0, 1, 2, 4], "dead": [0, 3, 6, 8]}

    def fit(option):
        return oj.regression(f"dead ~ increasing(dose{option})", table, family="binomial", trials=10)

    assert "reference=" in str(fit("")) and "reference= " not in str(fit(", reference=1"))
    assert np.isfinite(fit(", smooth=True").effect("dose")(table["dose"])).all()
    assert_allclose(fit(", reference=1").effect("dose")([1, 2]), [0, np.log(6 / 4 * 7 / 3)], atol=1e-5)
    assert np.isfinite(oj.confidence_interval(fit(", reference=1.5")).effect("dose")[1]).all()
    for option in (", reference=9", ", reference='low'", ", reference=[1, 2]", ", smooth=3"):
        with pytest.raises(ValueError, match=option[2:8]):
            fit(option)


def test_predictions_of_steps_have_the_limits_of_the_level_on_their_side():
    table = study()
    fit, new = oj.regression("y ~ increasing(g) + z", table), {"g": [0, 0.5, 1, np.nan], "z": [1.0] * 4}
    matrix, rows = np.c_[1 - table.g, table.g, table.z], np.array([[1, 0, 1], [0, 1, 1]])
    beta, (squares,), *_ = np.linalg.lstsq(matrix, table.y, rcond=None)
    errors = np.sqrt(np.diag(rows @ np.linalg.inv(matrix.T @ matrix) @ rows.T) * squares / 117)
    lower, upper = stats.t.interval(0.95, 117, rows @ beta, errors)
    expected = [[*lower[[0, 0, 1]], np.nan], [*upper[[0, 1, 1]], np.nan]]
    assert_allclose(oj.confidence_interval(fit, at=new), expected, rtol=1e-5)


def test_intervals_show_ratios_and_shaped_terms_before_subjects():
    table = study().assign(subject=np.arange(120) // 2)
    found = oj.confidence_interval(
        oj.regression("events ~ increasing(g) + C(subject)", table, family="poisson")
    )
    frame = found.to_frame()
    assert_allclose(frame[["rate ratio", "ratio lower", "ratio upper"]][1:], np.exp(frame.iloc[1:, :3]))
    assert frame.index[-1][0] == "g" and str(found).index("  g  ") < str(found).index("[T.")


def test_a_smooth_curve_is_the_regression_with_an_inverse_and_a_band():
    table = study().sort_values("x").assign(y=lambda t: -t.y)
    curve = oj.isotonic_curve("x", "y", data=table, increasing="auto", smooth=True)
    fit = oj.regression("y ~ decreasing(x, smooth=True)", table)
    assert_allclose(curve(table.x), fit.fitted, atol=1e-4)
    assert_allclose(curve.inverse(curve(4.5)), 4.5, rtol=1e-4)
    each, band = oj.confidence_interval(curve, simultaneous=False), oj.confidence_interval(curve)
    assert_allclose(np.subtract(*each), np.subtract(*oj.confidence_interval(fit, at=table)), atol=0.025)
    assert (band.lower < np.maximum.accumulate(each.lower[::-1])[::-1]).all()
    assert np.prod(np.array(band.inverse(curve(4.5))) - 4.5) < 0
    both, own = (
        oj.isotonic_curve("x", "y", data=table, by="g", smooth=True, increasing=False),
        table[table.g == 1],
    )
    assert_allclose(
        both.select(1)(own.x), oj.isotonic_curve(own.x, own.y, smooth=True, increasing=False)(own.x), 1e-5
    )
    with pytest.raises(ValueError, match="takes no lower"):
        oj.isotonic_curve(table.x, table.y, smooth=True, lower=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_band_that_flares_at_a_far_point_still_bounds_the_inverse(sign):
    x = np.r_[np.linspace(0, 10, 200), 20]
    y = sign * np.random.default_rng(0).normal(np.tanh(x - 3), 0.5)
    band = oj.confidence_interval(oj.isotonic_curve(x, y, increasing=sign > 0, smooth=True))
    lower, upper = band.inverse(sign * np.tanh(0.5))
    assert (sign * np.diff(band) >= 0).all() and 2.5 < lower < 3.5 < upper < 5


def test_the_picture_of_grades_follows_the_spline_between_its_labels():
    table = study().assign(grade=lambda t: np.digitize(t.y, [0.5, 1.5]))
    fit = oj.regression("grade ~ increasing(x, smooth=True)", table, family="ordinal")
    x, middle = oj.plot(fit, Figure().subplots()).lines[1].get_data()
    assert len(x) > 100
    assert_allclose(middle, fit.predict({"x": x})[:, 1], atol=1e-4)


def test_the_prior_of_splines_is_proper_and_has_their_shapes_and_references():
    from numpyro import handlers

    table = study()
    fit = oj.regression("y ~ decreasing(x, smooth=True, reference=5) + smooth(z)", table, dispersion=1)
    trace = handlers.trace(handlers.seed(oj.bayes.model(fit), 0)).get_trace()
    (term, _), draw = summary_of(fit).design.terms, np.float64(trace["mean"]["value"])
    values = draw[1 : 1 + len(term.labels)]
    coefficients = np.linalg.solve(spline_of(fit, term.labels.values)[0], values)
    assert "penalty" not in trace and (np.diff(coefficients) < 1e-5).all()
    assert_allclose(spline_of(fit, [5.0])[0] @ coefficients, 0, atol=1e-5)


@pytest.mark.slow
def test_the_posterior_of_splines_is_near_their_fit():
    table = study()
    fit = oj.regression("y ~ increasing(x, smooth=True, reference=5) + smooth(z)", table)
    found = oj.bayes.compare(fit, num_chains=2, progress=False)
    assert (abs(found.table["mean"] - found.table["mle"]) <= 2 * found.table["sd"] + 1e-5).all()
    assert found.table["sd"].max() < 0.4
