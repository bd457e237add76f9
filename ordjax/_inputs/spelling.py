"""Text that is about to serve as labels, but looks like numbers or dates, or like one label spelt twice."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from ordjax._backend.warn import warn
from ordjax._inputs.columns import Column
from ordjax._inputs.labels import show_labels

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


def _advise_on_numbers(labels: list[str], name: str) -> tuple[str, bool] | None:
    """What to say if most labels are numbers or dates, and whether they are surely not meant as labels."""
    for noun, is_like, is_one, convert in (
        ("numbers", _LIKE_A_NUMBER.fullmatch, _NUMBER.fullmatch, "pandas.to_numeric"),
        ("dates", _DATE.fullmatch, _DATE.fullmatch, "pandas.to_datetime"),
    ):
        alike = list(filter(is_like, labels))
        if len(alike) < 2 or 2 * len(alike) <= len(labels):
            continue
        odd = [label for label in labels if not is_one(label)]
        is_scale = len(alike) < min(_MANY_NUMBERS, len(labels)) and not any(map(_GAP.fullmatch, odd))
        are_identifiers = not any(map(_GAP.fullmatch, odd)) and any(map(_PADDED.fullmatch, alike))
        if is_scale or are_identifiers:
            return None
        found = f"mostly {noun}, but also {show_labels(odd)}" if odd else f"{noun}, such as {alike[0]!r}"
        first = "Correct those cells or make them null, and convert" if odd else "Convert"
        message = (
            f"{name} is text that holds {found}. {first} it, as with {convert}. If they are labels, make "
            f"{name} a categorical."
        )
        are_gaps = bool(odd) and all(_GAP.fullmatch(x) or _LIMIT.fullmatch(x) for x in odd)
        return message, are_gaps and len(alike) >= _MANY_NUMBERS
    return None


def _texts(labels: Iterable[Any]) -> list[str]:
    return [str(label) for label in labels if isinstance(label, str | int | float)]


def advice_on_text(labels: Iterable[Any], name: str) -> str | None:
    """What to tell a user whose distinct `labels` are mostly numbers or dates, or None if they are not."""
    advice = _advise_on_numbers(_texts(labels), name)
    return advice and advice[0]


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


def check_distinct_labels(labels: Iterable[Any], name: str, *, is_declared: bool) -> None:
    """`check_labels`, for a column whose distinct labels are known."""
    texts = _texts(labels)
    if not is_declared and (advice := _advise_on_numbers(texts, name)):
        message, is_sure = advice
        if is_sure:
            raise ValueError(message)
        warn(message)
    _warn_of_twins(texts, name)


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
    if labels.dtype.kind in "OUT":
        check_distinct_labels(labels.tolist(), column.name or "A column", is_declared=is_declared)
