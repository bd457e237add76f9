"""Each treated group against a control: the tests of Williams and of Dunnett."""

import functools
from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, deliver, ops, public, xp
from ordjax._core.labels import plain_label, show_labels
from ordjax._estimators.clusters import refuse_clusters
from ordjax._estimators.means import MeansFit, MeansSummary
from ordjax._inference.chibar.chains import MAX_GROUPS
from ordjax._inference.controls.maxima import maximum_log_tail
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.nulls.student import standardised
from ordjax._inference.requirements import (
    is_sparse,
    refuse_bounds,
    refuse_covariance,
    require_replicates,
)
from ordjax._inputs.checks import Checks, check_option, nan_if
from ordjax._inputs.kinds import label_like
from ordjax._projections.chain import project_chain
from ordjax._results.base import labelled_like, summary_of


def _find_control(summary: MeansSummary, control: object) -> tuple[int, int]:
    """The control's position, and 1 if the order puts it below all other groups or -1 if above."""
    labels, order = [plain_label(label) for label in summary.labels.values], summary.order
    wanted = None if control is None else label_like(control, summary.labels.values)
    if control is not None and wanted not in labels:
        raise ValueError(
            f"control is {control!r}, which is not a group. The groups are {show_labels(labels)}."
        )
    position = order.root_position if control is None else labels.index(wanted)
    for sign, ends in zip((-1, 1), order.edges(len(labels)).T if order.compares_pairs else (), strict=False):
        if np.setdiff1d(np.arange(len(labels)), ends).tolist() == [position]:
            return position, sign
    raise ValueError(
        f"The order {summary.order_name or order} puts the control, {labels[position]!r}, neither below nor "
        "above all other groups, so the test has no direction. Name the control with control=, or fit with "
        "order=oj.orders.tree(control=...)."
    )


def _two_samples(
    fit: MeansSummary,
    base: Array,
    difference: Array,
    control: Array,
    treated: Array,
    sign: int,
) -> tuple[Array, Array]:
    """`standardised` for the mean `base` of `control` units, and another of `treated` units."""
    family, dispersion = fit.family, fit.scale[..., None] ** 2
    other, pooled = (
        xp.clip(base + share * difference, *family.support) for share in (1, treated / (control + treated))
    )
    variance = dispersion * family.variance(pooled) * (1 / control + 1 / treated)
    score, is_constant = standardised(sign * difference, variance)
    if family.has_free_scale:
        return score, is_constant
    # In groups of unequal size, skewness makes the score run high in one direction, and the root of the
    # deviance in the other.
    deviance = control * family.deviance(base, pooled) + treated * family.deviance(other, pooled)
    root = xp.sign(score) * xp.sqrt(xp.where(deviance > 0, deviance / dispersion, 1))
    return xp.where(deviance > 0, xp.minimum(score, root), score), is_constant


@compiled(static_argnames=("sign", "method"))
def _compare(fit: MeansSummary, ranking: Array, bad: Array, *, sign: int, method: str) -> dict[str, Array]:
    """The fields of the treated groups, where `ranking` lists the control and then those, nearest first."""
    scaled, weights = fit.in_own_units(), fit.weights[..., ranking]
    is_seen = (weights[..., 1:] > 0) & (weights[..., :1] > 0) & ~bad[..., None]
    weights = xp.where(is_seen.any(axis=-1, keepdims=True), weights, 1)
    control, treated = weights[..., :1], weights[..., 1:]

    def rises(means: Array) -> Array:
        own = xp.where(is_seen, means[..., ranking[1:]] - means[..., ranking[:1]], 0)
        return own if method == "dunnett" else project_chain(own, treated, None, None, increasing=sign > 0)

    base, difference = scaled.means[..., ranking[:1]], rises(scaled.means)
    statistic, is_constant = _two_samples(
        scaled,
        xp.where(is_seen, base, 0.5),
        xp.where(is_seen, difference, 0),
        control,
        xp.where(is_seen, treated, 1),
        sign,
    )

    df, is_known = xp.where(bad, 1, fit.scale_df()), not fit.estimates_scale
    log_pvalue = maximum_log_tail(statistic, weights, df, method=method, is_known=is_known)
    log_pvalue = xp.where(is_seen, xp.where(is_constant, 0, log_pvalue), -np.inf)
    if method == "williams":  # A dose is tested only if all higher ones were significant.
        log_pvalue = ops.cummax(log_pvalue, axis=log_pvalue.ndim - 1, reverse=True)
    fields = {
        "statistic": statistic,
        "pvalue": xp.exp(log_pvalue),
        "log_pvalue": log_pvalue,
        "difference": rises(fit.means) if fit.family.has_free_scale else difference,
    }
    return {name: nan_if(x, ~is_seen, axes=0)[..., xp.argsort(ranking[1:])] for name, x in fields.items()}


