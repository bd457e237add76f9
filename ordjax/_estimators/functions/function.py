"""The base of results that are functions of one variable, held as values at sorted knots.

A subclass writes each method for one problem and points of any shape. A user's call goes through three
steps: `_read_points` brings the points and the knots to one precision, `_apply` maps the method over the
batch, and `_show` turns positions back into the user's numbers or dates. Knots may repeat, so that a
result's shape depends on the size of the data alone.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np

from ordjax._backend import Array, compiled, deliver, in_working_type, on_host, xp
from ordjax._backend.warn import warn
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, Flags, Zone
from ordjax._estimators.functions.evaluation import in_pieces, over_batch
from ordjax._estimators.functions.pairs import FunctionSummary, KnotFields
from ordjax._estimators.functions.quantile_ties import from_float32
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.checks import Checks, nan_if, without_gradient
from ordjax._inputs.coordinates import Coordinates, Scale, as_coordinates, exceeds_float32, round_to_float32
from ordjax._inputs.objects import in_zone
from ordjax._kernels.shortcuts import is_known
from ordjax._results.base import Result, empty_of, with_empty
from ordjax._results.tables import KNOT, Table

# float32 leaves about three digits for knots whose range is this share of their size.
_NARROW_RANGE = 1e-4


@compiled(static_argnames="method")
def _apply(function: "Function", points: Coordinates | Array, method: str) -> Any:
    def of_row(row: Function, points: Any) -> Any:
        bad = xp.isnan(row._knots.value[0]) | xp.isnan(jax.tree.leaves(points)[0])
        answer = getattr(row, method)(without_gradient(points, empty_of(row), axes=0))
        return (
            answer
            if is_known(lambda: not bad.any())
            else jax.tree.map(lambda x: nan_if(x, bad, axes=0), answer)
        )

    if (batch := function._batch_shape()) or method in function._IN_ONE_PASS:
        return over_batch(of_row, batch, function, points)
    return in_pieces(functools.partial(of_row, function), points)


def _over_positions(function: Callable[[Coordinates], Coordinates], fields: Fields) -> Fields:
    return {name: function(x) if isinstance(x, Coordinates) else x for name, x in fields.items()}


def _needs_float64(knots: Coordinates) -> bool:
    """Whether float32 would blur the knots of some row, because they lie close together and far from zero."""
    if knots.rest is None:
        return False
    values = np.asarray(knots.value)
    ends = values[..., [0, -1]].astype(float)
    if np.isinf(ends).any():
        finite = np.where(np.isinf(values), np.nan, values).astype(float)
        ends = np.stack([np.fmin.reduce(finite, -1), np.fmax.reduce(finite, -1)], -1)
    is_narrow = np.ptp(ends, axis=-1) < _NARROW_RANGE * np.abs(ends).max(axis=-1)
    return bool(is_narrow.any() and np.asarray(knots.rest).any())


def _as_shown(values: Array, dtype: np.dtype) -> np.ndarray:
    """A column of a table in the result's type, if that can hold it."""
    values = np.asarray(values)
    return values if exceeds_float32(values).any() else values.astype(jax.dtypes.canonicalize_dtype(dtype))


