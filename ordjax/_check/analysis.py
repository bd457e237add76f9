"""An analysis by plain calls, whose answers must not depend on an offset that float32 cannot carry.

If JAX's default device took over any step, from the fit to what is asked of it, that step would run in
float32 and its answer would move.
"""

import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ordjax as oj
from ordjax._check.cases import Case

# Whole numbers of this size are exact in float32, but their means are not.
_OFFSET = 1e7
# The results are rounded to float32, and the offset costs float64 seven digits.
TOLERANCE = 1e-5
_DOSE = np.tile([0, 1, 2, 3], 20)
_SEX = np.repeat(["female", "male"], 40)
_Y = np.round(0.3 * _DOSE + np.random.default_rng(1).normal(size=80))


def _fit(y: Any, **options: Any) -> Any:
    return oj.mle(y, groups=_DOSE, **options)


def _log_p(fit: Any, **options: Any) -> Any:
    return oj.order_test(fit, **options).log_pvalue


def _of_a_result(y: np.ndarray) -> Any:
    ascending = np.argsort(_Y)  # `pava` leaves sorted data as they are.
    return _log_p(oj.mle(oj.pava(y[ascending]), groups=_DOSE[ascending]))


def _regression(y: np.ndarray) -> Any:
    return oj.regression("y ~ increasing(dose) + sex", {"y": y, "dose": _DOSE, "sex": _SEX})


STEPS: dict[str, Callable[[np.ndarray], Any]] = {
    "order_test": lambda y: _log_p(_fit(y)),
    "order_test with a key": lambda y: _log_p(_fit(y), method="permutation", key=jax.random.key(1)),
    "control_test": lambda y: oj.control_test(_fit(y)).pvalue,
    "confidence_interval": lambda y: np.array(oj.confidence_interval(_regression(y)).effect("dose")),
    "posterior": lambda y: oj.bayes.posterior(_fit(y)).step_probability,
    "calling a curve": lambda y: oj.isotonic_curve(y, _DOSE)(y[:9] + 0.25),
    "select": lambda y: _log_p(_fit(y, by=_SEX).select("male")),
    "a reopened fit": lambda y: _log_p(pickle.loads(pickle.dumps(_fit(y)))),
    "a result as data": _of_a_result,
}


def error(step: str) -> float:
    """How far the offset moves the answer of one of the `STEPS`, at JAX's default precision."""
    with jax.enable_x64(False):
        return Case.error(STEPS[step](_Y + _OFFSET), STEPS[step](_Y))
