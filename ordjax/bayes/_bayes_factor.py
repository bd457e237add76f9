"""The Bayes factor of an order, against no restriction, equality or another order."""

import dataclasses
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ordjax._backend import deliver, route
from ordjax._core.labels import plain_label
from ordjax._core.records import static
from ordjax._inputs.keys import as_generator
from ordjax._results.base import Result, batch_of
from ordjax._results.tables import Table
from ordjax.bayes._engines.evidence import Evidence
from ordjax.bayes._engines.quadrature.bases import unit_base
from ordjax.bayes._engines.quadrature.integrands import Levels, check_prior, integrable_problem, levels_of
from ordjax.bayes._members import Memberwise, for_each_member
from ordjax.bayes._models.functions import FunctionProblem
from ordjax.bayes._models.means import MeansProblem
from ordjax.bayes._models.read import read_fit
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.starshaped import Starshaped
from ordjax.bayes._priors.steps import Steps
from ordjax.bayes._priors.user import check_ordered, check_starshaped, describe, located

# From this share of its ceiling on, a factor says more about the order's prior than about the data.
_NEAR = 0.8


class BayesFactor(Memberwise):
    """The result of `bayes_factor`. Arrays have the shape of the batch.

    Attributes:
        log_value: The natural logarithm of the Bayes factor; positive values favour the order. It is NaN if
            a simulation could not reach the order.
        error: Of `log_value`: the standard error of a simulation, or on a chain, the change when every
            second node of the grid is dropped.
        prior: The name of the prior.
    """

    log_value: jax.Array
    error: jax.Array
    # Both before rounding.
    _precise: tuple[np.ndarray, np.ndarray]
    # Minus the logarithm of the order's prior probability, if the factor cannot exceed that.
    _log_ceiling: np.ndarray | None = None
    _title: str = static()
    _method: str = static()

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {**fields, "_precise": (np.asarray(fields["log_value"]), np.asarray(fields["error"]))}

    @property
    def value(self) -> jax.Array:
        """The Bayes factor. Above 1 it favours the order."""
        if isinstance(self.log_value, jax.core.Tracer):
            return jax.numpy.exp(self.log_value)
        with route():
            return deliver(np.exp(self._precise[0]), self.log_value.dtype)

    def _joined(self, stack: Any, **fields: Any) -> "BayesFactor":
        precise = stack(lambda one: one._precise[0]), stack(lambda one: one._precise[1])
        ceiling = None if self._log_ceiling is None else stack(lambda one: one._log_ceiling)
        with route():
            shown = deliver({"log_value": precise[0], "error": precise[1]}, self.log_value.dtype)
        return dataclasses.replace(self, **shown, _precise=precise, _log_ceiling=ceiling, **fields)

    def _summarise(self) -> float | None:
        """The logarithm of the ceiling, if one factor is near it."""
        return float(np.asarray(self._log_ceiling)) if self._is_near().all() else None

    def _is_near(self) -> np.ndarray:
        ceiling = np.nan if self._log_ceiling is None else self._log_ceiling
        return np.asarray((self._precise[0] > ceiling + np.log(_NEAR)) & (ceiling > 0))

    def _ceiling_notes(self) -> list[str]:
        is_near = self._is_near()
        if not is_near.any():
            return []
        ceilings = np.asarray(self._log_ceiling)[is_near]
        most = " to ".join(dict.fromkeys(f"{np.exp(x):.4g}" for x in (ceilings.min(), ceilings.max())))
        share = f"{np.exp(self._precise[0][is_near] - ceilings).min():.3f}"
        several = f"{len(ceilings)} of {is_near.size} values are near their"
        which = several if is_near.ndim else "This is near its"
        return [
            f"{which} ceiling of {most}, one over the order's prior probability, which no data can exceed. "
            f"So it need not mean weak evidence: the order has posterior probability {share}"
            f'{" or more" * (len(ceilings) > 1)}. A factor against="equal" can be far larger.'
        ]

    def _table(self) -> Table:
        log_value, error = self._precise
        with np.errstate(over="ignore"):
            value, notes = np.exp(np.asarray(log_value, float)), self._ceiling_notes()
        notes.append(f"A value above 1 favours the order. By {self._method}. Prior: {self.prior}.")
        return Table(
            title=self._title,
            columns={"value": value, "log_value": log_value, "error": error},
            notes=notes,
            alerts=self._alerts + self._doubts,
        )


def _on_same_data(problem: MeansProblem, rival: MeansProblem) -> tuple[MeansProblem, MeansProblem]:
    """Both with one likelihood, although their orders may list the groups differently."""
    own, other = problem.likelihood, rival.likelihood
    position = {plain_label(label): i for i, label in enumerate(problem.index[0].values)}
    places = [position.get(plain_label(label), -1) for label in rival.index[0].values]
    is_same = (
        sorted(places) == list(range(len(position)))
        and (own.family, own.is_quasi, own.count) == (other.family, other.is_quasi, other.count)
        and np.allclose(own.weights[places], other.weights, rtol=1e-6, atol=0)
        and np.allclose(own.means[places], other.means, rtol=1e-6, atol=1e-6 * np.ptp(own.means))
        and (problem.covariance is None) == (rival.covariance is None)
        and (
            problem.covariance is None
            or np.allclose(problem.covariance[places][:, places], rival.covariance, rtol=1e-6, atol=0)
        )
        and (own.squares is not None or np.isclose(own.dispersion, other.dispersion, rtol=1e-6, atol=0))
    )
    if not is_same:
        raise ValueError(
            "against is a fit of other data, groups or family than fit. Fit the same table twice, and change "
            "only the order."
        )
    # Without replicates, the prior of an unknown variance rests on each fit's residuals.
    own = dataclasses.replace(own, dispersion=np.minimum(own.dispersion, other.dispersion))
    moved = {name: getattr(own, name)[places] for name in ("means", "weights", "reference")}
    other = dataclasses.replace(own, **moved)
    return dataclasses.replace(problem, likelihood=own), dataclasses.replace(rival, likelihood=other)


