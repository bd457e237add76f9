"""Arrays of Python objects, as NumPy's own numbers, dates and durations where that is what they hold."""

import datetime
import decimal
import numbers
import re
from collections.abc import Callable
from types import UnionType
from typing import Any, NamedTuple

import numpy as np

from ordjax._core.types import Zone

# From this many rows on, counting or hashing them is much quicker than sorting or a Python loop.
MANY_ROWS = 50_000


class Unboxed(NamedTuple):
    """What objects held. The fields are those of `Column`."""

    values: np.ndarray
    zone: Zone = None
    is_boxed: bool = False
    box: Callable[[np.ndarray], np.ndarray] | None = None


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry)
    except TypeError:  # pandas.NA has no truth value.
        return True


def are_missing(objects: np.ndarray) -> np.ndarray:
    """Which entries are None, NaN or one of pandas' nulls."""
    if objects.size < MANY_ROWS:
        return np.array(list(map(_is_missing, objects.flat)), bool).reshape(objects.shape)
    import pandas as pd

    return pd.isna(objects)


def zone_name(zone: Zone) -> Zone:
    """A time zone as text that pandas reads, so that it is the same from every library, if it has a name."""
    if not isinstance(zone, datetime.tzinfo):
        return zone
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    # dateutil's zones cannot be hashed, and tell their names only in this way.
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)|(tzlocal\(\))", repr(zone)):
        return found[1] or found[2]
    offset = zone.utcoffset(None)
    return zone if offset is None else str(datetime.timezone(offset))


def in_zone(dates: np.ndarray, zone: Zone) -> np.ndarray:
    """Dates in UTC as pandas' timestamps in a time zone, to show to the user, if there is one."""
    if zone is None or dates.dtype.kind != "M":
        return dates
    import pandas as pd

    return np.asarray(pd.to_datetime(dates.ravel(), utc=True).tz_convert(zone)).reshape(dates.shape)


def _numbers(entries: np.ndarray, types: set[type]) -> Unboxed | None:
    if types <= {bool, np.bool_}:
        return Unboxed(entries.astype(bool))
    are_integers = all(issubclass(own, numbers.Integral) for own in types)
    floats = entries.astype(float)
    is_whole = are_integers or (
        types == {decimal.Decimal} and bool((np.isfinite(floats) & (floats == np.floor(floats))).all())
    )
    if is_whole and abs(floats).max() < 2.0**63:
        return Unboxed(entries.astype(np.int64), is_boxed=are_integers)
    if is_whole and len(np.unique(floats)) < len(set(entries)):
        return None  # Whole numbers that are too long for a float to tell apart are identifiers.
    return Unboxed(floats, is_boxed=are_integers)


def _dates(entries: np.ndarray, types: set[type]) -> Unboxed | None:
    import pandas as pd

    zones = [getattr(entry, "tzinfo", None) for entry in entries]
    if 0 < zones.count(None) < len(zones):
        return None
    values = pd.to_datetime(entries, utc=True).tz_localize(None).to_numpy()
    if types == {datetime.date}:
        return Unboxed(values.astype("M8[D]"), None, True, lambda days: days.astype(object))
    return Unboxed(values, zone_name(zones[0]), True)


def _periods(entries: np.ndarray) -> Unboxed:
    import pandas as pd

    starts, length = pd.PeriodIndex(entries).to_timestamp().to_numpy(), entries[0].freq
    return Unboxed(starts, None, True, lambda dates: np.asarray(pd.DatetimeIndex(dates).to_period(length)))


def _convert(entries: np.ndarray) -> Unboxed | None:
    types = set(map(type, entries))

    def are(kind: type | UnionType) -> bool:
        return all(issubclass(own, kind) for own in types)

    # Durations come first, since NumPy counts its own among the integers.
    if are(datetime.timedelta | np.timedelta64):
        import pandas as pd

        return Unboxed(pd.to_timedelta(entries).to_numpy(), is_boxed=True)
    if are(numbers.Real | decimal.Decimal | np.bool_):
        return _numbers(entries, types)
    if are(datetime.date | np.datetime64):
        return _dates(entries, types)
    return _periods(entries) if {own.__name__ for own in types} == {"Period"} else None


def unbox(objects: np.ndarray, mask: np.ndarray) -> Unboxed:
    """The objects outside `mask` in NumPy's own type, if they are all numbers, dates or durations."""
    if mask.all() or isinstance(objects.flat[np.argmin(mask)], str):
        return Unboxed(objects)
    if (found := _convert(objects[~mask])) is None:
        return Unboxed(objects)
    values = np.full(objects.shape, "NaT" if found.values.dtype.kind in "mM" else 0, found.values.dtype)
    values[~mask] = found.values
    return found._replace(values=values)
