"""Proper scoring rules for the forecast of an event. Lower is better, and outcomes are 0 or 1."""

from collections.abc import Callable
from typing import NamedTuple

from ordjax._backend import Array, xp


class Score(NamedTuple):
    """`loss(forecast, outcome)`, and `gain(forecast, better, outcome)`: how much less `better` loses."""

    name: str
    loss: Callable[[Array, Array], Array]
    gain: Callable[[Array, Array, Array], Array]


def _log_loss(forecast: Array, outcome: Array) -> Array:
    # Each logarithm sees only its own cases, so that a sure forecast that was right has a finite gradient.
    happened = outcome == 1
    return 0 - xp.log(xp.where(happened, forecast, 1)) - xp.log1p(-xp.where(happened, 0, forecast))


SCORES = {
    "brier": Score("Brier", lambda p, y: (p - y) ** 2, lambda p, q, y: (p - q) * (p + q - 2 * y)),
    "log": Score("log", _log_loss, lambda p, q, y: _log_loss(p, y) - _log_loss(q, y)),
}
