"""Ordered means of independent groups, in five families."""

from ordjax._estimators.means.correlated import project_correlated
from ordjax._estimators.means.dispersion import Dispersion, overdispersion_alerts
from ordjax._estimators.means.fit import MeansFit  # Pickles of format 1 look for the class here.
from ordjax._estimators.means.mle import maximise, mle
from ordjax._estimators.means.observations import Observations
from ordjax._estimators.means.summary import MeansSummary

__all__ = [
    "Dispersion",
    "MeansFit",
    "MeansSummary",
    "Observations",
    "maximise",
    "mle",
    "overdispersion_alerts",
    "project_correlated",
]
