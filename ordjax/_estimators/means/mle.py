"""Maximum likelihood for ordered means: the projection of the group means, weighted by their units."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, ops, public, xp
from ordjax._core.types import ArrayInput, Fields, Flags, Label, TableInput
from ordjax._estimators.clusters import read_clusters
from ordjax._estimators.means.correlated import (
    fit_correlated,
    read_covariance,
    read_df,
    refuse_beside_covariance,
    with_reference,
)
from ordjax._estimators.means.dispersion import Dispersion, Variances, looks_counted, pearson_variance
from ordjax._estimators.means.fit import REMEDY, MeansFit
from ordjax._estimators.means.moments import (
    Moments,
    group_moments,
    log_densities,
    log_units,
    normal_log_likelihood,
)
from ordjax._estimators.means.observations import (
    Observations,
    SubgroupObservations,
    read_counts,
    read_observations,
    read_sd,
    to_rows,
)
from ordjax._estimators.means.summary import MeansSummary
from ordjax._estimators.tabular import tabular
from ordjax._families import FAMILIES, Family, as_family
from ordjax._inputs.arrays import as_bounds, broadcast_shape, check_sequence, float_type, is_traced
from ordjax._inputs.checks import Checks, check_option, nan_if, warn_unless_converged, without_gradient
from ordjax._inputs.columns import Column, column_name
from ordjax._inputs.groups import labels_along
from ordjax._inputs.slips import check_alignment, check_bound_labels
from ordjax._inputs.subgroups import Subgroups
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.rowwise import align
from ordjax._kernels.shortcuts import own_copy
from ordjax._projections.dispatch import check_bounds, project_onto
from ordjax._projections.starshaped.fit import fit_starshaped
from ordjax._results.base import with_empty
from ordjax.orders._base import Order
from ordjax.orders._grouping import Grouping, group_rows
from ordjax.orders._kinds import as_order
from ordjax.orders._labelled import as_labelled

_MAX_CELLS = 100_000_000


def maximise(
    family: Family,
    order: Order,
    means: Array,
    weights: Array,
    lower: Array | None,
    upper: Array | None,
) -> tuple[Array, Array]:
    """The MLE from checked group means and their units, and whether it converged."""
    if order.side:
        # These cones are not made of comparisons between pairs, so the answer depends on the family.
        return fit_starshaped(means, weights, side=order.side, family=family)
    estimate = project_onto(order, means, weights, lower, upper, family=family)
    return estimate, ~xp.isnan(estimate).any(axis=-1)


@dataclass(frozen=True)
class _Plan:
    """What is static in a fit: `count` groups, in each of `subgroups` if that is not zero."""

    family: Family
    order: Order
    count: int
    subgroups: int
    is_quasi: bool

    def split(self, cells: Array) -> Array:
        """Values of all subgroups' groups, or one for all, with the subgroups as an axis of the batch."""
        if not self.subgroups:
            return cells
        return cells[..., None] if cells.shape[-1] == 1 else cells.reshape(*cells.shape[:-1], -1, self.count)


def _root(variance: Array) -> Array:
    """With a finite derivative at zero."""
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1)), variance)


