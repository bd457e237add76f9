"""A distribution function that the user supplies: its values, its left limits and its inverse."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ordjax._backend import Array, meshes, on_host, on_xla, xp
from ordjax._core.records import Record, static
from ordjax._core.storage import storable
from ordjax._core.types import ArrayInput
from ordjax._estimators.functions.evaluation import over_batch
from ordjax._inputs.arrays import is_traced, namespace

# All calls with up to this many points share one compilation of the reference.
_FEWEST_POINTS = 256


@storable
class _Source:
    """Makes a function or a pytree's structure fit to be static, whether or not it is hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source) and (self.value is other.value or self.value == other.value)

    def __hash__(self) -> int:
        return hash(type(self.value))


def _twin_in_jax(distribution: object) -> Callable[[Array], Array] | None:
    """The `cdf` in `jax.scipy.stats` that matches a SciPy distribution, or None."""
    import jax.scipy.stats

    family = getattr(distribution, "dist", distribution)
    if not type(family).__module__.startswith("scipy.stats"):
        return None
    cdf = getattr(getattr(jax.scipy.stats, getattr(family, "name", ""), None), "cdf", None)
    args, options = getattr(distribution, "args", ()), getattr(distribution, "kwds", {})
    return None if cdf is None else lambda x: cdf(x, *args, **options)


def _evaluate(source: Any, x: Array) -> Array:
    function = (_twin_in_jax(source) if is_traced(x) else None) or getattr(source, "cdf", source)
    # NumPyro's formulas hold only on the support.
    support = getattr(source, "support", None)
    low, high = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    inside = x if low is None and high is None else jnp.clip(x, low, high)
    try:
        with np.errstate(all="ignore"):
            values = function(inside)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "reference cannot be evaluated under a JAX transform. Write it with jax.numpy, or use a NumPyro "
            "distribution, or a SciPy one that jax.scipy.stats also has."
        ) from error
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"reference failed on an array of points, with {error!r}. It must have all its parameters and "
            "act on each entry of an array; np.vectorize makes a function of one number do so."
        ) from error
    if np.shape(values) != x.shape:
        raise ValueError(
            f"reference returned shape {np.shape(values)} for points of shape {x.shape}. It must be one "
            "distribution, which acts on each entry of an array. For several, use jax.vmap."
        )
    library = namespace(values)
    values = library.asarray(values) * 1.0
    return values if low is None else library.where(x < low, 0, values)


