"""The ends of a base's support, and the increasing map from the line onto what lies between them.

An end that does not exist is None, so that the kind of support is static even if the ends are random.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import Array
from ordjax._inputs.arrays import as_floats, float_type, is_traced
from ordjax._kernels.arithmetic import with_value

End: TypeAlias = Array | float | None
# A tie's coordinate is that of a gap this share of the room, from which an optimiser can open it.
_TIE = 1e-3


def as_end(value: Any, name: str) -> End:
    """`value` as an end of a support: None if it is infinite, and a plain number if it was one."""
    if value is None:
        return None
    if not isinstance(value, int | float):
        value = as_floats(value, name, float_type(value))
    if is_traced(value):
        return value
    if np.all(np.asarray(value) == (-np.inf if name == "lower" else np.inf)):
        return None
    if not np.isfinite(value).all():
        raise ValueError(
            f"{name} must be finite throughout the batch, or None for no bound; got {value}. "
            "If only some vectors are bounded, give them a site of their own."
        )
    return value


def per_row(dtype: np.dtype, *ends: End) -> list[jax.Array | None]:
    """Ends with a last axis of length one, to broadcast against vectors."""
    return [None if end is None else jnp.asarray(end, dtype)[..., None] for end in ends]


def broadcast_rows(vectors: jax.Array, *ends: End) -> jax.Array:
    """`vectors`, repeated over any batch axes that only the ends have."""
    shapes = [(*jnp.shape(end), 1) for end in ends if end is not None]
    return jnp.broadcast_to(vectors, jnp.broadcast_shapes(vectors.shape, *shapes))


def log_gap(gap: Array) -> jax.Array:
    """The logarithm of a gap, kept finite where neighbours tie."""
    return jnp.log(jnp.maximum(gap, jnp.finfo(gap.dtype).tiny))


def split_between(
    x: jax.Array, floor: Array, ceiling: Array, has_floor: Array, has_ceiling: Array, whole: Array
) -> jax.Array:
    """The logit of `x` between two neighbours, its log distance from a single one, or else `x` itself.

    A tie counts as just inside. Beside a single neighbour, the room is the range of the `whole` vector.
    """
    room = jnp.where(has_floor & has_ceiling, ceiling - floor, 0)
    spread = jnp.ptp(whole, axis=-1, keepdims=True) if whole.shape[-1] else 0
    for fallback in (spread, jnp.abs(x), 1):
        room = jnp.where(room > 0, room, fallback)
    below, above = (log_gap(jnp.where(gap > 0, gap, _TIE * room)) for gap in (x - floor, ceiling - x))
    return jnp.where(
        has_floor, jnp.where(has_ceiling, below - above, below), jnp.where(has_ceiling, above, x)
    )


def strictly_inside(x: Array, lower: End, upper: End) -> jax.Array:
    """`x`, moved off any end onto which it was rounded, since many densities are infinite there."""
    inside, lower, upper = jax.lax.stop_gradient((x, lower, upper))
    # The neighbours of zero are subnormal, and XLA flushes those to zero.
    tiny = jnp.finfo(x.dtype).tiny
    if lower is not None:
        lower = jnp.asarray(lower, x.dtype)
        inside = jnp.maximum(inside, jnp.maximum(jnp.nextafter(lower, jnp.inf), lower + tiny))
    if upper is not None:
        upper = jnp.asarray(upper, x.dtype)
        inside = jnp.minimum(inside, jnp.minimum(jnp.nextafter(upper, -jnp.inf), upper - tiny))
    return jnp.asarray(with_value(x, inside))


def from_line(y: jax.Array, lower: End, upper: End) -> tuple[jax.Array, jax.Array]:
    """The points between the ends that `y` stands for, and the log derivative at each."""
    if upper is None:
        if lower is None:
            return y, jnp.zeros_like(y)
        x, log_slope = lower + jnp.exp(y), y
    elif lower is None:
        x, log_slope = upper - jnp.exp(-y), -y
    else:
        x = lower + (upper - lower) * jax.nn.sigmoid(y)
        log_slope = jnp.log(upper - lower) + jax.nn.log_sigmoid(y) + jax.nn.log_sigmoid(-y)
    return strictly_inside(x, lower, upper), log_slope


def to_line(x: jax.Array, lower: End, upper: End) -> jax.Array:
    """The inverse of `from_line`."""
    if upper is None:
        return x if lower is None else log_gap(x - lower)
    return (0 if lower is None else log_gap(x - lower)) - log_gap(upper - x)


def standard_ends(lower: End, upper: End) -> tuple[float | None, float | None]:
    """The ends of the same kind of support, moved to zero, or to zero and one."""
    return None if lower is None else 0.0, None if upper is None else float(lower is not None)


@jax.jit
def standardise(
    x: jax.Array, centre: Array | float, spread: Array | float, lower: End, upper: End
) -> jax.Array:
    """Vectors moved between the standard ends, after shifting and scaling them on the line."""
    centre, spread = (jnp.asarray(part, x.dtype)[..., None] for part in (centre, spread))
    ends = per_row(x.dtype, lower, upper)
    return from_line((to_line(x, *ends) - centre) / spread, *standard_ends(lower, upper))[0]


@jax.jit
def destandardise(
    x: jax.Array, centre: Array | float, spread: Array | float, lower: End, upper: End
) -> tuple[jax.Array, jax.Array]:
    """The inverse of `standardise`, and its log Jacobian determinant."""
    centre, spread = (jnp.asarray(part, x.dtype)[..., None] for part in (centre, spread))
    ends = per_row(x.dtype, lower, upper)
    y = to_line(x, *standard_ends(lower, upper))
    value, log_slopes = from_line(centre + spread * y, *ends)
    log_slopes = log_slopes + jnp.log(spread) - from_line(y, *standard_ends(lower, upper))[1]
    return value, log_slopes.sum(-1)
