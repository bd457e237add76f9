"""How positive steps add up to a vector that obeys an order, on the link scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array
from ordjax._core.records import Record, static
from ordjax.bayes._priors.user import ascending
from ordjax.orders._base import Order, PartialOrder
from ordjax.orders._kinds import Chain, StarshapedOrder, Umbrella


class StepShape(Record):
    """A map from a starting value and steps onto the vectors that obey an order."""

    def draw(self) -> Array | float:
        """Sample the position of the peak, if the shape has an unknown one."""
        return np.nan

    def start(self, values: np.ndarray) -> dict[str, np.floating]:
        """Where the sites of `draw` should start, given the estimates."""
        return {}

    def rise(self, start: Array, steps: Array, peak: Array | float) -> Array:
        """The vector `(..., groups)` from `start` of shape `(..., 1)` and `steps` of shape `(..., steps)`."""
        raise NotImplementedError


class ChainSteps(StepShape):
    """Each entry is one step from the entry before it, up or down by `signs`, and by less than `limits`."""

    signs: Array
    limits: Array | None = None

    def rise(self, start: Array, steps: Array, peak: Array | float) -> Array:
        if self.limits is not None:
            steps = -self.limits * jnp.expm1(-steps / self.limits)
        return _walk(start, self.signs * steps)


class UnimodalSteps(StepShape):
    """A path that rises to a peak of unknown position, and then falls."""

    size: int = static()

    def draw(self) -> jax.Array:
        return numpyro.sample("peak", dist.Uniform(-1.0, float(self.size)))

    def start(self, values: np.ndarray) -> dict[str, np.floating]:
        return {"peak": np.mean(np.flatnonzero(values == values.max()))}

    def rise(self, start: Array, steps: Array, peak: Array | float) -> Array:
        # A sign that turns smoothly lets the sampler move the peak by gradients.
        return _walk(start, jnp.tanh(2 * (peak - 0.5 - jnp.arange(self.size - 1))) * steps)


class PartialOrderSteps(StepShape):
    """Each entry is one step beyond the furthest of its `parents`, a table padded with the entry count."""

    parents: Array
    step_of: Array
    sign: int = static()
    depth: int = static()

    def rise(self, start: Array, steps: Array, peak: Array | float) -> Array:
        own = _append_zero(steps)[..., self.step_of]

        def climb(heights: jax.Array, _: None) -> tuple[jax.Array, None]:
            return own + _append_zero(heights)[..., self.parents].max(axis=-1), None

        return start + self.sign * jax.lax.scan(climb, own, length=self.depth - 1)[0]


class StarshapedSteps(StepShape):
    """In logs, each entry is one step beyond the running mean before it, and then adds its `share` to it."""

    share: Array
    sign: int = static()

    def rise(self, start: Array, steps: Array, peak: Array | float) -> Array:
        running = _walk(start, jnp.logaddexp(jnp.log1p(-self.share), jnp.log(self.share) + self.sign * steps))
        return jnp.concatenate([start, running[:-1] + self.sign * steps])


def _append_zero(values: Array) -> jax.Array:
    return jnp.concatenate([values, jnp.zeros((*values.shape[:-1], 1), values.dtype)], axis=-1)


def _walk(start: Array, moves: Array) -> Array:
    return start + jnp.cumsum(jnp.roll(_append_zero(moves), 1, axis=-1), axis=-1)


class Layout(NamedTuple):
    """A shape, with the steps that give an estimate, their variances, and the most steps in a row."""

    shape: StepShape
    steps: np.ndarray
    variances: np.ndarray
    depth: int


def lay_out(order: Order, values: np.ndarray, variances: np.ndarray, weights: Array | None) -> Layout:
    """The layout of `order` around estimates `values` on the link scale, which have `variances`."""
    size = values.shape[-1]
    if isinstance(order, StarshapedOrder):
        weights = np.ones_like(values) if weights is None else np.asarray(weights)
        return _lay_out_starshaped(order, values, variances, weights)
    if isinstance(order, PartialOrder) and not isinstance(order, Chain | Umbrella):
        return _lay_out_partial_order(order, values, variances)
    shape: StepShape
    if isinstance(order, Chain | Umbrella):
        peak = order.peak if isinstance(order, Umbrella) else (size - 1) * order.increasing
        shape = ChainSteps(signs=np.where(np.arange(size - 1) < peak, 1.0, -1.0))
        depth = max(peak, size - 1 - peak)
    else:
        shape, depth = UnimodalSteps(size=size), size // 2
    return Layout(shape, np.abs(np.diff(values)), variances[..., 1:] + variances[..., :-1], depth)


def _lay_out_starshaped(
    order: StarshapedOrder, values: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> Layout:
    weights = np.maximum(weights, 1e-6 * weights.max())
    totals = np.cumsum(weights)
    running = np.log(np.cumsum(weights * np.exp(values)) / totals)
    shape = StarshapedSteps(share=(weights / totals)[1:], sign=1 if order.side == "upper" else -1)
    variances = variances[1:] + 1 / np.cumsum(1 / variances)[:-1]
    return Layout(shape, np.abs(values[1:] - running[:-1]), variances, 1)


def parents_of(edges: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's predecessors as a table padded with `size`, and the entries with predecessors first."""
    parents = dict(ascending(edges[:, ::-1], size)[::-1])
    width = max(1, *map(len, parents.values()))
    table = np.array([parents[i] + [size] * (width - len(parents[i])) for i in range(size)], np.int32)
    return table, np.fromiter(parents, np.int32)


def _lay_out_partial_order(order: PartialOrder, values: np.ndarray, variances: np.ndarray) -> Layout:
    size = values.shape[-1]
    edges = order.covers(size)
    # Every maximum over parents is a kink in the density, so walk in the direction that has fewer.
    sign = 1 if len(set(edges[:, 1])) >= len(set(edges[:, 0])) else -1
    parents, sequence = parents_of(edges[:, ::sign], size)
    is_root = parents[:, 0] == size
    # Several roots each take a step from a common floor; a single root is that floor.
    stepping = np.flatnonzero(~is_root) if is_root.sum() == 1 else np.arange(size)
    step_of = np.full(size, len(stepping), np.int32)
    step_of[stepping] = np.arange(len(stepping))
    depths = np.zeros(size + 1, int)
    for entry in sequence:
        depths[entry] = depths[parents[entry]].max() + (step_of[entry] < len(stepping))

    heights = sign * values - (sign * values).min(axis=-1, keepdims=True)
    below = np.concatenate([heights, np.zeros_like(heights[..., :1])], axis=-1)[..., parents].max(axis=-1)
    spread = np.concatenate([variances, np.full_like(heights[..., :1], np.inf)], axis=-1)[..., parents[:, 0]]
    depth = max(int(depths.max()), 1)
    shape = PartialOrderSteps(parents=parents, step_of=step_of, sign=sign, depth=depth)
    return Layout(shape, np.abs(heights - below)[..., stepping], (variances + spread)[..., stepping], depth)
