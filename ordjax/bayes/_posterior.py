"""The exact posterior of a chain of means."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, in_working_type, public, route, xp
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._estimators.means import CONTRADICTED, MeansFit, MeansSummary
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.checks import Checks, nan_if, warn_unless_converged
from ordjax._results.base import Result, convergence_alerts, empty_of, labelled_like, summary_of
from ordjax._results.tables import Table
from ordjax.bayes._engines.quadrature import integrands
from ordjax.bayes._engines.quadrature.bases import Conjugate, matched_base
from ordjax.bayes._engines.quadrature.draws import LEVELS
from ordjax.bayes._engines.quadrature.grid import Axis
from ordjax.bayes._engines.quadrature.integrands import MATCHED, UNRESOLVED, Levels
from ordjax.bayes._engines.quadrature.marginals import marginal_cdfs, marginal_quantiles, marginals
from ordjax.bayes._engines.quadrature.sweeps import Integral, Integrand
from ordjax.bayes._engines.smc.correlated import simulated_posterior
from ordjax.bayes._models.clustered import as_unclustered
from ordjax.bayes._models.means import MeansLikelihood, means_likelihood, means_problem
from ordjax.bayes._models.read import as_means_fit, members_of
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.steps import Steps
from ordjax.bayes._priors.user import located

_ROUNDED = ("mean", "sd", "log_evidence")
_PROBABILITIES = ("step_probability", "first_step_probability", "equal_probability")
_REMEDIES = {
    "quadrature": UNRESOLVED,
    "simulation": "The simulation is rough. Use a base that suits the data, or compare, which runs NUTS.",
}


class PosteriorSummary(NamedTuple):
    """What a picture needs besides a posterior's public fields.

    Attributes:
        data: Each group's own mean, its MLE and its weight, `(..., k)`; None if an old pickle lacks them.
        quantity: What the means are, for an axis.
        has_ties: Whether the prior lets neighbours be equal.
    """

    labels: Labels
    data: tuple[Array, Array, Array] | None
    quantity: str
    has_ties: bool


class Posterior(Result):
    """The result of `posterior`. Arrays have the batch's shape, with a last axis of groups where it applies.

    Attributes:
        mean: The posterior mean of each group's mean.
        sd: Its posterior standard deviation.
        step_probability: `(..., k - 1)`: that each group after the first differs from the one before it.
        first_step_probability: `(..., k - 1)`: that it is the first to differ from the first group, the
            control. In a dose study this is the distribution of the lowest effective dose.
        equal_probability: That all means are equal, which is what `first_step_probability` leaves of 1.
        log_evidence: The logarithm of the probability of the data under the prior, constants included.
        converged: Whether the grid resolved the posterior. False for a bad row.
        prior: The name of the prior.
    """

    mean: jax.Array
    sd: jax.Array
    step_probability: jax.Array
    first_step_probability: jax.Array
    equal_probability: jax.Array
    log_evidence: jax.Array
    converged: jax.Array

    # The mean, sd and log evidence before rounding.
    _precise: tuple[Array, Array, Array]
    _axis: Axis
    _nodes: Array
    _log_marginals: Array
    _masses: Array
    _data: tuple[Array, Array, Array] | None = None
    # The base that the default prior matched to the data.
    _base: Conjugate | None = None
    _is_contradicted: Array | None = None  # Only in results that earlier releases stored.
    prior: str = static()
    _labels: Labels = static()
    _subject: str = static()
    _quantity: str = static(default="mean")
    _has_ties: bool = static(default=False)
    _method: str = static(default="quadrature")

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        mean, _, log_evidence = precise = tuple(np.asarray(fields[name]) for name in _ROUNDED)
        firsts = np.zeros_like(mean) + (np.arange(mean.shape[-1]) == 0)
        chances = np.ones_like(mean[..., 1:]), firsts[..., :-1], firsts[..., -1]
        axis = fields["_axis"]._replace(unit=np.ones_like(log_evidence))
        return fields | dict(zip(_PROBABILITIES, chances, strict=True), _precise=precise, _axis=axis)

    def _named(self) -> "Posterior":
        """With the matched base in the name of the prior, if this is one concrete result."""
        if self._base is None or np.ndim(self.converged) or is_traced(self._base):
            return self
        return dataclasses.replace(self, prior=self.prior.replace(MATCHED, str(self._base)))

    def _member(self, index: tuple[int, ...]) -> "Posterior":
        member: Any = super()._member(index)
        return member._named()

    def _summarise(self) -> PosteriorSummary:
        return PosteriorSummary(self._labels, self._data, self._quantity, self._has_ties)

    def _marginals(self) -> Any:
        return in_working_type((self._axis, self._nodes, self._log_marginals, self._masses), self.mean.dtype)

    @public
    def quantile(self, q: Any) -> jax.Array:
        """The marginal quantiles at the levels `q`, with shape `(*q.shape, *mean.shape)` as in NumPy."""
        levels = as_floats(q, "q", self.mean.dtype)
        checks = Checks()
        checks.require(
            (levels >= 0) & (levels <= 1), "q is a probability. Give it between 0 and 1.", axes=0, q=levels
        )
        found = marginal_quantiles(*self._marginals(), nan_if(levels, checks.bad, axes=0))
        return deliver(found, self.mean.dtype, "A quantile")

    @public
    def cdf(self, x: Any) -> jax.Array:
        """The probability that each mean is at most `x`, with shape `(*x.shape, *mean.shape)`.

        Examples:
            >>> result = oj.bayes.posterior(oj.mle([1, 4, 3, 9], family="binomial", trials=10))
            >>> print((1 - np.float64(result.cdf(0.5))).round(2))  # The chance that each is above a half.
            [0.   0.06 0.17 0.99]
        """
        points = as_floats(x, "x", self.mean.dtype)
        Checks().require(points == points, "x must be a number.", axes=0, x=points)
        return deliver(marginal_cdfs(*self._marginals(), xp.asarray(points)), self.mean.dtype)

    def _table(self) -> Table:
        with route():
            lower, upper = marginal_quantiles(*self._marginals(), np.array(LEVELS))
        mean, sd, log_evidence = self._precise
        columns = {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
        facts, note = {"log evidence": log_evidence}, "lower and upper hold 95% between them."
        if self._has_ties:
            for name, chances in (("step", self.step_probability), ("first", self.first_step_probability)):
                columns[name] = np.insert(np.asarray(chances), 0, np.nan, axis=-1)
            facts["probability that all are equal"] = self.equal_probability
            note = (
                f"{note} step is the probability that a group differs from the one before it, and first "
                "that it is the first to differ."
            )
        return Table(
            title=f"Posterior by {self._method}: {self._subject}",
            index={self._labels.key: self._labels.values},
            columns=columns,
            facts=facts,
            notes=[f"{note} Prior: {self.prior}."],
            alerts=convergence_alerts(np.asarray(self.converged) | empty_of(self), _REMEDIES[self._method])
            + [CONTRADICTED.format("")] * bool(np.any(self._is_contradicted)),
        )


def _log_evidence(integrand: Integrand, integral: Integral) -> Array:
    return integral.log_evidence


def _simulate(fit: MeansFit, levels: Levels) -> tuple[dict[str, Any], Any]:
    """What `integrate` would give, for each member of a concrete fit with a covariance."""
    found = []
    for problem in map(means_problem, members_of(fit)):
        matched = matched_base(problem.likelihood) if levels.base is None else None
        fields, converged = simulated_posterior(problem, matched or levels.base, levels.rates)
        found.append(({**fields, "_base": matched}, converged))
    return jax.tree.map(lambda *x: np.reshape(x, (*fit.converged.shape, *np.shape(x[0]))), *found)


@compiled
def _summarise(summary: MeansSummary) -> tuple[MeansLikelihood, Any, Array]:
    """The groups' likelihood, the bounds and a constant."""
    likelihood, bounds = means_likelihood(summary), None
    if summary.is_bounded:
        bounds = tuple(
            xp.full_like(summary.estimate, end) if bound is None else bound
            for bound, end in ((summary.lower, -np.inf), (summary.upper, np.inf))
        )
    return likelihood, bounds, likelihood.log_constant()