class Reference(Record):
    """A function or a distribution. If it is a pytree, its leaves are ours, and start with the batch axes."""

    parameters: tuple[jax.Array, ...]
    source: _Source = static()

    def __call__(self, x: Array, batch: tuple[int, ...] = ()) -> Array:
        """The values, not clipped. They broadcast against the batch as a result's do."""
        if not on_host():
            return self._at(x, batch)
        if not (self.parameters or isinstance(self.probe(), jax.Array)):
            with jax.core.eval_context(), jax.enable_x64(True):  # It may still use JAX inside.
                return np.asarray(self._at(x, batch))
        if batch or not x.size:
            return np.asarray(on_xla(self._at, x, batch))
        # JAX compiles the reference's operations for each length, so it is shown few lengths.
        length = max(1 << (x.size - 1).bit_length(), _FEWEST_POINTS)
        padded = np.pad(x.ravel(), (0, length - x.size), "edge")
        return on_xla(self._at, padded, batch)[: x.size].reshape(x.shape)

    def probe(self) -> ArrayInput | None:
        """A function's values at no points. They show whether it uses JAX, and whether it holds a tracer."""
        source = self.source.value
        if self.parameters or type(source).__module__.startswith("scipy."):
            return None
        try:
            return getattr(source, "cdf", source)(np.zeros(0))
        except Exception:  # If it matters, the call with real points reports it.
            return None

    def _at(self, x: Array, batch: tuple[int, ...]) -> Array:
        if not self.parameters:
            return _evaluate(self.source.value, x)
        return over_batch(
            lambda row, x: _evaluate(self.source.value.unflatten(row), x), batch, self.parameters, x
        )

    def broadcast(self, batch: tuple[int, ...]) -> "Reference":
        """The same reference for every problem of a batch."""
        parameters = tuple(xp.broadcast_to(leaf, batch + np.shape(leaf)) for leaf in self.parameters)
        return Reference(parameters=parameters, source=self.source)

    def left_limit(self, x: Array, values: Array) -> Array:
        """The limits from the left at `x`, where the reference has `values`."""
        library = namespace(x)
        x = x.astype(min(x.dtype, values.dtype, key=lambda dtype: dtype.itemsize))
        info = np.finfo(x.dtype)
        fixed = x if library is np else lax.stop_gradient(x)
        near = self(x - library.maximum(fixed - library.nextafter(fixed, -np.inf), info.tiny))
        # A formula such as floor(x + 1) rounds the neighbour of x back to x, and would hide a jump.
        size = library.where(fixed == library.round(fixed), library.maximum(abs(fixed), 1), abs(fixed))
        far = self(x - 16 * info.eps * size)
        return namespace(near).where(near < values, near, far)

    def invert(self, levels: Array, low: Array, high: Array, batch: tuple[int, ...]) -> Array:
        """The first number after `low` at which the reference reaches each level, or else `high`.

        It bisects the floats' bit patterns, so it is exact after as many steps as they have bits.
        """
        traced = is_traced(self, levels, low, high)
        library: Any = jnp if traced else np
        integer = np.dtype(f"int{8 * low.dtype.itemsize}")
        fixed = lax.stop_gradient(self) if traced else self
        targets, *ends = (lax.stop_gradient(x) if traced else np.asarray(x) for x in (levels, low, high))

        def flip(bits: Array) -> Array:
            return library.where(bits < 0, bits ^ np.iinfo(integer).max, bits)

        def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
            below, above = bracket
            middle = (below >> 1) + (above >> 1) + ((below | above) & 1)
            x = flip(middle).view(low.dtype)
            values = library.asarray(fixed(x, batch))
            reached = library.where(library.isnan(values), x > 0, values >= targets)
            return library.where(reached, below, middle), library.where(reached, middle, above)

        bracket = tuple(flip(end.view(integer)) for end in ends)
        if not traced:
            for step in range(8 * integer.itemsize):
                bracket = halve(step, bracket)
            return flip(bracket[1]).view(low.dtype)
        x = flip(meshes.fori_loop(0, 8 * integer.itemsize, halve, bracket)[1]).view(low.dtype)
        # The derivative of the root of `reference(x) = level`.
        finite = jnp.where(jnp.isfinite(x), x, 0)
        values, slopes = jax.jvp(lambda x: jnp.asarray(self(x, batch)), (finite,), (jnp.ones_like(x),))
        shift = (levels - values) / lax.stop_gradient(jnp.where(slopes > 0, slopes, jnp.inf))
        return x + (shift - lax.stop_gradient(shift)).astype(x.dtype)


def as_reference(reference: Any) -> Reference:
    """A callable, or anything with a `cdf` method."""
    if getattr(reference, "__name__", None) == "cdf":
        reference = getattr(reference, "__self__", reference)
    if isinstance(reference, type) or not callable(getattr(reference, "cdf", reference)):
        raise ValueError(
            "reference must be a function or have a cdf method, as scipy.stats.norm(0, 1) has; "
            f"got {reference!r}."
        )
    if getattr(reference, "batch_shape", ()):
        raise ValueError(
            f"reference is a batch {reference.batch_shape} of distributions. Pass one, or use jax.vmap."
        )
    leaves, structure = jax.tree.flatten(reference)
    if not leaves or leaves[0] is reference:
        return Reference(parameters=(), source=_Source(reference))
    return Reference(parameters=tuple(leaves), source=_Source(structure))
