"""Level probabilities that have a formula.

Entry `l - 1` is the probability that the fit of pure normal noise takes `l` distinct values.
"""

import numpy as np

from ordjax._backend import Array, ops, xp

# More levels than this on a chain of equal weights are less likely than the smallest float.
CHAIN_LEVELS = 320


def chain_level_probs(observed: Array, size: int, dtype: np.dtype) -> Array:
    """For `observed` equal weights on a chain: Stirling numbers of the first kind over `observed!`."""
    groups = xp.arange(1, size + 1, dtype=dtype)

    def next_level(probs: Array, _: None) -> tuple[Array, Array]:
        # P(l + 1; k) is the sum of P(l; j) over j < k, divided by k.
        return xp.append(0, xp.cumsum(probs[:-1])).astype(dtype) / groups, probs[observed - 1]

    _, probs = ops.scan(next_level, 1 / groups, length=min(size, CHAIN_LEVELS))
    return xp.pad(xp.moveaxis(probs, 0, -1), [(0, 0)] * observed.ndim + [(0, size - len(probs))])


def starshaped_level_probs(observed: Array, size: int, dtype: np.dtype) -> Array:
    """The contrasts of a starshaped order are independent, so each binds with probability one half."""
    contrasts, free = (observed[..., None] - 1).astype(dtype), xp.arange(size, dtype=dtype)
    log_weights = -ops.lgamma(free + 1) - ops.lgamma(xp.maximum(contrasts - free, 0) + 1)
    return ops.softmax(xp.where(free <= contrasts, log_weights, -np.inf), axis=-1)
