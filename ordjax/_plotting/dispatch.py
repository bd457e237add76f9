"""The picture that belongs to each result."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._estimators.curves.calibration import Calibration
from ordjax._estimators.functions.function import StepCDF
from ordjax._estimators.means import MeansFit
from ordjax._inference.order_tests.result import OrderTest
from ordjax._inputs.checks import check_option
from ordjax._plotting import distributions, effects, evidence, functions, means, panels, posteriors
from ordjax._plotting.canvas import COLOURS, Pen, colours, finish, new_axes, plain
from ordjax._results.base import Result, batch_of, is_concrete, member_of, summary_of, table_of
from ordjax._results.tables import Table
from ordjax._results.uneven import UnevenBatch

_MAX_BATCH, _MAX_LABELLED = 100, 20
# Classes go by name, so that a picture of an MLE does not load NumPyro.
_DRAW: dict[str, Callable[..., None]] = {
    "MeansFit": means.draw_means,
    "BinaryFit": means.draw_binary,
    "Comparison": lambda ax, result, pen: _draw_comparison(ax, result, pen),
    "Posterior": posteriors.draw_posterior,
    "MultivariateFit": panels.draw_variables,
    "StepCDF": functions.draw_cdf,
    "CurrentStatus": functions.draw_cdf,
    "IntervalCensored": distributions.draw_interval_censored,
    "ConditionalDistribution": distributions.draw_conditional,
    "DominatedCDF": functions.draw_dominated,
    "HazardAverageCDF": functions.draw_hazard_average,
    "Density": functions.draw_rate,
    "Hazard": functions.draw_rate,
    "Curve": functions.draw_curve,
    "Calibration": functions.draw_reliability,
    "ConfidenceBand": functions.draw_confidence_band,
    "Interval": means.draw_interval,
    "Effect": effects.draw_effect,
    "Goric": evidence.draw_goric,
    "OrderTest": evidence.draw_test,
    "ControlTest": evidence.draw_control_test,
    "BayesFactor": evidence.draw_bayes_factor,
}

# Other pictures have the title of their result's table.
_TITLES = {"Calibration": "Reliability diagram", "DominatedCDF": "Distribution function beside its reference"}


def _draw_comparison(ax: Any, comparison: Result, pen: Pen) -> None:
    """The picture of its fit, with the posterior's band."""
    fit, columns = summary_of(comparison).fit, table_of(comparison).columns
    _DRAW[type(fit).__name__](ax, fit, pen, means.Band(*(columns[name] for name in means.Band._fields)))


def _members(result: Result, ax: Axes, label: str | None) -> Iterator[tuple[Any, Pen]]:
    """The single results of a batch, up to the limit, each with its pen."""
    axes = batch_of(result)
    if not axes:
        yield result, Pen(label)
        return
    count, is_labelled = math.prod(map(len, axes)), not all(axis.are_positions for axis in axes)
    is_faint = count > (_MAX_LABELLED if is_labelled else len(COLOURS))
    palette = [None] * _MAX_BATCH if is_faint else colours(ax, count)
    for index, colour in zip(np.ndindex(*map(len, axes)), palette, strict=False):
        name = f"{label or 'batch'} {', '.join(map(str, index))}"
        if is_labelled:
            name = ", ".join(
                ([label] if label else []) + [axis.text(i) for axis, i in zip(axes, index, strict=True)]
            )
        yield member_of(result, index), Pen(name, is_alone=False, is_faint=is_faint, colour=colour)


def _plot_tables(fit: MeansFit, ax: Any, alerts: Sequence[str]) -> np.ndarray:
    """A heat map for each member of a batch of two-way tables, on one scale."""
    summary, axes = summary_of(fit), batch_of(fit)
    grid = panels.panels_for(math.prod(map(len, axes)), ax, "subgroups", width=4.2)
    shown = np.asarray(summary.estimate)[np.asarray(summary.weights) > 0]
    for panel, index in zip(grid, np.ndindex(*map(len, axes)), strict=False):
        image = means.draw_table(panel, summary_of(member_of(fit, index)), limits=(shown.min(), shown.max()))
        finish(panel, ", ".join(axis.text(i) for axis, i in zip(axes, index, strict=True)), alerts)
        alerts = ()
    grid[0].figure.colorbar(image, ax=list(grid), label=plain(summary.quantity))
    return grid


def _plot_terms(result: Any, ax: Any, label: str | None, table: Table) -> Any:
    """A panel for each shaped term of a regression; or one axes, if there is one term."""
    grid = panels.panels_for(effects.count_terms(result), ax, "shaped terms", width=4)
    for member, pen in _members(result, grid[0], label):
        effects.draw_terms(grid, member, pen)
    title = table.title
    if (count := math.prod(map(len, batch_of(result)))) > _MAX_BATCH:
        title += f" (the first {_MAX_BATCH} of {count:,})"
    if ax is None and len(grid) > 1:
        wrapped = textwrap.fill(title, int(12 * grid[0].figure.get_figwidth()))
        grid[0].figure.suptitle(plain(wrapped), x=0.01, ha="left", fontsize="medium")
        title = ""
    finish(grid[0], title, table.alerts)
    for panel in grid[1:]:
        finish(panel, "", legend=False)
    return grid if len(grid) > 1 else grid[0]


