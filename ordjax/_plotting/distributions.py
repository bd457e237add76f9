"""Pictures of a distribution from censored times, and of one that depends on a covariate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._estimators.distributions import ConditionalDistribution, IntervalCensored
from ordjax._plotting.canvas import Pen, along, plain
from ordjax._plotting.layouts import draw
from ordjax._results.base import summary_of

_GRID = 600
# Each band's name, the levels that bound it, and its opacity.
_BANDS = (("50%", (0.25, 0.75), 0.3), ("80%", (0.1, 0.9), 0.15))


@draw.register
def _draw_interval_censored(cdf: IntervalCensored, ax: Axes, pen: Pen) -> None:
    """The steps, and a box over each innermost interval, where any rising path is as likely."""
    fit = summary_of(cdf)
    jumps = np.flatnonzero(np.diff(fit.values, prepend=0) > 0)
    if not len(jumps):
        return
    ends = along(ax, fit.name, np.stack([fit.lower[jumps], fit.knots[jumps]]), fit.zone)
    values = fit.values[jumps]
    is_open = ~np.isfinite(ends)
    first, last = ends[~is_open].min(), ends[~is_open].max()
    margin = (last - first) / 15 if last > first or ends.dtype.kind == "M" else abs(first) / 15 or 1
    lower, upper = np.where(is_open, np.array([[first - margin], [last + margin]]), ends)
    before, style = np.append(0, values[:-1]), pen.line(ax, "MLE")
    x = np.concatenate([[first - margin], upper[~is_open[1]], [last + margin]])
    heights = np.append(0, values[~is_open[1]])
    ax.plot(x, np.append(heights, heights[-1]), drawstyle="steps-post", **style)
    if not pen.is_faint and (is_wide := lower < upper).any():
        ax.fill_between(
            np.stack([lower, upper], -1)[is_wide].ravel(),
            np.repeat(before[is_wide], 2),
            np.stack([values, before], -1)[is_wide].ravel(),
            step="post",
            color=style["color"],
            alpha=0.2,
            linewidth=0,
            label="equally likely paths" if pen.is_alone else None,
        )
    ax.set(ylabel="distribution function", ylim=(-0.03, 1.03))


@draw.register
def _draw_conditional(result: ConditionalDistribution, ax: Axes, pen: Pen) -> None:
    """The median and the central prediction intervals, over the data."""
    fit = summary_of(result)
    if np.isnan(fit.y).any():
        return
    knots = np.unique(fit.x)
    grid = knots[0] + (knots[-1] - knots[0]) * np.linspace(0, 1, _GRID)
    grid = np.union1d(grid, knots[:: -(-len(knots) // _GRID)])
    x, data = np.split(along(ax, fit.name, np.append(grid, fit.x), fit.zone), [len(grid)])
    style = pen.line(ax, "median", is_second=True)
    ax.plot(
        x, result.quantile(grid, 0.5), drawstyle="steps-mid", marker="o" if len(x) == 1 else None, **style
    )
    shade: dict[str, Any] = {"step": "mid", "color": style["color"], "linewidth": 0}
    for name, levels, alpha in _BANDS if pen.is_alone else ():
        low, high = np.asarray(result.quantile(grid, np.array(levels)[:, None]))
        ax.fill_between(x, low, high, alpha=alpha, label=f"central {name}", **shade)
    pen.points(ax, data, np.where(fit.weights > 0, fit.y, np.nan), weights=fit.weights)
    ax.set_ylabel(plain(fit.response))
