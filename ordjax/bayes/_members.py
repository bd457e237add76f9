"""Results of a batch that is worked through one member at a time."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from ordjax._backend import route
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._estimators.means import MeansFit
from ordjax._estimators.means.dispersion import overdispersion_alerts
from ordjax._inference.misfit import CONTRADICTED, contradicts_order
from ordjax._results.base import Result, batch_of, labelled_like, summary_of
from ordjax.bayes._models.read import members_of


class Memberwise(Result):
    """One fit's result, or a batch of them. Each member keeps its own prior and alerts."""

    prior: str = static()
    # What went wrong in the computation, and what the data contradict.
    _alerts: tuple[str, ...] = static()
    _doubts: tuple[str, ...] = static(default=())
    _members: tuple[Any, ...] = ()
    _shape: tuple[int, ...] = static(default=())

    def _joined(self, stack: Callable[[Callable[[Self], Any]], Any], **fields: Any) -> Self:
        """The batch with these `fields`, of which this is the first. `stack` gathers a part of each."""
        raise NotImplementedError

    def _batch_shape(self) -> tuple[int, ...]:
        return self._shape

    def _member(self, index: tuple[int, ...]) -> "Memberwise":
        positions = np.arange(len(self._members)).reshape(self._shape)[index]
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

    def stack(part: Callable[[_Kind], Any]) -> np.ndarray:
        parts = np.stack([part(member) for member in members])
        return parts.reshape(shape + parts.shape[1:])

    return members[0]._joined(
        stack,
        prior="matched to each data set; for the first, " * (len(names) > 1) + members[0].prior,
        _alerts=tuple(
            f"{alert} (At {at[0]}{f', and {len(at) - 1} more' * (len(at) > 1)}.)"
            for alert, at in places.items()
        ),
        _doubts=doubts,
        _members=tuple(members),
        _shape=shape,
    )


def _doubts_about(fit: Any, assumes_order: bool) -> tuple[str, ...]:
    if not isinstance(fit, MeansFit):
        return ()
    with route():
        summary = summary_of(fit).for_computing(float)
        is_contradicted = assumes_order and bool(contradicts_order(summary).any())
    return (*[CONTRADICTED] * is_contradicted, *overdispersion_alerts(summary.dispersion))


def for_each_member(function: Callable[..., _Kind], fit: Any, *others: Any, assumes_order: bool) -> _Kind:
    """`function` of a fit, or of each member of a batch, along with the members of `others`."""
    members = [
        dataclasses.replace(function(*fits), _doubts=_doubts_about(fits[0], assumes_order))
        for fits in zip(*map(members_of, (fit, *others)), strict=True)
    ]
    result = (
        _join(members, axes, _doubts_about(fit, assumes_order)) if (axes := batch_of(fit)) else members[0]
    )
    for alert in result._alerts:
        warnings.warn(alert, RuntimeWarning, stacklevel=3)
    return labelled_like(result, fit)
