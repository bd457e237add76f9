"""Pictures of ordered means: the data, the MLE and the posterior, along the groups or over a table."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from ordjax._backend import Array
from ordjax._core.labels import Labels
from ordjax._estimators.binary import BinaryFit
from ordjax._estimators.means import MeansFit, MeansSummary, Observations
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._inference.intervals.result import Interval
from ordjax._plotting.canvas import GREY, Pen, along_groups, finish, last_colour, plain, tick_names
from ordjax._plotting.layouts import Request, draw, layout, on_one_axes, on_panels, panels_for
from ordjax._projections.chain import pava
from ordjax._results.base import member_of, summary_of
from ordjax.orders._base import Order

# A table with more rows or columns has no room for numbers in its cells.
_MAX_ANNOTATED = 12
# More observations, in the average group or in all, would hide the means and stretch the axis.
_MAX_OBSERVATIONS, _MAX_MARKS = 12, 5000


class Band(NamedTuple):
    """A posterior mean and its 95% interval."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def draw_band(ax: Axes, x: np.ndarray, band: Band, pen: Pen, *, is_joined: bool = True) -> None:
    """The posterior as a line in a band, or as separate intervals."""
    style = pen.line(ax, "posterior mean", is_second=pen.is_alone)
    shade = {"color": style["color"], "label": "95% interval" if pen.is_alone else None}
    if is_joined and len(x) > 1:
        ax.plot(x, band.mean, **style)
        if pen.is_one_of_few:
            ax.fill_between(
                x, band.lower, band.upper, alpha=0.2 if pen.is_alone else 0.12, linewidth=0, **shade
            )
    else:
        ax.plot(x, band.mean, "D", markersize=5, **style)
        if pen.is_one_of_few:
            ax.vlines(x, band.lower, band.upper, alpha=0.35, linewidth=5, **shade)


def draw_limits(
    ax: Axes, x: np.ndarray, columns: np.ndarray, level: float, pen: Pen, *, is_joined: bool = False
) -> None:
    """Bars or a band around the last estimate, from `(lower, upper, estimate)`. An infinite end runs off."""
    finite = columns[np.isfinite(columns)]
    if pen.is_faint or not finite.size:
        return
    ends = np.clip(columns[:2], finite.min() - np.ptp(finite) / 10, finite.max() + np.ptp(finite) / 10)
    style = {"color": last_colour(ax), "label": f"{100 * level:.6g}% interval" if pen.is_alone else None}
    if is_joined:
        ax.fill_between(x, *ends, alpha=0.2, linewidth=0, **style)
    else:
        ax.vlines(x, *ends, alpha=0.35, linewidth=4, **style)


def _draw_row(
    ax: Axes,
    labels: Labels,
    order: Order | None,
    data: Array | None,
    mle: Array,
    band: Band | None,
    pen: Pen,
    weights: Array | None = None,
) -> np.ndarray:
    """One vector of means, and the groups' positions. Lines join neighbours only if the order does."""
    is_joined = order is not None and (order.pools_neighbours or not order.compares_pairs)
    x = along_groups(ax, labels, is_scale=is_joined)
    if data is not None:
        pen.points(ax, x, np.asarray(data), weights=weights)
    has_data = np.full(len(x), True) if weights is None else np.asarray(weights) != 0
    at, mle = x[has_data], np.asarray(mle)[has_data]
    style = pen.line(ax, "MLE")
    if band is not None and not pen.is_alone:  # It shares its colour with the posterior.
        style.update(linewidth=0.8, label=None)
    if is_joined and len(at) > 1:
        ax.plot(at, mle, drawstyle="steps-mid", **style)
    else:
        ax.plot(at, mle, "_", markersize=18, markeredgewidth=2, **style)
    if band is not None:
        draw_band(ax, x, band, pen, is_joined=is_joined)
    return x


