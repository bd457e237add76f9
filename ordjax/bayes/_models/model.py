"""The NumPyro model of a fit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.labels import Labels
from ordjax._core.records import Record, static
from ordjax._results.base import Result, batch_of
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._models.read import members_of, on_shared_groups, read_fit
from ordjax.bayes._models.rows import WithoutFactor, observe_rows
from ordjax.bayes._priors import user
from ordjax.bayes._priors.bases import entry_support, range_of
from ordjax.bayes._priors.default.additive import AdditivePrior
from ordjax.bayes._priors.default.prior import StepPrior
from ordjax.bayes._priors.default.steps import parents_of
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.starshaped import Starshaped
from ordjax.bayes._priors.steps import HAS_ATOMS, Steps
from ordjax.bayes._priors.user import UserPrior, restored

# The sites that mean something to users. The others are the sampler's coordinates.
REPORTED_SITES = ("mean", "scale", "dependence", "size", "thresholds")
# A sampler compiles each member of a batch anew.
_MAX_MEMBERS = 100
# One distribution over the means, a regression's priors by name, or None for the default.
Prior: TypeAlias = dist.Distribution | Mapping[str, dist.Distribution] | None


class Model(Record):
    """A NumPyro model without arguments. It is a pytree, so compiled code can take it as an argument.

    With `rows`, which are what the likelihood has `observed`, each is observed at the site "y". Otherwise the
    data enter as one factor, whose cost for means does not depend on their number, or not at all.
    """

    prior: StepPrior | AdditivePrior | UserPrior
    likelihood: Observed
    rows: tuple[Array, Array] | None = None
    has_data: bool = static(default=True)
    reports_prior: bool = static(default=False)

    @property
    def start(self) -> dict[str, Any]:
        """Values of the sites that should not start at the origin of their coordinates."""
        return self.prior.start if isinstance(self.prior, StepPrior) else {}

    def observe(self, mean: Array) -> None:
        """Sample any other parameters, and add the data."""
        if self.has_data and self.rows is None:
            return self.likelihood.observe(mean)
        with WithoutFactor() as sites:
            self.likelihood.observe(mean)
        if self.rows is not None:
            observe_rows(self.likelihood, *self.rows, mean, sites)

    def __call__(self) -> None:
        self.observe(self.prior.draw())

    def log_prior(self, values: dict[str, Array]) -> Array:
        """The log density of the prior at the `values` of all sites, for a study of its sensitivity.

        It leaves out the standard normal `z` of the steps, whose spread has a prior of its own, as
        Kallioinen and others (2024) advise for a hierarchy.
        """
        bare = numpyro.handlers.substitute(replace(self, has_data=False), values)
        sites, total = numpyro.handlers.trace(bare).get_trace(), jnp.zeros(())
        if isinstance(self.prior, UserPrior):  # Its own sites have the Jacobian of any bounds.
            total = restored(self.prior.distribution).log_prob(values["mean"])
        for name, site in sites.items():
            if site["type"] == "sample" and not name.endswith(("raw_steps", "mean", "prior")):
                total = total + site["fn"].log_prob(site["value"]).sum()
        return total

    def __repr__(self) -> str:
        return f"<NumPyro model; prior: {self.prior}>"


class BatchModel(Record):
    """The independent models of a batch. The sites of each start with its name."""

    members: tuple[Model, ...]
    names: tuple[str, ...] = static()
    shape: tuple[int, ...] = static()

    def __call__(self) -> None:
        means = []
        for name, member in zip(self.names, self.members, strict=True):
            with numpyro.handlers.scope(prefix=name, divider=": "):
                means.append(member.prior.draw())
                member.observe(means[-1])
        numpyro.deterministic("mean", jnp.stack(means).reshape(self.shape + means[0].shape))

    def __repr__(self) -> str:
        priors = (f"{name}: {member.prior}" for name, member in zip(self.names, self.members, strict=True))
        return f"<NumPyro model; priors: {'; '.join(priors)}>"


def _user_prior(problem: Problem, prior: dist.Distribution) -> UserPrior:
    """The user's `prior`, checked against `problem`."""
    if not isinstance(prior, dist.Distribution):
        raise ValueError(f"prior must be a NumPyro distribution over the means, or None; got {prior!r}.")
    if isinstance(prior, Steps):
        raise ValueError(HAS_ATOMS)
    prior = user.located(prior, problem.index[-1])
    problem.check_prior(prior)
    shape = problem.mle.shape
    is_ordered = isinstance(prior, Ordered)
    if is_ordered:
        user.check_ordered(prior, problem.order, shape[-1], problem.support)
    if prior.shape() not in (shape, shape[-1:]):
        raise ValueError(
            f"prior has shape {prior.shape()}, but the means have shape {shape}. For independent means that "
            f"obey the order, use ordjax.bayes.Ordered(base, {shape[-1]}, order)."
        )
    if isinstance(prior, Starshaped):
        user.check_starshaped(prior, problem.order, getattr(problem.likelihood, "weights", None))
    whole = prior if prior.shape() == shape else prior.expand(shape[: len(shape) - prior.event_dim])
    whole = user.portable(whole.to_event(len(whole.batch_shape)))
    if problem.bounds is None:
        return UserPrior(distribution=whole)

    if not is_ordered and entry_support(prior).event_dim:
        return UserPrior(distribution=whole, bounds=problem.bounds)
    low, high = range_of(prior.base if is_ordered else prior)
    bounds = np.maximum(problem.bounds[0], np.asarray(low)), np.minimum(problem.bounds[1], np.asarray(high))
    edges = np.zeros((0, 2), int)
    if is_ordered:
        bounds, edges = user.tighten(prior._order, *bounds), prior._order.covers(shape[-1])
    user.require_room(*bounds)
    parents, sequence = parents_of(edges, shape[-1])
    return UserPrior(distribution=whole, bounds=bounds, parents=parents, sequence=sequence)


