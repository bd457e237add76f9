"""Distribution functions, densities and hazards under a restriction."""

from ordjax._estimators.distributions.conditional import ConditionalDistribution, distributional_regression
from ordjax._estimators.distributions.current_status import CurrentStatus, current_status
from ordjax._estimators.distributions.dominated import DominatedCDF, dominated_cdf
from ordjax._estimators.distributions.hazard_average import dhra_cdf, ihra_cdf
from ordjax._estimators.distributions.hazard_average_cdf import HazardAverageCDF
from ordjax._estimators.distributions.interval_censored import IntervalCensored, interval_censored
from ordjax._estimators.distributions.rates import Density, Hazard, StepRate, grenander, monotone_hazard
from ordjax._estimators.distributions.two_samples import ordered_cdfs

__all__ = [
    "ConditionalDistribution",
    "CurrentStatus",
    "Density",
    "DominatedCDF",
    "Hazard",
    "HazardAverageCDF",
    "IntervalCensored",
    "StepRate",
    "current_status",
    "dhra_cdf",
    "distributional_regression",
    "dominated_cdf",
    "grenander",
    "ihra_cdf",
    "interval_censored",
    "monotone_hazard",
    "ordered_cdfs",
]
