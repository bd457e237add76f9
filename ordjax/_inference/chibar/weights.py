"""The weights of a chi-bar-square distribution, and the choice of the method that gives them."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, compiled, in_working_type, ops, route, xp
from ordjax._estimators.linearisation import Cone, LinearCone, ModelCone, OrderCone
from ordjax._inference.chibar import chains, exact_levels
from ordjax._inference.chibar.comparisons import SMALL, few_level_probs
from ordjax._inference.chibar.levels import relative, simulate_levels
from ordjax._inference.chibar.orthants import MAX_EXACT, binding_probs, to_correlation
from ordjax._inference.chibar.pivoting import simulate_binding
from ordjax._inference.simulation.draws import draw_count, frequencies, over_noise
from ordjax._inputs.arrays import is_traced
from ordjax._kernels.batches import Key, simulate_where

# Pivoting is cubic in the constraints. Up to this many, it costs less than an estimator's own solver.
MAX_PIVOTED = 40


class Weights(NamedTuple):
    """`probs[..., i]` is the probability that a fit of noise has `i` more dimensions than the null's model.

    For equal means that is one less than its levels. `draws` `(...)` were simulated, or 0 if none were.
    """

    probs: Array
    draws: Array

    def mean(self) -> Array:
        """The expected number of those dimensions."""
        return (self.probs * np.arange(self.probs.shape[-1], dtype=self.probs.dtype)).sum(axis=-1)


def _completed(probs: Array, needed: Array, simulated: Array | None, draws: int) -> Weights:
    """Exact `probs`, except where simulation was `needed`. Subgroups add an axis that `needed` lacks."""
    if simulated is None:
        return Weights(probs, needed.astype(np.int32))
    needed = needed.reshape(needed.shape + (1,) * (simulated.ndim - needed.ndim))
    return Weights(xp.where(needed, simulated, probs), needed[..., 0] * xp.int32(draws))


@functools.singledispatch
def _weights(cone: Cone, key: Key) -> Weights:
    raise NotImplementedError


def _simulate_order(cone: OrderCone, draws: int, key: Key, weights: Array) -> Array:
    return simulate_levels(cone.order, draws, key, weights)[0]


@compiled
def _of_even_chain(weights: Array) -> tuple[Array, Array, Array]:
    """The level probabilities of equal weights, where they hold, and where quadrature must give others."""
    observed = (weights > 0).sum(axis=-1, dtype=np.int32)
    is_even = ((weights == 0) | (weights >= 1 - 16 * xp.finfo(weights.dtype).eps)).all(axis=-1)
    is_even = is_even | (observed == 0)
    probs = exact_levels.chain_level_probs(observed, weights.shape[-1], weights.dtype)
    return probs, is_even, ~is_even & (observed <= chains.MAX_GROUPS)


def _of_chain(weights: Array) -> tuple[Array, Array]:
    probs, is_even, needed = _of_even_chain(weights)
    if is_traced(needed) or np.any(needed):
        probs = xp.where(needed[..., None], chains.unequal_level_probs(weights, needed), probs)
    return probs, is_even | needed


@_weights.register
def _of_order(cone: OrderCone, key: Key) -> Weights:
    order, weights, size = cone.order, relative(cone.metric), cone.metric.shape[-1]
    no_draws = xp.zeros_like(weights[..., 0], np.int32)
    if order.side:
        observed = (weights > 0).sum(axis=-1, dtype=np.int32)
        return Weights(exact_levels.starshaped_level_probs(observed, size, weights.dtype), no_draws)
    is_chain = size > SMALL and order.as_chain(size) is not None
    probs, is_exact = _of_chain(weights) if is_chain else few_level_probs(order, weights)
    if size <= (chains.MAX_GROUPS if is_chain else SMALL):
        return Weights(probs, no_draws)
    draws = draw_count(size if order.direction else 20 * size)
    simulated = simulate_where(~is_exact, _simulate_order, draws, cone, key, weights)
    return _completed(probs, ~is_exact, simulated, draws)


def _simulate_linear(_: None, draws: int, key: Key, covariance: Array) -> Array:
    return frequencies(simulate_binding(draws, key, covariance), len(covariance), covariance.dtype)


@_weights.register(LinearCone)
@compiled
def _of_linear(cone: LinearCone, key: Key) -> Weights:
    *batch, count, _ = cone.metric.shape
    is_good, dtype = xp.isfinite(cone.metric).all(axis=(-2, -1)), cone.metric.dtype
    covariance = ops.stop_gradient(xp.where(is_good[..., None, None], cone.metric, 0))
    binding, draws = xp.ones((*batch, count + 1), dtype), xp.zeros(batch, np.int32)
    rank = xp.full(batch, cone.dimension or 0, np.int32)
    if count > MAX_EXACT:
        most = draw_count(1 + count**3 // 30)
        simulated = simulate_where(is_good, _simulate_linear, most, None, key, covariance)
        binding, draws = _completed(binding, is_good, simulated, most)
        if cone.dimension is None:
            rank = xp.linalg.matrix_rank(to_correlation(covariance), hermitian=True)
    elif count:
        binding, own_rank = binding_probs(covariance, cone.pattern)
        rank = own_rank if cone.dimension is None else rank
    if not cone.is_polar:  # Each independent constraint that binds costs a dimension.
        lost = rank[..., None] - np.arange((count if cone.dimension is None else cone.dimension) + 1)
        taken = xp.take_along_axis(binding, xp.clip(lost, 0, count), axis=-1)
        binding = xp.where((lost >= 0) & (lost <= count), taken, 0)
    return Weights(xp.where(is_good[..., None], binding, np.nan), draws)


def _simulate_model(cone: ModelCone, draws: int, key: Key, metric: Array) -> Array:
    cone = dataclasses.replace(cone, metric=metric)
    found = over_noise(cone.fit_noise, key, draws, cone.noise_shape(), metric.dtype)
    of_problem = functools.partial(frequencies, most=cone.dimension, dtype=metric.dtype)
    return of_problem(found) if found.ndim == 1 else ops.map(of_problem, found.T)


@_weights.register
def _of_model(cone: ModelCone, key: Key) -> Weights:
    if cone.dimension < chains.MAX_GROUPS and (groups := cone.as_order()) is not None:
        return _of_order(groups, key)
    probs, needed = xp.full(cone.dimension + 1, np.nan, cone.metric.dtype), cone.needed
    is_small = cone.count <= (MAX_PIVOTED if cone.can_pivot else MAX_EXACT)
    if is_small and (linear := cone.as_linear()) is not None:
        exact = _of_linear(linear, key)
        if not cone.has_gaps:
            return exact
        probs, needed = exact.probs, needed & xp.isnan(exact.probs[..., 0])
    draws = draw_count(cone.cost)
    return _completed(
        probs, needed, simulate_where(needed, _simulate_model, draws, cone, key, cone.metric), draws
    )


def mixing_weights(cone: Cone, key: Key, like: Array) -> Weights:
    """The weights for noise projected on a cone, with the shape and the float type of `like` `(...)`.

    They come from a formula or from quadrature where one applies, and otherwise from simulation. No
    derivative passes through, and a metric that is not finite gives NaN.
    """
    with route(cone, key):  # Within a trace, a concrete cone is still a plain call.
        found = _weights(in_working_type(cone, like.dtype), key)
    probs, draws = in_working_type(found, like.dtype)
    return Weights(xp.broadcast_to(probs, (*like.shape, probs.shape[-1])), xp.broadcast_to(draws, like.shape))
