"""The default prior of a regression: uneven steps for each shaped term, and normal coefficients."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import block_diag

from ordjax._backend import Array
from ordjax._core.records import Record, static
from ordjax._estimators.regression import OrderedShape, RegressionSummary, Shape, SmoothTerm
from ordjax._families.links import IDENTITY
from ordjax._kernels.arithmetic import times
from ordjax.bayes._priors.default.named import NamedPrior, by_name, named_prior
from ordjax.bayes._priors.default.prior import StepPrior, step_prior
from ordjax.bayes._priors.default.walk import Walk, walk_of
from ordjax.bayes._priors.user import describe
from ordjax.orders._kinds import Chain

# The prior scale of a coefficient and the least of a span, in standard deviations of a normal response.
# On a log or logit scale the unit is 1.
_COEFFICIENT_SCALE, _LEAST_REACH = 2.5, 2.0
# A column with less than this share of its variance in the whole table varies only by rounding.
_CONSTANT = 1e-12
# What the likelihoods with parameters of their own give those.
_OWN_PRIORS = {
    "ordinal": "; an average row's probabilities Dirichlet(1)",
    "negative binomial": "; 1 / √size Exponential(1)",
}


class AdditivePrior(Record):
    """The prior of a regression's coefficients and effects.

    The shaped parts `f` of all terms come from `steps`. Those of a curved term are its kinks, and `hinges`
    turn them into values. A spline's one step is its span, which its entry of `walks` shares out. The other
    coordinates, `free`, are independent normal variables about `centre`, and the reported vector is `offset +
    from_free @ free`, with `f` added at its `positions`.

    The sampler moves `(free - expected - coupling @ f) / root`, which a rough normal likelihood would leave
    standard normal whatever `f` is. That changes its speed, and never the prior.

    The coefficients at `given_at` have the user's priors, `given`. Moving the vector along `from_given` until
    it has their values leaves the rest with their default prior, conditional on those.
    """

    steps: tuple[StepPrior | None, ...]
    hinges: tuple[Array | None, ...]
    centre: Array
    spread: Array
    expected: Array
    coupling: Array
    root: Array
    inverse_root: Array
    offset: Array
    from_free: Array
    # The terms' average over the rows, which the level leaves out, and what that takes from each coefficient.
    averages: Array
    from_level: Array
    positions: Array
    # The precision that the terms' penalties add, at a rough dispersion.
    penalty: Array | None = None
    # By the terms' names: the splines' walks, and the weights of the value at a reference.
    walks: dict[str, Walk] | None = None
    origins: dict[str, Array] | None = None
    # From the splines' coefficients to their values at the labels.
    to_labels: Array | None = None
    given: tuple[NamedPrior, ...] = ()
    given_at: Array | None = None
    from_given: Array | None = None
    has_intercept: bool = static(default=True)
    names: tuple[str, ...] = static()
    description: str = static()

    def draw(self) -> jax.Array:
        """Sample the coefficients and the effects, inside a NumPyro model."""
        parts: list[Array] = [jnp.asarray(self.offset[:0])]
        for name, prior, hinges in zip(self.names, self.steps, self.hinges, strict=True):
            walk, origin = (self.walks or {}).get(name), (self.origins or {}).get(name)
            with numpyro.handlers.scope(prefix=name, divider=": "):
                steps = 1 if prior is None else prior._steps()
                values: Array = jnp.asarray(steps * (1 if walk is None else walk.draw()))
            if prior is not None:
                values = (
                    prior.shape.rise(0 * prior.anchor, values, np.nan)
                    if hinges is None
                    else times(hinges, values)
                )
            parts.append(values - (values[0] if origin is None else times(origin, values)))
        shaped = jnp.concatenate(parts)
        known = jnp.concatenate([shaped, *(prior.draw()[None] for prior in self.given)])
        expected = self.expected + times(self.coupling, known)
        location = times(self.inverse_root, self.centre - expected)
        raw = dist.MultivariateNormal(location, scale_tril=self.inverse_root * self.spread)
        free = expected + times(self.root, numpyro.sample("raw_coefficients", raw))
        vector = times(self.from_free, free) - self.from_level * times(self.averages, shaped)
        vector = jnp.asarray(vector).at[self.positions].add(shaped) + self.offset
        if self.from_given is not None:
            values = known[len(shaped) :]
            vector = (
                (vector + times(self.from_given, values - vector[self.given_at]))
                .at[self.given_at]
                .set(values)
            )
        if self.penalty is not None:
            numpyro.factor("penalty", -times(vector, times(self.penalty, vector)) / 2)
        vector = vector if self.to_labels is None else times(self.to_labels, vector)
        return numpyro.deterministic("mean", vector[int(not self.has_intercept) :])

    def __str__(self) -> str:
        return self.description


def _steps_of(shape: Shape, values: Array, errors: Array) -> tuple[StepPrior, Array | None]:
    """The prior of a term's steps or kinks around an estimate, and for kinks the hinges."""
    values, errors = np.asarray(values), np.asarray(errors)
    if isinstance(shape, OrderedShape):
        return step_prior(shape.order, IDENTITY, values, errors), None
    heights = np.cumsum([0, *np.maximum(shape.constraints() @ values, 0)])
    # A kink is a second difference, and one that is known no better than its neighbours' tells nothing.
    error = np.median(errors[np.isfinite(errors)]) * shape.size
    prior = step_prior(Chain(True), IDENTITY, heights, np.full(len(heights), error))
    return dataclasses.replace(prior, reach=np.hypot(heights[-1:], 2 * error / shape.size)), shape.rays()


