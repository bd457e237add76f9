"""The labels along an axis of a result."""

import datetime
import decimal
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from ordjax._core.storage import storable
from ordjax._core.types import Label


@storable
class Labels:
    """The names along an axis of a result. Hashable, so that it can be static in a pytree."""

    # The factors' names, if each label is a tuple of theirs.
    levels: tuple[str, ...] = ()

    def __init__(self, name: str, values: Any, *, levels: tuple[str, ...] = ()) -> None:
        self.name, self.levels = name, levels
        self._values = values if isinstance(values, range) else np.array(values)
        if isinstance(self._values, range):
            self._key: Hashable = self._values
        elif self._values.dtype == object:
            self._key = tuple(self._values)
        else:
            self._key = (self._values.dtype.str, self._values.tobytes())

    @property
    def values(self) -> np.ndarray:
        """The labels, in order."""
        return np.arange(len(self)) if isinstance(self._values, range) else self._values.copy()

    @property
    def key(self) -> str | tuple[str, ...]:
        """What a table's index calls the axis."""
        return self.levels or self.name

    @property
    def are_positions(self) -> bool:
        return isinstance(self._values, range)

    def text(self, position: int) -> str:
        """One label with its name, such as `dose = 10`."""
        columns = zip(*self.values, strict=True) if self.levels else [self.values]
        cells = (np.fromiter(map(plain_label, column), object) for column in columns)
        texts = zip(self.levels or [self.name], (label_texts(own)[position] for own in cells), strict=True)
        return ", ".join(f"{name} = {text}" if name else text for name, text in texts)

    def __len__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and (self.name, self._key) == (other.name, other._key)

    def __hash__(self) -> int:
        return hash((self.name, self._key))

    def __repr__(self) -> str:
        return f"Labels({self.name!r}, {len(self)} values)"


def label_texts(labels: np.ndarray) -> list[str]:
    """Labels as short texts that stay distinct, the same in tables, names and pictures."""
    if labels.dtype == object and all(isinstance(label, float) for label in labels):
        labels = labels.astype(float)
    if labels.dtype.kind == "M":
        dates = np.datetime_as_string(labels, unit="auto")
        return [text if text == "NaT" else text.replace("T", " ") for text in dates]
    if labels.dtype.kind == "m" and np.datetime_data(labels.dtype)[0] not in ("Y", "M", "W"):
        coarse = (labels.astype(f"m8[{unit}]") for unit in ("D", "h", "m", "s", "ms", "us"))
        labels = next((own for own in coarse if ((own == labels) | np.isnat(labels)).all()), labels)
    if labels.dtype.kind != "f":
        return [str(label) for label in labels]
    # The fewest digits, from six on, that keep the labels apart and whole numbers whole.
    largest = np.abs(labels[np.isfinite(labels)]).max(initial=1)
    for digits in range(max(6, len(f"{largest:.0f}") if largest < 1e15 else 0), 18):
        texts = [f"{label:.{digits}g}" for label in labels]
        if len(set(texts)) >= len(np.unique(labels)):
            break
    return texts


def plain_label(label: Any) -> Any:
    """A label as a Python value, which equals the same label from any other library."""
    if isinstance(label, tuple):
        return tuple(map(plain_label, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    if type(label).__name__ == "Period":
        return label.start_time
    if isinstance(label, decimal.Decimal):
        return int(label) if label.is_finite() and label == int(label) else float(label)
    if isinstance(label, np.floating):
        return float(str(label))  # So that 0.1 is found among float32 labels.
    if hasattr(label, "as_py"):
        return plain_label(label.as_py())
    return label.item() if getattr(label, "shape", None) == () and hasattr(label, "item") else label


def show_labels(labels: Any) -> str:
    """The first few labels, for a message."""
    return ", ".join(repr(plain_label(label)) for label in labels[:8]) + ", ..." * (len(labels) > 8)


def tuples(labels: Iterable[tuple[Label, ...]]) -> np.ndarray:
    """An array with one axis, whose entries are tuples."""
    return np.fromiter(
        (
            tuple(x.item() if isinstance(x, np.number | np.str_ | np.bool_) else x for x in label)
            for label in labels
        ),
        object,
    )
