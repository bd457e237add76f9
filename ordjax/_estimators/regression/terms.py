"""A term of a regression that is more than free columns: a basis, a cone and a penalty."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ordjax._backend import Array, xp
from ordjax._core.labels import Labels, label_texts, show_labels
from ordjax._core.storage import storable
from ordjax._core.types import Fields
from ordjax._estimators.regression.convex import CurvedShape, neighbours
from ordjax._estimators.regression.formulas.levels import find
from ordjax._estimators.regression.formulas.parsing import USAGE, Request
from ordjax._estimators.regression.formulas.variables import Values, Variable
from ordjax._estimators.regression.rows import Basis, combine
from ordjax._estimators.regression.shapes import FreeShape, OrderedShape, Shape
from ordjax._estimators.regression.smooth.splines import Spline, b_splines, spline_for
from ordjax._inputs.arrays import namespace
from ordjax._inputs.checks import check_option
from ordjax._inputs.columns import Column, as_column
from ordjax._inputs.kinds import read_as
from ordjax._inputs.objects import in_zone
from ordjax._kernels.arithmetic import apply, divide
from ordjax._kernels.segments import segment_take
from ordjax._projections.partial.graph import fill_missing
from ordjax.orders._grouping import group_rows

_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}
# In seconds, from a microsecond to a day.
_TIME_UNITS = np.array([1e-6, 1e-3, 1, 60, 3600, 86400])


def _distances(values: np.ndarray, origin: np.generic) -> np.ndarray:
    """From the origin, taken before rounding, so that dates and large integers keep their digits."""
    if values.dtype.kind in "mM":
        return (values - origin) / np.timedelta64(1, "s")
    if values.dtype.kind in "iu" and np.asarray(origin).dtype.kind in "iu":
        return (values.astype(np.int64) - np.asarray(origin).astype(np.int64)).astype(float)
    return values.astype(float) - float(origin)


@storable
@dataclass(frozen=True, eq=False)
class Term:
    """A function of the variable `labels.name`, with a parameter for each label.

    By default the parameters are its values at the labels, and between numbers or dates it is linear.

    Attributes:
        shape: The cone of its parameters. A free factor's has no constraint.
        description: That shape, in words.
        positions: The labels as increasing numbers from zero, or None if nothing lies between them.
        variable: What reads it from a table.
        reference: The one value at which its effect is zero, if that is not its first label.
    """

    labels: Labels
    shape: Shape
    description: str
    positions: Labels | None
    variable: Variable
    reference: Labels | None = None

    def __init_subclass__(cls) -> None:
        storable(cls)

    def __getstate__(self) -> Fields:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def _identity(self) -> tuple[object, ...]:
        return type(self), *(value for value in self.__getstate__().values() if value is not self.variable)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    @property
    def name(self) -> str:
        return self.labels.name

    @property
    def is_factor(self) -> bool:
        """Whether it is a free factor of many levels, whose effects users see as coefficients."""
        return self.variable.levels is not None

    @functools.cached_property
    def origin(self) -> Basis:
        """The basis at the one point from which its effect is measured."""
        if self.reference is None:
            return Basis(np.zeros(1, np.int32))
        codes, shares = self.basis(as_column(self.reference.values))
        return Basis(codes + len(shares.T)) if shares[0, -1] == 1 else Basis(codes, shares)  # type: ignore[index, operator, union-attr]

    def origin_weights(self) -> np.ndarray:
        """What each parameter adds to the value at the origin."""
        (first,), shares = self.origin
        own, weights = np.zeros(0) if shares is None else shares[0], np.zeros(len(self.labels))
        weights[first : first + len(own) + 1] = [1 - own.sum(), *own]
        return weights

    def at_labels(self, parameters: Array) -> Array:
        """Its values at the labels."""
        return parameters

    def parameters_of(self, values: Array) -> Array:
        """The inverse of `at_labels`."""
        return values

    def penalty(self) -> np.ndarray | None:
        """Its entry of `DesignRows.penalties`."""
        return None

    def basis_at(self, distances: Array) -> Basis:
        """For a term with positions, the basis at distances from the first label, which may be traced."""
        arrays = namespace(distances)
        knots = arrays.asarray(self.positions.values, distances.dtype)  # type: ignore[union-attr]
        left = arrays.clip(arrays.searchsorted(knots, distances, side="right") - 1, 0, len(knots) - 2)
        share = (distances - knots[left]) / (knots[left + 1] - knots[left])
        return Basis(
            left.astype(np.int32), arrays.where(share < 0, 0, arrays.where(share > 1, 1, share))[:, None]
        )

    def basis(self, column: Column, *, is_strict: bool = True) -> Basis:
        """The basis at the entries of a concrete column. A new label is a gap, unless `is_strict`."""
        labels, column = self.labels.values, replace(column, name=self.name, values=column.values.ravel())
        if self.positions is None:
            found = find(labels, column, is_strict=is_strict)
            return Basis(np.maximum(found, 0).astype(np.int32), np.where(found < 0, np.nan, 0)[:, None])
        first = as_column(labels[:1])
        column = read_as(column, first.kind, first.zone)
        return self.basis_at(np.where(column.gaps(), np.nan, _distances(column.values, first.values[0])))

    def filled(self, values: Array, is_seen: Array) -> Array:
        """`values`, where a parameter without data has what a fit without that parameter would give it."""
        return values


class ShapedTerm(Term):
    """A term with a label for each value in the data, whose basis there is that of indicators."""

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        if version == 2:
            name, code = fields["labels"].name, fields.pop("code")
            (fields["variable"],) = code.variables.values() if code else [Variable(name, False, {name: None})]
        return fields

    def filled(self, values: Array, is_seen: Array) -> Array:
        is_seen = xp.broadcast_to(is_seen, values.shape)
        if self.positions is None:
            return fill_missing(self.shape.order, values, is_seen)  # type: ignore[arg-type]
        x, (left, right) = xp.asarray(self.positions.values, values.dtype), neighbours(is_seen)
        low, high = segment_take(values, left), segment_take(values, right)
        return low + divide(x - x[left], x[right] - x[left]) * (high - low)


@dataclass(frozen=True, eq=False)
class SmoothTerm(Term):
    """A cubic spline, whose parameters are its coefficients. Its labels are as many points along it.

    The weight of its penalty is chosen with each fit, which holds it.

    Attributes:
        parts: The flat arrays of its `Spline`.
    """

    parts: tuple[Labels, ...] = field(kw_only=True)

    @functools.cached_property
    def spline(self) -> Spline:
        knots, sites, nodes, roughness = (part.values for part in self.parts)
        return Spline(knots, sites, nodes, roughness.reshape(-1, len(nodes)))

    @functools.cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of its penalty, and their orthonormal axes, which leave out the constant."""
        _, roots, axes = np.linalg.svd(np.vstack([self.spline.roughness, np.full(len(self.labels), 9)]))
        return np.append(roots[1:] ** 2, 0), axes[1:].T

    def basis_at(self, distances: Array) -> Basis:
        return b_splines(self.spline.knots, distances)

    def at_labels(self, parameters: Array) -> Array:
        codes, shares = self.basis_at(self.positions.values)  # type: ignore[union-attr]
        return combine(parameters, Basis(codes, shares.astype(parameters.dtype)))  # type: ignore[union-attr]

    def parameters_of(self, values: Array) -> Array:
        matrix = self.basis_at(self.positions.values).columns(len(self.labels))  # type: ignore[union-attr]
        return apply(np.linalg.inv(matrix).astype(values.dtype), values)


