"""What the estimators of functions share: reading positions, sorting them, and pooling their ties."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, working_type, xp
from ordjax._backend.warn import warn
from ordjax._inputs.arrays import broadcast_shape, namespace
from ordjax._inputs.checks import Checks, is_finite, spoil
from ordjax._inputs.coordinates import Coordinates, Scale, round_to_float32
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.rowwise import align, over_rows
from ordjax._kernels.search import take
from ordjax._kernels.sort import argsort, sort_together


def leave_out(weights: Array | None, dtype: np.dtype, *masks: np.ndarray | None) -> Array | None:
    """The weights with zero wherever a mask is set. None means that all are one."""
    for mask in masks:
        if mask is not None:
            weights = (~mask).astype(dtype) if weights is None else namespace(weights).where(mask, 0, weights)
    return weights


def check_shapes(paired: dict[str, Array], **optional: Array | None) -> tuple[int, ...]:
    """The shape of the data. The `paired` arrays list the observations, of which there must be some."""
    (first, positions), *others = paired.items()
    for name, other in others:
        if positions.ndim and other.shape[-1:] != positions.shape[-1:]:
            raise ValueError(
                f"{name} has shape {other.shape} and {first} has shape {positions.shape}, but the last axis "
                "of both must list the same observations. Flatten a column, and transpose a table of columns."
            )
    shape = broadcast_shape(**paired, **optional)
    if shape[-1] == 0:
        raise ValueError(f"{first} is empty, so there is nothing to fit.")
    return shape


def check_positions(
    checks: Checks,
    x: Coordinates,
    weights: Array | None,
    name: str,
    *,
    nonnegative: bool = False,
    finite: bool = True,
) -> Any:
    """Require some observations in each row, at valid positions. Returns which entries are missing."""
    missing: Any = np.False_ if weights is None else weights == 0
    named: dict[str, Any] = {name: x.value}
    if weights is not None:
        shape = np.broadcast_shapes(x.value.shape, weights.shape)
        some = ~namespace(missing).broadcast_to(missing, shape).all(axis=-1)
        row: dict[str, Any] = {name: np.broadcast_to(0, shape)}
        checks.require(some, "every entry is masked or missing. Drop the row.", axes=0, **row)
    checks.require(
        (is_finite(x.value) if finite else x.value == x.value) | missing,
        f"{name} must be {'finite' if finite else 'a number'}. To leave an entry out, drop or mask it.",
        **named,
    )
    if nonnegative:
        message = f"{name} cannot be negative. Measure from the start."
        checks.require((x.value >= 0) | missing, message, **named)
    return missing


def on_one_scale(
    names: tuple[str, str], samples: Sequence[Coordinates], scales: Sequence[Any]
) -> tuple[list[Coordinates], Scale]:
    """Two sets of positions in one type, in which they compare as finely as the coarser allows."""
    kinds, dtypes, have_rests, zones = zip(*scales, strict=True)
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"{names[0]} holds {kinds[0]}s and {names[1]} holds {kinds[1]}s. Convert one of them."
        )
    zone = zones[0] or zones[1]
    if None in zones and zone not in (None, "UTC"):
        bare = names[zones.index(None)]
        warn(f"{bare} has no time zone, so it is read in UTC, beside dates in {zone}. Give both a zone.")
    scale = Scale(kinds[0], np.result_type(*dtypes), all(have_rests), zone)
    if on_host() and any(have_rests) and not scale.has_rest:
        # A value and its copy in float32 must tie.
        samples = [x.map(round_to_float32) for x in samples]
    if any(x.rest is None for x in samples):
        samples = [Coordinates(x.value.astype(working_type(scale.dtype))) for x in samples]
    return list(samples), scale


def compiled_for_batches(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`compiled`, except that a plain call never compiles for a single row, however long its loops run."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for_batch = compiled(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def run(*arrays: Any, **options: Any) -> Any:
            is_row = on_host() and all(np.ndim(leaf) <= 1 for leaf in jax.tree.leaves(arrays))
            return (function if is_row else for_batch)(*arrays, **options)

        return run

    return decorate


def compiled_for_traces(*static_argnames: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit`, except that a plain call runs in NumPy, for code that is slow to compile."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnames=static_argnames)
        return functools.wraps(function)(
            lambda *arrays, **options: (function if on_host() else jitted)(*arrays, **options)
        )

    return decorate


def fit_rows(function: Callable[..., Any], bad: Array, *arguments: Any) -> Any:
    """`function` of each row of the arguments, which broadcast. A `bad` row goes in as NaN."""
    leaves, structure = jax.tree.flatten(arguments)
    aligned = align(*(spoil(leaf, bad) for leaf in leaves))
    return over_rows(lambda *rows: function(*jax.tree.unflatten(structure, rows)), *aligned)


def accumulate(terms: Array) -> Array:
    """Partial sums of terms that are not negative. XLA adds them as a tree, so rounding could break order."""
    sums = xp.cumsum(terms)
    return with_value(sums, ops.cummax(ops.stop_gradient(sums)))


def sums_within_runs(terms: Any, since_start: Any) -> Any:
    """Partial sums of one row that restart with each run, so that no run costs another its digits."""

    def double(step: Any, sums: Array) -> Array:
        return sums + xp.where(since_start >= 1 << step, xp.roll(sums, 1 << step), 0)

    longest = int(since_start.max()) if on_host() else terms.shape[0] - 1
    return ops.fori_loop(0, longest.bit_length(), double, terms)


class Sample(NamedTuple):
    """One row of data, sorted. A missing entry becomes a copy of the last one, with weight zero."""

    x: Coordinates
    weights: Array | None
    # Sorted, finite, and equal exactly where `x` is.
    ties: Array

    def tie_mean(self, terms: Array, weights: Array | None = None) -> Array:
        """At each entry, the mean of `terms` over the entries at the same position."""
        ties = self.ties
        if on_host() and (ties[1:] > ties[:-1]).all():
            return terms
        if ties.dtype != terms.dtype:
            ties = _label_runs(ties[1:] != ties[:-1], terms.dtype)
        terms, ties = align(terms, ties)
        return block_mean(terms, ties, None if weights is None else align(terms, weights)[1])

    def units(self, like: Array) -> Array:
        """The weights, or ones in the type of `like`."""
        return xp.ones_like(like) if self.weights is None else self.weights


def _label_runs(changes: Array, dtype: np.dtype) -> Array:
    run = xp.cumsum(xp.pad(changes, (1, 0)), dtype=np.int32)
    # float32 counts only to 2^24, but its bit patterns from that of the smallest normal number go on.
    return ops.bitcast_convert_type(run + (1 << 23), dtype) if dtype == np.float32 else run.astype(dtype)


def _sort_with_missing(x: Coordinates, weights: Array | None, columns: Any) -> tuple[Any, ...]:
    # NaN sorts after infinity, which may be a position.
    keys = x if weights is None else x.map(lambda part: xp.where(weights > 0, part, np.nan))
    order = argsort(*jax.tree.leaves(keys), stable=False)
    if weights is not None:
        weights = take(weights, order)
        is_missing = weights == 0
        order = xp.where(is_missing, take(order, (~is_missing).sum(dtype=np.int32) - 1), order)
        weights = xp.where(is_missing, 0, weights)
    return weights, *take((x, columns), order)


def sort_sample(x: Coordinates, weights: Array | None, *columns: Any, finite: bool = True) -> tuple[Any, ...]:
    """The `Sample` of one row, and then each column in its order. `finite` is as for `check_positions`."""
    if on_host() and x.rest is None and (weights is None or (weights > 0).all()):
        value, (weights, columns) = sort_together(x.value, (weights, columns))
        x = Coordinates(value)
    else:
        weights, x, columns = _sort_with_missing(x, weights, columns)
    ties = ops.stop_gradient(x.value)
    if x.rest is not None:
        ties = _label_runs((ties[1:] != ties[:-1]) | (x.rest[1:] != x.rest[:-1]), ties.dtype)
    elif not finite and (not on_host() or np.isinf(ties[np.array([0, -1])]).any()):
        ties = _label_runs(ties[1:] != ties[:-1], ties.dtype)
    return Sample(x, weights, ties), *columns
