"""What all pictures share: colours, plain text, axes for labels and dates, and the finishing touches."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from ordjax._backend import Array
from ordjax._core.labels import Labels, label_texts
from ordjax._inputs.columns import as_column

# The palette of Okabe and Ito, whose colours stay distinct in each kind of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#808080"
SIZE = (6.4, 4)
LETTERS_PER_INCH = 12
_ALERT = "#B3261E"
_ESTIMATE = "ordjax-estimate"
# More dots only slow the drawing, and more named ticks overlap.
_MAX_POINTS, _MAX_TICKS = 20_000, 30
# More dots would bloat a vector file.
_MAX_VECTOR_POINTS = 2000


def plain(text: object) -> str:
    """`text`, kept from being read as a formula."""
    return str(text).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(text)


@dataclass(frozen=True)
class Pen:
    """How to draw one estimate.

    Attributes:
        label: Its entry in the legend, if the user or a batch chose one.
        is_alone: Whether it is not one of a batch, so that there is room for its bands and references.
        is_faint: Whether it is one of too many to tell apart.
        colour: Its own colour, which its data share, if it is one of a batch.
        shift: How far from a group's tick it stands, so that the bars of a batch are side by side.
    """

    label: str | None = None
    is_alone: bool = True
    is_faint: bool = False
    colour: ColorType | None = None
    shift: float = 0

    @property
    def is_one_of_few(self) -> bool:
        """Whether the palette has a colour for each estimate, so that their bands can be told apart."""
        return self.is_alone or isinstance(self.colour, str)

    def points(self, ax: Axes, x: Array, y: Array, label: str = "data", weights: Array | None = None) -> None:
        """The data behind the estimate, unless there are too many estimates to tell whose they are."""
        if self.is_alone:
            scatter(ax, x, y, label, weights)
        elif self.colour is not None:
            scatter(ax, x, y, None, weights, self.colour)

    def line(self, ax: Axes, name: str, *, is_second: bool = False) -> dict[str, Any]:
        """The style of the next estimate on `ax`, in a colour that it does not hold yet."""
        if self.is_faint:
            return {"color": COLOURS[0], "linewidth": 0.8, "alpha": 0.3}
        colour = colours(ax, 1)[0] if self.colour is None else self.colour
        if self.label is not None:
            name = f"{self.label}: {name}" if is_second else self.label
        # Matplotlib leaves out of the legend a label that starts with an underscore.
        label = plain(f" {name}" if name.startswith("_") else name)
        return {"color": colour, "linewidth": 2, "gid": _ESTIMATE, "label": label}


def colours(ax: Axes, count: int) -> list[ColorType]:
    """Colours for the next `count` estimates on `ax`. More than the palette has follow a scale."""
    if count > len(COLOURS):
        return list(mpl.colormaps["turbo"](np.linspace(0.04, 0.96, count)))
    drawn = sum(line.get_gid() == _ESTIMATE for line in ax.lines)
    return [COLOURS[(drawn + i) % len(COLOURS)] for i in range(count)]


def last_colour(ax: Axes) -> Any:
    """That of the latest estimate on `ax`."""
    return next(line.get_color() for line in reversed(ax.lines) if line.get_gid() == _ESTIMATE)


def new_axes(rows: int = 1, cols: int = 1, size: tuple[float, float] = SIZE, **options: Any) -> Any:
    """The axes of a new figure that pyplot manages, so that notebooks show it."""
    from matplotlib import pyplot

    return pyplot.subplots(rows, cols, figsize=size, layout="constrained", **options)[1]


def scatter(
    ax: Axes,
    x: Array,
    y: Array,
    label: str | None = "data",
    weights: Array | None = None,
    colour: ColorType = GREY,
) -> None:
    """Data as dots, which fade when there are many and grow with their `weights`."""
    shown = np.flatnonzero(np.isfinite(y))
    shown = shown[:: -(-len(shown) // _MAX_POINTS) or 1]
    if any(dots.get_label() == label for dots in ax.collections):
        label = None
    crowding = min(1.0, (60 / max(len(shown), 1)) ** 0.4)
    area: Any = 6 + 20 * crowding
    if weights is not None and len(shown) and np.ptp(sizes := np.asarray(weights)[shown]):
        area = area * (0.35 + 1.65 * sizes / sizes.max())
    style: Any = {"color": colour, "alpha": 0.1 + 0.7 * crowding}
    style["rasterized"] = len(shown) > _MAX_VECTOR_POINTS
    ax.scatter(
        np.asarray(x)[shown], np.asarray(y)[shown], area, label=label, linewidths=0, zorder=1.5, **style
    )


def along(ax: Axes, name: str, values: np.ndarray, zone: Any = None) -> np.ndarray:
    """Name the horizontal axis, and return numbers, dates or durations as positions on it.

    Dates are in UTC, and their ticks are in the time `zone`.
    """
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
        units = {"days": 86_400, "hours": 3600, "minutes": 60}
        longest = np.nanmax(np.abs(seconds), initial=0)
        unit = next((unit for unit, length in units.items() if longest >= 2 * length), "seconds")
        name, values = f"{name} ({unit})", seconds / units.get(unit, 1)
    elif values.dtype.kind == "M":
        ax.xaxis.update_units(values)
        if zone is not None:
            ax.xaxis.set_units(pd.Timestamp(0, tz=zone).tzinfo)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(ax.xaxis.get_units()))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, ax.xaxis.get_units()))
    ax.set_xlabel(plain(name))
    return values


def tick_names(labels: Iterable[object]) -> list[str]:
    """Labels as short plain text."""
    cells = labels if isinstance(labels, np.ndarray) else np.fromiter(labels, object)
    texts = label_texts(cells)
    if all(isinstance(cell, tuple) for cell in cells):
        factors = (label_texts(np.fromiter(own, object)) for own in zip(*cells, strict=True))
        texts = list(map(", ".join, zip(*factors, strict=True)))
    return [plain(text if len(text) <= 40 else text[:39] + "…") for text in texts]


def along_groups(ax: Axes, labels: Labels, *, is_scale: bool = True) -> np.ndarray:
    """The groups' positions: their labels if those form a scale, and otherwise named ticks."""
    values, column = labels.values, as_column(labels.values)
    scale = values if column.zone is None else column.values
    if is_scale and scale.dtype.kind in "iufmM" and (scale[1:] > scale[:-1]).all():
        if scale.dtype.kind in "iu":
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        return along(ax, labels.name, scale, column.zone)
    positions = np.arange(len(values))
    ticks = positions[:: -(-len(values) // _MAX_TICKS)]
    names = tick_names(values[ticks])
    is_crowded = max(map(len, names)) * len(names) > LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    ax.set_xticks(ticks, names, rotation=45 * is_crowded, ha="right" if is_crowded else "center")
    ax.set(xlabel=plain(labels.name), xlim=(-0.5, len(values) - 0.5))
    return positions


def finish(
    ax: Axes, title: str, alerts: Sequence[str] = (), *, legend: bool = True, place: str = "best"
) -> None:
    """Add the title unless there is one, the legend at `place`, and the first sentence of each alert."""
    ax.spines[["top", "right"]].set_visible(False)
    width = max(int(LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi), 20)
    if not (ax.get_title("left") or ax.get_title()):
        ax.set_title(plain(textwrap.fill(title, width)), loc="left", fontsize="medium")
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if legend and len(entries) > 1:
        beside: dict[str, Any] = (
            {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(entries) > 8 else {"loc": place}
        )
        ax.legend(entries.values(), entries, frameon=False, fontsize="small", **beside)
    if alerts:
        text = "\n".join(textwrap.fill(alert.split(". ")[0].split(": ")[0], width) for alert in alerts)
        box = {"facecolor": _ALERT, "edgecolor": "none"}
        shown = ax.text(0.98, 0.03, plain(text), transform=ax.transAxes, bbox=box, zorder=5)
        shown.set(color="white", fontsize="small", fontweight="bold", ha="right", va="bottom")
