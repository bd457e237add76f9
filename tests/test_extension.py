"""A new family, likelihood, term or order is one class, and needs no change anywhere else."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax import random
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import optimize, stats

import ordjax as oj
from ordjax._backend import ops, xp
from ordjax._core.labels import Labels
from ordjax._estimators.regression.shapes import OrderedShape
from ordjax._estimators.regression.solvers import newton
from ordjax._estimators.regression.terms import TERMS, Term
from ordjax._families import FAMILIES, Family, Hessian
from ordjax._families.family import count_limits
from ordjax._families.poisson import LogLinear, Poisson
from ordjax._families.terms import xlogy
from ordjax.orders._base import PartialOrder
from ordjax.orders._kinds import Chain

KNOTS = np.array([0.0, 2, 5, 9])


class Claims(Family):
    """Poisson counts, written afresh from the few formulas that a family must give."""

    name = "claims"

    def variance(self, mean):
        return mean

    def log_kernel(self, y, mean):
        return xlogy(y, mean) - mean

    def log_base(self, y, n, dispersion):
        return n * y * xp.log(n) - ops.lgamma(n * y + 1)

    def deviance(self, y, mean):
        return 2 * (self.log_kernel(y, y) - self.log_kernel(y, mean))

    def limits(self, pools, scale, df):
        return count_limits(pools, np.inf)

    def conjugate_draws(self, random, means, units, dispersion):
        return random.gamma(0, units * means) / units, units


class Clumped(Family):
    """Negative binomial counts of a known `size`. At size 1 they are geometric."""

    name = "clumped"
    follows_units = False
    size: float

    def variance(self, mean):
        return mean + mean**2 / self.size

    def variance_slope(self, mean):
        return 1 + 2 * mean / self.size

    def log_kernel(self, y, mean):
        return xlogy(y, mean / (self.size + mean)) - self.size * xp.log1p(mean / self.size)

    def log_base(self, y, n, dispersion):
        return ops.lgamma(n * (self.size + y)) - ops.lgamma(n * self.size) - ops.lgamma(n * y + 1)

    def deviance(self, y, mean):
        return 2 * (self.log_kernel(y, y) - self.log_kernel(y, mean))

    def limits(self, pools, scale, df):
        return count_limits(pools, pools.units * self.size)

    def conjugate_draws(self, random, means, units, dispersion):
        successes = random.gamma(1, units * self.size) / self.size
        return random.gamma(0, units * means) / successes, successes


class OddRowsDiffer(LogLinear):
    """Odd rows have a rate ratio of their own, which is profiled out. That couples them in the Hessian."""

    def expand(self, rows, y, units, eta):
        is_odd, means = np.arange(y.shape[-1]) % 2 == 1, units * xp.exp(eta)

        def of_odd(values):
            return rows.spread(rows.total(values * is_odd))

        means = means * xp.where(is_odd, of_odd(units * y) / of_odd(means), 1)
        return units * y - means, Hessian(means, lambda x: is_odd * means * of_odd(means * x) / of_odd(means))


class Alternating(Poisson):
    def likelihood(self):
        return OddRowsDiffer(family=self, link=self.link)


class StiffLine(Term):
    def penalty(self):
        second = np.diff(np.eye(len(KNOTS)), 2, axis=0)
        return 30 * second.T @ second


def broken_line(variable, column, is_stiff=False):
    """A rising line that bends only at `KNOTS`."""
    labels, shape = Labels(column.name, KNOTS), OrderedShape(len(KNOTS), Chain(True))
    term = (StiffLine if is_stiff else Term)(
        labels, shape, "a rising broken line", Labels("", KNOTS), variable
    )
    return term, term.basis(column)


def study(rows=80):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.uniform(0, 9, rows), "z": rng.normal(size=rows), "odd": np.arange(rows) % 2}
    )
    table["dose"], eta = KNOTS[rng.integers(0, 4, rows)], np.abs(table.x - 2) / 6 + table.z / 3
    return table.assign(y=eta + rng.normal(size=rows), count=rng.poisson(4 * np.exp(eta + table.dose / 30)))


class Falling(PartialOrder):
    def edges(self, size):
        return np.array([(later, earlier) for later in range(size) for earlier in range(later)])


class LastIsLargest(PartialOrder):
    def edges(self, size):
        return np.array([(entry, size - 1) for entry in range(size - 1)])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(FAMILIES, "claims", Claims())
    monkeypatch.setitem(TERMS, "broken_line", broken_line)


@pytest.fixture(params=["dense", "backfitting"])
def solver(request, monkeypatch):
    monkeypatch.setattr(newton, "suits_dense", lambda *_: request.param == "dense")
    monkeypatch.setattr(newton, "_compiled", jax.jit(lambda *a: newton._maximise(*a), static_argnums=3))


def test_a_family_with_a_parameter_gives_all_that_its_twin_does():
    def tables(family):
        means = oj.mle("count", groups="dose", family=family, data=study())
        for fit in (means, oj.regression("count ~ increasing(dose) + z", study(), family=family)):
            results = fit, oj.order_test(fit), oj.goric(fit), oj.confidence_interval(fit)
            yield from (result.to_frame().select_dtypes("number") for result in results)

    for toy, twin in zip(tables(Clumped(1.0)), tables("geometric"), strict=True):
        assert_allclose(toy, twin, rtol=1e-5)


def test_each_value_of_its_parameter_has_its_own_program_and_maximum():
    table = study()
    y, steps = (
        table["count"].to_numpy(float),
        np.c_[np.ones(80), table.z, table.dose.values[:, None] >= KNOTS[1:]],
    )
    for size in (0.5, 20):

        def loss(beta, size=size):
            return -stats.nbinom.logpmf(y, size, size / (size + np.exp(steps @ beta))).sum()

        def logliks(y, family=Clumped(size)):  # noqa: B008
            fit = oj.regression("~ increasing(dose) + z", table, y=y, family=family)
            return fit.loglik, oj.mle(y, groups=table.dose, family=family).loglik

        best = optimize.minimize(loss, np.zeros(5), bounds=[(None, None)] * 2 + [(0, None)] * 3, tol=1e-12)
        assert_allclose(logliks(y)[0], -best.fun, rtol=1e-6)
        assert_allclose(jax.jit(logliks)(y), logliks(y), rtol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_a_likelihood_may_couple_its_rows(solver):
    table = study()

    def slope(y, terms, family):
        return oj.regression(f"~ increasing(dose) + z{terms}", table, y=y, family=family).coef["z"]

    toy, twin = (
        jax.value_and_grad(slope)(table["count"].to_numpy(float), *x)
        for x in (("", Alternating()), (" + odd", "poisson"))
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7, atol=1e-10), toy, twin)


@pytest.mark.parametrize("is_stiff", [False, True])
def test_a_term_is_a_basis_a_cone_and_a_penalty(solver, is_stiff):
    table = study()
    hats = np.transpose([np.interp(table.x, KNOTS, own) for own in np.eye(4)])
    to_values = np.tril(np.ones((4, 4)))
    stiffness = is_stiff * 30**0.5 * np.diff(to_values, 2, axis=0)
    matrix = np.block([[hats @ to_values, table[["z"]].to_numpy()], [stiffness, np.zeros((2, 1))]])
    best = optimize.lsq_linear(matrix, np.r_[table.y, 0, 0], ([-np.inf, 0, 0, 0, -np.inf], np.inf), "bvls").x
    formula = f"~ broken_line(x, {is_stiff}) + z"
    fit = oj.regression(formula, table, y=table.y)
    assert best[1] == 0 or is_stiff
    assert_allclose([fit.fitted, fit.predict(table)], [matrix[:80] @ best] * 2, atol=1e-5)
    assert_allclose(fit.effect("x")(table.x), hats @ to_values[:, 1:] @ best[1:4], atol=1e-5)
    # On its face the fit is linear in the response.
    slope = jax.grad(lambda y: oj.regression(formula, table, y=y).coef["z"])(table.y.to_numpy())
    assert_allclose(slope, np.linalg.pinv(matrix[:, best != 0])[-1, :80], atol=1e-5)


def sites(fit):
    """One draw from the prior of a fit's model, with the value of each factor."""
    trace = handlers.trace(handlers.seed(oj.bayes.model(fit), 0)).get_trace()
    return {name: getattr(site.get("fn"), "log_factor", site["value"]) for name, site in trace.items()}


