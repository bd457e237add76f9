"""What the estimators of curves and distributions share: sorted samples, and results that can be called."""

from ordjax._estimators.functions.distribution import Distribution, StepCDF
from ordjax._estimators.functions.function import Function
from ordjax._estimators.functions.pairs import FunctionSummary, KnotFields, Pairs, pairs_of

__all__ = ["Distribution", "Function", "FunctionSummary", "KnotFields", "Pairs", "StepCDF", "pairs_of"]
