"""The moments, quantiles and distribution function of each mean, from an integral."""

from typing import Any

import numpy as np

from ordjax._backend import Array, compiled, ops, xp
from ordjax._inputs.checks import nan_if
from ordjax.bayes._engines.quadrature.bases import Conjugate
from ordjax.bayes._engines.quadrature.cells import rises, tilted_cdf, tilted_moments, tilted_quantile
from ordjax.bayes._engines.quadrature.grid import Axis
from ordjax.bayes._engines.quadrature.sweeps import Integral, Integrand


@compiled
def marginal_quantiles(axis: Axis, nodes: Array, log_marginals: Array, masses: Array, levels: Array) -> Array:
    totals, slopes = xp.cumsum(masses, axis=-1), rises(log_marginals)
    nodes = xp.broadcast_to(nodes[..., None, :], log_marginals.shape)

    def at(level: Array) -> Array:
        target = xp.maximum(level, 1e-30) * totals[..., -1:]
        cell = xp.clip((totals < target).sum(axis=-1, keepdims=True, dtype=np.int32), 1, nodes.shape[-1] - 1)
        below, mass, rise, left, right = (
            xp.take_along_axis(values, cell - 1, axis=-1)
            for values in (totals, masses[..., 1:], slopes, nodes, nodes[..., 1:])
        )
        fraction = tilted_quantile(rise, xp.clip((target - below) / xp.maximum(mass, 1e-35), 0, 1))
        return Axis(*(part[..., None] for part in axis)).mean((left + fraction * (right - left))[..., 0])

    return ops.vmap(at)(levels.ravel()).reshape(levels.shape + masses.shape[:-1])


@compiled
def marginal_cdfs(axis: Axis, nodes: Array, log_marginals: Array, masses: Array, points: Array) -> Array:
    totals, slopes = xp.cumsum(masses, axis=-1), rises(log_marginals)

    def at(point: Array) -> Array:
        is_inside = (point > axis.low) & (point < axis.high)
        position = axis.position(xp.where(is_inside, point, axis.mean(nodes[..., 1])))[0][..., None]
        position = xp.clip(position, nodes[..., :1], nodes[..., -1:])
        cell = xp.clip((nodes < position).sum(axis=-1, keepdims=True, dtype=np.int32), 1) - 1
        left, right = (xp.take_along_axis(nodes, cell + side, axis=-1) for side in (0, 1))
        cell = xp.broadcast_to(cell[..., None], (*masses.shape[:-1], 1))
        below, mass, rise = (
            xp.take_along_axis(values, cell, axis=-1)[..., 0] for values in (totals, masses[..., 1:], slopes)
        )
        share = tilted_cdf(rise, (position - left) / (right - left))
        inside = xp.minimum((below + mass * share) / totals[..., -1], 1)
        found = xp.where(is_inside[..., None], inside, (point >= axis.high)[..., None])
        return nan_if(found, xp.isnan(point) | xp.isnan(nodes[..., 0]))

    return ops.vmap(at)(points.ravel()).reshape(points.shape + masses.shape[:-1])


def _moments(integrand: Integrand, integral: Integral) -> tuple[Array, Array]:
    """Each marginal's mean and standard deviation, with the mean as a parabola across each cell."""
    nodes, means, masses = integral.grid.nodes, integral.means, integral.masses
    change = xp.diff(means)
    bulge = 4 * (integrand.axis.mean((nodes[1:] + nodes[:-1]) / 2) - means[:-1]) - 2 * change
    centre, spread = tilted_moments(rises(integral.log_marginals))
    # Distances from a node near the mode keep the digits that the means have in common.
    origin = means[xp.argmax(integral.log_marginals, axis=-1)][:, None]
    inner = means[:-1] - origin + change * centre + bulge * (centre * (1 - centre) - spread)
    distances = xp.concatenate([means[0] - origin, inner, means[-1] - origin], axis=-1)
    shift = (masses * distances).sum(axis=-1, keepdims=True)
    variance = (masses * (distances - shift) * (distances - shift)).sum(axis=-1)
    variance = variance + (masses[:, 1:-1] * change * change * spread).sum(axis=-1)
    return (origin + shift)[:, 0], xp.sqrt(variance)


def marginals(integrand: Integrand, integral: Integral) -> dict[str, Any]:
    """The array fields of a `Posterior` that one integral gives; `log_evidence` lacks its constants."""
    mean, sd = _moments(integrand, integral)
    bad = ~(xp.abs(integral.log_evidence) < 1e29) | xp.isnan(mean).any()
    steps, firsts = integral.steps, integral.firsts
    if steps is None or firsts is None:
        steps, firsts = xp.ones_like(mean[1:]), (xp.arange(len(mean)) == 0).astype(mean.dtype)
    return {
        "step_probability": nan_if(steps, bad),
        "first_step_probability": nan_if(firsts[:-1], bad),
        "equal_probability": nan_if(firsts[-1], bad, axes=0),
        "mean": nan_if(mean, bad),
        "sd": nan_if(sd, bad),
        "log_evidence": nan_if(integral.log_evidence, bad, axes=0),
        "_base": integrand.base if isinstance(integrand.base, Conjugate) else None,
        "_axis": integrand.axis,
        "_nodes": nan_if(integral.grid.nodes, bad),
        "_log_marginals": integral.log_marginals,
        "_masses": integral.masses,
    }
