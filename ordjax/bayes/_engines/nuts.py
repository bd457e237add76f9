"""NumPyro's NUTS kernel, with one program for all data sets of a shape, and the diagnosis of its draws."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from numpyro.distributions import biject_to
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo, constrain_fn, potential_energy
from tqdm.auto import tqdm

from ordjax._backend import Array, float64_on_cpu, ops, route
from ordjax.bayes._engines.compiling import quickly_compiled
from ordjax.bayes._models.model import REPORTED_SITES, Model

_MAX_TREE_DEPTH = 10
_TARGET_ACCEPTANCE = 0.9
# Iterations between two returns to Python, which moves the progress bar and can be interrupted.
_STRIDE = 50
# After a divergence, all draws are made again with the step size times this, at most twice.
_RETRY_FACTOR = 0.4
_STARTS_TRIED = 100
_FIRST_STEP_SIZE = 0.1
# The energy of a state that has not met the model yet.
_UNSTARTED = 1e100
# Beyond these, the 2.5% and 97.5% quantiles of the draws are too rough to report without an alert.
_MAX_R_HAT, _MIN_ESS = 1.02, 200


class Chains(NamedTuple):
    """Draws of the model's reported sites, and the sampler's statistics, on leading axes `(chain, draw)`."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]


def _origin(model: Model) -> tuple[jax.Array, Callable[[jax.Array], dict[str, jax.Array]]]:
    """The origin of the unconstrained coordinates, or the model's own start, as a vector; and its sites."""
    centres = {}
    for name, site in handlers.trace(handlers.seed(model, 0)).get_trace().items():
        if site["type"] == "sample" and not site["is_observed"]:
            bijection = biject_to(site["fn"].support)
            shape = bijection.inverse_shape(site["fn"].shape())
            centres[name] = bijection.inv(model.start[name]) if name in model.start else jnp.zeros(shape)
    return jax.flatten_util.ravel_pytree(centres)


