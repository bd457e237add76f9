"""Isotonic distributional regression: the distribution of a response, stochastically ordered in `x`."""

import functools
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, deliver, on_host, ops, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.curves.quantiles import fit_quantile
from ordjax._estimators.distributions.crps import crps
from ordjax._estimators.distributions.threshold_tree import ThresholdTree, build_tree, mixture_at
from ordjax._estimators.functions.evaluation import fraction_between, in_pieces, over_batch
from ordjax._estimators.functions.function import Function
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.quantile_ties import lowered
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out
from ordjax._estimators.functions.samples import compiled_sparingly, fit_rows, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_weights
from ordjax._inputs.checks import Checks, check_option, nan_if, without_gradient
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.rowwise import align, over_rows
from ordjax._kernels.search import count_before, take
from ordjax._kernels.shortcuts import upper_bound
from ordjax._kernels.sort import argsort
from ordjax._results.base import empty_of
from ordjax._results.tables import Table

_TABLE_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
# float32 numbers the leaves, and int32 the versions, of this many rows.
_MAX_ROWS = 1 << 24


class ConditionalDistribution(Function):
    """The result of `distributional_regression`, with `cdf(x, y)`, `quantile(x, q)` and `crps(x, y)`.

    The two arguments of each method broadcast against each other. For a batch, their last axis lists the
    points and their other axes broadcast against the batch. NaN gives NaN.
    """

    # Its knots are the sorted responses.
    _response: Function
    _tree: ThresholdTree
    # For each row, in the order of `_knots`: its leaf, its place among the responses, and its weight.
    _leaves: Array
    _ranks: Array
    _weights: Array
    _increasing: bool = static()

    def __call__(self, x: ArrayInput, y: ArrayInput) -> jax.Array:
        """The same as `cdf`."""
        return self.cdf(x, y)

    @public
    def cdf(self, x: ArrayInput, y: ArrayInput) -> jax.Array:
        """The probability, given `x`, of a response at most `y`."""
        return deliver(self._at_pairs("_cdf", x, *self._response._read_points(y, "y")), self._dtype)

    @public
    def quantile(self, x: ArrayInput, q: ArrayInput) -> Array:
        """The smallest `y` with `cdf(x, y) >= q`, which is one of the observed responses.

        `q=0` gives the point where the distribution starts.
        """
        response = self._response
        return response._show(self._at_pairs("_quantile", x, response._prepared(), self._read_levels(q)))

    @public
    def crps(self, x: ArrayInput, y: ArrayInput) -> jax.Array:
        """The continuous ranked probability score of the forecast at `x` for the outcome `y`.

        It is the integral of `(cdf(x, t) - (y <= t))**2` over `t`, in the units of `y`; smaller is better.
        Under a transform its time grows with the rows times the points, which may be at most 10^9.
        """
        return deliver(
            self._at_pairs("_crps", x, *self._response._read_points(y, "y")), self._dtype, "The score"
        )

    def _at_pairs(self, method: str, x: ArrayInput, response: Function, second: Coordinates | Array) -> Any:
        function, x = self._read_points(x, "x")
        shapes = [jax.tree.leaves(points)[0].shape for points in (x, second)]
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            name = "q" if method == "_quantile" else "y"
            raise ValueError(
                f"x has shape {shapes[0]} and {name} has shape {shapes[1]}, which do not broadcast. Give one "
                f"{name} for each x, or pass x as a column, x[:, None], for every combination."
            ) from None
        return _apply(type(self)(**{**vars(function), "_response": response}), (x, second), method=method)

    def _neighbours(self, x: Coordinates) -> tuple[Array, Array]:
        """The leaves `(2, q)` on each side of the points, and how far these are from one to the other."""
        passed = count_before(self._knots, x)
        is_between = (passed > 0) & (passed < self._leaves.shape[0])
        fraction = fraction_between(take(self._knots, passed - 1), x, take(self._knots, passed), is_between)
        leaves = take(self._leaves, xp.stack([passed - 1, passed]))
        return leaves, xp.where(fraction > 1, 1, fraction).astype(self._weights.dtype)

    def _cdf(self, x: Coordinates, y: Coordinates) -> Array:
        return mixture_at(self._tree, *self._neighbours(x), count_before(self._response._knots, y))

    def _quantile(self, x: Coordinates, levels: Array) -> Coordinates:
        tree, (leaves, fraction) = ops.stop_gradient((self._tree, self._neighbours(x)))
        levels = xp.maximum(lowered(levels), xp.finfo(levels.dtype).tiny)
        last = self._leaves.shape[0] - 1
        steps = last.bit_length()

        def halve(step: int, short: Array) -> Array:
            trial = xp.minimum(short + (1 << (steps - 1 - step)), last)
            return xp.where(mixture_at(tree, leaves, fraction, trial) < levels, trial, short)

        return take(self._response._knots, ops.fori_loop(np.int32(0), np.int32(steps), halve, 0 * leaves[0]))

    def _crps(self, x: Coordinates, y: Coordinates) -> Array:
        return crps(self._tree, self._response._knots, *self._neighbours(x), y)

    def _responses(self, ranks: Array) -> np.ndarray:
        return np.take_along_axis(self._response._positions(), np.asarray(ranks), -1)

    def _summarise(self) -> FunctionSummary:
        summary = super()._summarise()
        return summary._replace(
            x=summary.knots,
            y=self._responses(self._ranks),
            weights=np.asarray(self._weights),
            response=self._response._name,
            increasing=self._increasing,
        )

    def _table(self) -> Table:
        leaves, own_ranks, weights = (np.asarray(x) for x in (self._leaves, self._ranks, self._weights))
        ranks = _quantile_ranks(leaves, own_ranks, weights, self._increasing)
        steps = (ranks if self._increasing else self._leaves.shape[-1] - ranks).sum(axis=-2) + 1
        direction = "increasing" if self._increasing else "decreasing"
        alert = (
            f"The data plainly contradict that {self._response._name} is {direction} in {self._name}. "
            f"Try increasing={not self._increasing}."
        )
        return self._knot_table(
            f"Quantiles of {self._response._name}, stochastically {direction} in {self._name}",
            {},
            steps=steps,
            positions={f"{q:.0%}": self._responses(ranks[..., i, :]) for i, q in enumerate(_TABLE_LEVELS)},
            facts={"observations": np.count_nonzero(self._weights, axis=-1)},
            alerts=[alert] * _falls(leaves, self._responses(own_ranks), weights.astype(float)),
        )


