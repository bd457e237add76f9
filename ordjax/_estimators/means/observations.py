"""The observations behind a fit of means, read from the user's arguments and checked."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.records import Record, static
from ordjax._core.storage import storable
from ordjax._core.types import ArrayInput, Fields, Flags
from ordjax._estimators.means.moments import Rows
from ordjax._families import FAMILIES, Family
from ordjax._inputs.arrays import (
    as_floats,
    as_masked,
    as_weighted,
    broadcast_shape,
    is_traced,
    namespace,
)
from ordjax._inputs.checks import Checks, is_finite
from ordjax._inputs.columns import Column
from ordjax._kernels.rowwise import align
from ordjax._kernels.segments import proportion, segment_take


class Observations(Record):
    """Each entry is a mean `y` of `units` units, in the group `group`. All have shape `(..., n)`.

    A missing entry has zero in both `y` and `units`. `group` is None if each entry is its own group.
    An entry may lie in a `cluster`, have an `sd`, and stand for `counts` like it, whose units it then holds.
    """

    y: Array
    units: Array
    group: Array | None
    cluster: Array | None = None
    counts: Array | None = None
    sd: Array | None = None

    def at_entries(self, means: Array) -> Array:
        """Each entry's value, from values `(..., groups)`."""
        return means if self.group is None else segment_take(means, self.group)


@storable
class _Rows:
    """A whole table's rows `(..., n)`, held by identity so that they can be part of a pytree's structure."""

    def __init__(self, observations: Observations, subgroup: np.ndarray) -> None:
        self.observations, self.subgroup = observations, subgroup


class SubgroupObservations(Record):
    """The observations of a fit with `by`, whose subgroups differ in size.

    `member` has the batch's shape, and numbers its problems. `table` is None under a transform.
    """

    member: Array
    count: int = static()
    table: _Rows | None = static()

    @classmethod
    def of(cls, rows: Observations, subgroup: np.ndarray, shape: tuple[int, ...]) -> "SubgroupObservations":
        """From the `rows` of the whole table and each one's `subgroup`, for a batch of this `shape`."""
        member = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        return cls(member=member, count=shape[-1], table=None if is_traced(rows) else _Rows(rows, subgroup))

    def resolved(self) -> "Observations | SubgroupObservations":
        """The subgroup's own rows, once it has been picked from its batch."""
        if self.table is None or is_traced(self.member) or np.ndim(self.member):
            return self
        response, subgroup = divmod(int(self.member), self.count)
        rows = np.flatnonzero(self.table.subgroup == subgroup)
        return jax.tree.map(
            lambda x: np.asarray(x)[np.unravel_index(response, x.shape[:-1])][rows], self.table.observations
        )


def read_counts(checks: Checks, counts: ArrayInput, dtype: np.dtype) -> Array:
    """How many identical rows each stands for. A masked one stands for none."""
    counts = as_floats(counts, "counts", dtype, masked=0)
    checks.require(
        (counts >= 0) & (counts % 1 == 0),
        "counts say how often a row occurred, so they are whole and not negative. For precisions, use "
        "weights.",
        counts=counts,
    )
    return counts


def read_sd(
    checks: Checks, family: Family, sd: ArrayInput, y: Array, weights: Array | None, size: Array | None
) -> Array:
    """The standard deviation behind each mean in `y`; zero where there are fewer than two observations."""
    if not family.has_free_scale or size is not None or weights is None:
        raise ValueError(
            'sd describes the observations behind each mean, so it needs family="normal", their number as '
            "weights, and no scale. For standard errors that are known, pass them as scale, without weights."
        )
    sd = as_floats(sd, "sd", y.dtype)
    broadcast_shape(y=y, weights=weights, sd=sd)
    checks.require(
        weights % 1 == 0, "with sd, weights count observations. Give whole numbers.", weights=weights
    )
    message = "sd must be finite and not negative, unless there is only one observation."
    checks.require((weights <= 1) | (is_finite(sd) & (sd >= 0)), message, sd=sd)
    return namespace(weights, sd).where(weights > 1, sd, 0)