def origins_in_words(terms: tuple[Term, ...]) -> str:
    """From where the effects of these terms are measured."""
    given = [f"{x.name} = {label_texts(x.reference.values)[0]}" for x in terms if x.reference is not None]
    first = ["each other term's first level" if given else "each term's first level"]
    return " and ".join(given + first * (len(given) < len(terms)))


def index_of(terms: tuple[Term, ...], name: object, argument: str) -> int:
    """The position of the term in the variable `name`."""
    names = [term.name for term in terms if not term.is_factor]
    if name not in names:
        known = f"Those are {', '.join(map(repr, names))}." if names else "The formula has none."
        raise ValueError(f"{argument}={name!r} is not the variable of a shaped term. {known}")
    return names.index(name)


def factor_term(variable: Variable, found: Values) -> tuple[Term, Basis]:
    """The term with no constraint that stands for a factor's columns."""
    labels = Labels(variable.name, found.column.categories[0])  # type: ignore[index]
    term = Term(labels, FreeShape(len(labels)), "free", None, variable)
    return term, Basis(found.column.values.astype(np.int32))


def _ordered(variable: Variable, column: Column, order: object) -> tuple[Term, Basis]:
    codes, labels, order, description = group_rows(column, order, len(column.values))
    values = as_column(labels.values).values if column.decoded().zone else labels.values
    if not order.compares_pairs:
        raise ValueError(
            f"the order must be a partial one, and {order} is not. For a known peak, use oj.orders.umbrella."
        )
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"{column.name} must be finite, but is not in every row. Drop those rows.")
    if not np.ptp(codes):
        raise ValueError(
            f"{column.name} has only one level, {show_labels(values[codes[:1]])}, in the rows that are used, "
            "so its effect cannot be told from the intercept. Drop the term."
        )
    is_scale = values.dtype.kind in "iufmM" and (values[1:] > values[:-1]).all() and order.pools_neighbours
    positions = Labels("", _distances(values, values[0])) if is_scale else None
    return ShapedTerm(labels, OrderedShape(len(labels), order), description, positions, variable), Basis(
        codes
    )