@public
def posterior(fit: Result, prior: Steps | Ordered | None = None) -> Posterior:
    """The posterior of increasing or decreasing means, by quadrature instead of MCMC.

    One sweep of running integrals up the chain and one down it give every marginal and the evidence. The
    sweeps are in logarithms, on a grid that adapts to the posterior. It works on a batch of fits, and under
    `jit`, `vmap` and `grad`. It takes up to 2,000 groups, or 250 with an unknown scale; under `Ordered`,
    1,000 or 200. Estimates with a covariance are simulated instead: up to 60, and not under transforms.

    Args:
        fit: A result of `mle` on a chain, or a concrete result of `current_status`. Bounds restrict
            the prior.
        prior: A `Steps` or an `Ordered` with the fit's size and order. The default is `Steps` on a normal,
            gamma or beta base that covers the range of the estimate, so neighbours may be equal.

    Returns:
        A result with `mean`, `sd`, `quantile(q)`, `cdf(x)`, `step_probability`, `first_step_probability`,
        `equal_probability`, `log_evidence`, `converged` and `prior`.

    Examples:
        >>> fit = oj.mle([1, 4, 3, 9], family="binomial", trials=10)
        >>> result = oj.bayes.posterior(fit)
        >>> print(np.float64(result.mean).round(2), np.float64(result.step_probability).round(2))
        [0.18 0.33 0.39 0.83] [0.71 0.45 0.98]
    """
    means_fit = as_means_fit(fit)
    summary = None if means_fit is None else summary_of(means_fit)
    relation = None if summary is None else summary.order.as_chain(len(summary.labels))
    if means_fit is None or summary is None or relation is None:
        found = type(fit).__name__ if summary is None else f"the order {summary.order_name or summary.order}"
        raise ValueError(
            f"fit must be an increasing or decreasing result of mle, or one of current_status; got {found}. "
            "Use ordjax.bayes.compare for any other fit."
        )
    working = as_unclustered(means_fit)
    is_correlated = working.covariance is not None
    if is_correlated and is_traced(summary, prior):
        raise ValueError(
            "With a covariance, or clusters that span groups, posterior needs concrete values. Call it "
            "outside jit, vmap and grad."
        )
    dtype, prior = means_fit.estimate.dtype, located(prior, summary.labels)
    with route(summary):
        likelihood, bounds, log_constant = _summarise(working.for_computing(dtype))
    is_good = is_traced(summary) or np.all(summary.converged)
    integrands.check_prior(prior, "quadrature", summary.order, likelihood, bounds if is_good else None)
    # A user's own class of base may hold tracers that its pytree leaves out.
    parts = prior, None if prior is None else vars(prior.base)
    with route(summary, parts if is_traced(parts) else None):  # The data choose the device, not the prior.
        likelihood, bounds, log_constant = in_working_type((likelihood, bounds, log_constant), dtype)
        levels = integrands.levels_of(prior, len(summary.labels))
        if is_correlated:
            (fields, converged), log_constant = _simulate(means_fit, levels), 0.0
        else:
            fields, converged = integrands.integrate(likelihood, bounds, levels, relation, summary=marginals)
        if bounds is not None:  # The prior is conditioned on them too.
            chance, is_found = integrands.integrate(
                likelihood, bounds, levels, relation, strength=0.0, summary=_log_evidence
            )
            log_constant, converged = log_constant - chance, converged & is_found
        fields["log_evidence"] = fields["log_evidence"] + log_constant
        converged = converged & ~xp.isnan(fields["log_evidence"])
        method = "simulation" if is_correlated else "quadrature"
        warn_unless_converged(converged, "posterior", _REMEDIES[method], empty_of(fit))
        precise = tuple(fields.pop(name) for name in _ROUNDED)
        result = Posterior(
            mean=deliver(precise[0], dtype, "The posterior mean"),
            sd=deliver(precise[1], dtype),
            log_evidence=deliver(precise[2], dtype),
            converged=deliver(converged, dtype),
            **deliver({name: fields.pop(name) for name in _PROBABILITIES}, dtype),
            prior=integrands.name_of(prior, len(summary.labels), relation, summary.is_bounded),
            **fields,
            _precise=precise,
            _data=(summary.means, summary.estimate, summary.weights),
            _labels=summary.labels,
            _subject=summary.subject if fit is means_fit else "distribution function from current status",
            _quantity=summary.quantity if fit is means_fit else "distribution function",
            _has_ties=levels.rates is not None,
            _method=method,
        )
    return labelled_like(result._named(), means_fit)
