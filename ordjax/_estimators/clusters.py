"""Clusters and unequal variances: how a study's rows depend on each other, and the covariance that allows it.

Near a fit, the estimate is linear in the rows' Pearson residuals `e`, and its covariance is a sum of squares
over clusters (Liang and Zeger 1986). A cluster's residuals are too small by its own block `H` of the hat
matrix, so CR2 takes `(I - H)^(-1/2) e` (Bell and McCaffrey 2002). No matrix here has two axes of rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.records import Record, static
from ordjax._core.storage import storable
from ordjax._inputs.columns import Readable, column_name
from ordjax._inputs.groups import encode_groups
from ordjax._kernels.arithmetic import divide, times
from ordjax._kernels.segments import segment_sum, segment_take
from ordjax._results.doubts import Doubt, Premises

# The series for `(I - H)^(-1/2)` ends at a term this small. At a leverage of 0.9, the most terms leave 0.1%.
_LAST_TERM, _MOST_TERMS = 1e-5, 60
# If the residuals show less than this share of a variance, the rest lies in a cluster that is fitted exactly.
LEAST_SHOWN = 0.9
# The most entries, of rows times parameters, in the basis of one problem.
_MAX_ENTRIES = 50_000_000
# The studies of size and coverage go down to this many clusters.
_FEW = 8
# A level that lies in one cluster matters if it has this share of the rows.
_LARGE_LEVEL = 0.05


@storable
@dataclass(frozen=True)
class Clustering:
    """The `name` of the clusters, and their `count` in the problem with most; 0 makes each row its own.

    Attributes:
        fewest: Their number in the problem with fewest.
        confounded: The name of a factor with a large level that lies in one cluster, if there is one.
        is_crossed: Whether a cluster holds several levels of a factor.
    """

    name: str = ""
    count: int = 0
    fewest: int = _FEW
    confounded: str = ""
    is_crossed: bool = False

    def __str__(self) -> str:
        return f"clustered by {self.name}" if self.count else "with robust variances"

    def premises(self, *doubts: Doubt) -> Premises:
        assumes = (
            f"independent clusters ({self.name})" if self.count else "independent rows, of any variances"
        )
        return Premises(assumes, (FewClusters(clustering=self), *doubts))


class FewClusters(Doubt):
    """Whether a design has too few independent units to show how they vary."""

    clustering: Clustering = static()

    def is_plain(self) -> Array:
        return xp.asarray(self.clustering.fewest < _FEW or bool(self.clustering.confounded))

    def message(self, where: str) -> str:
        own, unit = self.clustering, "cluster" if self.clustering.count else "row"
        if own.confounded:
            return (
                f"A level of {own.confounded} has a single {unit}, so its effect cannot be told from that "
                f"{unit}'s own. Tests have little power, and its comparisons no standard error. Merge it "
                f"with a neighbouring level, or collect more {unit}s."
            )
        return (
            f"Very few {unit}s: with {own.fewest}, no p-value can be below {0.5**own.fewest:.2g}, and "
            f"p-values and intervals are rough. Collect more {unit}s; ignoring them is no remedy."
        )


def read_clusters(
    cluster: Readable,
    factors: dict[str, np.ndarray],
    subgroup: np.ndarray | None,
    is_seen: np.ndarray,
    *,
    has_copies: bool,
) -> tuple[Clustering, np.ndarray | None]:
    """The dependence of the rows, and each one's cluster, numbered within its `subgroup`.

    `factors` has each row's level of what is ordered. Without a `cluster`, each row is its own, or several
    if it `has_copies`.
    """
    if cluster is None and has_copies:
        return Clustering(), None
    size = len(is_seen)
    try:
        labels = (
            np.arange(size) if cluster is None else encode_groups(cluster, size, ~is_seen, takes_text=True)[0]
        )
    except ValueError as error:
        raise ValueError(str(error).replace("groups", "cluster", 1)) from None
    subgroup = (np.zeros(size) if subgroup is None else subgroup).astype(np.int64)[is_seen]
    stride, codes = labels.max() + 1, np.zeros(size, np.int32)
    pairs, which = np.unique(subgroup * stride + labels[is_seen], return_inverse=True)
    codes[is_seen], counts = which - np.searchsorted(pairs, subgroup * stride), np.bincount(pairs // stride)
    if cluster is not None and not codes.any():
        raise ValueError(
            f"cluster has one value{' in each subgroup' * bool(subgroup.any())}, so nothing shows how "
            "clusters vary. Name the units that were sampled or treated independently, such as litters."
        )
    confounded, is_crossed = "", False
    for name, levels in factors.items():
        level = np.unique(subgroup * (levels.max() + 1) + levels[is_seen], return_inverse=True)[1]
        cells = np.unique(level * len(pairs) + which)
        is_large = np.bincount(level)[level] >= _LARGE_LEVEL * np.bincount(subgroup)[subgroup]
        confounded = name if (is_large & (np.bincount(cells // len(pairs))[level] == 1)).any() else confounded
        is_crossed = is_crossed or len(cells) > len(pairs)
    count = 0 if cluster is None else int(counts.max())
    found = Clustering(column_name(cluster, "cluster"), count, int(counts.min()), confounded, is_crossed)
    return found, None if cluster is None else codes


def refuse_clusters(clustering: Clustering | None, purpose: str) -> None:
    """Refuse a fit with clusters or robust variances, for a `purpose` that would ignore them."""
    if clustering is not None:
        raise ValueError(
            f"{purpose} assumes independent rows of one dispersion, but the fit is {clustering}. Use "
            "order_test(fit) with its default method, which allows for that."
        )


def side_by_side(values: Array, subgroup: np.ndarray | None, count: int) -> Array:
    """A table's rows `(..., n)` as `(..., count, longest)` by their `subgroup`, padded with zeros."""
    if subgroup is None:
        return values
    sizes, order = np.bincount(subgroup, minlength=count), np.argsort(subgroup, kind="stable")
    within = np.arange(sizes.max())
    places = order[np.minimum((np.cumsum(sizes) - sizes)[:, None] + within, len(order) - 1)]
    return xp.where(within < sizes[:, None], values[..., places], 0)


