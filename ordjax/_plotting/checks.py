"""The data of a comparison among their replicates. Importing this loads NumPyro."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ordjax._plotting.canvas import COLOURS, finish, scatter
from ordjax._plotting.layouts import Request
from ordjax._results.base import summary_of
from ordjax.bayes import Comparison

# So many replicates place a 2.5% quantile to about a tenth of a standard deviation.
_REPLICATES = 500
# More bars than this merge, and fewer outcomes of 0 or 1 are not worth averaging.
_MAX_BARS, _FEW_OUTCOMES = 2000, 30


def plot_check(request: Request) -> Axes:
    """Each observation against the middle 50% and 95% of its replicates, in order of their means."""
    if not isinstance(request.result, Comparison):
        raise ValueError('kind="check" needs a posterior. Plot ordjax.bayes.compare(fit).')
    values, replicates = summary_of(request.result).replicates(_REPLICATES)
    values, replicates, name = values.ravel(), replicates.reshape(len(replicates), -1), "observations"
    ranks = np.argsort(replicates.mean(axis=0))[: np.isfinite(values).sum()]
    rows = np.vstack([values, replicates])[:, ranks]
    if len(ranks) > _FEW_OUTCOMES and np.isin(rows, (0, 1)).all():  # One such outcome is never a surprise.
        runs = np.array_split(rows, math.isqrt(len(ranks)), axis=1)
        rows, name = np.stack([run.mean(axis=1) for run in runs], axis=1), "averages of observations"
    lower, first, third, upper = np.quantile(rows[1:], [0.025, 0.25, 0.75, 0.975], axis=0)
    outside, x = ((rows[0] < lower) | (rows[0] > upper)).sum(), 1 + np.arange(len(lower))
    ax, shown = request.one_axes(), slice(None, None, -(-len(x) // _MAX_BARS))
    for low, high, alpha, share in ((lower, upper, 0.25, 95), (first, third, 0.5, 50)):
        bars = ax.vlines(x[shown], low[shown], high[shown], COLOURS[0], label=f"{share}% of replicates")
        bars.set(alpha=alpha, linewidth=min(10, 250 / len(x[shown])), zorder=1)
    scatter(ax, x, rows[0], request.label or "data", colour="black")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=f"{name}, in order of their predicted means", ylabel="value")
    finish(ax, f"Posterior predictive check: {outside:,} of {len(x):,} outside the 95%", request.table.alerts)
    return ax