def _own_whitening(columns: Array, shares: Array) -> np.ndarray:
    """The factor that makes the whole table's centred columns orthonormal over one member's rows.

    A combination that those rows hold constant keeps the table's scale.
    """
    variances, axes = np.linalg.eigh((columns.T * shares) @ columns)
    return axes * np.where(variances > _CONSTANT, variances, 1) ** -0.5


def additive_prior(
    fit: RegressionSummary, dispersion: Array, priors: Mapping[str, dist.Distribution]
) -> AdditivePrior:
    """The default prior around a finite estimate, but for the user's `priors`, within a plain call."""
    rows, terms, is_normal = fit.design.rows, fit.design.terms, fit.family.has_free_scale
    width, seen = rows.columns.shape[1], fit.copies() / fit.count()
    hessian, has_intercept = fit.scoring()[1], fit.design.has_intercept
    weights = hessian.weights / dispersion
    estimate = np.concatenate(fit.anchored(fit.parameters)) * fit.y_scale
    unit = max(np.sqrt(seen @ fit.y**2) * fit.y_scale, np.sqrt(dispersion) / 100) if is_normal else 1.0
    shaped = [index for index, shape in enumerate(fit.shapes) if shape.count or index in fit.design.splines]
    names = fit.design.free.names
    priors = by_name(
        priors,
        fit.design.coefficient_names,
        [terms[index].name for index in shaped if fit.shapes[index].count],
    )
    steps: list[StepPrior | None] = []
    hinges: list[Array | None] = []
    values, errors = rows.split(estimate), rows.split(rows.transpose(weights) ** -0.5)
    walks, lines = (
        {},
        [shape.lines()[:, : 0 if isinstance(shape, OrderedShape) else None] for shape in fit.shapes],
    )
    for index in shaped:
        term, shape, value = terms[index], fit.shapes[index], values[index + 1]
        if isinstance(term, SmoothTerm):
            block, totals = rows.cross(index + 1, index + 1, weights), rows.collect(index + 1, weights)
            block = block - np.outer(totals, totals) / totals.sum()
            walks[term.name] = walk_of(term, shape, value, block, _COEFFICIENT_SCALE * unit)
            if not shape.count:
                lines[index] = term.spectrum[1][:, -1:] / np.ptp(term.spectrum[1][:, -1])
                steps.append(None)
                hinges.append(None)
                continue
            ends, error = (
                np.array([0, np.maximum(shape.constraints() @ value, 0).sum()]),
                totals.mean() ** -0.5,
            )
            prior, own = step_prior(Chain(True), IDENTITY, ends, np.full(2, error)), shape.rays()
        else:
            prior, own = _steps_of(shape, value, errors[index + 1])
        reach = prior.reach if is_normal else np.maximum(prior.reach, _LEAST_REACH)
        if (name := terms[index].name) in priors:
            span = named_prior("raw_span", priors[name], prior.span[0], prior.span[0])  # type: ignore[arg-type]
            prior = dataclasses.replace(prior, span_prior=span)
        steps.append(dataclasses.replace(prior, reach=reach))
        hinges.append(own)
    positions = np.concatenate([np.zeros(0, int), *(rows.split(np.arange(rows.size))[i + 1] for i in shaped)])

    # All other columns are centred, so that the first free coordinate is the average linear predictor.
    averages, is_level = rows.transpose(seen) * (np.arange(rows.size) > 0), np.arange(rows.size)[:, None] == 0
    lines = [own - term.origin_weights() @ own for term, own in zip(terms, lines, strict=True)]
    free, of_shaped = block_diag(np.eye(width), *lines), np.eye(rows.size)[:, positions]
    free, of_shaped = (basis - is_level * (averages @ basis) for basis in (free, of_shaped))
    if not fit.is_regular:
        free[:, 1:width] = free[:, 1:width] @ _own_whitening(rows.columns[:, 1:] - averages[1:width], seen)
    is_first = np.arange(free.shape[1]) == 0
    centre = is_first * (seen @ rows.linear(estimate))
    # A line runs from 0 to 1 over its term's range, which is about four standard deviations.
    spread = _COEFFICIENT_SCALE * unit * np.where(np.arange(free.shape[1]) < width, 1, 4)

    penalty = rows.penalty_matrix() / dispersion
    information, to_vector = rows.gram(hessian) / dispersion + penalty, np.eye(rows.size)
    if not has_intercept:  # The level is then sampled, but the data say nothing of it.
        information = information - np.outer(information[0], information[0]) / information[0, 0]
    to_vector[:width, :width] = fit.design.whitening
    offset, from_free = to_vector[:, 0] * fit.centre, to_vector @ free

    given_at = np.flatnonzero([name in priors for name in names])
    of_given = spread[:, None] * np.linalg.pinv(from_free[given_at] * spread)
    of_given, picks = free @ of_given, to_vector[given_at]
    free, of_shaped = (basis - of_given @ (picks @ basis) for basis in (free, of_shaped))
    products = free.T @ information
    covariance = np.linalg.inv(products @ free + np.diag(spread**-2.0))
    root, unexplained = np.linalg.cholesky(covariance), of_given - free @ covariance @ products @ of_given
    precisions = (of_given * (information @ unexplained)).sum(axis=0) + 1 / (
        (from_free[given_at] * spread) ** 2
    ).sum(1)
    given = zip(given_at, picks @ estimate + offset[given_at], precisions**-0.5, strict=True)

    spans = {terms[i].name: f"HalfNormal({x.reach[0]:.3g})" for i, x in zip(shaped, steps, strict=True) if x}
    stated = spans | {name: describe(prior) for name, prior in priors.items()}
    parts = "".join(f"; {'span of ' * (name in spans)}{name} {text}" for name, text in stated.items())
    scale = "" if is_normal else f" on the {fit.likelihood.link} scale"
    level, sd = f"{centre[0] + fit.centre:.3g}", f"{spread[0]:.3g}"
    normals = f"level Normal({level}, {sd}), " * has_intercept + f"orthonormal covariates Normal(0, {sd})"
    penalties = ", times the terms' penalties" * rows.is_penalised + ", splines as random walks" * bool(walks)
    uneven = ", uneven steps" * (len(steps) > len(walks))
    return AdditivePrior(
        steps=tuple(steps),
        hinges=tuple(hinges),
        centre=centre,
        spread=spread,
        expected=covariance @ (products @ (estimate + of_given @ offset[given_at]) + centre / spread**2),
        coupling=-covariance @ products @ np.hstack([of_shaped, of_given]),
        root=root,
        inverse_root=np.tril(np.linalg.inv(root)),
        offset=offset,
        from_free=from_free,
        given=tuple(named_prior(f"{names[i]}: raw_value", priors[names[i]], *rough) for i, *rough in given),
        given_at=given_at.astype(np.int32),
        from_given=to_vector @ of_given if len(given_at) else None,
        averages=averages[positions],
        from_level=to_vector[:, 0],
        positions=positions.astype(np.int32),
        walks=walks,
        origins={term.name: term.origin_weights() for term in terms if term.reference is not None},
        to_labels=block_diag(np.eye(width), *(x.at_labels(np.eye(len(x.labels))).T for x in terms))
        if walks
        else None,
        penalty=penalty if rows.is_penalised else None,
        has_intercept=has_intercept,
        names=tuple(terms[index].name for index in shaped),
        description=f"default{scale}: {normals}{parts}{uneven}{penalties}"
        + _OWN_PRIORS.get(fit.family.name, ""),
    )