def build_model(problem: Problem, prior: Prior, *, by_row: bool = False) -> Model:
    """The model of `problem` under the user's prior, or the default."""
    problem.check_sampling()
    chosen: StepPrior | AdditivePrior | UserPrior
    if isinstance(prior, Mapping):
        chosen = problem.named_prior(prior)
    else:
        chosen = problem.default_prior() if prior is None else _user_prior(problem, prior)
    if by_row:
        return Model(prior=chosen, likelihood=problem.likelihood, rows=problem.likelihood.observed())
    return Model(prior=chosen, likelihood=problem.likelihood.without_rows())


def model(fit: Result, prior: Prior = None) -> Callable[[], None]:
    """The NumPyro model behind `compare`, for your own MCMC or SVI.

    Args:
        fit: A fit that `compare` takes, or a batch of up to 100.
        prior: As for `compare`.

    Returns:
        A model without arguments, with the means at the site `"mean"`. An unknown standard deviation is at
        `"scale"`, and the log odds ratios of correlated outcomes are at `"dependence"`. A regression may have
        a `"size"` or `"thresholds"`. Each row is observed at `"y"`. Printing the model names the prior. In a
        batch, `"mean"` has the batch's axes first, and other sites start with their member's label, as in
        `"form = 2: scale"`.

    Examples:
        >>> from numpyro.infer import Predictive
        >>> fit = oj.mle([1, 4, 3, 9], family="binomial", trials=10)
        >>> prior_draws = Predictive(oj.bayes.model(fit), num_samples=100)(jax.random.key(0))["mean"]
        >>> print(prior_draws.shape, (jnp.diff(prior_draws) >= 0).all())
        (100, 4) True
    """
    fit = on_shared_groups(fit)
    axes = batch_of(fit) if isinstance(fit, Result) else ()
    if (count := math.prod(shape := tuple(map(len, axes)))) > _MAX_MEMBERS:
        raise ValueError(
            f"fit is a batch of {count}, and a model takes {_MAX_MEMBERS}. Use fit.select(label)."
        )
    members = tuple(build_model(read_fit(member), prior, by_row=True) for member in members_of(fit))
    names = tuple(", ".join(map(Labels.text, axes, index)) for index in np.ndindex(shape))
    return BatchModel(members=members, names=names, shape=shape) if axes else members[0]
