"""One description of a table, shown as text, as HTML or as a DataFrame."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from ordjax._backend import Array
from ordjax._core.labels import Labels, label_texts
from ordjax._core.types import ArrayInput, Flags

if TYPE_CHECKING:
    import pandas as pd

_MAX_ROWS = 20
_EDGE_ROWS = 6
_GAP = "…"
# The index level that only numbers the rows of each function in a batch.
KNOT = "knot"


@dataclass(frozen=True)
class Table:
    """What a result shows.

    Attributes:
        title: One line that says what this is.
        columns: Arrays that broadcast to `(*batch, *index_lengths)`.
        index: For each trailing axis of the columns, its name and its labels; or for labels that are
            tuples, a name for each entry. With none, each
            problem of the batch is one row.
        facts: Text, or one number for each problem of the batch, shown below the rows.
        notes: Sentences shown below the facts.
        alerts: Sentences that the reader must not miss, shown first.
        keep: Booleans that broadcast like a column; rows where it is false are padding.
        shown: Likewise; rows where it is false are only in the DataFrame.
        estimated: Likewise; rows where it is false had no data.
        batch: The labels of the leading axes. By default, positions.
        logarithms: For a column that may have underflowed, the natural logarithms of its values.
        rows: For columns that are flat lists of rows, each row's problem and its other index levels.
        extra_rows: How many more of the first rows than usual to show before a long table is cut.
        last: Booleans along the last axis; rows where it is true are shown after the others of their problem.
    """

    title: str
    columns: Mapping[str, Any]
    index: Mapping[Any, Any] = field(default_factory=dict)
    facts: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    alerts: Sequence[str] = ()
    keep: Flags | None = None
    shown: Array | None = None
    estimated: Array | None = None
    batch: Sequence[Labels] = ()
    logarithms: Mapping[str, Array] = field(default_factory=dict)
    rows: tuple[np.ndarray, Mapping[str, np.ndarray]] | None = None
    extra_rows: int = 0
    last: np.ndarray | None = None


def _shape(table: Table) -> tuple[int, ...]:
    lengths = tuple(len(labels) for labels in table.index.values())
    return np.broadcast_shapes(lengths, *(np.shape(column) for column in table.columns.values()))


def _kept(table: Table, also: Array | None = None) -> Sequence[int] | np.ndarray:
    """The flat positions of the rows that are not padding, and that `also` marks."""
    shape = _shape(table)
    if table.keep is None and also is None:
        return range(math.prod(shape))
    marks = (np.broadcast_to(True if mark is None else mark, shape) for mark in (table.keep, also))
    return np.flatnonzero(np.logical_and(*marks))


def _columns(table: Table) -> Mapping[str, Any]:
    is_whole = table.estimated is None or np.all(table.estimated)
    return table.columns if is_whole else {**table.columns, "estimated": table.estimated}


def _select(
    table: Table, rows: Sequence[int] | np.ndarray
) -> tuple[list[tuple[str, np.ndarray]], list[tuple[str, np.ndarray]]]:
    """The named index levels and the named columns, at the flat positions `rows`."""
    shape = _shape(table)
    batch_axes = len(shape) - len(table.index)
    position = np.unravel_index(np.asarray(rows, dtype=int), shape or (1,))
    if table.rows is not None:
        axes = [(table.batch[0].key, table.batch[0].values[table.rows[0][position]])]
        axes += [(name, labels[position]) for name, labels in table.rows[1].items()]
    else:
        names = ["batch"] if batch_axes == 1 else [f"batch_{axis}" for axis in range(batch_axes)]
        batch = table.batch if len(table.batch) == batch_axes else map(Labels, names, map(range, shape))
        labelled = [*((axis.key, axis.values) for axis in batch), *table.index.items()]
        axes = [(key, np.asarray(labels)[at]) for (key, labels), at in zip(labelled, position, strict=False)]
    levels: list[tuple[str, np.ndarray]] = []
    for key, labels in axes:
        if isinstance(key, tuple):
            levels += [(name, np.array([x[i] for x in labels])) for i, name in enumerate(key)]
        else:
            levels.append((key, labels))
    columns = [
        (name, np.broadcast_to(np.asarray(column), shape or (1,))[position])
        for name, column in _columns(table).items()
    ]
    return levels, columns


def stacked(tables: Sequence[Table], members: np.ndarray) -> Table:
    """Tables with one batch axis as one, whose problems stand at the positions `members`."""
    parts, start = [], 0
    for table in tables:
        rows = _kept(table)
        levels, columns = _select(table, rows)
        shown = np.isin(rows, _kept(table, table.shown))
        parts.append((members[start + levels[0][1]], shown, *(values for _, values in levels[1:] + columns)))
        start += _shape(table)[0]
    member, shown, *arrays = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(member, kind="stable")
    names = [name for name, _ in levels[1:] + columns]
    found = {name: array[order] for name, array in zip(names, arrays, strict=True)}
    index = {name: found.pop(name) for name, _ in levels[1:]}
    facts = {
        name: np.concatenate([np.ravel(table.facts[name]) for table in tables]) for name in tables[0].facts
    }
    alerts = list(dict.fromkeys(alert for table in tables for alert in table.alerts))
    return Table(
        tables[0].title,
        found,
        {},
        facts,
        tables[0].notes,
        alerts,
        shown=shown[order],
        rows=(member[order], index),
    )


def to_frame(table: Table) -> "pd.DataFrame":
    """Every row of `table`."""
    import pandas as pd

    levels, columns = _select(table, _kept(table))
    index = None
    if len(levels) == 1:
        index = pd.Index(levels[0][1], name=levels[0][0])
    elif levels:
        index = pd.MultiIndex.from_arrays(
            [labels for _, labels in levels], names=[name for name, _ in levels]
        )
    frame = pd.DataFrame(dict(columns), index=index)
    for name, logarithms in _logarithms(table, _kept(table)).items():
        frame[name] = np.where(
            _has_underflowed(frame[name].to_numpy()), np.exp(logarithms.astype(float)), frame[name]
        )
    return frame


def _logarithms(table: Table, rows: Sequence[int] | np.ndarray) -> dict[str, np.ndarray]:
    return (
        dict(_select(replace(table, columns=table.logarithms, estimated=None), rows)[1])
        if table.logarithms
        else {}
    )


def _has_underflowed(values: np.ndarray) -> np.ndarray:
    return values < np.finfo(values.dtype).tiny


def _format_logarithm(logarithm: np.floating) -> str:
    """The number with this natural logarithm, to as many digits as the logarithm's own allow."""
    if not np.isfinite(logarithm):
        return f"{np.exp(logarithm):g}"
    decimals = min(math.floor(-math.log10(2 * abs(float(np.spacing(logarithm))))) - 1, 3)
    exponent, fraction = divmod(float(logarithm) / math.log(10), 1)
    mantissa, carry = f"{10**fraction:.{max(decimals, 0)}e}".split("e")
    return f"{mantissa if decimals >= 0 else '~1'}e{int(exponent) + int(carry)}"