class Function(Result):
    """A function of one variable, or a batch of them. The knots of a bad row are NaN.

    After a plain call its private arrays are NumPy's, in float64, whatever the types of its answers.
    """

    _knots: Coordinates
    _name: str = static(default="x")
    _kind: str = static(default="number")
    _zone: Zone = static(default=None)
    # The types in which it returns values, and positions.
    _dtype: np.dtype = static()
    _position_type: np.dtype = static()

    # The methods that make no intermediate arrays, and so take all the points of a plain call at once.
    _IN_ONE_PASS: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _from_fit(
        cls, scale: Scale, dtype: np.dtype | None = None, /, *, is_empty: Flags = np.False_, **fields: Any
    ) -> Self:
        """The result of a fit to positions on `scale`. Its values have `dtype`, or else their type."""
        if scale.is_merged:
            fields = _over_positions(Coordinates.parted, fields)
        dtype = scale.dtype if dtype is None else dtype
        function = cls(**fields, _kind=scale.kind, _zone=scale.zone, _dtype=dtype, _position_type=scale.dtype)
        return with_empty(function, is_empty)

    @classmethod
    def _from_format_1(cls, fields: Fields) -> Fields:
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
    def _lost_knots(cls, fields: Fields) -> bool:
        """Whether stored knots that are single float32 numbers cannot have been fitted as such."""
        return bool(fields["_kind"] != "number")

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        fields = super()._upgrade(version, fields)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(fields["_position_type"]))
        if dtype == fields["_position_type"]:
            return fields
        # It was saved with 64-bit types. Without them, only pairs take its digits into a transform.
        return _over_positions(lambda x: x.merged().parted(), fields) | {"_position_type": dtype}

    def __getstate__(self) -> Fields:
        return _over_positions(lambda x: x.map(np.asarray), super().__getstate__())

    def _batch_shape(self) -> tuple[int, ...]:
        return self._knots.value.shape[:-1]

    def _summarise(self) -> FunctionSummary:
        values = np.asarray(getattr(self, "_values", np.nan))
        summary = FunctionSummary(self._name, self._positions(), values, self._dtype, zone=self._zone)
        return summary._replace(kind=self._kind, numbers=self._numbers)

    def _numbers(self, new: ArrayInput) -> np.ndarray:
        return self._read_points(new, "new")[1].merged().value

    def _knot_fields(self, knots: Coordinates) -> KnotFields:
        return KnotFields(
            _knots=knots,
            _name=self._name,
            _kind=self._kind,
            _zone=self._zone,
            _dtype=self._dtype,
            _position_type=self._position_type,
        )

    def _essentials(self) -> Fields:
        """The fields, less what evaluation does not need."""
        return {**vars(self), "_name": "", "_batch": (), "_left_out": 0}

    def _prepared(self, *, is_coarse: bool = False) -> Self:
        """Itself, as the current caller computes with it. `is_coarse` rounds the knots to their type."""

        def prepare(x: ArrayInput) -> Any:
            if not isinstance(x, Coordinates):
                is_numeric = isinstance(x, jax.Array | np.ndarray | np.generic) or hasattr(x, "_fields")
                return in_working_type(x, self._dtype) if is_numeric else x
            return x.for_computing(self._position_type, is_coarse=is_coarse)

        fields = {name: prepare(x) for name, x in self._essentials().items()}
        return type(self)(**{**fields, "_dtype": np.dtype(jax.dtypes.canonicalize_dtype(self._dtype))})

    def _apply(self, method: str, points: Any) -> Any:
        """Call the named method of single rows on the whole batch, in the working type. NaN gives NaN."""
        return _apply(self._prepared(), points, method)

    def _read_points(self, x: ArrayInput, name: str) -> tuple[Self, Coordinates]:
        """Itself, prepared, and the user's points, both with the digits of the coarser.

        So a point that is a rounded copy of a knot lies at that knot, and not just before a jump.
        """
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(self._position_type))
        points, _, scale = as_coordinates(x, name, dtype=dtype, kind=self._kind, zone=self._zone)
        if scale.is_merged:
            if self._knots.has_14_digits:
                points = points.rounded_to_pairs()
            elif self._knots.rest is None and self._position_type == np.float32:
                points = Coordinates(round_to_float32(points.value))
        return self._prepared(is_coarse=not scale.has_rest), points

    def _evaluate(self, method: str, x: ArrayInput, *others: Array, name: str | None = None) -> jax.Array:
        """The named method at the user's points, in the result's type. A warning calls it `name`."""
        function, points = self._read_points(x, "x")
        return deliver(_apply(function, (points, *others) if others else points, method), self._dtype, name)

    def _read_levels(self, q: ArrayInput) -> Array:
        """The user's probabilities, checked."""
        levels = as_floats(q, "q", jax.dtypes.canonicalize_dtype(self._dtype))
        is_probability = (levels >= 0) & (levels <= 1)
        if is_traced(levels):
            return nan_if(levels, ~is_probability, axes=0)
        Checks().require(is_probability, "q is a probability. Give it between 0 and 1.", q=levels)
        return from_float32(levels) if on_host() and getattr(q, "dtype", None) == np.float32 else levels

    def _positions(self, positions: Coordinates | None = None) -> np.ndarray:
        """The concrete knots, or other positions that it keeps, as they were given."""
        positions = self._knots if positions is None else positions
        values = positions.to_numpy(self._kind)
        is_narrow = positions.rest is None and self._kind == "number"
        return values.astype(self._position_type, copy=False) if is_narrow else values

    def _show(self, positions: Coordinates) -> Array:
        """Positions for the user: a JAX array, or a NumPy one where that would lose what they passed."""
        if is_traced(positions):
            if self._kind != "number":
                raise ValueError(
                    f"The answer is a {self._kind}, which a JAX transform cannot return. Call this outside "
                    "the transform, or fit to numbers, such as the days since the start."
                )
            return positions.value
        # A plain call has merged the two parts, and must not claim more digits than the knots have.
        is_merged = positions.rest is None and self._knots.rest is not None
        if is_merged and self._knots.has_14_digits:
            positions = positions.parted().map(lambda part: part.astype(np.float32))
        is_out_of_range = is_merged and exceeds_float32(positions.value).any()
        if self._kind != "number" or is_out_of_range or _needs_float64(self._knots):
            return positions.to_numpy(self._kind)[()]
        return deliver(positions.value, self._position_type)

    def _knot_table(
        self,
        title: str,
        columns: dict[str, Array],
        keep: Flags = True,
        steps: Array | None = None,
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
        is_set = knots == knots
        is_last[..., :-1] = (knots[..., 1:] > knots[..., :-1]) | (is_set[..., :-1] > is_set[..., 1:])
        kept = is_last & keep
        jumps = None
        if steps is not None:
            # The steps rise, so the greatest so far is the value at the previous distinct knot.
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
