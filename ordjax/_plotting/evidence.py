"""Pictures of the evidence for an order: tests and information criteria."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D

from ordjax._core.labels import Labels
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.goric import Goric
from ordjax._inference.intervals.differences import ControlInterval
from ordjax._inference.order_tests.result import OrderTest
from ordjax._plotting.canvas import COLOURS, GREY, Pen, along_groups, finish, plain, tick_names
from ordjax._plotting.layouts import Request, draw, layout, on_one_axes
from ordjax._plotting.means import draw_limits
from ordjax._results.base import summary_of

# With more tests their labels overlap, and with more groups their p-values.
_MAX_LISTED, _MAX_ANNOTATED = 30, 8
_KEY = "ordjax-key"
# The usual levels, at which a map changes its shade.
_P_EDGES = (0, 0.001, 0.01, 0.05, 1)


@draw.register
def _draw_test(test: OrderTest, ax: Axes, pen: Pen) -> None:
    """The null distribution's tail, with the observed statistic on it."""
    statistic, pvalue = float(test.statistic), float(test.pvalue)
    dtype, null = test.statistic.dtype, summary_of(test)
    candidates = np.geomspace(1e-4, 1e6, 200, dtype=dtype)
    rare = candidates[np.argmax(np.asarray(null.tail(candidates)) < 0.002)]
    least = 1.1 * min(0, np.nan_to_num(statistic, neginf=0))
    grid = np.linspace(least, 1.1 * max(rare, np.nan_to_num(statistic, posinf=0)), 201, dtype=dtype)[1:]
    if 0 < statistic < np.inf:
        grid = np.sort(np.append(grid, dtype.type(statistic)))
    style = pen.line(ax, "null distribution")
    # A simulated tail is kept at a few quantiles only, and the p-value is one more point of it.
    tail = np.asarray(null.tail(grid))
    tail = np.where(grid <= statistic, np.fmax(tail, pvalue), np.fmin(tail, pvalue))
    ax.plot(grid, tail, **style)
    ax.axhline(0.05, color=GREY, linestyle="--", linewidth=1, label="0.05")
    ax.axvline(statistic, color=COLOURS[1], label=f"observed {statistic:.3g}, p = {pvalue:.2g}")
    ax.set(xlabel=null.statistic_name, ylabel="probability of a value at least as large", yscale="log")


