"""Statistics under order restrictions, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from ordjax import _old_names, datasets, orders, results
from ordjax._estimators.binary import correlated_binary_mle
from ordjax._estimators.curves import calibration, isotonic_curve
from ordjax._estimators.distributions import (
    current_status,
    dhra_cdf,
    distributional_regression,
    dominated_cdf,
    grenander,
    ihra_cdf,
    interval_censored,
    monotone_hazard,
    ordered_cdfs,
)
from ordjax._estimators.means import mle
from ordjax._estimators.multivariate import cyclic_convergence_rate, multivariate_mle
from ordjax._estimators.regression import regression
from ordjax._inference.controls.control_test import control_test
from ordjax._inference.goric import goric
from ordjax._inference.intervals.confidence_interval import confidence_interval
from ordjax._inference.order_tests.order_test import order_test
from ordjax._projections.chain import pava
from ordjax._projections.dispatch import project
from ordjax._projections.hulls.minorant import concave_majorant, convex_minorant
from ordjax._projections.hulls.taut_string import taut_string
from ordjax._projections.permutahedron import soft_rank, soft_sort
from ordjax._projections.starshaped.fit import starshaped

_old_names.install()

if TYPE_CHECKING:
    from ordjax import bayes
    from ordjax._plotting import plot

__all__ = [
    "bayes",
    "calibration",
    "concave_majorant",
    "confidence_interval",
    "control_test",
    "convex_minorant",
    "correlated_binary_mle",
    "current_status",
    "cyclic_convergence_rate",
    "datasets",
    "dhra_cdf",
    "distributional_regression",
    "dominated_cdf",
    "goric",
    "grenander",
    "ihra_cdf",
    "interval_censored",
    "isotonic_curve",
    "mle",
    "monotone_hazard",
    "multivariate_mle",
    "order_test",
    "ordered_cdfs",
    "orders",
    "pava",
    "plot",
    "project",
    "regression",
    "results",
    "soft_rank",
    "soft_sort",
    "starshaped",
    "taut_string",
]


def __getattr__(name: str) -> Any:
    # NumPyro, Matplotlib and scikit-learn are slow to import, so they load on first use.
    if name in ("bayes", "sklearn"):
        return importlib.import_module(f"ordjax.{name}")
    if name == "plot":
        return importlib.import_module("ordjax._plotting").plot
    raise AttributeError(f"module 'ordjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
