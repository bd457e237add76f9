"""The confidence level that a user asks for."""

import jax
import numpy as np
from jax.typing import ArrayLike

from ordjax._backend import Array
from ordjax._inputs.arrays import as_floats
from ordjax._inputs.checks import Checks


def read_level(checks: Checks, level: ArrayLike, dtype: np.dtype) -> Array:
    """The probability that one end misses. A concrete level is complemented before it is rounded."""
    level = as_floats(level, "level", dtype if isinstance(level, jax.Array) else np.dtype(np.float64))
    if level.ndim:
        raise ValueError(f"level must be one number, but has shape {level.shape}. Use jax.vmap for several.")
    checks.require(
        (level > 0) & (level < 1), "level must lie between 0 and 1. For 95%, pass 0.95.", level=level
    )
    return ((1 - level) / 2).astype(dtype)
