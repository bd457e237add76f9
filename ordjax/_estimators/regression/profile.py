"""The information of a regression's other parameters, once a term of many levels is profiled out.

Let `D` be that term's diagonal block of the information, `A` the block of the `d` other parameters, and `B`
the one between them. The others' information is then `A - B D⁻¹ B'` (Frisch and Waugh 1933), which takes
`O(k d²)` time and `O(k d)` memory for `k` levels, besides the sums over rows.
"""

from typing import NamedTuple

from ordjax._backend import Array, xp
from ordjax._estimators.regression.rows import DesignRows
from ordjax._families import Hessian
from ordjax._kernels.arithmetic import divide, times


class Profile(NamedTuple):
    """The `others`, which are rows without the term, and their `information` given it.

    Attributes:
        diagonal: That of `A`, against which rounding is judged.
        level_means: `D⁻¹ B'`, the weighted mean `(..., k, d)` of the others' columns at each level.
        level_variances: `D⁻¹`, which is zero for a level with no data.
    """

    others: DesignRows
    information: Array
    diagonal: Array
    level_means: Array
    level_variances: Array


def profile_out(rows: DesignRows, term: int | None, weights: Array | Hessian) -> Profile:
    """Profile out the term at this position, or none. It must be a plain factor, and the rows not coupled."""
    others = rows if term is None else rows.without(term)
    information = others.gram(weights)
    diagonal = xp.diagonal(information, axis1=-2, axis2=-1)
    if term is None:
        return Profile(rows, information, diagonal, information[..., :0, :], diagonal[..., :0])
    weights = weights.weights if isinstance(weights, Hessian) else weights
    blocks = (block for block in range(len(rows.sizes) + 1) if block != term + 1)
    between = xp.concatenate([rows.cross(block, term + 1, weights) for block in blocks], axis=-2)
    variances = divide(1, rows.collect(term + 1, weights))
    means = xp.swapaxes(between, -1, -2) * variances[..., None]
    return Profile(others, information - times(between, means), diagonal, means, variances)
