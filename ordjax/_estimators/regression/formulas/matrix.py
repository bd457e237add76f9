"""The free terms of a formula as columns of numbers, with Formulaic's names and contrasts."""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordjax._core.storage import storable
from ordjax._core.types import Fields
from ordjax._estimators.regression.formulas.expressions import names_in, syntax, text_of
from ordjax._estimators.regression.formulas.levels import stored_label
from ordjax._estimators.regression.formulas.variables import Values, Variable

# Each column takes a number in every row, and a step of the fit is cubic in their count.
MAX_COLUMNS = 4000
# Beyond this many levels, summing the rows by level is quicker than a column for each.
_MANY_LEVELS = 100


@storable
@dataclass(frozen=True, eq=False)
class FormulaColumns:
    """Terms, each of which is a product of variables and of constants such as "1", by their names.

    Attributes:
        names: Its own columns, once it is fitted.
    """

    terms: tuple[tuple[str, ...], ...]
    variables: dict[str, Variable]
    names: tuple[str, ...] = ()

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        return _from_format_2(fields) if version == 2 else fields

    def _matrix(self, values: Mapping[str, Values], rows: int) -> Any:
        import pandas as pd
        from formulaic import FactorValues, ModelSpec, SimpleFormula, errors
        from formulaic.parser.types import Factor, Term

        def wrapped(name: str) -> Any:
            (column, fields, metadata), levels = values[name], self.variables[name].levels
            value: Any = column.values if fields is None else dict(zip(fields, column.values, strict=True))
            if levels is not None:
                # A contrast may name a label of pandas' own, such as a bin, which `levels` holds as text.
                own = {
                    stored_label(x): x for x in (column.categories or [()])[0] if isinstance(x, pd.Interval)
                }
                labels = pd.Index([own.get(x, x) for x in levels], dtype=object, tupleize_cols=False)
                value = pd.Series(pd.Categorical.from_codes(column.values, labels))
            return value if metadata is None else FactorValues(value, metadata=metadata)

        def factor(name: str) -> Any:
            return Factor(name, eval_method="lookup" if name in self.variables else "literal")

        formula = SimpleFormula([Term(map(factor, term)) for term in self.terms], _ordering="none")
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", errors.DataMismatchWarning)
                return ModelSpec(formula=formula, output="numpy", na_action="ignore").get_model_matrix(
                    pd.DataFrame(index=pd.RangeIndex(rows)),
                    context={name: wrapped(name) for name in self.variables},
                )
        except (errors.FormulaicError, errors.DataMismatchWarning, TypeError, ValueError) as error:
            raise ValueError(f"formula: its columns could not be made from data. {error}") from error

    def large_factors(self, values: Mapping[str, Values]) -> list[str]:
        """The factors of many levels that stand alone beside an intercept, with the default contrasts."""

        def has_default_contrasts(name: str) -> bool:
            if values[name].metadata is None:
                return True
            call = syntax(name)
            return isinstance(call, ast.Call) and text_of(call) == f"C({text_of(call.args[0])})"

        return [
            name
            for name, variable in self.variables.items()
            if len(variable.levels or ()) > _MANY_LEVELS
            and [term for term in self.terms if name in term or term == ("1",)] == [("1",), (name,)]
            and has_default_contrasts(name)
        ]

    def fit(
        self, values: Mapping[str, Values], rows: int, left_out: list[str]
    ) -> tuple["FormulaColumns", np.ndarray, tuple[int, ...]]:
        """From the coded values of its variables, and without the factors that are `left_out`: itself with
        names, its columns `(rows, names)`, and how many of those each such factor would have followed.
        """
        variables = {name: x for name, x in self.variables.items() if name not in left_out}
        own = FormulaColumns(tuple(term for term in self.terms if term[0] not in left_out), variables)
        sizes = {name: len(x.levels or values[name].fields or [1]) for name, x in variables.items()}
        widths = {term: math.prod(sizes.get(name, 1) for name in term) for term in own.terms}
        if sum(widths.values()) > MAX_COLUMNS:
            raise ValueError(
                f"formula: its terms make about {sum(widths.values()):,} columns, most of all "
                f"{':'.join(max(widths, key=widths.__getitem__))}, and the limit is {MAX_COLUMNS:,}. A "
                "factor of any size may stand alone, as C(name), beside an intercept. For a slope in each of "
                "its levels, use by."
            )
        matrix = own._matrix(values, rows)
        counts = dict(zip(own.terms, map(len, matrix.model_spec.term_indices.values()), strict=True))
        ends = dict(zip(self.terms, itertools.accumulate(counts.get(x, 0) for x in self.terms), strict=True))
        own = replace(own, names=tuple(map(str, matrix.model_spec.column_names)))
        return own, np.asarray(matrix, float), tuple(ends[name,] for name in left_out)

    def __call__(self, values: Mapping[str, Values], rows: int) -> np.ndarray:
        """The columns `(rows, names)`, from the coded values of new rows."""
        return np.asarray(self._matrix(values, rows), float)

    def explain_collinearity(self, values: Mapping[str, Values]) -> None:
        """Raise if a spline holds the constant, or an interaction of factors has a cell without rows."""
        for name in self.variables:
            if name.startswith(("cr(", "cc(", "cs(")) and "constraints" not in name:
                raise ValueError(
                    f'formula: {name} is collinear with the intercept. Give it constraints="center".'
                ) from None
        for term in self.terms:
            factors = {name: x.levels for name, x in self.variables.items() if name in term and x.levels}
            if len(factors) < 2:
                continue
            has_rows = np.zeros(tuple(map(len, factors.values())), bool)
            has_rows[tuple(values[name].column.values for name in factors)] = True
            for cell in np.argwhere(~has_rows)[:1]:
                named = " and ".join(f"{x} = {factors[x][i]!r}" for x, i in zip(factors, cell, strict=True))
                raise ValueError(
                    f"formula: no row has {named}, so the data cannot tell the effects of {':'.join(term)} "
                    "apart. Drop the interaction, or put one column that labels each combination in place of "
                    "these factors."
                ) from None


def _from_format_2(fields: Fields) -> Fields:
    """Format 2 kept Formulaic's `ModelSpec`, whose transforms' states have keys in another spelling."""
    spec = fields["spec"]

    def state_of(call: str) -> Any:
        alike = (
            x
            for key, x in spec.transform_state.items()
            if len({re.sub(r"\W|_", "", own) for own in (key, call)}) == 1
        )
        return spec.transform_state.get(call, next(alike, None))

    def variable(factor: Any) -> Variable:
        is_code = factor.eval_method.value == "python"
        read = names_in(factor.expr)[0] if is_code else [factor.expr]
        calls = (
            [text_of(x) for x in ast.walk(syntax(factor.expr)) if isinstance(x, ast.Call)] if is_code else []
        )
        levels = spec.encoder_state.get(factor.expr, (None, {}))[1].get("categories")
        return Variable(
            name=factor.expr,
            is_code=is_code,
            kinds=dict.fromkeys(name for name in read if name in fields["needs"]),
            context=Variable._upgrade(2, {key: fields[key] for key in ("context", "modules")})["context"],
            state={call: state for call in calls if (state := state_of(call))},
            levels=None if levels is None else tuple(map(stored_label, levels)),
        )

    factors = [factor for term in spec.formula for factor in term.factors]
    return {
        "terms": tuple(tuple(factor.expr for factor in term.factors) for term in spec.formula),
        "variables": {x.expr: variable(x) for x in factors if x.eval_method.value != "literal"},
        "names": fields["names"],
    }
