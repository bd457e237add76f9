"""Pictures of survival curves, and of the probabilities of grades."""

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from ordjax._backend import Array, route
from ordjax._estimators.regression import RegressionSummary, SmoothTerm, SurvivalCurves, grades_by_level
from ordjax._plotting.canvas import Pen, along, along_groups, colours, plain, scatter, tick_names
from ordjax._plotting.layouts import draw
from ordjax._results.base import summary_of

# More curves than this hide each other, and with more levels each one's shares are mostly noise.
_MAX_CURVES, _MAX_MARKED = 20, 15
# A spline is drawn in this many straight pieces between two labels.
_PIECES = 12


def between(values: np.ndarray, at: Array) -> np.ndarray:
    """The numbers or dates at positions with a fraction."""
    left, right = values[np.floor(at).astype(int)], values[np.ceil(at).astype(int)]
    return left + (right - left) * (at % 1)


def refined(values: np.ndarray) -> np.ndarray:
    """The points at which a spline is drawn, from those of its labels."""
    return between(values, np.arange((len(values) - 1) * _PIECES + 1) / _PIECES)


@draw.register
def _draw_survival(curves: SurvivalCurves, ax: Axes, pen: Pen) -> None:
    rows, times = summary_of(curves)
    x, style = along(ax, times.name, times.values), pen.line(ax, "")
    if len(rows) > _MAX_CURVES:
        raise ValueError(f"There are {len(rows):,} curves, and plot draws {_MAX_CURVES}. Pass fewer rows.")
    for name, own, colour in zip(
        tick_names(rows.values), curves.survival, colours(ax, len(rows)), strict=True
    ):
        if pen.is_alone:
            style = style | {
                "color": colour,
                "label": name if pen.label is None else f"{plain(pen.label)}: {name}",
            }
        ax.step(x, own, where="post", **style)
    ax.set(ylabel="probability of survival", ylim=(0, 1.02))


def draw_grades(fit: RegressionSummary, index: int, ax: Axes, *, is_joined: bool) -> None:
    """Each category's probability along the term at `index`, with its observed shares as dots."""
    term = fit.design.terms[index]
    with route():
        at = term.basis_at(refined(term.positions.values)) if isinstance(term, SmoothTerm) else None  # type: ignore[union-attr]
        categories, fitted, counts = grades_by_level(fit, index, at)
    x, totals = along_groups(ax, term.labels, is_scale=term.positions is not None), counts.sum(axis=-1)
    shades = mpl.colormaps["viridis"](np.linspace(0.85, 0, len(categories)))
    style, fine = "-" if is_joined else "_", x if at is None else refined(x)
    for name, own, seen, shade in zip(tick_names(categories.values), fitted.T, counts.T, shades, strict=True):
        ax.plot(fine, own, style, color=shade, linewidth=2, markersize=18, markeredgewidth=2, label=name)
        if len(x) <= _MAX_MARKED:
            scatter(ax, x, seen / np.where(totals > 0, totals, np.nan), None, totals, tuple(shade))
    ax.set(ylabel=plain(f"probability of each {fit.response}"), ylim=(-0.02, 1.02))
