"""How a result gets its picture: `draw` paints one result, and `layout` gives it axes and a title.

A new picture is one function, registered with `draw` for the result's class. It then works for batches, on
the user's axes and with alerts. A picture that needs other than one plain axes registers a `layout` too.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ordjax._plotting.canvas import COLOURS, SIZE, Pen, colours, finish, new_axes
from ordjax._results.base import Result, empty_of, member_of
from ordjax._results.tables import Table
from ordjax._results.uneven import UnevenBatch

# Beyond these, panels are too small to read, lines hide each other, and a legend outgrows its figure.
_MAX_PANELS, _MAX_BATCH, _MAX_LABELLED = 16, 100, 20


@dataclass(frozen=True)
class Request:
    """The arguments of `plot`, and the result's table."""

    result: Result
    table: Table
    ax: Any
    label: str | None
    target: float | None

    @property
    def count(self) -> int:
        """The number of results in the batch."""
        return math.prod(map(len, self.table.batch))

    @property
    def omitted(self) -> str:
        """What a title must add if the batch is too large to draw whole."""
        return f" (the first {_MAX_BATCH} of {self.count:,})" * (self.count > _MAX_BATCH)

    def one_axes(self, size: tuple[float, float] = SIZE) -> Axes:
        """The user's axes, or those of a new figure of this size."""
        if not isinstance(self.ax, Axes | None):
            raise TypeError(f"ax must be one Matplotlib axes; got {type(self.ax).__name__}.")
        return new_axes(size=size) if self.ax is None else self.ax

    def members(self, ax: Axes) -> Iterator[tuple[Result, Pen]]:
        """The single results of the batch, up to the limit, each with its pen for `ax`."""
        axes, label = self.table.batch, self.label
        if not axes:
            yield self.result, Pen(label)
            return
        is_labelled = not all(axis.are_positions for axis in axes)
        is_faint = self.count > (_MAX_LABELLED if is_labelled else len(COLOURS))
        palette = [None] * _MAX_BATCH if is_faint else colours(ax, self.count)
        has_data = np.broadcast_to(~np.asarray(empty_of(self.result)), tuple(map(len, axes)))
        shifts = np.linspace(-0.3, 0.3, self.count + 2)[1:]
        for index, colour, shift in zip(map(tuple, np.argwhere(has_data)), palette, shifts, strict=False):
            name = f"{label or 'batch'} {', '.join(map(str, index))}"
            if is_labelled:
                texts = [axis.text(i) for axis, i in zip(axes, index, strict=True)]
                name = ", ".join([label, *texts] if label else texts)
            yield member_of(self.result, index), Pen(name, False, is_faint, colour, shift)


@functools.singledispatch
def draw(result: Result, ax: Any, pen: Pen, *band: object) -> None:
    """Draw a single result on the axes or panels of its layout. A fit with a posterior also takes a band."""
    raise TypeError(f"plot has no picture of {type(result).__name__}. Print it instead.")


@functools.singledispatch
def layout(subject: Result, request: Request) -> Axes | np.ndarray:
    """Make the whole picture in the way that suits `subject`, which is the result or the fit behind it."""
    return on_one_axes(request)


@layout.register
def _layout_uneven(batch: UnevenBatch, request: Request) -> Axes | np.ndarray:
    return layout(member_of(batch, (0,)), request)


def on_one_axes(
    request: Request,
    title: str | None = None,
    *,
    size: tuple[float, float] = SIZE,
    place: str = "best",
    painter: Callable[..., None] = draw,
) -> Axes:
    """Draw all members together, with the legend at `place`. The title is by default that of the table."""
    ax = request.one_axes(size)
    for member, pen in request.members(ax):
        painter(member, ax, pen)
    finish(ax, (title or request.table.title) + request.omitted, request.table.alerts, place=place)
    return ax


def on_panels(request: Request, panels: np.ndarray, title: str) -> np.ndarray:
    """Draw each member across all panels. The first has the title, the legend and the alerts."""
    for member, pen in request.members(panels[0]):
        draw(member, panels, pen)
    finish(panels[0], title, request.table.alerts)
    for panel in panels[1:]:
        finish(panel, "", legend=False)
    return panels


def panels_for(count: int, ax: Any, things: str, width: float = 3.2) -> np.ndarray:
    """One axes for each of `count` things: new ones, the user's own, or parts of the user's one."""
    if ax is not None and not isinstance(ax, Axes):
        panels = np.ravel(ax)
        if len(panels) != count:
            raise ValueError(
                f"ax has {len(panels)} axes, but the fit has {count} {things}. Give one for each."
            )
        return panels
    if ax is not None and count == 1:
        return np.array([ax])
    count = min(count, _MAX_PANELS)
    cols = count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / cols)
    if ax is None:
        panels = new_axes(
            rows, cols, (max(width * cols, 6.4), 0.8125 * width * rows + 0.6), squeeze=False
        ).ravel()
        for unused in panels[count:]:
            unused.remove()
        return panels[:count]
    if not ax.child_axes:
        ax.set_axis_off()
        for row, col in list(np.ndindex(rows, cols))[:count]:
            ax.inset_axes(((col + 0.2) / cols, 1 - (row + 0.8) / rows, 0.8 / cols, 0.8 / rows))
    return np.array(ax.child_axes)
