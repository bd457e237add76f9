"""Fitting a batch row by row: sorting each row's positions, and pooling their ties."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, compiled, in_slices, on_host, ops, xp
from ordjax._core.types import Flags
from ordjax._inputs.checks import nan_if
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.rowwise import align, over_rows
from ordjax._kernels.search import take
from ordjax._kernels.shortcuts import is_known, upper_bound
from ordjax._kernels.sort import argsort, sort_together

_Function = TypeVar("_Function", bound=Callable[..., object])
_Fit = TypeVar("_Fit")
# The entries that a sort and a pass over each row take about a second to fit.
_SLICE_ENTRIES = 2**21


def compiled_sparingly(*static_argnames: str, for_batches: bool = True) -> Callable[[_Function], _Function]:
    """`compiled`, except that a plain call stays in NumPy for a single row, however long its loops run.

    For code that is slow to compile, `for_batches=False` keeps a plain call's batch there too.
    """

    def decorate(function: Any) -> Any:
        may_compile = compiled(function, static_argnames=static_argnames)

        @functools.wraps(function)
        def run(*arrays: Any, **options: Any) -> Any:
            stays = on_host() and not (for_batches and any(np.ndim(x) > 1 for x in jax.tree.leaves(arrays)))
            return (function if stays else may_compile)(*arrays, **options)

        return run

    return decorate


def fit_rows(function: Callable[..., Any], bad: Flags, *arguments: Any) -> Any:
    """`function` of each row of the arguments, which broadcast. A `bad` row goes in as NaN."""
    leaves, structure = jax.tree.flatten(arguments)
    aligned = align(*(nan_if(leaf, bad) for leaf in leaves))
    return over_rows(lambda *rows: function(*jax.tree.unflatten(structure, rows)), *aligned)


def row_by_row(
    *static_argnames: str, entries: int = _SLICE_ENTRIES
) -> Callable[[Callable[..., _Fit]], Callable[..., _Fit]]:
    """Make the fit of one row into a compiled fit of a batch, whose first argument marks the bad rows."""

    def decorate(of_row: Callable[..., _Fit]) -> Callable[..., _Fit]:
        fit = compiled_sparingly(*static_argnames)(
            lambda bad, *data, **options: fit_rows(functools.partial(of_row, **options), bad, *data)
        )
        return lambda *given, **options: in_slices(
            functools.partial(fit, **options), given, (0, *[1] * len(given[1:])), entries
        )

    return decorate


def run_starts(starts: Array) -> Array:
    """For each entry, the position at which its run starts."""
    return ops.cummax(xp.where(starts, xp.arange(starts.shape[0], dtype=np.int32), 0))


def accumulate(terms: Array) -> Array:
    """Partial sums of terms that are not negative. XLA adds them as a tree, so rounding could break order."""
    sums = xp.cumsum(terms)
    return with_value(sums, ops.cummax(ops.stop_gradient(sums)))


def sums_within_runs(terms: Array, since_start: Array) -> Array:
    """Partial sums of one row that restart with each run, so that no run costs another its digits."""

    def double(step: int, sums: Array) -> Array:
        return sums + xp.where(since_start >= 1 << step, xp.roll(sums, 1 << step), 0)

    longest = upper_bound(since_start, terms.shape[0] - 1)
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
        if is_known(lambda: (ties[1:] > ties[:-1]).all()):
            return terms
        if ties.dtype != terms.dtype:
            ties = _label_runs(ties[1:] != ties[:-1], terms.dtype)
        terms, ties = align(terms, ties)
        return block_mean(terms, ties, None if weights is None else align(terms, weights)[1])

    def weights_or_ones(self, like: Array) -> Array:
        """The weights, or ones in the type of `like`."""
        return xp.ones_like(like) if self.weights is None else self.weights


def _label_runs(changes: Array, dtype: np.dtype) -> Array:
    run = xp.cumsum(xp.pad(changes, (1, 0)), dtype=np.int32)
    # float32 counts only to 2^24, but its bit patterns from that of the smallest normal number go on.
    return ops.bitcast_convert_type(run + (1 << 23), dtype) if dtype == np.float32 else run.astype(dtype)


def _sort_with_missing(x: Coordinates, weights: Array | None, columns: Any) -> tuple[Any, ...]:
    # NaN sorts after infinity, which may be a position.
    is_present = None if weights is None else weights > 0
    keys = x if is_present is None else x.map(lambda part: xp.where(is_present, part, np.nan))
    order = argsort(*jax.tree.leaves(keys), stable=False)
    if weights is not None:
        weights = take(weights, order)
        is_missing = weights == 0
        order = xp.where(is_missing, take(order, (~is_missing).sum(dtype=np.int32) - 1), order)
        weights = xp.where(is_missing, 0, weights)
    return weights, *take((x, columns), order)


def sort_sample(x: Coordinates, weights: Array | None, *columns: Any, finite: bool = True) -> tuple[Any, ...]:
    """The `Sample` of one row, and then each column in its order. `finite` is as for `check_positions`."""
    if x.rest is None and is_known(lambda: weights is None or (weights > 0).all()):
        value, (weights, columns) = sort_together(x.value, (weights, columns))
        x = Coordinates(value)
    else:
        weights, x, columns = _sort_with_missing(x, weights, columns)
    ties = ops.stop_gradient(x.value)
    if x.rest is not None:
        ties = _label_runs((ties[1:] != ties[:-1]) | (x.rest[1:] != x.rest[:-1]), ties.dtype)
    elif not finite and not is_known(lambda: not np.isinf(ties[np.array([0, -1])]).any()):
        ties = _label_runs(ties[1:] != ties[:-1], ties.dtype)
    return Sample(x, weights, ties), *columns
