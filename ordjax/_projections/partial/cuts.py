"""The upper set with the largest total gain, in every block of every column at once.

Both methods find a maximum flow: positive gains travel up the order and cancel negative ones. What
cannot be cancelled marks the set.
"""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._kernels.segments import exact_quantum, power_of_two, round_to
from ordjax._projections.partial.arcs import Arcs
from ordjax._projections.partial.columns import down_columns, over_block, take
from ordjax.orders._base import PartialOrder


def _shift(lanes: Array, by: int, fill: float, axis: int = 0) -> Array:
    padding = [(by, -by, 0) if i == axis else (0, 0, 0) for i in range(lanes.ndim)]
    return ops.pad(lanes, xp.asarray(fill, lanes.dtype), padding)


def cut_grid(order: Any, gain: Array, block: Array) -> Array:
    """On a grid a greedy flow is maximal, so one sweep finds it and one sweep back reads off the set.

    A cell cancels what it can of the deficit to its right, and passes any surplus to the cell below.
    It needs only those two neighbours, so the sweeps take a whole diagonal at each step.
    """
    cells = np.arange(order.rows * order.cols).reshape(order.rows, order.cols)
    cells = cells.T if order.rows > order.cols else cells
    rows, cols = cells.shape
    row, col = np.indices(cells.shape)
    diagonals = np.full((rows + cols - 1, rows), -1)
    diagonals[row + cols - 1 - col, row] = cells
    exists = down_columns(diagonals >= 0, gain)
    index, shape = diagonals.clip(0).ravel(), diagonals.shape + gain.shape[1:]
    gains = xp.where(exists, take(gain, index).reshape(shape), 0)
    blocks = xp.where(exists, take(block, index).reshape(shape), -1)
    earlier, later = _shift(blocks, 1, -1), _shift(blocks, -1, -1)

    def flow(previous: Array, diagonal: tuple[Array, ...]) -> tuple[Array, Array]:
        own, joins_above, joins_right = diagonal
        surplus = xp.where(joins_above, xp.maximum(_shift(previous, 1, 0), 0), 0)
        balance = own + (surplus + xp.where(joins_right, xp.minimum(previous, 0), 0))
        return balance, balance > 0

    def read(previous: Array, diagonal: tuple[Array, ...]) -> tuple[Array, Array]:
        has_surplus, joins_below, joins_left = diagonal
        inside = (joins_left & previous) | (has_surplus & (~joins_below | _shift(previous, -1, False)))
        return inside, inside

    forward = gains, blocks == _shift(earlier, 1, -1, axis=1), blocks == earlier
    _, has_surplus = ops.scan(flow, xp.zeros_like(gains[0]), forward)
    backward = has_surplus, blocks == _shift(later, -1, -1, axis=1), blocks == later
    _, inside = ops.scan(read, xp.zeros_like(has_surplus[0]), backward, reverse=True)
    place = np.argsort(diagonals, axis=None)[-cells.size :]
    return take(inside.reshape(diagonals.size, *gain.shape[1:]), place)


class _Flow(NamedTuple):
    """`room` is how much more each arc can carry. A negative `surplus` is a deficit."""

    surplus: Array
    room: Array
    height: Array
    steps_left: Array


def _admit(surplus: Array, waiting: Array, block: Array, in_stages: Array) -> tuple[Array, Array]:
    """The surplus of a finished flow with the next digits of the `waiting` gains, and the digits left.

    They are whole multiples of a quantum so coarse that no sum of them in the block is rounded.
    """
    unit = 1 / power_of_two(over_block("sum", xp.abs(waiting), block))
    # A balance that outweighs all that waits has settled its entry's side, whatever its size.
    surplus = xp.clip(surplus, -4 * unit, 4 * unit)
    moving = over_block("sum", xp.maximum(surplus, 0), block) + 4 * unit
    # In a huge block, progress comes before exactness.
    quantum = xp.minimum(exact_quantum(moving), unit / (4 << len(block).bit_length()))
    digits = round_to(xp.where(in_stages, quantum, 0), waiting)
    return surplus + digits, waiting - digits


