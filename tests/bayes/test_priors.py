"""One battery over all priors, and then what each of them promises alone."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from scipy import stats

from ordjax import orders
from ordjax.bayes import (
    MonotonicEffect,
    Ordered,
    OrderedConstraint,
    Starshaped,
    StarshapedConstraint,
)
from ordjax.bayes._priors import bases
from ordjax.bayes._priors.reparam import _Latent

DRAWS = 20_000
WEIGHTS = np.array([2.0, 1, 3, 1])
KNOT = orders.dag([(0, 2), (1, 2), (1, 3)])

# Each takes a positive parameter of any batch shape. Between them they have every kind of support.
PRIORS = {
    "line": lambda a: Ordered(dist.Normal(a, a), 4),
    "half line, decreasing": lambda a: Ordered(dist.Exponential(a), 4, "decreasing"),
    "bounded above": lambda a: Ordered(dist.TruncatedNormal(0.0, 1.0, high=a), 4),
    "interval, grid": lambda a: Ordered(dist.Uniform(-a, 2 * a), 4, orders.grid(2, 2)),
    "line, dag": lambda a: Ordered(dist.Logistic(a), 4, KNOT),
    "upper starshaped": lambda a: Starshaped(dist.Uniform(0, a), 4, "upper", WEIGHTS),
    "lower starshaped": lambda a: Starshaped(dist.LogNormal(a), 4, "lower", WEIGHTS),
    "monotonic effect": lambda a: MonotonicEffect(np.array([1.0, 2, 0.5, 1]) * np.asarray(a)[..., None]),
}
every_prior = pytest.mark.parametrize("name", PRIORS)


def cheaply(function, *args):
    """Run as one program, with little optimisation: compiling is what these tests spend their time on."""
    options = {"xla_backend_optimization_level": 0}
    return jax.tree.map(np.asarray, jax.jit(function, compiler_options=options)(*args))


@pytest.fixture(scope="module", params=PRIORS)
def probe(request):
    """Everything that the battery needs from one prior, computed once."""
    with jax.enable_x64(True):
        prior = PRIORS[request.param](1.5)
        bijection, latent = biject_to(prior.support), _Latent(prior)
    inner = slice(1, -1) if isinstance(prior, MonotonicEffect) else slice(None)

    def measure(key):
        draws = prior.sample(key, (DRAWS,))
        free = bijection.inv(draws)
        back = bijection(free)
        log_det = bijection.log_abs_det_jacobian(free, back)
        coordinates = latent.sample(key, (DRAWS,))
        values, log_kernel = prior._from_latent(coordinates)
        return {
            "draws": draws,
            "inside": prior.support(draws),
            "back": back,
            "log_det": log_det[0],
            "jacobian": jax.jacfwd(bijection)(free[0])[inner],
            "free": (free, prior.log_prob(back) + log_det),
            "latent": (coordinates, log_kernel + prior._log_constant()),
            "latent_values": values,
        }

    with jax.enable_x64(True):  # The battery's tolerances need it. Float32 has its own test, below.
        return cheaply(measure, jax.random.key(0))


def test_draws_lie_in_the_support_and_survive_the_bijection(probe):
    assert probe["inside"].all()
    assert_allclose(probe["back"], probe["draws"], rtol=1e-8, atol=1e-10)


def test_the_jacobian_determinant_is_that_of_the_map(probe):
    assert_allclose(probe["log_det"], np.linalg.slogdet(probe["jacobian"])[1], atol=1e-9)


@pytest.mark.parametrize("coordinates", ["free", "latent"])
def test_the_density_is_normalised_and_is_that_of_the_draws(probe, coordinates):
    # Weighting the draws by q / p turns them into draws of q, here uniform on a box around their centre.
    points, log_density = probe[coordinates]
    standard = (points - np.median(points, 0)) / points.std(0)
    inside = (np.abs(standard) < 1).all(-1)
    ratio = np.where(inside, np.exp(-log_density) / np.prod(2 * points.std(0)), 0)[:, None]
    terms = np.hstack([ratio - 1, ratio * standard, ratio * (standard**2 - 1 / 3)])
    assert stats.sem(terms).max() < 0.03
    assert (np.abs(terms.mean(0)) < 4 * stats.sem(terms)).all()


def test_the_latent_coordinates_stand_for_the_same_distribution(probe):
    assert (stats.ks_2samp(probe["latent_values"], probe["draws"]).pvalue > 1e-3).all()


@every_prior
def test_batch_shapes(name):
    def shapes(key):
        prior = PRIORS[name](np.array([[1.0], [2.0]]))
        bijection, event = biject_to(prior.support), prior.event_shape
        assert prior.batch_shape == (2, 1)
        assert prior.expand((2, 3)).sample(key, (5,)).shape == (5, 2, 3, *event)
        assert prior.log_prob(jnp.ones(event)).shape == (2, 1)
        assert prior.log_prob(jnp.ones((5, 1, 3, *event))).shape == (5, 2, 3)
        free = jnp.zeros(bijection.inverse_shape(prior.shape()))
        assert bijection(free).shape == bijection.forward_shape(free.shape) == prior.shape()
        assert bijection.log_abs_det_jacobian(free, bijection(free)).shape == (2, 1)
        assert _Latent(prior).log_prob(free).shape == (2, 1)

    jax.eval_shape(shapes, jax.random.key(0))


@every_prior
def test_priors_constraints_and_bijections_are_pytrees(name):
    prior, other = PRIORS[name](1.5), OrderedConstraint(orders.tree(1))
    for copy in (jax.tree.map(lambda leaf: leaf, prior), pickle.loads(pickle.dumps(prior))):
        assert repr(copy) == repr(prior)
        assert copy.support == prior.support != other
    bijection = biject_to(prior.support)
    assert jax.tree.map(lambda leaf: leaf, bijection) == bijection != biject_to(other)
    assert type(prior.support).__name__ in repr(prior.support)


@every_prior
def test_float32_ties_keep_a_density_and_a_gradient_and_outsiders_have_none(name):
    prior = PRIORS[name](1.5)
    bijection = biject_to(prior.support)
    free = np.random.default_rng(0).choice(
        [-18, -2, 0, 2, 18], bijection.inverse_shape((300, *prior.event_shape))
    )
    outsiders = np.array([[np.nan] * 5, [np.inf] * 5, [1, 9, -9, 9, -9]])[:, : prior.event_shape[0]]

    def measure(free, outsiders):
        def total(free):
            value = bijection(free)
            log_density = prior.log_prob(jnp.concatenate([value, outsiders]))
            return log_density[:-3].sum() + bijection.log_abs_det_jacobian(free, value).sum(), (
                value,
                log_density,
            )

        gradient, (value, log_density) = jax.grad(total, has_aux=True)(free)
        return gradient, bijection.inv(value), log_density[:-3], log_density[-3:]

    *finite, outside = cheaply(measure, free.astype(np.float32), outsiders)
    assert all(np.isfinite(array).all() and array.dtype == np.float32 for array in finite)
    assert (outside == -np.inf).all()


@pytest.mark.x64
def test_densities_against_their_formulas():
    x, effect = np.array([0.2, 0.5, 0.45]), np.array([0, 0.1, 0.7, 1])
    priors = (
        Ordered(dist.Beta(2.0, 3.0), 3, orders.umbrella(1)),
        Starshaped(dist.Gamma(2.0), 3, "upper", [1, 2, 1]),
        Starshaped(dist.Gamma(2.0), 3, "lower", [1, 2, 1]),
        MonotonicEffect([0.5, 2, 3]),
    )
    values = (x, x, np.array([0.9, 0.3, 0.4]), effect)
    expected = (
        math.log(3) + stats.beta(2, 3).logpdf(x).sum(),
        math.log(6 * 2 / 3 / 4) + stats.gamma(2).logpdf([0.2, 0.4, 0.4125]).sum(),
        stats.gamma(2).logpdf(0.9) - math.log(0.9 * 0.5),
        stats.dirichlet([0.5, 2, 3]).logpdf(np.diff(effect)),
    )
    found = cheaply(lambda values: [p.log_prob(v) for p, v in zip(priors, values, strict=True)], values)
    assert_allclose(found, expected)


@pytest.mark.x64
def test_the_moments_of_an_effect_are_those_of_betas():
    prior, beta = MonotonicEffect([1.0, 2, 3]), stats.beta([1, 3], [5, 3])
    mean, variance = cheaply(lambda prior: (prior.mean, prior.variance), prior)
    assert_allclose(mean, [0, *beta.mean(), 1])
    assert_allclose(variance, [0, *beta.var(), 0])


@pytest.mark.x64
def test_a_base_that_numpyro_cannot_invert():
    def quantiles(loc):
        base = dist.TruncatedDistribution(dist.StudentT(3.0, loc), low=loc - 1)
        return bases.quantile(base, jnp.array([0.001, 0.5, 0.999]), loc - 1, None)

    def measure(key):
        prior = Ordered(dist.TruncatedDistribution(dist.StudentT(3.0), low=0.0), 2)
        return jax.jvp(quantiles, (1.0,), (1.0,)), prior.sample(key, (1000,))

    (found, slopes), draws = cheaply(measure, jax.random.key(0))
    assert_allclose(found, 1 + stats.t(3).isf(stats.t(3).sf(-1) * np.array([0.999, 0.5, 0.001])), rtol=1e-6)
    assert_allclose(slopes, 1, rtol=1e-5)
    assert stats.kstest(draws[:, 1], lambda x: (2 * stats.t(3).cdf(x) - 1) ** 2).pvalue > 0.01


@pytest.mark.parametrize(
    "base",
    [
        lambda a: dist.Beta(a, a),
        lambda a: dist.StudentT(a, a, a),
        lambda a: dist.InverseGamma(a, a),
        lambda a: dist.FoldedDistribution(dist.Normal(a)),
        lambda a: dist.TransformedDistribution(
            dist.Beta(a, a), dist.transforms.AffineTransform(1, a, dist.constraints.unit_interval)
        ),
    ],
)
def test_every_parameter_of_a_base_may_be_random(base):
    def log_densities(a):
        prior = Ordered(base(a), 4)
        return prior.log_prob(prior.support.feasible_like(np.zeros(4))) + _Latent(prior).log_prob(np.zeros(4))

    assert jax.eval_shape(jax.grad(log_densities), 2.0).shape == ()


def test_the_shortest_vectors():
    priors = [Ordered(dist.Uniform(), 1), Starshaped(dist.Uniform(), 1, "lower"), MonotonicEffect([2.0])]

    def measure(key):
        supports = [biject_to(prior.support) for prior in priors]
        draws = [to(to.inv(prior.sample(key))) for prior, to in zip(priors, supports, strict=True)]
        return [prior.log_prob(draw) for prior, draw in zip(priors, draws, strict=True)]

    assert_allclose(cheaply(measure, jax.random.key(0)), 0, atol=1e-12)


def test_a_long_chain_stays_ordered_and_finite_in_float32():
    constraint = OrderedConstraint(lower=0)
    free = np.random.default_rng(0).normal(2, 3, size=(4, 5000)).astype(np.float32)
    assert cheaply(lambda free: constraint(biject_to(constraint)(free)), free).all()


def test_a_bad_traced_weight_spoils_only_its_row():
    def log_density(weights):
        return Starshaped(dist.Exponential(), 2, weights=weights).log_prob(np.array([1.0, 2.0]))

    good, bad = cheaply(log_density, np.array([[1.0, 1.0], [1.0, -2.0]]))
    assert_allclose(good, -2.5)
    assert np.isnan(bad)


def test_a_repr_names_the_base_and_the_order():
    prior = Ordered(dist.Normal(0, 2.5), 4, orders.tree())
    assert repr(prior) == "Ordered(Normal(loc=0, scale=2.5), size=4, order=tree(root=0))"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ordered(stats.norm(), 3), "base must be a NumPyro"),
        (lambda: Ordered(dist.Poisson(1.0), 3), "base must be continuous"),
        (lambda: Ordered(dist.Normal(np.zeros(3)).to_event(1), 4), "event shape"),
        (lambda: Ordered(dist.Normal(), 0), "size must be at least 1"),
        (lambda: Ordered(dist.Normal(), 3, orders.grid(2, 2)), "has size 4"),
        (lambda: Ordered(dist.Normal(), 3, "unimodal"), "umbrella"),
        (lambda: Ordered(dist.Normal(), 3, "upper_starshaped"), "Use Starshaped"),
        (lambda: Ordered(dist.Normal(), 3).log_prob(np.zeros(4)), "vectors of 3"),
        (lambda: Starshaped(dist.Normal(), 3, "lower"), "not negative"),
        (lambda: Starshaped(dist.Normal(), 3, "left"), "side must be"),
        (lambda: Starshaped(dist.Normal(), 3, weights=[1, 0, 1]), r"weights\[1\] = 0"),
        (lambda: Starshaped(dist.Normal(), 3, weights=[1, 1]), "one weight for each"),
        (lambda: Starshaped(dist.Normal(np.zeros(2)), 3, weights=np.ones((3, 3))), "do not broadcast"),
        (lambda: StarshapedConstraint(weights=2), "scalar"),
        (lambda: OrderedConstraint(lower=1, upper=0), "lower must be below upper"),
        (lambda: OrderedConstraint(lower=[0, -np.inf]), "lower must be finite"),
        (lambda: MonotonicEffect(1.0), "one entry for each step"),
        (lambda: MonotonicEffect([1, -1]), r"concentration\[1\] = -1"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
