"""The supports of the priors, each registered with `biject_to`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from ordjax._backend import Array
from ordjax._inputs.arrays import as_weights, float_type, is_traced
from ordjax._inputs.checks import Checks, check_option, is_finite
from ordjax.bayes._transforms import chain, partial, running_means
from ordjax.bayes._transforms.bounds import End
from ordjax.bayes._transforms.support import Bijection, VectorConstraint
from ordjax.orders._base import Order, PartialOrder
from ordjax.orders._kinds import Chain, StarshapedOrder, as_order
from ordjax.orders._labelled import LabelledOrder, as_labelled

# Running means are recomputed from a vector with an error of a few roundings.
_ROUNDINGS = 16


def as_partial_order(order: str | Order, size: int) -> PartialOrder:
    """The partial order that `order` means, or an error that says what to use instead."""
    resolved = as_order(order, size)
    if isinstance(resolved, PartialOrder):
        return resolved
    if isinstance(resolved, StarshapedOrder):
        remedy = f"Use Starshaped or StarshapedConstraint, with side={resolved.side!r}."
    else:
        remedy = "Fix the peak with ordjax.orders.umbrella(peak)."
    raise ValueError(f"order must consist of comparisons between entries, and {order!r} does not. {remedy}")


def as_prior_order(order: Any, size: int) -> tuple[Order, LabelledOrder | None]:
    """The order of a prior's entries, and the order by label that a fit's labels must locate, if any.

    Lists of labels give the entries as first named, as a fit does. Other orders by label need a fit.
    """
    named = as_labelled(order)
    if named is None:
        return as_partial_order(order, size), None
    if not named.names_all():
        return named, named
    if len(labels := named.named()) != size:
        raise ValueError(f"order names {len(labels)} labels, but size is {size}. Make them agree.")
    return named.positional({label: i for i, label in enumerate(labels)}), named


class OrderedConstraint(VectorConstraint):
    """Vectors that obey an order, ties allowed, with every entry between two optional bounds.

    It is the support of `Ordered`, and also serves `numpyro.param` and `ImproperUniform`.

    Args:
        order: `"increasing"`, `"decreasing"`, or a value from `ordjax.orders`.
        lower: The least value of any entry, one for each vector of a batch. None means no bound.
        upper: The greatest, likewise.

    Examples:
        >>> from numpyro.distributions import biject_to
        >>> falling = oj.bayes.OrderedConstraint("decreasing", lower=0, upper=1)
        >>> print(biject_to(falling)(jnp.zeros(3)))
        [0.75 0.5  0.25]
        >>> print(falling(jnp.array([[0.9, 0.2, 0.2], [0.1, 0.2, 0.3]])))
        [ True False]
    """

    _options = ("order",)

    def __init__(self, order: str | Order = "increasing", *, lower: Any = None, upper: Any = None) -> None:
        # The length of the vectors is not known yet, so it is checked at each use.
        is_resolved = isinstance(order, PartialOrder | LabelledOrder)
        self.order: Any = order if is_resolved else as_partial_order(order, 1)
        super().__init__(lower, upper)

    @jax.jit
    def _contains(self, x: jax.Array) -> jax.Array:
        self.order.check_size(x.shape[-1])
        if isinstance(self.order, Chain):
            rising = self._rising(x)
            obeys = rising[..., :-1] <= rising[..., 1:]
        else:
            smaller, larger = self.order.edges(x.shape[-1]).astype(np.int32).T
            obeys = x[..., smaller] <= x[..., larger]
        return obeys.all(-1) & self._within_ends(x)

    def _rising(self, x: jax.Array) -> jax.Array:
        return x if self.order == Chain(increasing=True) else x[..., ::-1]

    def _constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        self.order.check_size(free.shape[-1])
        if not isinstance(self.order, Chain):
            return partial.constrain(free, self.lower, self.upper, self.order)
        x, log_det, _ = chain.constrain(self._rising(free), self.lower, self.upper)
        return self._rising(x), log_det

    def _unconstrain(self, x: jax.Array) -> jax.Array:
        self.order.check_size(x.shape[-1])
        if not isinstance(self.order, Chain):
            return partial.unconstrain(x, self.lower, self.upper, self.order)
        return self._rising(chain.unconstrain(self._rising(x), self.lower, self.upper))


def _as_positive_weights(weights: Any) -> Array:
    weights = as_weights(weights, "weights", float_type(weights))
    if weights.ndim == 0:
        raise ValueError("weights is a scalar. Give one weight for each entry, or None for equal weights.")
    checks = Checks()
    checks.require(
        (weights > 0) & is_finite(weights),
        "weights must be positive and finite, since running means define the prior. Drop an empty group.",
        weights=weights,
    )
    return checks.nan_if_bad(weights)[0]


class StarshapedConstraint(VectorConstraint):
    """Vectors in which each entry is at least, or at most, the weighted average of those before it.

    It is the support of `Starshaped`. The comparisons allow for the rounding of the averages.

    Args:
        side: `"upper"` for at least, or `"lower"` for at most and not negative.
        weights: Positive, of shape `(..., size)`. None means equal weights.
        lower: A bound, one for each vector of a batch: on the upper side for every running mean, on the
            lower side for the first entry. None means no bound; the lower side needs `lower >= 0`.
        upper: Likewise, from above.

    Examples:
        >>> print(oj.bayes.StarshapedConstraint()(jnp.array([[1, 5, 3], [1, 5, 2]])))
        [ True False]
    """

    _arrays = ("lower", "upper", "weights")
    _vectors = ("weights",)
    _options = ("side",)

    def __init__(
        self, side: str = "upper", weights: Any = None, *, lower: Any = 0, upper: Any = None
    ) -> None:
        check_option("side", side, ("upper", "lower"))
        self.side = side
        self.weights = None if weights is None else _as_positive_weights(weights)
        super().__init__(lower, upper)
        least = -1 if self.lower is None else self.lower
        if side == "lower" and not is_traced(least) and np.any(np.asarray(least) < 0):
            raise ValueError(
                f"Lower starshaped means are not negative, but the lower end of the first is {lower}. "
                "Use a base, or a lower bound, that stays at or above zero."
            )

    def _entry_bounds(self) -> tuple[End, End]:
        return (self.lower, None) if self.side == "upper" else (0, self.upper)

    def _check_size(self, size: int) -> None:
        if self.weights is not None and self.weights.shape[-1] != size:
            raise ValueError(
                f"weights has shape {self.weights.shape}, but the vectors have {size} entries. "
                "Give one weight for each entry."
            )

    @jax.jit
    def _contains(self, x: jax.Array) -> jax.Array:
        self._check_size(x.shape[-1])
        means = running_means.running_means(x, self.weights)
        slack = _ROUNDINGS * jnp.finfo(x.dtype).eps * jax.lax.cummax(jnp.abs(x), x.ndim - 1)
        excess = x[..., 1:] - means[..., :-1]
        if self.side == "upper":
            return (excess >= -slack[..., :-1]).all(-1) & self._within_ends(means, slack)
        return ((excess <= slack[..., :-1]) & (x[..., 1:] >= 0)).all(-1) & self._within_ends(x[..., :1])

    def _constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        self._check_size(free.shape[-1])
        return running_means.constrain(free, self.lower, self.upper, self.weights, self.side)

    def _unconstrain(self, x: jax.Array) -> jax.Array:
        self._check_size(x.shape[-1])
        return running_means.unconstrain(x, self.lower, self.upper, self.weights, self.side)


def from_zero_to_one(inner: Array) -> jax.Array:
    """`inner`, with a zero before it and a one after it."""
    zero = jnp.zeros((*inner.shape[:-1], 1), inner.dtype)
    return jnp.concatenate([zero, inner, zero + 1], -1)


class MonotonicEffectConstraint(VectorConstraint):
    """Increasing vectors that start at 0 and end at 1: the support of `MonotonicEffect`.

    Examples:
        >>> from numpyro.distributions import biject_to
        >>> print(biject_to(oj.bayes.MonotonicEffectConstraint())(jnp.zeros(1)))
        [0.  0.5 1. ]
    """

    _arrays = ()
    _fixed_entries = 2
    lower, upper = 0.0, 1.0

    def __init__(self) -> None:
        """The set has no parameters."""

    @jax.jit
    def _contains(self, x: jax.Array) -> jax.Array:
        return (x[..., :-1] <= x[..., 1:]).all(-1) & (x[..., 0] == 0) & (x[..., -1] == 1)

    def _constrain(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        inner, log_det, _ = chain.constrain(free, 0.0, 1.0)
        return from_zero_to_one(inner), log_det

    def _unconstrain(self, x: jax.Array) -> jax.Array:
        return chain.unconstrain(x[..., 1:-1], 0.0, 1.0)


biject_to.register(OrderedConstraint, Bijection)
biject_to.register(StarshapedConstraint, Bijection)
biject_to.register(MonotonicEffectConstraint, Bijection)
