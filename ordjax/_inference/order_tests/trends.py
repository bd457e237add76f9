"""The classical tests for a trend along a chain: on ranks, and on a straight line."""

from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._core.labels import Labels
from ordjax._estimators.means import MeansFit, MeansSummary, rows_of
from ordjax._inference.nulls.student import Student, standardised
from ordjax._inference.order_tests.permutation import allow_for_sparse_data, at_least_simulated
from ordjax._inference.order_tests.result import OrderTest, assemble_test, described
from ordjax._inference.requirements import is_sparse, require_replicates
from ordjax._inference.simulation.monte_carlo import Experiment
from ordjax._inference.simulation.sources import Source
from ordjax._inference.simulation.totals import Trend
from ordjax._inputs.checks import Checks
from ordjax._inputs.columns import as_column
from ordjax._kernels.batches import Key
from ordjax._kernels.segments import segment_sum
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import summary_of

# Up to this many rows, the steps of Jonckheere's statistic are too coarse for the normal distribution.
_FEW_ROWS = 24


def _direction(summary: MeansSummary, method: str) -> int:
    relation = summary.order.as_chain(summary.means.shape[-1])
    if relation is None:
        raise ValueError(
            f'method="{method}" tests a trend along increasing or decreasing means, but the order is '
            f'{summary.order_name or summary.order}. Use method="likelihood_ratio" or "permutation".'
        )
    return 1 if relation == "increasing" else -1


def _sorted_by(key: Array, *columns: Array) -> list[Array]:
    order = xp.argsort(key, axis=-1, stable=True)
    return [xp.take_along_axis(column, order, axis=-1) for column in (key, *columns)]


def _below_and_above(cell: Array, y: Array, counts: Array) -> tuple[Array, Array]:
    """For rows sorted by `cell` and then `y`, the cell's `counts` with a smaller and a larger `y`."""
    last, sums = y.ndim - 1, xp.cumsum(counts, axis=-1)
    new_cell = cell[..., 1:] != cell[..., :-1]
    before, through = [], []
    for is_new in (new_cell, new_cell | (y[..., 1:] != y[..., :-1])):
        starts = xp.concatenate([0 * sums[..., :1], xp.where(is_new, sums[..., :-1], 0)], axis=-1)
        ends = xp.concatenate([xp.where(is_new, sums[..., :-1], np.inf), sums[..., -1:]], axis=-1)
        before.append(ops.cummax(starts, axis=last))
        through.append(ops.cummin(ends, axis=last, reverse=True))
    return before[1] - before[0], through[0] - through[1]


@compiled(static_argnames=("size", "subgroups"))
def _kendall(
    y: Array, counts: Array, group: Array, subgroup: Array, *, size: int, subgroups: int
) -> tuple[Array, Array, Array]:
    """Concordant less discordant pairs `(..., subgroups)`, their variance (Kendall 1970), and a design.

    A pair of groups is counted at the first bit in which their numbers differ, so it takes `log(size)` sorts.
    The design has `_FEW_ROWS` ranks of values and of groups, and which exist: none, if there are more rows.
    """
    bits = (size - 1).bit_length()
    y, counts, cell = _sorted_by(ops.stop_gradient(y), counts, subgroup.astype(np.int32) << bits | group)
    score = xp.zeros((*y.shape[:-1], subgroups), y.dtype)
    for bit in range(bits):
        shared, values, own, whole = _sorted_by(cell >> (bit + 1), y, counts, cell)
        is_later = whole >> bit & 1 == 1
        below, above = _below_and_above(shared, values, xp.where(is_later, 0, own))
        score = score + segment_sum(xp.where(is_later, own * (below - above), 0), whole >> bits, subgroups)

    # After the last bit the rows are sorted within whole subgroups.
    sizes = segment_sum(own, whole, subgroups << bits).reshape(*score.shape, 1 << bits)
    count, (below, above) = sizes.sum(axis=-1), _below_and_above(shared, values, own)
    others = below + above
    pairs = segment_sum(own * others, shared, subgroups)
    triples = (2 * count - 3) * pairs - segment_sum(own * others**2, shared, subgroups)
    apart = sizes * (count[..., None] - sizes)
    share = 1 / xp.maximum(count * (count - 1), 1)
    variance = triples * share * (apart * (count[..., None] + sizes - 3)).sum(axis=-1) / 9
    variance = variance / xp.maximum(count - 2, 1) + pairs * share * apart.sum(axis=-1) / 2

    slots, (first, ends) = (
        _FEW_ROWS + 1,
        (xp.minimum(x, _FEW_ROWS).astype(np.int32) for x in (below, xp.cumsum(sizes, axis=-1))),
    )
    of_values = segment_sum(own, shared * slots + first, subgroups * slots).reshape(*score.shape, slots)
    ranks = [xp.cumsum(x[..., :-1] > 0, axis=-1) for x in (of_values, segment_sum(sizes, ends, slots))]
    is_seen = np.arange(_FEW_ROWS) < xp.where(count <= _FEW_ROWS, count, 0)[..., None]
    design = xp.concatenate([*ranks, is_seen], axis=-1).astype(y.dtype)
    return score, variance, design


