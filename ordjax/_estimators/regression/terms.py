"""A shaped term: its levels, and where new values lie among them."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend import xp
from ordjax._core.labels import Labels, show_labels
from ordjax._core.storage import storable
from ordjax._estimators.regression.convex import CurvedShape, neighbours
from ordjax._estimators.regression.formulas.levels import find
from ordjax._estimators.regression.formulas.parsing import Request
from ordjax._estimators.regression.formulas.variables import Values, Variable
from ordjax._estimators.regression.shapes import FreeShape, OrderedShape, Shape
from ordjax._inputs.arrays import namespace
from ordjax._inputs.columns import Column, as_column
from ordjax._inputs.kinds import read_as
from ordjax._kernels.arithmetic import divide
from ordjax._kernels.segments import segment_take
from ordjax._projections.partial.graph import fill_missing
from ordjax.orders._grouping import group_rows

_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}


class Place(NamedTuple):
    """Points that lie a `share` of the way from the level `left` to the next. It is NaN for a gap."""

    left: Any
    share: Any


def _distances(values: np.ndarray, origin: Any) -> np.ndarray:
    """From the origin, taken before rounding, so that dates and large integers keep their digits."""
    if values.dtype.kind in "mM":
        return (values - origin) / np.timedelta64(1, "s")
    if values.dtype.kind in "iu" and np.asarray(origin).dtype.kind in "iu":
        return (values.astype(np.int64) - np.asarray(origin).astype(np.int64)).astype(float)
    return values.astype(float) - float(origin)


@storable
@dataclass(frozen=True)
class ShapedTerm:
    """A function of the variable `labels.name`, with a value at each label.

    Attributes:
        description: Its shape, in words.
        positions: The labels as increasing numbers from zero, if the function is linear between them.
        variable: What reads it from a table.
    """

    labels: Labels
    shape: Shape
    description: str
    positions: Labels | None
    variable: Variable

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        if version == 2:
            name, code = fields["labels"].name, fields.pop("code")
            (fields["variable"],) = code.variables.values() if code else [Variable(name, False, {name: None})]
        return fields

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ShapedTerm) and (self.labels, self.shape) == (other.labels, other.shape)

    def __hash__(self) -> int:
        return hash((self.labels, self.shape))

    @property
    def name(self) -> str:
        return self.labels.name

    @property
    def is_factor(self) -> bool:
        """Whether it is a free factor of many levels, whose effects users see as coefficients."""
        return self.variable.levels is not None

    def place_numbers(self, distances: Any) -> Place:
        """For a term with positions, where these distances from the first label lie. They may be traced."""
        arrays = namespace(distances)
        knots = arrays.asarray(self.positions.values, distances.dtype)  # type: ignore[union-attr]
        left = arrays.clip(arrays.searchsorted(knots, distances, side="right") - 1, 0, len(knots) - 2)
        share = (distances - knots[left]) / (knots[left + 1] - knots[left])
        return Place(left, arrays.where(share < 0, 0, arrays.where(share > 1, 1, share)))

    def place(self, column: Column, *, is_strict: bool = True) -> Place:
        """Where the entries of a concrete column lie."""
        labels, column = self.labels.values, replace(column, name=self.name)
        if self.positions is None:
            found = find(labels, column, is_strict=is_strict)
            return Place(np.maximum(found, 0), np.where(found < 0, np.nan, 0))
        first = as_column(labels[:1])
        column = read_as(column, first.kind, first.zone)
        return self.place_numbers(np.where(column.gaps(), np.nan, _distances(column.values, first.values[0])))

    def filled(self, values: Any, is_seen: Any) -> Any:
        """`values`, where a level without data has what a fit without that level would give it."""
        if self.is_factor:
            return values
        is_seen = xp.broadcast_to(is_seen, values.shape)
        if self.positions is None:
            return fill_missing(self.shape.order, values, is_seen)  # type: ignore[arg-type]
        x, (left, right) = xp.asarray(self.positions.values, values.dtype), neighbours(is_seen)
        low, high = segment_take(values, left), segment_take(values, right)
        return low + divide(x - x[left], x[right] - x[left]) * (high - low)


def index_of(terms: tuple[ShapedTerm, ...], name: Any, argument: str) -> int:
    """The position of the term in the variable `name`."""
    names = [term.name for term in terms if not term.is_factor]
    if name not in names:
        known = f"Those are {', '.join(map(repr, names))}." if names else "The formula has none."
        raise ValueError(f"{argument}={name!r} is not the variable of a shaped term. {known}")
    return names.index(name)


def factor_term(variable: Variable, found: Values) -> tuple[ShapedTerm, np.ndarray]:
    """The term with no constraint that stands for a factor's columns, and each row's level."""
    labels = Labels(variable.name, found.column.categories[0])  # type: ignore[index]
    return ShapedTerm(labels, FreeShape(len(labels)), "free", None, variable), found.column.values.astype(
        np.int32
    )


def read_term(request: Request, variable: Variable, found: Values) -> tuple[ShapedTerm, np.ndarray]:
    """The term, and each row's level, from its fitted variable and the values of that, without gaps."""
    kind, name, (option, *_) = request.kind, variable.name.replace("`", ""), (*request.arguments, None)
    is_curved, column = kind in ("convex", "concave"), replace(found.column, name=name)
    if found.fields is not None:
        if len(found.fields) > 1:
            raise ValueError(f"formula: {name} must be one value for each row. Make it a column of data.")
        column = replace(column, values=column.values[0])
    if is_curved and not (isinstance(option, str | None) and option in _DIRECTIONS):
        raise ValueError(f'formula: {kind}({name}, ...) takes "increasing" or "decreasing"; got {option!r}.')
    try:
        named = "increasing" if is_curved else option if kind == "ordered" else kind
        codes, labels, order, description = group_rows(column, named, len(column.values))
    except ValueError as error:
        listed = str(error).replace("order=[...]", f"ordered({name}, [...])")
        raise ValueError(f"formula: in {kind}({name}), {listed}") from None
    values = as_column(labels.values).values if column.decoded().zone else labels.values
    if not order.compares_pairs:
        raise ValueError(
            f"formula: ordered({name}, ...) needs a partial order, and {order} is not one. For a known peak, "
            "use oj.orders.umbrella."
        )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"formula: {name} must be finite, but is not in every row. Drop those rows.")
    if not np.ptp(codes):
        raise ValueError(
            f"formula: {name} has only one level, {show_labels(values[codes[:1]])}, in the rows that are "
            f"used, so its effect cannot be told from the intercept. Drop {kind}({name})."
        )
    is_scale = values.dtype.kind in "iufmM" and (values[1:] > values[:-1]).all() and order.pools_neighbours
    positions = Labels("", _distances(values, values[0])) if is_scale else None
    shape: Shape = OrderedShape(len(labels), order)
    if is_curved:
        if positions is None:
            raise ValueError(f"formula: {kind}({name}) needs numbers or dates. For labels, use ordered.")
        shape = CurvedShape(len(labels), positions, 1 if kind == "convex" else -1, _DIRECTIONS[option])
        description = kind + (f" and {option}" if option else "")
    return ShapedTerm(labels, shape, description, positions, variable), codes
