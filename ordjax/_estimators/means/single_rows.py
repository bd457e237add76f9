"""The single observations behind a fit of means, which ranks, permutations and scores need."""

from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import Array, in_working_type, xp
from ordjax._estimators.clusters import side_by_side
from ordjax._estimators.means.summary import MeansSummary
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_sum

# Shuffling this many rows takes a minute.
_MOST_REPEATED = 5_000_000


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
        """In a plain call, the `y`, `units` and `group` of each problem, with each row `counts` times."""
        order = np.argsort(self.subgroup, kind="stable")
        own = np.split(order, np.cumsum(np.bincount(self.subgroup, minlength=self.subgroups))[:-1])
        counts = np.ones_like(self.y) if self.counts is None else np.nan_to_num(self.counts)
        if counts.sum(axis=-1).max() > _MOST_REPEATED and self.counts is not None:
            raise ValueError(
                f"counts add up to over {_MOST_REPEATED:,}, too many to shuffle. Use the default method."
            )
        y, units, group, counts = (
            np.reshape(x, (-1, len(order))) for x in (self.y, divide(self.units, counts), self.group, counts)
        )
        problems: list[tuple[Array, ...]] = []
        for member in range(len(y)) if self.member is None else np.asarray(self.member).ravel():
            response, subgroup = divmod(member, self.subgroups)
            rows = np.repeat(own[subgroup], counts[response, own[subgroup]].astype(int))
            problems.append((y[response, rows], units[response, rows], group[response, rows]))
        return problems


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
