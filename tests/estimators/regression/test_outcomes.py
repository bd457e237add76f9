"""Survival times, grades, overdispersed counts and links, against likelihoods that are written out here."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import ordjax as oj
from ordjax._estimators.regression.solvers import newton
from ordjax.bayes._models.read import read_fit

SHAPED, GRADES = "~ increasing(dose) + z", ["none", "mild", "moderate", "severe"]
CDFS = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}
MODELS = {
    "cox": ("time", {"family": "cox", "events": "died"}),
    "counts": ("count", {"family": "negative_binomial"}),
    **{f"ordinal {x}": ("grade", {"family": "ordinal", "link": x, "categories": range(4)}) for x in CDFS},
    **{f"binomial {x}": ("harmed", {"family": "binomial", "link": x}) for x in ("probit", "cloglog")},
}
PROFILED = ["cox", "counts", "ordinal logit"]


def study(rows=120):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"dose": np.arange(rows) % 4, "z": rng.normal(size=rows), "site": np.arange(rows) % 3}
    )
    eta = np.array([0, 0.9, 0.2, 1.2])[table.dose] + table.z / 2
    grade = np.digitize(eta + rng.logistic(size=rows), [-0.5, 0.7, 1.8])
    return table.assign(
        time=np.floor(8 * rng.exponential(np.exp(-eta))),
        died=rng.random(rows) < 0.75,
        count=rng.poisson(np.exp(eta) * rng.gamma(1.5, 1, rows)),
        grade=grade,
        harmed=1 * (grade > 1),
        copies=rng.integers(1, 4, rows),
    )


def fit(model, table, right=SHAPED, **options):
    response, own = MODELS[model]
    return oj.regression(right if "y" in options else f"{response} {right}", table, **own | options)


def efron(table, eta):
    total, risk = eta[table.died].sum(), np.exp(eta)
    for time in np.unique(table.time[table.died]):
        dead = (table.time.values == time) & table.died.values
        shares = np.arange(dead.sum()) / dead.sum()
        total -= np.log(risk[table.time.values >= time].sum() - shares * risk[dead].sum()).sum()
    return total


def loglik(model, table, eta, own):
    if model == "cox":
        return efron(table, eta)
    if model == "counts":
        return stats.nbinom.logpmf(table["count"], np.exp(own[1]), special.expit(own[1] - own[0] - eta)).sum()
    kind, cdf = model.split()[0], CDFS[model.split()[1]]
    if kind == "binomial":
        return stats.bernoulli.logpmf(table.harmed, cdf(own[0] + eta)).sum()
    ends = np.r_[-50, own[0] + np.cumsum([0, *np.exp(own[1:])]), 50]
    return np.log(cdf(ends[table.grade + 1] - eta) - cdf(ends[table.grade] - eta) + 1e-300).sum()


def best(model, table, steps=(0, None)):
    """By SciPy: the slope, the three steps and up to three more parameters; and the maximum."""
    columns = np.c_[table.z, table.dose.values[:, None] > np.arange(3)]
    found = optimize.minimize(
        lambda x: -loglik(model, table, columns @ x[:4], x[4:]),
        np.r_[np.zeros(4), -1, -1, -1],
        method="SLSQP",
        bounds=[(-2, 2), *[steps] * 3, *[(-2, 2)] * 3],
        tol=1e-12,
    )
    return found.x, -found.fun


@pytest.mark.parametrize("solver", ["dense", "backfitting"])
@pytest.mark.parametrize("model", MODELS)
def test_the_fit_and_its_test_are_those_of_the_likelihood(model, solver, monkeypatch):
    monkeypatch.setattr(newton, "suits_dense", lambda *_: solver == "dense")
    table = study()
    found, (x, most) = fit(model, table), best(model, table, (0, 2))
    assert x[1:4].min() < 1e-8 and found.converged
    assert_allclose(
        [found.coef["z"], *found.effect("dose")([1, 2, 3])], [x[0], *np.cumsum(x[1:4])], atol=1e-4
    )
    assert_allclose(found.loglik, most, rtol=1e-6)
    if model == "counts":
        assert_allclose(found.size, np.exp(x[5]), rtol=1e-4)
    if model.startswith("ordinal"):
        assert_allclose(found.thresholds, x[4] + np.cumsum([0, *np.exp(x[5:])]), atol=1e-4)
        assert_allclose(np.log(np.asarray(found.fitted)[table.index, table.grade]).sum(), most, rtol=1e-6)
    if solver == "dense":
        assert_allclose(oj.order_test(found).statistic, 2 * (most - best(model, table, (0, 0))[1]), atol=1e-4)


@pytest.mark.parametrize(("model", "parameters"), list(zip(PROFILED, (4, 6, 7), strict=True)))
def test_goric_counts_the_parameters_and_a_pooled_fit_has_a_statistic_of_zero(model, parameters):
    assert oj.goric(fit(model, study())).penalty[-1] == parameters
    assert oj.order_test(fit(model, study().query("dose in (0, 3)"), "~ decreasing(dose) + z")).pvalue == 1


@pytest.mark.parametrize("model", PROFILED)
def test_counts_subgroups_and_batches_are_the_fits_of_their_own_rows(model):
    def tables(one):
        results = one, oj.order_test(one), oj.confidence_interval(one)
        return np.concatenate(
            [[one.loglik], *(x.to_frame().select_dtypes("number").values.ravel() for x in results)]
        )

    table = study(240)
    repeated = table.loc[table.index.repeat(table.copies)]
    assert_allclose(tables(fit(model, table, counts="copies")), tables(fit(model, repeated)), atol=1e-4)
    apart, alone = fit(model, table, by="site"), fit(model, table[table.site == 1])
    assert_allclose(tables(apart.select(1)), tables(alone), atol=1e-4)
    assert_allclose(apart.fitted[np.flatnonzero(table.site == 1)].shape, alone.fitted.shape)
    assert_allclose(oj.order_test(apart).pvalue[1], oj.order_test(alone).pvalue, rtol=1e-4)
    y = table[MODELS[model][0]].to_numpy()
    both = pickle.loads(pickle.dumps(fit(model, table, y=np.stack([y[::-1], y]))))
    assert_allclose(both.select(1).fitted, fit(model, table).fitted, rtol=1e-5)
    assert_allclose(both.fitted[1], fit(model, table).fitted, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", PROFILED)
def test_compiled_batches_have_the_plain_value_and_its_derivative(model):
    table = study(60)
    y, direction = table[MODELS[model][0]].to_numpy(float), np.cos(np.arange(60))

    def value(y, offset):
        own = fit(model, table, y=y, offset=offset)
        return own.coef["z"] + own.fitted.ravel()[3] + own.loglik / 10

    found, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, 1), (0, None)))(np.stack([y, -1 - y]), 0 * y)
    assert_allclose(found[0], value(y, 0 * y), rtol=1e-4)
    assert_allclose(
        slopes[0] @ direction, (value(y, direction / 100) - value(y, -direction / 100)) * 50, atol=2e-3
    )
    assert np.isnan(found[1])


def test_survival_without_covariates_is_nelson_and_aalen_with_ties_broken():
    table = study()
    at_risk = 120 - np.arange(120)
    ordered = table.sort_values(["time", "died"], ascending=[True, False])
    times = np.array([7.5, 0, 3, 1000])
    expected = [np.exp(-(ordered.died / at_risk)[ordered.time <= time].sum()) for time in times]
    assert_allclose(fit("cox", table, "~ 1").survival(table[:1], times), [expected], rtol=1e-5)


def test_survival_curves_have_the_hazard_ratios_their_subgroup_and_a_picture():
    table, new = study(), pd.DataFrame({"dose": [0, 3], "z": 0.5, "site": 1})
    alone = fit("cox", table[table.site == 1])
    curves = alone.survival(new)
    hazards = -np.log(curves.survival[:, 1])
    assert_allclose(hazards[1] / hazards[0], np.exp(alone.effect("dose")(3)), rtol=1e-4)
    assert_allclose(fit("cox", table, by="site").survival(new, curves.times), curves.survival, atol=1e-5)
    lines = oj.plot(curves, Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["dose = 0", "dose = 3"]
    assert_allclose([line.get_ydata() for line in lines], curves.survival)


def test_grades_keep_their_order_and_an_unused_one_has_no_probability():
    table = study().query("grade != 1")
    named = table.assign(grade=pd.Categorical.from_codes(table.grade, GRADES, ordered=True))
    found, bare = (oj.regression("grade ~ increasing(dose)", x, family="ordinal") for x in (named, table))
    assert_allclose(found.predict(table), np.insert(bare.fitted, 1, 0, axis=1), atol=1e-6)
    lines = oj.plot(found, Figure().subplots()).lines
    assert [line.get_label() for line in lines] == GRADES
    assert_allclose([line.get_ydata() for line in lines], found.predict({"dose": range(4)}).T, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_a_level_with_no_events_is_unbounded_and_leaves_the_others_their_fit(model):
    table = study()
    table.loc[table.dose == 0, ["count", "grade", "harmed"]] = 0
    table["died"] &= table.dose > 0
    found, rest = fit(model, table), fit(model, table[table.dose > 0])
    assert found.converged and np.isposinf(found.effect("dose")(1)) and "reference=" in repr(found)
    assert_allclose([found.coef["z"], found.loglik], [rest.coef["z"], rest.loglik], rtol=1e-5)
    rebased = fit(model, table, "~ increasing(dose, reference=1) + z").effect("dose")([0, 2, 3])
    assert_allclose(rebased, [-np.inf, *rest.effect("dose")([2, 3])], atol=1e-5)
    lower, upper = oj.confidence_interval(found).effect("dose")
    assert 0 < lower[1] < 5 and upper[1] == np.inf and oj.order_test(found).pvalue < 1e-4


@pytest.mark.parametrize("link", CDFS)
def test_grades_that_do_not_overlap_are_unbounded(link):
    table = {"dose": [0] * 5 + [1] * 5, "grade": [0, 0, 0, 1, 1, 1, 2, 2, 2, 2]}
    found = oj.regression("grade ~ increasing(dose)", table, family="ordinal", link=link)
    assert found.effect("dose")(1) == found.thresholds[1] == np.inf and np.isfinite(found.thresholds[0])
    assert_allclose(found.predict({"dose": [0, 1]}), [[0.6, 0.4, 0], [0, 0.2, 0.8]], atol=1e-6)


def test_deaths_that_all_come_first_are_unbounded():
    table = {"dose": [2, 2, 1, 0, 1, 0, 0], "time": range(7), "died": [1] * 7}
    found, rest = (fit("cox", pd.DataFrame(table)[start:], "~ increasing(dose)") for start in (0, 2))
    assert_allclose(found.effect("dose")([1, 2]), [rest.effect("dose")(1), np.inf], rtol=1e-5)


def test_counts_that_vary_less_than_poisson_have_an_infinite_size():
    table = study().assign(count=lambda t: 3 + t.dose + t.site)
    found, poisson = fit("counts", table), fit("counts", table, family="poisson")
    assert found.size == np.inf
    assert_allclose([found.loglik, *found.fitted], [poisson.loglik, *poisson.fitted], rtol=1e-6)


def test_a_monotone_term_in_the_inspection_time_is_cox_for_current_status():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"seen": rng.integers(1, 30, 3000) / 10, "z": rng.integers(0, 2, 3000)})
    table["failed"] = rng.weibull(1.5, 3000) * np.exp(-0.7 * table.z / 1.5) <= table.seen
    alone, both = (
        oj.regression(f"failed ~ increasing(seen){x}", table, family="binomial", link="cloglog")
        for x in ("", " + z")
    )
    assert_allclose(alone.fitted, oj.isotonic_curve(table.seen, 1.0 * table.failed)(table.seen), atol=1e-5)
    assert abs(both.coef["z"] - 0.7) < 0.15
    hazards = -np.log1p(-both.predict({"seen": [1, 1], "z": [0, 1]}))
    assert_allclose(hazards[1] / hazards[0], np.exp(both.coef["z"]), rtol=1e-5)


@pytest.mark.parametrize("model", ["cox", "ordinal logit"])
def test_the_robust_error_is_the_infinitesimal_jackknife_a_little_widened(model):
    table = study(160).assign(litter=lambda t: t.index // 2)
    table = table.loc[table.index.repeat(2)]
    weights = 1 + (table.litter.values == np.c_[:80]) / 100
    moved = fit(model, table, "~ C(dose) + z", y=table[MODELS[model][0]].values, weights=weights).coef["z"]
    lower, upper = oj.confidence_interval(fit(model, table, cluster="litter")).coef["z"]
    # Satterthwaite's degrees of freedom and the correction for leverage each add a few per cent.
    assert 1 < (upper - lower) / 2 / (1.96 * 100 * np.std(moved) * 80**0.5) < 1.12


@pytest.mark.slow
@pytest.mark.parametrize("model", PROFILED)
def test_the_posterior_surrounds_the_estimate(model):
    table = study(200).assign(z=lambda t: t.z + 20)
    found = fit(model, table, counts="copies")
    both = oj.bayes.compare(found, num_chains=1, progress=False)
    lower, upper = oj.confidence_interval(found).coef["z"]
    # These doses break the order. The limits then stay around the free estimate, and the posterior does not.
    around = found.coef["z"] + np.array([-0.5, 0.5]) * (upper - lower)
    assert_allclose(both.table.loc["z", ["lower", "upper"]].values[0], around, atol=0.05)
    assert_allclose(both.predict(table[:3]).mean(axis=0), found.predict(table[:3]), rtol=0.25)
    for name in {"size", "thresholds"} & set(both.idata.posterior.data_vars):
        assert_allclose(np.mean(both.idata.posterior[name].values, (0, 1)), getattr(found, name), rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time", {"family": "cox"}, "needs events"),
        ("time", {"family": "cox", "events": "copies"}, "events must be 1"),
        ("time", {"family": "cox", "events": 0}, "no event"),
        ("z", {"family": "cox", "events": 1}, "cannot be negative"),
        ("time", {"events": "died"}, "events belongs to"),
        ("count", {"family": "poisson", "link": "probit"}, 'has only "log"'),
        ("count", {"family": "negative_binomial", "dispersion": "estimate"}, "has no dispersion"),
        ("z", {"family": "ordinal"}, "not whole numbers"),
        ("label", {"family": "ordinal"}, "List them as categories"),
        ("label", {"family": "ordinal", "categories": GRADES[1:]}, "one of its categories"),
    ],
)
def test_bad_input_says_what_to_do(formula, options, message):
    table = study().assign(label=lambda t: np.array(GRADES)[t.grade])
    with pytest.raises(ValueError, match=message):
        oj.regression(f"{formula} ~ increasing(dose)", table, **options)


def test_a_free_level_for_each_row_is_refused():
    found = fit("ordinal logit", study(12), "~ increasing(z)")
    with pytest.raises(ValueError, match="too few rows"):
        oj.order_test(found, null="ordered")
    with pytest.raises(ValueError, match="unrestricted=False"):
        oj.goric(found)


def test_the_limits_of_a_hazard_ratio_are_those_of_its_coefficient():
    table = study()
    found = fit("cox", table, "~ increasing(dose, reference=1) + z")
    limits = oj.confidence_interval(found, at={"dose": [1, 1], "z": table.z.mean() + np.arange(2)})
    assert_allclose(np.log([*limits]).T, [[0, 0], oj.confidence_interval(found).coef["z"]], atol=1e-5)


@pytest.mark.parametrize("model", PROFILED)
def test_a_posterior_under_clusters_has_the_free_estimate_and_about_its_robust_error(model):
    found = fit(model, study(240).assign(litter=lambda t: t.index // 2), cluster="litter")
    data, place = read_fit(found).likelihood, list(found.coef).index("z")
    inverse, (lower, upper) = (
        np.linalg.pinv(data.matrix, 1e-8)[place],
        oj.confidence_interval(found).coef["z"],
    )
    assert_allclose(inverse @ data.y, found.unrestricted.coef["z"], rtol=1e-4)
    assert_allclose(2 * 1.96 * np.linalg.norm(inverse), upper - lower, rtol=0.06)
