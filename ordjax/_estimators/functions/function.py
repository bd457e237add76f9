"""Results that are functions: they evaluate at any points, and distributions give quantiles.

A subclass writes its methods for one problem and for points of any shape, and the base maps them over
the batch. Knots are sorted and may repeat, so a result's shape depends on the size of the data alone.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, in_working_type, on_host, ops, public, xp
from ordjax._backend.warn import warn
from ordjax._core.records import static
from ordjax._estimators.functions.pairs import KnotFields
from ordjax._estimators.quantile_ties import from_float32, lowered
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.checks import Checks, spoil
from ordjax._inputs.coordinates import (
    Coordinates,
    Scale,
    as_coordinates,
    exceeds_float32,
    round_to_float32,
    round_to_pairs,
)
from ordjax._inputs.objects import in_zone
from ordjax._kernels.search import count_before, take
from ordjax._results.base import Result
from ordjax._results.tables import KNOT, Table

# A plain call evaluates this many points at a time, so that the intermediate arrays stay in the cache.
_PIECE = 32_768


def in_pieces(function: Callable[[Any], Any], points: Any) -> Any:
    """`function` of a pytree of arrays with one axis, whose entries it treats one by one."""
    size = jax.tree.leaves(points)[0].shape[0]
    if not on_host() or size <= _PIECE:
        return function(points)
    pieces = [
        function(jax.tree.map(lambda x, i=i: x[i : i + _PIECE], points)) for i in range(0, size, _PIECE)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)


def fraction_between(left: Coordinates, point: Coordinates, right: Coordinates, between: Array) -> Array:
    """How far from `left` to `right` each point is, or 0 unless it is `between` them.

    Next to an infinite end it is the limit: every finite point is at the other end.
    """
    if on_host():
        gap = right.value - left.value
        if np.isfinite(gap).all():
            return xp.where(between, (point.value - left.value) / gap, 0)
    is_open, is_endless = left.value == -np.inf, right.value == np.inf
    limit = xp.where(between & is_open & (point.value > -np.inf), xp.where(is_endless, 0.5, 1), 0)
    between = between & ~is_open & ~is_endless
    # Scaling by a power of two keeps differences of huge knots finite, and of tiny ones from vanishing.
    size = ops.stop_gradient(xp.maximum(abs(left.value), abs(right.value)))
    scale = xp.where(size > 2.0**40, 2.0**-64, xp.where(size < 2.0**-40, 2.0**64, 1)).astype(size.dtype)
    left, point, right = jax.tree.map(lambda x: xp.where(between, x, 0) * scale, (left, point, right))
    gap = right.minus(left)
    return point.minus(left) / xp.where(gap == 0, 1, gap) + limit.astype(gap.dtype)


def over_batch(function: Callable[[Any, Any], Any], batch: tuple[int, ...], rows: Any, points: Any) -> Any:
    """`function(row, points)` for each row of a pytree whose leaves start with the axes `batch`.

    The last axis of the points lists them, and their other axes broadcast against the batch.
    """
    if not batch:
        return function(rows, points)
    given = jax.tree.leaves(points)[0].shape
    try:
        shape = np.broadcast_shapes(batch, given[:-1])
    except ValueError:
        raise ValueError(
            f"The points have shape {given}, which does not match the batch {batch} of functions. "
            "Give one list of points, or one for each function."
        ) from None
    extra = len(shape) - len(batch)

    if on_host():
        rows = jax.tree.map(lambda x: np.broadcast_to(x, shape[extra:] + x.shape[len(batch) :]), rows)
        points = jax.tree.map(lambda x: np.broadcast_to(x, shape + given[-1:]), points)
    else:
        rows, points = _spread(rows, batch, points, given, extra)
    for _ in batch:
        function = ops.vmap(function, in_axes=(0, extra), out_axes=extra)
    return function(rows, points)


def _spread(
    rows: Any, batch: tuple[int, ...], points: Any, given: tuple[int, ...], extra: int
) -> tuple[Any, Any]:
    def model(tree: Any, axes: int) -> Array:
        nothing = xp.zeros_like(jax.tree.leaves(tree)[0], dtype=bool)
        return nothing[(..., *[0] * (nothing.ndim - axes))] if nothing.size else nothing.any(axis=-1)

    def spread(x: Any, over: Array, own_axes: int) -> Array:
        return xp.where(over[(..., *[None] * own_axes)], x, x)

    # Selecting broadcasts both the shape and the sharding, which `vmap` needs to be the same.
    whole = model(rows, len(batch)) & model(points, len(given[:-1]))
    rows = jax.tree.map(lambda x: spread(x, whole.any(tuple(range(extra))), x.ndim - len(batch)), rows)
    return rows, jax.tree.map(lambda x: spread(x, whole, len(given[-1:])), points)


@compiled(static_argnames="method")
def _apply(function: "Function", points: Coordinates | Array, method: str) -> Any:
    def of_row(row: Function, points: Any) -> Any:
        bad = xp.isnan(row._knots.value[0]) | xp.isnan(jax.tree.leaves(points)[0])
        answer = getattr(row, method)(points)
        return (
            answer if on_host() and not bad.any() else jax.tree.map(lambda x: spoil(x, bad, axes=0), answer)
        )

    batch, first = function._knots.value.shape[:-1], jax.tree.leaves(points)[0]
    if batch or not on_host() or first.size <= _PIECE or method in function._IN_ONE_PASS:
        return over_batch(of_row, batch, function, points)
    answer = in_pieces(functools.partial(of_row, function), jax.tree.map(np.ravel, points))
    return jax.tree.map(lambda part: part.reshape(first.shape), answer)


def _over_positions(function: Callable[[Coordinates], Any], fields: dict[str, Any]) -> dict[str, Any]:
    return {name: function(x) if isinstance(x, Coordinates) else x for name, x in fields.items()}


def _as_shown(values: Any, dtype: np.dtype) -> np.ndarray:
    """A column of a table in the result's type, if that can hold it."""
    values = np.asarray(values)
    return values if exceeds_float32(values).any() else values.astype(jax.dtypes.canonicalize_dtype(dtype))


