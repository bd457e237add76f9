"""Pictures of the Bayesian results. Importing this loads NumPyro."""

import dataclasses
import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from ordjax._plotting.canvas import GREY, SIZE, Pen, along, along_groups, finish, new_axes, plain
from ordjax._plotting.layouts import Request, draw, layout, on_one_axes
from ordjax._plotting.means import Band, draw_band
from ordjax._results.base import summary_of, table_of
from ordjax.bayes import BayesFactor, BenchmarkDose, Comparison, Posterior


@draw.register
def _draw_comparison(comparison: Comparison, ax: Any, pen: Pen) -> None:
    """The picture of its fit, with the posterior's band."""
    fit, across = summary_of(comparison).fit, summary_of(comparison).across()
    columns = table_of(comparison).columns if across is None else across[1]
    band = Band(*(np.asarray(columns[name]) for name in Band._fields))
    if across is None:
        draw(fit, ax, pen, band)
        return
    draw(fit, ax, pen)
    name, x = across[0].name, across[0].values
    draw_band(ax, along(ax, name, x), band, pen)
    if not pen.is_alone:  # Its colour is that of the member's MLE.
        ax.lines[-1].set(linestyle="--", linewidth=1.2)


@layout.register
def _layout_comparison(comparison: Comparison, request: Request) -> Axes | np.ndarray:
    return layout(summary_of(comparison).fit, request)


def read_target(result: object, target: float) -> float:
    """`target` as a number, for a result whose picture can show it."""
    if not isinstance(result, Posterior):
        raise ValueError(
            f"target needs a result of bayes.posterior; got {type(result).__name__}. Leave it out."
        )
    if np.ndim(target) or np.asarray(target).dtype.kind not in "iuf" or not np.isfinite(target):
        raise ValueError(f"target must be one finite number, in the units of the means; got {target!r}.")
    return float(target)


@layout.register
def _layout_posterior(posterior: Posterior, request: Request) -> Axes:
    """The means, and below them panels for where they step and for which exceed the target."""
    ax, has_target, steps, chances = request.ax, request.target is not None, None, None
    has_steps = summary_of(posterior).has_ties and posterior.step_probability.shape[-1] > 0
    if ax is None and (extra := has_steps + has_target):
        ax = new_axes(
            1 + extra, size=(SIZE[0], 3.8 + 1.2 * extra), sharex=True, height_ratios=[3] + [1] * extra
        )
    if np.shape(ax) == (2,):
        ax, steps, chances = (ax[0], None, ax[1]) if has_target else (ax[0], ax[1], None)
    elif has_target and np.shape(ax) == (3,):
        ax, steps, chances = ax
    painter = functools.partial(_draw_posterior, steps=steps, chances=chances, target=request.target)
    return on_one_axes(dataclasses.replace(request, ax=ax), painter=painter)


def _draw_posterior(
    posterior: Posterior, ax: Axes, pen: Pen, steps: Axes | None, chances: Axes | None, target: float | None
) -> None:
    """The posterior mean in its bands, over the data and the MLE unless `ax` shows something already."""
    summary, is_first = summary_of(posterior), not ax.lines
    x = along_groups(ax, summary.labels)
    if target is not None:
        ax.axhline(target, color=GREY, linestyle="--", linewidth=1, label=f"target, {target:.12g}")
    if summary.data is not None and (is_first or not pen.is_alone):
        means, mle, weights = map(np.asarray, summary.data)
        pen.points(ax, x, means, weights=weights)
        if pen.is_alone:
            ax.plot(x[weights != 0], mle[weights != 0], drawstyle="steps-mid", **Pen().line(ax, "MLE"))
    lower, upper, *quartiles = np.asarray(posterior.quantile([0.025, 0.975, 0.25, 0.75]))
    draw_band(ax, x, Band(np.asarray(posterior.mean), lower, upper), pen)
    colour = ax.lines[-1].get_color()
    if pen.is_alone:
        ax.fill_between(x, *quartiles, color=colour, alpha=0.35, linewidth=0, label="50% interval")
    ax.set_ylabel(plain(summary.quantity))

    panels = [panel for panel in (steps, chances) if panel is not None]
    for above, panel in zip([ax, *panels], panels, strict=False):
        along_groups(panel, summary.labels)
        above.set_xlabel("")
        panel.set_ylim(0, 1.05)
        finish(panel, "", legend=False)
    if steps is not None:
        _draw_steps(steps, x, posterior, pen, colour)
    if chances is not None:
        _draw_dots(chances, x, 1 - np.asarray(posterior.cdf(target)), pen, colour)
        chances.set_ylabel(f"probability\nabove {target:.12g}")