def _format_numbers(values: np.ndarray) -> list[str]:
    """A column with one count of decimals, enough to tell its values apart."""
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind != "f":
        return label_texts(values)
    finite = values[np.isfinite(values)].astype(float)
    largest = np.abs(finite).max(initial=0)
    if largest < 1e15 and (np.abs(finite - np.round(finite)) <= 1e-13 * largest).all():
        return [f"{value + 0:.0f}" for value in values]
    spread = max(np.ptp(finite), largest * 10 * np.finfo(values.dtype).eps, largest * 1e-11)
    spread = spread if np.ptp(finite) > largest * 1e-13 else largest
    if not 1e-3 <= largest < 1e9:
        digits = max(4, 2 + math.ceil(math.log10(largest / spread)))
        return [f"{value:.{digits}g}" for value in values]
    decimals = max(3 - math.floor(math.log10(largest)), min(1 - math.floor(math.log10(spread)), 6), 1)
    return [
        f"{value:.2g}" if 0 < abs(value) < 10.0**-decimals else f"{value + 0:.{decimals}f}"
        for value in values
    ]


def _format_fact(value: ArrayInput) -> str:
    if isinstance(value, str):
        return value
    values = np.asarray(value).ravel()
    if values.dtype.kind == "b":
        return ("yes" if values[0] else "no") if values.size == 1 else f"{values.sum()} of {values.size}"
    values = values[~np.isnan(values)]
    if not values.size:
        return "nan"
    ends = (f"{end:.6g}" if values.dtype.kind == "f" else str(end) for end in (values.min(), values.max()))
    return " to ".join(dict.fromkeys(ends))


