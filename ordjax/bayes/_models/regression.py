"""The Bayesian model of a regression. Its vector holds the coefficients, and then each term's effect."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, cast

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.linalg import block_diag

from ordjax._backend import Array, route, xp
from ordjax._core.labels import Labels, label_texts
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, TableInput
from ordjax._estimators.regression import (
    DesignRows,
    RegressionFit,
    RegressionSummary,
    maximise,
    parameter_labels,
    shifted,
)
from ordjax._families import Likelihood, as_family
from ordjax._families.negative_binomial import NegativeBinomial
from ordjax._families.ordinal import Ordinal
from ordjax._families.profiled import Profiled
from ordjax._kernels.arithmetic import divide, times
from ordjax._results.base import Result, summary_of
from ordjax.bayes._models.base import Observed, Problem, as_recorded, new_rows, observed_rows
from ordjax.bayes._models.clustered import RobustLikelihood, robust_likelihood
from ordjax.bayes._models.means import sample_precision
from ordjax.bayes._models.read import problem_of, require_good
from ordjax.bayes._priors.default.additive import AdditivePrior, additive_prior

# The prior holds dense matrices with a row and a column for each parameter.
_MAX_PARAMETERS = 2000
# An exact fit leaves no scatter, so its dispersion is at least this part of the data's own.
_LEAST_DISPERSION = 1e-6
_ONE_PROBLEM = DesignRows.of(np.ones((1, 1)), [], [])


class RegressionLikelihood(Observed):
    """Rows with the free `columns`, which add the vector's entries at `places`, times any `shares`.

    `dispersion` is the scale of its own prior if it `is_estimated`. Counts then have the extended
    quasi-likelihood of Nelder and Pregibon (1987). `peak` is each row's kernel at its own mean. A row
    may stand for `counts` like it, whose `units` it then holds.
    """

    columns: Array
    places: Array
    shares: Array | None = None
    offset: Array | None = None
    # From the values of splines at their labels to their coefficients.
    from_labels: Array | None = None
    counts: Array | None = None
    y: np.ndarray
    units: np.ndarray
    peak: Array
    dispersion: Array
    likelihood: Likelihood
    is_estimated: bool = static()

    @classmethod
    def _upgrade(cls, version: int, fields: dict[str, Any]) -> dict[str, Any]:
        if "family" in fields:
            fields["likelihood"] = as_family(fields.pop("family")).likelihood()
        return super()._upgrade(version, fields)

    def _linear(self, vector: Array) -> Array:
        vector = vector if self.from_labels is None else times(vector, self.from_labels)
        effects = vector[..., self.places] if self.shares is None else vector[..., self.places] * self.shares
        free = times(vector[..., : self.columns.shape[1]], self.columns.T)
        return shifted(free + effects.sum(axis=-2), self.offset)

    def _single(self) -> tuple[Array, Array]:
        """How many observations each row stands for, and the units of one."""
        counts = 1.0 * (self.units > 0) if self.counts is None else self.counts
        return counts, divide(self.units, counts)

    def observe(self, mean: Array) -> None:
        family, dispersion, normaliser = self.likelihood.family, self.dispersion, 0 * self.peak
        if self.is_estimated:
            precision = sample_precision()
            dispersion = numpyro.deterministic("scale", xp.sqrt(dispersion / precision)) ** 2
            normaliser = xp.log(precision) / 2
            if not (family.is_discrete or family.has_free_scale):
                normaliser = family.log_peak(
                    self.y, xp.where(self.units > 0, self._single()[1], 1), dispersion
                )
        kernel = self.units * (self.likelihood.kernel(self.y, self._linear(mean)) - self.peak) / dispersion
        numpyro.factor("log_likelihood", (kernel + self._single()[0] * normaliser).sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        family, mean = self.likelihood.family, self.likelihood.link.inverse(self._linear(draw["mean"]))
        dispersion = xp.asarray(draw["scale"] ** 2 if "scale" in draw else self.dispersion)[..., None]
        log_density = family.log_density(self.y, self._single()[1], mean, dispersion)
        return log_density - family.is_discrete * xp.log(dispersion) / 2

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = observed_rows(self.units, self.counts)
        return positions, as_recorded(self.likelihood.family, self.y, self._single()[1])[positions]

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        rows, mean = self.observed()[0], self.likelihood.link.inverse(self._linear(draws["mean"]))
        dispersion = draws["scale"][:, None] ** 2 if "scale" in draws else self.dispersion
        return new_rows(self.likelihood.family, rng, mean[:, rows], self._single()[1][rows], dispersion)

    @property
    def adds_up(self) -> bool:
        return True


class ProfiledRows(RegressionLikelihood):
    """Rows of identical `units`, whose likelihood may have a size or thresholds."""

    likelihood: Profiled

    def _log_densities(self, draw: dict[str, Array]) -> Array:
        own = xp.asarray(draw["size"])[..., None] if "size" in draw else draw.get("thresholds", self.peak[:0])
        return self.likelihood.log_densities(
            _ONE_PROBLEM, self.y, self.units, self._linear(draw["mean"]), own
        )

    def observe(self, mean: Array) -> None:
        draw, family = {"mean": mean}, self.likelihood.family
        if isinstance(family, Ordinal):
            shares = numpyro.sample("raw_shares", dist.Dirichlet(xp.ones(len(family.categories))))
            average = (self.units * self._linear(mean)).sum() / self.units.sum()
            thresholds = self.likelihood.link(xp.cumsum(shares)[:-1]) + average
            draw["thresholds"] = numpyro.deterministic("thresholds", thresholds)
        elif isinstance(family, NegativeBinomial):
            draw["size"] = numpyro.deterministic(
                "size", numpyro.sample("raw_spread", dist.Exponential()) ** -2
            )
        numpyro.factor("log_likelihood", (self.units * self._log_densities(draw)).sum())

    def pointwise(self, draw: dict[str, Array]) -> Array:
        return self._log_densities(draw) * xp.where(self.units % 1 == 0, 1, self.units)

    def _positions(self) -> np.ndarray:
        """The row of each observation. One with a fraction of units counts as one observation."""
        return np.repeat(np.arange(len(self.y)), np.where(self.units % 1 == 0, self.units, 1).astype(int))

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        return self._positions(), self.y[self._positions()]

    def replicate(self, rng: np.random.Generator, draws: dict[str, np.ndarray]) -> np.ndarray:
        own = draws["size"][:, None] if "size" in draws else draws.get("thresholds", self.peak[:0])
        return self.likelihood.draw(rng, _ONE_PROBLEM, self._linear(draws["mean"])[:, self._positions()], own)


def _rough_fit(fit: RegressionSummary) -> RegressionSummary:
    """The fit, or for counts one that is finite: of data moved towards their mean by about one event."""
    if not fit.family.is_discrete:
        return fit
    total = fit.units.sum()
    if not fit.likelihood.has_intercept:  # An unbounded effect is cut to odds of about the rows to one.
        reach = np.ptp(fit.rows.linear(fit.parameters)) / np.log(total + 2) * np.any(fit.recession)
        return dataclasses.replace(fit, parameters=fit.parameters / max(reach, 1))
    mean = (fit.units @ fit.y + 0.5) / (total + (fit.family.support[1] == 1))
    y = fit.y + (mean - fit.y) / (1 + total * fit.family.expected_events(mean, 1))  # type: ignore[arg-type]
    solution = maximise(fit.rows, y, fit.units, fit.shapes, fit.likelihood, fit.link_offset)
    return dataclasses.replace(fit, **solution._asdict())


class RegressionProblem(Problem):
    likelihood: RegressionLikelihood | RobustLikelihood
    fit: RegressionSummary
    new_offset: ArrayInput | None = None

    remedy = (
        "if that fails, drop a term that nearly repeats others, or narrow a prior with prior={name: ...}."
    )

    def check_prior(self, prior: dist.Distribution | None) -> None:
        raise ValueError('A regression takes its priors by name, as in prior={"age": dist.Normal(0, 1)}.')

    def projected_draws(self, rng: np.random.Generator, count: int) -> tuple[dict[str, np.ndarray], str]:
        raise ValueError('A regression takes only method="nuts". Leave method out.')

    def default_prior(self) -> AdditivePrior:
        return self.named_prior({})

    def named_prior(self, priors: Mapping[str, dist.Distribution]) -> AdditivePrior:
        with route():
            return additive_prior(_rough_fit(self.fit), self.likelihood.dispersion, priors)

    def variables(self) -> list[tuple[str, int | slice, Labels | None]]:
        names, terms = self.fit.design.coefficient_names, self.fit.design.terms
        ends = np.cumsum([len(names), *(len(term.labels) for term in terms)])
        effects = [(term.name, slice(*ends[i : i + 2]), term.labels) for i, term in enumerate(terms)]
        return [*((name, i, None) for i, name in enumerate(names)), *effects]

    def with_new_offset(self, offset: ArrayInput) -> Self:
        return dataclasses.replace(self, new_offset=offset)

    def predict(self, fit: Result, sites: dict[str, np.ndarray], new: object) -> np.ndarray:
        """The predictions of a batch of fits, each of which has a draw for its estimate."""
        summary = summary_of(cast(RegressionFit, fit))
        if summary.clustering and isinstance(summary.family, Ordinal):
            raise ValueError("With clusters the posterior has no thresholds to predict from. Use its draws.")
        design, ones = summary.design, np.ones(len(sites["mean"]))
        parameters, width = np.zeros((len(ones), design.rows.size)), len(design.whitening)
        parameters[:, design.as_reported(design.rows.split(np.arange(design.rows.size)))] = sites["mean"]
        parameters[:, :width] = np.linalg.solve(design.whitening, parameters[:, :width].T).T
        for term, own in zip(design.terms, design.rows.split(parameters)[1:], strict=True):
            with route():
                own[:] = term.parameters_of(own)
        drawn = dataclasses.replace(
            summary,
            own=sites.get("thresholds"),
            parameters=parameters,
            recession=None,
            centre=0 * ones,
            y_scale=ones,
        )
        fits = dataclasses.replace(cast(RegressionFit, fit), _summary=drawn)
        return np.asarray(fits.predict(cast(TableInput, new), offset=self.new_offset))


@problem_of.register
def _problem(result: RegressionFit) -> RegressionProblem:
    require_good(summary_of(result).parameters)
    fit: Any = summary_of(result).for_computing()
    if (rows := fit.rows).size > _MAX_PARAMETERS:
        raise ValueError(
            f"fit has {rows.size:,} parameters, and the limit for its posterior is {_MAX_PARAMETERS:,}. "
            "Round the terms' values to fewer levels."
        )
    fit = fit.with_factors_as_columns()
    design, rows, family = fit.design, fit.rows, fit.family
    y, dispersion = fit.responses(), fit.dispersion
    if dispersion is None:
        residual_df = max(fit.count() - fit.dimension(), 1)
        dispersion = max(fit.pearson() / residual_df, _LEAST_DISPERSION) * fit.y_scale**2
    places, shares, start = [np.zeros((0, len(y)), np.int32)], [np.zeros((0, len(y)))], rows.columns.shape[1]
    for codes, own, size in zip(rows.codes, rows.shares, rows.sizes, strict=True):
        shares.append(np.ones((1, len(y))) if own is None else np.vstack([1 - own.sum(axis=-1), own.T]))
        places.append(start + np.minimum(codes + np.arange(len(shares[-1]))[:, None], size - 1))
        start = start + size
    peak = 0 * y if family.has_free_scale or fit.likelihood.is_profiled else family.log_kernel(y, y)
    first = int(not design.has_intercept)
    estimates = fit.estimates(), fit.unrestricted().estimates()
    mle, unrestricted = (design.as_reported([one.coefficients, *one.effects]) for one in estimates)
    levels = [(term.name, label_texts(term.labels.values)) for term in design.terms]
    blocks = (term.parameters_of(np.eye(len(term.labels))) for term in design.terms)
    problem = RegressionProblem(
        subject=fit.subject,
        dtype=fit.dtype,
        index=(parameter_labels(design.coefficient_names, levels),),
        unrestricted=unrestricted,
        mle=mle,
        likelihood=(ProfiledRows if fit.likelihood.is_profiled else RegressionLikelihood)(
            columns=(rows.columns @ np.linalg.inv(design.whitening))[:, first:],
            places=np.vstack(places).astype(np.int32) - first,
            shares=None if all(own is None for own in rows.shares) else np.vstack(shares),
            offset=fit.offset,
            from_labels=block_diag(np.eye(rows.columns.shape[1] - first), *blocks)
            if design.splines
            else None,
            counts=None if design.counts is None else fit.copies(),
            y=y,
            units=fit.units,
            peak=peak,
            dispersion=np.asarray(dispersion, float),
            is_estimated=fit.dispersion is None,
            likelihood=fit.likelihood,
        ),
        fit=fit,
    )
    if fit.clustering is None:
        return problem
    predictors = cast(RegressionLikelihood, problem.likelihood)._linear(np.eye(len(mle) + 1, len(mle), -1))
    return dataclasses.replace(
        problem, likelihood=robust_likelihood(fit, predictors, np.asarray(dispersion, float))
    )
