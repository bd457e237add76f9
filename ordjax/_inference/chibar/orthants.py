"""Which of a few linear constraints bind when normal noise is projected on them, by quadrature.

The set `B` binds with probability `F(B) G(B)`: that the other constraints are positive given those in `B`,
and that the multipliers of `B` are positive (Kudo 1963). With `θ(a, b | B)` the arcsine of a partial
correlation, Plackett's (1954) identity for these two orthants reads

    2π dF(B) = Σ F(B + a + b) dθ(a, b | B),        2π dG(B) = -Σ G(B - a - b) dθ(a, b | B - a - b).

Both are integrated along the covariances `V + εI`, from independence at `ε = ∞` down to `ε = 0`. The minors
of that matrix are polynomials in `ε`, so a singular `V` needs only its zero minors to be exactly zero. A set
is numbered by its bits.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._inference.chibar.quadrature import gauss_legendre
from ordjax._kernels.arithmetic import times
from ordjax._kernels.batches import in_chunks

# Nodes `s`, and `ε / (1 + ε)` as a polynomial in `s²`: they crowd near zero as far as the type allows.
_PATH = {"float64": (56, (0, 0, 0, 1)), "float32": (32, (0, 0.02, 0.98))}
# A correlation matrix is singular if its least eigenvalue is below about this many roundings.
_ROUNDINGS = 8
# Quadrature doubles its cost with each constraint.
MAX_EXACT = 8


class _Sets(NamedTuple):
    """Index tables for all sets of some constraints, and for the angles `θ(a, b | given)`, pair by pair."""

    size: np.ndarray
    without: np.ndarray
    a: np.ndarray
    b: np.ndarray
    given: np.ndarray


@functools.cache
def _sets(count: int) -> _Sets:
    every, bit = np.arange(2**count), 1 << np.arange(count)
    pairs = itertools.combinations(range(count), 2)
    angles = [(a, b, given) for a, b in pairs for given in every[every & (bit[a] | bit[b]) == 0]]
    size = (every[:, None] & bit > 0).sum(axis=-1)
    # JAX remembers the type that it gave an array, so a cached one must suit both precisions.
    tables = size, every[:, None] & ~bit, *np.reshape(angles, (-1, 3)).T
    return _Sets(*(table.astype(np.int32) for table in tables))


def to_correlation(covariance: Array) -> Array:
    """The correlation matrix, with a row of zeros for a constraint without variance."""
    variance = xp.diagonal(covariance, axis1=-2, axis2=-1)
    scale = xp.sqrt(xp.where(variance > 0, variance, 1))
    return covariance / scale[..., :, None] / scale[..., None, :]


def _minors(correlation: Array) -> tuple[Array, Array]:
    """For `(n, q, q)`: each set's determinant `(n, 2^q)`, and the covariances given it `(n, 2^q, q, q)`."""
    given, determinants = correlation[:, None], xp.ones_like(correlation[:, 0, :1])
    for last in range(correlation.shape[-1]):
        row, pivot = given[..., last, :], xp.maximum(given[..., last, last], 0)
        slopes = row / xp.where(pivot > xp.finfo(pivot.dtype).eps, pivot, np.inf)[..., None]
        given = xp.concatenate([given, given - slopes[..., :, None] * row[..., None, :]], axis=1)
        determinants = xp.concatenate([determinants, determinants * pivot], axis=1)
    return determinants, given


def _ranks(determinants: Array, sets: _Sets) -> Array:
    """The size of the largest independent part of each set."""
    floor = _ROUNDINGS * xp.finfo(determinants.dtype).eps * determinants[:, sets.without].sum(axis=-1)
    is_regular, ranks = determinants > floor, xp.zeros(determinants.shape, np.int32)
    for size in range(1, sets.without.shape[-1] + 1):
        (members,) = np.nonzero(sets.size == size)
        parts = ranks[:, sets.without[members][sets.without[members] != members[:, None]].reshape(-1, size)]
        grows = is_regular[:, members] & (parts.min(axis=-1) == size - 1)
        ranks = ops.at(ranks)[:, members].set(parts.max(axis=-1) + grows)
    return ranks


