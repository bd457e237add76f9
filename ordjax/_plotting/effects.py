"""Pictures of a regression: a panel for each shaped term, with its partial residuals or its intervals."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._backend import Array, route
from ordjax._estimators.regression import (
    Effect,
    RegressionFit,
    SmoothTerm,
    Term,
    combine,
    effect_scale,
    partial_residuals,
)
from ordjax._families.ordinal import Ordinal
from ordjax._inference.intervals.result import RegressionInterval
from ordjax._plotting.canvas import LETTERS_PER_INCH, Pen, along_groups, plain
from ordjax._plotting.layouts import Request, draw, layout, on_panels, panels_for
from ordjax._plotting.means import Band, draw_band, draw_limits
from ordjax._plotting.outcomes import between, draw_grades, refined
from ordjax._results.base import summary_of

# With more levels, markers and bars run together.
_MAX_MARKED = 15


def _is_joined(term: Term) -> bool:
    return term.shape.order is None or term.shape.order.pools_neighbours


def _draw_term(ax: Axes, term: Term, values: Array, has_data: Array | bool, pen: Pen) -> np.ndarray:
    """The effect, with a triangle at the edge where it is unbounded. Gives the levels' positions."""
    x = along_groups(ax, term.labels, is_scale=term.positions is not None)
    style, has_data = pen.line(ax, "MLE"), np.broadcast_to(has_data, x.shape)
    shown = has_data & np.isfinite(values)
    if isinstance(term, SmoothTerm) and shown.all():
        with route():
            basis = term.basis_at(refined(term.positions.values))  # type: ignore[union-attr]
            ax.plot(refined(x), combine(term.parameters_of(np.asarray(values, float)), basis), **style)
    elif _is_joined(term):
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
    """Each effect is drawn from its origin, where it meets the posterior mean."""
    with route():
        fit = summary_of(result).for_computing()
        parts = list(itertools.islice(partial_residuals(fit), len(panels)))
    if isinstance(fit.family, Ordinal) and band is None and pen.is_alone:
        for index, ax in enumerate(panels):
            draw_grades(fit, index, ax, is_joined=_is_joined(fit.design.terms[index]))
        return
    ends = np.cumsum([len(fit.design.coefficient_names), *fit.design.rows.sizes])
    for ax, term, part, span in zip(panels, fit.design.terms, parts, itertools.pairwise(ends), strict=False):
        own = None if band is None else Band(*(column[slice(*span)] for column in band))
        base = 0 if own is None or part.origin is None else own.mean[part.origin]
        x = _draw_term(ax, term, part.effect + base, part.has_data, pen)
        if own is not None:
            draw_band(ax, x, own, pen, is_joined=_is_joined(term))
        label = "mean " * part.are_means + "partial residuals"
        pen.points(ax, between(x, part.at), part.values + base, label, part.weights)
        ax.set_ylabel(plain(f"effect on {effect_scale(fit)}"))


@draw.register
def _draw_intervals(result: RegressionInterval, panels: np.ndarray, pen: Pen) -> None:
    summary = summary_of(result)
    for ax, (term, own) in zip(panels, summary.terms, strict=False):
        columns = np.array(summary.columns)[:, own]
        x = _draw_term(ax, term, columns[2], True, pen)
        is_joined = isinstance(term, SmoothTerm) or (len(x) > _MAX_MARKED and _is_joined(term))
        draw_limits(ax, x, columns, summary.level, pen, is_joined=is_joined)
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
