"""What Newton's method asks of a solver of weighted least squares within the shapes' cones."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np

from ordjax._estimators.regression.rows import DesignRows


class Solver(Protocol):
    """Quadratic problems in `size` coordinates, of which the first is the constant."""

    rows: DesignRows
    size: int
    max_steps: int

    def tightest(self) -> np.ndarray:
        """The face on which all constraints bind."""

    def parameters(self, point: jax.Array) -> jax.Array:
        """From the coordinates to the parameters of `DesignRows`."""

    def linear(self, point: jax.Array) -> jax.Array:
        """From the coordinates to each row's linear predictor."""

    def slack(self, face: jax.Array) -> list[jax.Array]:
        """For each term, the dimensions that the face has beyond the tightest."""

    def step(
        self, point: jax.Array, face: jax.Array, scores: jax.Array, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array, Any]:
        """A better feasible point, its face, and whether it is the best on that face."""

    def on_face(self, face: jax.Array, weights: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The inverse of the Hessian within the span of the face, as a map of parameters."""
