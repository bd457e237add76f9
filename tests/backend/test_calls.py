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


@pytest.mark.parametrize("forced", [None, False, True])
def test_either_path_can_be_forced(forced, monkeypatch):
    monkeypatch.setattr(calls, "is_host_data", lambda _: False)
    is_plain, token = calls.public(lambda _: on_host()), calls.forced_plain.set(forced)
    try:
        assert is_plain(np.ones(3)) == (forced is not False)
        assert is_plain(jax.numpy.ones(3)) == (forced is True)
        assert not jax.jit(is_plain)(np.ones(3))
    finally:
        calls.forced_plain.reset(token)


def test_a_list_is_fitted_as_an_array_is():
    y, weights = [2.0, 1.0, 3.0], [1.0, 3.0, 1.0]
    np.testing.assert_array_equal(oj.pava(y, weights), np.float32([1.25, 1.25, 3]), strict=True)
    with pytest.raises(ValueError, match=r"y\[1\]"):
        oj.pava([2.0, np.inf, 3.0])
