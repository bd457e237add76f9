"""Priors that obey an order, and the posterior beside each maximum-likelihood estimate, on NumPyro."""

from ordjax._core.storage import storable
from ordjax.bayes._bayes_factor import BayesFactor as BayesFactor
from ordjax.bayes._bayes_factor import bayes_factor
from ordjax.bayes._benchmark_dose import BenchmarkDose as BenchmarkDose
from ordjax.bayes._benchmark_dose import benchmark_dose
from ordjax.bayes._compare import compare
from ordjax.bayes._comparison import Comparison as Comparison
from ordjax.bayes._models.model import model
from ordjax.bayes._posterior import Posterior as Posterior
from ordjax.bayes._posterior import posterior
from ordjax.bayes._priors.monotonic import MonotonicEffect
from ordjax.bayes._priors.ordered import Ordered
from ordjax.bayes._priors.reparam import OrderedReparam
from ordjax.bayes._priors.starshaped import Starshaped
from ordjax.bayes._priors.steps import Steps
from ordjax.bayes._transforms.constraints import (
    MonotonicEffectConstraint,
    OrderedConstraint,
    StarshapedConstraint,
)

__all__ = [
    "MonotonicEffect",
    "MonotonicEffectConstraint",
    "Ordered",
    "OrderedConstraint",
    "OrderedReparam",
    "Starshaped",
    "StarshapedConstraint",
    "Steps",
    "bayes_factor",
    "benchmark_dose",
    "compare",
    "model",
    "posterior",
]

for _name in __all__:
    if isinstance(globals()[_name], type):
        storable(globals()[_name])