def _kernel(
    potential: Callable[[jax.Array], Array], position: Array, num_warmup: int
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    """A state at `position`, and the transition, which NumPyro configures while it makes that state."""
    initial, transition = hmc(potential)
    state = initial(
        ParamInfo(position, jnp.float64(_UNSTARTED), jnp.zeros_like(position)),
        num_warmup,
        step_size=_FIRST_STEP_SIZE,
        target_accept_prob=_TARGET_ACCEPTANCE,
        max_tree_depth=_MAX_TREE_DEPTH,
        trajectory_length=None,
        rng_key=jax.random.key(0),
    )
    return state, transition


def _with_step_size(state: HMCState, step_size: Array) -> HMCState:
    return state._replace(adapt_state=state.adapt_state._replace(step_size=step_size, rng_key=None))


@functools.partial(jax.jit, static_argnames="num_warmup")
def _blank_state(model: Model, *, num_warmup: int) -> HMCState:
    """A state that claims a vast energy, so that its first transition, with steps of zero, is accepted.

    That fills in the true energy and gradient, so the model need not be compiled a second time for them.
    """
    state = _kernel(jnp.sum, _origin(model)[0], num_warmup)[0]
    return _with_step_size(state._replace(energy=state.potential_energy, rng_key=None), jnp.float64(0))


def _stride(model: Model, state: HMCState, *, num_warmup: int) -> tuple[HMCState, Chains]:
    to_sites = _origin(model)[1]
    transition = _kernel(lambda z: potential_energy(model, (), {}, to_sites(z)), state.z, num_warmup)[1]

    def step(state: HMCState, _: None) -> tuple[HMCState, Chains]:
        # The adaptation has no use for its own key, and a constant one spares compiling its splits.
        adaptation = state.adapt_state._replace(rng_key=jax.random.key(0))
        key = jax.random.wrap_key_data(state.rng_key, impl="threefry2x32")
        state = transition(state._replace(rng_key=key, adapt_state=adaptation))
        state = state._replace(rng_key=jax.random.key_data(state.rng_key))
        sites = constrain_fn(model, (), {}, to_sites(state.z), return_deterministic=True)
        stats = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        size = state.adapt_state.step_size
        state = _with_step_size(state, jnp.where(size == 0, _FIRST_STEP_SIZE, size))
        draws = {name: sites[name] for name in REPORTED_SITES if name in sites}
        log_prior = {"log_prior": model.log_prior(sites)} if model.reports_prior else {}
        return state, Chains(draws | log_prior, stats)  # type: ignore[arg-type]

    return jax.lax.scan(step, state, length=_STRIDE)


def _advance(model: Model, state: HMCState, num_warmup: int) -> tuple[HMCState, Chains]:
    program = quickly_compiled(_stride, "num_warmup", is_scalar=True)
    with float64_on_cpu():  # A setting made by a context manager stays in its own thread.
        return jax.device_get(program(model, state, num_warmup=num_warmup))


def _valid_start(
    model: Model, blank: HMCState, rng: np.random.Generator, num_warmup: int
) -> tuple[HMCState, Chains]:
    """The first stride of a chain that starts near the origin, where the density is positive."""
    for _ in range(_STARTS_TRIED):
        position = blank.z + rng.uniform(-1, 1, blank.z.shape)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        state, chunk = _advance(model, blank._replace(z=position, rng_key=key), num_warmup)
        if chunk.stats["lp"][0] > -_UNSTARTED:
            return state, chunk
    raise ValueError(
        f"the posterior density was zero or NaN at {_STARTS_TRIED} starting points. Check that the prior "
        "keeps the means within the family's range and the fit's bounds."
    )


def run_nuts(
    model: Model, rng: np.random.Generator, num_warmup: int, num_samples: int, num_chains: int, progress: bool
) -> Chains:
    """Sample `model` with x64 on. The chains share the cores, and their draws do not depend on how many."""
    model = jax.device_put(model)
    advance = functools.partial(_advance, model, num_warmup=num_warmup)

    def run(strides: Iterable[tuple[HMCState, Chains]], discard: int) -> tuple[list[HMCState], Chains]:
        """Carry on from each chain's first stride."""
        chunks, total = [], discard + num_samples
        for done in range(0, total, _STRIDE):
            states, chunk = map(list, zip(*strides, strict=True))
            chunks.append(jax.tree.map(lambda *chains: np.stack(chains), *chunk))
            bar.set_description_str("warm-up" if done < discard else "sampling", refresh=False)
            bar.update(min(_STRIDE, total - done))
            strides = pool.map(advance, states) if done + _STRIDE < total else ()
        return states, jax.tree.map(lambda *parts: np.concatenate(parts, axis=1)[:, discard:total], *chunks)

    with (
        tqdm(total=num_warmup + num_samples, desc="compiling", disable=not progress) as bar,
        ThreadPoolExecutor(min(num_chains, os.cpu_count() or 1)) as pool,
    ):
        # The first stride runs in this thread, so that it compiles once and can be interrupted.
        blank = jax.device_get(_blank_state(model, num_warmup=num_warmup))
        starts = [_valid_start(model, blank, rng, num_warmup) for _ in range(num_chains)]
        states, chains = run(starts, num_warmup)
        for _ in range(2):
            if not chains.stats["diverging"].any():
                break
            bar.total += num_samples
            states = [_with_step_size(state, state.adapt_state.step_size * _RETRY_FACTOR) for state in states]
            states, chains = run(pool.map(advance, states), 0)
    return chains


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    count = draws.shape[0] * draws.shape[1]
    with route():  # Ties share their average rank, which is a multiple of a half.
        scores = ops.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))
    columns = []
    for column in draws.reshape(count, -1).T:
        _, which, ties = np.unique(column, return_inverse=True, return_counts=True)
        columns.append(scores[2 * np.cumsum(ties) - ties - 1][which])
    return np.stack(columns, axis=-1).reshape(draws.shape)


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bulk effective sample size and rank-normalised split R-hat of Vehtari and others (2021).

    `draws` has axes `(chain, draw)` first. A mean that never moves, as between equal bounds, is exact.
    """
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    is_fixed = np.ptp(halves, axis=(0, 1)) == 0
    count = draws.shape[0] * draws.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        ess, r_hat = effective_sample_size(scores), np.fmax(gelman_rubin(scores), gelman_rubin(folded))
    # Antithetic chains can make the estimated autocorrelation time tiny, or even negative.
    most = count * np.log10(count)
    ess = np.where(ess > 0, np.minimum(ess, most), most)
    return np.where(is_fixed, count, ess), np.where(is_fixed, 1, r_hat)


def complaints(stats: dict[str, np.ndarray], ess: np.ndarray, r_hat: np.ndarray, others: str) -> list[str]:
    """What is wrong with a run of NUTS, each with its remedy and then the `others`."""
    found = []
    if divergent := int(np.sum(stats.get("diverging", 0))):
        found.append(
            f"{divergent} of {stats['diverging'].size} transitions diverged, even with shorter steps, so the "
            f"draws may miss part of the posterior. Raise num_warmup, or check that the prior "
            f"suits the scale of the data; {others}"
        )
    if not (r_hat.max() <= _MAX_R_HAT and ess.min() >= _MIN_ESS):
        is_cut_short = np.mean(stats.get("n_steps", 0) >= 2**_MAX_TREE_DEPTH - 1) > 0.25
        cause = " Many trajectories reached their greatest length." if is_cut_short else ""
        found.append(
            f"The chains mixed poorly: R-hat is up to {r_hat.max():.3f} (at most {_MAX_R_HAT} is wanted), "
            f"and the effective sample size down to {ess.min():.0f} (at least {_MIN_ESS}).{cause} Raise "
            f"num_samples and num_warmup; {others}"
        )
    return found