def _weigh(
    fit: Result, against: str | Result, prior: dist.Distribution | None, rng: np.random.Generator
) -> BayesFactor:
    read = list(map(read_fit, [fit] if isinstance(against, str) else [fit, against]))
    if any(isinstance(one, FunctionProblem) for one in read):
        raise ValueError(
            "bayes_factor weighs an order of groups. For a function it would depend on the number of cells. "
            "Choose the groups yourself and fit them with mle, or use compare for the function's posterior."
        )
    problem, *rivals = (integrable_problem(one.groups or one, "bayes_factor") for one in read)
    problem, rival = _on_same_data(problem, *rivals) if rivals else (problem, None)
    likelihood, order, bounds, size = problem.likelihood, problem.order, problem.bounds, len(problem.mle)
    prior = located(prior, problem.index[0])
    starshaped = prior if isinstance(prior, Starshaped) and not prior.batch_shape else None
    if starshaped is not None:
        check_ordered(starshaped, order, size, problem.support)
        check_starshaped(starshaped, order, likelihood.weights)
    else:
        check_prior(prior, "bayes_factor", order, likelihood, bounds)
    if against == "equal" and bounds is not None and bounds[0].max() >= bounds[1].min():
        raise ValueError('the fit\'s bounds leave equal means no range. Use against="unrestricted".')

    with route():
        unit = unit_base(likelihood, problem.units)
        levels = Levels(unit) if prior is None else levels_of(prior, size)
        own, log_ceiling = Evidence(problem, levels, rng), None
        if starshaped is not None:
            evidence = Evidence(problem, Levels(unit), rng).under_starshaped(starshaped)
        else:
            evidence, log_chance = own.under_order()
            if against == "unrestricted" and not isinstance(prior, Steps):
                log_ceiling = np.asarray(-log_chance)
        if rival is None:
            other = own.under("equal" if against == "equal" else "free")
        else:
            other = Evidence(rival, levels, rng).under_order()[0]
        value, error, alerts = evidence.over(other)
        value = value if log_ceiling is None else np.minimum(value, log_ceiling)
        precise = np.asarray(value), np.asarray(error)
        shown = deliver(precise, problem.dtype)
    ordered = f"Ordered({unit}, size={size}, order={order})"
    default = ordered if order.compares_pairs else f"{unit}, given the order"
    are_chains = all(one.order.as_chain(size) for one in (problem, rival or problem))
    return BayesFactor(
        log_value=shown[0],
        error=shown[1],
        _precise=precise,
        _log_ceiling=log_ceiling,
        prior=(default if prior is None else describe(prior)) + ", within the bounds" * (bounds is not None),
        _title=f"Bayes factor: {problem.subject}, against "
        + (f"{against} means" if rival is None else rival.subject.partition(", ")[2] or str(rival.order)),
        _method="quadrature" if are_chains and problem.covariance is None else "simulation",
        _alerts=tuple(dict.fromkeys(alerts)),
    )


def bayes_factor(
    fit: Result,
    *,
    prior: Ordered | Steps | Starshaped | None = None,
    against: str | Result = "unrestricted",
    key: jax.Array | None = None,
) -> BayesFactor:
    """How much more probable the data are under the fit's order than under a rival hypothesis.

    Against no restriction, this is the posterior probability of the order over its prior probability
    (Klugkist, Kato and Hoijtink, 2005). So it cannot exceed one over that prior probability, which is 6 for
    three increasing means, and the table says when it is near that ceiling. A chain is integrated by
    quadrature, and any other order, or estimates with a covariance, by sequential Monte Carlo.

    Args:
        fit: A result of `mle` under a partial or a starshaped order, or of `current_status`, or a batch of
            them. Its bounds restrict every hypothesis but another fit's, which has its own.
        prior: An `Ordered`, `Steps` or `Starshaped`, whose `base` is also the prior of each mean under the
            rival. The default is independent means, given the order. Its base is uniform for probabilities,
            exponential at the pooled mean for positive means, and for normal ones, normal with the mean and
            spread of the observations.
        against: `"unrestricted"` for independent means, `"equal"` for one common mean, or a fit of the same
            data under another order. `"equal"` is sensitive to the width of the base, so choose that
            yourself.
        key: A random key for the simulation; None means a fixed seed.

    Returns:
        A result with `value`, `log_value`, the `error` of that, and the name of its `prior`.

    Warns:
        RuntimeWarning: If the simulation is rough, or failed, which makes the factor NaN.

    Examples:
        >>> rising = oj.mle([1, 4, 3, 9], family="binomial", trials=10)
        >>> print(f"{oj.bayes.bayes_factor(rising).value:.1f}")
        6.6
        >>> peaked = oj.mle([1, 4, 3, 9], family="binomial", trials=10, order=oj.orders.umbrella(2))
        >>> print(oj.bayes.bayes_factor(rising, against=peaked).value > 100)
        True
    """
    rng, rivals = as_generator(key), [against] if isinstance(against, Result) else []
    if not rivals and not (isinstance(against, str) and against in ("unrestricted", "equal")):
        raise ValueError(
            f"against must be one of 'unrestricted', 'equal', or a fit of the same data; got {against!r}."
        )
    if rivals and isinstance(fit, Result) and batch_of(fit) != batch_of(rivals[0]):
        raise ValueError("against is another batch than fit. Give both fits the same data and the same by.")
    return for_each_member(
        lambda one, other=against: _weigh(one, other, prior, rng), fit, *rivals, assumes_order=False
    )