def _falls(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> bool:
    """Whether in some row the covariance of the ranks is more than four standard errors below zero."""

    def centred_ranks(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        tie = np.unique(values, return_inverse=True)[1]
        masses = np.bincount(tie, shares)
        return (np.cumsum(masses) - masses / 2 - 0.5)[tie]

    for row in np.ndindex(x.shape[:-1]):
        shares = weights[row] / weights[row].sum()
        a, b = centred_ranks(x[row], shares), centred_ranks(y[row], shares)
        terms = shares * a * b
        # The second term of the bound keeps rounding from counting, where `x` or `y` is constant.
        if terms.sum() < -4 * np.sqrt(terms @ terms) - 1e-9:
            return True
    return False


@public
def _quantile_ranks(leaves: np.ndarray, ranks: np.ndarray, weights: np.ndarray, increasing: bool) -> Array:
    """`(..., levels, n)`. At all the knots together, isotonic quantile regression is the quicker way."""
    step = 1 if increasing else -1

    def of_row(leaves: Array, ranks: Array, weights: Array) -> Array:
        may_cut = np.append(leaves[1:] != leaves[:-1], True)
        fits = [fit_quantile(ranks, weights, may_cut, np.asarray(q)) for q in _TABLE_LEVELS]
        return np.array(fits, int)

    rows = (part[..., ::step] for part in (leaves, ranks.astype(float), weights.astype(float)))
    return over_rows(of_row, *rows)[..., ::step]


@compiled_sparingly("method", for_batches=False)
def _apply(function: ConditionalDistribution, points: Any, *, method: str) -> Any:
    def of_row(row: ConditionalDistribution, points: Any) -> Any:
        def at(points: Any) -> Any:
            points = without_gradient(points, empty_of(row), axes=0)
            x, second = (jax.tree.leaves(part)[0] for part in points)
            bad = xp.isnan(row._knots.value[0]) | xp.isnan(x) | xp.isnan(second)
            return jax.tree.map(lambda part: nan_if(part + zero, bad, axes=0), getattr(row, method)(*points))

        # Through this zero, a bad row's gradient is NaN even in data on which the answer is flat.
        data = () if on_host() else (row._knots.value, row._response._knots.value, row._weights)
        zero = sum((0 * part).sum().astype(row._weights.dtype) for part in data)
        shape, flat = points[0].value.shape, jax.tree.map(xp.ravel, points)
        answer = at(flat) if method == "_crps" else in_pieces(at, flat)
        return jax.tree.map(lambda part: part.reshape(shape), answer)

    leaves, structure = jax.tree.flatten(points)
    return over_batch(
        of_row, function._batch_shape(), function, jax.tree.unflatten(structure, align(*leaves))
    )


def _sort_row(
    x: Coordinates, y: Coordinates, weights: Array | None, *, increasing: bool
) -> tuple[Fields, Coordinates, Array, Array]:
    """The fields but the tree, and then the rows in the order of their response."""
    sample, y = sort_sample(x, weights, y)
    leaves = xp.cumsum(xp.append(False, sample.ties[1:] != sample.ties[:-1]), dtype=np.int32)
    leaves, weights = leaves if increasing else leaves[-1] - leaves, sample.weights_or_ones(y.value)
    order = argsort(*jax.tree.leaves(y), stable=False)
    ranks = ops.at(xp.zeros_like(leaves))[order].set(xp.arange(order.shape[0], dtype=np.int32))
    fields = {"_knots": sample.x, "_leaves": leaves, "_ranks": ranks, "_weights": weights}
    y, leaves, weights = take((y, leaves, weights), order)
    return fields, y, leaves, weights


@compiled_sparingly("increasing", for_batches=False)
def _fit(bad: Array, *data: Coordinates | Array | None, increasing: bool) -> tuple[Fields, Coordinates]:
    fields, y, leaves, weights = fit_rows(functools.partial(_sort_row, increasing=increasing), bad, *data)
    depth = upper_bound(leaves, leaves.shape[-1] - 1).bit_length()
    build: Any = functools.partial(build_tree, depth=depth)
    return {**fields, "_tree": over_rows(build, leaves, weights, y.value)}, y


@tabular("x", "y", "weights")
@public
def distributional_regression(
    x: ArrayInput,
    y: ArrayInput,
    weights: ArrayInput | None = None,
    *,
    increasing: bool = True,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> ConditionalDistribution:
    """The whole distribution of `y` given `x`, assuming only that `y` tends to rise, or fall, with `x`.

    For each threshold `t`, `F(t | x)` is the weighted least-squares fit of `y <= t` that decreases in `x`.
    Among stochastically ordered distributions, it has the smallest mean CRPS on the data (Henzi, Ziegel and
    Gneiting 2021). It is a step function of `t`, linear in `x` between the observed values, and constant
    beyond them. The fit takes O(n log² n) time and O(n log n) memory. Its answers are differentiable in the
    data, the weights and the new points.

    Args:
        x: Array, dates or durations, in any order. Equal ones share a distribution. Axes before the last
            are a batch.
        y: The response at each `x`: numbers, which may tie.
        weights: Not negative. Zero marks a missing entry, whose `x` and `y` may be NaN.
        increasing: Whether a larger `x` goes with a larger `y`.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        The fit, with `cdf(x, y)`, `quantile(x, q)` and `crps(x, y)`, whose two arguments broadcast.

    Examples:
        >>> fit = oj.distributional_regression([1, 2, 3, 4], [10, 30, 20, 40])
        >>> print(fit.cdf(2, [10, 20, 30]), fit.quantile([1, 2, 4], 0.9), fit.crps(2, 20))
        [0.  0.5 1. ] [10. 30. 40.] 2.5
    """
    check_alignment(x=x, y=y, weights=weights)
    check_option("increasing", increasing, (True, False))
    name, response = column_name(x, "x"), column_name(y, "y")
    x, x_mask, x_scale = as_coordinates(x, "x", beside=y)
    y, y_mask, y_scale = as_coordinates(y, "y", kind="number")
    dtype = y.value.dtype
    weights = None if weights is None else as_weights(weights, "weights", dtype)
    if (rows := check_shapes({"x": x.value, "y": y.value}, weights=weights)[-1]) > _MAX_ROWS:
        raise ValueError(
            f"x has {rows:,} entries, but the limit is {_MAX_ROWS:,}. Round x and y, and give each distinct "
            "pair once, with its count as its weight."
        )
    weights = leave_out(weights, dtype, x_mask, y_mask)

    checks = Checks()
    checks.weighted(y.value, weights)
    check_positions(checks, x, weights, "x")
    fields, responses = _fit(checks.bad, *checks.cut(x, y, weights), increasing=bool(increasing))
    return ConditionalDistribution._from_fit(
        x_scale,
        y_scale.dtype,
        **fields,
        is_empty=checks.empty,
        _response=Function._from_fit(y_scale, _knots=responses, _name=response),
        _increasing=bool(increasing),
        _name=name,
    )
