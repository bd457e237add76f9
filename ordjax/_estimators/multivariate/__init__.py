"""Ordered normal mean vectors (Sasabuchi, Inutsuka and Kulatunga 1992)."""

# Pickles of format 1 look for the result class here.
from ordjax._estimators.multivariate.covariance import (
    check_covariance,
    cyclic_convergence_rate,
    diagonal,
    invert,
    times,
)
from ordjax._estimators.multivariate.fit import MultivariateFit, MultivariateSummary, turn_over
from ordjax._estimators.multivariate.mle import fit_multivariate, multivariate_mle

__all__ = [
    "MultivariateFit",
    "MultivariateSummary",
    "check_covariance",
    "cyclic_convergence_rate",
    "diagonal",
    "fit_multivariate",
    "invert",
    "multivariate_mle",
    "times",
    "turn_over",
]
