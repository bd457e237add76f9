"""Tests of the shaped terms of a regression."""

import dataclasses
import functools
from typing import Any

import numpy as np

from ordjax._backend import Array, xp
from ordjax._estimators.regression import (
    RegressionFit,
    RegressionLinearisation,
    RegressionSummary,
    Term,
    nested_shapes,
    span,
)
from ordjax._inference.chibar.weights import Weights, mixing_weights
from ordjax._inference.nulls.mixtures import null_distribution
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest, assemble_test
from ordjax._inference.order_tests.wild import assess_by_signs
from ordjax._inference.requirements import has_few_events, require_some
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import summary_of

# Two fits are the same if their means differ by less than this power of the precision, which is all that the
# solver resolves.
_SAME_FIT = 0.7
# With a larger probability than this that no constraint is slack, the tested terms have no information.
_CERTAIN = 1 - 1e-5
_SATURATED = (
    "fit has as many parameters as rows once its shaped terms are free, so nothing is left from which this "
    "test could estimate the dispersion. Pass a known dispersion, or round the terms' values to fewer levels."
)
_TOO_FEW = (
    "fit has too few rows for the levels that this test leaves free. Round the terms' values to fewer "
    "levels, or make the terms smooth."
)
_CONFOUNDED = (
    "fit cannot tell the tested terms from the others, once those are free, so there is nothing to test. "
    "Round the other terms' values to fewer levels, or test all terms together."
)


def _pearson_distance(smaller: RegressionSummary, larger: RegressionSummary) -> Array:
    """Pearson's statistic for the means of one fit against those of another, or the like for scores."""
    if smaller.likelihood.is_profiled:
        scores, (weights, _) = smaller.scoring()
        return smaller.rows.total(divide((larger.scoring()[0] - scores) ** 2, weights))
    before, after = smaller.means(), larger.means()
    return smaller.rows.total(divide(smaller.units * (after - before) ** 2, smaller.family.variance(before)))


def _gain(smaller: RegressionSummary, larger: RegressionSummary, eps: float) -> Array:
    """The fall in deviance from one fit to one that holds it. It is exactly zero if they are the same."""
    rows, units, family = smaller.rows, smaller.units, smaller.family
    if smaller.likelihood.is_profiled:
        is_same = _pearson_distance(smaller, larger) <= eps * rows.total(smaller.scoring()[1].weights)
        return xp.where(is_same, 0, xp.maximum(rows.total(smaller.losses() - larger.losses()), 0))
    before, after = smaller.means(), larger.means()
    distance = rows.total(divide(units * (after - before) ** 2, family.variance((before + after) / 2)))
    gain = distance
    if not smaller.likelihood.is_quadratic:
        gain = rows.total(units * (family.deviance(smaller.y, before) - family.deviance(smaller.y, after)))
    is_same = distance <= eps ** (2 * _SAME_FIT) * rows.total(units * smaller.likelihood.information(before))
    return xp.where(is_same, 0, xp.maximum(gain, 0))


def _is_sparse(fit: RegressionSummary) -> Array:
    """Cochran's rule for the levels of each term: whether over a fifth expect fewer than five events."""
    if not fit.family.is_discrete:
        return xp.zeros_like(fit.converged)
    events = fit.units * fit.family.expected_events(fit.means(), 1)  # type: ignore[arg-type]
    events = fit.scoring()[1].weights if fit.likelihood.is_profiled else events
    terms = ((fit.rows.collect(i + 1, events), counts > 0) for i, counts in enumerate(fit.level_counts()))
    return functools.reduce(xp.logical_or, (has_few_events(*own) for own in terms))


def _kind(fit: RegressionSummary, method: str) -> str:
    if fit.dispersion is None:
        return "F-bar" if method == "f_bar" or fit.family.is_discrete else "E-bar-square"
    if method == "f_bar":
        raise ValueError(
            'method="f_bar" divides by an estimated dispersion, but that of this fit is known. Use '
            'method="likelihood_ratio", or fit with dispersion="estimate".'
        )
    return "chi-bar-square"


def _subject(fit: RegressionSummary) -> str:
    name = "quasi-" * (fit.is_quasi and not fit.clustering) + fit.family.name
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name} regression of {fit.response}"


def _hypotheses(fit: RegressionSummary, tested: list[int]) -> dict[str, Any]:
    """The null and the shapes in words."""
    terms = [fit.design.terms[index] for index in tested]

    def tightest(term: Term) -> str:
        if not (term.shape.freedom and term.shape.count):
            return f"no effect of {term.name}"
        return f"equality within each part of {term.name}" if term.shape.order else f"a line in {term.name}"

    return {
        "_tightest": " and ".join(map(tightest, terms)),
        "_order": " and ".join(f"{term.description} in {term.name}" for term in terms),
    }


