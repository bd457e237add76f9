"""One variable of a formula: a column, or what some code makes of columns. It remembers how it was read."""

import hashlib
import importlib
import types
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend.warn import warn
from ordjax._core.storage import storable
from ordjax._core.types import Fields, Label
from ordjax._estimators.regression.formulas.expressions import Evaluation, State, in_days
from ordjax._estimators.regression.formulas.levels import find, stored_label, without_unused
from ordjax._inputs.columns import Column, as_column, is_frame
from ordjax._inputs.kinds import read_as
from ordjax._inputs.slips import check_alignment
from ordjax._inputs.spelling import advice_on_text, check_labels

Table = Mapping[str, Column]
# Larger counts are scaled down to this total, which moves a quantile or a mean by about a millionth.
_MOST_REPEATED = 2_000_000
_AS_COLUMN = "To use a variable that has a value for each row, make it a column of data."


def take_rows(table: Table, is_kept: np.ndarray) -> Table:
    return table if is_kept.all() else {name: x.take(np.flatnonzero(is_kept)) for name, x in table.items()}


def _widened(values: np.ndarray) -> np.ndarray:
    """Numbers in 64 bits. A float32 that stands for a short decimal, such as 0.1, becomes that decimal."""
    if values.dtype.kind in "iu":
        return values.astype(np.int64 if values.max(initial=0) < 2**63 else float, copy=False)
    if values.dtype.kind != "f" or values.dtype.itemsize == 8:
        return values
    wide, digits = values.astype(float), np.finfo(values.dtype).precision
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(wide))), 0, 22)
    decimal = np.round(wide * scale) / scale
    return np.where(decimal.astype(values.dtype) == values, decimal, wide)


def _is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


class Values(NamedTuple):
    """What a variable gave. With `fields`, as from a spline, `column` has a first axis of those.

    `metadata` is what a transform of Formulaic's said of its result, such as the contrasts of `C`.
    """

    column: Column
    fields: list[Label] | None = None
    metadata: Any = None

    @property
    def is_declared_factor(self) -> bool:
        return self.metadata is not None and self.metadata.kind.value == "categorical"

    def gaps(self) -> np.ndarray:
        gaps = np.broadcast_to(self.column.gaps(), self.column.shape)
        return np.atleast_2d(gaps).any(axis=0)  # type: ignore[return-value]

    def take(self, is_kept: np.ndarray) -> "Values":
        return self if is_kept.all() else self._replace(column=self.column.take(np.flatnonzero(is_kept)))


