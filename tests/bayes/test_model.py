"""The default prior and the likelihoods, checked without MCMC."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers
from scipy import special, stats

import ordjax as oj
from ordjax._families.links import IDENTITY, LOG, LOGIT
from ordjax.bayes._models.binary import pattern_log_probs
from ordjax.bayes._models.read import read_fit
from ordjax.bayes._priors.default.prior import step_prior
from ordjax.bayes._priors.default.whitening import WhitenedNormal
from ordjax.orders._kinds import as_order

KEY = jax.random.key(0)


def prior_draws(draw, count=300):
    def one(key):
        return handlers.trace(handlers.seed(draw, key)).get_trace()["mean"]["value"]

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(KEY, count)))


@pytest.mark.x64
def test_the_default_prior_is_the_documented_one_however_strong_the_data():
    fit = oj.mle([100, 2000, 2100, 9000], family="binomial", trials=10_000)
    logits = special.logit(np.asarray(fit.estimate))
    draws = special.logit(prior_draws(oj.bayes.model(fit), 4000))
    span = draws[:, -1] - draws[:, 0]
    rng = np.random.default_rng(0)
    shares = special.softmax(3 * np.abs(rng.normal(size=(20_000, 1))) * rng.normal(size=(20_000, 3)), axis=1)
    assert stats.kstest(draws.mean(axis=1), stats.norm(logits.mean(), np.ptp(logits)).cdf).pvalue > 0.01
    assert stats.kstest(span, stats.halfnorm(0, np.ptp(logits)).cdf).pvalue > 0.01
    assert stats.ks_2samp((draws[:, 2] - draws[:, 1]) / span, shares[:, 1]).pvalue > 0.01


@pytest.mark.x64
def test_the_whitened_coordinates_have_the_density_of_their_jacobian():
    @jax.jit
    def both(value):
        whitened = WhitenedNormal(jnp.array([1.7]), jnp.array([0.3, -2, 1]), jnp.array([1e-4, 30, 900]))
        return whitened.log_prob(value), whitened.to_normal(value), jax.jacfwd(whitened.to_normal)(value)

    log_prob, normal, jacobian = both(jnp.array([0.2, -1, 0.7]))
    assert_allclose(log_prob, stats.norm.logpdf(normal).sum() + np.linalg.slogdet(jacobian)[1])


def raw_draws(prior, count=200):
    """Means at random values of the sampler's coordinates, which compiles faster than forward draws."""
    sites = jax.eval_shape(
        lambda: {
            name: site["value"]
            for name, site in handlers.trace(handlers.seed(prior.draw, 0)).get_trace().items()
            if site["type"] == "sample"
        }
    )
    rng = np.random.default_rng(0)
    values = {name: 3 * rng.normal(size=(count, *site.shape)) for name, site in sites.items()}
    values = {name: x if name in ("raw_steps", "raw_level") else np.abs(x) / 2 for name, x in values.items()}
    return np.asarray(jax.jit(jax.vmap(lambda values: handlers.substitute(prior.draw, values)()))(values))


@pytest.mark.parametrize(
    "order",
    [
        "decreasing",
        oj.orders.umbrella(2),
        oj.orders.tree(1),
        oj.orders.grid(2, 3),
        oj.orders.dag([(0, 2), (1, 2), (1, 3), (4, 3)]),
    ],
    ids=str,
)
def test_the_default_prior_obeys_a_partial_order_and_bounds(order):
    order = as_order(order, 6)
    lower, upper = np.array([0, 0.4, 0, 0, 0, 0]), np.array([1, 1, 1, 0.6, 1, 1])
    draws = raw_draws(step_prior(order, LOGIT, np.full(6, 0.5), np.full(6, 0.1), bounds=(lower, upper)))
    smaller, larger = order.edges(6).T
    assert (draws[:, smaller] <= draws[:, larger] + 1e-12).all()
    assert ((draws >= lower) & (draws <= upper)).all()
    # It imposes nothing more: each pair that the order leaves free comes both ways round.
    reach = np.eye(6, dtype=int)
    reach[smaller, larger] = 1
    is_implied = np.linalg.matrix_power(reach, 6) > 0
    assert (draws[:, :, None] > draws[:, None, :]).any(axis=0)[~is_implied].all()


@pytest.mark.x64
def test_the_default_prior_is_unimodal_with_any_peak():
    draws = raw_draws(step_prior(as_order("unimodal", 4), IDENTITY, np.zeros(4), np.ones(4)))
    assert (np.diff(np.sign(np.diff(draws))) <= 0).all()
    assert set(draws.argmax(axis=1)) == {0, 1, 2, 3}


@pytest.mark.parametrize(("order", "sign"), [("upper_starshaped", 1), ("lower_starshaped", -1)])
@pytest.mark.x64
def test_the_default_prior_is_starshaped(order, sign):
    weights = np.array([1.0, 3, 2, 5])
    draws = raw_draws(step_prior(as_order(order, 4), LOG, np.ones(4), np.ones(4), weights=weights))
    running = np.cumsum(weights * draws, axis=1) / np.cumsum(weights)
    assert (sign * (draws[:, 1:] / running[:, :-1] - 1) >= -1e-12).all()