def _check(result: Any, kind: str) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            "plot takes a result of ordjax, such as that of mle or isotonic_curve; "
            f"got {type(result).__name__}."
        )
    if not is_concrete(result):
        raise ValueError(
            "plot needs concrete values. Return the result from jit or vmap, and plot it outside."
        )
    if kind == "cumulative_sum" and not (isinstance(result, MeansFit) and summary_of(result).order.direction):
        raise ValueError('kind="cumulative_sum" needs a result of mle with increasing or decreasing means.')
    if kind == "cumulative_sum" and summary_of(result).covariance is not None:
        raise ValueError('kind="cumulative_sum" needs independent groups, but the fit has a covariance.')


def _plot_pair(pair: tuple[StepCDF, StepCDF], ax: Axes | None, label: str | None) -> Axes:
    ax = new_axes() if ax is None else ax
    finish(ax, "Distribution functions of two ordered samples")
    is_named = summary_of(pair[0]).name != summary_of(pair[1]).name
    for cdf, role in zip(pair, ("smaller", "larger"), strict=True):
        name = summary_of(cdf).name if is_named else role
        plot(cdf, ax, label=name if label is None else f"{label}: {name}")
    if is_named:
        ax.set_xlabel("value")
    return ax


def plot(
    result: Any, ax: Any = None, *, kind: str = "auto", label: str | None = None, target: float | None = None
) -> Any:
    """Draw any result of ordjax.

    A fit of means shows its data and the MLE as steps, or as a heat map on a grid, and a comparison adds the
    posterior band. An exact posterior has the probabilities of its steps in a second panel. A distribution
    function stands beside its reference or its data, a calibration is a reliability diagram, and a test shows
    its statistic on the null distribution. A batch draws its first 100 estimates together, each with its data
    in its own colour if they are few. Subgroups of a two-way table get a panel each. Labelled tests show each
    p-value, and many tests a histogram. A regression has a panel for each shaped term, with its partial
    residuals. A test against a control shows each group's difference, and marks those that are significant.

    Args:
        result: Any result, or the pair from `ordered_cdfs`.
        ax: Matplotlib axes to draw on, in a colour of its own beside what ordjax drew there before.
            Multivariate means take one for each variable, or divide a single one. A result of
            `bayes.posterior` takes further ones for its steps and its target. By default a new figure.
        kind: `"cumulative_sum"` draws, for increasing or decreasing means, the cumulative sum diagram with
            its convex minorant or concave majorant, whose slopes are the fit without bounds.
        label: The estimate's name in the legend.
        target: For a result of `bayes.posterior`, a value to mark. A panel below gives the probability
            that each mean is above it.

    Returns:
        The axes. For multivariate means or a batch of two-way tables, an array of panels, by default the
        first 16.

    Examples:
        >>> fit = oj.mle([1, 4, 3, 9], groups=[0, 10, 20, 40], family="binomial", trials=10)
        >>> oj.plot(fit).get_ylabel()
        'probability'
    """
    check_option("kind", kind, ("auto", "cumulative_sum"))
    target = None if target is None else posteriors.read_target(result, target)
    if (
        isinstance(result, tuple | list)
        and [type(part) for part in result] in ([StepCDF] * 2, [UnevenBatch] * 2)
        and kind == "auto"
    ):
        return _plot_pair((result[0], result[1]), ax, label)
    _check(result, kind)
    table = table_of(result)
    if effects.has_terms(result):
        return _plot_terms(result, ax, label, table)
    shape = tuple(map(len, batch_of(result)))
    if shape and isinstance(result, MeansFit) and len(summary_of(result).labels.levels) == 2:
        return _plot_tables(result, ax, table.alerts)
    name = type(member_of(result, (0,)) if isinstance(result, UnevenBatch) else result).__name__
    title, draw, others = _TITLES.get(name, table.title), _DRAW[name], list[Any]()
    if name == "Posterior":
        ax, *others = (*posteriors.axes_for(result, ax, target is not None), target)  # type: ignore[arg-type]
    if kind == "cumulative_sum":
        draw, title = means.draw_cumulative_sums, "Cumulative sum diagram"

    variables = len(next(iter(table.index.values()))) if len(table.index) == 2 else 0
    if variables:
        ax = panels.panels_for(variables, ax, "variables")
    elif ax is None:
        ax = new_axes(
            size=(6.4, min(1.6 + 0.4 * math.prod(shape), 8))
            if draw is evidence.draw_bayes_factor
            else (6.4, 4)
        )
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib axes; got {type(ax).__name__}.")

    count = math.prod(shape)
    if isinstance(result, OrderTest) and shape:
        evidence.draw_pvalues(ax, result)
    else:
        for member, pen in _members(result, ax[0] if variables else ax, label):
            draw(ax, member, pen, *others)
        if count > _MAX_BATCH:
            title += f" (the first {_MAX_BATCH} of {count:,})"

    if variables:
        rest = variables - len(ax)
        finish(
            ax[0],
            title.removeprefix("Maximum likelihood: ").replace("multivariate normal", "Multivariate")
            + (f"; {rest} more variables not shown" if rest else ""),
            table.alerts,
        )
        for panel in ax[1:]:
            finish(panel, "", legend=False)
    elif name == "ConfidenceBand" and not shape and isinstance(summary_of(result).fit, Calibration):
        # Such a band is wide, and Matplotlib takes its inside for free space.
        finish(ax, title, table.alerts, place="upper left")
    else:
        finish(ax, title, table.alerts)
    return ax
