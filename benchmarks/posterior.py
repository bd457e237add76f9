"""Posteriors: the first one in a new process, a batch against NUTS, and the growth with the groups.

The batch has 10 binomial groups of 20. NUTS takes one data set at a time under ordered uniforms, with one
chain, NumPyro's default settings, 500 iterations of warm-up and 1,000 draws. It cannot sample `Steps`, so
it has the same time in both rows. Neither side's time includes compilation.
"""

import subprocess
import sys
from collections.abc import Iterator

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from harness import Row, duration, once, seconds, speedup
from numpyro.infer import MCMC, NUTS

import ordjax as oj

DATA_SETS, SAMPLED_SETS, GROUPS, TRIALS = 1000, 10, 10, 20
# Timed from after `import ordjax`, so loading NumPyro counts.
FIRST_CALL = """
import time
import numpy as np
import ordjax as oj
t, noise = np.random.default_rng(0).weibull(2, (2, 1000))
start = time.perf_counter()
fit = oj.mle([3, 29, 48, 83, 59, 79], family="binomial", trials=[141, 153, 116, 141, 146, 144])
repr(oj.bayes.{})
print(time.perf_counter() - start)
"""


def in_new_process(call: str) -> float:
    command = [sys.executable, "-c", FIRST_CALL.format(call)]
    return float(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def prior() -> dist.Distribution:
    return oj.bayes.Ordered(dist.Uniform(), GROUPS)


@jax.jit
def integrate(successes: jax.Array) -> tuple[jax.Array, jax.Array]:
    result = oj.bayes.posterior(oj.mle(successes, family="binomial", trials=TRIALS), prior())
    return result.mean, result.sd


def by_default(successes: np.ndarray) -> jax.Array:
    return oj.bayes.posterior(oj.mle(successes, family="binomial", trials=TRIALS)).mean


@jax.jit
def sample(key: jax.Array, successes: jax.Array) -> jax.Array:
    def model() -> None:
        numpyro.sample("y", dist.Binomial(TRIALS, numpyro.sample("mean", prior())), obs=successes)

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(key)
    return mcmc.get_samples()["mean"].mean(axis=0)


def ramps(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).binomial(TRIALS, np.linspace(0.2, 0.8, shape[-1]), shape)


def run() -> Iterator[Row]:
    yield Row("First posterior of six groups", in_new_process("posterior(fit)"), "s", at_most=1.5)
    first = in_new_process("compare(fit, progress=False)")
    yield Row("First comparison of six groups by NUTS", first, "s", at_most=4)
    for name, call in (("curve", "isotonic_curve(t, t + noise)"), ("hazard", "monotone_hazard(t)")):
        yield Row(
            f"First posterior of a {name}, 1,000 rows", in_new_process(f"compare(oj.{call})"), "s", at_most=2
        )

    successes = ramps(DATA_SETS, GROUPS)
    keys = jax.random.split(jax.random.key(0), SAMPLED_SETS)

    def sample_some() -> np.ndarray:
        return np.array([sample(key, row) for key, row in zip(keys, successes[:SAMPLED_SETS], strict=True)])

    case, theirs = (
        f"{DATA_SETS:,} data sets of {GROUPS} groups, for each",
        seconds(sample_some) / SAMPLED_SETS,
    )
    first, ours = once(lambda: by_default(successes)), seconds(lambda: by_default(successes)) / DATA_SETS
    detail = f"a plain call, on all cores; the first takes {duration(first)} in all"
    yield speedup(f"posterior, {case}", ours, "NUTS", theirs, at_least=50, detail=detail)

    ours = seconds(lambda: integrate(successes)) / DATA_SETS
    mean, sd = (np.asarray(x)[:SAMPLED_SETS] for x in integrate(successes))
    detail = f"means agree within {np.max(np.abs(sample_some() - mean) / sd):.2f} sd"
    yield speedup(f"posterior under Ordered, {case}", ours, "NUTS", theirs, at_least=100, detail=detail)

    times = [seconds(lambda k=groups: by_default(ramps(k)), min_repeats=1) for groups in (10, 100, 1000)]
    detail = ", ".join(map(duration, times)) + " for 10, 100 and 1,000 groups"
    yield Row("posterior, from 100 to 1,000 groups", times[2] / times[1], "x the time", detail=detail)