class FunctionSummary(NamedTuple):
    """What a concrete function tells the layers above it. Arrays are NumPy's, `(..., n)`, and sorted.

    Attributes:
        name: Of its argument.
        knots: Array, dates or durations, which may repeat.
        values: At the knots: of the curve, the rate or the distribution function.
        dtype: The type of its answers.
        x: The positions of the data, if it keeps any. `y` is their response, or their count of events, and
            `weights` their weight or trials: zero for a missing entry, and None for ones.
        response: The name of the values.
        increasing: The direction of a curve, a rate or a hazard's average.
        ages: The knots as numbers, for a function that curves between them; `at` evaluates it at such.
        reference: The known distribution function that it stays on one side of.
        lower: For each knot, the lower end of the interval in which the jump there may lie.
        zone: The time zone in which to show dates, which are in UTC here.
    """

    name: str
    knots: np.ndarray
    values: np.ndarray
    dtype: np.dtype
    x: Any = None
    y: Any = None
    weights: Any = None
    response: str = "MLE"
    increasing: bool = True
    ages: Any = None
    at: Any = None
    reference: Any = None
    lower: Any = None
    zone: Any = None


class Function(Result):
    """A function of one variable, or a batch of them. The knots of a bad row are NaN.

    After a plain call its private arrays are NumPy's, in float64, whatever the types of its answers.
    """

    _knots: Coordinates
    _name: str = static(default="x")
    _kind: str = static(default="number")
    _zone: Any = static(default=None)
    # The types in which it returns values, and positions.
    _dtype: np.dtype = static()
    _position_type: np.dtype = static()

    # The methods that make no intermediate arrays, and so take all the points of a plain call at once.
    _IN_ONE_PASS: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _from_fit(cls, scale: Scale, dtype: np.dtype | None = None, /, **fields: Any) -> Self:
        """The result of a fit to positions on `scale`. Its values have `dtype`, or else their type."""
        if on_host() and scale.has_rest:
            fields = _over_positions(Coordinates.parted, fields)
        dtype = scale.dtype if dtype is None else dtype
        return cls(**fields, _kind=scale.kind, _zone=scale.zone, _dtype=dtype, _position_type=scale.dtype)

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        knots = fields["_knots"]
        if knots.rest is None and knots.value.dtype == np.float32 and cls._lost_knots(fields):
            warn(
                "An earlier version saved this result in float64, and JAX cut it to float32. That "
                'moved or merged its knots. Load it after jax.config.update("jax_enable_x64", True), and '
                "save it again: the new file works in both precisions.",
                RuntimeWarning,
            )
        dtype = fields.get("_values", knots.value).dtype
        return {**fields, "_dtype": dtype, "_position_type": knots.value.dtype}

    @classmethod
    def _lost_knots(cls, fields: dict[str, Any]) -> bool:
        """Whether stored knots that are single float32 numbers cannot have been fitted as such."""
        return bool(fields["_kind"] != "number")

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        fields = super()._upgrade(version, fields)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(fields["_position_type"]))
        if dtype == fields["_position_type"]:
            return fields
        # It was saved with 64-bit types. Without them, only pairs take its digits into a transform.
        return _over_positions(lambda x: x.merged().parted(), fields) | {"_position_type": dtype}

    def __getstate__(self) -> dict[str, Any]:
        return _over_positions(lambda x: x.map(np.asarray), super().__getstate__())

    def _batch_shape(self) -> tuple[int, ...]:
        return self._knots.value.shape[:-1]

    def _summarise(self) -> FunctionSummary:
        values = np.asarray(getattr(self, "_values", np.nan))
        return FunctionSummary(self._name, self._positions(), values, self._dtype, zone=self._zone)

    def _knot_fields(self, knots: Coordinates) -> KnotFields:
        return KnotFields(
            _knots=knots,
            _name=self._name,
            _kind=self._kind,
            _zone=self._zone,
            _dtype=self._dtype,
            _position_type=self._position_type,
        )

    def _essentials(self) -> dict[str, Any]:
        """The fields, less what evaluation does not need."""
        return {**vars(self), "_name": "", "_batch": (), "_left_out": 0}

    def _prepared(self, *, is_coarse: bool = False) -> Self:
        """Itself, as the current caller computes with it. `is_coarse` rounds the knots to their type."""

        def prepare(x: Any) -> Any:
            if not isinstance(x, Coordinates):
                is_numeric = isinstance(x, jax.Array | np.ndarray | np.generic) or hasattr(x, "_fields")
                return in_working_type(x, self._dtype) if is_numeric else x
            if on_host():
                return (Coordinates(x.value) if is_coarse else x).merged()
            return in_working_type(x, self._position_type)

        fields = {name: prepare(x) for name, x in self._essentials().items()}
        return type(self)(**{**fields, "_dtype": np.dtype(jax.dtypes.canonicalize_dtype(self._dtype))})

    def _apply(self, method: str, points: Any) -> Any:
        """Call the named method of single rows on the whole batch, in the working type. NaN gives NaN."""
        return _apply(self._prepared(), points, method)

    def _meet(self, x: Any, name: str) -> tuple[Self, Coordinates]:
        """Itself, prepared, and the user's points. They meet as finely as the coarser of the two allows."""
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(self._position_type))
        points, _, scale = as_coordinates(x, name, dtype=dtype, kind=self._kind, zone=self._zone)
        if on_host() and scale.has_rest:
            if self._knots.has_14_digits:
                points = round_to_pairs(points)
            elif self._knots.rest is None and self._position_type == np.float32:
                points = Coordinates(round_to_float32(points.value))
        return self._prepared(is_coarse=not scale.has_rest), points

    def _evaluate(self, method: str, x: Any, *others: Any, name: str | None = None) -> Array:
        """`_apply` at the user's points."""
        function, points = self._meet(x, "x")
        return deliver(_apply(function, (points, *others) if others else points, method), self._dtype, name)

    def _lowered(self, levels: Array) -> Array:
        """The levels less their rounding error, so that `quantile` undoes `cdf` where that is flat."""
        return lowered(levels)

    def _read_levels(self, q: Any) -> Any:
        levels = as_floats(q, "q", jax.dtypes.canonicalize_dtype(self._dtype))
        is_probability = (levels >= 0) & (levels <= 1)
        if is_traced(levels):
            return spoil(levels, ~is_probability, axes=0)
        Checks().require(is_probability, "q is a probability. Give it between 0 and 1.", q=levels)
        return from_float32(levels) if on_host() and getattr(q, "dtype", None) == np.float32 else levels

    def _positions(self, positions: Coordinates | None = None) -> np.ndarray:
        """The concrete knots, or other positions that it keeps, as they were given."""
        positions = self._knots if positions is None else positions
        values = positions.on_host(self._kind)
        is_narrow = positions.rest is None and self._kind == "number"
        return values.astype(self._position_type, copy=False) if is_narrow else values

    def _show(self, positions: Coordinates) -> Any:
        """Positions for the user: a JAX array, or a NumPy one where that would lose what they passed."""
        if is_traced(positions):
            if self._kind != "number":
                raise ValueError(
                    f"The answer is a {self._kind}, which a JAX transform cannot return. Call this outside "
                    "the transform, or fit to numbers, such as the days since the start."
                )
            return positions.value
        if on_host() and self._knots.has_14_digits:
            positions = positions.parted().map(lambda part: part.astype(np.float32))
        if self._kind != "number":
            return positions.on_host(self._kind)[()]
        if self._knots.rest is not None:
            knots = np.asarray(self._knots.value)
            ends = knots[..., [0, -1]].astype(float)
            if np.isinf(ends).any():
                finite = np.where(np.isinf(knots), np.nan, knots).astype(float)
                ends = np.stack([np.fmin.reduce(finite, -1), np.fmax.reduce(finite, -1)], -1)
            is_far = np.ptp(ends, axis=-1) < 1e-4 * np.abs(ends).max(axis=-1)
            is_blurred = is_far.any() and np.asarray(self._knots.rest).any()
            if is_blurred or (on_host() and exceeds_float32(positions.value).any()):
                return positions.on_host()[()]
        return deliver(positions.value, self._position_type)

    def _knot_table(
        self,
        title: str,
        columns: dict[str, Any],
        keep: Any = True,
        steps: Any = None,
        *,
        index: tuple[str, np.ndarray] | None = None,
        positions: dict[str, np.ndarray] | None = None,
        **rest: Any,
    ) -> Table:
        """A table of `columns` at the last of each set of equal knots, if `keep` holds there.

        If they make a step function with the values `steps`, it shows only the jumps. `index` is a name
        and labels to show in place of the knots, and `positions` are columns that keep all their digits.
        """
        knots = self._positions()
        name, labels = index or (self._name, knots)
        labels, ends = jax.tree.map(lambda x: in_zone(x, self._zone), (labels, positions or {}))
        columns = ends | {key: _as_shown(x, self._dtype) for key, x in columns.items()}
        is_last = np.ones(knots.shape, bool)
        # An infinite date or duration shows as NaT, which compares with nothing.
        is_known = knots == knots
        is_last[..., :-1] = (knots[..., 1:] > knots[..., :-1]) | (is_known[..., :-1] > is_known[..., 1:])
        kept = is_last & keep
        jumps = None
        if steps is not None:
            before = np.maximum.accumulate(np.where(is_last, steps, 0), axis=-1)[..., :-1]
            jumps = steps != np.concatenate([np.zeros_like(steps[..., :1]), before], axis=-1)
            jumps = jumps if (jumps & kept).any() else None
        if knots.ndim == 1:
            columns = {key: column[kept] for key, column in columns.items()}
            shown = None if jumps is None else jumps[kept]
            return Table(title=title, index={name: labels[kept]}, columns=columns, shown=shown, **rest)
        rows = {KNOT: range(knots.shape[-1])}
        return Table(
            title=title, index=rows, columns={name: labels, **columns}, keep=kept, shown=jumps, **rest
        )


