"""The default prior as NumPyro statements, and its construction from a rough estimate."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array, route
from ordjax._core.records import Record, static
from ordjax._families.links import IDENTITY, LINKS, Link
from ordjax.bayes._priors.default.named import NamedPrior
from ordjax.bayes._priors.default.steps import ChainSteps, StepShape, lay_out
from ordjax.bayes._priors.default.whitening import WhitenedNormal
from ordjax.bayes._priors.user import tighten
from ordjax.orders._base import Order, PartialOrder

# The prior scale of the log steps' spread, which allows both an even rise and one jump that has it all.
_UNEVENNESS_SCALE = 3.0
# On a log or logit scale, the least prior scale of the level and the span: a factor of e² either way.
_LEAST_REACH = 2.0
# The norm of this power is near the largest step, and still smooth.
_MAX_POWER = 4.0
# The standard error of an empty group. Its square is still finite.
_NO_DATA = 1e100


def _soft_clip(value: Array, lower: Array, upper: Array, width: Array) -> Array:
    """`clip` with corners rounded over `width`. It rises in `value` and both bounds, so it keeps an order.

    The result nears a bound as the reciprocal of the overshoot, as the mean of a truncated normal does.
    """

    def rounding(bound: Array) -> Array:
        is_finite = jnp.isfinite(bound)
        distance = jnp.abs(value - jnp.where(is_finite, bound, 0)) / width
        return jnp.where(is_finite, 2 * width / (jnp.sqrt(distance**2 + 4) + distance), 0)

    return jnp.clip(value, lower, upper) + rounding(lower) - rounding(upper)


class StepPrior(Record):
    """`link(mean) - offset` has a normal average, and steps in proportion to `exp(unevenness * z)`.

    The span is the norm of the steps of the given `power`. On a chain that is their sum.

    Arrays have a last axis of groups, of steps, or of length one. Axes before it are independent rows.
    Only `centre` and `reach` set the prior. The rough estimates after them set the sampler's coordinates.
    """

    shape: StepShape
    centre: Array
    reach: Array
    offset: Array
    clip: tuple[Array, Array, Array] | None

    anchor_weights: Array
    anchor: Array
    anchor_error: Array
    span: Array
    log_steps: Array
    step_precision: Array
    start: dict[str, Any]
    # For rows of which some obey the order upside down, 1 or -1 for each.
    signs: Array | None = None
    # The user's, in place of the half-normal.
    span_prior: NamedPrior | None = None
    power: float = static()
    link: Link = static()

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        return super()._upgrade(version, fields | {"link": LINKS.get(fields["link"], fields["link"])})

    def _steps(self) -> Array:
        count = self.log_steps.shape[-1]
        if count == 0:
            return jnp.asarray(self.log_steps)
        rows = self.span.ndim
        if self.span_prior is None:
            relative = dist.HalfNormal(self.reach / self.span).to_event(rows)
            span = self.span * numpyro.sample("raw_span", relative)
        else:
            span = self.span_prior.draw()[None]
        if count == 1:
            return span
        scale = jnp.full(self.span.shape, _UNEVENNESS_SCALE)
        unevenness = numpyro.sample("unevenness", dist.HalfNormal(scale).to_event(rows))
        whitened = WhitenedNormal(unevenness, self.log_steps, self.step_precision)
        normal = whitened.to_normal(numpyro.sample("raw_steps", whitened.to_event(rows - 1)))
        return span * jnp.exp(jax.nn.log_softmax(self.power * unevenness * normal) / self.power)

    def draw(self) -> jax.Array:
        """Sample the means, inside a NumPyro model."""
        steps, peak = self._steps(), self.shape.draw()
        # The sampler moves the average that the data know best, which hardly depends on the steps.
        trial = self.shape.rise(self.anchor, steps, peak) - self.anchor
        weighted = (self.anchor_weights * trial).sum(axis=-1, keepdims=True)
        expected = self.centre - self.anchor + weighted - trial.mean(axis=-1, keepdims=True)
        level = dist.Normal(expected / self.anchor_error, self.reach / self.anchor_error)
        shift = self.anchor_error * numpyro.sample("raw_level", level.to_event(self.span.ndim)) - weighted
        values = self.shape.rise(self.anchor + shift, steps, peak) + self.offset
        values = values if self.signs is None else values * self.signs
        if self.clip is not None:
            values = _soft_clip(values, *self.clip)
        return numpyro.deterministic("mean", self.link.inverse(values))

    def __str__(self) -> str:
        centre, reach = (", ".join(map("{:.3g}".format, np.ravel(x))) for x in (self.centre, self.reach))
        if np.size(self.centre) > 1:
            centre, reach = f"[{centre}]", f"[{reach}]"
        scale = "" if self.link == IDENTITY else f" on the {self.link} scale"
        return f"default{scale}: level Normal({centre}, {reach}), span HalfNormal({reach}), uneven steps"


def _power(count: int, depth: int) -> float:
    """The norm that is about the range of the means, whether the `count` steps are equal or one has it all.

    At most `depth` steps lie in a row. With any other norm, the data would tie the span to the unevenness.
    """
    return min(math.log(count, depth), _MAX_POWER) if depth > 1 else _MAX_POWER


def step_prior(
    order: Order,
    link: Link,
    means: np.ndarray,
    errors: np.ndarray,
    *,
    weights: Array | None = None,
    bounds: tuple[np.ndarray, np.ndarray] | None = None,
    offset: np.ndarray | float = 0.0,
    limits: np.ndarray | None = None,
) -> StepPrior:
    """The default prior around an ordered estimate.

    Args:
        order: What `link(means) - offset` obeys.
        link: The scale on which the means are free.
        means: The estimate, strictly within the link's range.
        errors: Each group's own standard error; infinite for an empty one.
        weights: Those of a starshaped order.
        bounds: A lower and an upper bound for each mean, within the link's range or at its ends.
        offset: See `order`.
        limits: The largest size of each step of a chain.
    """
    with route():
        values = np.asarray(link(means)) - offset
        variances = np.minimum(errors / link.mean_slope(means), _NO_DATA) ** 2
    information = (1 / variances).sum(axis=-1, keepdims=True)
    anchor_weights = 1 / variances / information
    known_errors = np.where(np.isfinite(errors), np.sqrt(variances), np.nan)
    typical_error = np.nanmedian(known_errors, axis=-1, keepdims=True)
    extent = np.ptp(values, axis=-1, keepdims=True)
    reach = np.hypot(extent, 2 * typical_error) if link == IDENTITY else np.maximum(extent, _LEAST_REACH)

    layout = lay_out(order, values, variances, weights)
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
        with route():
            clip = link(bounds[0]), link(bounds[1]), np.minimum(typical_error, reach) / 4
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
