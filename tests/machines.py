"""The scenes of `test_machines.py`. Each must set up JAX before it starts, and so imports ordjax late."""

import gzip
import multiprocessing
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from jax._src import xla_bridge
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import isotonic_regression

STORAGE = Path(__file__).with_name("storage")
DOSE = np.arange(24) % 4
Y = DOSE + np.random.default_rng(0).normal(size=24)
# A worker that has not answered after this many seconds hangs.
PATIENCE = 120


def imitate_a_gpu(has_cpu):
    """Make the default device a host device that calls itself a GPU, and return it."""
    jax.config.update("jax_num_cpu_devices", 1 + has_cpu)
    if not has_cpu:
        xla_bridge.register_backend_factory("only", xla_bridge.make_cpu_client)
        jax.config.update("jax_platforms", "only")
    gpu = jax.devices()[-1]
    type(gpu).platform = property(lambda device: "gpu" if device == gpu else "cpu")
    jax.config.update("jax_default_device", gpu)
    return gpu


def follow_ups():
    """What users ask of plain fits, beyond the table of `test_plain_calls.py`."""
    import matplotlib.pyplot as plt
    from numpyro.distributions import Normal

    import ordjax as oj

    table = {"y": Y, "dose": DOSE, "x": Y[::-1], "by": np.arange(24) // 12}
    means = oj.mle(Y, groups=DOSE)
    batch = oj.mle("y", groups="dose", by="by", data=table)
    sizes = np.repeat(np.arange(601), [8000] + [4] * 600)
    uneven = oj.isotonic_curve(np.arange(len(sizes)), np.cos(np.arange(len(sizes))), by=sizes)
    assert type(uneven).__name__ == "UnevenBatch"
    oj.pava(uneven([1.0, 2.0]))
    regression = oj.regression("y ~ increasing(dose) + x", table)
    curve = oj.isotonic_curve(DOSE, Y)
    posterior = oj.bayes.posterior(means, oj.bayes.Steps(Normal(0, 5), 4, rate=jax.numpy.ones(())))
    tested = [means, batch, batch.select(1), regression]
    others = [curve, uneven.select(0), oj.grenander(abs(Y)), posterior, oj.confidence_interval(curve)]
    for result in [*tested, *others, oj.order_test(means), oj.bayes.compare(means, method="projection")]:
        for own in (result, pickle.loads(pickle.dumps(result))):
            repr(own), oj.plot(own), plt.close("all")
            if any(result is fit for fit in tested):
                oj.order_test(own, key=jax.random.PRNGKey(1)), oj.confidence_interval(own)
    oj.pava(regression.predict(table), lower=jax.numpy.float32(0)), oj.pava(curve(means.estimate))
    oj.pava(posterior.quantile(0.5)), oj.bayes.bayes_factor(means, prior=oj.bayes.Ordered(Normal(0, 5), 4))
    stored = pickle.loads(gzip.decompress((STORAGE / "format_1" / "float32.pickle.gz").read_bytes()))
    for name in (name for name in stored if name.endswith("fit") and name != "bounded fit"):
        oj.order_test(pickle.loads(stored[name][0]))  # That format holds JAX's own pickles of arrays.
    oj.dominated_cdf(abs(Y), lambda x: -jax.numpy.expm1(-x)).quantile([0.5])
    oj.project(np.cos(np.arange(5000.0)), order="unimodal")  # It is long enough to be compiled.


def on_a_gpu(has_cpu):
    gpu = imitate_a_gpu(has_cpu)
    import test_plain_calls

    import ordjax as oj
    from ordjax._backend import calls
    from ordjax._check import analysis

    decide, on_the_gpu = calls._plain_call, []

    def watch(arrays):
        call = decide(arrays)
        is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        if call is None and not is_traced and not jax.config.jax_enable_x64:
            assert on_the_gpu, "a call on NumPy data left the host"
            on_the_gpu.append(arrays)
        return call

    calls._plain_call = watch
    warnings.filterwarnings("error", ".*native kernel")
    for name in test_plain_calls.CASES:
        test_plain_calls.answer(name)
    for step in analysis.STEPS:
        assert analysis.error(step) <= analysis.TOLERANCE, step
    follow_ups()

    fitted = oj.pava(Y, method="native")
    assert (fitted.devices() == {gpu}) != has_cpu and not fitted.committed
    for placed in (jax.numpy.asarray(Y), jax.device_put(fitted, gpu)):
        on_the_gpu[:] = [None]
        result = oj.pava(placed)
        assert result.devices() == {gpu} and len(on_the_gpu) > 1
        assert_allclose(result, fitted, rtol=1e-5)
    assert (fitted + jax.device_put(Y, gpu)).devices() == {gpu}


def nuts():
    gpu = imitate_a_gpu(has_cpu=True)
    import ordjax as oj

    get, devices = jax.device_get, set()

    def watch(tree):
        devices.update(*(x.devices() for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)))
        return get(tree)

    jax.device_get = watch
    oj.bayes.compare(oj.mle(Y, groups=DOSE), num_warmup=200, num_samples=200, progress=False)
    assert devices and gpu not in devices


def large_calls():
    import ordjax as oj

    y = np.random.default_rng(0).normal(size=10**6) + np.linspace(0, 3, 10**6)
    assert_allclose(oj.pava(y, lower=0.1), isotonic_regression(y).x.clip(0.1), rtol=1e-6)
    curve = pickle.loads(pickle.dumps(oj.isotonic_curve(np.arange(10**6), y)))
    assert_allclose(curve(np.arange(10**6)), isotonic_regression(y).x, atol=1e-6)
    # Its loops are long enough to be compiled where that is possible.
    return np.asarray(oj.project(y[:6000], order=oj.orders.grid(2, 3000)))


def all_plain_calls():
    import test_plain_calls

    return [np.asarray(test_plain_calls.answer(name)) for name in test_plain_calls.CASES]


def compiled_call():
    import ordjax as oj

    return jax.jit(oj.pava)(np.float32([3, 1, 5])).tolist()


def sampler():
    import ordjax as oj

    oj.bayes.compare(oj.mle(Y, groups=DOSE))


def prior_density():
    from numpyro.distributions import Normal

    import ordjax as oj

    oj.bayes.Ordered(Normal(0, 1), 3).log_prob(np.arange(3.0))


def in_worker(job, method="fork"):
    with multiprocessing.get_context(method).Pool(1) as pool:
        return pool.apply_async(job).get(PATIENCE)


def fork_after_use():
    expected = [large_calls(), *all_plain_calls()]
    for found, own in zip([in_worker(large_calls), *in_worker(all_plain_calls)], expected, strict=True):
        assert_array_equal(found, own, strict=True)
    for job in (compiled_call, sampler, prior_density):
        with pytest.raises(RuntimeError, match='forked after JAX had started.*get_context."spawn"'):
            in_worker(job)
    assert in_worker(compiled_call, "spawn") == [2, 2, 5]


def fork_before_import():
    jax.devices()
    in_worker(large_calls)


def fork_before_use():
    import ordjax  # noqa: F401

    assert in_worker(compiled_call) == [2, 2, 5]
    assert jax.config.jax_num_cpu_devices == -1


if __name__ == "__main__":
    scenes = {"gpu_and_cpu": lambda: on_a_gpu(True), "gpu_alone": lambda: on_a_gpu(False)}
    (scenes | globals())[sys.argv[1]]()
