"""All that is concrete in a regression: its rows, and how to read others in the same way."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, route
from ordjax._core.labels import Labels
from ordjax._core.records import Record
from ordjax._core.storage import storable
from ordjax._core.types import Fields
from ordjax._estimators.clusters import Clustering
from ordjax._estimators.regression.collinearity import check_terms, whitening
from ordjax._estimators.regression.formulas.levels import find
from ordjax._estimators.regression.formulas.matrix import FormulaColumns
from ordjax._estimators.regression.formulas.parsing import Parsed
from ordjax._estimators.regression.formulas.variables import Table, Values, Variable, take_rows
from ordjax._estimators.regression.rows import Basis, DesignRows
from ordjax._estimators.regression.terms import SmoothTerm, Term, factor_term, read_term
from ordjax._inputs.arrays import namespace
from ordjax._inputs.columns import Column
from ordjax._inputs.groups import gaps_of
from ordjax._inputs.spelling import check_labels
from ordjax._inputs.subgroups import Subgroups, split

_MAX_CELLS = 20_000_000


class DesignPoints(Record):
    """Rows at which to predict. One with a gap has `is_known` False, and harmless values."""

    rows: DesignRows
    is_known: Array

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        if version == 2:
            fields["rows"] = replace(fields["rows"], shares=tuple(x[:, None] for x in fields.pop("shares")))
        return fields

    def subset(self, is_kept: np.ndarray) -> "DesignPoints":
        """These rows, without subgroups."""
        return DesignPoints(rows=self.rows.subset(is_kept), is_known=self.is_known[is_kept])


@storable
@dataclass(frozen=True, eq=False)
class RegressionDesign:
    """The right side of a formula on a table. It is hashable, so that it can be static in a pytree.

    Attributes:
        rows: The rows that are used. Their columns are `free`'s times `whitening`, and so orthonormal.
        ranges: How far each of `free`'s columns varies; 1 for a constant.
        units: Each row's `(n,)`, if they are concrete and all responses share them.
        table: All rows of the table, if some are not used.
        by: The columns that make the subgroups, and `subgroups` their labels.
        factor_places: For each of the last `terms`, which are factors, the columns that come before it.
        has_intercept: Whether the first column, which is the constant, has a coefficient to report.
        is_whole: Whether these are the rows that were checked for collinear columns.
        clustering: How the rows may depend on each other, or None; `cluster` `(n,)` is then as it says.
        counts: How many identical rows each stands for `(n,)`, or None. `units` are those of them all.
        looks_counted: Whether the weights may have been meant as counts.
    """

    formula: str
    rows: DesignRows
    terms: tuple[Term, ...]
    free: FormulaColumns
    whitening: np.ndarray
    ranges: np.ndarray
    units: np.ndarray | None
    table: DesignPoints | None = None
    by: tuple[str, ...] = ()
    subgroups: Labels | None = None
    is_whole: bool = True
    factor_places: tuple[int, ...] = ()
    has_intercept: bool = True
    clustering: Clustering | None = None
    cluster: np.ndarray | None = None
    counts: np.ndarray | None = None
    looks_counted: bool = False

    def __getstate__(self) -> Fields:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def _identity(self) -> tuple[object, ...]:
        digest = hashlib.sha256()
        for array in jax.tree.leaves(
            (self.rows, self.whitening, self.units, self.cluster, self.counts, self.table)
        ):
            digest.update(np.ascontiguousarray(array).data)
        return (
            self.formula,
            self.terms,
            self.coefficient_names[:1],
            self.free.names,
            self.subgroups,
            self.clustering,
            digest.digest(),
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, RegressionDesign) and self._identity == other._identity)

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def needs(self) -> list[str]:
        """The columns of a table that the right side reads."""
        variables = [*(term.variable for term in self.terms), *self.free.variables.values()]
        return list(dict.fromkeys(name for variable in variables for name in variable.kinds))

    @property
    def shaped_terms(self) -> tuple[Term, ...]:
        return self.terms[: len(self.terms) - len(self.factor_places)]

    @property
    def splines(self) -> list[int]:
        """The positions of the smooth terms."""
        return [index for index, term in enumerate(self.terms) if isinstance(term, SmoothTerm)]

    @functools.cached_property
    def coefficient_names(self) -> tuple[str, ...]:
        """Those of the columns, among which each factor has one for every level but its first."""
        names = list(self.free.names)
        for place, term in reversed(
            list(zip(self.factor_places, self.terms[len(self.shaped_terms) :], strict=True))
        ):
            names[place:place] = (f"{term.name}[T.{level}]" for level in term.variable.levels[1:])  # type: ignore[index]
        return tuple(names[not self.has_intercept :])

    def as_reported(self, parts: Sequence[Array]) -> Array:
        """The coefficients and then the shaped effects, on one axis, from the parts of `rows.split`."""
        free, *terms = parts
        count, ends = len(self.shaped_terms), (0, *self.factor_places, None)
        pieces = [free[..., int(not self.has_intercept) : ends[1]]]
        for index, factor in enumerate(terms[count:], 1):
            pieces.extend([factor[..., 1:], free[..., ends[index] : ends[index + 1]]])
        return namespace(*parts).concatenate([*pieces, *terms[:count]], axis=-1)

    def with_factors_as_columns(self) -> "RegressionDesign":
        """The same design, with a column for each of `coefficient_names`."""
        rows, count, whole = self.rows, len(self.shaped_terms), replace(self, has_intercept=True)
        parts = [np.zeros((len(rows.columns), 0))] * count
        parts += map(rows.term_matrix, range(count, len(self.terms)))
        matrix = whole.as_reported([rows.columns @ np.linalg.inv(self.whitening), *parts])
        free = replace(self.free, names=whole.coefficient_names)
        own = _columns(
            matrix, free.names, [(term, rows.basis(i)) for i, term in enumerate(self.shaped_terms)]
        )
        return replace(self, **own, terms=self.shaped_terms, free=free, table=None, factor_places=())

    @functools.cached_property
    def has_all_levels(self) -> bool:
        """Whether some row is at each level of each term."""
        rows = replace(self.rows, subgroup=None)
        with route():
            return all(rows.collect(i + 1, np.ones(len(rows.columns))).all() for i in range(len(self.terms)))

    def member(self, subgroup: int) -> "RegressionDesign":
        """The design of one subgroup, with the levels and the columns of all."""
        is_own, table = self.rows.subgroup == subgroup, self.table
        return replace(
            self,
            rows=self.rows.subset(is_own),
            **jax.tree.map(
                lambda x: x[is_own], {x: getattr(self, x) for x in ("units", "cluster", "counts")}
            ),
            table=None if table is None else table.subset(table.rows.subgroup == subgroup),
            by=(),
            subgroups=None,
            is_whole=False,
        )

    def _subgroups_of(self, table: Table, is_strict: bool) -> np.ndarray:
        labels: Any = self.subgroups
        columns = [table[name] for name in self.by]
        is_known, found = ~gaps_of(columns, len(columns[0].values)), np.full(columns[0].shape, -1)
        if is_known.any():
            own = split([column.take(np.flatnonzero(is_known)) for column in columns])
            named = Column(own.labels.values, None, labels.name)
            found[is_known] = find(labels.values, named, is_strict=is_strict)[own.codes]
        return found

    def points(self, table: Table, size: int, *, is_strict: bool = True) -> DesignPoints:
        """The `size` rows of a table. A new label raises if `is_strict`, and else counts as a gap."""
        is_known = ~gaps_of([table[name] for name in self.needs], size)
        known, count = take_rows(table, is_known), int(is_known.sum())
        columns, subgroup = np.zeros((size, len(self.ranges))), None
        bases = [Basis(np.zeros(0, np.int32), np.zeros((0, 1)))] * len(self.terms)
        if count:
            free = {
                name: x.coded(x.read(known, count), is_strict=is_strict)
                for name, x in self.free.variables.items()
            }
            is_gap = np.any([np.zeros(count, bool), *(values.gaps() for values in free.values())], axis=0)
            columns[is_known] = np.where(is_gap[:, None], np.nan, self.free(free, count) @ self.whitening)
            bases = [
                term.basis(term.variable.read(known, count).column, is_strict=is_strict)
                for term in self.terms
            ]
        bases = jax.tree.map(functools.partial(_placed, is_known), bases)
        if self.by and all(name in table for name in self.by):
            subgroup = self._subgroups_of(table, is_strict).astype(np.int32)
            is_known = is_known & (subgroup >= 0)
        for values in (columns, *(basis.shares for basis in bases)):
            is_known = is_known & np.isfinite(values).all(axis=1)
        rows = DesignRows(
            columns=np.where(is_known[:, None], columns, 0),
            codes=tuple(basis.codes for basis in bases),
            shares=tuple(np.where(is_known[:, None], basis.shares, 0) for basis in bases),
            penalties=(None,) * len(bases),
            subgroup=subgroup,
            sizes=self.rows.sizes,
            subgroups=0 if subgroup is None else self.rows.subgroups,
        )
        return DesignPoints(rows=rows, is_known=is_known)


def _placed(is_own: np.ndarray, values: Array) -> np.ndarray:
    """The `values` in the rows that are their own, and zero in the others."""
    whole = np.zeros((len(is_own), *values.shape[1:]), values.dtype)
    whole[is_own] = values
    return whole


def _columns(
    matrix: Array,
    names: Sequence[str],
    terms: Sequence[tuple[Term, Basis]],
    groups: Subgroups | None = None,
) -> dict[str, Any]:
    """The fields of a design that follow from its free columns and its terms."""
    matrix = np.asarray(matrix)
    factor, ranges = whitening(matrix, names), np.ptp(matrix, axis=0)
    columns = matrix @ factor
    columns[:, 0] = 1
    rows = DesignRows.of(
        columns,
        [basis.codes for _, basis in terms],
        [len(term.labels) for term, _ in terms],
        *(() if groups is None else (groups.codes, len(groups.labels))),
        shares=[basis.shares for _, basis in terms],
        penalties=[term.penalty() for term, _ in terms],
    )
    return {"rows": rows, "whitening": factor, "ranges": np.where(ranges > 0, ranges, 1)}


def _whole_table(design: RegressionDesign, table: Table, is_used: np.ndarray) -> DesignPoints:
    """The rows that are used as they were fitted, and the others as new rows, where the fit can predict."""
    is_new = ~is_used
    try:
        others = design.points(take_rows(table, is_new), int(is_new.sum()), is_strict=False)
    except ValueError:  # A spline refuses rows beyond its knots, and some terms refuse all new rows.
        for column in (table[name] for name in design.needs if not table[name].kind.endswith("label")):
            seen = column.values[is_used]
            is_new = is_new & (column.values >= seen.min()) & (column.values <= seen.max())
        try:
            others = design.points(take_rows(table, is_new), int(is_new.sum()), is_strict=False)
        except ValueError:
            is_new = np.zeros_like(is_used)
            others = design.points(take_rows(table, is_new), 0)

    def merged(old: Array | None, new: Any) -> np.ndarray:
        if old is None:  # A row that was fitted has no share of a later level.
            return _placed(is_new, new)
        whole = _placed(is_used, old)
        whole[is_new] = new
        return whole

    rows = replace(
        others.rows,
        columns=merged(design.rows.columns, others.rows.columns),
        codes=tuple(map(merged, design.rows.codes, others.rows.codes)),
        shares=tuple(map(merged, design.rows.shares, others.rows.shares)),
        subgroup=merged(design.rows.subgroup, others.rows.subgroup) if design.by else None,
    )
    return DesignPoints(rows=rows, is_known=is_used | _placed(is_new, others.is_known))


def build_design(
    formula: str,
    parsed: Parsed,
    found: Sequence[tuple[Variable, Values]],
    table: Table,
    is_used: np.ndarray,
    units: np.ndarray | None,
    by: tuple[str, ...],
) -> RegressionDesign:
    """The design of the rows of `table` that are used, where `parsed.variables` have been `found`."""
    used, count, first_shaped = take_rows(table, is_used), int(is_used.sum()), len(parsed.free.variables)
    read = [
        read_term(request, *own) for request, own in zip(parsed.shaped, found[first_shaped:], strict=False)
    ]
    covariates = [variable.as_covariate(values) for variable, values in found[:first_shaped]]
    values = {variable.name: own for variable, own in covariates}
    free = replace(parsed.free, variables={variable.name: variable for variable, _ in covariates})
    factors = free.large_factors(values)
    read.extend(factor_term(free.variables[name], values[name]) for name in factors)
    terms = tuple(term for term, _ in read)
    free, matrix, factor_places = free.fit(values, count, factors)
    names, sizes = free.names, [len(term.labels) for term in terms]
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise ValueError(
            f"formula: {names[column]} is {matrix[row, column]} in row {np.flatnonzero(is_used)[row]} of "
            "data, but must be finite. Drop that row, or change the term."
        )
    for name in by:
        check_labels(used[name])
    groups = split([used[name] for name in by]) if by else None
    if groups is not None and len(groups.labels) * sum(sizes) > _MAX_CELLS:
        raise ValueError(
            f"by makes {len(groups.labels):,} subgroups, each with the table's {sum(sizes):,} levels, and "
            f"the limit is {_MAX_CELLS:,} in all. Round the terms' values, or fit the subgroups in turn."
        )
    try:
        columns = _columns(matrix, names, read, groups)
    except ValueError:
        free.explain_collinearity(values)
        raise
    check_terms(matrix, names, terms, columns["rows"])
    design = RegressionDesign(
        **columns,
        formula=formula,
        terms=terms,
        free=free,
        factor_places=factor_places,
        units=units,
        by=by,
        subgroups=None if groups is None else groups.labels,
        is_whole=not by,
    )
    return design if is_used.all() else replace(design, table=_whole_table(design, table, is_used))
