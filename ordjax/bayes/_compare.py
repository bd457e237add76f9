"""The posterior beside the maximum-likelihood estimate, by the method that suits the fit."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from ordjax._backend import float64_on_cpu, in_working_type, route
from ordjax._inputs.checks import check_integer, check_option
from ordjax._inputs.keys import as_generator
from ordjax._results.base import Result
from ordjax.bayes._comparison import Comparison, columns_of
from ordjax.bayes._engines.gibbs import draw_by_gibbs
from ordjax.bayes._engines.nuts import complaints, mixing, run_nuts
from ordjax.bayes._engines.projection import draw_by_projection
from ordjax.bayes._engines.quadrature.draws import Draws, draw_by_quadrature
from ordjax.bayes._members import for_each_member
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.cells import pooled_if_long
from ordjax.bayes._models.masses import Intervals
from ordjax.bayes._models.model import Prior, build_model
from ordjax.bayes._models.read import on_shared_groups, read_fit
from ordjax.bayes._predictive import Sites, prior_by_quadrature, prior_of_model
from ordjax.bayes._priors.user import located


def compare(
    fit: Result,
    *,
    prior: Prior = None,
    method: str | None = None,
    predictive: bool = False,
    key: jax.Array | None = None,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    progress: bool = True,
) -> Comparison:
    """The Bayesian posterior of a fit's means, beside its maximum-likelihood estimate.

    The default prior of NUTS follows the scale of the data and imposes no ramp. On the logit scale for
    probabilities, the log scale for positive means, or the data's own, the means have a normal level and a
    half-normal span. The span is shared among the steps as `softmax(τ z)`, where `z` is standard normal and
    `τ` is half-normal with scale 3, so the data choose between no rise, an even one and a few jumps.

    Args:
        fit: A result of any estimator but `distributional_regression`. NUTS takes at most 12 outcomes of
            `correlated_binary_mle`. Each member of a batch, such as a fit with `by`, gets its own posterior.
            The means of a function are its values at the points of its table. A `regression` takes NUTS,
            and its vector holds the coefficients and then each effect, in the order of its table.
        prior: A NumPyro distribution over the vector of means, such as an `Ordered`. It is the prior that
            imposes the order. The fit's bounds restrict it. A regression takes a dict, from the name of a
            coefficient to its distribution, or from that of a shaped term to the distribution of its span.
        method: `"nuts"` samples the posterior. `"quadrature"` integrates a chain exactly under a `Steps` or
            `Ordered` prior, by default the `Steps` of `posterior`. `"projection"` projects draws from the
            unrestricted posterior, under a vague prior or the base of an `Ordered`; ties then have
            positive probability. None suits the fit: quadrature for curves, hazards, densities and current
            status at over 2,000 times, projection for bounded distributions, `"gibbs"` for
            `interval_censored`, and otherwise NUTS.
        predictive: Whether `idata` also holds replicates of the data, draws from the prior with theirs, and
            the log prior. Projection has no proper prior, so it gives only the first.
        key: A random key; None means a fixed seed.
        num_warmup: The iterations that tune each chain of NUTS or Gibbs.
        num_samples: The draws kept from each chain.
        num_chains: The number of chains. Quadrature and projection give as many independent draws.
        progress: Whether NUTS, or a slow batch, shows a progress bar.

    Returns:
        A result with `table` (a DataFrame), `draws`, `idata` (for ArviZ) and the name of its `prior`.

    Warns:
        RuntimeWarning: If the chains diverged or mixed poorly, with what to do.

    Examples:
        >>> fit = oj.mle([1, 4, 3, 9], groups=[0, 10, 20, 40], family="binomial", trials=10)
        >>> table = oj.bayes.compare(fit, method="projection").table
        >>> print(table.loc[40, ["mle", "mean"]].astype(float).round(1).to_dict())
        {'mle': 0.9, 'mean': 0.9}
    """
    if method is not None:
        check_option("method", method, ("nuts", "quadrature", "projection", "gibbs"))
    num_warmup = check_integer("num_warmup", num_warmup, minimum=0)
    num_samples = check_integer("num_samples", num_samples, minimum=4)
    num_chains = check_integer("num_chains", num_chains, minimum=1)
    rng = as_generator(key)

    def by_nuts(problem: Problem, rest: np.random.Generator) -> tuple[Draws, Sites, Sites]:
        sizes = num_warmup, num_samples, num_chains
        with float64_on_cpu():
            model = replace(build_model(problem, prior), reports_prior=bool(predictive))
            with route():
                model = in_working_type(model, float)
            from_prior, alerts = prior_of_model(model, problem, rest, *sizes) if predictive else ({}, [])
            sites, stats = run_nuts(model, rng, *sizes, progress)
        return Draws(sites, str(model.prior), {}, alerts), stats, from_prior

    def by_gibbs(problem: Problem) -> tuple[Draws, Sites, Sites]:
        data = cast(Intervals, problem.likelihood)
        draws, from_prior = draw_by_gibbs(data, rng, num_warmup, num_samples, num_chains)
        return (
            draws if predictive else draws._replace(sites={"mean": draws.sites["mean"]}),
            {},
            {"mean": from_prior},
        )

    def independently(problem: Problem, method: str, rest: np.random.Generator) -> tuple[Draws, Sites, Sites]:
        sampler = draw_by_quadrature if method == "quadrature" else draw_by_projection
        own = located(prior, problem.index[-1])
        with route():
            draws = sampler(problem, own, rng, num_chains * num_samples)
        sites = {site: x.reshape(num_chains, num_samples, *x.shape[1:]) for site, x in draws.sites.items()}
        if not (predictive and method == "quadrature"):
            return draws._replace(sites=sites), {}, {}
        with route():
            from_prior, sites["log_prior"], alerts = prior_by_quadrature(problem, own, sites, rest)
        return draws._replace(sites=sites, alerts=draws.alerts + alerts), {}, from_prior

    def compare_one(fit: Result) -> Comparison:
        problem = read_fit(fit)
        chosen = method or problem.method
        (rest,) = rng.spawn(1)  # A stream of its own, so that `predictive` does not change the posterior.
        problem.check_method(chosen, prior)
        if chosen == "gibbs":
            found, stats, from_prior = by_gibbs(problem)
        elif chosen == "nuts":
            found, stats, from_prior = by_nuts(problem, rest)
        else:
            found, stats, from_prior = independently(problem, chosen, rest)
        sites, name, exact, alerts = found
        if (means := problem.normalised(sites["mean"], rng)) is not sites["mean"]:
            sites, exact = sites | {"mean": means}, {}
            from_prior |= {"mean": problem.normalised(from_prior["mean"], rest)} if from_prior else {}
        ess, r_hat = mixing(means)
        if chosen in ("nuts", "gibbs"):
            alerts = complaints(stats, ess, r_hat, problem.remedy) + alerts
        else:  # The draws are independent, so there is nothing to estimate.
            ess = np.full_like(ess, num_chains * num_samples)
        estimates = {"unrestricted": problem.unrestricted, "mle": problem.mle}
        return Comparison(
            _fit=fit,
            _columns={**estimates, **(exact or columns_of(means)), "ess": ess.round(), "r_hat": r_hat},
            _sites=sites,
            _stats=stats,
            _prior_sites=from_prior if predictive else None,
            _seed=int(rest.integers(2**63)),
            prior=name,
            _dtype=np.dtype(problem.dtype),
            _method=chosen,
            _alerts=tuple(alerts),
        )

    fit = pooled_if_long(fit, method) if prior is None else fit
    return for_each_member(compare_one, on_shared_groups(fit), assumes_order=True, progress=progress)
