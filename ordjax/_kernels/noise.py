"""Normal noise that is the same in a plain call and in a trace, although the plain call compiles nothing."""

from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, on_host, on_xla, ops
from ordjax._inputs.keys import as_key

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def _threefry(key: np.ndarray, counters: np.ndarray) -> np.ndarray:
    """The two words `(2, n)` of Threefry-2x32 (Salmon et al. 2011), which is JAX's default generator."""
    words = [*key, key[0] ^ key[1] ^ np.uint32(_PARITY)]
    left, right = np.full_like(counters, words[0]), counters + words[1]
    for cycle in range(1, 6):
        for bits in _ROTATIONS[1 - cycle % 2]:
            left = left + right
            right = (right << bits | right >> (32 - bits)) ^ left
        left, right = left + words[cycle % 3], right + words[(cycle + 1) % 3] + np.uint32(cycle)
    return np.stack([left, right])


def _by_jax(key: Any, index: Any, size: int) -> Array:
    # Drawn in float32, so that both precisions see the same noise.
    return jax.random.normal(jax.random.fold_in(as_key(key), index), (size,), np.float32)


def normal_noise(key: Any, index: Any, size: int) -> Array:
    """The `index`-th `size` standard normal draws from `key`."""
    config: Any = jax.config
    generator = config.jax_default_prng_impl if key is None else str(jax.random.key_impl(as_key(key)))
    if not (on_host() and generator == "threefry2x32" and config.jax_threefry_partitionable):
        return on_xla(_by_jax, key, index, size)
    seed = np.zeros(2, np.uint32) if key is None else np.asarray(jax.random.key_data(as_key(key)))
    left, right = _threefry(
        _threefry(seed, np.array([index], np.uint32))[:, 0], np.arange(size, dtype=np.uint32)
    )
    return ops.ndtri((((left ^ right) >> 9) + 0.25) * 2.0**-23)
