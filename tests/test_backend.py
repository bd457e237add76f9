"""When a plain call starts to use compiled code."""

import jax
import numpy as np
import pytest

import ordjax as oj
from ordjax._backend import calls, compiled, on_host, ops, route

STEPS = 200


def counter():
    """A new `compiled` function with a loop, which also returns whether NumPy ran it."""

    @compiled(static_argnames="steps")
    def add_ones(x, steps=STEPS):
        return ops.fori_loop(0, steps, lambda _, x: x + 1, x) if steps else x, on_host()

    def is_in_numpy(size, steps=STEPS):
        x = np.full(size, 1e-9)
        with route():
            total, in_numpy = add_ones(x, steps=steps)
        assert type(total) is np.ndarray and total.dtype == np.float64
        np.testing.assert_allclose(total - steps, x, rtol=1e-3)
        return bool(in_numpy)

    return is_in_numpy


def test_repeating_a_call_compiles_nothing(compilations):
    is_in_numpy = counter()
    assert all(is_in_numpy(10_000) for _ in range(30))
    for _ in range(300):
        oj.pava(np.linspace(1, 0, 41))
    assert not compilations


def test_one_call_with_a_long_loop_moves_at_once():
    assert not counter()(3, steps=calls._STEP_BUDGET + 1)


@pytest.mark.parametrize(
    "setting",
    [jax.disable_jit, lambda: jax.debug_nans(True), lambda: jax.transfer_guard("disallow")],
    ids=["disable_jit", "debug_nans", "transfer_guard"],
)
def test_a_plain_call_ignores_the_settings_of_compiled_calls(setting):
    with setting():
        fitted = oj.pava(np.array([2.0, 0]))
    assert isinstance(fitted, jax.Array) and fitted.tolist() == [1, 1]


def test_a_plain_call_inside_jit_stays_concrete():
    def traced():
        fitted = oj.pava(np.array([2.0, 0]))
        assert fitted.tolist() == [1, 1]
        return fitted

    jax.jit(traced)()
