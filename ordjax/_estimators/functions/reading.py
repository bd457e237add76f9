"""Checking the observations that the estimators of functions are given."""

from collections.abc import Sequence

import numpy as np

from ordjax._backend import Array, working_type
from ordjax._backend.warn import warn
from ordjax._core.types import ArrayInput, Fields, Flags
from ordjax._inputs.arrays import as_masked, broadcast_shape, namespace
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.coordinates import Coordinates, Scale, round_to_float32
from ordjax._inputs.slips import check_not_proportions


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
) -> Flags:
    """Require some observations in each row, at valid positions. Returns which entries are missing."""
    missing: Flags = np.False_ if weights is None else weights == 0
    named: Fields = {name: x.value}
    if weights is not None:
        shape = np.broadcast_shapes(x.value.shape, weights.shape)
        some = ~namespace(missing).broadcast_to(missing, shape).all(axis=-1)
        row: Fields = {name: np.broadcast_to(0, shape)}
        checks.require_data(some, "every entry is masked or missing", **row)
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
    names: tuple[str, str], samples: Sequence[Coordinates], scales: Sequence[Scale]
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
    if any(own.is_merged for own in scales) and not scale.has_rest:
        # A value and its copy in float32 must tie.
        samples = [x.map(round_to_float32) for x in samples]
    if any(x.rest is None for x in samples):
        samples = [Coordinates(x.value.astype(working_type(scale.dtype))) for x in samples]
    return list(samples), scale


def read_inspections(
    checks: Checks,
    times: Coordinates,
    gaps: np.ndarray | None,
    kind: str,
    name: str,
    counts: ArrayInput,
    trials: ArrayInput | None,
    default: str = "",
) -> tuple[Array, Array | None, Flags]:
    """Checked `counts` of an outcome, their trials, and which inspections are missing, and so have none.

    The `times` have this `kind`, and are masked at `gaps`. An error calls the counts `name`, and quotes the
    `default` of the trials.
    """
    dtype = times.value.dtype
    counts, counts_mask = as_masked(counts, name, dtype)
    given, trials_mask = (None, None) if trials is None and default else as_masked(trials, "trials", dtype)
    check_shapes({"times": times.value, name: counts}, trials=given)
    inspected = leave_out(given, dtype, gaps, counts_mask)
    if given is not None:
        message = "trials must be finite and not negative. Use zero for a missing inspection."
        checks.require((given >= 0) & is_finite(given), message, trials=given)
    missing = check_positions(checks, times, inspected, "times", nonnegative=kind != "date")
    # Counts without trials are a mistake, unless the entry is marked as missing in some other way.
    excused = missing if given is None else missing & ((given > 0) | (counts != counts))
    excused = excused if trials_mask is None else excused | trials_mask
    is_valid = ((counts >= 0) & (counts <= (1 if given is None else given))) | excused
    message = f"{name} must lie between 0 and trials{default}. Pass the number inspected as trials."
    quoted: Fields = {name: counts, "trials": given}
    checks.require(is_valid, message, **quoted)
    check_not_proportions(counts, given, name)
    return counts, inspected, missing