def _layout(table: Table) -> tuple[list[list[str]], list[str]]:
    """The cells to show, header first and cut short when long, and the lines that follow them."""
    rows, total = _kept(table, table.shown), len(_kept(table))
    hides_empty = table.shown is None and total > _MAX_ROWS and "estimated" in _columns(table)
    if hides_empty:
        rows, table = _kept(table, table.estimated), replace(table, estimated=None)
    if table.last is not None and table.last.any():
        problems, places = np.divmod(rows, len(table.last))
        rows = np.asarray(rows)[np.lexsort((table.last[places], problems))]
    cut, edge = len(rows) > _MAX_ROWS + 2 * table.extra_rows, _EDGE_ROWS + table.extra_rows
    shown = [*rows[:edge], *rows[-_EDGE_ROWS:]] if cut else rows
    levels, columns = _select(table, shown)
    logarithms = _logarithms(table, shown)
    text = [[name, *label_texts(labels)] for name, labels in levels]
    if table.shown is not None and len(text) > 1 and text[-1][0] == KNOT:
        text.pop()
    for name, values in columns:
        numbers = _format_numbers(values)
        is_lost = name in logarithms and _has_underflowed(values) | (np.array(numbers, str) == "0")
        for row in np.flatnonzero(is_lost):
            numbers[row] = _format_logarithm(logarithms[name][row])
        text.append([name, *numbers])
    cells = [list(row) for row in zip(*text, strict=True)]
    facts = "; ".join(f"{name}: {_format_fact(value)}" for name, value in table.facts.items())
    footer = [facts] if facts else []
    if cut:
        cells.insert(1 + edge, [_GAP] * len(text))
    if hides_empty:
        footer.insert(0, f"{total:,} rows, {total - len(rows):,} not estimated; to_frame() has them all.")
    elif len(rows) < total:
        footer.insert(0, f"The function jumps at {len(rows):,} of {total:,} rows; to_frame() has them all.")
    elif cut:
        footer.insert(0, f"{len(rows):,} rows; to_frame() has them all.")
    if "estimated" in _columns(table):
        footer.append("A row that is not estimated has no data. Its values follow from the order alone.")
    return cells, [*footer, *table.notes]


def to_text(table: Table) -> str:
    """`table` for a terminal."""
    cells, footer = _layout(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = ["  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
    alerts = [
        textwrap.fill(alert, 100, initial_indent="!! ", subsequent_indent="!! ") for alert in table.alerts
    ]
    return "\n".join([table.title, *alerts, *rows, *(textwrap.fill(line, 100) for line in footer)])


def _as_html_text(text: str) -> str:
    # Jupyter hands the page to MathJax, which reads what lies between two dollar signs of one text
    # node as a formula. An element around each sign keeps them apart.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def to_html(table: Table) -> str:
    """`table` for Jupyter. Colours come from the page, so light and dark themes both work."""
    (header, *body), footer = _layout(table)

    def row(tag: str, cells: list[str]) -> str:
        style = "text-align:right;padding:0.2em 0.7em"
        return "<tr>" + "".join(f'<{tag} style="{style}">{_as_html_text(c)}</{tag}>' for c in cells) + "</tr>"

    def line(style: str, text: str) -> str:
        return f'<div style="max-width:48em;{style}">{_as_html_text(text)}</div>'

    alert = "background:#b3261e;color:#fff;font-weight:bold;padding:0.4em 0.7em;margin:0.3em 0"
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        + line("font-weight:bold", table.title)
        + "".join(line(alert, text) for text in table.alerts)
        + '<table style="margin:0.3em 0;width:auto;table-layout:auto;font-variant-numeric:tabular-nums">'
        + f"<thead>{row('th', header)}</thead>"
        + f"<tbody>{''.join(row('td', cells) for cells in body)}</tbody></table>"
        + "".join(line("font-size:0.9em;opacity:0.85", text) for text in footer)
        + "</div>"
    )
