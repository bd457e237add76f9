"""The differences of treated groups from a control, in one form for every fit."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.labels import Labels, plain_label, show_labels
from ordjax._core.records import Record, static
from ordjax._estimators.clusters import RobustCovariance
from ordjax._estimators.means import MeansFit, robust_means
from ordjax._estimators.regression import (
    RegressionFit,
    RegressionLinearisation,
    RegressionSummary,
    SmoothTerm,
    effect_scale,
    nested_shapes,
    row_information,
    spectrum,
)
from ordjax._families import NORMAL, Family
from ordjax._inference.controls.maxima import Maximum, correlated_series, independent_series
from ordjax._inference.requirements import (
    has_few_events,
    is_sparse,
    refuse_bounds,
    require_replicates,
    require_some,
)
from ordjax._inputs.checks import Checks
from ordjax._inputs.kinds import label_like
from ordjax._kernels.arithmetic import divide, times
from ordjax._kernels.segments import power_of_two
from ordjax._kernels.shortcuts import is_known_true
from ordjax._results.base import summary_of
from ordjax.orders._base import Order

# The quadrature of independent groups, and the lattice rule of correlated ones, take about a second for
# these.
_MAX_INDEPENDENT, _MAX_CORRELATED = 200, 50


class Contrasts(Record):
    """The control and then the treated groups, nearest first. Every array has the batch's axes.

    Attributes:
        means: Each group's own `(..., 1 + k)`, or its effect in a regression, in multiples of `unit` `(...)`.
        weights: Their units or precisions, which are zero where a group has no data.
        scale: The root of the dispersion `(...)`, in the same multiples.
        covariance: Of the differences `(..., k, k)`, over `scale²`. None stands for independent groups.
        df: Of each difference's variance `(..., k)`.
        is_seen: Whether a difference can be tested `(..., k)`.
        family: Counts get no smaller errors than it gives independent groups, even with a covariance.
        is_robust: Whether the covariance is a sandwich.
    """

    means: Array
    weights: Array
    scale: Array
    unit: Array
    covariance: Array | None
    df: Array
    is_seen: Array
    family: Family = static()
    is_known: bool = static()
    is_robust: bool = static(default=False)

    def filled(self) -> "Contrasts":
        """With harmless numbers in place of what is not seen."""
        is_seen, has_any = self.is_seen, self.is_seen.any(axis=-1, keepdims=True)
        is_used, covariance = xp.concatenate([has_any, is_seen], axis=-1), self.covariance
        if covariance is not None:
            identity = np.eye(is_seen.shape[-1], dtype=covariance.dtype)
            covariance = xp.where(is_seen[..., None] & is_seen[..., None, :], covariance, identity)
        return dataclasses.replace(
            self,
            means=xp.where(is_used, self.means, xp.where(has_any, self.means[..., :1], 0.5)),
            weights=xp.where(has_any, xp.where(is_used, self.weights, 0), 1),
            scale=xp.where(is_seen.any(axis=-1), self.scale, 1),
            covariance=covariance,
            df=xp.where(is_seen, self.df, np.inf if self.is_known else 1),
        )

    def differences(self) -> Array:
        return self.means[..., 1:] - self.means[..., :1]

    def standard_errors(self) -> Array:
        """Those of the differences, if the groups are normal or have a covariance."""
        if self.covariance is not None:
            return self.scale[..., None] * xp.sqrt(xp.diagonal(self.covariance, axis1=-2, axis2=-1))
        return self.scale[..., None] * xp.sqrt(1 / self.weights[..., :1] + divide(1, self.weights[..., 1:]))

    def maximum(self, method: str, two_sided: bool) -> Maximum:
        """The null distribution of the statistics of contrasts that are `filled`."""
        widest: Array | float = 1.0
        if self.covariance is None:
            series = independent_series(self.weights, method, two_sided)
        else:
            series, widest = correlated_series(
                self.covariance, self.weights[..., 1:], method, two_sided, is_rough=self.is_robust
            )
        df = ops.stop_gradient(self.df)
        return Maximum(
            series=series,
            df=df,
            widest=widest,
            two_sided=two_sided,
            is_known=self.is_known,
            is_robust=self.is_robust,
        )


class Groups(NamedTuple):
    """What the contrasts are of. `ranking` has the position among `labels` of each of their groups."""

    labels: Labels
    order: Order | None
    ranking: np.ndarray
    subject: str
    quantity: str
    has_data: Array
    is_sparse: Array
    is_exact: bool


def _ranking(labels: Labels, control: object, default: int, most: int) -> np.ndarray:
    """The control's position, and then those of the other groups, nearest first."""
    names, size = [plain_label(label) for label in labels.values], len(labels)
    if not 1 < size <= most + 1:
        raise ValueError(
            f"fit has {size - 1:,} groups besides the control, but control_test takes from 1 to "
            f"{most}. The groups go on the last axis; order_test tests a trend over any number."
        )
    wanted = None if control is None else label_like(control, labels.values)
    if control is not None and wanted not in names:
        raise ValueError(
            f"control is {control!r}, which is not a group. The groups are {show_labels(names)}."
        )
    position = default if control is None else names.index(wanted)
    others = np.delete(np.arange(size, dtype=np.int32), position)
    return np.append(np.int32(position), others[::-1] if position == size - 1 else others)


