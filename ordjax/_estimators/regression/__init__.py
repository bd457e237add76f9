"""Generalised linear models whose terms may be monotone, partially ordered, convex or concave."""

from ordjax._estimators.regression.effect import Effect
from ordjax._estimators.regression.estimator import regression
from ordjax._estimators.regression.fit import RegressionFit, level_names, parameter_labels
from ordjax._estimators.regression.shapes import OrderedShape, Shape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary

__all__ = [
    "Effect",
    "OrderedShape",
    "RegressionFit",
    "RegressionSummary",
    "Shape",
    "level_names",
    "maximise",
    "parameter_labels",
    "regression",
]
