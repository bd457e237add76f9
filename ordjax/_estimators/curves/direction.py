"""The direction of a curve, chosen from its data."""

from ordjax._backend import Array, ops, xp
from ordjax._estimators.functions.samples import Sample, sort_sample
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.segments import power_of_two


def _centred_midranks(sample: Sample, cases: Array) -> Array:
    """Each entry's rank less the mean rank, where an entry counts as so many `cases`."""
    return sample.tie_mean(xp.cumsum(cases) - cases / 2, sample.weights) - cases.sum() / 2


def tends_to_rise(sample: Sample, y: Array) -> Array:
    """Whether Spearman's (1904) rank correlation of one sorted row is not negative."""
    sample, y = ops.stop_gradient((sample, y))
    cases = sample.weights_or_ones(y) * power_of_two(sample.weights_or_ones(y).max())
    by_y, x_ranks, cases = sort_sample(
        Coordinates(y), sample.weights, _centred_midranks(sample, cases), cases
    )
    cases = xp.where(by_y.weights_or_ones(y) > 0, cases, 0)
    products = cases * x_ranks * _centred_midranks(by_y, cases)
    # A correlation that is zero but for rounding counts as zero.
    return products.sum() >= -4 * xp.finfo(y.dtype).eps * cases.sum() ** 3 / 12
