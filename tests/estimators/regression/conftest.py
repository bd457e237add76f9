"""A fixture that runs a test with each solver of regression."""

import jax
import pytest

from ordjax._estimators.regression.solvers import newton


@pytest.fixture(params=["dense", "backfitting"])
def solver(request, monkeypatch):
    if request.param == "backfitting":
        monkeypatch.setattr(newton, "suits_dense", lambda *_: False)
        monkeypatch.setattr(newton, "_compiled", jax.jit(lambda *a: newton._maximise(*a), static_argnums=3))
