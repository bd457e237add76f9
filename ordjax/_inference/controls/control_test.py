"""Each treated group against a control: the tests of Williams and of Dunnett."""

import math
from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, deliver, ops, public, xp
from ordjax._core.labels import plain_label
from ordjax._estimators.means import MeansFit
from ordjax._estimators.regression import RegressionFit
from ordjax._inference.controls.contrasts import Contrasts, Groups, contrasts_of
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.nulls.student import standardised
from ordjax._inference.requirements import result_type
from ordjax._inputs.checks import check_option, nan_if
from ordjax._projections.chain import project_chain
from ordjax._results.base import labelled_like

# Differences within so many standard errors of their isotonic fit are taken to obey its direction.
_OBEYS = 2.5


def _direction(groups: Groups, two_sided: bool) -> int:
    """1 if the order puts the control below all other groups, and -1 if above."""
    order, size, control = groups.order, len(groups.labels), groups.ranking[0]
    edges = order.edges(size).T if order is not None and order.compares_pairs else ()
    for sign, ends in zip((-1, 1), edges, strict=False):
        if np.setdiff1d(np.arange(size), ends).tolist() == [control]:
            return sign
    if two_sided:
        return 1
    raise ValueError(
        f"The order puts the control, {plain_label(groups.labels.values[control])!r}, neither below nor "
        "above all other groups, so the test has no direction. Name the control with control=, pass "
        "two_sided=True, or fit with the order oj.orders.tree(control=...)."
    )


def _two_samples(contrasts: Contrasts, difference: Array, sign: int) -> tuple[Array, Array]:
    """`standardised` for a `difference` from the control, if the groups are independent."""
    family, dispersion, base = contrasts.family, contrasts.scale[..., None] ** 2, contrasts.means[..., :1]
    control, treated = contrasts.weights[..., :1], xp.where(contrasts.is_seen, contrasts.weights[..., 1:], 1)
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


def _one_side(contrasts: Contrasts, method: str, sign: int) -> tuple[Array, Array, Array]:
    """The differences that the method tests in this direction, their statistics, and where nothing varies."""
    difference = contrasts.differences()
    if method == "williams":
        difference = project_chain(difference, contrasts.weights[..., 1:], None, None, increasing=sign > 0)
        difference = xp.where(contrasts.is_seen, difference, 0)
    if contrasts.covariance is None:
        return difference, *_two_samples(contrasts, difference, sign)
    statistic, is_constant = standardised(sign * difference, contrasts.standard_errors() ** 2)
    if contrasts.family.is_discrete:  # The residuals of few events understate a variance.
        independent = _two_samples(contrasts, difference, sign)[0]
        statistic = xp.where(xp.abs(independent) < xp.abs(statistic), independent, statistic)
    return difference, statistic, is_constant


@compiled(static_argnames=("sign", "method", "two_sided"))
def _compare(contrasts: Contrasts, *, sign: int, method: str, two_sided: bool) -> dict[str, Array]:
    """The fields of the treated groups, nearest first, and whether they obey the reversed order."""
    contrasts, is_seen, is_williams = contrasts.filled(), contrasts.is_seen, method == "williams"
    own, turned = _one_side(contrasts, method, sign), xp.zeros_like(is_seen)
    if two_sided:  # Williams' steps keep the direction of the top dose.
        other = _one_side(contrasts, method, -sign)
        turned, top = other[1] > own[1], xp.argmax(xp.cumsum(is_seen, axis=-1), axis=-1)[..., None]
        turned = xp.take_along_axis(turned, top, axis=-1) if is_williams else turned
        own = tuple(xp.where(turned, *pair) for pair in zip(other, own, strict=True))  # type: ignore[assignment]
    difference, statistic, is_constant = own
    log_pvalue = contrasts.maximum(method, two_sided and not is_williams).log_tail(statistic)
    log_pvalue = xp.where(is_seen, xp.where(is_constant, 0, log_pvalue), -np.inf)
    if is_williams:  # A dose is tested only if all higher ones were significant.
        log_pvalue = xp.minimum(log_pvalue + math.log(1 + two_sided), 0)
        log_pvalue = ops.cummax(log_pvalue, axis=log_pvalue.ndim - 1, reverse=True)
    fields = {
        "statistic": xp.where(turned, -statistic, statistic),
        "pvalue": xp.exp(log_pvalue),
        "log_pvalue": log_pvalue,
        "difference": difference * contrasts.unit[..., None],
    }
    fields = {name: nan_if(x, ~is_seen, axes=0) for name, x in fields.items()}
    if two_sided and is_williams:
        misfit = xp.abs(_one_side(contrasts, "dunnett", -sign)[1] - xp.maximum(statistic, 0))
        fields["is_reversed"] = xp.all(turned & ((misfit < _OBEYS) | ~is_seen), axis=-1)
    return fields


