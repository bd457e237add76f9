"""Orders that name groups by their labels. Once the labels are known, each becomes an order of positions."""

import difflib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordjax._core.labels import plain_label, show_labels
from ordjax._core.types import Flags, Label
from ordjax._inputs.kinds import label_like
from ordjax.orders._base import Order
from ordjax.orders._kinds import Chain, Dag, Tree, Umbrella, as_order


@dataclass(frozen=True)
class LabelledOrder(Order):
    """An order that `locate` turns into one of positions."""

    def named(self) -> tuple[Label, ...]:
        """The labels that it names, as first named."""
        raise NotImplementedError

    def names_all(self) -> bool:
        """Whether every group must be among those."""
        return False

    def needs_sequence(self) -> bool:
        """Whether it rests on the labels' own order, which text does not have."""
        return False

    def positional(self, position: Mapping[Label, int]) -> Order:
        """The order, given the position of each label."""
        raise NotImplementedError

    def check_size(self, size: int) -> None:
        raise ValueError(
            f"order: {self} names labels, but these data have none. Give the order by position, or label "
            "the data with groups or a pandas index."
        )

    def reversed(self) -> Order:
        return ReversedLabelled(self)


@dataclass(frozen=True)
class Chains(LabelledOrder):
    """Each chain lists labels from the smallest mean to the largest."""

    chains: tuple[tuple[Label, ...], ...]

    def __post_init__(self) -> None:
        for chain in self.chains:
            if len(set(chain)) < len(chain):
                twice = next(label for label in chain if chain.count(label) > 1)
                raise ValueError(f"order lists {twice!r} twice. Name each label once in a list.")
        try:
            self.positional({label: i for i, label in enumerate(self.named())})
        except ValueError:
            raise ValueError(
                f"the lists of {self} contradict each other: they put a label above itself. Correct one."
            ) from None

    def named(self) -> tuple[Label, ...]:
        return tuple(dict.fromkeys(itertools.chain(*self.chains)))

    def names_all(self) -> bool:
        return True

    def positional(self, position: Mapping[Label, int]) -> Order:
        pairs = {(position[a], position[b]) for chain in self.chains for a, b in itertools.pairwise(chain)}
        is_simple = pairs == set(itertools.pairwise(range(len(position))))
        return Chain() if is_simple else Dag(tuple(sorted(pairs)))

    def __str__(self) -> str:
        def show(chain: tuple[Label, ...]) -> str:
            return " ≤ ".join(map(str, chain if len(chain) <= 6 else (*chain[:2], "…", chain[-1])))

        return ", ".join(map(show, self.chains[:4])) + ", …" * (len(self.chains) > 4)


@dataclass(frozen=True)
class ControlTree(LabelledOrder):
    """The group `control` has the smallest mean."""

    control: Label

    def named(self) -> tuple[Label, ...]:
        return (self.control,)

    def positional(self, position: Mapping[Label, int]) -> Order:
        return Tree(position[self.control])

    def __str__(self) -> str:
        return f"tree(control={self.control!r})"


@dataclass(frozen=True)
class UmbrellaAt(LabelledOrder):
    """The means rise to the group `at`, and then fall."""

    at: Label

    def named(self) -> tuple[Label, ...]:
        return (self.at,)

    def needs_sequence(self) -> bool:
        return True

    def positional(self, position: Mapping[Label, int]) -> Order:
        return Umbrella(position[self.at])

    def __str__(self) -> str:
        return f"umbrella(at={self.at!r})"


@dataclass(frozen=True)
class ReversedLabelled(LabelledOrder):
    """`order`, upside down."""

    order: LabelledOrder

    def named(self) -> tuple[Label, ...]:
        return self.order.named()

    def names_all(self) -> bool:
        return self.order.names_all()

    def needs_sequence(self) -> bool:
        return self.order.needs_sequence()

    def positional(self, position: Mapping[Label, int]) -> Order:
        return self.order.positional(position).reversed()

    def reversed(self) -> Order:
        return self.order

    def __str__(self) -> str:
        return f"reversed {self.order}"


def is_list_of_labels(order: object) -> bool:
    """Whether a user's `order` argument lists labels."""
    return isinstance(order, list | tuple | range) or (hasattr(order, "__array__") and np.ndim(order) == 1)


def as_chains(lists: Sequence[Any]) -> Chains:
    """The order of a user's lists of labels."""
    if not lists or not all(is_list_of_labels(labels) and len(labels) for labels in lists):
        raise ValueError(
            f'order needs lists of labels, such as ["none", "low", "high"]; got {list(lists)!r}.'
        )
    if any(isinstance(label, list) for labels in lists for label in labels):
        raise ValueError(
            "order holds lists within a list. For several lists, use ordjax.orders.chains(a, b)."
        )
    return Chains(tuple(tuple(map(plain_label, labels)) for labels in lists))


def as_labelled(order: Any) -> LabelledOrder | None:
    """The order by label that a user's `order` argument means, if it means one."""
    if isinstance(order, LabelledOrder):
        return order
    return as_chains([order]) if is_list_of_labels(order) else None


def _nearest(label: Label, labels: Sequence[Any]) -> Label:
    if isinstance(label, int | float) and all(isinstance(other, int | float) for other in labels):
        return min(labels, key=lambda other: abs(other - label))
    wanted = str(label).casefold()
    return max(labels, key=lambda other: difflib.SequenceMatcher(None, wanted, str(other).casefold()).ratio())


def find_labels(order: LabelledOrder, labels: np.ndarray, name: str, is_used: Flags = True) -> list[int]:
    """Where the labels that `order` names stand among `labels`.

    It must name all `is_used`, if it names all.
    """
    position = {plain_label(label): i for i, label in enumerate(labels)}
    named = [label if label in position else label_like(label, labels) for label in order.named()]
    for label in named:
        if label not in position:
            if isinstance(label, tuple) and not isinstance(next(iter(position)), tuple):
                raise ValueError(
                    f"order holds the pair {label!r}, but a list names one label at a time. For pairs of "
                    "positions use ordjax.orders.dag(), and for pairs of labels ordjax.orders.chains()."
                )
            raise ValueError(
                f"order names {label!r}, which is not a label of {name}. The nearest is "
                f"{_nearest(label, list(position))!r}. For a group without data, make {name} a categorical "
                "that lists it."
            )
    found = [position[label] for label in named]
    if len(set(found)) < len(found):
        raise ValueError(f"order spells one date of {name} in two ways. Write each in one way.")
    left_out = np.delete(np.arange(len(labels)), found)
    left_out = left_out[np.broadcast_to(is_used, len(labels))[left_out]]
    if order.names_all() and len(left_out):
        raise ValueError(
            f"{name} holds {show_labels(labels[left_out])}, which order does not name. Add to the order, or "
            "drop those rows. A list of one label in ordjax.orders.chains leaves that group free."
        )
    return found


def locate(order: Any, labels: np.ndarray, name: str) -> Order:
    """The order of positions that a user's `order` argument means, for entries with these labels."""
    labelled = as_labelled(order)
    if labelled is None:
        return as_order(order, len(labels))
    return labelled.positional(dict(zip(labelled.named(), find_labels(labelled, labels, name), strict=True)))
