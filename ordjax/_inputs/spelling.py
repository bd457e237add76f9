"""Text that is about to serve as labels, but looks like numbers or dates, or like one label spelt twice."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ordjax._backend.warn import warn
from ordjax._core.labels import show_labels
from ordjax._core.types import Label
from ordjax._inputs.columns import Column

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
# Also with a decimal comma, a separator of thousands, a currency or a per cent sign.
_LIKE_A_NUMBER = re.compile(_NUMBER.pattern + r"|\s*[-+−]?[$€£]?\d[\d,']*(\.\d+)?\s?%?\s*")
_DATE = re.compile(
    r"\s*(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4}|\d\d?/\d\d?/\d\d)([ T]\d\d?:.*)?\s*"
)
_GAP = re.compile(r"\s*(|[-.?*–—]+|#?n[/.]?[ad]\.?|nan|nat|null|missing|unknown|#\w+[/0]*[!?])\s*", re.I)
_LIMIT = re.compile(r"\s*[<>≤≥]=?\s*[-+.\d]+\s*")
_PADDED = re.compile(r"0\d+")
# Spaces and full stops, except those that say which number is meant, as in "1.5" beside "15".
_IGNORED = re.compile(r"(?<!\d)\s+|\s+(?![\s\d])|\.(?!\d)|[\u200b-\u200d\u2060\ufeff]")

# A scale such as "1", "2", "3+" or "<1", "1", ..., "7" has fewer numbers than this, and measurements more.
_MANY_NUMBERS = 8


class _Misread(NamedTuple):
    """Text that is mostly numbers or dates: the labels that are like one, those that are not one, and why."""

    alike: list[str]
    odd: list[str]
    message: str

    def are_plainly_labels(self) -> bool:
        """Whether they are a short scale with a step such as "3+", or identifiers such as "007"."""
        if any(map(_GAP.fullmatch, self.odd)):
            return False
        is_scale = len(self.alike) < _MANY_NUMBERS and not set(self.odd) <= set(self.alike)
        return is_scale or any(map(_PADDED.fullmatch, self.alike))

    def are_plainly_measured(self) -> bool:
        """Whether there are many, beside some cells that all stand for a gap or a limit of detection."""
        are_gaps = bool(self.odd) and all(_GAP.fullmatch(x) or _LIMIT.fullmatch(x) for x in self.odd)
        return are_gaps and len(self.alike) >= _MANY_NUMBERS


def _misread(labels: list[str], name: str) -> _Misread | None:
    for noun, is_like, is_one, convert in (
        ("numbers", _LIKE_A_NUMBER.fullmatch, _NUMBER.fullmatch, "pandas.to_numeric"),
        ("dates", _DATE.fullmatch, _DATE.fullmatch, "pandas.to_datetime"),
    ):
        alike = list(filter(is_like, labels))
        if len(alike) > max(len(labels) / 2, 1):
            odd = [label for label in labels if not is_one(label)]
            found = f"mostly {noun}, but also {show_labels(odd)}" if odd else f"{noun}, such as {alike[0]!r}"
            first = "Correct those cells or make them null, and convert" if odd else "Convert"
            return _Misread(alike, odd, f"{name} is text that holds {found}. {first} it, as with {convert}.")
    return None


def first_odd_cell(cells: np.ndarray) -> tuple[int, ...] | None:
    """The position of the first entry that is neither a number, nor the text of one, nor None."""

    def is_odd(cell: Any) -> bool:
        if isinstance(cell, str):
            return not _NUMBER.fullmatch(cell)
        return cell is not None and not hasattr(cell, "__float__")

    return next((position for position, cell in np.ndenumerate(cells) if is_odd(cell)), None)


def _texts(labels: Iterable[Label]) -> list[str]:
    return [str(label) for label in labels if isinstance(label, str | int | float)]


def advice_on_text(labels: Iterable[Label], name: str) -> str | None:
    """What to tell a user whose distinct `labels` are mostly numbers or dates, or None if they are not."""
    found = _misread(_texts(labels), name)
    return None if found is None else found.message


def _warn_of_twins(labels: list[str], name: str) -> None:
    first: dict[str, str] = {}
    for label in labels:
        key = unicodedata.normalize("NFKC", label).casefold()
        twin = first.setdefault(key if key.isalnum() else _IGNORED.sub("", key), label)
        if twin is not label:
            show = ascii if len({unicodedata.normalize("NFC", x) for x in (twin, label)}) == 1 else repr
            return warn(
                f"{name} holds both {show(twin)} and {show(label)}, which differ only by case, spaces, a "
                "full stop or Unicode form, and are taken as two labels. If they are one, spell them alike. "
                f"If they are two, make {name} an ordered categorical."
            )


def check_labels(column: Column, *, is_declared: bool = False) -> None:
    """Look for slips in a column that is about to be used as a factor, as groups or as `by`.

    Text that is mostly numbers or dates warns, unless it is a categorical or `is_declared` to be labels.
    It raises if there are many, and the other cells are all such as "NA" or "<18". Labels that are spelt
    almost alike warn, unless the user has listed them, as in an ordered categorical.
    """
    if column.kind != "label":
        return
    import pandas as pd

    labels = pd.unique(column.values[~np.broadcast_to(column.gaps(), column.shape)])
    if column.categories is not None:
        labels, is_declared = column.categories[0][labels], True
    texts, name = _texts(labels.tolist()) if labels.dtype.kind in "OUT" else [], column.name or "The column"
    if not is_declared and (found := _misread(texts, name)) and not found.are_plainly_labels():
        message = f"{found.message} If they are labels, make {name} a categorical."
        if found.are_plainly_measured():
            raise ValueError(message)
        warn(message)
    _warn_of_twins(texts, name)
