"""`Ordered` with a base for each entry, and optimisers that start at a tie."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value
from scipy import special, stats

import ordjax as oj
from ordjax.bayes import Ordered, Steps

pytestmark = pytest.mark.slow


def log_chance(base, order="increasing"):
    size = base.batch_shape[-1]
    x = jnp.linspace(0.4, 0.6, size)[:: 1 if order == "increasing" else -1]
    return base.log_prob(x).sum(-1) - Ordered(base.to_event(1), size, order).log_prob(x)


def test_the_constant_and_its_gradient_are_those_of_a_normal_difference():
    gaps = np.array([-12.0, -1, 0, 3, 40])
    found, slopes = jax.jvp(
        lambda x: log_chance(dist.Normal(x[:, None] * jnp.arange(2), 1)), (gaps,), (gaps**0,)
    )
    expected = stats.norm.logcdf(gaps / 2**0.5)
    assert_allclose(found, expected, atol=3e-4)
    assert_allclose(slopes, np.exp(stats.norm.logpdf(gaps / 2**0.5) - expected) / 2**0.5, atol=1e-3)


def test_the_constant_of_exponentials_and_of_a_long_chain():
    rates = np.array([0.1, 3, 1, 20])
    assert_allclose(
        log_chance(dist.Exponential(rates), "decreasing"), np.log(rates / rates.cumsum()).sum(), atol=3e-4
    )
    assert_allclose(log_chance(dist.Cauchy(np.zeros(40), 1)), -special.gammaln(41), atol=0.02)


def test_draws_are_those_of_rejection():
    first, second = np.array([3.0, 1, 2]), np.array([2.0, 1, 4])
    draws = Ordered(dist.Beta(first, second).to_event(1), 3, "decreasing").sample(
        jax.random.key(0), (20_000,)
    )
    free = np.random.default_rng(0).beta(first, second, (60_000, 3))
    pairs = (np.column_stack([x, np.diff(x)]).T for x in (draws, free[(np.diff(free) < 0).all(1)]))
    assert min(stats.ks_2samp(*pair).pvalue for pair in zip(*pairs, strict=True)) > 0.005


def test_what_a_base_for_each_entry_cannot_do():
    base = dist.Normal(np.arange(3.0), 1).to_event(1)
    with pytest.raises(ValueError, match="needs a chain"):
        Ordered(base, 3, oj.orders.umbrella(1))
    with pytest.raises(ValueError, match="share their support"):
        Ordered(dist.Uniform(np.arange(3.0), 5).to_event(1), 3)
    with pytest.raises(ValueError, match='method="nuts"'):
        oj.bayes.posterior(oj.mle([1, 2, 3], scale=1), Ordered(base, 3))
    assert not Steps(dist.Normal(), 3).has_rsample


@pytest.mark.parametrize("order", ["increasing", oj.orders.umbrella(2)])
def test_svi_leaves_the_ties_of_its_start(order):
    y, start = np.array([0.0, 1, 3, 2 if order != "increasing" else 4]), np.array([0.5, 0.5, 3, 3])

    def model():
        numpyro.sample(
            "y", dist.Normal(numpyro.sample("x", Ordered(dist.Normal(0, 99), 4, order)), 0.1), obs=y
        )

    guide = autoguide.AutoDelta(model, init_loc_fn=init_to_value(values={"x": start}))
    svi = SVI(model, guide, numpyro.optim.Adam(0.05), Trace_ELBO())
    assert_allclose(guide.median(svi.get_params(svi.init(jax.random.key(0))))["x"], start, atol=0.01)
    assert_allclose(
        guide.median(svi.run(jax.random.key(0), 1000, progress_bar=False).params)["x"], y, atol=0.05
    )