def _name_cells(ax: Axes, labels: Labels, shape: tuple[int, int]) -> None:
    """The factors' names and labels, or positions where the cells have none."""
    cells = labels.values.reshape(shape)
    for index, axis, name, line in ((0, ax.yaxis, "row", cells[:, 0]), (1, ax.xaxis, "column", cells[0])):
        if len(labels.levels) != 2:
            axis.set_label_text(name)
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            continue
        ticks = np.arange(len(line))[:: -(-len(line) // _MAX_ANNOTATED)]
        axis.set_label_text(plain(labels.levels[index]))
        axis.set_ticks(ticks, tick_names([cell[index] for cell in line[ticks]]))


def _draw_table(
    ax: Axes, fit: MeansSummary, band: Band | None = None, limits: tuple[float, float] | None = None
) -> AxesImage:
    """The cells of a two-way table as a heat map. With `limits` for its colours, it leaves out the key."""
    shape: Any = fit.order.table_shape
    mle, weights = (np.reshape(x, shape) for x in (fit.estimate, fit.weights))
    shown = np.asarray(mle if band is None else band.mean.reshape(shape))
    is_blank = (weights == 0) & (band is None)
    image = ax.imshow(
        np.ma.array(shown, mask=is_blank), cmap="cividis", aspect="auto", interpolation="nearest", clim=limits
    )
    if limits is None:
        name = fit.quantity + ("" if band is None else ": posterior mean, over the MLE")
        ax.figure.colorbar(image, ax=ax, label=plain(name))
    _name_cells(ax, fit.labels, shape)
    if max(shape) <= _MAX_ANNOTATED:
        is_light = (np.asarray(image.norm(shown)) > 0.55) | is_blank
        for cell in np.ndindex(shape):
            lines = [] if band is None else [f"{shown[cell]:.3g}"]
            text = "\n".join([*lines, "not\nestimated" if weights[cell] == 0 else f"{mle[cell]:.3g}"])
            colour = GREY if is_blank[cell] else "black" if is_light[cell] else "white"
            size = "x-small" if weights[cell] == 0 else "small"
            ax.text(cell[1], cell[0], text, color=colour, ha="center", va="center", fontsize=size)
    return image


@draw.register
def _draw_means(result: MeansFit, ax: Axes, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(result)
    if fit.order.table_shape and pen.is_alone:
        _draw_table(ax, fit, band)
        return
    x = _draw_row(ax, fit.labels, fit.order, fit.means, fit.estimate, band, pen, fit.weights)
    rows, has_room = fit.observations, pen.is_alone and fit.family.support[1] == np.inf
    if has_room and isinstance(rows, Observations) and rows.group is not None:
        seen, groups = np.flatnonzero(rows.units), int(np.count_nonzero(fit.weights))
        if groups < len(seen) <= min(_MAX_OBSERVATIONS * groups, _MAX_MARKS):
            group, y = np.asarray(rows.group)[seen], np.asarray(rows.y)[seen]
            ax.plot(x[group], y, "_", color=GREY, alpha=0.5, markersize=5, zorder=1, label="observations")
            for dots in ax.collections:
                dots.set_label("group means" if dots.get_label() == "data" else dots.get_label())
    ax.set_ylabel(plain(fit.quantity))


@layout.register
def _layout_means(fit: MeansFit, request: Request) -> Axes | np.ndarray:
    """A batch of two-way tables has a heat map for each member, on one scale."""
    summary, axes = summary_of(fit), request.table.batch
    if not (axes and request.result is fit and len(summary.labels.levels) == 2):
        return on_one_axes(request)
    panels, alerts = panels_for(request.count, request.ax, "subgroups", width=4.2), request.table.alerts
    shown = np.asarray(summary.estimate)[np.asarray(summary.weights) > 0]
    for panel, index in zip(panels, np.ndindex(*map(len, axes)), strict=False):
        image = _draw_table(panel, summary_of(member_of(fit, index)), limits=(shown.min(), shown.max()))
        finish(panel, ", ".join(axis.text(i) for axis, i in zip(axes, index, strict=True)), alerts)
        alerts = ()
    panels[0].figure.colorbar(image, ax=list(panels), label=plain(summary.quantity))
    return panels


@draw.register
def _draw_variables(result: MultivariateFit, panels: np.ndarray, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(result)
    names = fit.variables.values
    for row, ax in enumerate(panels):
        part = None if band is None else Band(*(values[row] for values in band))
        _draw_row(ax, fit.labels, fit.order, fit.means[row], fit.estimate[row], part, pen)
        ax.set_ylabel(
            plain(names[row] if isinstance(names[row], str) else f"{fit.variables.name} {names[row]}")
        )


@draw.register
def _draw_interval(interval: Interval, ax: Any, pen: Pen) -> None:
    summary = summary_of(interval)
    is_several = len(summary.axes) > 1
    for row, panel in enumerate(ax if is_several else [ax]):
        columns = np.array([np.atleast_2d(column)[row] for column in summary.columns])
        means, weights = columns[3:] if len(columns) > 3 else (None, np.ones(columns.shape[-1]))
        x = _draw_row(panel, summary.axes[-1], summary.order, means, columns[2], None, pen, weights)
        draw_limits(panel, x[weights != 0], columns[:3, weights != 0], summary.level, pen)
        panel.set_ylabel(plain(summary.axes[0].text(row) if is_several else summary.quantity))


@layout.register
def _layout_variables(_: MultivariateFit | Interval, request: Request) -> Axes | np.ndarray:
    """A panel for each variable, if the table has an axis of them before that of the groups."""
    *variables, _groups = request.table.index.values()
    if not variables:
        return on_one_axes(request)
    panels = panels_for(len(variables[0]), request.ax, "variables")
    title = request.table.title.removeprefix("Maximum likelihood: ").replace(
        "multivariate normal", "Multivariate"
    )
    rest = len(variables[0]) - len(panels)
    return on_panels(
        request, panels, title + request.omitted + f"; {rest} more variables not shown" * bool(rest)
    )


@draw.register
def _draw_binary(result: BinaryFit, ax: Axes, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(result)
    x = _draw_row(ax, fit.labels, fit.order, fit.means, fit.estimate, band, pen)
    least, greatest = np.asarray(fit.estimate_range)
    if pen.is_alone and (greatest > least).any():
        colour = ax.lines[-1 if band is None else -2].get_color()
        style: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": "range of the MLE"}
        if fit.order.direction:
            ax.fill_between(x, least, greatest, step="mid", linewidth=0, **style)
        else:
            ax.vlines(x, least, greatest, linewidth=10, **style)
    ax.set_ylabel("probability")


def _draw_cumulative_sums(result: MeansFit, ax: Axes, pen: Pen) -> None:
    """The diagram whose convex minorant, or concave majorant, has the fit without bounds as its slopes."""
    fit = summary_of(result)
    increasing = fit.order.direction > 0
    weights, means = np.asarray(fit.weights, float), np.nan_to_num(np.asarray(fit.means, float))
    slopes = means if np.isnan(weights).any() else pava(means, weights, increasing=increasing)
    x, sums, hull = (np.append(0, np.cumsum(weights * terms)) for terms in (1, means, np.asarray(slopes)))
    if pen.is_alone:
        marker = "o" if len(x) <= 100 else None
        ax.plot(x, sums, color=GREY, linewidth=1, marker=marker, markersize=4, label="cumulative sums")
    ax.plot(x, hull, **pen.line(ax, "convex minorant" if increasing else "concave majorant"))
    ax.set(xlabel="cumulative weight", ylabel=plain(f"cumulative sum of {fit.response}"))


def plot_cumulative_sums(request: Request) -> Axes:
    """The picture of `kind="cumulative_sum"`."""
    fit = request.result
    if not (isinstance(fit, MeansFit) and summary_of(fit).order.direction):
        raise ValueError('kind="cumulative_sum" needs a result of mle with increasing or decreasing means.')
    if summary_of(fit).covariance is not None:
        raise ValueError('kind="cumulative_sum" needs independent groups, but the fit has a covariance.')
    return on_one_axes(request, "Cumulative sum diagram", painter=_draw_cumulative_sums)
