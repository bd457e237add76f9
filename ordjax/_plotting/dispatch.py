"""`plot`, which hands each result to the picture that is registered for its class."""

import importlib
import sys
from typing import Any

from matplotlib.axes import Axes

from ordjax._estimators.functions import StepCDF
from ordjax._inputs.checks import check_option
from ordjax._plotting import distributions, effects, evidence, functions, means  # noqa: F401  They register.
from ordjax._plotting.canvas import finish, new_axes
from ordjax._plotting.layouts import Request, layout
from ordjax._results.base import Result, is_concrete, member_of, summary_of, table_of
from ordjax._results.uneven import UnevenBatch


def _plot_pair(pair: tuple[StepCDF, StepCDF], ax: Axes | None, label: str | None) -> Axes:
    ax = new_axes() if ax is None else ax
    finish(ax, "Distribution functions of two ordered samples")
    names = [summary_of(member_of(cdf, (0,)) if isinstance(cdf, UnevenBatch) else cdf).name for cdf in pair]
    is_named = names[0] != names[1]
    for cdf, name in zip(pair, names if is_named else ("smaller", "larger"), strict=True):
        plot(cdf, ax, label=name if label is None else f"{label}: {name}")
    if is_named:
        ax.set_xlabel("value")
    return ax


def plot(
    result: Any, ax: Any = None, *, kind: str = "auto", label: str | None = None, target: float | None = None
) -> Any:
    """Draw any result of ordjax.

    A fit of means shows its data and the MLE as steps, or as a heat map on a grid, and a comparison adds the
    posterior band. An exact posterior has the probabilities of its steps in a second panel. A distribution
    function stands beside its reference or its data, a calibration is a reliability diagram, and a test shows
    its statistic on the null distribution. A batch draws its first 100 estimates together, each with its data
    in its own colour if they are few. Subgroups of a two-way table get a panel each. Labelled tests show each
    p-value, and many tests a histogram. A regression has a panel for each shaped term, with its partial
    residuals. A test against a control shows each group's difference, and marks those that are significant.

    Args:
        result: Any result, or the pair from `ordered_cdfs`.
        ax: Matplotlib axes to draw on, in a colour of its own beside what ordjax drew there before.
            Multivariate means take one for each variable, or divide a single one. A result of
            `bayes.posterior` takes further ones for its steps and its target. By default a new figure.
        kind: `"cumulative_sum"` draws, for increasing or decreasing means, the cumulative sum diagram with
            its convex minorant or concave majorant, whose slopes are the fit without bounds.
            `"check"` draws, for a result of `bayes.compare`, the data among their replicates.
        label: The estimate's name in the legend.
        target: For a result of `bayes.posterior`, a value to mark. A panel below gives the probability
            that each mean is above it.

    Returns:
        The axes. For multivariate means or a batch of two-way tables, an array of panels, by default the
        first 16.

    Examples:
        >>> fit = oj.mle([1, 4, 3, 9], groups=[0, 10, 20, 40], family="binomial", trials=10)
        >>> oj.plot(fit).get_ylabel()
        'probability'
    """
    check_option("kind", kind, ("auto", "cumulative_sum", "check"))
    # Their pictures load NumPyro, so they wait until a Bayesian result can exist.
    if "ordjax.bayes" in sys.modules or target is not None:
        posteriors = importlib.import_module("ordjax._plotting.posteriors")
        target = None if target is None else posteriors.read_target(result, target)
    is_pair = isinstance(result, tuple | list) and [*map(type, result)] in ([StepCDF] * 2, [UnevenBatch] * 2)
    if is_pair and kind == "auto":
        return _plot_pair((result[0], result[1]), ax, label)
    if not isinstance(result, Result):
        raise TypeError(
            "plot takes a result of ordjax, such as that of mle or isotonic_curve; "
            f"got {type(result).__name__}."
        )
    if not is_concrete(result):
        raise ValueError(
            "plot needs concrete values. Return the result from jit or vmap, and plot it outside."
        )
    request = Request(result, table_of(result), ax, label, target)
    if kind == "check":
        return importlib.import_module("ordjax._plotting.checks").plot_check(request)
    return means.plot_cumulative_sums(request) if kind == "cumulative_sum" else layout(result, request)
