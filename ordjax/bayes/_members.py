"""Results of a batch that is worked through one member at a time."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import numpy as np

from ordjax._backend import Array, with_progress
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._results.base import Result, alerts_of, batch_of, empty_of, labelled_like
from ordjax.bayes._models.read import members_of


class Memberwise(Result):
    """One fit's result, or a batch of them. Each member keeps its own prior and alerts."""

    prior: str = static()
    # What went wrong in the computation, and what the data contradict.
    _alerts: tuple[str, ...] = static()
    _doubts: tuple[str, ...] = static(default=())
    _members: tuple[Self, ...] = ()
    _shape: tuple[int, ...] = static(default=())

    def _joined(self, stack: Callable[[Callable[..., Any]], np.ndarray], **fields: Any) -> Self:
        """The batch with these `fields`, of which this is the first. `stack` gathers a part of each."""
        raise NotImplementedError

    def _with_data(self) -> list[Self]:
        """The members that have data, or else itself."""
        return [one for one in self._members if not empty_of(one)] or [self]

    def _batch_shape(self) -> tuple[int, ...]:
        return self._shape

    def _member(self, index: tuple[int, ...]) -> "Memberwise":
        positions = np.arange(len(self._members)).reshape(self._shape)[index]
        if not positions.ndim and empty_of(self._members[positions]):
            raise ValueError("That member of the batch has no data, and so no posterior. Select another.")
        if not positions.ndim:
            return self._members[positions]
        return _join([self._members[i] for i in positions.flat], batch_of(self)[len(index) :], self._doubts)


_Kind = TypeVar("_Kind", bound=Memberwise)


def _join(members: Sequence[_Kind], axes: tuple[Labels, ...], doubts: tuple[str, ...]) -> _Kind:
    shape, names = tuple(map(len, axes)), {member.prior for member in members}
    places: dict[str, list[str]] = {}
    for member, index in zip(members, np.ndindex(shape), strict=True):
        for alert in member._alerts:
            places.setdefault(alert, []).append(", ".join(map(Labels.text, axes, index)))

    def stack(part: Callable[[_Kind], np.ndarray]) -> np.ndarray:
        parts = np.stack([part(member) for member in members])
        return parts.reshape(shape + parts.shape[1:])

    prior = "matched to each data set; for the first, " * (len(names) > 1) + members[0].prior
    alerts = tuple(
        f"{alert} (At {at[0]}{f', and {len(at) - 1} more' * (len(at) > 1)}.)" for alert, at in places.items()
    )
    fields = {"_alerts": alerts, "_doubts": doubts, "_members": tuple(members), "_shape": shape}
    return members[0]._joined(stack, prior=prior, **fields)


def _blank(model: _Kind) -> _Kind:
    """A stand-in for a member with no data: `model`, with its fit and shapes but without its numbers."""

    def erased(x: Array) -> Array:
        return np.full_like(x, np.nan if np.asarray(x).dtype.kind == "f" else 0)

    fields = {
        name: x for name, x in vars(model).items() if isinstance(x, dict | jax.Array) or name == "_precise"
    }
    return replace(model, **jax.tree.map(erased, fields), _alerts=(), _doubts=(), _empty=np.ones(()))


def for_each_member(
    function: Callable[..., _Kind], fit: Result, *others: Result, assumes_order: bool, progress: bool = True
) -> _Kind:
    """`function` of a fit, or of each member of a batch, along with the members of `others`."""
    each = zip(*map(members_of, (fit, *others)), strict=True)

    def of_member(fits: tuple[Result, ...]) -> _Kind | None:
        if isinstance(fit, Result) and empty_of(fits[0]) and not np.all(empty_of(fit)):
            return None
        return replace(function(*fits), _doubts=alerts_of(fits[0], assumes_order=assumes_order))

    found = with_progress(of_member, list(each), is_shown=progress)
    members = [one or _blank(next(filter(None, found))) for one in found]
    axes = batch_of(fit)
    result = _join(members, axes, alerts_of(fit, assumes_order=assumes_order)) if axes else members[0]
    for alert in result._alerts:
        warnings.warn(alert, RuntimeWarning, stacklevel=3)
    return labelled_like(result, fit, assumes_order=assumes_order)
