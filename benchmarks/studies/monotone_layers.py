"""Four monotone output layers, trained by Adam from random starts, for docs/pipelines.md. It needs Optax.

A calibration layer maps 12 bins of a score to logits, and its least loss is that of the isotonic fit. A small
network has heads for the nine deciles, and its least loss is that of the true ones. The table has the median
and the worst excess over those, in percent, and the median's standard error by the bootstrap.

    python benchmarks/studies/monotone_layers.py [starts]
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

import ordjax as oj

STEPS, BATCH, HIDDEN = 600, 32, 8
LEVELS = np.arange(1, 10) / 10
LAYERS = {
    "pava, exact": oj.pava,
    "pava, straight-through": functools.partial(oj.pava, gradient="straight_through"),
    "sort": jnp.sort,
    "cumulative softplus": lambda x: jnp.concat([x[..., :1], jax.nn.softplus(x[..., 1:])], axis=-1).cumsum(
        -1
    ),
}
# Of 200 outcomes in each bin. The true curve is flat in the middle, so the best fit has ties.
TRUTH = np.array([0.05, 0.1, 0.2, 0.4, 0.4, 0.4, 0.4, 0.4, 0.6, 0.8, 0.9, 0.95])
FREQUENCIES = np.random.default_rng(0).binomial(200, TRUTH) / 200


def trained(loss, parameters, key):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))

    def step(state, key):
        updates, memory = optimiser.update(jax.grad(loss)(state[0], key), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    return jax.lax.scan(step, (parameters, optimiser.init(parameters)), jax.random.split(key, STEPS))[0][0]


def calibration(layer, key):
    def log_loss(logits):
        return optax.sigmoid_binary_cross_entropy(logits, FREQUENCIES).mean()

    found = trained(lambda x, _: log_loss(layer(x)), jax.random.normal(key, TRUTH.shape), key)
    return log_loss(layer(found)) / log_loss(jax.scipy.special.logit(oj.pava(FREQUENCIES))) - 1


def quantile_heads(layer, key):
    def pinball(quantiles, key, size):
        x, noise = jax.random.normal(key, (2, size, 1))
        errors = true_quantiles(x, noise) - quantiles(x)
        return jnp.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()

    def true_quantiles(x, z=None):
        return jnp.sin(x) + (0.2 + jax.nn.sigmoid(2 * x)) * (special.ndtri(LEVELS) if z is None else z)

    def network(parameters):
        slopes, shifts, heads, biases = parameters
        return lambda x: layer(jnp.tanh(x * slopes + shifts) @ heads / HIDDEN**0.5 + biases)

    shapes = (HIDDEN,), (HIDDEN,), (HIDDEN, len(LEVELS)), LEVELS.shape
    start = list(map(jax.random.normal, jax.random.split(key, 4), shapes))
    found, test = trained(lambda x, key: pinball(network(x), key, BATCH), start, key), jax.random.key(1)
    return pinball(network(found), test, 5000) / pinball(true_quantiles, test, 5000) - 1


def main(starts=100):
    keys, random = jax.random.split(jax.random.key(0), starts), np.random.default_rng(0)
    for task in (calibration, quantile_heads):
        for name, layer in LAYERS.items():
            excess = 100 * np.asarray(jax.jit(jax.vmap(functools.partial(task, layer)))(keys))
            error = np.median(random.choice(excess, (200, starts)), axis=-1).std()
            print(
                f"{task.__name__}, {name}: {np.median(excess):.3f} ± {error:.3f}, worst {excess.max():.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