def _site_labels(values: np.ndarray, distances: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Numbers or dates at about the `sites`: the data's own `values` there, or else round ones."""
    gaps = np.minimum(np.diff(sites, prepend=-np.inf), np.diff(sites, append=np.inf))
    if values.dtype.kind in "mM":
        units = _TIME_UNITS[np.searchsorted(_TIME_UNITS[1:], gaps / 4)]
        labels = values[0] + ((sites / units).round() * units * 1e6).round().astype("m8[us]")
    else:
        digits = -np.floor(np.log10(gaps / 4)).astype(int)
        labels = np.array(list(map(round, (float(values[0]) + sites).tolist(), digits.tolist())))
    nearest = np.searchsorted(distances, sites)
    return np.where(distances[nearest] == sites, values[nearest], labels)


def _smoothed(term: Term, column: Column, shape_at: Callable[[np.ndarray], Shape]) -> tuple[Term, Basis]:
    """The spline in place of a term of steps. `shape_at` makes the cone of a polygon from its nodes."""
    if term.positions is None:
        raise ValueError("a smooth term needs numbers or dates. For labels, use ordered, or a factor.")
    own, distances = as_column(term.labels.values), term.positions.values
    spline = spline_for(distances, is_curved=isinstance(term.shape, CurvedShape))
    labels = _site_labels(own.values, distances, spline.sites)
    smooth = SmoothTerm(
        Labels(term.name, in_zone(labels, own.zone)),
        shape_at(spline.nodes),
        f"smooth and {term.description}" if term.description else "smooth",
        Labels("", _distances(labels, labels[0])),
        term.variable,
        parts=tuple(Labels("", part.ravel()) for part in spline),
    )
    return smooth, smooth.basis(column)


def _smooth(variable: Variable, column: Column) -> tuple[Term, Basis]:
    term = replace(_ordered(variable, column, "increasing")[0], description="")
    return _smoothed(term, column, lambda nodes: FreeShape(len(nodes)))


def _monotone(
    direction: str, variable: Variable, column: Column, *, smooth: bool = False
) -> tuple[Term, Basis]:
    term, basis = _ordered(variable, column, direction)
    return (
        _smoothed(term, column, lambda nodes: replace(term.shape, size=len(nodes)))
        if smooth
        else (term, basis)
    )


def _curved(
    kind: str, variable: Variable, column: Column, direction: object = None, *, smooth: bool = False
) -> tuple[Term, Basis]:
    if not isinstance(direction, str | None) or direction not in _DIRECTIONS:
        raise ValueError(f'the second argument takes "increasing" or "decreasing"; got {direction!r}.')
    term, basis = _ordered(variable, column, "increasing")
    if term.positions is None:
        raise ValueError(f"a {kind} term needs numbers or dates. For labels, use ordered.")

    def shape_at(nodes: np.ndarray) -> Shape:
        return CurvedShape(
            len(nodes), Labels("", nodes), 1 if kind == "convex" else -1, _DIRECTIONS[direction]
        )

    description = kind + f" and {direction}" * bool(direction)
    term = replace(term, shape=shape_at(term.positions.values), description=description)
    return _smoothed(term, column, shape_at) if smooth else (term, basis)


def _measured_from(term: Term, reference: object) -> Term:
    """The term with its effect zero at this value or label."""
    if np.ndim(reference):  # type: ignore[arg-type]
        raise ValueError(f"reference must be one value or label; got {reference!r}.")
    column, ends = as_column([reference]), term.labels.values[[0, -1]]
    try:
        if term.positions is None:
            return replace(term, reference=Labels("", term.labels.values[term.basis(column).codes]))
        first = as_column(ends)
        value = read_as(replace(column, name=term.name), first.kind, first.zone).values
    except ValueError as error:
        raise ValueError(f"reference={reference!r} is not one of its values: {error}") from None
    if not first.values[0] <= value[0] <= first.values[1]:
        raise ValueError(f"reference={reference!r} is beyond the data. Give one between {show_labels(ends)}.")
    return replace(term, reference=Labels("", in_zone(value, first.zone)))


# What a formula may call. Each takes a variable, its column and the formula's other arguments, and gives the
# term and its basis at those rows.
TERMS: dict[str, Callable[..., tuple[Term, Basis]]] = {
    **{kind: functools.partial(_monotone, kind) for kind in ("increasing", "decreasing")},
    "ordered": _ordered,
    "smooth": _smooth,
    **{kind: functools.partial(_curved, kind) for kind in ("convex", "concave")},
}


def read_term(request: Request, variable: Variable, found: Values) -> tuple[Term, Basis]:
    """The term and its basis, from its fitted variable and the values of that, which have no gaps."""
    make, name = TERMS[request.kind], variable.name.replace("`", "") if variable.is_code else variable.name
    if len(found.fields or ()) > 1:
        raise ValueError(f"formula: {name} must be one value for each row. Make it a column of data.")
    column, signature = (
        replace(found.column, name=name, values=found.column.values.ravel()),
        inspect.signature(make),
    )
    # The second argument of `ordered` or of a curved term may go by any name.
    named = {key: value for key, value in request.options.items() if key in signature.parameters}
    others = (value for key, value in request.options.items() if key not in named and key != "reference")
    try:
        arguments = signature.bind(variable, column, *request.arguments, *others, **named)
    except TypeError:
        raise ValueError(f"formula: {request.kind}({name}, ...) has the wrong arguments. {USAGE}") from None
    try:
        check_option("smooth", named.get("smooth", False), (True, False))
        (term, basis), reference = make(*arguments.args, **arguments.kwargs), request.options.get("reference")
        return term if reference is None else _measured_from(term, reference), basis
    except ValueError as error:
        listed = str(error).replace("order=[...]", f"ordered({name}, [...])")
        raise ValueError(f"formula: in {request.kind}({name}), {listed}") from None