def _less_control(ranking: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The matrix `(k, 1 + k)` of the contrasts."""
    identity = np.eye(len(ranking), dtype=dtype)
    return identity[ranking[1:]] - identity[ranking[0]]


def _made_robust(contrasts: Contrasts, robust: RobustCovariance, means: RobustCovariance) -> Contrasts:
    """With a sandwich covariance in the contrasts' units. That of the groups' `means` may be in any.

    Its degrees of freedom suppose equal variances, which flatters a small group with a large one. So those of
    Welch (1947), from the variances of the two means, replace them where they are fewer.
    """
    variances = xp.diagonal(means.covariance, axis1=-2, axis2=-1)
    share = variances[..., :1] / (variances[..., :1] + variances[..., 1:])
    welch = 1 / (share**2 / means.df[..., :1] + (1 - share) ** 2 / means.df[..., 1:])
    return dataclasses.replace(
        contrasts,
        covariance=robust.covariance,
        df=xp.fmin(robust.df, ops.stop_gradient(welch)),
        scale=xp.ones_like(contrasts.scale),
        is_seen=contrasts.is_seen & (robust.df > 0),
        family=contrasts.family if contrasts.family.is_discrete else NORMAL,
        is_known=False,
        is_robust=True,
    )


@functools.singledispatch
def contrasts_of(fit: object, term: str | None, control: object) -> tuple[Contrasts, Groups]:
    """The contrasts of a fit's groups, or of the levels of a regression's `term`, with the `control`."""
    raise ValueError(f"fit must be the result of mle or regression; got {type(fit).__name__}.")


@contrasts_of.register
def _of_means(result: MeansFit, term: str | None, control: object) -> tuple[Contrasts, Groups]:
    summary, checks = summary_of(result), Checks()
    if term is not None:
        raise ValueError(
            "term names a term of a regression, but fit is of means. Name a group with control=."
        )
    default = summary.order.root_position if summary.reference is None else summary.reference
    most = _MAX_INDEPENDENT if summary.covariance is None and not summary.clustering else _MAX_CORRELATED
    ranking = _ranking(summary.labels, control, default, most)
    refuse_bounds(summary.is_bounded)
    fit = summary.for_computing(result.estimate.dtype)
    if fit.estimates_scale and not fit.clustering:
        require_replicates(checks, summary, "this test")
    weights, means, covariance = fit.weights[..., ranking], fit.means[..., ranking], fit.covariance
    if weights.ndim == 1:  # In a batch, one subgroup without a control should not stop the others.
        message = "the control has no data. Name another group as control."
        checks.require(weights[0] != 0, message, axes=0, fit=weights)
    identity = np.eye(len(ranking), dtype=means.dtype)[ranking]
    matrix, df = _less_control(ranking, means.dtype), fit.scale_df()[..., None]
    if covariance is not None:
        covariance = times(matrix, times(covariance, matrix.T))
    factor = xp.ones_like(fit.scale)
    if (
        fit.family.has_free_scale and covariance is None and not fit.clustering
    ):  # So that squares neither overflow nor vanish.
        largest = xp.where(weights > 0, xp.abs(means), 0).max(axis=-1)
        factor = power_of_two(xp.where(largest > 0, largest, factor))
    is_seen = (weights[..., 1:] > 0) & (weights[..., :1] > 0) & ~(checks.bad | ~fit.converged)[..., None]
    contrasts = Contrasts(
        means=means * factor[..., None],
        weights=weights,
        scale=fit.scale * factor,
        unit=1 / factor,
        covariance=covariance,
        df=xp.broadcast_to(df, is_seen.shape),
        is_seen=is_seen,
        family=fit.family,
        is_known=not fit.estimates_scale,
    )
    if fit.clustering:
        contrasts = _made_robust(contrasts, *(robust_means(result, x) for x in (matrix, identity)))
    return contrasts, Groups(
        summary.labels,
        summary.order,
        ranking,
        summary.subject.partition(",")[0],
        summary.quantity,
        fit.weights != 0,
        is_sparse(fit),
        fit.family.has_free_scale and not fit.clustering,
    )


def _made_finite(free: RegressionSummary, term: int) -> RegressionSummary:
    """The fit after each level gains half an event (Haldane 1956), in problems with an infinite effect."""
    is_finite = ~xp.isinf(free.estimates().effects[term]).any(axis=-1)
    if free.recession is None or is_known_true(is_finite.all()):
        return free
    rows, units = free.rows, free.units + xp.zeros_like(free.y)
    shares = units * rows.expand(term + 1, divide(~is_finite[..., None], rows.collect(term + 1, units)))
    likelihood, y, units = free.likelihood.with_half_events(free.y, units, shares)
    return dataclasses.replace(free, likelihood=likelihood, y=y, own_units=units, shapes=()).refit(
        free.shapes
    )


@contrasts_of.register
def _of_regression(result: RegressionFit, term: str | None, control: object) -> tuple[Contrasts, Groups]:
    fit = ops.stop_gradient(summary_of(result).for_computing())
    (index, *others), _, shapes, _ = nested_shapes(fit, term)
    tested, free = fit.design.terms[index], fit.unrestricted()
    if others:
        names = [fit.design.terms[i].name for i in (index, *others)]
        raise ValueError(f"fit has the shaped terms {show_labels(names)}. Name one with term=.")
    if isinstance(tested, SmoothTerm):
        raise ValueError(
            f"The term in {tested.name} is smooth, so it has no groups to compare. Fit it without "
            "smooth=True."
        )
    order = shapes[index].order
    control = tested.reference.values[0] if control is None and tested.reference else control
    ranking = _ranking(tested.labels, control, order.root_position if order else 0, _MAX_CORRELATED)
    dispersion, df = RegressionLinearisation(free, shapes).dispersion()
    bad = ~require_some(
        (df > 0) | ~fit.converged,
        "fit has as many parameters as rows once its shaped terms are free, so nothing is left from which "
        "this test could estimate the dispersion. Pass a known dispersion, or drop a term.",
    )
    finite = _made_finite(free, index)
    linear = RegressionLinearisation(finite, shapes)
    root, null, _ = spectrum(linear.information()[..., ranking[1:], :][..., ranking[1:]])
    covariance = times(root, xp.swapaxes(root, -1, -2))
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
    means, counts = finite.estimates().effects[index][..., ranking], fit.level_counts()[index]
    is_seen = ((null**2).sum(axis=-1) < xp.finfo(root.dtype).eps ** 0.5 * variance) & xp.isfinite(
        means[..., 1:]
    )
    is_seen = is_seen & ~(bad | ~(fit.converged & finite.converged))[..., None]
    contrasts = Contrasts(
        means=means / fit.y_scale[..., None],
        weights=fit.rows.collect(index + 1, fit.units)[..., ranking] + xp.zeros_like(means),
        scale=xp.sqrt(dispersion) / fit.y_scale,
        unit=fit.y_scale,
        covariance=covariance + xp.zeros_like(means[..., 1:, None]),
        df=xp.broadcast_to(df[..., None], is_seen.shape),
        is_seen=is_seen,
        family=NORMAL,
        is_known=fit.dispersion is not None,
    )
    if fit.clustering:
        rows, weights = linear.clustered_rows(), row_information(finite)
        robust = rows.covariance(times(_less_control(ranking, root.dtype), rows.tested))
        # How the mean of each level's rows moves with the basis.
        totals = ops.map(
            lambda move: fit.rows.collect(index + 1, weights * fit.rows.linear(move)),
            xp.moveaxis(rows.loadings, -1, 0),
        )
        levels = xp.moveaxis(divide(totals, fit.rows.collect(index + 1, weights)), 0, -1)[..., ranking, :]
        own = robust.covariance / fit.y_scale[..., None, None] / fit.y_scale[..., None, None]
        if fit.family.is_discrete:  # The residuals of few events understate a variance.
            shortfall = xp.maximum(variance - xp.diagonal(own, axis1=-2, axis2=-1), 0)
            own = own + xp.nan_to_num(shortfall)[..., None] * np.eye(own.shape[-1], dtype=own.dtype)
        contrasts = _made_robust(contrasts, robust._replace(covariance=own), rows.covariance(levels))
    events = fit.rows.collect(index + 1, fit.units * fit.family.expected_events(free.means(), 1))  # type: ignore[arg-type]
    return contrasts, Groups(
        tested.labels,
        order,
        ranking,
        f"{tested.name} in a {'quasi-' * fit.is_quasi}{fit.family} regression",
        effect_scale(fit),
        counts + xp.zeros_like(means) > 0,
        has_few_events(events, counts > 0),
        fit.likelihood.is_quadratic and not fit.clustering,
    )