@compiled(static_argnames="plan")
def _fit(
    y: Array,
    weights: Array | None,
    size: Array | None,
    sd: Array | None,
    counts: Array | None,
    cell: Array | None,
    bounds: tuple[Array | None, Array | None],
    bad: Array,
    *,
    plan: _Plan,
) -> tuple[Fields, Array]:
    """The array fields of the summary, and the log-likelihood. `cell` is each row's subgroup and group."""
    family, cells = plan.family, plan.count * max(plan.subgroups, 1)
    y, weights, size, sd, counts = jax.tree.map(lambda x: nan_if(x, bad), (y, weights, size, sd, counts))
    batch = [] if plan.subgroups else [xp.atleast_1d(bound)[..., :1] for bound in jax.tree.leaves(bounds)]
    y, *_ = align(y, *jax.tree.leaves((weights, size, sd, counts)), *batch)
    rows, given_scale = to_rows(family, y, weights, size, cell)
    rows = rows._replace(repeats=None if counts is None else align(rows.y, counts)[1])
    distinct = rows.tallied(cells) if family.is_discrete else rows
    moments = Moments(*map(plan.split, group_moments(distinct, cells, sd)))
    scale, is_empty = plan.split(given_scale), np.False_
    if plan.subgroups:
        is_empty = (moments.weights == 0).all(axis=-1)
        moments, bounds, scale = without_gradient((moments, bounds, scale), is_empty)
        bad = xp.asarray(bad)[..., None] | is_empty
    bounds = jax.tree.map(lambda x: nan_if(x, bad), bounds)
    # Rounding must not take a mean out of its range.
    means = with_value(moments.means, xp.clip(moments.means, *family.support))
    estimate, converged = maximise(family, plan.order, nan_if(means, bad), moments.weights, *bounds)

    is_estimated = family.has_free_scale and size is None
    if family.has_free_scale:
        loglik = normal_log_likelihood(moments, estimate, None if is_estimated else scale)
        of_weights = xp.zeros_like(loglik)
        if rows.units is not None and sd is None:
            of_weights = of_weights + plan.split(log_units(rows, cells)).sum(axis=-1) / 2
        loglik = loglik + of_weights
    else:
        flat = estimate.reshape(*estimate.shape[:-2], cells) if plan.subgroups else estimate
        flat = xp.where(xp.repeat(is_empty, plan.count, -1), 0.5, flat) if plan.subgroups else flat
        loglik = plan.split(log_densities(family, distinct, flat, given_scale)).sum(axis=-1)

    within_df = xp.maximum(moments.observations.astype(np.int32) - 1, 0).sum(axis=-1, dtype=np.int32)
    variance, dispersion, scale = pearson_variance(family, moments, within_df), None, scale[..., 0]
    if is_estimated or plan.is_quasi:
        scale = xp.where(within_df > 0, _root(variance), np.nan) / (
            moments.factor[..., 0] if is_estimated else 1
        )
    elif cell is not None and not family.has_free_scale:
        df = within_df
        if size is not None and family.counts_units:  # Single events over follow-up times say nothing of it.
            repeated = rows.by_group((rows.weighted(rows.y) > 1.5).astype(y.dtype), cells)
            df = xp.where(plan.split(repeated).sum(axis=-1) > 0, df, 0)
        dispersion = Dispersion(estimate=ops.stop_gradient(variance / scale**2), df=df)
    if family.has_free_scale and (cell is not None or sd is not None):
        squares, counts = ops.stop_gradient(align(moments.squares, moments.observations))
        dispersion = Variances(squares=squares, df=xp.maximum(counts - 1, 0))

    lower, upper = (None if bound is None else align(estimate, bound)[1] for bound in bounds)
    units = align(rows.y, xp.ones((), y.dtype))[1] if rows.units is None else rows.units
    observations = Observations(
        y=rows.y,
        units=units if rows.repeats is None else units * rows.repeats,
        counts=rows.repeats,
        sd=None if sd is None else align(rows.y, sd)[1],
        group=None if cell is None else align(rows.y, cell % plan.count if plan.subgroups else cell)[1],
    )
    return {
        "estimate": estimate,
        "means": nan_if(xp.where(moments.weights > 0, means, np.nan), bad),
        "weights": nan_if(moments.weights, bad),
        "scale": scale + xp.zeros_like(estimate[..., 0]),
        "within_df": within_df,
        "dispersion": dispersion,
        "log_constant": of_weights if is_estimated else loglik,
        "lower": lower,
        "upper": upper,
        "converged": converged & ~bad,
        "observations": observations,
        "is_empty": is_empty,
    }, nan_if(without_gradient(loglik, is_empty, axes=0), bad, axes=0)


def _always(missing: Flags) -> Flags:
    """The entries that are known to be missing from every problem, and so need no label."""
    return np.False_ if is_traced(missing) else np.all(missing, tuple(range(np.ndim(missing) - 1)))


