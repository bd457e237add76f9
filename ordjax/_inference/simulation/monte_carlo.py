"""P-values by simulating the statistic itself.

With `b` of `n` draws at least as large as the observed value, `(b + 1) / (n + 1)` is a valid p-value for any
`n` (Barnard 1963). One that the first draws show to be large gets no more.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.records import Record, static
from ordjax._inference.simulation.draws import chunk_size, draw_count
from ordjax._inference.simulation.sources import JaxSource, NumPySource, Source
from ordjax._inputs.keys import as_generator, as_key
from ordjax._kernels.batches import Key, where_needed
from ordjax._kernels.shortcuts import twins

# After the first draws, a p-value above the second number is 14 standard errors from 5%.
_FIRST_DRAWS, _LARGE_PVALUE = 1000, 0.25
# A picture knows the statistic's null distribution at these tail probabilities.
TAILS = np.geomspace(1, 1e-4, 64)
# P-values, their draws, and the quantiles.
_Found: TypeAlias = tuple[Array, ...]


class Simulated(Record):
    """A null distribution from `draws` `(...)`, by its `quantiles` `(..., 64)`. `kind` names it."""

    quantiles: Array
    draws: Array
    kind: str = static()

    def log_tail(self, values: Array) -> tuple[Array, None]:
        """About the log of `P(statistic >= values)` for values `(..., n)`; minus infinity without draws."""
        passed = (self.quantiles[..., None, :] < values[..., None]).sum(axis=-1)
        tails = xp.log(xp.asarray(TAILS, values.dtype))[xp.minimum(passed, len(TAILS) - 1)]
        return xp.where(self.draws[..., None] > 0, tails, -np.inf), None


class Experiment(NamedTuple):
    """`statistics(setting, source, design, count)` draws `count` statistics. Both parts are hashable."""

    statistics: Callable[[Any, Source, Array, int], Array]
    setting: Hashable


def tie_tolerance(dtype: np.dtype) -> float:
    """Statistics on the scale of chi-square that differ by less than this share are equal."""
    return 1e-4 if dtype == np.float32 else 1e-7


def _of_design(experiment: Experiment, source: Source, design: Array, observed: Array) -> _Found:
    """For statistics `(m,)` of one design: their p-values and draws, and the null's quantiles."""
    entries = len(design) // 3
    draws = draw_count(entries)
    first = min(draws, _FIRST_DRAWS)
    chunk = chunk_size(math.gcd(first, draws), entries)
    least = observed - tie_tolerance(observed.dtype) * (1 + observed)

    def between(start: int, stop: int) -> Array:
        return ops.map(
            lambda index: experiment.statistics(experiment.setting, source.part(index), design, chunk),
            xp.arange(start // chunk, stop // chunk, dtype=np.int32),
        ).ravel()

    def summarise(values: Array) -> tuple[Array, Array]:
        # A draw whose fit failed sorts last, and so counts against rejection.
        ranked, count = xp.sort(values), len(values)
        pvalues = (count + 1 - xp.searchsorted(ranked, least).astype(least.dtype)) / (count + 1)
        return pvalues, ranked[np.minimum((1 - TAILS) * count, count - 1).astype(np.int32)]

    values = between(0, first)
    early = final = summarise(values)
    goes_on = early[0] <= _LARGE_PVALUE
    if draws > first:
        final = ops.cond(
            goes_on.any(), lambda: summarise(xp.append(values, between(first, draws))), lambda: early
        )
    return (
        xp.where(goes_on, final[0], early[0]),
        xp.where(goes_on, np.int32(draws), np.int32(first)),
        final[1],
    )


def _on_host(
    experiment: Experiment, designs: Array | list[Array], observed: Array, needed: Array, key: Key
) -> _Found:
    if not isinstance(designs, list):
        designs = designs.reshape(needed.size, designs.shape[-1])
    problems: dict[bytes, list[int]] = {}
    for problem in np.flatnonzero(needed).tolist():
        problems.setdefault(designs[problem].tobytes(), []).append(problem)
    results: tuple[np.ndarray, ...] = (
        np.ones(needed.size),
        np.zeros(needed.size, np.int32),
        np.zeros((needed.size, len(TAILS))),
    )
    for alike in problems.values():
        source = NumPySource(as_generator(key))
        found = _of_design(experiment, source, designs[alike[0]], xp.ravel(observed)[alike])
        for result, part in zip(results, found, strict=True):
            result[alike] = part
    return tuple(result.reshape(needed.shape + result.shape[1:]) for result in results)


@functools.partial(jax.jit, static_argnums=0)
def _in_trace(experiment: Experiment, designs: Array, observed: Array, needed: Array, key: Key) -> _Found:
    def of_problem(key: Key, both: Array) -> _Found:
        pvalue, draws, quantiles = _of_design(experiment, JaxSource(as_key(key)), both[1:], both[:1])
        return pvalue[0], draws[0], quantiles

    both = xp.concatenate([observed[..., None], designs], axis=-1)
    pvalue, draws, quantiles = where_needed(of_problem, needed, key, both)
    return xp.where(needed, pvalue, 1), xp.where(needed, draws, 0), quantiles


def simulated_pvalues(
    experiment: Experiment, designs: Any, observed: Array, needed: Array, key: Any
) -> tuple[Array, Array, Array, Array]:
    """The p-values of the `observed` statistics `(...)`, their standard errors, draws and null quantiles.

    A problem that is not `needed` gets 1, from no draws. `designs` is `(..., 3 n)` for a problem of `n`
    entries; in a plain call it may be a list with each problem's own.
    """
    pvalue, draws, quantiles = twins(_on_host, _in_trace)(
        experiment, designs, observed, xp.asarray(needed), key
    )
    error = xp.sqrt(pvalue * (1 - pvalue) / xp.maximum(draws, 1).astype(pvalue.dtype))
    return pvalue, error, draws, quantiles