@pytest.mark.parametrize(("estimator", "sign"), [(oj.ihra_cdf, 1), (oj.dhra_cdf, -1)])
@pytest.mark.x64
def test_the_default_prior_stays_in_the_class_of_lifetimes(estimator, sign):
    fit = estimator([4, 1, 2, 2, 8], [17, 19, 19, 18, 15], 20)
    problem = read_fit(fit)
    assert_allclose(problem.mle, fit([1, 2, 4, 8]))
    assert_allclose(problem.unrestricted, [0.05, 0.075, 0.15, 0.25])
    draws = raw_draws(problem.default_prior())
    hazards = -np.log1p(-draws[draws[:, -1] < 0.999])
    assert len(hazards) > 50
    assert (np.diff(hazards) >= -1e-12).all()
    assert (sign * np.diff(hazards / [1, 2, 4, 8]) >= -1e-12).all()


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"scale": 2.0}, lambda mean: stats.norm(mean, 2).logpdf),
        ({"family": "binomial", "trials": 9}, lambda mean: stats.binom(9, mean).logpmf),
        ({"family": "poisson", "exposure": 3}, lambda mean: stats.poisson(3 * mean).logpmf),
        ({"family": "gamma", "shape": 2.5}, lambda mean: stats.gamma(2.5, scale=mean / 2.5).logpdf),
        ({"family": "geometric"}, lambda mean: stats.nbinom(1, 1 / (1 + mean)).logpmf),
    ],
)
@pytest.mark.x64
def test_the_likelihood_is_the_family_s(options, law):
    y, groups = np.array([3.0, 1, 2, 7]), np.array([0, 0, 1, 2])
    fit, mean = oj.mle(y, groups=groups, **options), np.array([0.2, 0.3, 0.9])

    @jax.jit
    def evaluate(likelihood):
        factor = handlers.trace(likelihood.observe).get_trace(mean)["log_likelihood"]["fn"].log_factor
        return factor + likelihood.log_constant(), likelihood.pointwise({"mean": mean})

    total, pointwise = evaluate(read_fit(fit).likelihood)
    assert_allclose(pointwise, law(mean[groups])(y))
    assert_allclose(total, pointwise.sum())


def test_the_multivariate_likelihood_leaves_out_a_missing_entry():
    covariance = np.array([[1, 0.6], [0.6, 2]])
    y, mean = np.ma.masked_invalid([[2, 1.0], [np.nan, 1]]), np.array([[0.1, 0.4], [-1, 3]])
    likelihood = read_fit(oj.multivariate_mle(y, covariance)).likelihood
    expected = [stats.norm.logpdf(2, 0.1), stats.multivariate_normal.logpdf([1, 1], mean[:, 1], covariance)]
    assert_allclose(likelihood.pointwise({"mean": mean}), expected)


@pytest.mark.x64
def test_patterns_have_the_given_means_and_odds_ratios():
    mean, dependence = np.array([0.02, 0.5, 0.9]), np.array([6.0, -4, 1.5])

    @jax.jit
    def evaluate(mean, dependence):
        return pattern_log_probs(mean, dependence), jax.jacfwd(pattern_log_probs)(mean, dependence)

    log_probs, jacobian = map(np.asarray, evaluate(mean, dependence))
    bits = np.array(list(itertools.product([0, 1], repeat=3)))[:, ::-1]
    assert_allclose(np.exp(log_probs) @ bits, mean)
    assert_allclose((bits.T * np.exp(log_probs)) @ jacobian, np.eye(3), atol=1e-7)
    assert_allclose(log_probs[[5, 6]] + log_probs[0] - log_probs[4] - log_probs[[1, 2]], dependence[1:])


@pytest.mark.x64
def test_a_given_prior_is_restricted_to_the_bounds_with_its_own_density():
    lower, upper = np.array([-np.inf, 0.5, -np.inf]), np.array([np.inf, 2, np.inf])
    prior = oj.bayes.Ordered(dist.Normal(), 3)
    given = oj.bayes.model(oj.mle(np.zeros(3), scale=1.0, lower=lower, upper=upper), prior).prior

    @jax.jit
    def evaluate(free):
        return *given._place(free), jax.jacfwd(given._place)(free)[0]

    for free in 3 * np.random.default_rng(0).normal(size=(20, 3)):
        mean, log_slope, jacobian = map(np.asarray, evaluate(free))
        assert (np.diff(mean) > 0).all()
        assert ((mean > lower) & (mean < upper)).all()
        assert_allclose(log_slope, np.linalg.slogdet(jacobian)[1])


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda base: oj.bayes.Starshaped(base, 3, "lower", [1, 2, 2]), "the same order"),
        (lambda base: oj.bayes.Starshaped(base, 3), "weights=fit.weights"),
        (lambda base: oj.bayes.Ordered(base, 3), "Starshaped for starshaped means"),
    ],
)
def test_a_prior_for_another_order_than_the_starshaped_fit_s_is_refused(prior, message):
    fit = oj.mle([1, 5, 2], family="poisson", exposure=[2, 4, 4], order="upper_starshaped")
    base = dist.Exponential(1.0)
    assert "Starshaped" in repr(oj.bayes.model(fit, oj.bayes.Starshaped(base, 3, weights=[1, 2, 2])))
    with pytest.raises(ValueError, match=message):
        oj.bayes.model(fit, prior(base))
