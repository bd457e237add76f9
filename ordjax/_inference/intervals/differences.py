"""Confidence limits of the differences from a control, from Dunnett's distribution.

Outside the normal family each group gets its exact limits at that error rate, and those of a difference are
recovered from them (Zou and Donner 2008), which allows for skewness and for groups without events.
"""

import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array, compiled, in_working_type, ops, xp
from ordjax._core.labels import Labels
from ordjax._families.family import Pools
from ordjax._inference.controls.contrasts import Contrasts
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.intervals.means import LEAST_DISPERSION, LEAST_MISS
from ordjax._inference.intervals.result import Interval, read_level, scope_note
from ordjax._inputs.checks import Checks, nan_if
from ordjax._results.base import summary_of
from ordjax._solvers.log_f import t_quantile


class ControlInterval(Interval):
    """The result of `confidence_interval` for a `control_test`: `(lower, upper)` for each of its `labels`."""


def _margins(contrasts: Contrasts, critical: Array) -> tuple[Array, Array]:
    """How far each difference `(..., k)` may lie below its estimate, and above it."""
    weights, family, scale = contrasts.weights, contrasts.family, contrasts.scale[..., None]
    weights = xp.where(weights > 0, weights, 1)
    least = critical * contrasts.standard_errors()
    if family.has_free_scale:
        return least, least
    least = 0 if contrasts.covariance is None else least
    weights = weights / xp.maximum(scale**2, LEAST_DISPERSION)
    means, units = (
        xp.stack([x[..., :1] + 0 * x[..., 1:], x[..., 1:]] * 2) for x in (contrasts.means, weights)
    )
    is_upper = np.array([True, False, False, True]).reshape(-1, *[1] * critical.ndim)
    which = xp.zeros_like(means, np.int32) + np.arange(means.shape[-1], dtype=np.int32)
    pools = Pools(means * units, units, is_upper, xp.maximum(ops.ndtr(-critical), LEAST_MISS), which)
    gaps = family.limits(pools, xp.ones_like(scale), None) - means
    return xp.maximum(xp.hypot(gaps[0], gaps[1]), least), xp.maximum(xp.hypot(gaps[2], gaps[3]), least)


@compiled(static_argnames=("side", "simultaneous"))
def _limits(contrasts: Contrasts, miss: Array, *, side: int, simultaneous: bool) -> tuple[Array, ...]:
    """The ends and the differences, where `miss` is the whole error rate."""
    own = contrasts.filled()
    if simultaneous:
        critical = own.maximum("dunnett", not side).quantile(miss)
    else:
        critical = t_quantile(miss / (1 if side else 2), own.df)
    (below, above), difference = _margins(own, critical), own.differences()
    ends = difference - (np.inf if side < 0 else below), difference + (np.inf if side > 0 else above)
    return tuple(nan_if(x * own.unit[..., None], ~own.is_seen, axes=0) for x in (*ends, difference))


def difference_intervals(test: ControlTest, level: ArrayLike, simultaneous: bool | None) -> Interval:
    """`confidence_interval` for a result of `control_test`."""
    summary, dtype, checks, simultaneous = (
        summary_of(test),
        test.pvalue.dtype,
        Checks(),
        simultaneous is not False,
    )
    if summary.contrasts is None:
        raise ValueError("An earlier release stored this test without its contrasts. Run control_test again.")
    contrasts, labels, side = in_working_type(summary.contrasts, dtype), summary.labels, summary.side
    miss = 2 * read_level(checks, level, contrasts.means.dtype)
    columns = _limits(contrasts, miss, side=side, simultaneous=simultaneous)
    step = -1 if summary.control == len(labels) - 1 else 1
    return ControlInterval._of(
        test,
        tuple(nan_if(x[..., ::step], checks.bad) for x in columns),
        dtype,
        _level=xp.zeros_like(contrasts.scale) + (1 - miss),
        _axes=(Labels(labels.name, test.labels, levels=labels.levels),),
        _subject=f"differences from the control, {labels.text(summary.control)}",
        _is_simultaneous=simultaneous,
        _quantity=summary.quantity,
        _notes=(scope_note(simultaneous, "the model", is_exact=not summary.is_asymptotic),),
    )
