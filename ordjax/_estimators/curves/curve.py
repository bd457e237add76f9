"""A monotone curve that is linear between knots."""

import jax
import numpy as np

from ordjax._backend import Array, in_working_type, is_host_data, on_host, ops, public, xp
from ordjax._core.records import is_jax_array, static
from ordjax._core.types import ArrayInput, Fields
from ordjax._estimators.functions.evaluation import fraction_between
from ordjax._estimators.functions.function import Function
from ordjax._estimators.functions.pairs import FunctionSummary, KnotFields, Pairs
from ordjax._estimators.functions.quantile_ties import SLIGHT, allowance_for_means
from ordjax._inputs.arrays import as_floats, is_traced
from ordjax._inputs.checks import Checks, check_option
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.search import count_before, interpolate_natively, take
from ordjax._kernels.shortcuts import is_known
from ordjax._results.tables import Table


def _between(left: Coordinates, right: Coordinates, fraction: Array) -> Coordinates:
    """The point that far from `left` to `right`, measured from the nearer, so that both are met exactly."""
    is_early = fraction <= 0.5
    nearer = jax.tree.map(lambda first, second: xp.where(is_early, first, second), left, right)
    half_gap = right.map(lambda x: x / 2).minus(left.map(lambda x: x / 2))
    return nearer.plus(2 * xp.where(is_early, fraction, fraction - 1) * half_gap)


