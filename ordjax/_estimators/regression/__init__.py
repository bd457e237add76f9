"""Generalised linear models whose terms may be monotone, partially ordered, convex or concave."""

from ordjax._estimators.regression.design import DesignPoints
from ordjax._estimators.regression.effect import Effect
from ordjax._estimators.regression.estimator import regression
from ordjax._estimators.regression.fit import (
    MOST_COEFFICIENTS,
    RegressionFit,
    by_name,
    effect_scale,
    extra_rows,
    on_new_rows,
    parameter_labels,
    shown_last,
)
from ordjax._estimators.regression.free_factors.bins import Binning
from ordjax._estimators.regression.free_factors.fit import FreeFit, FreeTerm, free_fit
from ordjax._estimators.regression.information import flattened, freed, row_information, span, spectrum
from ordjax._estimators.regression.linearisation import RegressionLinearisation, nested_shapes
from ordjax._estimators.regression.outcomes.categories import grades_by_level
from ordjax._estimators.regression.outcomes.survival import SurvivalCurves
from ordjax._estimators.regression.residuals import partial_residuals
from ordjax._estimators.regression.rows import DesignRows, combine, shifted
from ordjax._estimators.regression.shapes import OrderedShape, Shape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import ShapedTerm, SmoothTerm, Term, index_of, origins_in_words

__all__ = [
    "MOST_COEFFICIENTS",
    "Binning",
    "DesignPoints",
    "DesignRows",
    "Effect",
    "FreeFit",
    "FreeTerm",
    "OrderedShape",
    "RegressionFit",
    "RegressionLinearisation",
    "RegressionSummary",
    "Shape",
    "ShapedTerm",
    "SmoothTerm",
    "SurvivalCurves",
    "Term",
    "by_name",
    "combine",
    "effect_scale",
    "extra_rows",
    "flattened",
    "free_fit",
    "freed",
    "grades_by_level",
    "index_of",
    "maximise",
    "nested_shapes",
    "on_new_rows",
    "origins_in_words",
    "parameter_labels",
    "partial_residuals",
    "regression",
    "row_information",
    "shifted",
    "shown_last",
    "span",
    "spectrum",
]
