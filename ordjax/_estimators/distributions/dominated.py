"""A distribution function that stays on one side of a known one."""

import functools
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, public, route, working_type, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, Flags, TableInput
from ordjax._estimators.distributions.references import Reference, as_reference
from ordjax._estimators.functions.distribution import StepCDF
from ordjax._estimators.functions.pairs import FunctionSummary
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out
from ordjax._estimators.functions.samples import accumulate, compiled_sparingly, fit_rows, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_floats, is_traced, namespace, read
from ordjax._inputs.checks import Checks, check_option, nan_if
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._kernels.arithmetic import with_value
from ordjax._projections.chain import project_chain

# How far rounding may take a reference out of [0, 1], or make it fall.
_SLACK = 1e-5


def _as_given(value: ArrayInput, name: str, dtype: np.dtype) -> Array:
    """Points for the reference. On the host they keep all their digits."""
    on_device = isinstance(read(value, name)[0], jax.Array)
    return as_floats(value, name, dtype if on_device else np.dtype(np.float64))


class DominatedCDF(StepCDF):
    """The result of `dominated_cdf`: call it, or `cdf`, at any points, and invert it with `quantile`.

    It is a step function across the sample, and the reference itself on one side of it.
    """

    _reference: Reference
    _side: str = static()

    def _reference_at(self, x: ArrayInput) -> Array:
        """The reference's distribution function at `x`."""
        dtype = working_type(self._dtype)
        values = self._reference(_as_given(x, "x", dtype), self._values.shape[:-1])
        return values.clip(0, 1).astype(dtype)

    def _essentials(self) -> Fields:
        # Compiled code never calls the reference, so every reference shares it.
        return {**super()._essentials(), "_reference": None}

    @public
    def cdf(self, x: ArrayInput) -> jax.Array:
        """The probability of a value at most `x`, with shapes as for every distribution."""
        with route(self, x, self._reference.probe()):
            return self._evaluate("_bounded", x, self._reference_at(x))

    def _bounded(self, points_and_bounds: tuple[Coordinates, Array]) -> Array:
        points, bounds = points_and_bounds
        steps = self._cdf(points)
        # The comparison with the steps only removes rounding.
        if self._side == "below":
            follows = self._edge().precedes(points, strictly=False) | (bounds < steps)
        else:
            follows = points.precedes(self._edge()) | (bounds > steps)
        return xp.where(follows, bounds, steps)

    def _summarise(self) -> FunctionSummary:
        reference = public(DominatedCDF._reference_at).__get__(self)
        return super()._summarise()._replace(reference=reference, is_above=self._side == "above")

    def _edge(self) -> Coordinates:
        """The knot beyond which the estimate is the reference."""
        return self._knots.map(lambda part: part[-1 if self._side == "below" else 0])

    def _step_quantile(self, levels: Array) -> tuple[Coordinates, Array]:
        return self._quantile(levels), self._edge().value + 0 * levels

    @public
    def quantile(self, q: ArrayInput) -> Array:
        """The smallest `x` with `cdf(x) >= q`. Beyond the sample, bisection inverts the reference."""
        with route(self, q, self._reference.probe()):
            return self._invert(self._read_levels(q))

    def _invert(self, levels: Array) -> Array:
        listed = levels.reshape(levels.shape or (1,))
        steps, edge = self._apply("_step_quantile", listed)
        targets = listed + np.finfo(listed.dtype).tiny
        far, batch = xp.full_like(edge, np.inf), self._values.shape[:-1]
        if self._side == "below":
            inverse = self._reference.invert(targets, edge, far, batch)
            follows = xp.isinf(steps.value)
        else:
            inverse = self._reference.invert(targets, -far, edge, batch)
            follows = (inverse < edge) & (steps.value == edge)
        rest = None if steps.rest is None else xp.where(follows, 0, steps.rest)
        positions = Coordinates(xp.where(follows, inverse, steps.value), rest)
        return self._show(positions if levels.ndim else positions.map(lambda part: part[..., 0]))


def _fit_row(
    x: Coordinates, weights: Array | None, bounds: Array, *, side: str
) -> tuple[Coordinates, Array, Array, Array]:
    """The knots, the values, which entries are present, and whether the reference rises along the sample."""
    sample, bounds = sort_sample(x, weights, bounds)
    weights = sample.weights_or_ones(bounds)
    rises = (xp.diff(bounds) >= -_SLACK).all()
    if side == "below":
        start, limits = 0 * bounds[0], bounds
    else:
        # The value after an observation must cover the reference until the next one, and is 1 after the last.
        start = bounds[0]
        limits = xp.where(xp.pad(weights[1:], (0, 1)) == 0, 1 + 0 * start, xp.roll(bounds, -1))
    masses = project_chain(xp.diff(limits, prepend=start), sample.weights, increasing=side == "below")
    values = start + accumulate(weights * xp.where(masses < 0, 0, masses))
    is_last = sample.ties == sample.ties[-1]
    end = limits[-1]
    return (
        sample.x,
        with_value(values, xp.where(is_last, end, xp.minimum(values, end))),
        weights[None] > 0,
        rises,
    )


