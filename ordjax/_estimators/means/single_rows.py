"""The single observations behind a fit of means, which ranks, permutations and scores need."""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, xp
from ordjax._estimators.clusters import side_by_side
from ordjax._estimators.means.summary import MeansSummary
from ordjax._kernels.segments import segment_sum


class SingleRows(NamedTuple):
    """Means `y` of `units` units in `group`, all `(..., n)`. A missing row has no units.

    Row `i` belongs to `subgroup[i]`, of `subgroups`. For a fit with `by`, `member` has the batch's shape and
    gives each problem's flat position in `(..., subgroups)`. Otherwise it is None, and there is one subgroup.
    The other fields are those of `Observations`.
    """

    y: Array
    units: Array
    group: Array
    subgroup: np.ndarray
    subgroups: int
    member: Array | None
    cluster: Array | None = None
    counts: Array | None = None
    sd: Array | None = None

    def by_problem(self, values: Array) -> Array:
        """Values of the rows as `(*batch, longest)`. Zeros pad the subgroups of a fit with `by`."""
        if self.member is None:
            return values
        padded = side_by_side(values, self.subgroup, self.subgroups)
        return padded.reshape(-1, padded.shape[-1])[self.member]

    def in_batch(self, values: Array) -> Array:
        """Values `(..., subgroups)` in the shape of the fit's batch."""
        return values[..., 0] if self.member is None else values.ravel()[self.member]

    def totals(self, values: Array, cells: Array, count: int) -> Array:
        """The sums `(*batch, count)` of each problem's `values`, by their `cells`."""
        sums = segment_sum(values, self.subgroup * count + cells, self.subgroups * count)
        return sums if self.member is None else sums.reshape(-1, count)[self.member]

    def apart(self) -> list[tuple[Array, ...]]:
        """In a plain call, the `y`, `units` and `group` of each problem of a fit with `by`."""
        order = np.argsort(self.subgroup, kind="stable")
        own = np.split(order, np.cumsum(np.bincount(self.subgroup, minlength=self.subgroups))[:-1])
        columns = [np.reshape(x, (-1, len(order))) for x in self[:3]]
        places = (divmod(member, self.subgroups) for member in np.asarray(self.member).ravel())
        return [tuple(x[response, own[subgroup]] for x in columns) for response, subgroup in places]


def rows_of(fit: MeansSummary, dtype: np.dtype, purpose: str, *, takes_sd: bool = False) -> SingleRows:
    """The rows of a fit whose results have the type `dtype`, for a `purpose` that errors name."""
    if fit.has_sd and not takes_sd:
        raise ValueError(
            f"{purpose} needs the single observations, but this fit has only their means and sd. "
            'Fit the rows themselves, or use method="likelihood_ratio".'
        )
    rows: Any = fit.observations
    subgroup, subgroups, member = None, 1, None
    if hasattr(rows, "member"):
        if rows.table is None:
            raise ValueError(
                f"{purpose} needs the rows, which a fit with by does not keep under jit or vmap. "
                "Call mle outside the transform."
            )
        rows, subgroup, subgroups, member = (
            rows.table.observations,
            rows.table.subgroup,
            rows.count,
            rows.member,
        )
        member = in_working_type(member, dtype)
    rows, size = in_working_type(rows, dtype), rows.y.shape[-1]
    group = xp.broadcast_to(
        xp.arange(size, dtype=np.int32) if rows.group is None else rows.group, rows.y.shape
    )
    subgroup = np.zeros(size, np.int32) if subgroup is None else subgroup
    return SingleRows(
        rows.y, rows.units, group, subgroup, subgroups, member, rows.cluster, rows.counts, rows.sd
    )
