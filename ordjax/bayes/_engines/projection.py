"""Draws from the unrestricted posterior, each projected on the order (Dunson and Neelon, 2003)."""

import numpy as np
import numpyro.distributions as dist

from ordjax.bayes._engines.quadrature import integrands
from ordjax.bayes._engines.quadrature.draws import Draws, draw
from ordjax.bayes._engines.quadrature.integrands import UNRESOLVED, Levels
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.means import project_draws
from ordjax.bayes._priors.user import describe


def draw_by_projection(
    problem: Problem, prior: dist.Distribution | None, rng: np.random.Generator, count: int
) -> Draws:
    """Draws of the means under a vague prior, or the base of `prior`, within a plain call."""
    if prior is None:
        (sites, name), alerts = problem.projected_draws(rng, count), []
    else:
        problem = integrands.integrable_problem(problem, "projection under a given prior")
        data = problem.likelihood
        integrands.check_prior(prior, "projection", problem.order, data, problem.bounds)
        levels = Levels(integrands.levels_of(prior, len(problem.mle)).base)
        (integrand, integral), converged = integrands.integrate(data, None, levels, "free")
        sites = draw(integrand, integral, rng, count)
        sites["mean"] = project_draws(data, problem.order, problem.bounds, sites["mean"], data.weights)
        name, alerts = f"independent {describe(prior.base)}", [] if converged else [UNRESOLVED]
    if failed := int(np.isnan(np.reshape(sites["mean"], (count, -1))).any(axis=1).sum()):
        alerts.append(f'{failed} of {count} projections did not converge. Use method="nuts".')
    return Draws(sites, f"{name}; each draw is then projected", {}, alerts)
