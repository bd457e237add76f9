"""What NumPyro asks of a set of vectors, and of the bijection onto it.

A bijection depends on the set alone, never on a base's parameters: automatic guides keep the bijection
of their first trace, and would silently disagree with one that moved.
"""

import copy
from collections.abc import Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform

from ordjax._backend import Array
from ordjax._core.storage import storable
from ordjax._inputs.arrays import as_floats, float_type, is_traced
from ordjax._inputs.checks import Checks
from ordjax.bayes._transforms.bounds import End, as_end, per_row


def as_vectors(value: Any) -> jax.Array:
    """`value` as a floating JAX array with at least one axis."""
    vectors = jnp.asarray(as_floats(value, "value", float_type(value)))
    if vectors.ndim == 0:
        raise ValueError("value must have at least one axis, but is a scalar. Pass a vector.")
    return vectors


class VectorConstraint(constraints.interval):
    """A set of vectors with a bijection from free coordinates. Its public attributes define it.

    It derives from NumPyro's interval because MCMC looks there, and nowhere else, for bounds that are
    random. Without that, it would map every draw with the bounds of the first.
    """

    event_dim = 1
    _arrays: tuple[str, ...] = ("lower", "upper")
    # The arrays that have an entry for each entry of a vector.
    _vectors: tuple[str, ...] = ()
    _options: tuple[str, ...] = ()
    _fixed_entries = 0

    def __init__(self, lower: End, upper: End) -> None:
        self.lower, self.upper = as_end(lower, "lower"), as_end(upper, "upper")
        try:
            self._batch_shape()
        except ValueError:
            shapes = (f"{name} {jnp.shape(value)}" for name, value in self._given().items())
            raise ValueError(
                f"The shapes of {' and '.join(shapes)} do not broadcast. Give each one value, or one for "
                "each vector of the batch."
            ) from None
        if self.lower is not None and self.upper is not None and not is_traced(self.lower, self.upper):
            low, high = np.asarray(self.lower), np.asarray(self.upper)
            Checks().require(
                low < high, "lower must be below upper. Widen the bounds.", lower=low, upper=high
            )

    def _entry_bounds(self) -> tuple[End, End]:
        return self.lower, self.upper

    @property
    def lower_bound(self) -> Array | float:
        """A bound on every entry. It is an array if the set may be random, which tells MCMC so."""
        bound = self._entry_bounds()[0]
        bound = -np.inf if bound is None else bound
        may_be_random = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self))
        return jnp.asarray(bound) if may_be_random else bound

    @property
    def upper_bound(self) -> Array | float:
        """A bound on every entry."""
        bound = self._entry_bounds()[1]
        return np.inf if bound is None else bound

    def _given(self) -> dict[str, Array | float]:
        return {name: getattr(self, name) for name in self._arrays if getattr(self, name) is not None}

    def _rows(self, name: str) -> tuple[int, ...]:
        """The batch axes of the array `name`."""
        shape = jnp.shape(getattr(self, name))
        return shape[:-1] if name in self._vectors else shape

    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*map(self._rows, self._given()))

    def _stacked(self, new_axes: int, batch_axes: int) -> Self:
        """The set, once a loop has put `new_axes` in front of each array, lined up with `batch_axes`."""
        stacked = copy.copy(self)
        for name, value in self._given().items():
            missing = batch_axes - len(self._rows(name))
            setattr(stacked, name, jnp.expand_dims(value, range(new_axes, new_axes + missing)))
        return stacked

    def _within_ends(self, x: jax.Array, slack: Array | float = 0) -> jax.Array:
        lower, upper = per_row(x.dtype, self.lower, self.upper)
        inside = jnp.isfinite(x)
        if lower is not None:
            inside = inside & (x >= lower - slack)
        if upper is not None:
            inside = inside & (x <= upper + slack)
        return inside.all(-1)

    def __call__(self, value: Any) -> jax.Array:
        """Whether each vector of shape `(..., size)` is in the set."""
        return self._contains(as_vectors(value))

    def _contains(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The vector with these coordinates, and the log Jacobian determinant."""
        raise NotImplementedError

    def _unconstrain(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def feasible_like(self, prototype: Array) -> jax.Array:
        """A point well inside the set, with the shape of `prototype`."""
        return self._constrain(jnp.zeros_like(as_vectors(prototype)[..., self._fixed_entries :]))[0]

    def tree_flatten(self) -> tuple[tuple[End, ...], tuple[Hashable, ...]]:
        arrays = tuple(getattr(self, name) for name in self._arrays)
        return arrays, tuple(getattr(self, name) for name in self._options)

    @classmethod
    def tree_unflatten(cls, options: tuple[Hashable, ...], arrays: tuple[End, ...]) -> Self:
        self = cls.__new__(cls)
        self.__dict__.update(zip(cls._options + cls._arrays, (*options, *arrays), strict=True))
        return self

    def eq(self, other: object, static: bool = False) -> Array | bool:
        """Whether `other` is the same set. With `static`, traced arrays are equal only to themselves."""
        (ours, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        same: Any = bool(structure == other_structure)  # type: ignore[operator]
        for one, another in zip(ours, theirs, strict=True) if same else ():
            if not is_traced(one, another):
                same = same & np.array_equiv(one, another)
            else:
                same = same & (one is another if static else jnp.array_equiv(one, another))
        return same

    def __repr__(self) -> str:
        shown = [repr(str(getattr(self, name))) for name in self._options]
        shown += [f"{name}={value}" for name, value in self._given().items()]
        return f"{type(self).__name__}({', '.join(shown)})"


@storable
class Bijection(Transform):
    """The map from free coordinates onto one of the sets above."""

    domain = constraints.real_vector

    def __init__(self, constraint: VectorConstraint) -> None:
        self._constraint = constraint

    @property
    def codomain(self) -> VectorConstraint:
        return self._constraint

    def __call__(self, x: Array) -> jax.Array:
        return self._constraint._constrain(as_vectors(x))[0]

    def _inverse(self, y: Array) -> jax.Array:
        return self._constraint._unconstrain(as_vectors(y))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: None = None) -> jax.Array:
        return self._constraint._constrain(as_vectors(x))[1]

    def _resized(self, shape: tuple[int, ...], extra: int) -> tuple[int, ...]:
        return (*jnp.broadcast_shapes(shape[:-1], self._constraint._batch_shape()), shape[-1] + extra)

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._resized(shape, self._constraint._fixed_entries)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self._resized(shape, -self._constraint._fixed_entries)

    def tree_flatten(self) -> tuple[tuple[VectorConstraint], None]:
        return (self._constraint,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[VectorConstraint]) -> "Bijection":
        return cls(*children)

    def eq(self, other: object, static: bool = False) -> Array | bool:
        return isinstance(other, Bijection) and self._constraint.eq(other._constraint, static)
