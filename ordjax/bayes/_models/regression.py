"""The Bayesian model of a regression. Its vector holds the coefficients, and then each term's effect."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from ordjax._backend import Array, route, xp
from ordjax._core.records import static
from ordjax._estimators.regression import RegressionFit
from ordjax._estimators.regression.fit import level_names, parameter_labels
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._families import FAMILIES
from ordjax._results.base import summary_of
from ordjax.bayes._models.base import Observed, Problem
from ordjax.bayes._models.means import SCALE_PRIOR_DF
from ordjax.bayes._priors.default.additive import additive_prior

_MAX_PARAMETERS = 2000
_ONLY_NUTS = 'A regression takes only method="nuts", with the default prior.'


class RegressionLikelihood(Observed):
    """Rows with the free `columns`, whose effects stand at `places` in the vector.

    `dispersion` is the scale of its own prior if it `is_estimated`. Counts then have the extended
    quasi-likelihood of Nelder and Pregibon (1987). `peak` is each row's kernel at its own mean.
    """

    columns: Any
    places: Any
    y: Any
    units: Any
    peak: Any
    dispersion: Any
    is_estimated: bool = static()
    family: str = static()

    def _linear(self, vector: Any) -> Any:
        free = xp.matmul(vector[..., : self.columns.shape[1]], self.columns.T, precision="highest")
        return free + vector[..., self.places].sum(axis=-2)

    def observe(self, mean: Array) -> None:
        family, eta, dispersion = FAMILIES[self.family], self._linear(mean), self.dispersion
        if self.is_estimated:
            precision = numpyro.sample("raw_precision", dist.Gamma(SCALE_PRIOR_DF / 2, SCALE_PRIOR_DF / 2))
            dispersion = numpyro.deterministic("scale", jnp.sqrt(dispersion / precision)) ** 2
        log_density = self.units * (family.likelihood().kernel(self.y, eta) - self.peak) / dispersion
        if self.is_estimated and (family.is_discrete or family.has_free_scale):
            log_density = log_density + (self.units > 0) * jnp.log(precision) / 2
        elif self.is_estimated:
            peak = family.log_peak(self.y, jnp.where(self.units > 0, self.units, 1), dispersion)
            log_density = log_density + (self.units > 0) * peak
        numpyro.factor("log_likelihood", log_density.sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        family, mean = FAMILIES[self.family], FAMILIES[self.family].link.inverse(self._linear(draw["mean"]))
        dispersion = xp.asarray(draw["scale"] ** 2 if "scale" in draw else self.dispersion)[..., None]
        return (
            family.log_density(self.y, self.units, mean, dispersion)
            - family.is_discrete * xp.log(dispersion) / 2
        )

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(self.units)
        return positions, self.y[positions]


def _rough_fit(fit: RegressionSummary) -> RegressionSummary:
    """The fit, or for counts one that is finite: of data moved towards their mean by about one event."""
    if not fit.family.is_discrete:
        return fit
    total = fit.units.sum()
    mean = (fit.units @ fit.y + 0.5) / (total + (fit.family.support[1] == 1))
    y = fit.y + (mean - fit.y) / (1 + total * fit.family.expected_events(mean, 1))  # type: ignore[arg-type]
    solution = maximise(fit.rows, y, fit.units, fit.shapes, fit.likelihood)
    return dataclasses.replace(fit, **solution._asdict())


@dataclass(frozen=True, kw_only=True)
class RegressionProblem(Problem):
    fit: RegressionSummary

    def check_prior(self, prior: Any) -> None:
        raise ValueError(
            f"{_ONLY_NUTS} For another prior, use ordjax.bayes.MonotonicEffect in a NumPyro model."
        )

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, Any], str]:
        raise ValueError(_ONLY_NUTS)

    def default_prior(self) -> Any:
        with route():
            return additive_prior(_rough_fit(self.fit), self.likelihood.dispersion)  # type: ignore[attr-defined]


def regression_problem(result: RegressionFit) -> RegressionProblem:
    """The problem of one concrete fit, within a plain call."""
    fit: Any = summary_of(result).for_computing()
    if (rows := fit.rows).size > _MAX_PARAMETERS:
        raise ValueError(
            f"fit has {rows.size:,} parameters, and the limit for its posterior is {_MAX_PARAMETERS:,}. "
            "Round the terms' values to fewer levels."
        )
    fit = fit.with_factors_as_columns()
    design, rows, family = fit.design, fit.rows, fit.family
    y, dispersion = fit.y * fit.unit + fit.centre, fit.dispersion
    if dispersion is None:
        dispersion = fit.pearson() / max(fit.count() - fit.dimension(), 1)
        # An exact fit leaves no scatter, so fall back on a small part of the data's own.
        dispersion = max(dispersion, 1e-6) * fit.unit**2
    starts = np.cumsum([rows.columns.shape[1], *rows.sizes])[:-1, None]
    peak = 0 * y if family.has_free_scale else family.log_kernel(y, y)
    mle, unrestricted = (
        np.concatenate([x.coefficients, *x.effects])
        for x in (fit.estimates(), fit.unrestricted().estimates())
    )
    levels = [(term.name, level_names(term.labels.values)) for term in design.terms]
    return RegressionProblem(
        subject=fit.subject,
        dtype=fit.dtype,
        index=(parameter_labels(design.free.names, levels),),
        unrestricted=unrestricted,
        mle=mle,
        likelihood=RegressionLikelihood(
            columns=rows.columns @ np.linalg.inv(design.whitening),
            places=np.reshape(rows.codes, (-1, len(y))).astype(np.int32) + starts.astype(np.int32),
            y=y,
            units=fit.units,
            peak=peak,
            dispersion=np.asarray(dispersion, float),
            is_estimated=fit.dispersion is None,
            family=fit.family.name,
        ),
        order=None,
        bounds=None,
        support=(-np.inf, np.inf),
        fit=fit,
    )
