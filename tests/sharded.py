"""Checks that a sharded batch stays sharded. `test_sharding.py` runs it in processes of its own.

Arguments: none for one process, or the coordinator's port and this process's number for two.
"""

import gc
import re
import sys
import traceback

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import ordjax as oj
from ordjax._check.cases import CASES
from ordjax._kernels.segments import segment_sum, segment_take

if len(sys.argv) > 1:
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), initialization_timeout=120, coordinator_bind_address=address
    )
else:
    jax.config.update("jax_num_cpu_devices", 4)

gc.set_threshold(50_000, 20, 100)  # As in conftest.py.

rng = np.random.default_rng(0)
Y, WEIGHTS = rng.poisson(4, (8, 12)).astype("float32"), rng.uniform(0.5, 2, (8, 12)).astype("float32")
GROUPS = np.arange(12) // 2
MOVES = "all-gather|all-to-all|collective-permute"
# These take their problems one after another, so only `shard_map` keeps them split. docs/scaling.md says so.
IN_TURN = {"project, unimodal", "taut_string, two bounds", "interval_censored", "control_test", "posterior"}
IN_TURN |= {"order_test, jonckheere"}  # On few rows it is simulated.


def gradient(function):
    return jax.grad(lambda y, weights: (function(y, weights) ** 2).sum(), (0, 1))


def long_sums(y, weights):
    """Rows of 360 terms, which are added in float64, by shared segments and by each row's own."""
    terms, own = (jax.numpy.concatenate([x] * 30, axis=-1) for x in (y * weights, y.astype("int32") % 6))
    return sum(segment_take(segment_sum(terms, index, 6), index) for index in (np.tile(GROUPS, 30), own))


FUNCTIONS = {
    "pava": oj.pava,
    "its gradient": gradient(oj.pava),
    "vmap": jax.vmap(oj.pava),
    "shared weights and bounds": lambda y, _: oj.pava(y, WEIGHTS[0], lower=np.linspace(0, 4, 12)),
    "minmax": gradient(lambda y, weights: oj.pava(y, weights, method="minmax")),
    "mle": lambda y, weights: oj.mle(y, family="poisson", exposure=weights, groups=GROUPS).estimate,
    "starshaped": oj.starshaped,
    "long sums": gradient(long_sums),
}
EXPECTED = {name: jax.device_get(jax.jit(function)(Y, WEIGHTS)) for name, function in FUNCTIONS.items()}


def check(name, result):
    for actual, expected in zip(jax.tree.leaves(result), jax.tree.leaves(EXPECTED[name]), strict=True):
        for shard in actual.addressable_shards:
            assert shard.data.shape[0] == 2, f"{name} is not sharded"
            np.testing.assert_allclose(shard.data, expected[shard.index], rtol=1e-4, atol=1e-4)


for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(kind,))
    sharding = NamedSharding(mesh, P("batch"))
    arrays = [jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in (Y, WEIGHTS)]
    with jax.set_mesh(mesh):
        for name, function in FUNCTIONS.items():
            compiled = jax.jit(function).lower(*arrays).compile()
            text = compiled.as_text()
            assert not re.search(MOVES, text), f"{name} moves data ({kind})"
            assert name != "pava" or "ordjax_isotonic" in text
            check(name, compiled(*arrays))
        check("pava", oj.pava(*arrays))
        for name in ("its gradient", "long sums"):
            by_hand = jax.shard_map(FUNCTIONS[name], in_specs=P("batch"), out_specs=P("batch"), mesh=mesh)
            check(name, jax.jit(by_hand)(*arrays))
    check("pava", oj.pava(*arrays))

if len(sys.argv) == 1:
    # A row that is split over devices must be gathered, not fitted in pieces.
    for kind in (AxisType.Auto, AxisType.Explicit):
        split = NamedSharding(jax.make_mesh((4,), ("entries",), axis_types=(kind,)), P(None, "entries"))
        fitted = oj.pava(jax.device_put(Y, split), jax.device_put(WEIGHTS, split))
        np.testing.assert_allclose(fitted, EXPECTED["pava"], rtol=1e-6)


def check_case(name, case):
    """Tracing and lowering are where a mesh's types fail, so only the values are compiled, and once."""
    rows = case.inputs(8)
    mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType.Explicit,))
    arrays = jax.device_put(rows, NamedSharding(mesh, P("batch")))
    with jax.set_mesh(mesh):
        compiled = jax.jit(case.function).lower(*arrays).compile()
        result = compiled(*arrays)
        if case.has_gradient:
            jax.jit(case.gradient).lower(*arrays)
        for function in (case.results, jax.vmap(case.function)):
            jax.jit(jax.shard_map(function, in_specs=P("batch"), out_specs=P("batch"))).lower(*arrays)
    assert name in IN_TURN or not re.search(MOVES, compiled.as_text()), "it moves data"
    assert result.addressable_shards[0].data.shape[0] == 2, "it is not sharded"
    assert case.error(result, case.function(*rows)) <= case.tolerance


if len(sys.argv) == 1:
    failures = []
    for name, case in CASES.items():
        try:
            check_case(name, case)
        except Exception:
            failures.append(f"{name}: {traceback.format_exc()}")
    assert not failures, "\n".join(failures)
print("stayed sharded")
