"""Gauss-Legendre quadrature with running integrals."""

import functools

import numpy as np
from numpy.polynomial import legendre


@functools.cache
def gauss_legendre(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on `[0, 1]`, and the matrix from values at the nodes to integrals up to each node."""
    nodes, weights = legendre.leggauss(count)
    to_series = (np.arange(count) + 0.5)[:, None] * legendre.legvander(nodes, count - 1).T * weights
    running = legendre.legvander(nodes, count) @ legendre.legint(to_series, lbnd=-1)
    return (nodes + 1) / 2, weights / 2, running / 2


@functools.lru_cache(maxsize=64)
def sinc_running(count: int, dtype: np.dtype) -> np.ndarray:
    """The matrix from the masses at equally spaced nodes to the integrals up to each (Stenger 1993).

    It integrates the sinc series, so for a smooth function that vanishes at both ends the error falls
    exponentially with the number of nodes.
    """
    nodes, weights, _ = gauss_legendre(16)
    index = np.arange(count)
    areas = np.append(0, np.cumsum(np.sinc(index[:-1, None] + nodes) @ weights))
    gaps = index - index[:, None]
    return (0.5 + np.sign(gaps) * areas[np.abs(gaps)]).astype(dtype)