@compiled_sparingly("side")
def _fit(bad: Array, *data: Coordinates | Array | None, side: str) -> tuple[Coordinates, Array, Array, Array]:
    knots, values, observed, rises = fit_rows(functools.partial(_fit_row, side=side), bad, *data)
    return knots.map(lambda part: nan_if(part, ~rises)), nan_if(values, ~rises), observed, rises


def _read_bounds(checks: Checks, reference: Reference, points: Array, missing: Flags, side: str) -> Array:
    """What the reference allows at each observation: its value, or for `"above"` its left limit."""
    if np.any(missing):
        # The reference sees only values of the sample.
        points = np.where(missing, points[~missing].ravel()[0], points)
    bounds = reference(points)
    message = "reference is not a probability there. It must be a distribution function."
    checks.require((bounds >= -_SLACK) & (bounds <= 1 + _SLACK), message, sample=points)
    if side == "above":
        bounds = reference.left_limit(points, bounds)
    where, tail = ("0 at", "lower") if side == "below" else ("1 just before", "upper")
    checks.require(
        missing | (bounds > 0 if side == "below" else bounds < 1),
        f"reference is {where} this observation, to rounding, so no distribution {side} it could produce it. "
        f"Drop the observation, or use a reference with a longer {tail} tail.",
        sample=points,
    )
    return namespace(bounds).where(bounds > 1, 1, namespace(bounds).where(bounds < 0, 0, bounds))


@tabular("sample")
@public
def dominated_cdf(
    sample: ArrayInput,
    reference: Any,
    *,
    side: str = "below",
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> DominatedCDF:
    """The maximum-likelihood distribution function that lies below, or above, a known one at every point.

    For `F <= F0`, its values at the sorted sample are the greatest convex minorant of the points
    `(i, F0(x_i))`; it is 0 before the sample and `F0` from its last value on (Puri and Singh 1988). For
    `F >= F0` it is the mirror image, with left limits of `F0`, which corrects the paper's formula.

    Args:
        sample: Array, which may tie. Axes before the last are a batch, and masked entries are left out.
        reference: `F0`, which may have jumps: a function of arrays, or anything with a `cdf` method, such
            as a SciPy or NumPyro distribution. At traced points JAX must be able to trace it; a SciPy
            distribution then works if `jax.scipy.stats` has it too.
        side: `"below"` for `F <= F0`, so that values tend to be larger than the reference's, or `"above"`.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A function `F(x)`, with `F.cdf(x)` and `F.quantile(q)`.

    Examples:
        >>> F = oj.dominated_cdf([0.25, 0.375, 0.875], lambda x: jnp.clip(x, 0, 1))
        >>> print(F([0.1, 0.25, 0.5, 0.9]))
        [0.     0.1875 0.375  0.9   ]
    """
    check_option("side", side, ("below", "above"))
    known = as_reference(reference)
    with route(sample, known, known.probe()):
        return _estimate(sample, known, side)


def _estimate(sample: ArrayInput, known: Reference, side: str) -> DominatedCDF:
    x, mask, scale = as_coordinates(sample, "sample", kind="number")
    dtype = x.value.dtype
    batch = check_shapes({"sample": x.value})[:-1]
    weights = leave_out(None, dtype, mask)
    checks = Checks()
    missing = check_positions(checks, x, weights, "sample")
    bounds = _read_bounds(checks, known, _as_given(sample, "sample", dtype), missing, side)
    knots, values, observed, rises = _fit(
        checks.bad, *checks.cut(x, weights, bounds.astype(dtype)), side=side
    )
    if not is_traced(rises):
        message = "reference falls between two of these values. Pass a distribution function, not a density."
        checks.require(rises | checks.empty, message, axes=0, sample=x.value)
    return DominatedCDF._from_fit(
        scale,
        _knots=knots,
        _values=values,
        is_empty=checks.empty,
        _observed=observed,
        _reference=known.broadcast(batch),
        _side=side,
        _name=column_name(sample, "x"),
        _title=f"Distribution function {side} a reference, which it equals "
        + ("from the last row on" if side == "below" else "before the first row"),
    )
