"""The random keys that users pass."""

import jax
import numpy as np


def as_key(key: jax.Array | None) -> jax.Array:
    """A typed key from a typed or a raw one. None gives a fixed seed."""
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if shape == () and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if shape == (2,) and dtype == "uint32":
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one random key, such as jax.random.key(0), or None; got {key!r}.")


def as_generator(key: jax.Array | None) -> np.random.Generator:
    """NumPy's generator, seeded by `key`, for draws that compile nothing. None is `jax.random.key(0)`."""
    return np.random.default_rng([0, 0] if key is None else np.asarray(jax.random.key_data(as_key(key))))