@functools.cache
def _path(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrices from the minors of `V` to those of `V + εI`, and to their slopes; and one that integrates.

    A minor of a set is divided by `sqrt(ε)` for each member, which keeps it in range and changes no angle.
    A slope is in `log ε` before that division, so it has no constant term that would have to cancel.
    """
    nodes, coefficients = _PATH[dtype.name]
    position, weights, running = gauss_legendre(nodes)
    curve = np.polynomial.Polynomial(coefficients)(np.polynomial.Polynomial([0, 0, 1]))
    near = curve(1 - position)
    ridge, log_slope = near / (1 - near), -curve.deriv()(1 - position) / near / (1 - near)
    every, size = np.arange(2**count), _sets(count).size
    exponent = (size / 2 - size[:, None])[..., None]
    values = np.where((every[:, None] & ~every == 0)[..., None], ridge**exponent, 0)
    integrate = np.vstack([running, weights]) * log_slope / (2 * math.pi)
    flat = (
        x.reshape(len(every), -1).astype(dtype) for x in (values, values * (size - size[:, None])[..., None])
    )
    return *flat, integrate.T.astype(dtype)  # type: ignore[return-value]


def _times(rows: Array, matrix: np.ndarray) -> Array:
    product = times(rows.reshape(-1, len(matrix)), matrix)
    return product.reshape(*rows.shape[:-1], matrix.shape[-1])


def _angle_slopes(determinants: Array, cross: Array, count: int) -> Array:
    """`dθ / d log ε` at the nodes, `(n, angles, nodes)`, from the principal and the off-diagonal minors."""
    sets, rows = _sets(count), len(cross)
    minor, slope = (
        _times(determinants, x).reshape(rows, 2**count, -1) for x in _path(count, cross.dtype)[:2]
    )
    cross = cross.reshape(rows, -1, 2 ** (count - 2))
    off, off_slope = (
        _times(cross, x).reshape(rows, len(sets.a), -1) for x in _path(count - 2, cross.dtype)[:2]
    )
    root_ridge = _path(1, cross.dtype)[0].reshape(2, 2, -1)[0, 1]
    growth, inverse_root = slope / minor / 2, ops.rsqrt(minor)
    with_a, with_b = sets.given | 1 << sets.a, sets.given | 1 << sets.b
    top = off_slope - off * (growth[:, with_a] + growth[:, with_b])
    return top * (inverse_root / root_ridge)[:, sets.given] * inverse_root[:, with_a | with_b]


def _orthants(slopes: Array, own: np.ndarray, smaller: np.ndarray, count: int) -> Array:
    """Each set's orthant probability, where angle `i` joins the set `own[i]` to the set `smaller[i]`."""
    size, integrate = _sets(count).size, _path(count, slopes.dtype)[2]
    start = (0.5**size).astype(slopes.dtype)
    probs = xp.broadcast_to(start, (len(slopes), len(size)))
    along: dict[int, Array] = {}
    for members in range(2, count + 1):
        (found,) = np.nonzero(size[own] == members)
        angles = found[np.argsort(own[found], kind="stable")].reshape(-1, math.comb(members, 2))
        if members < 4:
            rates = slopes[:, angles].sum(axis=2) * 0.5 ** (members - 2)
        else:
            place = np.searchsorted(np.nonzero(size == members - 2)[0], smaller[angles])
            rates = xp.einsum(
                "nspt,nspt->nst", slopes[:, angles], along[members - 2][:, place], precision="highest"
            )
        values = 0.5**members + _times(rates, integrate)
        along[members] = values[..., :-1]
        probs = ops.at(probs)[:, own[angles[:, 0]]].set(values[..., -1])
    return probs


def _binding_probs(covariance: Array, pattern: Array | None = None) -> tuple[Array, Array]:
    count, dtype = covariance.shape[-1], covariance.dtype
    sets, is_own = _sets(count), np.eye(count, dtype=bool)

    # A constraint without variance would cost digits, so independent noise that adds no rank stands in.
    def minors_of(matrix: Array) -> tuple[Array, Array]:
        return _minors(xp.where(is_own, 1, to_correlation(matrix)))

    determinants, given = minors_of(covariance)
    ranks = _ranks(determinants if pattern is None else minors_of(pattern)[0], sets)
    is_free, is_member = ranks == sets.size, sets.without != np.arange(2**count)[:, None]
    is_void = xp.diagonal(covariance if pattern is None else pattern, axis1=-2, axis2=-1) <= 0
    ranks = ranks - (is_void[:, None] & is_member).sum(axis=-1, dtype=np.int32)
    probs = xp.full(determinants.shape, 0.5**count, dtype)
    if count > 1:
        with_a, with_b = sets.given | 1 << sets.a, sets.given | 1 << sets.b
        determinants = xp.where(is_free, determinants, 0)
        cross = determinants[:, sets.given] * given[:, sets.given, sets.a, sets.b]
        slopes = _angle_slopes(
            determinants, xp.where(is_free[:, with_a] & is_free[:, with_b], cross, 0), count
        )
        both, everything = with_a | with_b, 2**count - 1
        slack = _orthants(slopes, everything - sets.given, everything - both, count)
        probs = slack[:, ::-1] * _orthants(-slopes, both, sets.given, count)
    probs = xp.where(ranks[:, None] == np.arange(count + 1)[:, None], probs[:, None], 0).sum(axis=-1)
    probs = xp.maximum(probs, 0)
    return probs / probs.sum(axis=-1, keepdims=True), ranks[:, -1]


def binding_probs(covariance: Array, pattern: Array | None = None) -> tuple[Array, Array]:
    """The probabilities `(..., q + 1)` that the binding constraints have each rank, and the rank of them all.

    Args:
        covariance: Of at most `MAX_EXACT` constraints' values, `(..., q, q)`. It may be singular.
        pattern: A well-scaled covariance with the same linear dependences, from which to read them.
    """
    count = covariance.shape[-1]
    arrays = [covariance] if pattern is None else [covariance, xp.broadcast_to(pattern, covariance.shape)]
    return in_chunks(_binding_probs, arrays, axes=2, cost=4 * count**2 * 2**count)
