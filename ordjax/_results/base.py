"""The base class of all results."""

import dataclasses
import operator
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, is_host_data, route, to_jax
from ordjax._core.labels import Labels, plain_label, show_labels
from ordjax._core.records import Record, is_jax_array, static
from ordjax._core.types import Fields, Flags
from ordjax._inputs.kinds import label_like
from ordjax._results.doubts import Doubt, Excused, Premises
from ordjax._results.tables import Table, to_frame, to_html, to_text

if TYPE_CHECKING:
    import pandas as pd


class Result(Record):
    """A record that shows as a table. Fields that users must not rely on start with an underscore.

    Array fields share their leading batch axes, which `vmap` may have added after construction.
    """

    # The labels of the batch's last axes, and how many rows of a table were left out for their gaps.
    _batch: tuple[Labels, ...] = static(default=())
    _left_out: int = static(default=0)
    # The premises of the fit that this follows from.
    _assumes: str = static(default="")
    _evidence: tuple[Doubt, ...] = ()
    # 1 for each problem with no data, and 0 for the others. As floats, it lets `grad` take a result.
    _empty: Array | None = None

    @classmethod
    def _upgrade(cls, version: int, fields: Fields) -> Fields:
        fields = super()._upgrade(version, fields)
        if version == 2 and (dispersion := fields.pop("_dispersion", None)) is not None:
            fields["_evidence"] = (dispersion,)
        shown = {
            name: to_jax(x)
            for name, x in fields.items()
            if isinstance(x, np.ndarray) and not name.startswith("_")
        }
        return fields | shown

    def _table(self) -> Table:
        """What to show. Called only when every leaf is a concrete array."""
        raise NotImplementedError

    def _premises(self) -> Premises:
        """A fit works out its own, within the route of its caller."""
        return Premises(self._assumes, self._evidence)

    def _batch_shape(self) -> tuple[int, ...]:
        """By default, the shape of a field with one number for each problem."""
        return min(map(np.shape, jax.tree.leaves(self)), key=len)

    def _member(self, index: tuple[int, ...]) -> "Result":
        """The problem, or the smaller batch, at these positions of the first axes."""

        def pick(leaf: Any) -> Array:
            if is_jax_array(leaf) and is_host_data(leaf):
                return to_jax(np.asarray(leaf)[index])  # Indexing it would compile.
            return leaf[index]

        return jax.tree.map(pick, self)

    def select(self, label: Any) -> Self:
        """The member of a batch with this label, or at this position if the batch has no labels.

        With several columns in `by`, the label is a tuple. Of several axes it picks from the first, and a
        tuple picks from as many as it has entries.
        """
        axes = batch_of(self)
        if not axes:
            raise ValueError("select picks from a batch, but this is a single result. Use it as it is.")
        is_several = isinstance(label, tuple) and len(axes) > 1 and not axes[0].levels
        labels = label if is_several else (label,)
        if len(labels) > len(axes):
            raise ValueError(f"label has {len(labels)} entries, but the batch has {len(axes)} axes.")
        return member_of(self, tuple(map(_position, axes, labels)))

    def to_frame(self) -> "pd.DataFrame":
        """The whole table as a pandas DataFrame. A batch adds leading levels to its index."""
        return to_frame(table_of(self))

    def __repr__(self) -> str:
        if is_concrete(self):
            return to_text(table_of(self))
        public = (field.name for field in dataclasses.fields(self) if not field.name.startswith("_"))  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in public)})"

    def _repr_html_(self) -> str | None:
        return to_html(table_of(self)) if is_concrete(self) else None


_Kind = TypeVar("_Kind", bound=Result)
_Summary_co = TypeVar("_Summary_co", covariant=True)


class Summarised(Protocol[_Summary_co]):
    """A result that tells other folders about itself."""

    def _summarise(self) -> _Summary_co: ...


def _position(axis: Labels, label: Any) -> int:
    if axis.are_positions:
        if hasattr(label, "__index__") and -len(axis) <= operator.index(label) < len(axis):
            return operator.index(label) % len(axis)
        raise ValueError(
            f"label is {label!r}, but the batch has no labels. Give a position below {len(axis)}."
        )
    labels = axis.values
    wanted = label_like(label, labels)
    found = next((i for i, own in enumerate(labels) if plain_label(own) == wanted), None)
    if found is None:
        raise ValueError(
            f"label is {label!r}, which is not in the batch. Its labels are {show_labels(labels)}."
        )
    return found


def summary_of(result: Summarised[_Summary_co]) -> _Summary_co:
    """All that other folders may know of a result beyond its public fields: a record that its class
    documents.
    """
    return result._summarise()


def batch_of(result: Result) -> tuple[Labels, ...]:
    """The labels of each axis of the batch. An axis without any has positions, and the name "batch"."""
    shape = result._batch_shape()
    known = (*[None] * len(shape), *result._batch)[-len(shape) or len(result._batch) :]

    def axis(index: int, length: int, labels: Labels | None) -> Labels:
        default = "batch" if len(shape) == 1 else f"batch_{index}"
        if labels is None or len(labels) != length:
            return Labels(default, range(length))
        return (
            labels
            if labels.name
            else Labels(default, range(length) if labels.are_positions else labels.values)
        )

    return tuple(map(axis, range(len(shape)), shape, known))


