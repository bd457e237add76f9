"""Columns in which a solver keeps its digits beside far-out rows."""

import numpy as np

# The bulk of a design is this share of its rows, nearest to the centre.
_BULK = 0.75
# If a combination of orthonormal columns has a standard deviation below the first of these in the bulk, a few
# far-out rows carry it. Below the second it is constant there but for rounding, as a rare label's column is.
_NARROW, _CONSTANT = 0.05, 1e-9
# More columns than this are a factor's, and not worth a decomposition.
_MAX_RECENTRED = 400


def recentring(columns: np.ndarray) -> np.ndarray | None:
    """Return the `(p, p)` factor that standardises the columns in the bulk, if far-out rows call for it.

    Centred on a mean that one far-out value sets, a column is nearly constant in all other rows. Once that
    row has lost its weight, the normal equations cannot tell the column from the intercept.
    """
    count, width = int(_BULK * len(columns)), columns.shape[1]
    if not 1 < width < min(count, _MAX_RECENTRED):
        return None
    bulk = columns[np.argpartition(np.einsum("np,np->n", columns, columns), count)[:count], 1:]
    centre = bulk.mean(axis=0)
    _, spreads, axes = np.linalg.svd(np.linalg.qr(bulk - centre, mode="r") / count**0.5)
    is_constant = spreads < _CONSTANT
    if (is_constant | (spreads > _NARROW)).all():
        return None
    factor = np.eye(width)
    factor[1:, 1:] = axes.T / np.where(is_constant, 1, spreads)
    # Centring a constant would leave only its rounding, which a solver would take for data.
    factor[0, 1:] = is_constant - centre @ factor[1:, 1:]
    return factor
