"""The direction of a curve, chosen from its data."""

from ordjax._backend import Array, ops, xp
from ordjax._estimators.functions.samples import Sample, sort_sample
from ordjax._inputs.coordinates import Coordinates
from ordjax._kernels.segments import power_of_two


def _centred_midranks(sample: Sample, units: Array) -> Array:
    """Each entry's rank less the mean rank, where an entry counts as `units` cases."""
    return sample.tie_mean(xp.cumsum(units) - units / 2, sample.weights) - units.sum() / 2


def tends_to_rise(sample: Sample, y: Array) -> Array:
    """Whether Spearman's (1904) rank correlation of one sorted row is not negative."""
    sample, y = ops.stop_gradient((sample, y))
    units = sample.units(y) * power_of_two(sample.units(y).max())
    by_y, x_ranks, units = sort_sample(
        Coordinates(y), sample.weights, _centred_midranks(sample, units), units
    )
    units = xp.where(by_y.units(y) > 0, units, 0)
    products = units * x_ranks * _centred_midranks(by_y, units)
    # A correlation that is zero but for rounding counts as zero.
    return products.sum() >= -4 * xp.finfo(y.dtype).eps * units.sum() ** 3 / 12
