"""Likelihoods with parameters of their own, which are maximised afresh at each linear predictor.

A row is then no mean: its `units` count identical observations. The rows' scores are those at the maximum,
and the Hessian's coupling is what the own parameters take from it (Murphy and van der Vaart 2000).
"""

from collections.abc import Callable

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._families.likelihood import Hessian, Likelihood, Problems
from ordjax._kernels.arithmetic import divide

_MAX_STEPS = 100
# Two more of Newton's steps take an error of this power of `eps` down to rounding.
_NEAR_POWER = 0.3


class Profiled(Likelihood):
    """A subclass gives `expand`, `log_densities`, `own_count`, and any parameters by `estimate`."""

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


class Relative(Profiled):
    """One that depends only on differences of `eta`, so that the intercept is arbitrary and never shown."""

    has_intercept = False

    def information(self, mean: Array) -> Array:
        return xp.ones((), mean.dtype)

    def scoring(self, rows: Problems, y: Array, units: Array, eta: Array) -> tuple[Array, Hessian]:
        return self.expand(rows, y, units, eta)

    def null_mean(self, rows: Problems, y: Array, units: Array) -> Array:
        return self.link.inverse(0 * rows.total(units * y))

    def outward_signs(self, y: Array) -> None:
        """A row's likelihood depends on the others', so no row has a direction of its own."""


def with_level_held(rows: Problems, weights: Array, coupling: Callable[[Array], Array]) -> Hessian:
    """A Hessian that is zero on constants, plus `w w' / Σ w`, which keeps the intercept where it is.

    That changes neither a step nor the information of any other parameter.
    """
    shares = divide(weights, rows.spread(rows.total(weights)))
    return Hessian(weights, lambda change: coupling(change - rows.spread(rows.total(shares * change))))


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
