"""Pictures of a regression: a panel for each shaped term, with its partial residuals or its intervals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._backend import route
from ordjax._estimators.regression import Effect, RegressionFit
from ordjax._estimators.regression.fit import effect_scale
from ordjax._estimators.regression.terms import Term
from ordjax._inference.intervals.effects_result import RegressionInterval
from ordjax._plotting.canvas import Pen, along_groups, last_colour, plain
from ordjax._plotting.means import Band, draw_band
from ordjax._results.base import summary_of, table_of

_MAX_MARKED, _MAX_POOLS = 15, 40


def _fit_of(result: Any) -> Any:
    # The class goes by name, so that a picture of an MLE does not load NumPyro.
    return summary_of(result).fit if type(result).__name__ == "Comparison" else result


def has_terms(result: Any) -> bool:
    """Whether it is a regression, its intervals or its posterior."""
    return isinstance(_fit_of(result), RegressionFit | RegressionInterval)


def count_terms(result: Any) -> int:
    summary = summary_of(_fit_of(result))
    count = len(summary.terms if isinstance(result, RegressionInterval) else summary.design.shaped_terms)
    if not count:
        raise ValueError("plot draws the shaped terms of a regression, and this has none. Print it instead.")
    return count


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


def draw_effect(ax: Axes, effect: Effect, pen: Pen) -> None:
    term, values, counts, scale = summary_of(effect)
    _draw_term(ax, term, values, counts > 0, pen)
    ax.set_ylabel(plain(f"effect on {scale}"))


def _draw_fit(panels: np.ndarray, result: RegressionFit, pen: Pen, band: Band | None = None) -> None:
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


def _draw_intervals(panels: np.ndarray, result: RegressionInterval, pen: Pen) -> None:
    """An infinite end runs to the edge."""
    summary = summary_of(result)
    for ax, term, columns in zip(panels, summary.terms, summary.columns, strict=False):
        x, finite = _draw_term(ax, term, columns[2], True, pen), np.extract(np.isfinite(columns), columns)
        ax.set_ylabel(plain(f"effect on {summary.scale}"))
        if pen.is_faint or not finite.size:
            continue
        reach = finite.min() - np.ptp(finite) / 10, finite.max() + np.ptp(finite) / 10
        label = f"{100 * summary.level:.6g}% interval" if pen.is_alone else None
        ends, colour = np.clip(columns[:2], *reach), last_colour(ax)
        if len(x) > _MAX_MARKED and _is_joined(term):
            ax.fill_between(x, *ends, color=colour, alpha=0.2, linewidth=0, label=label)
        else:
            ax.vlines(x, *ends, color=colour, alpha=0.35, linewidth=4, label=label)


def draw_terms(panels: np.ndarray, result: Any, pen: Pen) -> None:
    """Of a single result that `has_terms`."""
    if isinstance(result, RegressionInterval):
        _draw_intervals(panels, result, pen)
    elif isinstance(result, RegressionFit):
        _draw_fit(panels, result, pen)
    else:
        columns = table_of(result).columns
        _draw_fit(panels, _fit_of(result), pen, Band(*(np.asarray(columns[name]) for name in Band._fields)))