def _read_groups(
    y: Any, groups: Any, order: Any, size: int, missing: Flags, by: Subgroups | None
) -> Grouping:
    """The grouping, whose codes are None if each entry is a group."""
    if groups is None and by is not None:
        raise ValueError("by needs groups, which say where each row stands in the order. Name that column.")
    if groups is None:
        labels = labels_along(y, -1, "group", size)
        if as_labelled(order) is None and not isinstance(order, Mapping):
            order = as_order(order, size)
            return Grouping(None, labels, order, str(order))  # type: ignore[arg-type]
        parts = zip(*labels.values, strict=True) if labels.levels else [labels.values]
        groups = [
            Column(np.array(part), None, name)
            for part, name in zip(parts, labels.levels or [labels.name], strict=True)
        ]
    return group_rows(groups, order, size, _always(missing), as_given=True)


def _check_dispersion(checks: Checks, fields: Fields, is_empty: Flags) -> None:
    checks.require(
        (fields["within_df"] > 0) | is_empty,
        'no group has two observations, so dispersion="estimate" has nothing to estimate it from. Pass the '
        "replicates as rows with their groups.",
        axes=0,
        y=fields["estimate"],
    )


def _check_support(checks: Checks, family: Family, lower: Array | None, upper: Array | None) -> None:
    low, high = family.support
    message = f"a {family} mean lies between {low} and {high}, so this bound cannot hold. Widen it."
    if lower is not None:
        checks.require(lower <= high, message, lower=lower)
    if upper is not None:
        checks.require(upper >= low if family.is_discrete else upper > low, message, upper=upper)


def _check_starshaped(family: Family, order: Order, is_bounded: bool) -> None:
    if not family.takes_starshaped:
        raise ValueError(
            f'family="{family}" is not supported with the {order} order. That order works with '
            f"{', '.join(repr(name) for name, other in FAMILIES.items() if other.takes_starshaped)}, and "
            f"{family} means work with every other order."
        )
    if is_bounded:
        raise ValueError(
            f"lower and upper are not supported with the {order} order, whose means are at least zero "
            'already. Drop them, or use an order such as "increasing" or "decreasing".'
        )


def _check_cells(plan: _Plan) -> None:
    if plan.subgroups * plan.count > _MAX_CELLS:
        raise ValueError(
            f"by and groups make {plan.subgroups:,} subgroups of {plan.count:,} groups, and the limit is "
            f"{_MAX_CELLS:,} cells. For a covariate whose values differ between subgroups, use "
            "isotonic_curve."
        )


