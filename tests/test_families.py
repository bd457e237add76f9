"""Each link's derivatives and each likelihood's score, Hessian and sampler, against their definitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ordjax._backend import route
from ordjax._families import FAMILIES, LINKS, Likelihood

pytestmark = pytest.mark.x64
ETA, Y = np.array([-2.0, -0.3, 0.4, 1.1]), np.array([0.1, 0.9, 0.3, 0.6])


@pytest.mark.parametrize("link", LINKS.values(), ids=str)
def test_a_link_has_its_inverse_and_derivatives(link):
    mean, slope = link.inverse(ETA), jax.grad(link.inverse)
    found = link(mean), link.mean_slope(mean), link.mean_curvature(mean)
    assert_allclose(found, [ETA, jax.vmap(slope)(ETA), jax.vmap(jax.grad(slope))(ETA)], atol=1e-12)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=str)
def test_the_score_and_the_hessian_are_those_of_the_log_density(family):
    score = jax.grad(lambda eta, y: family.log_kernel(y, family.link.inverse(eta)))
    second, mean = jax.vmap(jax.grad(score)), family.link.inverse(ETA)
    for likelihood in (family.likelihood(), Likelihood(family=family, link=family.link)):
        assert_allclose(
            likelihood.derivatives(Y, ETA), [jax.vmap(score)(ETA, Y), -second(ETA, Y)], atol=1e-12
        )
        assert_allclose(likelihood.information(mean), -second(ETA, mean))


@pytest.mark.parametrize("family", FAMILIES.values(), ids=str)
def test_draws_have_the_mean_and_the_variance(family):
    dispersion = 1.0 if family.is_discrete else 0.5
    with route():
        y = family.likelihood().sample(
            np.random.default_rng(0), np.full(40_000, 3.0), np.full(40_000, 0.4), dispersion
        )
        mean = family.link.inverse(0.4)
    assert_allclose([y.mean(), y.var()], [mean, dispersion * family.variance(mean) / 3], rtol=0.03)