def test_a_family_with_a_parameter_has_the_posterior_of_its_twin():
    def tables(family):
        fit = oj.mle("count", groups="dose", family=family, data=study())
        yield oj.bayes.posterior(fit).to_frame()
        yield oj.bayes.compare(fit, method="quadrature").table
        yield from sites(fit).values()

    for toy, twin in zip(tables(Clumped(1.0)), tables("geometric"), strict=True):
        assert_allclose(toy, twin, rtol=1e-4)


@pytest.mark.parametrize("size", [0.5, 20])
def test_the_model_of_a_regression_has_the_parameter_of_its_family(size):
    table = study()
    drawn = sites(oj.regression("count ~ increasing(dose)", table, family=Clumped(size)))
    means = np.exp(np.float64(drawn["mean"][0] + drawn["mean"][1:][np.searchsorted(KNOTS, table.dose)]))
    fitted, saturated = (
        stats.nbinom.logpmf(table["count"], size, size / (size + mean)) for mean in (means, table["count"])
    )
    assert_allclose(drawn["log_likelihood"], (fitted - saturated).sum(), rtol=1e-4)


@pytest.mark.parametrize("is_stiff", [False, True])
def test_the_model_of_a_term_has_its_basis_cone_and_penalty(is_stiff):
    table = study()
    drawn = sites(oj.regression(f"y ~ broken_line(x, {is_stiff}) + z", table, dispersion=2))
    level, slope, *values = np.float64(drawn["mean"])
    residuals = table.y - level - slope * table.z - np.interp(table.x, KNOTS, values)
    assert (np.diff(values) >= 0).all()
    assert_allclose(drawn["log_likelihood"], -(residuals**2).sum() / 4, rtol=1e-4)
    assert_allclose(drawn.get("penalty", 0), -is_stiff * 30 * (np.diff(values, 2) ** 2).sum() / 4, rtol=1e-3)