def labelled(result: _Kind, batch: tuple[Labels, ...], left_out: int = 0) -> _Kind:
    """`result`, and the results within it, with labels for the batch's last axes and a count of rows left
    out.
    """
    if not any(axis.name or not axis.are_positions for axis in batch):
        batch = ()
    inner = {name: labelled(x, batch, left_out) for name, x in vars(result).items() if isinstance(x, Result)}
    return dataclasses.replace(result, **inner, _batch=batch, _left_out=left_out)  # type: ignore[type-var, arg-type]


def empty_of(result: Result) -> Flags:
    """Which problems of the batch have no data."""
    return np.False_ if result._empty is None else result._empty > 0


def with_empty(result: _Kind, is_empty: Flags) -> _Kind:
    """`result`, which then knows the problems that have no data."""
    flags = is_empty + np.zeros(result._batch_shape(), np.float32)
    return dataclasses.replace(result, _empty=np.asarray(flags) if np.isscalar(flags) else flags)  # type: ignore[type-var]


def _doubts_of(result: Result, assumes_order: bool) -> Premises:
    assumes, doubts = result._premises()
    return Premises(assumes, tuple(own for own in doubts if assumes_order or not own.is_of_order))


def labelled_like(
    result: _Kind, fit: Result, *, assumes_order: bool = True, excused: Array | None = None
) -> _Kind:
    """`result`, with the batch's labels and the premises of the `fit` that it came from.

    A result that sets `_assumes` itself keeps that. The order is not doubted in the `excused` problems.
    """
    assumes, doubts = _doubts_of(fit, assumes_order)
    if excused is not None:
        doubts = tuple(Excused(doubt=own, is_excused=excused) if own.is_of_order else own for own in doubts)
    result = dataclasses.replace(result, _assumes=result._assumes or assumes, _evidence=doubts)  # type: ignore[type-var]
    if fit._empty is not None and fit._empty.shape == result._batch_shape():
        result = dataclasses.replace(result, _empty=fit._empty)  # type: ignore[type-var]
    return labelled(result, fit._batch, fit._left_out)


def alerts_of(result: Result, *, assumes_order: bool = True) -> tuple[str, ...]:
    """An alert for each assumption behind a concrete result that the data plainly contradict."""
    with route():
        return tuple(alert for doubt in _doubts_of(result, assumes_order).doubts for alert in doubt.alerts())


def member_of(result: _Kind, index: tuple[int, ...]) -> _Kind:
    """The member of a batch at these positions of its first axes."""
    rest = len(result._batch_shape()) - len(index)
    return labelled(result._member(index), result._batch[-rest:] if rest else ())  # type: ignore[return-value]


def table_of(result: Result) -> Table:
    """What a concrete result shows, with the labels of its batch."""
    table, count = result._table(), result._left_out
    notes = (
        [f"{count:,} row{'s' * (count > 1)} with gaps {'were' if count > 1 else 'was'} left out."]
        if count
        else []
    )
    if (is_empty := np.asarray(empty_of(result))).any():
        notes.append(f"No data, and so NaN: {is_empty.sum():,} of {is_empty.size:,} problems.")
    alerts = list(dict.fromkeys([*table.alerts, *alerts_of(result)]))
    return dataclasses.replace(table, batch=batch_of(result), notes=[*table.notes, *notes], alerts=alerts)


def is_concrete(result: Result) -> bool:
    """Whether every leaf is an array with values, as a table or a picture needs."""
    return all(
        isinstance(leaf, jax.Array | np.ndarray | np.generic | float | int)
        and not isinstance(leaf, jax.core.Tracer)
        for leaf in jax.tree.leaves(result)
    )


def convergence_alerts(converged: Flags, remedy: str) -> list[str]:
    """The alert that a table shows if a solver did not converge, or none."""
    failed = ~np.asarray(converged)
    if not failed.any():
        return []
    where = f" in {failed.sum()} of {failed.size} problems" if failed.ndim else ""
    return [f"NOT CONVERGED{where}. {remedy}"]


def input_alerts(fit: Result, is_nan: np.ndarray, function: str) -> list[str]:
    """The alert that a table shows if a transform met bad values in a call of `function`, or none."""
    is_bad = is_nan & ~np.asarray(empty_of(fit))
    where = f" in {is_bad.sum()} of {is_bad.size} problems" * bool(is_bad.ndim)
    alert = f"BAD INPUT{where}, so the fit is NaN. Call {function} outside jit and vmap to see why."
    return [alert] * bool(is_bad.any())


def has_failed(result: Result, is_nan: np.ndarray) -> bool:
    """Whether a problem with data has an entry that `is_nan`, whose first axes are those of the batch."""
    return bool((is_nan.T & ~np.asarray(empty_of(result)).T).any())