def _draw_dots(ax: Axes, x: np.ndarray, y: np.ndarray, pen: Pen, colour: ColorType) -> None:
    ax.plot(
        x, y, "o-", color=colour, markersize=3, linewidth=0.8, alpha=1 - 0.7 * pen.is_faint, clip_on=False
    )


def _draw_steps(below: Axes, x: np.ndarray, posterior: Posterior, pen: Pen, colour: ColorType) -> None:
    steps, firsts = np.asarray(posterior.step_probability), np.asarray(posterior.first_step_probability)
    if pen.is_alone:
        width = min(10, 120 / len(x) + 0.5)
        below.vlines(x[1:], 0, steps, colour, alpha=0.35, linewidth=width)
        below.vlines(x[1:], 0, firsts, colour, linewidth=width / 2)
        below.legend(
            below.collections[-2:],
            ["differs from the one before", "is the first to differ"],
            loc="lower right",
            bbox_to_anchor=(1, 0.97),
            ncols=2,
            borderaxespad=0,
            frameon=False,
            fontsize="small",
        )
    else:
        _draw_dots(below, x[1:], steps, pen, colour)
    below.set_ylabel("probability" if pen.is_alone else "probability\nof a step")


@draw.register
def _draw_benchmark_dose(dose: BenchmarkDose, ax: Axes, pen: Pen) -> None:
    """The posterior curve, and along the benchmark the dose's limits. An infinite one runs to the edge."""
    labels, quantity, means, band, target = summary_of(dose)
    x = along_groups(ax, labels)
    pen.points(ax, x, means)
    draw_band(ax, x, Band(*band), pen)
    colour, label = (
        ("black", "benchmark dose and limits") if pen.is_alone else (ax.lines[-1].get_color(), None)
    )
    limits = np.clip(
        np.array([dose.lower, dose.estimate, dose.upper], float), min(x[0], 0), x[-1] + np.ptp(x) / 20
    )
    if pen.is_alone:
        ax.axhline(float(target), color=GREY, linestyle="--", linewidth=1, label="benchmark")
    ax.plot(
        limits,
        [target] * 3,
        "o-",
        color=colour,
        markevery=[1] * bool(np.isfinite(dose.estimate)),
        label=label,
    )
    ax.set_ylabel(plain(quantity))


@draw.register
def _draw_bayes_factor(factor: BayesFactor, ax: Axes, pen: Pen) -> None:
    """The factor on a logarithmic scale, where the bars of several factors stack."""
    value, error = float(factor.log_value) / np.log(10), float(factor.error) / np.log(10)
    row = len(ax.containers)
    style = pen.line(ax, "Bayes factor")
    ax.plot([0, value], [row, row], **{**style, "linewidth": 10, "solid_capstyle": "butt"})
    ax.errorbar(value, row, xerr=2 * error, color="black", capsize=4)
    text = f"{10**value:.3g}" if abs(value) < 300 else f"10^{value:.0f}"
    ax.annotate(text, (np.nan_to_num(value), row), (0, 10), textcoords="offset points", ha="center")
    if (ceiling := summary_of(factor)) is not None:
        end = ceiling / np.log(10)
        ax.annotate(
            "near its ceiling", (end, row), (8, 0), textcoords="offset points", va="center", color=GREY
        )
    ax.axvline(0, color=GREY, linewidth=1)
    reach = max(2, 1.7 * np.nanmax(np.abs([0, *ax.dataLim.intervalx])))
    ax.set(xlim=(-reach, reach), ylim=(-1, row + 1), yticks=[])
    ax.set_xlabel("log₁₀ of the Bayes factor; positive values favour the order")
    ax.spines["left"].set_visible(False)


@layout.register
def _layout_bayes_factor(_: BayesFactor, request: Request) -> Axes:
    return on_one_axes(request, size=(SIZE[0], min(1.6 + 0.4 * request.count, 8)))
