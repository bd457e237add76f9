"""The linear map from a model's parameters to its rows, without a column for each level.

Parameters are `(..., size)`: one for each free column, and then each term's, such as its value at each level.
A row takes from a term a weighted mean of a few neighbouring parameters, and most often a single one.
With subgroups, those are the batch's last axis, while arrays of rows `(..., n)` hold all subgroups together.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, route, xp
from ordjax._core.records import Record, static
from ordjax._core.types import Fields
from ordjax._estimators.regression.solvers.recentring import recentring
from ordjax._families import Hessian
from ordjax._kernels.arithmetic import apply, times
from ordjax._kernels.segments import segment_sum, segment_take

# Up to this many entries, products with the whole matrix are quicker than sums by level.
_SMALL_MATRIX = 200_000


def _weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights


def shifted(eta: Array, offset: Array | None) -> Array:
    """Linear predictors plus their offset, if there is one."""
    return eta if offset is None else eta + offset


def _added(parts: Iterable[Array]) -> Any:
    return functools.reduce(operator.add, parts)


class Basis(NamedTuple):
    """A term's basis functions at `n` points. They are not negative, and add up to 1.

    Attributes:
        codes: The first parameter that each point uses `(n,)`.
        shares: The weights `(n, w)` of the `w` parameters after it, or None for the basis of indicators. At a
            point that is a gap they are NaN.
    """

    codes: Array
    shares: Array | None = None

    def columns(self, size: int) -> np.ndarray:
        """The matrix `(n, size)` of a concrete basis."""
        with route():
            return np.asarray(combine(np.eye(size), self)).T


def combine(values: Array, basis: Basis, take: Callable[[Array, Array], Array] = segment_take) -> Array:
    """The function with these parameters at each point. Where they tie, it has exactly their value."""
    first = total = take(values, basis.codes)
    for step in range(0 if basis.shares is None else basis.shares.shape[-1]):
        later = take(values, xp.minimum(basis.codes + step + 1, values.shape[-1] - 1))
        total = total + basis.shares[..., step] * (later - first)  # type: ignore[index]
    return total


class DesignRows(Record):
    """The free `columns` `(n, p)`, of which the first is 1, and for each term its `Basis` and its size.

    Attributes:
        penalties: For each term None, or a matrix `P` `(..., size, size)` that is zero on constants. The fit
            maximises the log-likelihood at dispersion 1, less half of `β' P β`.
        subgroup: `(n,)`, which numbers the `subgroups`, or None.
        matrix: The whole map `(n, size)`, if that is small.
        recentred: If some rows are far out, solvers use these rows, whose columns are `columns @ recentring`.
    """

    columns: Array
    codes: tuple[Array, ...]
    shares: tuple[Array | None, ...]
    penalties: tuple[Array | None, ...]
    subgroup: Any
    matrix: Array | None = None
    sizes: tuple[int, ...] = static()
    subgroups: int = static()
    recentred: "DesignRows | None" = None
    recentring: Any = None

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        return dict.fromkeys(("shares", "penalties"), (None,) * len(fields["codes"])) | fields

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        codes: Sequence[Array],
        sizes: Sequence[int],
        subgroup: np.ndarray | None = None,
        subgroups: int = 0,
        *,
        shares: Sequence[Array | None] = (),
        penalties: Sequence[Array | None] = (),
    ) -> "DesignRows":
        """From concrete arrays. By default each term has the basis of indicators, and no penalty."""
        bare = cls(
            columns=columns,
            codes=tuple(codes),
            shares=tuple(shares or [None] * len(codes)),
            penalties=tuple(penalties or [None] * len(codes)),
            subgroup=subgroup,
            sizes=tuple(sizes),
            subgroups=subgroups,
        )

        def with_columns(columns: np.ndarray) -> DesignRows:
            is_small = subgroup is None and len(columns) * bare.size <= _SMALL_MATRIX
            matrix = np.hstack([columns, *map(bare.term_matrix, range(len(codes)))]) if is_small else None
            return dataclasses.replace(bare, columns=columns, matrix=matrix)

        rows, factor = with_columns(columns), recentring(columns)
        if factor is None:
            return rows
        return dataclasses.replace(rows, recentred=with_columns(columns @ factor), recentring=factor)

    @property
    def size(self) -> int:
        return self.columns.shape[1] + sum(self.sizes)

    def basis(self, term: int) -> Basis:
        return Basis(self.codes[term], self.shares[term])

    def _entries(self, term: int) -> Iterator[tuple[Array, Array | None]]:
        """The parameters that each row takes from a term, and their weights. None stands for ones."""
        codes, shares = self.basis(term)
        yield codes, None if shares is None else 1 - shares.sum(axis=-1)
        for step in range(0 if shares is None else shares.shape[-1]):
            yield (codes + step + 1).clip(max=self.sizes[term] - 1), shares[:, step]  # type: ignore[index]

    def term_matrix(self, term: int) -> np.ndarray:
        """A term's basis as columns `(n, size)`, for concrete rows."""
        levels = np.arange(self.sizes[term])
        return _added(_weighted(codes == levels[:, None], own) for codes, own in self._entries(term)).T

    def subset(self, is_kept: np.ndarray) -> "DesignRows":
        """These of some concrete rows, without subgroups."""
        columns, codes, shares = jax.tree.map(lambda x: x[is_kept], (self.columns, self.codes, self.shares))
        return DesignRows.of(columns, codes, self.sizes, shares=shares, penalties=self.penalties)

    def without(self, term: int) -> "DesignRows":
        """The same rows, with the term at this position left out."""
        return self.only([index for index in range(len(self.sizes)) if index != term])

    def only(self, terms: list[int]) -> "DesignRows":
        """The same rows, with the terms at these positions."""
        if terms == list(range(len(self.sizes))):
            return self
        names = "codes", "shares", "penalties", "sizes"
        own: Fields = {name: tuple(getattr(self, name)[term] for term in terms) for name in names}
        return dataclasses.replace(self, **own, matrix=None, recentred=None)

    def split(self, parameters: Array) -> list[Array]:
        """The part of the free columns, and then each term's."""
        ends = itertools.accumulate((0, self.columns.shape[1], *self.sizes))
        return [parameters[..., start:stop] for start, stop in itertools.pairwise(ends)]

    def spread(self, values: Array) -> Array:
        """A value for each problem, so that it broadcasts against the rows."""
        return values[..., None] if self.subgroup is None else segment_take(values, self.subgroup)

    def total(self, values: Array) -> Array:
        """The sum over each problem's rows."""
        if self.subgroup is None:
            return xp.einsum("...n->...", values)
        return segment_sum(values, self.subgroup, self.subgroups)

    def largest(self, values: Array) -> Array:
        """The maximum over each problem's rows, of values that are not negative."""
        if self.subgroup is None:
            return values.max(axis=-1)
        least = xp.zeros((self.subgroups, *values.shape[:-1]), values.dtype)
        return xp.moveaxis(ops.at(least)[self.subgroup].max(xp.moveaxis(values, -1, 0)), 0, -1)

    def at_levels(self, values: Array, codes: Array) -> Array:
        """Each row's entry of `values`, which have a last axis of levels."""
        if self.subgroup is None:
            return segment_take(values, codes)
        flat = values.reshape(*values.shape[:-2], self.subgroups * values.shape[-1])
        return segment_take(flat, self.subgroup * values.shape[-1] + codes)

    def by_level(self, values: Array, codes: Array, size: int) -> Array:
        """The sums of `values` at each of `size` levels."""
        if self.subgroup is None:
            return segment_sum(values, codes, size)
        sums = segment_sum(values, self.subgroup * size + codes, self.subgroups * size)
        return sums.reshape(*sums.shape[:-1], self.subgroups, size)

    def expand(self, block: int, values: Array) -> Array:
        """What one part of the parameters adds to each row."""
        if block:
            return combine(values, self.basis(block - 1), self.at_levels)
        if self.subgroup is None:
            return values if values.shape[-1] == 1 else times(values, self.columns.T)
        return (segment_take(xp.swapaxes(values, -1, -2), self.subgroup) * self.columns.T).sum(axis=-2)

    def collect(self, block: int, values: Array) -> Array:
        """The transpose of `expand`."""
        if block:
            entries, size = self._entries(block - 1), self.sizes[block - 1]
            return _added(self.by_level(_weighted(values, own), codes, size) for codes, own in entries)
        if self.subgroup is None:
            return times(values, self.columns)
        return xp.swapaxes(self.total(values[..., None, :] * self.columns.T), -1, -2)

    def linear(self, parameters: Array) -> Array:
        """The linear predictor of each row."""
        if self.matrix is not None:
            return times(parameters, self.matrix.T)
        parts = (self.expand(block, values) for block, values in enumerate(self.split(parameters)))
        return sum(parts, xp.zeros(len(self.columns), parameters.dtype))

    def transpose(self, values: Array) -> Array:
        """The transpose of `linear`."""
        if self.matrix is not None:
            return times(values, self.matrix)
        return xp.concatenate([self.collect(block, values) for block in range(len(self.sizes) + 1)], axis=-1)

    def with_columns(self, block: int, weights: Array) -> Array:
        """The weighted products `(..., p, levels)` of the free columns with one part of the map."""
        products = ops.map(lambda column: self.collect(block, weights * column), self.columns.T)
        return xp.moveaxis(products, 0, -2)

    def cross(self, a: int, b: int, weights: Array) -> Array:
        """The weighted products `(..., size of a, size of b)` of two parts. If `b` is 0, so is `a`."""
        if a == 0:
            return self.with_columns(b, weights)
        height, width = self.sizes[a - 1], self.sizes[b - 1]
        cells = _added(
            self.by_level(_weighted(_weighted(weights, one), other), row * width + column, height * width)
            for (row, one), (column, other) in itertools.product(self._entries(a - 1), self._entries(b - 1))
        )
        return cells.reshape(*cells.shape[:-1], height, width)

    def gram(self, weights: Array | Hessian) -> Array:
        """`Z' diag(weights) Z` or `Z' Hessian Z`, of shape `(..., size, size)`, where `Z` is the map."""
        if isinstance(weights, Hessian):
            weights, coupling = weights
            if coupling is not None:

                def column(unit: Array) -> Array:
                    unit = (
                        unit if self.subgroup is None else xp.broadcast_to(unit, (self.subgroups, self.size))
                    )
                    return self.transpose(coupling(self.linear(unit)))

                units = xp.eye(self.size, dtype=weights.dtype)
                return self.gram(weights) - xp.moveaxis(ops.map(column, units), 0, -1)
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

    @property
    def is_penalised(self) -> bool:
        return any(penalty is not None for penalty in self.penalties)

    def penalty_gradient(self, parameters: Array) -> Array | float:
        """`P β` for all terms, which the penalty takes from the score."""
        if not self.is_penalised:
            return 0.0
        parts = zip((None, *self.penalties), self.split(parameters), strict=True)
        return xp.concatenate(
            [0 * own if matrix is None else apply(matrix, own) for matrix, own in parts], axis=-1
        )

    def penalty_matrix(self) -> Array | float:
        """`P` for all terms, `(..., size, size)`."""
        ends, total = np.cumsum([self.columns.shape[1], *self.sizes]).tolist(), 0.0
        for matrix, (start, stop) in zip(self.penalties, itertools.pairwise(ends), strict=True):
            if matrix is not None:
                total = total + xp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(start, self.size - stop)] * 2)
        return total

    def hessian_product(self, hessian: Hessian, parameters: Array) -> Array:
        """`(Z' Hessian Z + P) β`."""
        return self.transpose(hessian(self.linear(parameters))) + self.penalty_gradient(parameters)