class Distribution(Function):
    """A distribution. Calling it gives its distribution function, unless a subclass says otherwise."""

    def _cdf(self, points: Coordinates) -> Array:
        """`cdf` for one problem. `points.value` is the plain array."""
        raise NotImplementedError

    def _quantile(self, levels: Array) -> Coordinates:
        """`quantile` for one problem. `Coordinates(array)` wraps a plain array."""
        raise NotImplementedError

    def __call__(self, x: Any) -> jax.Array:
        """The same as `cdf`."""
        return self.cdf(x)

    @public
    def cdf(self, x: Any) -> jax.Array:
        """The probability of a value at most `x`.

        For one distribution, `x` has any shape. For a batch, the last axis of `x` lists the points and
        its other axes broadcast against the batch. NaN gives NaN.
        """
        return self._evaluate("_cdf", x)

    @public
    def quantile(self, q: Any) -> Any:
        """The smallest `x` with `cdf(x) >= q`, or infinity if there is none. Shapes are as for `cdf`.

        `q=0` gives the point where the distribution starts.
        """
        return self._show(self._apply("_quantile", self._read_levels(q)))


class StepCDF(Distribution):
    """A distribution function that is 0 before its first knot, and a right-continuous step from there.

    Call it, or `cdf`, at any points; `quantile` inverts it.
    """

    # The value from each knot on. Of equal knots, the last one counts.
    _values: Array
    _title: str = static()

    def _cdf(self, points: Coordinates) -> Array:
        passed = count_before(self._knots, points)
        return xp.where(passed > 0, take(self._values, passed - 1), 0)

    def _quantile(self, levels: Array) -> Coordinates:
        # A step that misses the level by rounding alone has reached it.
        info = xp.finfo(self._values.dtype)
        short = count_before(self._values, xp.maximum(self._lowered(levels), info.tiny), strictly=True)
        return take(self._knots, short).plus(xp.where(short < self._values.shape[0], 0 * levels, np.inf))

    def _table(self) -> Table:
        return self._knot_table(self._title, {"cdf": self._values}, steps=np.asarray(self._values))
