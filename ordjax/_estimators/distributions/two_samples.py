"""Two distribution functions, one of which lies above the other."""

from collections.abc import Sequence

import numpy as np

from ordjax._backend import Array, public, xp
from ordjax._core.types import ArrayInput, TableInput
from ordjax._estimators.functions.distribution import StepCDF
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out, on_one_scale
from ordjax._estimators.functions.samples import accumulate, compiled_sparingly, fit_rows, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.checks import Checks
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.block_mean import block_mean
from ordjax._kernels.rowwise import align
from ordjax._kernels.segments import proportion
from ordjax._projections.chain import project_chain

# The pooled sample, both distribution functions, and whether each entry is in the first and the second
# sample.
_Fitted = tuple[Coordinates, Array, Array, Array]


def _fit_row(x: Coordinates, weights: Array | None, is_first: Array) -> _Fitted:
    """By the optimality conditions, the first sample's share of the pooled mass increases with `x`.

    So that share is the isotonic regression of the labels. In each of its blocks both distributions get
    the block's pooled mass, and each spreads it over its own observations, or the other's if it has none.
    """
    sample, is_first = sort_sample(x, weights, is_first, finite=False)
    weights = sample.weights_or_ones(is_first)
    own = [sample.tie_mean(label, sample.weights) for label in (is_first, 1 - is_first)]
    share = project_chain(own[0], sample.weights)

    def cdf(label: Array) -> Array:
        in_block = block_mean(label, share, sample.weights)
        sums = accumulate(weights * xp.where(in_block == 0, 1, label / xp.where(in_block == 0, 1, in_block)))
        return proportion(sums, sums[-1])

    first, second = map(cdf, own)
    observed = xp.stack([is_first > 0, is_first == 0]) & (weights > 0)
    return sample.x, with_value(first, xp.maximum(first, second)), second, observed


@compiled_sparingly()
def _fit(bad: Array, samples: Sequence[Coordinates], weights: Sequence[Array | None]) -> _Fitted:
    dtype = xp.result_type(*(sample.value for sample in samples))
    batch = align(*(sample.value[..., :1] for sample in samples))[0]

    def pool(parts: Sequence[Array | float | None], default: float) -> Array:
        filled = (
            align(sample.value, batch, xp.asarray(default if part is None else part, dtype))[-1]
            for sample, part in zip(samples, parts, strict=True)
        )
        return xp.concatenate(list(filled), axis=-1)

    values, rests = zip(*samples, strict=True)
    x = Coordinates(pool(values, 0), None if any(rest is None for rest in rests) else pool(rests, 0))
    present = None if all(part is None for part in weights) else pool(weights, 1)
    return fit_rows(_fit_row, bad, x, present, pool((1, 0), 0))


@tabular("smaller", "larger", gaps_allowed=("smaller", "larger"))
@public
def ordered_cdfs(
    smaller: ArrayInput,
    larger: ArrayInput,
    *,
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> tuple[StepCDF, StepCDF]:
    """The joint maximum-likelihood distribution functions of two stochastically ordered samples.

    It maximises the product of both samples' likelihoods subject to `F(x) >= G(x)` for all `x` (Brunk et
    al. 1966). Where the empirical functions obey that, they are the answer. Otherwise mass may go to a
    value that only the other sample has.

    Args:
        smaller: The sample from `F`: numbers, dates or durations. Axes before the last are a batch.
        larger: The sample from `G`, of any length. In both, masked entries are left out.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        The functions `(F, G)`, each with `cdf(x)` and `quantile(q)`.

    Examples:
        >>> F, G = oj.ordered_cdfs([2, 3], [1, 4])
        >>> print(F([1, 2, 3, 4]), G([1, 2, 3, 4]))
        [0.25  0.625 1.    1.   ] [0.25 0.25 0.25 1.  ]
    """
    checks = Checks()
    samples: list[Coordinates] = []
    weights, scales = [], []
    for name, given in (("smaller", smaller), ("larger", larger)):
        x, mask, scale = as_coordinates(given, name, beside=smaller if samples else None)
        check_shapes({name: x.value})
        samples.append(x)
        weights.append(leave_out(None, x.value.dtype, mask))
        scales.append(scale)
    samples, scale = on_one_scale(("smaller", "larger"), samples, scales)
    try:
        np.broadcast_shapes(*(x.value.shape[:-1] for x in samples))
    except ValueError:
        raise ValueError(
            f"smaller has shape {samples[0].value.shape} and larger has shape {samples[1].value.shape}. "
            "Their leading axes are a batch, and must broadcast."
        ) from None
    for name, x, present in zip(("smaller", "larger"), samples, weights, strict=True):
        check_positions(checks, x, present, name, finite=False)

    knots, first, second, observed = _fit(checks.bad, *checks.cut(tuple(samples), tuple(weights)))

    def result(values: Array, given: ArrayInput, which: str) -> StepCDF:
        title = f"Distribution function of the {which} of two ordered samples"
        fields = {
            "_knots": knots,
            "_values": values,
            "_observed": observed,
            "_sample": int(which == "larger"),
        }
        return StepCDF._from_fit(
            scale, **fields, is_empty=checks.empty, _name=column_name(given, "x"), _title=title
        )

    return result(first, smaller, "smaller"), result(second, larger, "larger")
