"""What Newton's method asks of a solver of weighted least squares within the shapes' cones."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.regression.rows import DesignRows
from ordjax._families import Hessian


class Solver(Protocol):
    """Quadratic problems, with the rows' penalties, in `size` coordinates. The first is the constant."""

    rows: DesignRows
    size: int
    max_steps: int

    def tightest(self) -> np.ndarray:
        """The face on which all constraints bind."""

    def parameters(self, point: Array) -> Array:
        """From the coordinates to the parameters of `DesignRows`."""

    def linear(self, point: Array) -> Array:
        """From the coordinates to each row's linear predictor."""

    def slack(self, face: Array) -> list[Array]:
        """For each term, the dimensions that the face has beyond the tightest."""

    def step(
        self, point: Array, face: Array, scores: Array, hessian: Hessian
    ) -> tuple[Array, Array, Array | bool]:
        """A better feasible point, its face, and whether it is the best on that face."""

    def on_face(self, face: Array, hessian: Hessian) -> Callable[[Array], Array]:
        """The inverse of the Hessian within the span of the face, as a map of parameters."""
