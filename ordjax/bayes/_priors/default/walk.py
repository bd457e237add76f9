"""The prior of a spline's roughness: a random walk, whose scale the data choose."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.records import Record
from ordjax._estimators.regression import OrderedShape, Shape, SmoothTerm
from ordjax._kernels.arithmetic import times

# The scale of the prior of a shaped spline's roughness, which lets its slope vary a thousandfold.
_LOG_SCALE = 3.0
# Where the estimate is flat, the sampler starts from this share of its mean step.
_LEAST_STEP = 0.1


class Walk(Record):
    """`axes @ (roughness z)`, for standard normal `z` and a half-normal `roughness` of this `scale`.

    With a `base`, it adds to that and gives shares by their softmax. The sampler measures `roughness z` from
    where it would be after a rough `estimate` with this `information`, which changes only its speed.
    """

    axes: Array
    scale: Array
    estimate: Array
    information: Array
    base: Array | None = None

    def draw(self) -> Array:
        """Sample it, inside a NumPyro model."""
        roughness = self.scale * numpyro.sample("raw_roughness", dist.HalfNormal())
        ratio = self.information * roughness**2
        centre, spread = self.estimate * ratio / (1 + ratio), roughness / (1 + ratio) ** 0.5
        raw = numpyro.sample("raw_walk", dist.Normal(-centre / spread, roughness / spread).to_event(1))
        walk = times(self.axes, centre + spread * raw)
        return walk if self.base is None else jax.nn.softmax(self.base + walk)


def walk_of(term: SmoothTerm, shape: Shape, values: Array, information: Array, scale: float) -> Walk:
    """That of a free spline's coefficients, of this `scale`, or of the logarithms of its steps or kinks.

    `values` estimate the coefficients, which have this `information`.
    """
    (penalty, axes), base, moves = term.spectrum, None, np.eye(shape.size)
    if shape.count:
        # The walk is about a line on the knots' even scale, or about equal changes of slope.
        slopes = np.abs(np.diff(shape.rays(), axis=0) / np.diff(term.spline.nodes)[:, None]).max(axis=0)
        even = np.abs(np.diff(axes[:, -1])) if isinstance(shape, OrderedShape) else 1 / slopes
        steps = np.maximum(shape.constraints() @ values, 0)
        shares = (steps / (steps.sum() or 1) + _LEAST_STEP / len(steps)) / (1 + _LEAST_STEP)
        base, moves = np.log(even), shape.rays() @ (np.diag(shares) - np.outer(shares, shares)) * steps.sum()
        _, roots, rows = np.linalg.svd(np.diff(np.eye(len(steps)), axis=0))
        penalty, axes, values, scale = np.append(roots**2, 0), rows.T, np.log(shares) - base, _LOG_SCALE
    # The smoothest axis gets a root mean square of 1.
    axes = axes[:, :-1] * np.sqrt(len(axes) * penalty[-2] / penalty[:-1])
    moves = moves @ axes
    own = (moves * (information @ moves)).sum(axis=0)
    return Walk(
        axes=axes, scale=np.array(scale), estimate=np.linalg.pinv(axes) @ values, information=own, base=base
    )
