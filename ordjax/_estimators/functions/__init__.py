"""What the estimators of curves and distributions share: sorted samples, and results that can be called."""

from ordjax._estimators.functions.function import Distribution, Function, FunctionSummary, StepCDF
from ordjax._estimators.functions.pairs import Pairs, pairs_of

__all__ = ["Distribution", "Function", "FunctionSummary", "Pairs", "StepCDF", "pairs_of"]
