"""The default prior as NumPyro statements, and its construction from a rough estimate."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._core.records import Record, static
from ordjax.bayes._priors.default.links import LINKS, soft_clip
from ordjax.bayes._priors.default.steps import ChainSteps, StepShape, lay_out
from ordjax.bayes._priors.default.whitening import WhitenedNormal
from ordjax.bayes._priors.user import tighten
from ordjax.orders._base import Order, PartialOrder

_UNEVENNESS_SCALE = 3.0
# On a log or logit scale, the least prior scale of the level and the span: a factor of e² either way.
_LEAST_REACH = 2.0
# The norm of this power is near the largest step, and still smooth.
_MAX_POWER = 4.0


class StepPrior(Record):
    """`link(mean) - offset` has a normal average, and steps in proportion to `exp(unevenness * z)`.

    The span is the norm of the steps of the given `power`. On a chain that is their sum.

    Arrays have a last axis of groups, of steps, or of length one. Axes before it are independent rows.
    Only `centre` and `reach` set the prior. The rough estimates after them set the sampler's coordinates.
    """

    shape: StepShape
    centre: Any
    reach: Any
    offset: Any
    clip: tuple[Any, Any, Any] | None

    anchor_weights: Any
    anchor: Any
    anchor_error: Any
    span: Any
    log_steps: Any
    step_precision: Any
    start: dict[str, Any]
    # For rows of which some obey the order upside down, 1 or -1 for each.
    signs: Any = None
    power: float = static()
    link: str = static()

    def _steps(self) -> jax.Array:
        count = self.log_steps.shape[-1]
        if count == 0:
            return jnp.asarray(self.log_steps)
        rows = self.span.ndim
        span = self.span * numpyro.sample("raw_span", dist.HalfNormal(self.reach / self.span).to_event(rows))
        if count == 1:
            return span
        scale = jnp.full(self.span.shape, _UNEVENNESS_SCALE)
        unevenness = numpyro.sample("unevenness", dist.HalfNormal(scale).to_event(rows))
        whitened = WhitenedNormal(unevenness, self.log_steps, self.step_precision)
        normal = whitened.to_normal(numpyro.sample("raw_steps", whitened.to_event(rows - 1)))
        return span * jnp.exp(jax.nn.log_softmax(self.power * unevenness * normal) / self.power)

    def draw(self) -> jax.Array:
        """Sample the means, inside a NumPyro model."""
        steps, drawn = self._steps(), self.shape.draw()
        # The sampler moves the average that the data know best, which hardly depends on the steps.
        trial = self.shape.rise(self.anchor, steps, drawn) - self.anchor
        weighted = (self.anchor_weights * trial).sum(axis=-1, keepdims=True)
        expected = self.centre - self.anchor + weighted - trial.mean(axis=-1, keepdims=True)
        level = dist.Normal(expected / self.anchor_error, self.reach / self.anchor_error)
        shift = self.anchor_error * numpyro.sample("raw_level", level.to_event(self.span.ndim)) - weighted
        values = self.shape.rise(self.anchor + shift, steps, drawn) + self.offset
        values = values if self.signs is None else values * self.signs
        if self.clip is not None:
            values = soft_clip(values, *self.clip)
        return numpyro.deterministic("mean", LINKS[self.link].inverse(values))

    def __str__(self) -> str:
        centre, reach = (
            ", ".join(f"{value:.3g}" for value in np.ravel(x)) for x in (self.centre, self.reach)
        )
        if np.size(self.centre) > 1:
            centre, reach = f"[{centre}]", f"[{reach}]"
        scale = "" if self.link == "identity" else f" on the {self.link} scale"
        return f"default{scale}: level Normal({centre}, {reach}), span HalfNormal({reach}), uneven steps"


def _power(count: int, depth: int) -> float:
    """The norm that is about the range of the means, whether the `count` steps are equal or one has it all.

    At most `depth` steps lie in a row. With any other norm, the data would tie the span to the unevenness.
    """
    return min(math.log(count, depth), _MAX_POWER) if depth > 1 else _MAX_POWER


def step_prior(
    order: Order,
    link: str,
    means: np.ndarray,
    errors: np.ndarray,
    *,
    weights: np.ndarray | None = None,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
    offset: Any = 0.0,
    limits: np.ndarray | None = None,
) -> StepPrior:
    """The default prior around an ordered estimate.

    Args:
        order: What `link(means) - offset` obeys.
        link: A name in `LINKS`.
        means: The estimate, strictly within the link's range.
        errors: Each group's own standard error; infinite for an empty one.
        weights: Those of a starshaped order.
        bounds: A lower and an upper bound for each mean, within the link's range or at its ends.
        offset: See `order`.
        limits: The largest size of each step of a chain.
    """
    values = LINKS[link].forward(means) - offset
    variances = np.minimum(errors * LINKS[link].slope(means), 1e100) ** 2
    information = (1 / variances).sum(axis=-1, keepdims=True)
    anchor_weights = 1 / variances / information
    typical_error = np.nanmedian(np.where(np.isfinite(errors), np.sqrt(variances), np.nan), axis=-1)[
        ..., None
    ]
    extent = np.ptp(values, axis=-1, keepdims=True)
    reach = np.hypot(extent, 2 * typical_error) if link == "identity" else np.maximum(extent, _LEAST_REACH)

    layout = lay_out(order, values, variances, np.ones_like(values) if weights is None else weights)
    shape = layout.shape
    if limits is not None and isinstance(shape, ChainSteps):
        shape = dataclasses.replace(shape, limits=limits)
    power = _power(layout.steps.shape[-1], layout.depth)
    anchor_error = information**-0.5
    span = np.maximum((layout.steps**power).sum(axis=-1, keepdims=True) ** (1 / power), anchor_error)
    # Within two errors of zero a step may be any amount smaller, so the data say little about its log.
    precision = np.maximum(layout.steps**2 / layout.variances - 4, 1e-4)

    clip = None
    if bounds is not None:
        if isinstance(order, PartialOrder):
            bounds = tighten(order, *bounds)
        elif any((bound != bound[0]).any() for bound in bounds):
            raise ValueError(
                f"the default prior takes one lower and one upper bound for all {order} means, but these "
                "bounds differ between groups. Pass a prior that obeys them."
            )
        with np.errstate(divide="ignore"):
            lower, upper = (LINKS[link].forward(bound) for bound in bounds)
        clip = (lower, upper, np.minimum(typical_error, reach) / 4)
    return StepPrior(
        shape=shape,
        centre=values.mean(axis=-1, keepdims=True),
        reach=reach,
        offset=np.asarray(offset),
        clip=clip,
        anchor_weights=anchor_weights,
        anchor=(anchor_weights * values).sum(axis=-1, keepdims=True),
        anchor_error=anchor_error,
        span=span,
        log_steps=np.log(np.maximum(layout.steps / span, 1e-12)),
        step_precision=precision,
        start=shape.start(values),
        power=power,
        link=link,
    )
