"""Long plain calls: slices of the batch, the progress bar, and Ctrl-C."""

import signal

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax._backend import progress, route
from ordjax._estimators.binary import mle as binary
from ordjax._estimators.multivariate import mle as multivariate
from ordjax._estimators.regression.solvers import newton
from ordjax._kernels.batches import simulate_where
from ordjax._projections import dispatch
from ordjax._projections.starshaped import fit as starshaped

RANDOM = np.random.default_rng(0)
Y, W = RANDOM.uniform(size=(3, 3, 4)), np.array([[1.0], [0], [2]]) * np.ones(4)
CALLS = {
    "starshaped": lambda: oj.starshaped(Y - 0.5, W, side="lower"),
    "regression": lambda: (
        oj.regression("~ increasing(x)", {"x": [0, 1, 1, 2]}, y=9 * Y, weights=W, family="poisson").fitted
    ),
    "project": lambda: oj.project(Y, W, order=oj.orders.tree(), lower=0.2, upper=Y[:, :1] + 1),
    "multivariate_mle": lambda: oj.multivariate_mle(Y.reshape(3, 3, 2, 2), [[1, 0.5], [0.5, 1]]),
    "correlated_binary_mle": lambda: oj.correlated_binary_mle([[0, 0], [0, 1], [1, 0], [1, 1]], Y * W),
}


def use_small_slices(monkeypatch):
    for module in (binary, multivariate, dispatch, newton, starshaped):
        monkeypatch.setattr(module, "_SLICE_ENTRIES", 16)


@pytest.mark.parametrize("name", CALLS)
def test_slices_change_no_result_and_only_a_slow_call_shows_a_bar(name, monkeypatch, capsys):
    whole = CALLS[name]()
    assert not capsys.readouterr().err
    use_small_slices(monkeypatch)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    jax.tree.map(lambda *pair: assert_allclose(*pair, atol=1e-6), CALLS[name](), whole)
    assert "ordjax:   0%" in capsys.readouterr().err


def test_ctrl_c_ends_a_call_within_its_slice(monkeypatch, request):
    # A shell's background job starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    slices, fit = [], dispatch.project_partial

    def interrupted(*arguments):
        slices.append(arguments)
        signal.raise_signal(signal.SIGINT)
        return fit(*arguments)

    use_small_slices(monkeypatch)
    monkeypatch.setattr(dispatch, "project_partial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        CALLS["project"]()
    assert len(slices) == 1 and len(slices[0][1]) == 4 and not progress._is_followed.get()


def test_a_simulation_takes_its_distinct_problems_a_few_at_a_time(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    design, seen = np.tile(np.arange(40.0).reshape(20, 2), (3, 1, 1)), []
    needed = design[..., 0] % 10 > 0

    def simulate(setting, draws, key, row):
        seen.append(row)
        return 2 * row

    with route():
        found = simulate_where(needed, simulate, 1, None, None, design)
    assert_allclose(found[needed], 2 * design[needed])
    assert len(seen) == 16 and "ordjax:   0%" in capsys.readouterr().err