@storable
@dataclass(frozen=True, eq=False)
class Variable:
    """The column `name`, or if it `is_code`, the value of that code.

    Attributes:
        kinds: For each column that it reads, its kind, time zone and categories in the fit; None if unknown.
        context: The caller's variables that it uses.
        state: See `Evaluation`.
        levels: Its labels, if it is a free factor.
        digest: Of the rows of the fit, if it depends on all of them in a way that `state` does not hold.
    """

    name: str
    is_code: bool
    kinds: dict[str, tuple[Any, Any, Any] | None]
    context: dict[str, Any] = field(default_factory=dict)
    state: State = field(default_factory=dict)
    levels: tuple[Label, ...] | None = None
    digest: bytes | None = None

    def __getstate__(self) -> Fields:
        modules = {name: x.__name__ for name, x in self.context.items() if isinstance(x, types.ModuleType)}
        context = {name: x for name, x in self.context.items() if name not in modules}
        return {**vars(self), "context": context, "modules": modules}

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        modules = {name: importlib.import_module(module) for name, module in fields.pop("modules").items()}
        return {**fields, "context": fields["context"] | modules}

    def _frame(self, table: Table, rows: int) -> Any:
        import pandas as pd

        # pandas aligns by index. No index of the caller's meets this one, so any attempt shows in the result.
        own = pd.RangeIndex(rows)
        is_safe = all(value.index.equals(own) for value in self.context.values() if _is_pandas(value))
        columns = {}
        for name, (_, _, categories) in ((name, kind or (None,) * 3) for name, kind in self.kinds.items()):
            column = table[name]
            if categories is not None:  # Code may compare ordered labels, or take their codes.
                own_labels = map(stored_label, without_unused(column).categories[0])  # type: ignore[index]
                labels = list(dict.fromkeys([*categories[0], *own_labels]))
                columns[name] = pd.Categorical.from_codes(find(labels, column), labels, categories[1])
            elif column.kind == "number":
                columns[name] = _widened(column.values)
            else:
                columns[name] = column.to_pandas()
        return pd.DataFrame(columns, index=own if is_safe else own - 2**62, copy=False)

    def _evaluate(self, table: Table, rows: int) -> tuple[Values, Evaluation]:
        frame = self._frame(table, rows)
        try:
            evaluation = Evaluation(self.name, dict(frame.items()), self.context, self.state)
        except Exception as error:
            texts = (name for name in self.kinds if table[name].kind == "label")
            advice = [advice_on_text(frame[name].unique(), name) for name in texts]
            advice += [_AS_COLUMN] * any(hasattr(value, "__len__") for value in self.context.values())
            cause = " ".join([str(error).rstrip(".") + ".", *filter(None, advice)])
            raise ValueError(f"formula: {self.name} could not be made from data: {cause}") from error
        metadata = getattr(evaluation.value, "__formulaic_metadata__", None)
        value: Any = evaluation.value if metadata is None else evaluation.value.__wrapped__
        may_be_realigned = _is_pandas(value) and any(map(_is_pandas, self.context.values()))
        if may_be_realigned and not value.index.equals(frame.index):
            raise ValueError(f"formula: {self.name} uses a Series of other rows than data's. {_AS_COLUMN}")
        fields = None
        if isinstance(value, dict) or is_frame(value):
            fields = [key for key in value if not str(key).startswith("__")]
            value = np.array([np.asarray(value[key], float) for key in fields]).T
        if np.ndim(value) == 2:
            fields = fields or list(getattr(metadata, "column_names", None) or range(value.shape[1]))
            column = Column(np.asarray(value, float).T, None, self.name)
        else:
            column = replace(as_column(value), name=self.name)
        if column.shape[-1:] != (rows,):
            raise ValueError(f"formula: {self.name} must have a value for each of {rows} rows. {_AS_COLUMN}")
        return Values(column, fields, metadata), evaluation

    def _is_by_row(self, table: Table, values: Values) -> bool:
        """Whether the rows with the extreme inputs and outputs get the same values when each stands alone."""
        rows, columns = values.column.shape[-1], [values.column, *(table[name] for name in self.kinds)]
        ordered = (np.atleast_2d(x.values)[0] for x in columns if x.values.dtype.kind in "biufmM")
        probes = {0, rows // 2, rows - 1, *(int(end(x)) for x in ordered for end in (np.argmin, np.argmax))}
        for pair in (np.array([row, row]) for row in probes):
            try:
                alone = self._evaluate({name: table[name].take(pair) for name in self.kinds}, 2)[0].column
            except ValueError:
                return False
            found, wanted = alone.decoded(), values.column.take(pair).decoded()
            is_same = found.values == wanted.values if found.shape == wanted.shape else False
            if found.values.dtype.kind == wanted.values.dtype.kind == "f" and found.shape == wanted.shape:
                is_same = np.isclose(found.values, wanted.values, 1e-6, 1e-12 * np.abs(wanted.values).max())
            if not np.all(is_same | (found.gaps() & wanted.gaps())):
                return False
        return True

    def _digest_of(self, table: Table) -> bytes:
        columns = (table[name].decoded() for name in self.kinds)
        texts = (x.values.astype(str if x.kind == "label" else float).tobytes() for x in columns)
        return hashlib.sha256(b"".join(texts)).digest()

    def fit(self, table: Table, is_used: np.ndarray, index: Any) -> tuple["Variable", Values]:
        """Evaluate it on the rows that are used, and keep what new rows will need.

        `index` is a column of the user's table, with which the caller's own Series must line up.
        """
        used, rows = take_rows({name: table[name] for name in self.kinds}, is_used), int(is_used.sum())
        kinds: dict[str, Any] = {name: (x.kind, x.zone, None) for name, x in used.items()}
        if not self.is_code:
            return replace(self, kinds=kinds), Values(used[self.name])
        for name, column in used.items():
            if column.categories is not None:
                labels, is_ordered = without_unused(column).categories  # type: ignore[misc]
                kinds[name] = column.kind, None, (tuple(map(stored_label, labels)), is_ordered)
        context = dict(self.context)
        for name, value in self.context.items():
            if _is_pandas(value) and len(value) == len(is_used) and f".map({name})" not in self.name:
                check_alignment(**{name: value.iloc[:, 0] if is_frame(value) else value, "data": index})
                context[name] = value[is_used].reset_index(drop=True)
            elif _is_pandas(value):
                context[name] = value.copy()
        fitted = replace(self, kinds=kinds, context=context, state={})
        values, evaluation = fitted._evaluate(used, rows)
        if evaluation.is_invalid and 0 < values.gaps().sum() < rows:
            where = np.flatnonzero(is_used)[values.gaps()]
            warn(
                f"formula: {self.name} is not a number in {len(where):,} rows of data, from row {where[0]} "
                "on, so they are left out. Change the term, or drop those rows yourself."
            )
        if not evaluation.is_by_row and not fitted._is_by_row(used, values):
            fitted = replace(fitted, digest=fitted._digest_of(used))
        return fitted, values

    def read(self, table: Table, rows: int) -> Values:
        """Its values in new rows without gaps, whose columns are read as they were in the fit."""
        table = {
            name: read_as(table[name], *kind[:2]) if kind else table[name]
            for name, kind in self.kinds.items()
        }
        if not self.is_code:
            return Values(table[self.name])
        if self.digest is not None and self.digest != self._digest_of(table):
            raise ValueError(
                f"formula: {self.name} depends on whole columns, so the fit cannot predict for other rows. "
                "Make it a column of data, or use center(x), scale(x) or fixed limits, which apply to new "
                "rows too."
            )
        return self._evaluate(table, rows)[0]

    def as_covariate(self, values: Values) -> tuple["Variable", Values]:
        """Decide from the rows of the fit whether it is a factor, and give its values as `coded` does."""
        column = values.column
        if column.is_boxed and not values.is_declared_factor:
            warn(
                f"{self.name} holds {column.kind}s as Python objects, so it is taken as a factor. For a "
                "slope, convert it, as with "
                f"pandas.to_{'numeric' if column.kind == 'number' else 'datetime'}. For a factor, write "
                f"C({self.name})."
            )
        if not (values.is_declared_factor or column.is_boxed or column.kind.endswith("label")):
            fitted = replace(self, state=dict(self.state))
            return fitted, fitted.coded(values)
        check_labels(column, is_declared=values.is_declared_factor)
        column = without_unused(column)
        labels: Any = column.categories[0]  # type: ignore[index]
        is_plain = labels.dtype.kind in "biuU" or (labels.dtype == "M8[D]" and values.column.is_boxed)
        levels = tuple(labels.tolist() if is_plain else map(stored_label, labels))
        return replace(self, levels=levels), values._replace(column=column)

    def coded(self, values: Values, *, is_strict: bool = True) -> Values:
        """A covariate's values as floats, or a factor's as positions among its levels."""
        column = values.column
        if self.levels is not None:
            # In an error, `C(site)` is called site.
            name = next((own for own in self.kinds if self.name.startswith(f"C({own}")), self.name)
            codes = find(self.levels, replace(column, name=name), is_strict=is_strict)
            return values._replace(column=replace(column, values=np.maximum(codes, 0), mask=codes < 0))
        if column.kind in ("date", "duration"):
            numbers = in_days(column.values, self.state.setdefault("", {}))
        else:
            numbers = _widened(read_as(column, "number").values).astype(float, copy=False)
        return values._replace(column=Column(numbers, column.mask, self.name))


def as_if_repeated(
    variable: Variable, values: Values, table: Table, counts: np.ndarray
) -> tuple[Variable, Values]:
    """A fitted variable with the state, such as a spline's knots, of rows repeated `counts` times."""
    if not variable.state and variable.digest is None:
        return variable, values
    repeats = np.ceil(counts * min(1, _MOST_REPEATED / counts.sum())).astype(int)
    rows = np.repeat(np.arange(len(counts)), repeats)
    columns = {name: table[name].take(rows) for name in variable.kinds}
    variable, values = variable.fit(columns, np.ones(len(rows), bool), None)
    return variable, values.take(np.diff(rows, prepend=-1) > 0)


def fit_variables(
    variables: Sequence[Variable], table: Table, is_used: np.ndarray, index: Any
) -> tuple[list[tuple[Variable, Values]], np.ndarray]:
    """Each variable with its values, on the rows in which none of them makes a gap; and those rows."""
    found = [variable.fit(table, is_used, index) for variable in variables]
    is_kept = ~np.any([np.zeros(is_used.sum(), bool), *(values.gaps() for _, values in found)], axis=0)
    if is_kept.all():
        return found, is_used
    if not is_kept.any():
        worst = max(found, key=lambda own: own[1].gaps().sum())[0]
        raise ValueError(f"formula: {worst.name} leaves no row without a gap. Change that term.")
    is_left = is_used.copy()
    is_left[is_used] = is_kept
    for position, (fitted, values) in enumerate(found):
        found[position] = fitted, values.take(is_kept)
        if fitted.state or fitted.digest is not None:  # The rows that are left out must not set a state.
            again = variables[position].fit(table, is_left, index)
            if not again[1].gaps().any():  # A lag would make new gaps each time.
                found[position] = again
    return found, is_left
