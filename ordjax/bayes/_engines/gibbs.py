"""Dirichlet masses of cells, given observations that are known only to lie in intervals.

Each iteration has two steps. Data augmentation (Tanner and Wong 1987) deals the observations out among the
cells and draws the masses given those counts, which mixes well if intervals are narrow and hardly at all if
they are wide. There Metropolis steps do, which move mass between two neighbours.
"""

import numpy as np

from ordjax.bayes._engines.quadrature.draws import Draws
from ordjax.bayes._models.masses import Intervals, masses_of

# A random walk in one dimension mixes best with steps of this many standard errors.
_STEP = 2.4
# Steps of EM, which bring the chains near the posterior however many observations there are.
_FIRST_STEPS = 300


def draw_by_gibbs(
    data: Intervals, rng: np.random.Generator, num_warmup: int, num_samples: int, num_chains: int
) -> tuple[Draws, np.ndarray]:
    """Draws `(chain, draw, points)` of the distribution function, and a chain of its Dirichlet prior."""
    cover, counts, size = data.cover, data.counts, data.cover.shape[1]
    # Data that start at the first point, as lifetimes do at 0, leave no mass before it.
    first = int(not cover[:, 0].any())
    prior, shifts = 0.5 * (np.arange(size) >= first), -np.diff(cover).T
    touched = [(rows, shift[rows], counts[rows]) for shift in shifts for rows in [np.flatnonzero(shift)]]
    masses = rng.dirichlet(np.ones(size), num_chains)
    for _ in range(_FIRST_STEPS):
        masses = (masses * (counts / (masses @ cover.T) @ cover) + prior) / (counts.sum() + prior.sum())
    errors = (counts / (masses.mean(0) @ cover.T) ** 2 @ shifts.T**2 + 1) ** -0.5

    draws = np.empty((num_chains, num_warmup + num_samples, size))
    for iteration in range(num_warmup + num_samples):
        shares = masses[:, None] * cover
        masses = rng.gamma(rng.multinomial(counts, shares / shares.sum(-1, keepdims=True)).sum(1) + prior)
        masses /= masses.sum(1, keepdims=True)
        chances = masses @ cover.T
        for cells in (np.arange(first, size - 1, 2), np.arange(first + 1, size - 1, 2)):
            # The prior is uniform in the angle whose squared sine is a cell's share of the pair.
            pair = masses[:, cells] + masses[:, cells + 1]
            angle = np.arcsin(np.sqrt(masses[:, cells] / pair))
            angle += np.minimum(_STEP * errors[cells] / pair, 1) * rng.standard_normal(pair.shape)
            moves, thresholds = (
                pair * np.sin(angle) ** 2 - masses[:, cells],
                -rng.exponential(size=pair.shape),
            )
            for cell, move, threshold in zip(cells, moves.T, thresholds.T, strict=True):
                rows, shift, weights = touched[cell]
                change = move[:, None] * shift
                is_accepted = np.log1p(change / chances[:, rows]) @ weights > threshold
                chances[:, rows] += change * is_accepted[:, None]
                move *= is_accepted
            masses[:, cells] += moves
            masses[:, cells + 1] = np.maximum(masses[:, cells + 1] - moves, 0)
        draws[:, iteration] = masses
    values = draws[:, num_warmup:, :-1].cumsum(-1).clip(0, 1)
    sites = {"mean": values, "log_prior": -np.log(masses_of(values)[..., first:]).sum(-1) / 2}
    from_prior = rng.gamma(prior, size=(1, num_samples, size)).cumsum(-1)
    name = f"Dirichlet(0.5) on {size - first} cells"
    return Draws(sites, name, {}, []), from_prior[..., :-1] / from_prior[..., -1:]
