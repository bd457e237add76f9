"""Checks of options and of values.

A bad concrete value raises. A bad traced value cannot, so its row is marked, and `nan_if` makes that
row's result and gradient NaN. A row with no data is marked too, but its gradient is cut to zero.
"""

import operator
from collections.abc import Collection
from typing import Any, SupportsIndex

import jax
import numpy as np

from ordjax._backend import Array, Tree, on_host, ops, xp
from ordjax._backend.warn import warn
from ordjax._core.types import ArrayInput, Fields, Flags
from ordjax._inputs.arrays import is_traced, namespace


def check_option(name: str, value: object, allowed: Collection[object]) -> None:
    """Raise unless `value` is one of `allowed`."""
    if not isinstance(value, str | bool | np.bool_ | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")


def check_integer(name: str, value: SupportsIndex, *, minimum: int | None = None) -> int:
    """`value` as a Python integer of at least `minimum`."""
    try:
        integer = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a concrete integer; got {value!r}.") from None
    if minimum is not None and integer < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {integer}.")
    return integer


def is_finite(values: Array) -> Array:
    """`isfinite` that keeps NumPy arrays on the host."""
    return namespace(values).isfinite(values)


def _describe(name: str, value: ArrayInput, position: tuple[int, ...], axis: int) -> str:
    """`name[i, j] = 3`, for the entry of `value` that broadcasts to `position`."""
    value = np.asarray(value)
    is_row = value.ndim > len(position)
    if is_row and not position:
        return name
    if is_row:
        index, shown = [*map(str, position), *":" * (value.ndim - len(position))], ""
    else:
        trailing = position[len(position) - value.ndim :]
        own = tuple(i if size > 1 else 0 for i, size in zip(trailing, value.shape, strict=True))
        index = list(map(str, own))
        shown = f" = {value[own]!s}".removesuffix(".0")
    if len(index) > 1:
        index.insert(axis % len(index), index.pop())
    return f"{name}[{', '.join(index)}]{shown}" if index else name + shown


class Checks:
    """The checks of one call. `bad` marks the rows where a traced value failed, and the `empty` ones."""

    def __init__(self, *, axis: int = -1) -> None:
        """`axis` is where the user had the axis that is now last, so that errors quote their positions."""
        self.bad: Any = np.False_
        self.empty: Array = np.asarray(False)
        self.traced = False
        self._axis = axis

    def nan_if_bad(self, *arrays: Any) -> list[Any]:
        """The arrays with NaN in the bad rows, which passes to results and gradients. None stays None."""
        if self.bad is np.False_:
            return list(arrays)
        return [None if array is None else nan_if(array, self.bad) for array in self.cut(*arrays)]

    def cut(self, *arrays: Tree) -> Tree:
        """The arrays, which get no gradient from the empty rows."""
        return without_gradient(arrays, self.empty)

    def require_data(self, has_data: Flags, cause: str, /, **values: ArrayInput | None) -> None:
        """Mark the rows that lack data as empty, and raise with the `cause` only if all do."""
        if not is_traced(has_data) and not np.any(has_data := np.asarray(has_data)):
            self.require(
                has_data, f"{cause}, so there is nothing to fit. Give it some data.", axes=0, **values
            )
        if is_traced(has_data) or not np.all(has_data):
            is_empty = namespace(has_data).logical_not(has_data)
            self.empty, self.bad = self.empty | is_empty, self.bad | is_empty
            self.traced = self.traced or is_traced(has_data)

    def require(self, ok: Flags, message: str, /, *, axes: int = 1, **values: Any) -> None:
        """Require `ok` everywhere.

        Args:
            ok: Booleans. Write the condition so that NaN fails it.
            message: What is wrong, and then the remedy, as sentences.
            axes: How many trailing axes of `ok` lie within one row of the batch.
            **values: The arguments that `ok` depends on, under the names that the user knows. The
                error quotes them at the first bad position.
        """
        if is_traced(ok, values):
            self.traced = True
            within_row = tuple(range(-min(axes, xp.ndim(ok)), 0))
            self.bad = self.bad | ~xp.all(ok, axis=within_row)
            return
        ok = np.asarray(ok)
        if not ok.all():
            position = tuple(int(i) for i in np.unravel_index(np.argmin(ok), ok.shape))
            quoted = (
                _describe(name, value, position, self._axis)
                for name, value in values.items()
                if value is not None
            )
            raise ValueError(f"{' and '.join(quoted)}: {message}")

    def weighted(
        self,
        y: Array,
        weights: Array | None,
        *,
        names: tuple[str, str] = ("y", "weights"),
        missing: Flags = False,
    ) -> None:
        """Require usable weights, some data, and finite data unless weightless or `missing`."""
        data, weight = names
        named: Fields = {weight: weights}
        if weights is not None:
            missing = missing | (weights == 0)
            self.require(
                (weights >= 0) & is_finite(weights),
                f"{weight} must be finite and not negative. Use zero for a missing entry.",
                **named,
            )
            has_data = namespace(weights).atleast_1d(weights != 0).any(axis=-1) | (y.shape[-1] == 0)
            self.require_data(has_data, f"all {weight} of the row are zero or masked", **named)
        self.require(
            is_finite(y) | missing,
            f"{data} must be finite. To leave out each NaN, or a whole row of them, give it weight zero, "
            f"as with weights=~np.isnan({data}).",
            **{data: y, **named},
        )

    def bounds(self, lower: Array | None, upper: Array | None) -> None:
        """Require bounds that each entry can meet by itself. An order may demand more."""
        if lower is not None:
            self.require(lower < np.inf, "a lower bound must be a number, or -inf for none.", lower=lower)
        if upper is not None:
            self.require(upper > -np.inf, "an upper bound must be a number, or inf for none.", upper=upper)
        if lower is not None and upper is not None:
            self.require(
                lower <= upper, "lower must not exceed upper. Widen the bounds.", lower=lower, upper=upper
            )


def nan_if(value: Any, bad: Any, *, axes: int = 1) -> Array:
    """`value`, with NaN in the rows that are `bad`; a row is its last `axes` axes.

    It multiplies, because selecting NaN would leave those rows a gradient of zero.
    """
    value = xp.asarray(value)
    if on_host() and not np.ndim(bad) and not bad:
        return value
    factor = xp.where(bad, np.nan, 1).astype(value.dtype)
    return value * factor.reshape(factor.shape + (1,) * axes)


def without_gradient(tree: Tree, is_empty: Flags, *, axes: int = 1) -> Tree:
    """The arrays, which get zero in place of the NaN that an empty row sends back; a row is `axes` axes."""
    if not is_traced(is_empty) and not np.any(is_empty):
        return tree
    is_empty = namespace(is_empty).reshape(is_empty, np.shape(is_empty) + (1,) * axes)
    return jax.tree.map(lambda x: xp.where(is_empty, ops.stop_gradient(x), x) if is_traced(x) else x, tree)


def warn_unless_converged(converged: Flags, function: str, remedy: str, is_empty: Flags = False) -> None:
    """Outside a transform, warn the caller of the public `function` if a row with data did not converge."""
    if is_traced(converged, is_empty):
        return
    failed = ~(np.asarray(converged) | np.asarray(is_empty))
    if failed.any():
        where = f" in {failed.sum()} of {failed.size} problems" if failed.ndim else ""
        warn(f"{function} did not converge{where}. {remedy}", RuntimeWarning)