@functools.singledispatch
def _against_control(fit: object, method: str | None, control: object) -> ControlTest:
    raise ValueError(f"fit must be the result of mle; got {type(fit).__name__}.")


@_against_control.register
def _of_means(fit: MeansFit, method: str | None, control: object) -> ControlTest:
    summary, size, checks = summary_of(fit), fit.estimate.shape[-1], Checks()
    if not 1 < size <= MAX_GROUPS + 1:
        raise ValueError(
            f"fit has {size - 1:,} groups besides the control, but control_test takes from 1 to "
            f"{MAX_GROUPS}. The groups go on the last axis; order_test tests a trend over any number."
        )
    refuse_bounds(summary.is_bounded)
    refuse_covariance(summary, "control_test")
    position, sign = _find_control(summary, control)
    is_chain = summary.order.as_chain(size) is not None
    method = method or ("williams" if is_chain else "dunnett")
    if method == "williams" and not is_chain:
        raise ValueError(
            'method="williams" needs increasing or decreasing means, but the order is '
            f'{summary.order_name or summary.order}. Use method="dunnett".'
        )
    bare = summary.for_computing(fit.estimate.dtype)
    is_known = not bare.estimates_scale
    if not is_known:
        require_replicates(checks, summary, "this test")
    if bare.weights.ndim == 1:  # In a batch, one subgroup without a control should not stop the others.
        message = "the control has no data. Name another group as control."
        checks.require(bare.weights[position] != 0, message, axes=0, fit=bare.weights)

    others = np.delete(np.arange(size, dtype=np.int32), position)
    ranking = np.append(np.int32(position), others[::-1] if position == size - 1 else others)
    fields = _compare(bare, ranking, xp.asarray(checks.bad | ~bare.converged), sign=sign, method=method)
    difference = deliver(fields.pop("difference"), fit.estimate.dtype, "A difference")
    result = ControlTest(
        **deliver(fields, fit.estimate.dtype),
        difference=difference,
        _has_data=bare.weights[..., others] != 0,
        _is_sparse=is_sparse(bare),
        _labels=summary.labels,
        _control=position,
        _title=("Williams' test" if method == "williams" else "Dunnett's test")
        + f" of {'quasi-' * bare.is_quasi}{bare.family} means: {'above' if sign > 0 else 'below'} "
        + f"the control, {summary.labels.text(position)}",
        _quantity=summary.quantity,
        _are_doses=is_chain
        or (summary.labels.values.dtype.kind in "iuf" and not summary.labels.are_positions),
        _kind="z" if is_known else "t",
        _is_asymptotic=not bare.family.has_free_scale,
    )
    return labelled_like(result, fit)


@public
def control_test(fit: MeansFit, method: str | None = None, *, control: Any = None) -> ControlTest:
    """Test each treated group against a control, and find the lowest effective dose.

    Both tests use `t_j = (m_j - ȳ_0) / (s sqrt(1 / n_j + 1 / n_0))`, with `s` pooled over all groups. For
    Dunnett (1955), `m_j` is the group's mean, and each `t_j` is referred to the largest of them all. For
    Williams (1971, 1972), `m` is the isotonic fit of the treated groups. His test steps down from the top
    dose, refers `t_j` to its distribution for `j` doses, and has more power if the response is monotone.

    The p-values come from quadrature, for groups of any sizes. They are exact for normal data. For other
    families they are asymptotic: `s²` is the family's variance at the pooled mean of the two groups, and the
    signed root of their deviance replaces `t_j` where it is smaller.

    Args:
        fit: From `mle`, without bounds, with at most 200 treated groups. It may be a batch. Its order gives
            the direction, so it must put the control below all other groups, or above them.
        method: `"williams"` or `"dunnett"`. By default Williams' on a chain, and otherwise Dunnett's.
        control: The control's label. By default the root of a tree, and otherwise the first group.

    Returns:
        A result with `statistic`, `pvalue` (one-sided and adjusted), `log_pvalue`, `difference` and `labels`
        for the other groups, and `lowest_effective(level)`.

    Examples:
        >>> fit = oj.mle([10.1, 10.9, 10.6, 12.4], groups=[0, 1, 3, 10], weights=8, sd=[1, 0.9, 1.2, 1.1])
        >>> result = oj.control_test(fit, method="williams")
        >>> print(np.asarray(result.pvalue).round(3), result.lowest_effective(0.05))
        [0.136 0.136 0.   ] 10
    """
    check_option("method", method, ("williams", "dunnett", None))
    refuse_clusters(getattr(getattr(fit, "_summary", None), "clustering", None), "This")
    return _against_control(fit, method, control)