def check_size(rows: int, parameters: int) -> None:
    """Refuse a model whose basis would not fit in memory."""
    if rows * parameters > _MAX_ENTRIES:
        raise ValueError(
            f"A robust covariance of {parameters:,} parameters on {rows:,} rows passes the limit of "
            f"{_MAX_ENTRIES:,} for their product. Round the values to fewer levels."
        )


class RobustCovariance(NamedTuple):
    """The `covariance` `(..., r, r)` of contrasts, and the degrees of freedom `df` `(..., r)` of each.

    Both are NaN for a contrast that rests on a single cluster, as that of a group with only one does.
    """

    covariance: Array
    df: Array


class ClusteredRows(Record):
    """A free model's rows, scaled by the roots of their information. Missing rows have zeros.

    Attributes:
        residuals: Pearson's `(..., n)`, in the data's units.
        basis: Orthonormal vectors `(..., p, n)` that span the model. Some may be zero.
        loadings: How all parameters move `(..., size, p)` with each of those, and `tested` their rows for θ.
        cluster: Each row's `(..., n)`, among `count`, or None if each row is its own.
        copies: Without `cluster`, how many independent observations each row stands for, or None for one.
        within: Then their sum of squares about the row's mean, or None.
    """

    residuals: Array
    basis: Array
    loadings: Array
    tested: Array
    cluster: Array | None
    copies: Array | None = None
    within: Array | None = None
    count: int = static()
    least_shown: float = static(default=LEAST_SHOWN)

    def totals(self, values: Array) -> Array:
        """The sums `(..., r, clusters)` of `values` `(..., r, n)`."""
        return values if self.cluster is None else segment_sum(values, self.cluster[..., None, :], self.count)

    def shares(self) -> Array:
        """One over the copies of each cluster, `(..., 1, clusters)` or a scalar."""
        return xp.ones((), self.basis.dtype) if self.copies is None else divide(1, self.copies)[..., None, :]

    def spreads(self) -> Array:
        """The residuals `(..., 1, n)`, or for a row of several observations their root mean square."""
        own = self.residuals[..., None, :]
        if self.within is not None:
            own = xp.hypot(own, xp.sqrt(self.within)[..., None, :]) * xp.where(own < 0, -1, 1)
        return own * xp.sqrt(self.shares())

    def _own_hat(self, vector: Array) -> Array:
        """The product of a `vector` `(..., 1, n)` with the clusters' own blocks of the hat matrix."""
        totals = self.totals(self.basis * vector)
        at_rows = totals if self.cluster is None else segment_take(totals, self.cluster[..., None, :])
        return (self.basis * at_rows).sum(axis=-2, keepdims=True) * self.shares()

    def corrected(self, vectors: Array) -> Array:
        """`(I - H)^(-1/2)` times `vectors` `(..., r, n)`, by the binomial series."""
        if self.cluster is None:
            rest = 1 - (self.basis**2).sum(axis=-2, keepdims=True) * self.shares()
            return vectors * ops.rsqrt(xp.where(rest > xp.finfo(rest.dtype).eps ** 0.5, rest, np.inf))

        def add_term(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            index, term, total = state
            term = self._own_hat(term) * (1 - 0.5 / index)
            return index + 1, term, total + term

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            term, total = (xp.abs(x).max(axis=-1) for x in state[1:])
            return (state[0] <= _MOST_TERMS) & (term > _LAST_TERM * total).any()

        def of_one(vector: Array) -> Array:
            return ops.while_loop(goes_on, add_term, (xp.ones((), vector.dtype), vector, vector))[2]

        vectors = ops.stop_gradient(vectors + 0 * self.basis[..., :1, :])
        return xp.moveaxis(ops.map(of_one, xp.moveaxis(vectors[..., None, :], -3, 0))[..., 0, :], 0, -2)

    def moments(self, corrected: Array) -> tuple[Array, Array]:
        """For `corrected` vectors, the mean and half the variance `(..., r)` of their estimated variances.

        They hold for independent normal errors, and give the degrees of freedom of Satterthwaite (1946).
        """

        def of_one(vector: Array) -> tuple[Array, Array]:
            shares, fitted = self.shares(), self.totals(self.basis * vector)
            lost = (fitted**2).sum(axis=-2, keepdims=True) * shares
            own, across = self.totals(vector**2) - lost, times(fitted * shares, xp.swapaxes(fitted, -1, -2))
            return own.sum((-2, -1)), ((own**2 - lost**2) * shares).sum((-2, -1)) + (across**2).sum((-2, -1))

        mean, spread = ops.map(of_one, xp.moveaxis(corrected[..., None, :], -3, 0))
        return xp.moveaxis(mean, 0, -1), xp.moveaxis(spread, 0, -1)

    def covariance(self, loadings: Array) -> RobustCovariance:
        """That of combinations `(..., r, p)` of the basis, such as `contrasts @ self.tested`."""
        length = xp.sqrt((loadings**2).sum(axis=-1, keepdims=True))
        corrected = self.corrected(times(divide(loadings, length), self.basis))
        shown, spread = self.moments(corrected)
        # A contrast of zeros has no variance, and that is known.
        shown = xp.where(length[..., 0] == 0, 1, xp.where(shown > self.least_shown, shown, np.nan))
        totals = self.totals(corrected * self.spreads()) * (length * ops.rsqrt(shown)[..., None])
        df = shown**2 / xp.maximum(spread, xp.finfo(spread.dtype).eps)
        return RobustCovariance(times(totals, xp.swapaxes(totals, -1, -2)), df + 0 * totals[..., 0])