def _shuffled_pairs(sign: int, source: Source, design: Array, count: int) -> Array:
    """Concordant less discordant pairs, for `count` shuffles of the groups in a design from `_kendall`."""
    ranks, group, is_seen = design.reshape(3, -1)
    groups, (earlier, later) = source.shuffles(group, is_seen > 0, count).T, np.triu_indices(len(ranks), 1)
    rises = sign * is_seen[later] * (ranks[later] > ranks[earlier])
    groups = groups.astype(np.int8)
    signs = xp.sign(groups[later] - groups[earlier]).astype(rises.dtype)
    return xp.einsum("p,pc->c", rises, signs, precision="highest")


def _result(
    summary: MeansSummary, parts: tuple[Array, Array], df: Array, bad: Array, **fields: Any
) -> OrderTest:
    statistic, is_constant = standardised(*parts)
    null = Student(df=df, is_constant=is_constant, kind=fields.pop("kind"))
    return assemble_test(statistic, null, bad, **described(summary) | fields, _null="equal")


def assess_by_ranks(result: MeansFit, key: Key) -> OrderTest:
    """`order_test` with `method="jonckheere"`."""
    summary, dtype = summary_of(result), result.estimate.dtype
    sign, fit = _direction(summary, "jonckheere"), summary.for_computing(dtype)
    size, of_trials = fit.means.shape[-1], fit.family.support[1] < np.inf and not fit.is_quasi
    if of_trials:
        successes = xp.where(fit.weights > 0, fit.weights * fit.means, 0)
        counts = xp.concatenate([fit.weights - successes, successes], axis=-1)
        y, group = (
            xp.broadcast_to(x, counts.shape) for x in np.divmod(np.arange(2 * size, dtype=np.int32), size)
        )
        both = _kendall(y.astype(counts.dtype), counts, group, 0 * group, size=size, subgroups=1)
        score, variance = (x[..., 0] for x in both[:2])
    else:
        rows = rows_of(summary, dtype, 'method="jonckheere"')
        counts = (rows.units > 0).astype(rows.y.dtype) * (1 if rows.counts is None else rows.counts)
        both = _kendall(rows.y, counts, rows.group, rows.subgroup, size=size, subgroups=rows.subgroups)
        score, variance = map(rows.in_batch, both[:2])
    subject = "the groups' distributions" if summary.response in ("", "y") else summary.response
    test = _result(
        summary,
        (sign * score, variance),
        xp.full_like(fit.scale, np.inf),
        ~fit.converged,
        kind="z",
        _name="Jonckheere-Terpstra test",
        _is_sparse=is_sparse(fit) if of_trials else xp.zeros_like(fit.converged),
        _is_asymptotic=True,
        _notes=(f"It ranks the single {'trials' if of_trials else 'rows'}, and allows for ties.",),
        **(
            {}
            if of_trials
            else {"_assumes": "independent rows, of one distribution under the null", "_subject": subject}
        ),
    )
    if of_trials:
        return allow_for_sparse_data(test, fit, key, Trend(fit.family, None, sign))
    design = both[2][..., 0, :] if rows.member is None else both[2].reshape(-1, 3 * _FEW_ROWS)[rows.member]
    is_small = design[..., -_FEW_ROWS] > 0
    if is_known_true(~is_small.any()):
        return test
    return at_least_simulated(test, Experiment(_shuffled_pairs, sign), design, sign * score, is_small, key)


def _scores(labels: Labels, size: int) -> tuple[np.ndarray, str]:
    """Scores that rise from 0 to 1, and what they are."""
    values = as_column(labels.values).values
    if len(values) == size and values.dtype.kind in "iufmM" and not labels.are_positions:
        values = values if values.dtype.kind in "mM" else values.astype(float)
        scores = (values - values[0]) / (values[-1] - values[0])
        if (np.diff(scores) > 0).all():
            return scores, f"the values of {labels.name}"
    return np.linspace(0, 1, size), "0, 1, 2, ..."


@compiled
def _slope(fit: MeansSummary, scores: Array) -> tuple[Array, Array]:
    """The score statistic for a straight line in `scores`, and its variance under equal means."""
    fit, weights = fit.in_own_units(), fit.weights
    shares = weights / weights.sum(axis=-1, keepdims=True)
    anchor = xp.where(weights > 0, fit.means, -np.inf).max(axis=-1)
    offsets = xp.where(weights > 0, fit.means - anchor[..., None], 0)
    centred = scores - (shares * scores).sum(axis=-1, keepdims=True)
    variance = fit.scale**2 * fit.family.variance(anchor + (shares * offsets).sum(axis=-1))
    return (weights * centred * offsets).sum(axis=-1), variance * (weights * centred**2).sum(axis=-1)


def assess_by_line(result: MeansFit, key: Key) -> OrderTest:
    """`order_test` with `method="cochran_armitage"`."""
    summary, checks = summary_of(result), Checks()
    sign, fit = _direction(summary, "cochran_armitage"), summary.for_computing(result.estimate.dtype)
    is_known = not fit.estimates_scale
    if not is_known:
        require_replicates(checks, summary, "this test")
    scores, name = _scores(summary.labels, fit.means.shape[-1])
    test = _result(
        summary,
        _slope(fit, (sign * scores).astype(fit.means.dtype)),
        fit.scale_df(),
        checks.bad | ~fit.converged,
        kind="z" if is_known else "t",
        _name="Cochran-Armitage test",
        _is_sparse=is_sparse(fit),
        _is_asymptotic=not fit.family.has_free_scale,
        _notes=(f"The scores are {name}{'' if name.endswith('.') else '.'}",),
    )
    return allow_for_sparse_data(test, fit, key, Trend(fit.family, tuple(scores.tolist()), sign))