def test_a_toy_term_of_a_toy_family_has_its_estimate_within_its_posterior():
    fit = oj.regression("count ~ broken_line(x, True) + z", study(), family=Clumped(20.0))
    table = oj.bayes.compare(fit, num_chains=2, progress=False).table
    assert (abs(table["mean"] - table["mle"]) <= 1.5 * table["sd"]).all() and table["sd"].max() < 0.3


def dots(ax):
    return np.asarray(ax.collections[0].get_offsets()).T


@pytest.mark.parametrize("is_stiff", [False, True])
def test_a_toy_term_has_the_intervals_of_its_columns_and_a_picture(is_stiff):
    table = study()
    hats = np.transpose([np.interp(table.x, KNOTS, own) for own in np.eye(4)])
    matrix = np.c_[table.z, hats]
    stiffness = is_stiff * 30**0.5 * np.diff(np.eye(5)[1:], 2, axis=0)
    covariance = np.linalg.inv(matrix.T @ matrix + stiffness.T @ stiffness)
    free, df = covariance @ matrix.T @ table.y, 80 - np.trace(covariance @ matrix.T @ matrix)
    covariance = covariance * np.sum((table.y - matrix @ free) ** 2) / df

    def limits(contrast):
        return stats.t.interval(0.95, df, contrast @ free, np.sqrt(contrast @ covariance @ contrast))

    def intervals(y):
        return oj.confidence_interval(oj.regression(f"~ broken_line(x, {is_stiff}) + z", table, y=y))

    for found in (intervals(table.y), jax.jit(intervals)(table.y.to_numpy())):
        assert_allclose(found.coef["z"], limits(np.eye(5)[0]), rtol=1e-4)
        # No pool lies above the last knot, so its upper limit is that of the plain contrast.
        assert_allclose(found.effect("x")[1][-1], limits(np.array([0, -1, 0, 0, 1]))[1], rtol=1e-4)
    fit = oj.regression(f"y ~ broken_line(x, {is_stiff}) + z", table)
    partial = table.y - np.asarray(fit.fitted) + np.asarray(fit.effect("x")(table.x))
    assert_allclose(dots(oj.plot(fit, Figure().subplots())), [table.x, partial], atol=1e-5)
    assert len(oj.plot(intervals(table.y), Figure().subplots()).collections[0].get_segments()) == len(KNOTS)


def test_a_toy_term_is_never_binned_and_its_subgroups_are_fitted_apart():
    table, formula = study(60), "count ~ broken_line(x) + increasing(z)"
    both = oj.confidence_interval(oj.regression(formula, table, family="poisson", by="odd"))
    alone = oj.confidence_interval(oj.regression(formula, table[table.odd == 1], family="poisson"))
    assert_allclose(both.select(1).effect("x"), alone.effect("x"), rtol=1e-4)


def test_coupled_rows_have_the_intervals_and_the_picture_of_their_twin():
    # Odd rows have a higher z, so that a diagonal Hessian would make its interval far too narrow.
    table = study(400).assign(z=lambda t: t.z + 2 * t.odd)
    toy = oj.regression("count ~ increasing(dose) + z", table, family=Alternating())
    twin = oj.regression("count ~ increasing(dose) + z + odd", table, family="poisson")
    found, expected = map(oj.confidence_interval, (toy, twin))
    # The twin has one parameter more, and so half an event more among 3,000.
    assert_allclose(found.coef["z"], expected.coef["z"], atol=5e-4)
    assert_allclose(found.effect("dose"), expected.effect("dose"), atol=5e-4)
    assert_allclose(*(dots(oj.plot(fit, Figure().subplots())) for fit in (toy, twin)), atol=1e-5)


def test_a_toy_family_and_order_give_the_fit_test_interval_and_posterior_of_their_twins():
    def tables(family, order):
        fit = oj.mle([9, 3, 4], family=family, order=order)
        yield from (
            fit.to_frame(),
            fit.loglik,
            oj.order_test(fit).to_frame(),
            oj.confidence_interval(fit).to_frame(),
        )
        yield oj.bayes.posterior(fit, oj.bayes.Ordered(dist.Exponential(0.2), 3, order)).to_frame()
        yield from (oj.bayes.compare(fit, method=method).table for method in ("projection", "quadrature"))

    for toy, twin in zip(tables("claims", Falling()), tables("poisson", "decreasing"), strict=True):
        assert_allclose(toy, twin, rtol=1e-6)


def test_the_model_and_the_draws_obey_a_toy_order():
    fit = oj.mle([9, 3, 4], family="claims", order=LastIsLargest())
    prior = Predictive(oj.bayes.model(fit), num_samples=50)(random.key(0))["mean"]
    for draws in (prior, oj.bayes.compare(fit, method="projection").draws):
        assert (draws[:, :2] <= draws[:, 2:]).all() and (draws[:, 0] > draws[:, 1]).any()
    with pytest.raises(ValueError, match="increasing or decreasing"):
        oj.bayes.posterior(fit, oj.bayes.Ordered(dist.Exponential(), 3, LastIsLargest()))