def cut_dag(order: PartialOrder, gain: Array, block: Array, in_stages: Array) -> Array:
    """Push and relabel (Goldberg and Tarjan 1988), with all entries acting at once.

    An entry's height is at most its distance from a deficit. Surplus moves downhill: up the order freely,
    and down it by undoing flow. Heights only grow, and each push empties an entry or an edge exactly,
    so it ends in floating point too.

    A large surplus that enters a dead end and returns would round away the small gains there. So the
    columns that are `in_stages` take their gains a few digits at a time, largest first.
    """
    size = len(gain)
    arcs = Arcs(order, size)
    rank_bits = (arcs.width - 1).bit_length()

    def ahead(height: Array, room: Array) -> Array:
        return xp.where(room > 0, arcs.at_heads(height), size)

    def measure(surplus: Array, room: Array) -> _Flow:
        """The flow with true distances for heights, which are `size` where no deficit is in reach."""

        def spread(state: tuple[Array, ...]) -> tuple[Array, ...]:
            height, steps, _ = state
            nearer = xp.minimum(height - 1, arcs.reduce("min", ahead(height, room))) + 1
            return nearer, steps + 1, (nearer < height).any()

        start: tuple[Array, ...] = (
            xp.where(surplus < 0, xp.int32(0), size),
            xp.int32(0),
            xp.bool_(True),
        )
        height, steps, _ = ops.while_loop(lambda state: state[2], spread, start)
        # Stranded surplus would climb for `size` steps. Measuring again now and then stops it early.
        return _Flow(surplus, room, height, steps_left=steps + 8)

    def can_move(flow: _Flow) -> Array | np.bool_:
        return ((flow.surplus > 0) & (flow.height < size)).any()

    def push(flow: _Flow) -> _Flow:
        surplus, room, height, steps_left = flow
        # One minimum finds both the lowest neighbour's height and the arc to it. The size limit keeps
        # the two within one int32.
        rank = down_columns(arcs.rank, gain)
        best = xp.minimum(arcs.reduce("min", (ahead(height, room) << rank_bits) + rank), size << rank_bits)
        wanted, chosen = (best >> rank_bits) + 1, best & ((1 << rank_bits) - 1)
        # An entry that receives flow gains an arc back, so it may not rise by more than two.
        height = xp.where(surplus < 0, 0, xp.minimum(xp.minimum(wanted, height + 2), size))
        offered = xp.where((surplus > 0) & (height == wanted) & (height < size), surplus, 0)
        sent = xp.where(rank == arcs.at_tails(chosen), xp.minimum(arcs.at_tails(offered), room), 0)
        received = take(sent, arcs.reverse)
        surplus = (surplus - arcs.reduce("sum", sent)) + arcs.reduce("sum", received)
        return _Flow(surplus, (room - sent) + received, height, steps_left - 1)

    def phase(state: tuple[_Flow, Array]) -> tuple[_Flow, Array]:
        flow, waiting = state
        flow = ops.while_loop(lambda flow: can_move(flow) & (flow.steps_left > 0), push, flow)
        surplus, waiting = ops.cond(
            can_move(flow) | ~waiting.any(),
            lambda: (flow.surplus, waiting),
            lambda: _admit(flow.surplus, waiting, block, in_stages),
        )
        matters = xp.abs(waiting) > xp.finfo(gain.dtype).eps / 2 * xp.abs(gain)
        return measure(surplus, flow.room), xp.where(matters, waiting, 0)

    is_open = arcs.sloping(1, gain) & (arcs.at_tails(block) == arcs.at_heads(block))
    room = xp.where(is_open, np.inf, 0).astype(gain.dtype)
    start = _Flow(xp.zeros_like(gain), room, xp.full_like(block, size), xp.int32(0))
    flow, _ = ops.while_loop(lambda state: can_move(state[0]) | state[1].any(), phase, (start, gain))
    return flow.height == size
