"""The classes of the results, for annotations and `isinstance`. Only the functions of ordjax make them."""

import importlib
from typing import TYPE_CHECKING, Any

from ordjax._core import storage as _storage
from ordjax._core.storage import Stored
from ordjax._estimators.binary import BinaryFit
from ordjax._estimators.curves import Calibration, Curve
from ordjax._estimators.distributions import (
    ConditionalDistribution,
    CurrentStatus,
    Density,
    DominatedCDF,
    Hazard,
    HazardAverageCDF,
    IntervalCensored,
)
from ordjax._estimators.functions import Distribution, StepCDF
from ordjax._estimators.means import MeansFit
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.regression import Effect, RegressionFit, SurvivalCurves
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.goric import Goric
from ordjax._inference.intervals.band import ConfidenceBand
from ordjax._inference.intervals.differences import ControlInterval
from ordjax._inference.intervals.result import Interval, RegressionInterval
from ordjax._inference.order_tests.result import OrderTest
from ordjax._results.base import Result
from ordjax._results.uneven import UnevenBatch

if TYPE_CHECKING:
    from ordjax.bayes import BayesFactor, BenchmarkDose, Comparison, Posterior

__all__ = [
    "BayesFactor",
    "BenchmarkDose",
    "BinaryFit",
    "Calibration",
    "Comparison",
    "ConditionalDistribution",
    "ConfidenceBand",
    "ControlInterval",
    "ControlTest",
    "CurrentStatus",
    "Curve",
    "Density",
    "Distribution",
    "DominatedCDF",
    "Effect",
    "Goric",
    "Hazard",
    "HazardAverageCDF",
    "Interval",
    "IntervalCensored",
    "MeansFit",
    "MultivariateFit",
    "OrderTest",
    "Posterior",
    "RegressionFit",
    "RegressionInterval",
    "Result",
    "StepCDF",
    "Stored",
    "SurvivalCurves",
    "UnevenBatch",
]


_storage.LOADERS.append(lambda: importlib.import_module("ordjax.bayes"))


def __getattr__(name: str) -> Any:
    # The Bayesian results load NumPyro, so they wait for their first use.
    if name in __all__:
        return getattr(importlib.import_module("ordjax.bayes"), name)
    raise AttributeError(f"module 'ordjax.results' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