def _draw_map(ax: Axes, pvalues: np.ndarray, rows: Labels, columns: Labels) -> None:
    """Each p-value as a cell, at its coordinates if those are numbers in order. NaN stays blank."""
    places = []
    for labels, axis in ((columns, ax.xaxis), (rows, ax.yaxis)):
        values = np.asarray(labels.values)
        is_scale = (
            values.dtype.kind in "iuf"
            and abs(np.sign(np.diff(values.astype(float))).sum()) == len(values) - 1
        )
        places.append(values if is_scale else np.arange(len(values)))
        if not is_scale:
            step = -(-len(values) // _MAX_ANNOTATED)
            axis.set_ticks(places[-1][::step], tick_names(values[::step]))
        axis.set_label_text(plain(labels.name))
    shades = ListedColormap([*colormaps["Blues_r"]([0.05, 0.3, 0.55]), "0.85"])
    cells = ax.pcolormesh(*places, pvalues, shading="nearest", cmap=shades, norm=BoundaryNorm(_P_EDGES, 4))
    ax.figure.colorbar(cells, ax=ax, label="p-value, unadjusted; blank where there is none", format="%g")


@layout.register
def _layout_tests(test: OrderTest, request: Request) -> Axes:
    """A batch shows each p-value beside its label, or a histogram if they have none or are many.

    A batch of two axes is a map.
    """
    if not (axes := request.table.batch):
        return on_one_axes(request)
    ax, pvalues = request.one_axes(), np.ravel(test.pvalue)
    if len(axes) == 1 and not axes[0].are_positions and len(pvalues) <= _MAX_LISTED:
        evidence = -np.asarray(test.log_pvalue) / np.log(10)
        ax.barh(tick_names(axes[0].values), evidence, 0.6, color=COLOURS[0])
        ax.axvline(-np.log10(0.05), color=GREY, linestyle="--", linewidth=1)
        ax.set(xlabel="-log₁₀ of the p-value; the dashed line is p = 0.05", ylabel=plain(axes[0].name))
        ax.invert_yaxis()
    elif len(axes) == 2 and min(map(len, axes)) > 1:
        _draw_map(ax, np.asarray(test.pvalue), *axes)
    else:
        ax.hist(pvalues[~np.isnan(pvalues)], 20, range=(0, 1), color=COLOURS[0], rwidth=0.94)
        ax.set(xlabel="p-value", ylabel="tests")
    finish(ax, request.table.title, request.table.alerts)
    return ax


@draw.register
def _draw_control_test(test: ControlTest, ax: Axes, pen: Pen) -> None:
    """Each group's difference from the control, as a dot that is filled if it is significant."""
    labels, control, quantity, *_ = summary_of(test)
    difference = np.insert(np.asarray(test.difference, float), control, 0)
    pvalue = np.insert(np.exp(np.asarray(test.log_pvalue, float)), control, np.nan)
    x, is_seen = along_groups(ax, labels, is_scale=False), ~np.isnan(difference)
    style: dict[str, Any] = pen.line(ax, "difference") | {"linewidth": 1}
    if pen.is_alone and pen.label is None:
        ax.vlines(x[is_seen], 0, difference[is_seen], style["color"], linewidth=1)
        style |= {"linestyle": "none", "label": None}
    ax.plot(x[is_seen], difference[is_seen], **style)
    ax.set_ylabel(plain(f"{quantity}\nless that of the control"))
    if pen.is_faint:
        return
    ax.axhline(0, color=GREY, linewidth=1, zorder=1)
    for key in [line for line in ax.lines if line.get_gid() == _KEY]:
        key.remove()  # So that the key follows all members of a batch in the legend.
    ax.plot(x[control], 0, "s", color=GREY, label="control", gid=_KEY)
    for name, is_shown in (("p ≤ 0.05", pvalue <= 0.05), ("p > 0.05", pvalue > 0.05)):
        dots: dict[str, Any] = {"markerfacecolor": "white"} if ">" in name else {}
        ax.plot(x[is_shown], difference[is_shown], "o", color=style["color"], **dots)
        ax.plot([], [], "o", color=style["color"] if pen.is_alone else GREY, label=name, gid=_KEY, **dots)
    if pen.is_alone and len(x) <= _MAX_ANNOTATED:
        for at in np.flatnonzero(~np.isnan(pvalue)):
            offset = 0, 7 if difference[at] >= 0 else -14
            text, place = f"p = {pvalue[at]:.2g}", (x[at], difference[at])
            ax.annotate(text, place, offset, textcoords="offset points", ha="center", fontsize="small")
        ax.margins(y=0.12)


@draw.register
def _draw_differences(interval: ControlInterval, ax: Axes, pen: Pen) -> None:
    """Each group's difference from the control with its limits, beside the line of no difference."""
    summary = summary_of(interval)
    x, columns = along_groups(ax, summary.axes[0], is_scale=False) + pen.shift, np.array(summary.columns)
    (dots,) = ax.plot(x, columns[2], "o", **pen.line(ax, "difference"))
    draw_limits(
        ax, np.append(x, np.nan), np.pad(columns, [(0, 0), (0, 1)]), summary.level, pen
    )  # Up to zero.
    # A legend keeps clear of lines, but not of these bars.
    traces = np.ravel([*np.clip(columns[:2], *ax.get_ylim()), x * np.nan], "F")
    ax.add_artist(Line2D(np.repeat(x, 3), traces, linestyle="none"))
    for end, edge, marker in zip(columns, (0, 1), "v^", strict=False):  # An open end points off the axes.
        at, colour, frame = x[np.isinf(end)], dots.get_color(), ax.get_xaxis_transform()
        ax.plot(at, 0 * at + abs(edge - 0.04), marker, scaley=False, color=colour, transform=frame)
    ax.axhline(0, color=GREY, linewidth=1, zorder=1)
    ax.set_ylabel(plain(f"{summary.quantity}\nless that of the control"))


@draw.register
def _draw_goric(criterion: Goric, ax: Axes, pen: Pen) -> None:
    """Each model's weight, as a dot."""
    names = criterion.to_frame().index
    rows = np.arange(len(names))
    ax.plot(np.asarray(criterion.weight), rows, "o", clip_on=False, **pen.line(ax, "weight"))
    if pen.is_alone:
        ax.hlines(rows, 0, np.asarray(criterion.weight), color=ax.lines[-1].get_color())
    ax.set_yticks(rows, [plain(textwrap.fill(name, 40)) for name in names])
    ax.set(xlabel="GORIC weight", xlim=(0, 1), ylim=(len(names) - 0.5, -0.5))
