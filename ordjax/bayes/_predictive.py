"""Draws from the prior behind a posterior, for prior predictive checks, and what its sensitivity needs."""

from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from ordjax._backend import Array
from ordjax.bayes._engines.nuts import complaints, mixing, run_nuts
from ordjax.bayes._engines.quadrature import integrands
from ordjax.bayes._engines.quadrature.bases import log_base
from ordjax.bayes._engines.quadrature.draws import draw
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.means import SCALE_PRIOR_DF
from ordjax.bayes._models.model import REPORTED_SITES, Model

Sites = dict[str, np.ndarray]


@jax.jit
def _forward(model: Model, keys: jax.Array) -> dict[str, Array]:
    """Independent draws of a model, or none if it has a factor, which they would ignore."""

    def one(key: jax.Array) -> dict[str, Array]:
        sites = handlers.trace(handlers.seed(model, key)).get_trace()
        has_factor = any(site.get("is_observed") for site in sites.values())
        return {name: sites[name]["value"] for name in REPORTED_SITES if name in sites and not has_factor}

    return jax.vmap(one)(keys)


def prior_of_model(
    model: Model,
    problem: Problem,
    rng: np.random.Generator,
    num_warmup: int,
    num_samples: int,
    num_chains: int,
) -> tuple[Sites, list[str]]:
    """Draws `(chain, draw, ...)` of a model without its data, with x64 on, and any alerts."""
    model, alerts = replace(model, has_data=False, reports_prior=False), []
    keys = jax.random.split(jax.random.key(rng.integers(2**31)), num_samples)
    try:
        sites = {name: np.asarray(x)[None] for name, x in _forward(model, keys).items()}
    except NotImplementedError:
        raise ValueError(
            "prior has no draws of its own. Give a proper one, or leave out predictive."
        ) from None
    if not sites:
        sites, stats = run_nuts(model, rng, num_warmup, num_samples, num_chains, False)
        alerts = [
            f"In the prior: {x}"
            for x in complaints(stats, *mixing(sites["mean"]), "or leave out predictive.")
        ]
    low, high = problem.support
    if sites["mean"].min() < low or sites["mean"].max() > high:
        raise ValueError(f"prior draws means that no data can have. Keep it between {low} and {high}.")
    return sites, alerts


def prior_by_quadrature(
    problem: Problem, prior: dist.Distribution | None, posterior: Sites, rng: np.random.Generator
) -> tuple[Sites, np.ndarray, list[str]]:
    """Draws of the prior, its log density at those of the `posterior`, and any alerts; in a plain call.

    The density is the base's at each distinct level, less its prior average. Otherwise a power of it would
    favour more levels or fewer, according to the units.
    """
    chain, size = integrands.integrable_problem(problem, "predictive"), len(problem.mle)
    data, levels, count = (
        chain.likelihood,
        integrands.levels_of(prior, size, chain.rates),
        posterior["mean"].shape[1],
    )
    relation = str(chain.order.as_chain(size))
    (integrand, integral), converged = integrands.integrate(
        data, chain.bounds, levels, relation, strength=0.0
    )
    sites = draw(integrand, integral, rng, count)

    def at_levels(means: np.ndarray) -> np.ndarray:
        densities = np.reshape(log_base(integrand.base, means.ravel()), means.shape)
        return np.where(np.diff(means, prepend=np.nan) != 0, densities, np.nan)

    average = np.ma.masked_invalid(at_levels(sites["mean"])).mean()
    log_prior, half = np.nansum(at_levels(posterior["mean"]) - average, axis=-1), SCALE_PRIOR_DF / 2
    if "scale" in posterior:
        sites["scale"] = np.sqrt(data.dispersion / rng.gamma(half, 1 / half, count))
        precision = data.dispersion / posterior["scale"] ** 2
        log_prior = log_prior + (half - 1) * np.log(precision) - half * precision
    alerts = [] if converged else [f"In the prior: {integrands.UNRESOLVED}"]
    return {name: x[None] for name, x in sites.items()}, log_prior, alerts
