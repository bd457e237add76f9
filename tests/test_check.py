"""`python -m ordjax check`."""

import sys

import jax
import pytest

from ordjax.__main__ import main
from ordjax._check import analysis
from ordjax._check.cases import CASES, Case


def check(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["ordjax", "check", *arguments])
    with pytest.raises(SystemExit) as stop:
        main()
    return stop.value.code


def test_a_sound_device_passes(monkeypatch, capsys):
    assert check(monkeypatch, "cyclic_convergence_rate", "--rows", "4") == 0
    assert "1 of 1 agree." in capsys.readouterr().out


def test_an_analysis_that_falls_to_float32_is_named_and_fails(monkeypatch, capsys):
    assert check(monkeypatch, "plain") == 0
    assert "Kernel: native" in capsys.readouterr().out
    monkeypatch.setattr(analysis, "STEPS", {"order_test": analysis.STEPS["order_test"]})
    monkeypatch.setattr("ordjax._backend.calls.is_host_data", lambda _: False)
    assert check(monkeypatch, "plain") == 1
    assert "MISMATCH" in capsys.readouterr().out


def drifts(y, w):
    return y + 0.001 * (y.dtype == "float32")


def has_a_wrong_gradient(y, w):
    return jax.lax.stop_gradient(y) if y.dtype == "float32" else y


def cannot_run(y, w):
    raise RuntimeError("out of memory")


@pytest.mark.parametrize(
    ("function", "verdict"),
    [
        (drifts, "MISMATCH"),
        (has_a_wrong_gradient, "MISMATCH"),
        (lambda y, w: y * float("nan"), "MISMATCH"),
        (cannot_run, "FAILED: RuntimeError: out of memory"),
    ],
)
def test_a_fault_is_named_and_fails(monkeypatch, capsys, function, verdict):
    monkeypatch.setitem(CASES, "faulty", Case(function))
    monkeypatch.setitem(CASES, "sound", Case(lambda y, w: y * w))
    assert check(monkeypatch, "faulty", "sound", "--gradients") == 1
    report = capsys.readouterr().out
    assert verdict in report and "1 of 2 agree. These do not: faulty." in report


@pytest.mark.parametrize(("argument", "message"), [("pavo", "Choose from"), ("--rows=0", "at least 1")])
def test_bad_arguments(monkeypatch, capsys, argument, message):
    assert check(monkeypatch, argument) == 2
    assert message in capsys.readouterr().err
