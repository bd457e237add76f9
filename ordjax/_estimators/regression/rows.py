"""The linear map from a model's parameters to its rows, without a column for each level.

Parameters are `(..., size)`: one for each free column, and then the values of each term at all its levels.
With subgroups, those are the batch's last axis, while arrays of rows `(..., n)` hold all subgroups together.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ordjax._backend import ops, xp
from ordjax._core.records import Record, static
from ordjax._kernels.arithmetic import times
from ordjax._kernels.segments import segment_sum, segment_take

# Up to this many entries, products with the whole matrix are quicker than sums by level.
_SMALL_MATRIX = 200_000
# The bulk of a design is this share of its rows, nearest to the centre.
_BULK = 0.75
# If a combination of orthonormal columns has a standard deviation below the first of these in the bulk, a few
# far-out rows carry it. Below the second it is constant there but for rounding, as a rare label's column is.
_NARROW, _CONSTANT = 0.05, 1e-9
# More columns than this are a factor's, and not worth a decomposition.
_MAX_RECENTRED = 400


def _recentring(columns: np.ndarray) -> np.ndarray | None:
    """Return the `(p, p)` factor that standardises the columns in the bulk, if far-out rows call for it.

    Centred on a mean that one far-out value sets, a column is nearly constant in all other rows. Once that
    row has lost its weight, the normal equations cannot tell the column from the intercept.
    """
    count, width = int(_BULK * len(columns)), columns.shape[1]
    if not 1 < width < min(count, _MAX_RECENTRED):
        return None
    bulk = columns[np.argpartition(np.einsum("np,np->n", columns, columns), count)[:count], 1:]
    centre = bulk.mean(axis=0)
    _, spreads, axes = np.linalg.svd(np.linalg.qr(bulk - centre, mode="r") / count**0.5)
    is_constant = spreads < _CONSTANT
    if (is_constant | (spreads > _NARROW)).all():
        return None
    factor = np.eye(width)
    factor[1:, 1:] = axes.T / np.where(is_constant, 1, spreads)
    # Centring a constant would leave only its rounding, which a solver would take for data.
    factor[0, 1:] = is_constant - centre @ factor[1:, 1:]
    return factor


class DesignRows(Record):
    """The free `columns` `(n, p)`, of which the first is 1, and each term's level `(n,)` among its `sizes`.

    `subgroup` `(n,)` numbers the `subgroups`, or is None. `matrix` is the whole map `(n, size)`, if small.
    If some rows are far out, solvers use the `recentred` rows, whose columns are `columns @ recentring`.
    """

    columns: Any
    codes: tuple[Any, ...]
    subgroup: Any
    matrix: Any
    sizes: tuple[int, ...] = static()
    subgroups: int = static()
    recentred: "DesignRows | None" = None
    recentring: Any = None

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        codes: Any,
        sizes: Any,
        subgroup: np.ndarray | None = None,
        subgroups: int = 0,
    ) -> "DesignRows":
        """From concrete arrays."""

        def with_columns(columns: np.ndarray) -> DesignRows:
            matrix = None
            if subgroup is None and len(columns) * (columns.shape[1] + sum(sizes)) <= _SMALL_MATRIX:
                indicators = (own[:, None] == np.arange(size) for own, size in zip(codes, sizes, strict=True))
                matrix = np.hstack([columns, *indicators])
            return cls(
                columns=columns,
                codes=tuple(codes),
                subgroup=subgroup,
                matrix=matrix,
                sizes=tuple(sizes),
                subgroups=subgroups,
            )

        rows, factor = with_columns(columns), _recentring(columns)
        if factor is None:
            return rows
        return dataclasses.replace(rows, recentred=with_columns(columns @ factor), recentring=factor)

    @property
    def size(self) -> int:
        return self.columns.shape[1] + sum(self.sizes)

    def without(self, term: int) -> "DesignRows":
        """The same rows, with the term at this position left out."""
        codes, sizes = (own[:term] + own[term + 1 :] for own in (self.codes, self.sizes))
        return dataclasses.replace(self, codes=codes, sizes=sizes, matrix=None, recentred=None)

    def split(self, parameters: Any) -> list[Any]:
        """The part of the free columns, and then each term's."""
        ends = itertools.accumulate((0, self.columns.shape[1], *self.sizes))
        return [parameters[..., start:stop] for start, stop in itertools.pairwise(ends)]

    def spread(self, values: Any) -> Any:
        """A value for each problem, so that it broadcasts against the rows."""
        return values[..., None] if self.subgroup is None else segment_take(values, self.subgroup)

    def total(self, values: Any) -> Any:
        """The sum over each problem's rows."""
        if self.subgroup is None:
            return xp.einsum("...n->...", values)
        return segment_sum(values, self.subgroup, self.subgroups)

    def largest(self, values: Any) -> Any:
        """The maximum over each problem's rows, of values that are not negative."""
        if self.subgroup is None:
            return values.max(axis=-1)
        least = xp.zeros((self.subgroups, *values.shape[:-1]), values.dtype)
        return xp.moveaxis(ops.at(least)[self.subgroup].max(xp.moveaxis(values, -1, 0)), 0, -1)

    def at_levels(self, values: Any, codes: Any) -> Any:
        """Each row's entry of `values`, which have a last axis of levels."""
        if self.subgroup is None:
            return segment_take(values, codes)
        flat = values.reshape(*values.shape[:-2], self.subgroups * values.shape[-1])
        return segment_take(flat, self.subgroup * values.shape[-1] + codes)

    def by_level(self, values: Any, codes: Any, size: int) -> Any:
        """The sums of `values` at each of `size` levels."""
        if self.subgroup is None:
            return segment_sum(values, codes, size)
        sums = segment_sum(values, self.subgroup * size + codes, self.subgroups * size)
        return sums.reshape(*sums.shape[:-1], self.subgroups, size)

    def expand(self, block: int, values: Any) -> Any:
        """What one part of the parameters adds to each row."""
        if block:
            return self.at_levels(values, self.codes[block - 1])
        if self.subgroup is None:
            return values if values.shape[-1] == 1 else times(values, self.columns.T)
        return (segment_take(xp.swapaxes(values, -1, -2), self.subgroup) * self.columns.T).sum(axis=-2)

    def collect(self, block: int, values: Any) -> Any:
        """The transpose of `expand`."""
        if block:
            return self.by_level(values, self.codes[block - 1], self.sizes[block - 1])
        if self.subgroup is None:
            return times(values, self.columns)
        return xp.swapaxes(self.total(values[..., None, :] * self.columns.T), -1, -2)

    def linear(self, parameters: Any) -> Any:
        """The linear predictor of each row."""
        if self.matrix is not None:
            return times(parameters, self.matrix.T)
        parts = (self.expand(block, values) for block, values in enumerate(self.split(parameters)))
        return sum(parts, xp.zeros(len(self.columns), parameters.dtype))

    def transpose(self, values: Any) -> Any:
        """The transpose of `linear`."""
        if self.matrix is not None:
            return times(values, self.matrix)
        return xp.concatenate([self.collect(block, values) for block in range(len(self.sizes) + 1)], axis=-1)

    def with_columns(self, block: int, weights: Any) -> Any:
        """The weighted products `(..., p, levels)` of the free columns with one part of the map."""
        products = ops.map(lambda column: self.collect(block, weights * column), self.columns.T)
        return xp.moveaxis(products, 0, -2)

    def cross(self, a: int, b: int, weights: Any) -> Any:
        """The weighted products `(..., size of a, size of b)` of two parts. If `b` is 0, so is `a`."""
        if a == 0:
            return self.with_columns(b, weights)
        height, width = self.sizes[a - 1], self.sizes[b - 1]
        cells = self.by_level(weights, self.codes[a - 1] * width + self.codes[b - 1], height * width)
        return cells.reshape(*cells.shape[:-1], height, width)

    def gram(self, weights: Any) -> Any:
        """`Z' diag(weights) Z`, of shape `(..., size, size)`, where `Z` is the map."""
        if self.matrix is not None and weights.ndim == 1:
            return times(self.matrix.T * weights, self.matrix)
        if self.matrix is not None and self.matrix.size * self.size <= 10 * _SMALL_MATRIX:
            products = (self.matrix[:, :, None] * self.matrix[:, None]).reshape(len(self.matrix), -1)
            return times(weights, products).reshape(*weights.shape[:-1], self.size, self.size)

        blocks = range(len(self.sizes) + 1)
        upper = {(a, b): self.cross(a, b, weights) for a in blocks for b in blocks if a <= b}
        return xp.block(
            [[upper[a, b] if a <= b else xp.swapaxes(upper[b, a], -1, -2) for b in blocks] for a in blocks]
        )
