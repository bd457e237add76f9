"""Ordered means of independent groups, in five families."""

from ordjax._estimators.means.correlated import (
    constraint_normals,
    fit_correlated,
    project_correlated,
    squared_distance,
)
from ordjax._estimators.means.dispersion import (
    FALSE_ALARM,
    PARTS,
    Dispersion,
    Variances,
    is_rare,
)
from ordjax._estimators.means.fit import MeansFit  # Pickles of format 1 look for the class here.
from ordjax._estimators.means.linearisation import less_common_mean, robust_means
from ordjax._estimators.means.misfit import CONTRADICTED, Residuals, contradicts_order, count_levels
from ordjax._estimators.means.mle import maximise, mle
from ordjax._estimators.means.observations import Observations, SubgroupObservations
from ordjax._estimators.means.single_rows import rows_of
from ordjax._estimators.means.summary import MeansSummary

__all__ = [
    "CONTRADICTED",
    "FALSE_ALARM",
    "PARTS",
    "Dispersion",
    "MeansFit",
    "MeansSummary",
    "Observations",
    "Residuals",
    "SubgroupObservations",
    "Variances",
    "constraint_normals",
    "contradicts_order",
    "count_levels",
    "fit_correlated",
    "is_rare",
    "less_common_mean",
    "maximise",
    "mle",
    "project_correlated",
    "robust_means",
    "rows_of",
    "squared_distance",
]
