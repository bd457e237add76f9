"""Where the classes now live that pickles of format 1 (commit 8fefd3d) name by their private modules."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

# Both sides are relative to `ordjax`. An old module that still exists must itself have the old name.
OLD_NAMES: dict[str, str] = {
    "_estimators.binary.BinaryFit": "_estimators.binary.mle.BinaryFit",
    "_estimators.calibration.Calibration": "_estimators.curves.calibration.Calibration",
    "_estimators.current_status.CurrentStatus": "_estimators.distributions.current_status.CurrentStatus",
    "_estimators.dominated.DominatedCDF": "_estimators.distributions.dominated.DominatedCDF",
    "_estimators.interpolation.Curve": "_estimators.curves.curve.Curve",
    "_estimators.means.MeansFit": "_estimators.means.fit.MeansFit",
    "_estimators.multivariate.MultivariateFit": "_estimators.multivariate.fit.MultivariateFit",
    "_estimators.observations.Observations": "_estimators.means.observations.Observations",
    "_estimators.rates.Density": "_estimators.distributions.rates.Density",
    "_estimators.rates.Hazard": "_estimators.distributions.rates.Hazard",
    "_estimators.references.Reference": "_estimators.distributions.references.Reference",
    "_estimators.references._Source": "_estimators.distributions.references._Source",
    "_inference.mixtures.Mixture": "_inference.nulls.mixtures.Mixture",
    "_inference.outcome.OrderTest": "_inference.order_tests.result.OrderTest",
    "_inputs.groups.Labels": "_core.labels.Labels",
    "_orders.Chain": "orders._kinds.Chain",
    "_orders.Dag": "orders._kinds.Dag",
    "_orders.Grid": "orders._kinds.Grid",
    "_orders.StarshapedOrder": "orders._kinds.StarshapedOrder",
    "_orders.Tree": "orders._kinds.Tree",
    "_orders.Umbrella": "orders._kinds.Umbrella",
    "_orders.Unimodal": "orders._kinds.Unimodal",
    "_results.functions.StepCDF": "_estimators.functions.distribution.StepCDF",
    "_results.hazard_average.HazardAverageCDF": (
        "_estimators.distributions.hazard_average_cdf.HazardAverageCDF"
    ),
    "bayes._default.prior.StepPrior": "bayes._priors.default.prior.StepPrior",
    "bayes._default.steps.WhitenedNormal": "bayes._priors.default.whitening.WhitenedNormal",
    "bayes._default.shapes.Path": "bayes._priors.default.steps.ChainSteps",
    "bayes._default.shapes.Hill": "bayes._priors.default.steps.UnimodalSteps",
    "bayes._default.shapes.Ladder": "bayes._priors.default.steps.PartialOrderSteps",
    "bayes._default.shapes.Star": "bayes._priors.default.steps.StarshapedSteps",
    "bayes._given.GivenPrior": "bayes._priors.user.UserPrior",
    "bayes._given._Closure": "bayes._priors.user._Closure",
    "bayes._model.Model": "bayes._models.model.Model",
    "bayes._priors.constraints.MonotonicEffectConstraint": "bayes.MonotonicEffectConstraint",
    "bayes._priors.constraints.OrderedConstraint": "bayes.OrderedConstraint",
    "bayes._priors.constraints.StarshapedConstraint": "bayes.StarshapedConstraint",
    "bayes._priors.support.Bijection": "bayes._transforms.support.Bijection",
    "bayes._problems.means.MeansLikelihood": "bayes._models.means.MeansLikelihood",
    "bayes._problems.binary.BinaryLikelihood": "bayes._models.binary.BinaryLikelihood",
    "bayes._problems.multivariate.MultivariateLikelihood": (
        "bayes._models.multivariate.MultivariateLikelihood"
    ),
    "bayes._quadrature.grid.Axis": "bayes._engines.quadrature.grid.Axis",
}


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Stands in for the modules that are gone. Python asks it only after it has found no real one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_old = name.startswith("ordjax.") and any(
            f"ordjax.{old}".startswith(f"{name}.") for old in OLD_NAMES
        )
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        for old, new in OLD_NAMES.items():
            home, _, name = f"ordjax.{old}".rpartition(".")
            if home == module.__name__:
                new_home, _, new_name = f"ordjax.{new}".rpartition(".")
                setattr(module, name, getattr(importlib.import_module(new_home), new_name))


def install() -> None:
    """Let `pickle` import the old modules."""
    sys.meta_path.append(_OldModules())