class Curve(Function):
    """The result of `isotonic_curve`: call it at any points, and invert it with `inverse`."""

    # Only the first `_count` knots matter. The others repeat the last of those.
    _values: Array
    _count: Array
    # The data, sorted. A missing entry has weight zero, and None means that all weights are one.
    _x: Coordinates
    _y: Array
    _weights: Array | None
    _increasing: bool = static()
    _response: str = static()
    _title: str = static()
    # One for each curve, or None: the direction, if the data chose it, and the bounds.
    _rises: Array | None = None
    _lower: Array | None = None
    _upper: Array | None = None
    # If it is smooth: the standard errors at the knots, their degrees of freedom, and the length of the path
    # that the standardised errors take on the unit sphere.
    _noise: tuple[Array, Array, Array] | None = None

    _IN_ONE_PASS = ("_at",)

    @property
    def increasing(self) -> Array | bool:
        """The direction. After `increasing="auto"` it is an array, with the batch's shape."""
        return self._increasing if self._rises is None else self._rises

    @classmethod
    def _lost_knots(cls, fields: Fields) -> bool:
        knots, count = np.asarray(fields["_knots"].value), np.asarray(fields["_count"])
        matters = np.arange(1, knots.shape[-1]) < count[..., None]
        return super()._lost_knots(fields) or bool((matters & (knots[..., 1:] == knots[..., :-1])).any())

    def _essentials(self) -> Fields:
        def ends(part: Array) -> Array:
            is_at_hand = is_jax_array(part) and is_host_data(part)  # Indexing it with JAX would compile.
            return (np.asarray(part) if is_at_hand else part)[..., :: max(part.shape[-1] - 1, 1)]

        fields = {
            **super()._essentials(),
            "_x": self._x.map(ends),
            "_y": None,
            "_weights": None,
            "_noise": None,
        }
        if is_known(lambda: not np.ndim(self._count)):
            kept = jax.tree.map(lambda x: np.asarray(x)[: int(self._count)], (self._knots, self._values))
            fields["_knots"], fields["_values"] = kept
        return fields

    @public
    def __call__(self, x: ArrayInput, outside: str = "clip") -> jax.Array:
        """The curve at `x`.

        Args:
            x: For one curve, any shape. For a batch, the last axis lists the points and the other axes
                broadcast against the batch. NaN gives NaN.
            outside: Beyond the range of the data, `"clip"` continues the end values, `"nan"` gives NaN and
                `"raise"` raises `ValueError`. Under a transform, which cannot raise, that gives NaN too.
        """
        check_option("outside", outside, ("clip", "nan", "raise"))
        values = self._evaluate("_at" if outside == "clip" else "_inside", x, name="The curve")
        if outside == "raise" and not is_traced(values) and np.isnan(values).any():
            Checks().require(
                np.isnan(values) == np.isnan(self._evaluate("_at", x)),
                'this is outside the range of the data. Drop it, or pass outside="clip" or outside="nan".',
                x=x,
            )
        return values

    @public
    def inverse(self, level: ArrayInput) -> Array:
        """The smallest `x` at which the curve has the value `level`, or NaN if it never has.

        A centered curve is flat outside its first and last centres, which its end values return. Shapes
        are as for a call. A curve over dates gives NumPy dates, and NaT for NaN.
        """
        levels = as_floats(level, "level", jax.dtypes.canonicalize_dtype(self._dtype))
        return self._show(self._apply("_inverse", levels))

    def _at(self, points: Coordinates) -> Array:
        if on_host():
            knots, values = self._knots.value[: self._count], self._values[: self._count]
            if (curve := interpolate_natively(knots, values, points.value)) is not None:
                return curve
        passed = count_before(self._knots, points, count=self._count)
        (left, low), (right, high) = (take((self._knots, self._values), i) for i in (passed - 1, passed))
        fraction = fraction_between(left, points, right, (passed > 0) & (passed < self._count))
        return _between(
            Coordinates(low), Coordinates(high), xp.where(fraction > 1, 1, fraction).astype(low.dtype)
        ).value

    def _inside(self, points: Coordinates) -> Array:
        first, last = self._x.map(lambda part: part[0]), self._x.map(lambda part: part[-1])
        return xp.where(points.precedes(first) | last.precedes(points), np.nan, self._at(points))

    def _inverse(self, levels: Array) -> Coordinates:
        values, levels = (xp.where(self.increasing, part, -part) for part in (self._values, levels))
        if values.dtype != self._dtype:
            levels = self._unrounded(values, levels)
        # A knot's value that misses the level by rounding alone has reached it.
        slack = ops.stop_gradient(allowance_for_means(values, values[-1] - values[0]))
        short = count_before(values + slack, levels, strictly=True, count=self._count)
        (left, low), (right, high) = (take((self._knots, values), i) for i in (short - 1, short))
        is_met = (short < self._count) & (levels >= values[0] - slack[0])
        fraction = fraction_between(
            Coordinates(low), Coordinates(levels), Coordinates(high), is_met & (short > 0)
        )
        fraction = xp.where(fraction > 1, 1, fraction)
        ends = (x.map(lambda part, x=x: xp.where(xp.isinf(x.value), 0, part)) for x in (left, right))
        inner = _between(next(ends), next(ends), fraction.astype(left.value.dtype))
        # The curve makes its whole step to an infinite knot there.
        at_left = xp.isinf(left.value) & (fraction < xp.where(xp.isinf(right.value), 0.5, 1))
        at_right = xp.isinf(right.value) & (fraction > 0)
        positions = jax.tree.map(
            lambda a, b, between: xp.where(at_left, a, xp.where(at_right, b, between)), left, right, inner
        )
        return positions.map(lambda part: xp.where(is_met, part, np.nan))

    def _unrounded(self, values: Array, levels: Array) -> Array:
        """The levels, with a knot's own value in place of the rounded one that a call returns for it."""
        rounded = values.astype(self._dtype).astype(values.dtype)
        index = count_before(rounded, levels, strictly=True, count=self._count)
        exact, spread = take(values, index), values[-1] - values[0]
        is_slight = (abs(exact - levels) <= SLIGHT * spread) | (spread == 0)
        return xp.where((take(rounded, index) == levels) & is_slight, exact, levels)

    def _summarise(self) -> FunctionSummary:
        summary, count = super()._summarise(), int(np.max(self._count))
        return summary._replace(
            knots=summary.knots[..., :count],
            values=summary.values[..., : max(count, 1)],
            x=self._positions(self._x),
            y=np.asarray(self._y),
            weights=None if self._weights is None else np.asarray(self._weights),
            response=self._response,
            increasing=bool(np.all(self.increasing)),
            is_smooth=self._noise is not None,
        )

    def _pairs(self) -> tuple[Pairs, Coordinates]:
        x = self._x.for_computing(self._position_type)
        y, weights, lower, upper = in_working_type(
            (self._y, self._weights, self._lower, self._upper), self._dtype
        )
        weights = xp.ones_like(y) if weights is None else weights
        is_mean = not self._title.endswith("quantile")
        fitted = self._apply("_at", x)
        return Pairs(x, y, weights, fitted, xp.asarray(self.increasing), lower, upper, is_mean), self._x

    def _table(self) -> Table:
        observations = (
            np.shape(self._y)[-1] if self._weights is None else np.count_nonzero(self._weights, axis=-1)
        )
        return self._knot_table(
            self._title,
            {self._response: self._values},
            facts={"observations": observations}
            | ({} if self._rises is None else {"increasing, by the rank correlation": self._rises}),
            notes=["The curve is linear between the rows."],
        )


def spline_of(curve: Curve) -> tuple[tuple[Array, ...], KnotFields] | None:
    """For a smooth curve, its values and their `_noise` in the working type, and the fields of its knots."""
    if curve._noise is None:
        return None
    return in_working_type((curve._values, *curve._noise), curve._dtype), curve._knot_fields(curve._knots)
