"""Random counts and shuffles: NumPy's in a plain call, which compiles nothing, and JAX's in a trace."""

import jax
import jax.numpy as jnp
import numpy as np

from ordjax._backend import Array, ops, xp

# NumPy's hypergeometric draws refuse a population of this size.
_NUMPY_POPULATION = 10**9
# A round leaves about the root of the units open, so this only stops a loop on NaN.
_MAX_ROUNDS = 200


class Source:
    """A `Splitter` for the families. Its draws have the shape and the float type of the first argument."""

    def part(self, index: Array | int) -> "Source":
        """An independent source for each `index`."""
        raise NotImplementedError

    def binomial(self, trials: Array, probability: Array) -> Array:
        raise NotImplementedError

    def beta(self, like: Array, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def shuffles(self, values: Array, is_moved: Array, count: int) -> Array:
        """`count` copies of `values` `(n,)`, whose first entries, those that `is_moved`, change places."""
        raise NotImplementedError

    def hypergeometric(self, sample: Array, own: Array, rest: Array) -> Array:
        """Give all units uniform marks, and close in on the `sample` smallest by binomial draws."""

        def is_open(state: tuple[Array, ...]) -> Array:
            _, _, wanted, own, rest = state
            return (wanted > 0) & (own > 0) & (rest > 0) & (wanted < own + rest)

        def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
            index, taken, wanted, own, rest = state
            share = xp.where(is_open(state), wanted / (own + rest), 0)
            low_own, low_rest = self.part(index).binomial(xp.stack([own, rest]), share)
            fits = low_own + low_rest <= wanted
            return (
                index + 1,
                xp.where(fits, taken + low_own, taken),
                xp.where(fits, wanted - low_own - low_rest, wanted),
                xp.where(fits, own - low_own, low_own),
                xp.where(fits, rest - low_rest, low_rest),
            )

        zero = xp.zeros_like(sample)
        _, taken, wanted, own, _ = ops.while_loop(
            lambda state: is_open(state).any() & (state[0] < _MAX_ROUNDS),
            narrow,
            (xp.int32(0), zero, sample, own + zero, rest + zero),
        )
        return taken + xp.minimum(wanted, own)


class NumPySource(Source):
    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def part(self, index: Array | int) -> Source:
        return self

    def binomial(self, trials: Array, probability: Array) -> Array:
        return self._rng.binomial(trials.astype(np.int64), probability).astype(float)

    def beta(self, like: Array, a: Array, b: Array) -> Array:
        return self._rng.beta(a, b, like.shape)

    def shuffles(self, values: Array, is_moved: Array, count: int) -> Array:
        copies = np.tile(values, (count, 1))
        moved = copies[:, : is_moved.sum()]
        self._rng.permuted(moved, axis=1, out=moved)
        return copies

    def hypergeometric(self, sample: Array, own: Array, rest: Array) -> Array:
        if np.max(own + rest) >= _NUMPY_POPULATION:
            return super().hypergeometric(sample, own, rest)
        return self._rng.hypergeometric(*(x.astype(np.int64) for x in (own, rest, sample))).astype(float)


class JaxSource(Source):
    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def part(self, index: Array | int) -> Source:
        return JaxSource(jax.random.fold_in(self._key, index))

    def binomial(self, trials: Array, probability: Array) -> Array:
        return jax.random.binomial(self._key, trials, probability, dtype=trials.dtype)

    def beta(self, like: Array, a: Array, b: Array) -> Array:
        return jax.random.beta(self._key, a, b, like.shape, like.dtype)

    def shuffles(self, values: Array, is_moved: Array, count: int) -> Array:
        marks = jax.random.bits(self._key, (count, len(values)), np.uint32) >> 1
        return values[jnp.argsort(jnp.where(is_moved, marks, np.uint32(1 << 31)), axis=-1)]
