"""Maximum likelihood for the ordered probabilities of binary outcomes that may depend on each other."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, in_slices, in_working_type, on_host, ops, public, xp
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, Flags, TableInput
from ordjax._estimators.binary.dual import MAX_ITER, TOL, limits, solve
from ordjax._estimators.binary.patterns import (
    closure,
    distinct_rows,
    merge_repeats,
    pattern_totals,
    read_bounds,
    read_patterns,
    result_type,
    sum_of_rows,
    tighten,
)
from ordjax._estimators.options import (
    arrange,
    as_partial_order,
    axis_labels,
    axis_of,
    deliver_fields,
    stack_columns,
    stopping_rule,
)
from ordjax._estimators.tabular import tabular
from ordjax._inputs.checks import Checks, nan_if, warn_unless_converged, without_gradient
from ordjax._inputs.columns import Column
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.arithmetic import times
from ordjax._kernels.segments import segment_take
from ordjax._kernels.shortcuts import clip_within
from ordjax._results.base import Result, convergence_alerts, empty_of, with_empty
from ordjax._results.doubts import Premises
from ordjax._results.tables import Table
from ordjax.orders._base import PartialOrder

# The entries of the patterns that take about a second to fit.
_SLICE_ENTRIES = 2**16
_REMEDY = "Do not use the estimate. Try a larger max_iter or, under jit, float64."
# From this width on, a range shows in the second decimal of a probability.
_WIDE = 0.01
_PRECISE = ("estimate", "estimate_range", "pattern_probs", "unseen_mass", "loglik")


class BinarySummary(NamedTuple):
    """What a fit of correlated outcomes tells the layers above it. After a plain call it is in float64.

    Attributes:
        patterns: The rows `(..., m, r)`, with their `counts` `(..., m)`. A row of count zero may hold
            anything.
        means: The sample's proportions `(..., r)`.
        lower: The bound on each marginal `(..., r)`, or None. Likewise `upper`.
        labels: Of the outcomes. The other fields are the fit's public ones, before rounding.
    """

    patterns: Array
    counts: Array
    means: Array
    estimate: Array
    estimate_range: Array
    pattern_probs: Array
    unseen_mass: Array
    lower: Array | None
    upper: Array | None
    order: PartialOrder
    labels: Labels

    def for_computing(self, converged: Array, dtype: np.dtype) -> tuple[Array, ...]:
        """The patterns, counts, probabilities, unseen mass, range and `converged`, in the working type."""
        kept = self.patterns, self.counts, self.pattern_probs, self.unseen_mass, self.estimate_range
        patterns, counts, probs, unseen, ends, converged = in_working_type((*kept, converged), dtype)
        if on_host():
            patterns, counts, source, _ = distinct_rows(patterns, counts)
            probs = segment_take(probs, source)
            if self.pattern_probs.dtype != probs.dtype:
                # A deviance would multiply the rounding of a fit from `jit` by the number of subjects.
                again = fit_binary(patterns, counts, order=self.order)
                probs, unseen, ends = again["pattern_probs"], again["unseen_mass"], again["estimate_range"]
                converged = converged & again["converged"]
        return patterns, counts, probs, unseen, ends, converged


class BinaryFit(Result):
    """The result of `correlated_binary_mle`. Every field starts with the batch's axes.

    Attributes:
        estimate: The probability of a 1 for each outcome, `(..., r)`: the midpoint of `estimate_range`.
        estimate_range: The least and the greatest marginals that attain the maximum, `(..., 2, r)`. It is
            not a confidence interval.
        pattern_probs: The probability of each row's pattern, `(..., m)`. Equal rows repeat it, and it is
            zero for a pattern that was never counted.
        unseen_mass: The probability of all the patterns that were not observed.
        covariance: Of one subject's outcomes, `(..., r, r)`, taking them as independent in the unseen mass.
        loglik: `sum(counts * log(pattern_probs))`.
        converged: Whether `residual` is within the tolerance. False for a bad problem.
        iterations: The gradient steps tried.
        residual: The largest violation of a constraint, or of its complementary slackness.
    """

    estimate: jax.Array
    estimate_range: jax.Array
    pattern_probs: jax.Array
    unseen_mass: jax.Array
    covariance: jax.Array
    loglik: jax.Array
    converged: jax.Array
    iterations: jax.Array
    residual: jax.Array

    # Floats `(..., m, r)` and `(..., m)`. A row of count zero may hold anything.
    _patterns: Array
    _counts: Array
    # The sample's proportions, and the bounds as given; all `(..., r)`.
    _unrestricted: Array
    _lower: Array | None
    _upper: Array | None
    # The public fields of these names before rounding. After a plain call, private arrays are NumPy float64.
    _estimate: Array
    _estimate_range: Array
    _pattern_probs: Array
    _unseen_mass: Array
    _loglik: Array
    _order: PartialOrder = static()
    _labels: Labels = static()
    _order_name: str = static(default="")

    @classmethod
    def _from_format_1(cls, fields: Fields) -> Fields:
        return fields | {f"_{name}": np.asarray(fields[name]) for name in _PRECISE}

    def _summarise(self) -> BinarySummary:
        kept = {name: getattr(self, f"_{name}") for name in BinarySummary._fields if name != "means"}
        return BinarySummary(**kept, means=self._unrestricted)

    def _premises(self) -> Premises:
        return Premises("independent rows of outcomes")

    def _table(self) -> Table:
        least, greatest = np.moveaxis(np.asarray(self._estimate_range), -2, 0)
        width = np.nan_to_num(greatest - least).max(initial=0)
        columns: Fields = {"unrestricted": self._unrestricted, "estimate": self._estimate}
        alerts = convergence_alerts(np.asarray(self.converged) | empty_of(self), _REMEDY)
        notes: list[str] = []
        if width > 0:
            columns = columns | {"least": least, "greatest": greatest}
            (alerts if width >= _WIDE else notes).append(
                f"The data do not determine the estimate: it is the midpoint of a range up to {width:.2g} "
                "wide, from least to greatest, all of which fits equally well. The cause is probability on "
                "patterns that were never observed."
            )
        bounded = "" if self._lower is None and self._upper is None else ", with bounds"
        order = self._order_name or self._order
        return Table(
            title=f"Maximum likelihood: correlated binary outcomes, {order}{bounded}",
            index={self._labels.name: self._labels.values},
            columns=columns,
            facts={"log-likelihood": self._loglik, "unseen mass": self._unseen_mass},
            notes=notes,
            alerts=alerts,
        )


def _covariance(patterns: Array, mass: Array, unseen: Array, estimate: Array) -> Array:
    """That of the mixture of the observed patterns and of independent outcomes with the remaining means."""
    remaining = estimate - sum_of_rows(mass, patterns)
    rate = xp.clip(remaining / xp.where(unseen > 0, unseen, 1), 0, 1)
    deviations = xp.append(patterns, rate[None], axis=0) - estimate
    between = times(deviations.T * xp.append(mass, unseen), deviations)
    return (between + between.T) / 2 + unseen * xp.diag(rate * (1 - rate))


def _fit_one(
    given: Array,
    counts: Array,
    lower: Array,
    upper: Array,
    *,
    order: PartialOrder,
    tol: Array,
    max_iter: Array,
) -> tuple[Array, ...]:
    size = given.shape[-1]
    seen = counts != 0
    patterns = xp.where(seen[:, None], ops.stop_gradient(given), 0)
    merged = merge_repeats(patterns, counts)
    shares = merged / merged.sum()
    low, high = tighten(order, xp.where(lower < 0, 0, lower), xp.where(upper > 1, 1, upper))
    below = xp.asarray(closure(order, size)) & ~xp.eye(size, dtype=bool)
    mass, tight, residual, iterations = solve(patterns, shares, limits(below, low, high), tol, max_iter)

    nan_if_bad = 1 + 0 * residual
    unseen = xp.where(tight[-1, -1], 0, 1 - mass.sum()) * nan_if_bad
    ones = sum_of_rows(mass, patterns)
    least, greatest = (
        clip_within(end, low, high) * nan_if_bad for end in tighten(order, ones, ones + unseen)
    )
    estimate = (least + greatest) / 2
    is_point = greatest - least <= 8 * TOL[estimate.dtype.name]
    ends = xp.where(is_point, estimate, xp.stack([least, greatest]))

    is_pattern = ((given == 0) | (given == 1)).all(axis=-1)
    probs = xp.where(is_pattern, pattern_totals(given, mass), 0) * nan_if_bad
    loglik = (counts * xp.log(xp.where(seen, probs, 1))).sum()
    covariance = _covariance(patterns, mass, unseen, estimate)
    unrestricted = sum_of_rows(shares, patterns)
    return estimate, ends, probs, unseen, covariance, loglik, iterations, residual, unrestricted


@compiled(static_argnames="order")
def fit_binary(
    patterns: Array,
    counts: Array,
    lower: Array | None = None,
    upper: Array | None = None,
    bad: Flags = False,
    *,
    order: PartialOrder,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Fields:
    """The fields of the fit but its data, from unchecked floats `(..., m, r)` and `(..., m)` that broadcast.

    The problems that are marked `bad` are NaN.
    """
    dtype, size = patterns.dtype, patterns.shape[-1]
    counts = nan_if(counts, bad)
    low, high = (
        nan_if(xp.zeros(size, dtype) + (end if bound is None else bound), bad)
        for bound, end in ((lower, 0), (upper, 1))
    )
    tolerance = xp.asarray(TOL[dtype.name] if tol is None else tol, dtype)
    limit = xp.asarray(MAX_ITER if max_iter is None else max_iter, np.int32)
    values = xp.vectorize(
        functools.partial(_fit_one, order=order, tol=tolerance, max_iter=limit),
        signature="(m,r),(m),(r),(r)->(r),(e,r),(m),(),(r,r),(),(),(),(r)",
    )(patterns, counts, low, high)
    names = "estimate", "estimate_range", "pattern_probs", "unseen_mass", "covariance", "loglik"
    fields = dict(zip((*names, "iterations", "residual", "_unrestricted"), values, strict=True))
    per_outcome = fields["estimate"].shape
    return fields | {
        "converged": fields["residual"] <= tolerance,
        "_lower": None if lower is None else xp.broadcast_to(low, per_outcome),
        "_upper": None if upper is None else xp.broadcast_to(high, per_outcome),
    }


@compiled
def _kept_data(patterns: Array, counts: Array, probs: Array, bad: Flags) -> dict[str, Array]:
    return {
        # A copy, since the user may go on to change the array.
        "_patterns": xp.broadcast_to(xp.array(patterns), (*probs.shape, patterns.shape[-1])),
        "_counts": xp.broadcast_to(nan_if(counts, bad), probs.shape),
    }


@tabular("patterns", "counts", core_axes=2)
@public
def correlated_binary_mle(
    patterns: Any,
    counts: ArrayInput | None = None,
    *,
    order: Any = "increasing",
    lower: ArrayInput | None = None,
    upper: ArrayInput | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> BinaryFit:
    """The MLE of the ordered probabilities of `r` binary outcomes, with any dependence between them.

    It maximises `Σ counts * log P(pattern)` over all distributions on `{0, 1}^r` whose marginals obey the
    order and the bounds (Gamrot 2013), in O(m r + r²) memory. The maximum may give probability to patterns
    that were never observed, and the marginals are then known only within `estimate_range`. The results
    are differentiable in the counts and the bounds.

    Args:
        patterns: Zeros and ones, `(..., m, r)`: a row for each subject or for each distinct pattern. Rows
            may repeat. There can be at most 4,096 outcomes.
        counts: How often each row occurred, `(..., m)`; once by default. A row of count zero is left out,
            and may hold NaN.
        order: `"increasing"`, `"decreasing"`, a list of the columns' names, or a value from `ordjax.orders`.
        lower: A bound on the marginals: one value, or one for each outcome.
        upper: Likewise.
        tol: The largest `residual` that counts as converged: by default 1e-12, or 2e-6 under a
            transform in float32.
        max_iter: The most iterations; 10,000 by default.
        data: A table. `patterns` may then list its columns, and `counts` name one.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A fit with `estimate`, `estimate_range`, `pattern_probs`, `unseen_mass`, `covariance`, `loglik`,
        `converged`, `iterations` and `residual`.

    Examples:
        >>> oj.correlated_binary_mle(*oj.datasets.gamrot())
        Maximum likelihood: correlated binary outcomes, increasing
        outcome  unrestricted  estimate
              0        0.4286    0.4033
              1        0.5429    0.4143
              2        0.2857    0.4143
        log-likelihood: -65.6067; unseen mass: 0
    """
    tol, max_iter = stopping_rule(tol, max_iter)
    checks = Checks()
    table, labels = patterns, None
    if any(isinstance(leaf, Column) for leaf in jax.tree.leaves(patterns)):
        patterns, labels = stack_columns(patterns, "outcome")
        if patterns.mask.any() and not isinstance(counts, Column):
            counts = (1 if counts is None else counts) * ~patterns.mask.any(axis=-1)  # That is padding.
    dtype = result_type(patterns, counts)
    check_alignment(**{"the rows of patterns": axis_of(patterns, -2)}, counts=counts)
    check_alignment(**{"the columns of patterns": axis_of(patterns, -1)}, lower=lower, upper=upper)
    patterns, counts = read_patterns(checks, patterns, counts, dtype)
    labels = labels or axis_labels(table, -1, "outcome", patterns.shape[-1])
    listed, (_, labels, arranged, order_name) = arrange(order, labels, "correlated_binary_mle")
    order = as_partial_order(arranged, len(labels), "correlated_binary_mle")
    patterns = patterns if listed is None else patterns[..., listed]
    lower, upper = read_bounds(checks, order, patterns, counts, lower, upper)

    patterns = without_gradient(patterns, checks.empty, axes=2)
    counts, lower, upper = checks.cut(counts, lower, upper)
    distinct = distinct_rows(patterns, counts) if on_host() else None
    rows, totals = distinct[:2] if distinct else (patterns, counts)
    fit = functools.partial(fit_binary, order=order, tol=tol, max_iter=max_iter)
    fields = in_slices(fit, (rows, totals, lower, upper, checks.bad), (2, 1, 1, 1, 0), _SLICE_ENTRIES)
    if distinct:
        fields["pattern_probs"] = distinct.spread(fields["pattern_probs"])
    if not checks.traced:
        warn_unless_converged(fields["converged"], "correlated_binary_mle", _REMEDY, checks.empty)
    result = BinaryFit(
        **deliver_fields(fields, dtype, _PRECISE),
        **_kept_data(patterns, counts, fields["pattern_probs"], checks.bad),
        _order=order,
        _order_name=order_name,
        _labels=labels,
    )
    return with_empty(result, checks.empty)