def assess_regression(result: RegressionFit, question: Question) -> OrderTest:
    """`order_test` for a result of `regression`."""
    summary, (term, null, method, key) = summary_of(result), question
    fit = summary.for_computing().unpenalised()
    tested, binding, shapes, free = nested_shapes(
        fit, term, takes_splines=null == "equal" and not fit.clustering
    )
    if fit.clustering:
        smaller = fit.refit(binding if null == "equal" else shapes)
        words = _hypotheses(fit, tested) | {"_subject": _subject(fit)}
        return assess_by_signs(
            RegressionLinearisation(smaller, shapes), question, ~smaller.converged, **words
        )
    kind, count, least = _kind(fit, method), fit.count(), span(fit, binding)
    is_possible = require_some(count > least, _CONFOUNDED)
    needs_free = null == "ordered" or kind == "F-bar" or shapes == free
    most = span(fit, free) if needs_free else least
    if needs_free and fit.dispersion is None:
        is_possible = is_possible & require_some(count > most, _SATURATED)

    is_possible = is_possible & require_some(fit.can_hold(most), _TOO_FEW)
    shaped = fit.refit(shapes)
    unrestricted = fit.refit(free) if needs_free else shaped
    smaller, larger = (fit.refit(binding), shaped) if null == "equal" else (shaped, unrestricted)
    weights = mixing_weights(RegressionLinearisation(smaller, shapes).cone(), key, fit.y_scale)
    if shapes == free:  # Without a constraint, the fit has all the dimensions that are tested.
        dimensions = np.arange(sum(free[index].size for index in tested))
        weights = Weights(((most - least)[..., None] == dimensions).astype(count.dtype), weights.draws)
    is_possible = is_possible & require_some(
        ~(weights.probs[..., 0] > _CERTAIN) | ~fit.converged, _CONFOUNDED
    )

    gain = _gain(smaller, larger, float(max(np.finfo(x.parameters.dtype).eps for x in (summary, fit))))
    is_sparse = _is_sparse(smaller)
    is_mended = fit.family.is_discrete and not (fit.is_quasi or fit.likelihood.is_profiled)
    is_guarded = is_mended or (fit.family.is_discrete and null == "ordered")
    if is_guarded:
        # The deviance of a sparse level is too large on average, and its score statistic is not.
        lesser = xp.minimum(gain, _pearson_distance(smaller, larger))
        if (
            is_mended and fit.family.support[1] < np.inf
        ):  # Each fitted parameter uses up one trial's variance.
            lesser = lesser * xp.maximum(1 - smaller.dimension() / fit.rows.total(fit.units), 0)
        gain = xp.where(is_sparse, lesser, gain)
    complement = None
    if kind == "E-bar-square":
        rest = larger.deviance()
        statistic, complement = divide(gain, gain + rest), divide(rest, gain + rest)
    elif kind == "F-bar":
        statistic = gain / xp.where(gain == 0, 1, unrestricted.pearson() / xp.maximum(count - most, 1))
    else:
        statistic = gain * (fit.y_scale / fit.dispersion**0.5) ** 2  # type: ignore[operator]
    distribution = whole = null_distribution(weights, null, most - least, kind, count - most)
    if fit.is_regular:  # All responses share these, so the tails' constants are worked out once.
        shared = {
            name: getattr(whole, name)[(slice(1),) * count.ndim] for name in ("df", "shrink", "residual_df")
        }
        distribution = dataclasses.replace(whole, **shared)
    bad = ~(is_possible & fit.converged & smaller.converged & larger.converged & unrestricted.converged)
    others = [own.name for i, own in enumerate(fit.design.shaped_terms) if i not in tested]
    notes = [f"Both hypotheses leave {' and '.join(others)} free of any shape."] * bool(others)
    notes.extend(["The test leaves out the splines' penalties."] * bool(fit.design.splines))
    if is_guarded and not is_known_true(~is_sparse.any()):
        notes.append("Where counts are sparse, the statistic is the lesser of the deviance and Pearson's.")
    test = assemble_test(
        statistic,
        distribution,
        bad,
        complement=complement,
        **_hypotheses(fit, tested),
        _is_sparse=is_sparse & (not is_mended),
        _null=null,
        _subject=_subject(fit),
        _is_asymptotic=not fit.likelihood.is_quadratic,
        _notes=tuple(notes),
    )
    return dataclasses.replace(test, _distribution=whole)