@public
def control_test(
    fit: MeansFit | RegressionFit,
    method: str | None = None,
    term: str | None = None,
    two_sided: bool = False,
    *,
    control: Any = None,
) -> ControlTest:
    """Test each treated group against a control, and find the lowest effective dose.

    Both tests use `t_j = (m_j - ȳ_0) / (s sqrt(1 / n_j + 1 / n_0))`, with `s` pooled over all groups. For
    Dunnett (1955), `m_j` is the group's mean, and each `t_j` is referred to the largest of them all. For
    Williams (1971, 1972), `m` is the isotonic fit of the treated groups. His test steps down from the top
    dose, refers `t_j` to its distribution for `j` doses, and has more power if the response is monotone.

    The p-values come from quadrature, for groups of any sizes. They are exact for normal data. For other
    families they are asymptotic: `s²` is the family's variance at the pooled mean of the two groups, and the
    signed root of their deviance replaces `t_j` where it is smaller.

    A regression compares the levels of one term, with all shaped terms left free. There, and with
    `covariance`, the t statistics are Wald's, and a lattice rule gives their joint tail to about three
    digits. `confidence_interval` of the result gives simultaneous limits of the differences.

    Args:
        fit: From `mle`, without bounds, or from `regression`. It may be a batch, and have 200 treated groups,
            or 50 if they are correlated. Its order gives the direction, so unless the test is two-sided it
            must put the control below all other groups, or above them.
        method: `"williams"` or `"dunnett"`. By default Williams' on a chain, and otherwise Dunnett's.
        term: The variable of the shaped term to test, if a regression has several.
        two_sided: Whether a difference in either direction counts. Williams' p-values are then doubled.
        control: The control's label. By default the `reference`, or the root of a tree, and otherwise the
            first group.

    Returns:
        A result with `statistic`, `pvalue` (adjusted), `log_pvalue`, `difference` and `labels`
        for the other groups, and `lowest_effective(level)`.

    Examples:
        >>> fit = oj.mle([10.1, 10.9, 10.6, 12.4], groups=[0, 1, 3, 10], weights=8, sd=[1, 0.9, 1.2, 1.1])
        >>> result = oj.control_test(fit, method="williams")
        >>> print(np.asarray(result.pvalue).round(3), result.lowest_effective(0.05))
        [0.136 0.136 0.   ] 10
    """
    if isinstance(fit, RegressionFit) and term is None and method not in ("williams", "dunnett", None):
        raise ValueError(f'method must be "williams" or "dunnett". To name a term, write term={method!r}.')
    check_option("method", method, ("williams", "dunnett", None))
    check_option("two_sided", two_sided, (True, False))
    contrasts, groups = contrasts_of(fit, term, control)
    labels, ranking, dtype = groups.labels, groups.ranking, result_type(fit)  # type: ignore[arg-type]
    sign, position = _direction(groups, two_sided), int(ranking[0])
    is_chain = groups.order is not None and groups.order.as_chain(len(labels)) is not None
    is_chain = is_chain and position in (0, len(labels) - 1)
    method = method or ("williams" if is_chain else "dunnett")
    if method == "williams" and not is_chain:
        raise ValueError(
            'method="williams" needs increasing or decreasing means, with the control at one end. Use '
            'method="dunnett".'
        )
    fields = _compare(contrasts, sign=sign, method=method, two_sided=two_sided)
    is_reversed = fields.pop("is_reversed", None)
    fields = {name: x[..., np.argsort(ranking[1:])] for name, x in fields.items()}
    difference = deliver(fields.pop("difference"), dtype, "A difference")
    side = "unlike" if two_sided else "above" if sign > 0 else "below"
    result = ControlTest(
        **deliver(fields, dtype),
        difference=difference,
        _has_data=groups.has_data[..., np.sort(ranking[1:])],
        _is_sparse=groups.is_sparse,
        _contrasts=contrasts,
        _side=0 if two_sided else sign,
        _labels=labels,
        _control=position,
        _title=("Williams' test" if method == "williams" else "Dunnett's test")
        + f" of {groups.subject}: {side} the control, {labels.text(position)}",
        _quantity=groups.quantity,
        _are_doses=is_chain or (labels.values.dtype.kind in "iuf" and not labels.are_positions),
        _kind="z" if contrasts.is_known else "t",
        _is_asymptotic=not groups.is_exact,
    )
    return labelled_like(
        result, fit, assumes_order=method == "williams" or not two_sided, excused=is_reversed
    )
