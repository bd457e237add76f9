"""The Bayesian model of a regression: its prior, its likelihood and its posterior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer import Predictive
from scipy import special, stats

import ordjax as oj

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": np.arange(120) % 4, "b": RNG.integers(5, size=120)})
TABLE["z"] = RNG.normal(50, 10, 120) + 3 * TABLE.a
ETA = np.minimum(TABLE.a, 2) / 2 + (TABLE.b - 2) ** 2 / 4 + (TABLE.z - 55) / 20
TABLE["y"], TABLE["k"] = RNG.gamma(9, np.exp(ETA) / 9), RNG.binomial(6, special.expit(ETA - 1))
LAWS = {
    "normal": ("y", {}, lambda eta, scale: stats.norm.logpdf(TABLE.y, eta, scale)),
    "gamma": ("y", {}, lambda eta, scale: stats.gamma.logpdf(TABLE.y, scale**-2, 0, np.exp(eta) * scale**2)),
    "poisson": ("k", {"exposure": 2}, lambda eta, _: stats.poisson.logpmf(TABLE.k, 2 * np.exp(eta))),
    "binomial": ("k", {"trials": 6}, lambda eta, _: stats.binom.logpmf(TABLE.k, 6, special.expit(eta))),
}


def fitted(family, terms="increasing(a) + convex(b) + z", **options):
    return oj.regression(f"{LAWS[family][0]} ~ {terms}", TABLE, family=family, **LAWS[family][1], **options)


def linear(vectors):
    vectors = np.asarray(vectors, float)
    return (
        vectors[..., :1]
        + vectors[..., 1:2] * TABLE.z.to_numpy()
        + vectors[..., 2 + TABLE.a]
        + vectors[..., 6 + TABLE.b]
    )


@pytest.mark.slow
@pytest.mark.x64
@pytest.mark.parametrize("family", LAWS)
def test_the_factor_is_the_log_likelihood_less_a_constant(family):
    model, gaps = oj.bayes.model(fitted(family)), []
    for seed in range(2):
        near = {
            "raw_coefficients": np.full(3, seed + 0.5),
            "raw_precision": seed + 0.5,
            "a: raw_span": 1.0,
            "b: raw_span": 0.5,
        }
        trace = handlers.trace(handlers.substitute(handlers.seed(model, seed), near)).get_trace()
        scale = float(trace["scale"]["value"]) if "scale" in trace else None
        expected = LAWS[family][2](linear(trace["mean"]["value"]), scale).sum()
        gaps.append(trace["log_likelihood"]["value"] - expected)
    assert_allclose(*gaps, atol=1e-6)


@pytest.mark.slow
@pytest.mark.x64
def test_prior_draws_have_the_shapes_and_the_stated_scales():
    model = oj.bayes.model(fitted("binomial"))
    draws = np.asarray(Predictive(model, num_samples=4000)(jax.random.key(0))["mean"])
    assert not draws[:, [2, 6]].any()
    assert (np.diff(draws[:, 2:6]) >= 0).all() and (np.diff(draws[:, 6:], 2) >= -1e-12).all()
    assert "level Normal(" in repr(model) and "span of a HalfNormal(2)" in repr(model)
    found = (
        linear(draws).mean(axis=1).std(),
        draws[:, 1].std() * TABLE.z.std(ddof=0),
        (draws[:, 5] ** 2).mean() ** 0.5,
    )
    assert_allclose(found, [2.5, 2.5, 2], rtol=0.05)


@pytest.mark.slow
def test_the_posterior_stands_beside_the_mle():
    fit = fitted("binomial")
    result = oj.bayes.compare(fit, num_chains=2, num_warmup=300, num_samples=600, progress=False)
    table = result.table
    assert_allclose(table.mle, fit.to_frame().estimate)
    assert (np.abs(table["mean"] - table.mle) <= 1.5 * table.sd).all()
    assert_allclose(
        table.loc[("z", ""), ["lower", "upper"]], oj.confidence_interval(fit).coef["z"], atol=0.005
    )
    pointwise = np.asarray(result.idata["log_likelihood"]["y"])[0, :3]
    assert_allclose(pointwise, LAWS["binomial"][2](linear(result.draws[:3]), None), atol=1e-4)
    assert [len(ax.lines) for ax in oj.plot(result)] == [2, 2]


@pytest.mark.parametrize("method", ["projection", "quadrature"])
def test_only_nuts_applies(method):
    with pytest.raises(ValueError, match='method="nuts"'):
        oj.bayes.compare(fitted("normal"), method=method)


@pytest.mark.slow
def test_named_priors_give_the_conjugate_posterior():
    fit = oj.regression("y ~ z + increasing(a)", TABLE[TABLE.a < 2], dispersion=4)
    priors = {"Intercept": dist.Normal(1, 0.5), "z": dist.Normal(0.02, 0.01), "a": dist.HalfNormal(0.5)}
    idata = oj.bayes.compare(fit, prior=priors, predictive=True, num_chains=2, progress=False).idata
    rows, centre, scales = TABLE[TABLE.a < 2], np.array([1, 0.02, 0]), np.array([0.5, 0.01, 0.5])
    matrix = np.column_stack([rows.a**0, rows.z, rows.a])
    covariance = np.linalg.inv(matrix.T @ matrix / 4 + np.diag(scales**-2))
    mean = covariance @ (matrix.T @ rows.y / 4 + centre / scales**2)
    rng = np.random.default_rng(0)
    expected = {"prior": rng.normal(centre, scales, (50_000, 3))}
    expected["posterior"] = rng.multivariate_normal(mean, covariance, 50_000)
    for group, draws in expected.items():
        own, draws = idata[group], draws[draws[:, 2] > 0]
        found = np.column_stack([np.ravel(x) for x in (own["Intercept"], own["z"], own["a"].sel(a_level=1))])
        assert (abs(found.mean(0) - draws.mean(0)) < 0.15 * draws.std(0)).all()
        assert_allclose(found.std(0), draws.std(0), rtol=0.1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"w": dist.Normal()}, "Use one of"),
        ({"a": dist.Normal()}, "cannot be negative"),
        ({"z": 1.0}, "of one number"),
        (dist.Normal(), "by name"),
    ],
)
def test_a_wrong_prior_is_explained(prior, message):
    with pytest.raises(ValueError, match=message):
        oj.bayes.model(fitted("normal"), prior)
