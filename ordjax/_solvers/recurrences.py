"""Running sums along a row, and a forward and a backward recurrence that feed each other."""

from collections.abc import Callable

from ordjax._backend import Array, ops, xp
from ordjax._kernels.arithmetic import ratio
from ordjax._kernels.rowwise import align
from ordjax._kernels.sums import sum_after, sum_before

# The steps of a recurrence in one turn of its loop, each turn being a launch on a GPU.
_UNROLL = 4


def previous(values: Array, first: float = 0) -> Array:
    """Each entry's left neighbour on the last axis."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(1, -1, 0)]
    return ops.pad(values, xp.asarray(first, values.dtype), widths)


def following(values: Array, last: float = 0) -> Array:
    """Each entry's right neighbour on the last axis."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(-1, 1, 0)]
    return ops.pad(values, xp.asarray(last, values.dtype), widths)


def sum_from(values: Array) -> Array:
    """The sum of each entry and all later ones."""
    return values + sum_after(values)


def balanced_tail(terms: Array, sizes: Array) -> tuple[Array, Array]:
    """The sum of the later `terms`, where all add up to zero, and the sum of `sizes` that it is rounded to.

    It is also minus the sum so far. A blend that favours the side with the smaller terms is the most exact.
    """
    so_far, later = sum_before(sizes) + sizes, sum_after(sizes)
    share, rest = ratio(so_far, so_far + later), ratio(later, so_far + later)
    return share * sum_after(terms) - rest * (sum_before(terms) + terms), 2 * share * later


def solve_recurrences(
    growth: Array, variance: Array, curvature: Array, shift: Array, slope: Array
) -> tuple[Array, Array]:
    """The state `x` and its Lagrange multiplier `q` that obey, with zeros beyond the ends of the row,

        x[j] = growth[j] x[j-1] - variance[j] q[j] + shift[j]
        q[j] = growth[j+1] q[j+1] + curvature[j] x[j] + slope[j]

    These are Newton's equations for a cost that links each entry to the next. The cost of a state has
    this `curvature` and `slope`, and `variance` is the inverse curvature of the cost of a step. Eliminating
    `q` would give a smaller system, but square its condition number. The result is linear in `shift` and
    `slope`.
    """
    # A GPU's batched tridiagonal solve does not pivot, and this system has zeros on its diagonal.
    arrays = align(growth, variance, curvature, shift, slope)
    return ops.platform_dependent(*arrays, cpu=_with_pivoting, default=_in_order)


def _in_order(
    growth: Array, variance: Array, curvature: Array, shift: Array, slope: Array
) -> tuple[Array, Array]:
    """Riccati's elimination: `q[j] = gain[j] x[j] + offset[j]` from the right, and then `x` from the left.

    Its pivots `1 + variance gain` are positive wherever the cost is convex.
    """

    def along(step: Callable[..., Array], *rows: Array, reverse: bool) -> Array:
        def advance(last: Array, entries: list[Array]) -> tuple[Array, Array]:
            return (own := step(last, *entries)), own

        columns = [xp.moveaxis(row, -1, 0) for row in rows]
        _, results = ops.scan(advance, xp.zeros_like(columns[0][0]), columns, reverse=reverse, unroll=_UNROLL)
        return xp.moveaxis(results, 0, -1)

    def linear(last: Array, factor: Array, term: Array) -> Array:
        return factor * last + term

    def next_gain(gain: Array, growth: Array, variance: Array, own: Array) -> Array:
        return own + growth * growth * (gain / (1 + variance * gain))

    gain = along(next_gain, following(growth), following(variance), curvature, reverse=True)
    pivot = 1 + variance * gain
    carried = growth / pivot
    offset = along(linear, following(carried), slope + following(carried * gain * shift), reverse=True)
    state = along(linear, carried, (shift - variance * offset) / pivot, reverse=False)
    # Unlike `gain * state + offset`, this does not cancel where the variance is large.
    return state, (gain * (growth * previous(state) + shift) + offset) / pivot


def _with_pivoting(
    growth: Array, variance: Array, curvature: Array, shift: Array, slope: Array
) -> tuple[Array, Array]:
    def interleave(even: Array, odd: Array) -> Array:
        return xp.stack([even, odd], axis=-1).reshape(*even.shape[:-1], 2 * even.shape[-1])

    above = interleave(xp.ones_like(growth), following(-growth))
    solution = ops.linalg.tridiagonal_solve(
        previous(above), interleave(variance, -curvature), above, interleave(shift, slope)[..., None]
    ).reshape(*growth.shape, 2)
    return solution[..., 1], solution[..., 0]
