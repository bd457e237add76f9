"""`project` under `jit` on partial orders and on the unimodal one, beside Clarabel."""

import functools
from collections.abc import Iterator

import clarabel
import numpy as np
from harness import Row, duration, jitted, seconds, speedup
from scipy import optimize, sparse

import ordjax as oj


def for_clarabel(order, y, weights):
    """The quadratic programme. Building it is not timed."""
    identity, edges = sparse.eye(len(y), format="csr"), order.edges(len(y))
    differences = (identity[edges[:, 0]] - identity[edges[:, 1]]).tocsc()
    cones = [clarabel.NonnegativeConeT(len(edges))]
    return sparse.diags(weights, format="csc"), -weights * y, differences, np.zeros(len(edges)), cones


def by_clarabel(programmes, tol=None):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tol is not None:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        # With its default steps it can stall far from the answer.
        settings.max_step_fraction = 0.9
    return [clarabel.DefaultSolver(*programme, settings).solve().x for programme in programmes]


def compare(case, order, y, weights, at_least=None):
    """The ratio of the times, once the fit has proved feasible and no less accurate than Clarabel's."""
    project = functools.partial(oj.project, order=order)
    compiled, plain = jitted(project, y, weights), functools.partial(project, y, weights)
    y, weights = np.atleast_2d(y, weights)
    fitted = np.atleast_2d(compiled())
    # Clarabel cannot search for a peak, so it is given the one that ordjax found.
    shapes = [oj.orders.umbrella(row.argmax()) if order == "unimodal" else order for row in fitted]
    programmes = list(map(for_clarabel, shapes, y, weights))
    ours = seconds(compiled)
    theirs = seconds(lambda: len(by_clarabel(programmes)), min_repeats=1)

    sample = programmes[:200]
    fitted, observed = fitted[: len(sample)], weights[: len(sample)] > 0
    exact = np.array(by_clarabel(sample, 1e-14))
    our_error, their_error = (abs(x - exact)[observed].max() for x in (fitted, by_clarabel(sample)))
    violation = max((programme[2] @ row).max() for programme, row in zip(sample, fitted, strict=True))
    if not (our_error <= their_error and violation <= 0):
        raise RuntimeError(
            f"{case}: the error is {our_error:.1e}, and Clarabel's {their_error:.1e}. "
            f"The order is broken by {violation:.1e}."
        )
    detail = f"within {our_error:.0e} of a tight solve, Clarabel within {their_error:.0e}"
    detail += f"; a plain call takes {duration(seconds(plain))}"
    return speedup(f"project, {case}", ours, "Clarabel", theirs, at_least=at_least, detail=detail)


def noisy(rng, truth):
    weights = rng.uniform(0.5, 2, truth.shape)
    return truth + rng.normal(size=truth.shape) / np.sqrt(weights), weights


def plane(side):
    return np.add.outer(*[np.linspace(0, 3, side)] * 2).ravel()


def dominance(rng, size):
    """The order of random points in the plane, which is that of a regression on two covariates."""
    points = rng.uniform(0, 3, (size, 2))
    order = oj.orders.dag(np.argwhere((points[:, None] < points).all(axis=-1)))
    # Clarabel would be slowed by the implied pairs.
    return oj.orders.dag(order.covers(size)), points.sum(axis=1)


def run() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    grid, truth = oj.orders.grid(100, 100), plane(100)
    y, weights = noisy(rng, truth)
    yield compare("grid of 100 × 100", grid, y, weights, at_least=1)
    yield compare("grid of 100 × 100, no trend", grid, y - truth, weights, at_least=1)
    sparse_weights = weights * (rng.random(len(y)) < 0.5)
    yield compare("grid of 100 × 100, half the cells empty", grid, y, sparse_weights, at_least=1)
    yield compare("2,000 grids of 4 × 4", oj.orders.grid(4, 4), *noisy(rng, np.tile(plane(4), (2000, 1))))

    for side in (100, 316, 1000):
        y, weights = noisy(rng, plane(side))
        ours = seconds(jitted(functools.partial(oj.project, order=oj.orders.grid(side, side)), y, weights))
        theirs = seconds(lambda y=y, weights=weights: optimize.isotonic_regression(y, weights=weights).x)
        yield speedup(f"project, grid of side {side:,}", ours, "SciPy's chain", theirs, at_least=0.1)

    order, truth = dominance(rng, 2000)
    yield compare("dag of 2,000 points in the plane", order, *noisy(rng, truth))

    size = 100_000
    hill = noisy(rng, 3 - abs(np.linspace(-3, 3, size)))
    yield compare("umbrella of 100,000", oj.orders.umbrella(size // 2), *hill)
    yield compare("unimodal of 100,000, Clarabel given the peak", "unimodal", *hill)
    yield compare("tree of 10,000", oj.orders.tree(), *noisy(rng, np.linspace(0, 3, 10_000)))
