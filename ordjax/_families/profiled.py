"""Likelihoods with parameters of their own, which are maximised afresh at each linear predictor.

A row is then no mean: its `units` count identical observations. The rows' scores are those at the maximum,
and the Hessian's coupling is what the own parameters take from it (Murphy and van der Vaart 2000).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._families.likelihood import Hessian, Likelihood, Problems
from ordjax._kernels.arithmetic import divide

_MAX_STEPS = 100
# Two more of Newton's steps take an error of this power of `eps` down to rounding.
_NEAR_POWER = 0.3


class Profiled(Likelihood):
    """A subclass gives its scores, `log_densities`, `own_count`, and any parameters by `estimate`."""

    is_profiled = True

    def estimate(self, rows: Problems, y: Array, units: Array, eta: Array) -> Array:
        """Its own parameters `(..., m)` at their maximum."""
        return rows.total(eta)[..., None][..., :0]

    def log_densities(self, rows: Problems, y: Array, units: Array, eta: Array, own: Array) -> Array:
        """What one unit of each row adds to the log-likelihood, with its constants."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, rows: Problems, eta: Array, own: Array) -> np.ndarray:
        """A new observation for each row, within a plain call."""
        raise ValueError(f"A {self.family} regression has no model for new data. Use its survival curves.")

    def losses(self, rows: Problems, y: Array, units: Array, eta: Array) -> Array:
        own = self.estimate(rows, y, units, eta)
        return -2 * units * xp.where(units > 0, self.log_densities(rows, y, units, eta, own), 0)

    def maximum(
        self, rows: Problems, y: Array, units: Array, eta: Array, dispersion: Array | float | None
    ) -> Array:
        return -rows.total(self.losses(rows, y, units, eta)) / 2


class Expansion(NamedTuple):
    """The rows' `scores` and their `hessian`, which is zero on constants.

    `efficient` gives each row's score for a change of `eta`, with the own parameters moving to follow it.
    """

    scores: Array
    hessian: tuple[Array, Callable[[Array], Array]]
    efficient: Callable[[Array], Array]


class Relative(Profiled):
    """One that depends only on differences of `eta`, so that the intercept is arbitrary and never shown.

    Attributes:
        shares: Each row's of half an event and half a failure at the probability `sigmoid(eta)`, or None.
    """

    shares: Array | None = None

    has_intercept = False

    def expansion(self, rows: Problems, y: Array, units: Array, eta: Array) -> Expansion:
        raise NotImplementedError

    def expand(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        """The Hessian gains `w w' / Σ w`, which holds the intercept and changes nothing else."""
        scores, (weights, coupling), _ = self.expansion(rows, y, units, eta)
        held = divide(weights, rows.spread(rows.total(weights)))
        if self.shares is not None:  # They hold it instead.
            chance, held = ops.sigmoid(eta), held * rows.spread(rows.total(self.shares) == 0)
            scores, weights = (
                scores + self.shares * (0.5 - chance),
                weights + self.shares * chance * (1 - chance),
            )
        return scores, Hessian(weights, lambda x: coupling(x - rows.spread(rows.total(held * x))))

    def with_half_events(self, y: Array, units: Array, shares: Array) -> tuple[Likelihood, Array, Array]:
        return dataclasses.replace(self, shares=shares), y, units

    def information(self, mean: Array) -> Array:
        return xp.ones((), mean.dtype)

    def null_mean(self, rows: Problems, y: Array, units: Array) -> Array:
        return self.link.inverse(0 * rows.total(units * y))


def fixed_point(step: Callable[[Array], Array], start: Array) -> Array:
    """Where Newton's `step` comes to rest. The last two steps give it its first and second derivatives."""
    near = xp.finfo(start.dtype).eps ** _NEAR_POWER

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, point = state
        return count + 1, point, ops.stop_gradient(step(point))

    def is_moving(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_STEPS) & (xp.abs(state[2] - state[1]) > near).any()

    state: tuple[Array, ...] = (xp.int32(0), xp.full_like(start, np.inf), ops.stop_gradient(start))
    return step(step(ops.stop_gradient(ops.while_loop(is_moving, advance, state)[2])))
