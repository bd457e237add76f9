"""Generalised linear models whose terms may be monotone, partially ordered, convex or concave."""

from ordjax._estimators.regression.effect import Effect
from ordjax._estimators.regression.estimator import regression
from ordjax._estimators.regression.fit import RegressionFit, level_names, overdispersion, parameter_labels
from ordjax._estimators.regression.information import freed, span
from ordjax._estimators.regression.linearisation import RegressionLinearisation, nested_shapes
from ordjax._estimators.regression.shapes import OrderedShape, Shape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import ShapedTerm

__all__ = [
    "Effect",
    "OrderedShape",
    "RegressionFit",
    "RegressionLinearisation",
    "RegressionSummary",
    "Shape",
    "ShapedTerm",
    "freed",
    "level_names",
    "maximise",
    "nested_shapes",
    "overdispersion",
    "parameter_labels",
    "regression",
    "span",
]
