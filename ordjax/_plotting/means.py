"""Pictures of ordered means: the data, the MLE and the posterior, along the groups or over a table."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ordjax._core.labels import Labels
from ordjax._estimators.binary.mle import BinaryFit
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.summary import MeansSummary
from ordjax._inference.intervals.result import Interval
from ordjax._plotting.canvas import GREY, Pen, along_groups, plain, tick_names
from ordjax._projections.chain import pava
from ordjax._results.base import summary_of
from ordjax.orders._base import Order

_MAX_ANNOTATED = 12
_MAX_OBSERVATIONS = 12  # In the average group.
_MAX_MARKS = 5000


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


def draw_row(
    ax: Axes,
    labels: Labels,
    order: Order,
    data: Any,
    mle: Any,
    band: Band | None,
    pen: Pen,
    weights: Any = None,
) -> np.ndarray:
    """One vector of means, and the groups' positions. Lines join neighbours only if the order does."""
    is_joined = order.pools_neighbours or not order.compares_pairs
    x = along_groups(ax, labels, is_scale=is_joined)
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
    for index, (axis, name, line) in enumerate(
        ((ax.yaxis, "row", cells[:, 0]), (ax.xaxis, "column", cells[0]))
    ):
        if len(labels.levels) != 2:
            axis.set_label_text(name)
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            continue
        ticks = np.arange(len(line))[:: -(-len(line) // _MAX_ANNOTATED)]
        axis.set_label_text(plain(labels.levels[index]))
        axis.set_ticks(ticks, tick_names([cell[index] for cell in line[ticks]]))


def draw_table(ax: Axes, fit: MeansSummary, band: Band | None = None, limits: Any = None) -> Any:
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
            ax.text(
                cell[1],
                cell[0],
                text,
                color=colour,
                ha="center",
                va="center",
                fontsize="x-small" if weights[cell] == 0 else "small",
            )
    return image


def draw_interval(ax: Any, interval: Interval, pen: Pen) -> None:
    """The MLE with a bar for each interval. An infinite end runs to the edge."""
    summary = summary_of(interval)
    rows: Any = enumerate(ax) if len(summary.axes) > 1 else [((), ax)]
    for row, panel in rows:
        lower, upper, estimate, means, weights = (np.asarray(values)[row] for values in summary[:5])
        x = draw_row(panel, summary.axes[-1], summary.order, means, estimate, None, pen, weights)
        finite = np.concatenate([values[np.isfinite(values)] for values in (lower, upper, estimate)])
        if not pen.is_faint and finite.size:
            reach = finite.min() - np.ptp(finite) / 10, finite.max() + np.ptp(finite) / 10
            ends = (np.clip(end, *reach)[weights != 0] for end in (lower, upper))
            label = f"{100 * summary.level:.6g}% interval" if pen.is_alone else None
            panel.vlines(
                x[weights != 0],
                *ends,
                color=panel.lines[-1].get_color(),
                alpha=0.35,
                linewidth=4,
                label=label,
            )
        panel.set_ylabel(plain(summary.axes[0].text(row) if len(summary.axes) > 1 else summary.quantity))


def draw_means(ax: Axes, result: MeansFit, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(result)
    if fit.order.table_shape and pen.is_alone:
        draw_table(ax, fit, band)
        return
    x = draw_row(ax, fit.labels, fit.order, fit.means, fit.estimate, band, pen, fit.weights)
    observations = fit.observations
    if pen.is_alone and getattr(observations, "group", None) is not None and fit.family.support[1] == np.inf:
        seen, groups = np.flatnonzero(observations.units), int(np.count_nonzero(fit.weights))
        # Many observations would hide the means, and stretch the axis until their differences vanish.
        if groups < len(seen) <= min(_MAX_OBSERVATIONS * groups, _MAX_MARKS):
            group, y = np.asarray(observations.group)[seen], np.asarray(observations.y)[seen]
            ax.plot(x[group], y, "_", color=GREY, alpha=0.5, markersize=5, zorder=1, label="observations")
            for dots in ax.collections:
                dots.set_label("group means" if dots.get_label() == "data" else dots.get_label())
    ax.set_ylabel(plain(fit.quantity))


def draw_binary(ax: Axes, result: BinaryFit, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(result)
    x = draw_row(ax, fit.labels, fit.order, fit.means, fit.estimate, band, pen)
    least, greatest = np.asarray(fit.estimate_range)
    if pen.is_alone and (greatest > least).any():
        colour = ax.lines[-1 if band is None else -2].get_color()
        style: dict[str, Any] = {"color": colour, "alpha": 0.25, "label": "range of the MLE"}
        if fit.order.direction:
            ax.fill_between(x, least, greatest, step="mid", linewidth=0, **style)
        else:
            ax.vlines(x, least, greatest, linewidth=10, **style)
    ax.set_ylabel("probability")


def draw_cumulative_sums(ax: Axes, result: MeansFit, pen: Pen) -> None:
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
