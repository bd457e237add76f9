"""Count the linear extensions of an order: the rankings of the entries that obey it.

Chains and grids have formulas. Any other order is taken apart, into parts that are unrelated and parts
that lie wholly above one another. That alone settles umbrellas, trees and forests of any size. A prime
part, which comes apart in neither way, is counted over its down-sets, which can be exponentially many.
"""

import functools
import graphlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ordjax.orders._base import PartialOrder
from ordjax.orders._kinds import Chain, Grid

MAX_DOWN_SETS = 100_000


class TooManyDownSetsError(ValueError, NotImplementedError):
    """An order is above the limit. As a `NotImplementedError`, it makes NumPyro start without a draw."""


class PrimePart(NamedTuple):
    """The down-sets of a prime part, as the states of a walk that takes its entries from the smallest up.

    Attributes:
        size: How many entries it has.
        entry, target: For each state and move, the entry that is taken and the state that follows.
        chance: The share of the remaining extensions that begin with that move. It is zero for padding.
    """

    size: int
    entry: np.ndarray
    target: np.ndarray
    chance: np.ndarray


class Decomposition(NamedTuple):
    """An order taken apart. Entries are renumbered so that smaller ones come first.

    Attributes:
        number: The new number of each entry.
        stacks: For each depth, the sets of entries that consist of parts above one another, as lists
            of those parts from the bottom up.
        primes: The sets that do not come apart.
        log_probability: The log probability that independent draws obey the order.
    """

    number: np.ndarray
    stacks: dict[int, list[list[list[int]]]]
    primes: list[PrimePart]
    log_probability: float


def _members(bits: int) -> Iterator[int]:
    """The entries of a set, in ascending order. A set is an integer, with one bit for each entry."""
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


def _unrelated_parts(bits: int, neighbours: list[int]) -> list[int]:
    parts = []
    while bits:
        part = frontier = bits & -bits
        while frontier:
            reached = 0
            for entry in _members(frontier):
                reached |= neighbours[entry]
            frontier = reached & bits & ~part
            part |= frontier
        parts.append(part)
        bits ^= part
    return parts


def _stacked_parts(bits: int, below: list[int]) -> list[int]:
    parts, part, rest, below_all = [], 0, bits, bits
    for entry in reversed(list(_members(bits))):
        part, rest, below_all = part | 1 << entry, rest ^ 1 << entry, below_all & below[entry]
        if below_all == rest:
            parts.append(part)
            part = 0
    return parts[::-1]


def _count_down_sets(bits: int, below: list[int], neighbours: list[int]) -> tuple[PrimePart, int] | None:
    """The walk through a prime part and its number of extensions, or None above the limit."""

    def ready(candidates: int, taken: int) -> int:
        return sum(1 << entry for entry in _members(candidates) if not below[entry] & bits & ~taken)

    index, states, moves = {0: 0}, [(0, ready(bits, 0))], []
    for taken, available in states:
        # Each subset of the available entries gives another down-set.
        if len(states) > MAX_DOWN_SETS or 2 ** available.bit_count() > MAX_DOWN_SETS:
            return None
        row = []
        for entry in _members(available):
            after = taken | 1 << entry
            if after not in index:
                index[after] = len(states)
                states.append(
                    (after, available ^ 1 << entry | ready(neighbours[entry] & bits & ~after, after))
                )
            row.append((entry, index[after]))
        moves.append(row)

    counts = [1] * len(states)
    shape = (len(states), max(map(len, moves)))
    prime = PrimePart(bits.bit_count(), np.zeros(shape, np.int32), np.zeros(shape, np.int32), np.zeros(shape))
    for state in reversed(range(len(states) - 1)):
        entries, targets = zip(*moves[state], strict=True)
        counts[state] = sum(counts[target] for target in targets)
        prime.entry[state, : len(entries)], prime.target[state, : len(entries)] = entries, targets
        prime.chance[state, : len(entries)] = [counts[target] / counts[state] for target in targets]
    return prime, counts[0]


@functools.lru_cache(maxsize=16)
def _decompose(order: PartialOrder, size: int) -> Decomposition | None:
    edges = order.edges(size)
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter(dict.fromkeys(range(size), ()))
    for smaller, larger in edges.tolist():
        sorter.add(larger, smaller)
    number = np.argsort(list(sorter.static_order())).astype(np.int32)
    below, neighbours = [0] * size, [0] * size
    for smaller, larger in sorted(number[edges].tolist()):
        below[larger] |= below[smaller] | 1 << smaller
        neighbours[smaller] |= 1 << larger
        neighbours[larger] |= 1 << smaller

    stacks: dict[int, list[list[list[int]]]] = {}
    primes, log_probability = [], 0.0
    pending = [(part, 0) for part in _unrelated_parts((1 << size) - 1, neighbours)]
    while pending:
        bits, depth = pending.pop()
        if bits.bit_count() == 1:
            continue
        log_probability -= math.lgamma(bits.bit_count() + 1)
        parts = _stacked_parts(bits, below)
        if len(parts) > 1:
            stacks.setdefault(depth, []).append([list(_members(part)) for part in parts])
            log_probability += sum(math.lgamma(part.bit_count() + 1) for part in parts)
            pending += [(piece, depth + 1) for part in parts for piece in _unrelated_parts(part, neighbours)]
        elif counted := _count_down_sets(bits, below, neighbours):
            primes.append(counted[0])
            log_probability += math.log(counted[1])
        else:
            return None
    return Decomposition(number, stacks, primes, log_probability)


def decompose(order: PartialOrder, size: int) -> Decomposition:
    """Take `order` apart, or raise `TooManyDownSetsError`."""
    decomposition = _decompose(order, size)
    if decomposition is None:
        raise TooManyDownSetsError(
            f"order: {order} has a part with more than {MAX_DOWN_SETS:,} down-sets, which is the limit for "
            "counting the rankings that obey it. Forward draws, the normalising constant and Bayes factors "
            "need that count. MCMC does not: use it, on the prior alone if you want prior draws."
        )
    return decomposition


def log_order_probability(order: PartialOrder, size: int) -> float:
    """The log probability that `size` independent draws from one continuous law obey `order`.

    Raises:
        TooManyDownSetsError: If the order is too intricate to count. It is a `ValueError`.
    """
    if isinstance(order, Chain):
        return -math.lgamma(size + 1)
    if isinstance(order, Grid):
        # The hook length formula of Frame, Robinson and Thrall (1954).
        return -float(np.log(np.add.outer(np.arange(order.rows), np.arange(order.cols)) + 1).sum())
    return decompose(order, size).log_probability
