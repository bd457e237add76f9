"""Pictures of a regression: a panel for each shaped term, with its partial residuals or its intervals."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._backend import route
from ordjax._estimators.regression import Effect, RegressionFit
from ordjax._estimators.regression.fit import effect_scale
from ordjax._estimators.regression.terms import Term
from ordjax._inference.intervals.result import RegressionInterval
from ordjax._plotting.canvas import LETTERS_PER_INCH, Pen, along_groups, plain
from ordjax._plotting.layouts import Request, draw, layout, on_panels, panels_for
from ordjax._plotting.means import Band, draw_band, draw_limits
from ordjax._results.base import summary_of

_MAX_MARKED, _MAX_POOLS = 15, 40


def _is_joined(term: Term) -> bool:
    return term.shape.order is None or term.shape.order.pools_neighbours


def _draw_term(ax: Axes, term: Term, values: np.ndarray, has_data: Any, pen: Pen) -> np.ndarray:
    """The effect, with a triangle at the edge where it is unbounded. Gives the levels' positions."""
    x = along_groups(ax, term.labels, is_scale=term.positions is not None)
    style, has_data = pen.line(ax, "MLE"), np.broadcast_to(has_data, x.shape)
    shown = has_data & np.isfinite(values)
    if _is_joined(term):
        marker = "o" if len(x) <= _MAX_MARKED and not pen.is_faint else None
        ax.plot(x[shown], values[shown], marker=marker, markersize=4, **style)
    else:
        ax.plot(x[shown], values[shown], "_", markersize=18, markeredgewidth=2, **style)
    for end, height, marker in ((np.inf, 0.98, "^"), (-np.inf, 0.02, "v")):
        if len(at := x[has_data & (values == end)]):
            edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "color": style["color"]}
            ax.plot(at, np.full(len(at), height), marker, label="unbounded" if pen.is_alone else None, **edge)
    return x


@draw.register
def _draw_effect(effect: Effect, ax: Axes, pen: Pen) -> None:
    term, values, counts, scale = summary_of(effect)
    _draw_term(ax, term, values, counts > 0, pen)
    ax.set_ylabel(plain(f"effect on {scale}"))


@draw.register
def _draw_fit(result: RegressionFit, panels: np.ndarray, pen: Pen, band: Band | None = None) -> None:
    """A partial residual is the effect plus the row's residual on the link scale.

    An effect is drawn from its first level that is not unbounded, where it meets the posterior mean.
    """
    with route():
        fit = summary_of(result).for_computing()
        origins = None if fit.escape is None else fit.origins()
        means, effects, counts = fit.means(), fit.estimates(origins).effects, fit.level_counts()
        weights = fit.units * fit.likelihood.information(means)
        slope = (
            fit.family.variance(means)
            if fit.family.is_discrete
            else means
            if fit.family.link.name == "log"
            else 1
        )
        residuals = np.where(weights > 0, (fit.y - means) / slope * fit.unit, np.nan)
    # The residual of a row with hardly any events is nearly all noise, so such rows are averaged.
    is_pooled = fit.family.is_discrete and np.median(weights) < 1
    ends = np.cumsum([len(fit.design.coefficient_names), *fit.design.rows.sizes])
    for index, ax in enumerate(panels):
        term, values, codes = fit.design.terms[index], effects[index], fit.design.rows.codes[index]
        own = None if band is None else Band(*(column[ends[index] : ends[index + 1]] for column in band))
        if own is not None and origins is not None:
            values = values + own.mean[origins[index]]
        x = _draw_term(ax, term, values, counts[index] > 0, pen)
        if own is not None:
            draw_band(ax, x, own, pen, is_joined=_is_joined(term))
        partial = values[codes] + residuals
        is_shown = np.isfinite(partial)
        at, partial, sizes = codes[is_shown], partial[is_shown], weights[is_shown]
        if is_pooled:
            pool = np.unique(at * min(_MAX_POOLS, len(x)) // len(x), return_inverse=True)[1]
            totals = np.bincount(pool, sizes)
            at, partial = (np.bincount(pool, sizes * own) / totals for own in (at, partial))
            at, sizes = at.round().astype(int), totals
        pen.points(ax, x[at], partial, "mean partial residuals" if is_pooled else "partial residuals", sizes)
        ax.set_ylabel(plain(f"effect on {effect_scale(fit)}"))


@draw.register
def _draw_intervals(result: RegressionInterval, panels: np.ndarray, pen: Pen) -> None:
    summary = summary_of(result)
    for ax, (term, own) in zip(panels, summary.terms, strict=False):
        columns = np.array(summary.columns)[:, own]
        x = _draw_term(ax, term, columns[2], True, pen)
        draw_limits(ax, x, columns, summary.level, pen, is_joined=len(x) > _MAX_MARKED and _is_joined(term))
        ax.set_ylabel(plain(f"effect on {summary.quantity}"))


def _on_terms(request: Request, count: int) -> Axes | np.ndarray:
    """A panel for each of `count` shaped terms; or one axes, if there is one term."""
    if not count:
        raise ValueError("plot draws the shaped terms of a regression, and this has none. Print it instead.")
    panels = panels_for(count, request.ax, "shaped terms", width=4)
    title, figure = request.table.title + request.omitted, panels[0].figure
    if request.ax is None and len(panels) > 1:
        wrapped = textwrap.fill(title, int(LETTERS_PER_INCH * figure.get_figwidth()))
        figure.suptitle(plain(wrapped), x=0.01, ha="left", fontsize="medium")
        title = ""
    on_panels(request, panels, title)
    return panels if len(panels) > 1 else panels[0]


@layout.register
def _layout_fit(fit: RegressionFit, request: Request) -> Axes | np.ndarray:
    return _on_terms(request, len(summary_of(fit).design.shaped_terms))


@layout.register
def _layout_intervals(intervals: RegressionInterval, request: Request) -> Axes | np.ndarray:
    return _on_terms(request, len(summary_of(intervals).terms))