def _size_argument(family: Family, arguments: dict[str, Any]) -> tuple[str, Any]:
    for name, value in arguments.items():
        if name != family.size_argument and value is not None:
            owner = next(other for other in FAMILIES.values() if other.size_argument == name)
            raise ValueError(
                f'{name} belongs to family="{owner}", but family is "{family}". Change one of them.'
            )
    return family.size_argument or "", arguments.get(family.size_argument or "")


def read_observations(
    checks: Checks, family: Family, y: Any, weights: Any, counts: Array | None = None, **arguments: Any
) -> tuple[Array, Array | None, Array | None, Flags]:
    """Checked `y` and weights, the family's own size argument, and which entries are missing.

    A row whose `counts` are zero gets weight zero.
    """
    name, size = _size_argument(family, arguments)
    if family.support == (0, 1) and isinstance(y, Column) and y.decoded().kind == "label":
        labels = set(map(str, y.decoded().values[~np.broadcast_to(y.gaps(), y.shape)]))
        if len(labels) <= 2:
            raise ValueError(
                f"{y.name or 'y'} holds labels, but a {family} response counts events. Say which is the "
                f"event: in a formula, as I({y.name or 'y'} == {max(labels)!r}), and otherwise by a column "
                "of that comparison."
            )
    y, weights = as_weighted(y, weights)
    if counts is not None and (is_traced(counts) or not counts.all()):
        broadcast_shape(y=y, weights=weights, counts=counts)
        weights = namespace(weights, counts).where(
            counts > 0, y.dtype.type(1) if weights is None else weights, 0
        )
    mask = None
    if size is not None:
        size, mask = as_masked(size, name, y.dtype)
    if broadcast_shape(y=y, weights=weights, **{name: size})[-1] == 0:
        raise ValueError("y is empty, so there is nothing to fit.")
    if mask is not None:
        weights = (~mask).astype(y.dtype) if weights is None else namespace(weights).where(mask, 0, weights)

    missing: Flags = np.False_ if weights is None else weights == 0
    if size is not None:
        is_count = family.counts_units
        named: Fields = {name: size}
        checks.require(
            missing | (is_finite(size) & ((size >= 0) if is_count else (size > 0))),
            f"{name} must be finite and {'not negative' if is_count else 'positive'}. "
            "To leave an entry out, give it weight zero.",
            **named,
        )
        if is_count:
            checks.require(
                missing | (size > 0) | (y == 0) | (y != y),
                f"a count needs some {name}. Correct {name}, or leave the entry out.",
                y=y,
                **named,
            )
            missing = missing | (size == 0)
            has_data = ~namespace(missing).atleast_1d(missing).all(axis=-1)
            checks.require_data(has_data, f"{name} or weights are zero in the whole row", **named)
    checks.weighted(y, weights, missing=missing)

    family.check(checks, y, size, missing)
    y, weights, size = checks.cut(y, weights, size)
    return y, weights, size, missing


def to_rows(
    family: Family, y: Array, weights: Array | None, size: Array | None, group: Array | None
) -> tuple[Rows, Array]:
    """The rows and their scale `(..., 1)`, from what `read_observations` returned.

    A scale or shape that varies along the row goes into the units, and leaves a scale of 1.
    """
    units, scale = weights, xp.ones(1, y.dtype)
    is_seen = True if weights is None else weights > 0
    if size is not None and family.counts_units:
        units = size if weights is None else weights * xp.where(is_seen, size, 1)
        y = proportion(xp.where(units > 0, y, 0), xp.where(units > 0, size, 1))
    elif size is not None and size.shape[-1:] not in ((), (1,)):
        units = (1 if weights is None else weights) / family.scale_of(xp.where(is_seen, size, 1)) ** 2
    elif size is not None:
        scale = family.scale_of(xp.atleast_1d(size))
    if units is not None:
        y, units = align(xp.where(units > 0, y, 0), units)
    return Rows(y, units, group), scale