@tabular(
    "y",
    "groups",
    "weights",
    "trials",
    "exposure",
    "scale",
    "shape",
    "sd",
    "counts",
    "cluster",
    several="y",
    gaps_allowed=("sd",),
    pads=False,
)
@public
def mle(
    y: ArrayInput,
    *,
    family: str = "normal",
    order: Any = "increasing",
    groups: ArrayInput | None = None,
    weights: ArrayInput | None = None,
    trials: ArrayInput | None = None,
    exposure: ArrayInput | None = None,
    scale: ArrayInput | None = None,
    shape: ArrayInput | None = None,
    lower: ArrayInput | None = None,
    upper: ArrayInput | None = None,
    sd: ArrayInput | None = None,
    covariance: ArrayInput | None = None,
    reference: Label | None = None,
    df: ArrayInput | None = None,
    dispersion: str | None = None,
    cluster: ArrayInput | None = None,
    counts: ArrayInput | None = None,
    data: TableInput | None = None,
    by: Any = None,
) -> MeansFit:
    """The maximum-likelihood estimate of means that obey an order.

    Args:
        y: Observations on the last axis, with a batch before it: measurements (`"normal"`, `"gamma"`),
            successes (`"binomial"`), counts (`"poisson"`), or failures before the first success
            (`"geometric"`). A list of columns is a batch of endpoints, each with its own gaps.
        family: One of those five.
        order: A name such as `"increasing"` or `"decreasing"`, a list of labels from the smallest mean to
            the largest, or a value from `ordjax.orders`. For several factors, a dict with the order of each.
        groups: A concrete label for each observation, in any row order. Numbers and dates sort
            ascending, and a categorical keeps its order. Without it, each entry is a group, named by
            the index of `y` if it has one. Several columns make a group of each cell, row by row.
        weights: How many observations each entry averages. Zero marks a missing entry.
        trials: For `"binomial"`; 1 by default.
        exposure: For `"poisson"`; 1 by default.
        scale: For `"normal"`, the known standard deviation of one observation. Without it, tests and
            intervals use the spread within groups, and `loglik` is maximised over the scale too.
        shape: For `"gamma"`, the known shape of one observation; 1, the exponential, by default.
        lower: A bound on the means: one value, or one for each group.
        upper: Likewise.
        sd: For `"normal"` means of `weights` observations each, those observations' standard deviation.
        covariance: For `"normal"` estimates, one for each group, their known covariance `(..., k, k)`. The
            fit minimises `(y - mean)' covariance⁻¹ (y - mean)` under a partial order of at most 256
            comparisons. A DataFrame is matched to `y` by its labels, and may have more.
        reference: With `covariance`, the label of the group from which the estimates are differences, as a
            model's coefficients are. It becomes a group whose value is 0, and the control of `control_test`.
        df: With `covariance`, the degrees of freedom on which a factor common to its entries was estimated.
        dispersion: `"estimate"` takes it from replicates, for quasi-likelihood tests and intervals.
            `"robust"` lets the variances of independent rows differ in any way, also with `sd`.
        cluster: A concrete label for each row, such as its litter or subject. Rows with one label may depend
            on each other in any way. The estimate is unchanged, and all that follows from it allows for that.
        counts: How many identical rows each row stands for.
        data: A table of pandas, Polars or Arrow, whose columns the other arguments may name. Rows with a
            gap in a column that is used are left out.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A fit with `estimate`, `unrestricted`, `weights`, `labels`, `loglik` and `converged`. The estimate
        is the mean of one unit, such as a probability or a rate. A scale or shape that varies between
        observations is part of `weights`.

    Examples:
        >>> oj.mle([1, 4, 3, 9], groups=[0, 10, 20, 40], family="binomial", trials=10)
        Maximum likelihood: binomial means, increasing
        group  weight  unrestricted  estimate
            0      10        0.1000    0.1000
           10      10        0.4000    0.3500
           20      10        0.3000    0.3500
           40      10        0.9000    0.9000
        log-likelihood: -4.7...
    """
    kind = as_family(family)
    check_option("dispersion", dispersion, (None, "estimate", "robust"))
    sizes: Fields = {"trials": trials, "exposure": exposure, "scale": scale, "shape": shape}
    if covariance is not None:
        others = {"weights": weights, "sd": sd, "dispersion": dispersion, "by": by}
        others = others | {"cluster": cluster, "counts": counts}
        refuse_beside_covariance(family, lower=lower, upper=upper, **others, **sizes)
    elif reference is not None or df is not None:
        raise ValueError(
            "reference and df describe estimates with a covariance. Pass that too, or name the control of "
            "observations in control_test."
        )
    if groups is None:
        is_in_order = as_labelled(order) is None
        check_sequence(y, is_in_order=is_in_order, weights=weights, sd=sd, lower=lower, upper=upper, **sizes)
    else:
        check_alignment(y=y, groups=groups, weights=weights, sd=sd, cluster=cluster, counts=counts, **sizes)
    given, dtype, checks = y, float_type(y), Checks()
    counts = None if counts is None else read_counts(checks, counts, dtype)
    y, weights, size, missing = read_observations(checks, kind, y, weights, counts, **sizes)
    sd = None if sd is None else read_sd(checks, kind, sd, y, weights, size)
    if dispersion == "estimate" and size is not None and not kind.counts_units:
        raise ValueError(
            f'dispersion="estimate" and {kind.size_argument} both set the spread. Drop one of them.'
        )
    if reference is None:
        cell, labels, order, order_name = _read_groups(given, groups, order, y.shape[-1], missing, by)
    else:
        groups = with_reference(reference, given, groups, y.shape[-1])
        cell, labels, order, order_name = group_rows(groups, order, y.shape[-1] + 1, as_given=True)
    position = None if reference is None else int(cell[0])
    if cell is None and counts is not None:
        cell = np.arange(len(labels), dtype=np.int32)
    clustering = clusters = None
    if cluster is not None or dispersion == "robust":
        levels, is_seen = np.arange(len(labels)) if cell is None else cell, np.ones(y.shape[-1], bool)
        clustering, clusters = read_clusters(
            cluster,
            {labels.name: levels},
            by and by.codes,
            is_seen & ~_always(missing),
            has_copies=sd is not None or counts is not None,
        )
    plan = _Plan(
        kind,
        order,
        len(labels),
        0 if by is None else len(by.labels),
        dispersion == "estimate" and not kind.has_free_scale,
    )

    if groups is not None:
        check_bound_labels(given, labels.values, lower=lower, upper=upper)
    lower, upper = as_bounds(lower, upper, y.dtype)
    batch = broadcast_shape(y=y, weights=weights, size=size, counts=counts)[:-1]
    if by is not None:
        _check_cells(plan)
        batch, cell = (*batch, plan.subgroups), by.codes * np.int32(plan.count) + cell
    broadcast_shape(
        **{"the groups' means": np.broadcast_to(0, (*batch, len(labels)))}, lower=lower, upper=upper
    )
    if order.side:
        _check_starshaped(kind, order, lower is not None or upper is not None)
    else:
        check_bounds(checks, order, len(labels), lower, upper)
    _check_support(checks, kind, lower, upper)

    arrays = y, weights, size, *checks.cut(sd, counts), cell, checks.cut(lower, upper)
    arrays = jax.tree.map(lambda x: x if x is cell else own_copy(x), arrays)
    if covariance is None:
        fields, loglik = _fit(*arrays, checks.bad, plan=plan)
    else:
        checks.require(~xp.asarray(missing), "with covariance, y may have no gaps. Drop that estimate.", y=y)
        covariance = read_covariance(checks, covariance, given, y, cell, labels, order)
        df = None if df is None else read_df(checks, df, y)
        fields, loglik = fit_correlated(
            arrays[0], covariance, df, cell, checks.bad, order=order, reference=position
        )
    if clustering is not None:  # Nothing that follows takes the family's dispersion on trust.
        rows, fields["dispersion"] = fields["observations"], None
        clusters = None if clusters is None else xp.broadcast_to(clusters, rows.y.shape)
        fields["observations"] = replace(rows, cluster=clusters)
    if by is not None:
        fields["observations"] = SubgroupObservations.of(fields["observations"], by.codes, batch)
    is_empty = fields.pop("is_empty", False) | (checks.empty if by is None else checks.empty[..., None])
    if plan.is_quasi:
        _check_dispersion(checks, fields, is_empty)
    if not checks.traced:
        warn_unless_converged(fields["converged"], "mle", REMEDY, is_empty)
    summary = MeansSummary(
        **fields,
        is_scale_known=not kind.has_free_scale or size is not None or (covariance is not None and df is None),
        reference=position,
        is_quasi=plan.is_quasi,
        clustering=clustering,
        looks_counted=cell is not None and size is sd is counts is None and looks_counted(y, weights),
        has_sd=sd is not None,
        family=kind,
        order=order,
        order_name=order_name,
        labels=labels,
        response=column_name(given, "y"),
    )
    shown = {"unrestricted": summary.means, "loglik": loglik, "converged": summary.converged}
    fit = MeansFit(
        estimate=deliver(summary.estimate, dtype, "The estimate"),
        weights=deliver(summary.weights, dtype, "A group's weight"),
        **deliver(shown, dtype),
        _summary=summary,
    )
    return with_empty(fit, is_empty)
