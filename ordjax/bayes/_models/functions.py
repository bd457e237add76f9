"""What the posteriors of functions share: values at a few points, from which a draw is known everywhere."""

import math

import jax
import numpy as np

from ordjax._backend import route
from ordjax._core.labels import Labels
from ordjax._estimators.functions import Function
from ordjax._inputs.coordinates import Coordinates
from ordjax._inputs.objects import in_zone
from ordjax._results.base import Result, summary_of
from ordjax.bayes._models.base import Problem

# With more observations ArviZ gets their totals by cell, since it holds a number for each draw and row.
MAX_ROWS = 5000


class FunctionProblem(Problem):
    """A fitted `function`, whose means are its values at `points`. The data lie within `span`.

    Positions are the numbers that stand for them, even if they are dates.
    """

    function: Function
    points: np.ndarray
    span: tuple[float, float]

    def at(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The functions with the values `(draws, points)`, at positions `(n,)`."""
        return joined(means, self.points, x)

    def at_draws(self, means: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The same, for values with any leading axes and positions of any shape."""
        with route():
            values = self.at(means.reshape(-1, means.shape[-1]), x.ravel())
        return np.where(np.isnan(x), np.nan, values.reshape(means.shape[:-1] + x.shape))

    def unrestricted_at(self, x: np.ndarray) -> np.ndarray:
        """The unrestricted estimate at positions."""
        return self.at_draws(self.unrestricted, x)

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        return self.at_draws(sites["mean"], summary_of(self.function).numbers(new))  # type: ignore[arg-type]


def joined(values: np.ndarray, knots: np.ndarray, x: np.ndarray, *, is_stepped: bool = False) -> np.ndarray:
    """Rows of `values` at `x`: linear between the knots or level up to the next, and level beyond them."""
    place = np.interp(np.nan_to_num(x), knots, np.arange(len(knots)))
    before = np.maximum(np.searchsorted(knots, x, "right") - 1, 0)
    low, high = values[:, before], values[:, np.minimum(before + 1, len(knots) - 1)]
    return low if is_stepped else low + (place - before) * (high - low)


def evenly_by_rank(values: np.ndarray, count: float) -> np.ndarray:
    """At most `count` of the distinct `values`, from the least to the greatest."""
    distinct = np.unique(values)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, math.ceil(count)).round().astype(int))]


def labels_at(function: Function, points: np.ndarray) -> Labels:
    """Positions as the numbers, dates or durations that the user knows."""
    summary = summary_of(function)
    return Labels(summary.name, in_zone(Coordinates(points).to_numpy(summary.kind), summary.zone))


def values_at(function: Function, points: np.ndarray) -> np.ndarray:
    """The estimate at positions."""
    return np.asarray(function(labels_at(function, points).values), float)  # type: ignore[operator]


def function_fields(function: Function, points: np.ndarray, data: np.ndarray, subject: str) -> dict:
    """The fields of a `FunctionProblem` that follow from the fit and the positions of its sorted `data`."""
    return {
        "subject": subject,
        "dtype": np.dtype(jax.dtypes.canonicalize_dtype(summary_of(function).dtype)),
        "index": (labels_at(function, points),),
        "mle": values_at(function, points),
        "function": function,
        "points": points,
        "span": (data[0], data[-1]),
    }
