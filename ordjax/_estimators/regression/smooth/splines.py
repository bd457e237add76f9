"""Cubic B-splines whose knots and penalty follow the data.

A spline has the shape of its *control polygon*, which joins its coefficients at the means of their knots
(de Boor 2001, chapter 11). So the cones of broken lines serve, and hold the shape between the data too.

The knots and the penalty are laid out on a scale `u` on which the data are about even: `x` itself, or for
skewed data `asinh((x - centre) / width)`, which is a logarithm far from its centre. The spline stays one in
`x`, since convexity is in `x`.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array
from ordjax._estimators.regression.rows import Basis
from ordjax._inputs.arrays import namespace

_DEGREE = 3
# There are this many coefficients for each fourth root of the distinct values, within limits. The penalty
# sets the smoothness, but tests leave it out, and a small study cannot spare many degrees of freedom for
# them.
_SIZE_FACTOR, _LEAST_SIZE, _MOST_SIZE = 3.5, 10, 20
# Data whose correlation with their ranks is above this are even enough. Normal data have 0.977.
_EVEN = 0.96
# The scale is chosen on this many quantiles.
_QUANTILES = 201


class Spline(NamedTuple):
    """The `knots`, a point for each coefficient (`sites`), the polygon's `nodes`, and the `roughness`.

    The last is a matrix whose product with the coefficients gives the polygon's weighted second differences.
    """

    knots: np.ndarray
    sites: np.ndarray
    nodes: np.ndarray
    roughness: np.ndarray


def _even_scale(x: np.ndarray) -> tuple[float, float]:
    """The centre and the width with which the sorted, distinct `x` are most nearly linear in their ranks."""
    x = x[np.linspace(0, len(x) - 1, min(len(x), _QUANTILES)).round().astype(int)]
    # At the first width the scale is linear to rounding, and the last is far below any gap that matters.
    widths = np.geomspace(x[-1], max(np.diff(x).min(), 1e-12 * x[-1]) / 2, 40)
    scales = np.array([(0, 1e8 * x[-1]), *itertools.product((0, np.median(x), x[-1]), widths)])
    u, ranks = np.arcsinh((x - scales[:, :1]) / scales[:, 1:]), np.arange(len(x)) - (len(x) - 1) / 2
    correlation = u @ ranks / (len(x) * u.std(axis=1) * ranks.std())
    return tuple(scales[0 if correlation[0] > _EVEN else correlation.argmax()])


def spline_for(x: np.ndarray, *, is_curved: bool) -> Spline:
    """The spline for sorted, distinct `x` from zero. A line in `u`, or if curved in `x`, is not rough."""
    centre, width = _even_scale(x)
    u, size = (
        np.arcsinh((x - centre) / width),
        int(np.clip(_SIZE_FACTOR * len(x) ** 0.25, _LEAST_SIZE, _MOST_SIZE)),
    )
    is_few = len(x) <= size  # Then each value is a site, and each gap is cut into equal parts.
    ranks = np.linspace(0, len(x) - 1, (len(x) - 1) * -((1 - size) // (len(x) - 1)) + 1 if is_few else size)
    sites = np.interp(ranks, np.arange(len(x)), u)
    sites = sites if is_few else (sites + np.linspace(u[0], u[-1], size)) / 2
    sites = centre + width * np.sinh(sites)
    sites[:: (len(sites) - 1) // (len(x) - 1 if is_few else 1)] = x if is_few else x[[0, -1]]

    def means(values: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(values[1:-1], _DEGREE).mean(axis=-1)

    knots = np.pad(np.r_[0, means(sites), x[-1]], _DEGREE, "edge")
    nodes = means(knots)
    even = np.arcsinh((nodes - centre) / width)
    straight = nodes if is_curved else even
    slopes = np.diff(np.eye(len(nodes)), axis=0) / np.diff(straight)[:, None]
    # These weights make the sum of squares an integral over `u`.
    weights = (straight[2:] - straight[:-2]) / (even[2:] - even[:-2]) ** 1.5
    roughness = np.diff(slopes, axis=0) * weights[:, None]
    return Spline(knots, sites, nodes, roughness / np.linalg.norm(roughness, 2))


def b_splines(knots: np.ndarray, x: Array) -> Basis:
    """The basis at `x` `(n,)`, which may be traced, by de Boor's recursion. Beyond the knots it is flat."""
    arrays = namespace(x)
    at = arrays.asarray(knots, x.dtype)
    x = arrays.where(x < 0, 0, arrays.where(x > at[-1], at[-1], x))
    first = arrays.searchsorted(at[_DEGREE + 1 : -_DEGREE - 1], x, side="right")
    near, values = [at[first + step] for step in range(2 * _DEGREE + 1)], [1 + 0 * x]
    for degree in range(1, _DEGREE + 1):
        spans = zip(values, near[_DEGREE + 1 - degree :], near[_DEGREE + 1 :], strict=False)
        rising = [value * ((x - low) / (high - low)) for value, low, high in spans]
        values = [a + b - c for a, b, c in zip([0, *rising], [*values, 0], [*rising, 0], strict=True)]
    return Basis(first.astype(np.int32), arrays.stack(values[1:], axis=-1))
