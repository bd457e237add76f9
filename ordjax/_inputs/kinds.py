"""New rows and labels, read as the kind of column that a fit remembers."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from ordjax._backend.warn import warn
from ordjax._core.labels import plain_label
from ordjax._core.types import Label, Zone
from ordjax._inputs.columns import Column, Kind, as_column
from ordjax._inputs.objects import in_zone

_EMPTY = {
    "number": np.float64(np.nan),
    "date": np.datetime64("NaT", "s"),
    "duration": np.timedelta64("NaT", "s"),
}


def _refuse(column: Column, kind: Kind, cell: object) -> NoReturn:
    found = "text" if isinstance(cell, str) else f"{column.kind}s"
    example = {"date": ', such as "2024-03-01"', "duration": ', such as np.timedelta64(3, "D")'}.get(kind, "")
    raise ValueError(
        f"{column.name or 'A column'} must hold {kind}s, as in the fit, but holds {found}, such as "
        f"{plain_label(cell)!r}. Give it {kind}s{example}."
    )


def _parse(column: Column, kind: Kind) -> Column:
    """Text as numbers, or as dates in the one notation that cannot confuse the day with the month."""
    import pandas as pd

    codes, cells = pd.factorize(np.where(column.gaps(), np.array(None), column.values.astype(object)).ravel())
    parsed = np.full(len(cells) + 1, None)  # The last is for gaps, whose code is -1.
    for position, cell in enumerate(cells):
        try:
            parsed[position] = float(cell) if kind == "number" else pd.to_datetime(cell, format="ISO8601")
        except (TypeError, ValueError):
            _refuse(column, kind, cell)
    own = as_column(parsed).take(codes.reshape(column.shape))
    return replace(own, name=column.name)


def _in_zone(column: Column, zone: Zone) -> Column:
    import pandas as pd

    name = column.name or "A column"
    if zone is None and column.zone not in (None, "UTC"):
        warn(
            f"{name} has the time zone {column.zone}, but the fit's dates had none, so it is read in UTC. If "
            "those were local times, drop the zone, as with tz_localize(None)."
        )
    if zone in (None, "UTC") or column.zone is not None or column.is_numpy:
        return replace(column, zone=zone)
    if not column.is_boxed:  # A column of a table that has lost its zone is often in UTC.
        warn(
            f"{name} has no time zone, so it is read in the fit's, {zone}. To say which it is in, give it "
            "one, as with tz_localize."
        )
    local = pd.DatetimeIndex(np.where(column.gaps(), _EMPTY["date"], column.values).ravel())
    dates = local.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if (is_lost := dates.isna() & ~local.isna()).any():
        raise ValueError(
            f"{name} holds {local[is_lost][0]}, which the clocks of the fit's time zone, {zone}, skip or "
            "show twice. Give the dates with their offset from UTC."
        )
    return replace(column, values=dates.tz_convert(None).to_numpy().reshape(column.shape), zone=zone)


def read_as(column: Column, kind: Kind, zone: Zone = None) -> Column:
    """A column of new rows, as the `kind` and in the time `zone` that it had in the fit.

    Any value can be a label, so a column that is wanted as labels is returned as it is.
    """
    if kind not in _EMPTY:
        return column
    column = column.decoded()
    if column.kind == "label" and kind != "duration":
        column = _parse(column, kind)
    if column.kind != kind:
        gaps = np.broadcast_to(column.gaps(), column.shape)
        if not gaps.all():
            _refuse(column, kind, column.values[~gaps][0])
        return Column(np.full(column.shape, _EMPTY[kind]), gaps, column.name, zone=zone)
    column = _in_zone(column, zone) if kind == "date" and column.zone != zone else column
    return replace(column, is_boxed=False, box=None)


def label_like(label: Label, labels: np.ndarray) -> Label:
    """A user's label as a plain one that compares with `labels`. Among dates it is read as a date."""
    if isinstance(label, tuple) and isinstance(first := labels[0], tuple) and len(label) == len(first):
        return tuple(label_like(x, np.array([own])) for x, own in zip(label, first, strict=True))
    known, label = as_column(labels[:1]), label.as_py() if hasattr(label, "as_py") else label
    if known.kind != "date" or isinstance(label, tuple):
        return plain_label(label)
    try:
        column = read_as(as_column([label]), "date", known.zone)
    except ValueError:  # The caller lists the labels that there are.
        return plain_label(label)
    return plain_label(in_zone(column.values, known.zone)[0])
