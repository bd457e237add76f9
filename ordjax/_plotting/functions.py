"""Pictures of the results that are functions: curves, distributions, densities and hazards."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._backend import Array
from ordjax._estimators.curves import Calibration, Curve
from ordjax._estimators.distributions import Density, DominatedCDF, HazardAverageCDF, StepRate
from ordjax._estimators.functions import FunctionSummary, StepCDF
from ordjax._inference.intervals.band import ConfidenceBand
from ordjax._plotting.canvas import GREY, Pen, along, last_colour, plain
from ordjax._plotting.layouts import Request, draw, layout, on_one_axes
from ordjax._plotting.means import Band, draw_band
from ordjax._results.base import summary_of

_PROBABILITY = {"ylabel": "distribution function", "ylim": (-0.03, 1.03)}
# A grid has about a point for each pixel, and a rug with more marks than that would be a solid bar.
_GRID = _MAX_RUG = 500


def _at_edges(ax: Axes, x: np.ndarray, *, is_marked: bool = True) -> np.ndarray:
    """The positions, with infinite ones drawn just beyond the others, at a marked line."""
    if x.dtype.kind != "f" or not np.isinf(x).any():
        return x
    finite = x[np.isfinite(x)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 0)
    margin = (high - low) / 10 or abs(high) / 10 or 1
    for end, edge, text, side in (
        (-np.inf, low - margin, " \N{MINUS SIGN}∞", "left"),
        (np.inf, high + margin, "∞ ", "right"),
    ):
        if is_marked and (x == end).any():
            ax.axvline(edge, color=GREY, linestyle=":", linewidth=1)
            ax.text(edge, 0.5, text, color=GREY, ha=side, transform=ax.get_xaxis_transform())
        x = np.where(x == end, edge, x)
    return x


def _steps(ax: Axes, x: np.ndarray, y: Array, *, before: float | None = None, **style: Any) -> None:
    """A right-continuous step function, continued a little beyond its knots."""
    y = np.asarray(y)
    margin = (x[-1] - x[0]) / 25 if x[-1] > x[0] or x.dtype.kind == "M" else abs(x[0]) / 25 or 1
    is_last = np.append(x[1:] != x[:-1], True)
    x, y = x[is_last], y[is_last]
    changes = np.append(True, y[1:] != y[:-1])
    x, y = np.append(x[changes], x[-1] + margin), np.append(y[changes], y[-1])
    if before is not None:
        x, y = np.append(x[0] - margin, x), np.append(before, y)
    ax.plot(x, y, drawstyle="steps-post", **style)


def _rug(ax: Axes, x: np.ndarray, pen: Pen, label: str = "data", marker: str = "|") -> None:
    x = np.unique(x)
    if 0 < len(x) <= _MAX_RUG and not pen.is_faint:
        height, size = (0.015, 8) if marker == "|" else (0.045, 5)
        (marks,) = ax.plot(
            x, np.full(len(x), height), marker, color=pen.colour or GREY, transform=ax.get_xaxis_transform()
        )
        marks.set(markersize=size, alpha=0.7, fillstyle="none", label=label)


def _shares(ax: Axes, x: np.ndarray, fit: FunctionSummary, pen: Pen, band: Band | None) -> None:
    """The share of events at each distinct time, and the posterior there."""
    present = fit.weights > 0
    times, group = np.unique(x[present], return_inverse=True)
    events, trials = (np.bincount(group, counts[present]) for counts in (fit.y, fit.weights))
    pen.points(ax, times, events / trials, "observed share", trials)
    if band is not None:
        draw_band(ax, times, band, pen)


@draw.register
def _draw_cdf(cdf: StepCDF, ax: Axes, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(cdf)
    x = _at_edges(ax, along(ax, fit.name, fit.knots, fit.zone))
    _steps(ax, x, fit.values, before=0, **pen.line(ax, "MLE"))
    if fit.y is not None:
        _shares(ax, x, fit, pen, band)
    ax.set(**_PROBABILITY)


@draw.register
def _draw_hazard_average(cdf: HazardAverageCDF, ax: Axes, pen: Pen, band: Band | None = None) -> None:
    fit = summary_of(cdf)
    ages, x = fit.ages, along(ax, fit.name, fit.knots)
    grid = np.sort(np.append(np.linspace(0, 1.04 * ages[-1], _GRID), ages[:_GRID]))
    ax.plot(grid * (x[-1] / ages[-1]), fit.at(grid), **pen.line(ax, fit.response))
    _shares(ax, x, fit, pen, band)
    ax.set(**_PROBABILITY)


@draw.register
def _draw_dominated(cdf: DominatedCDF, ax: Axes, pen: Pen) -> None:
    fit = summary_of(cdf)
    knots = along(ax, fit.name, fit.knots, fit.zone)
    margin = (knots[-1] - knots[0]) / 6 or abs(knots[0]) / 2 or 1
    grid = np.sort(np.append(np.linspace(knots[0] - margin, knots[-1] + margin, 4 * _GRID), knots[:_GRID]))
    if not np.isnan(grid).any():
        ax.plot(grid, cdf(grid), drawstyle="steps-post", **pen.line(ax, "MLE"))
        if not pen.is_faint:
            ax.plot(grid, fit.reference(grid), "--", color=GREY, linewidth=1.2, label="reference")
        _rug(ax, knots, pen)
    ax.set(**_PROBABILITY)


@draw.register
def _draw_rate(function: StepRate, ax: Axes, pen: Pen) -> None:
    fit = summary_of(function)
    x, rates, style = along(ax, fit.name, fit.knots), fit.values, pen.line(ax, "MLE")
    _steps(ax, x, np.where(np.isinf(rates), np.nan, rates), **style)
    censored = x[1:][fit.weights & ~fit.y]
    _rug(ax, x[1:][fit.y], pen, "data" if isinstance(function, Density) else "failed")
    _rug(ax, censored, pen, "censored", "o")
    if not pen.is_faint and np.isinf(rates).any():
        ax.axvline(x[np.isinf(rates)][0], color=style["color"], linestyle=":", label="infinite")
    ax.set_ylabel("density" if isinstance(function, Density) else "hazard rate")


def _curve_line(ax: Axes, curve: FunctionSummary, **style: Any) -> np.ndarray:
    """Draw the curve across its data, and return their positions."""
    data, knots, values, count = curve.x, curve.knots, curve.values, len(curve.knots)
    if knots.dtype.kind == "f" and np.isinf(knots).any() and np.isfinite(knots).any():
        # The curve is level up to an infinite knot, and steps there.
        for end, at, inner in ((np.inf, count - 1, count - 2), (-np.inf, 1, 1)):
            if end in knots:
                knots, values = np.insert(knots, at, end), np.insert(values, at, values[inner])
    x, knots = np.split(_at_edges(ax, along(ax, curve.name, np.append(data, knots), curve.zone)), [len(data)])
    values = np.pad(values, 1, mode="edge")[: len(knots) + 2]
    ax.plot(np.concatenate([x[:1], knots, x[-1:]]), values, marker="o" if x[0] == x[-1] else None, **style)
    return x


@draw.register
def _draw_curve(result: Curve, ax: Axes, pen: Pen) -> None:
    curve = summary_of(result)
    x = _curve_line(ax, curve, **pen.line(ax, "fit"))
    y = curve.y if curve.weights is None else np.where(curve.weights > 0, curve.y, np.nan)
    pen.points(ax, x, y, weights=curve.weights)
    ax.set_ylabel(plain(curve.response))


@draw.register
def _draw_reliability(result: Calibration, ax: Axes, pen: Pen) -> None:
    curve, name = summary_of(result.curve), summary_of(result).score_name
    style = pen.line(ax, "reliability")
    if "label" in style:
        style["label"] += f" ({name} {result.score:.3f}, miscalibration {result.miscalibration:.3f})"
    x = _curve_line(ax, curve, **style)
    if pen.is_alone and not np.isnan(x).any():
        counts, edges = np.histogram(x, 20, (0, 1), weights=curve.weights)
        ax.stairs(
            0.15 * counts / counts.max(), edges, fill=True, color=GREY, alpha=0.3, label="forecasts made"
        )
    ax.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1, zorder=1, label="calibrated")
    ax.set(ylabel="frequency of the event", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))


@draw.register
def _draw_confidence_band(result: ConfidenceBand, ax: Axes, pen: Pen) -> None:
    """The fit's own picture, in a band that keeps the wider of its values between two observations."""
    band = summary_of(result)
    draw(band.fit, ax, pen)
    if pen.is_faint or np.isnan(band.lower).any():
        return
    x = _at_edges(ax, along(ax, band.argument, band.x), is_marked=False)
    changes = (band.lower[1:] != band.lower[:-1]) | (band.upper[1:] != band.upper[:-1])
    kept = np.append(True, changes) | np.append(changes, True)
    x, lower, upper = (np.repeat(part[kept], 2) for part in (x, band.lower, band.upper))
    lower, upper = (lower[:-2], upper[2:]) if band.increasing else (lower[2:], upper[:-2])
    # An infinite end runs to the edge of the picture.
    finite = np.concatenate([ax.get_ylim(), lower[np.isfinite(lower)], upper[np.isfinite(upper)]])
    ends = np.clip([lower, upper], finite.min(), finite.max())
    label = band.name if pen.is_alone else None
    ax.fill_between(x[1:-1], *ends, color=last_colour(ax), alpha=0.2, linewidth=0, zorder=1.6, label=label)
    if np.isinf([lower, upper]).any():
        ax.set_ylim(finite.min(), finite.max())


@layout.register
def _layout_dominated(_: DominatedCDF, request: Request) -> Axes:
    return on_one_axes(request, "Distribution function beside its reference")


@layout.register
def _layout_reliability(_: Calibration, request: Request) -> Axes:
    return on_one_axes(request, "Reliability diagram")


@layout.register
def _layout_band(band: ConfidenceBand, request: Request) -> Axes:
    # A calibration's band is wide, and Matplotlib takes its inside for free space.
    is_wide = not request.table.batch and isinstance(summary_of(band).fit, Calibration)
    return on_one_axes(request, place="upper left" if is_wide else "best")
