"""The model of each kind of fit: its likelihood, its default prior and its unrestricted posterior.

To give an estimator a posterior, register its fit with `read.problem_of` in one file, and import that here.
"""

from ordjax.bayes._models import binary, cells, lifetimes, masses, means, multivariate, regression

__all__ = ["binary", "cells", "lifetimes", "masses", "means", "multivariate", "regression"]
