"""The result of `compare`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax
import numpy as np

from ordjax._backend import Array, route
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._core.types import ArrayInput
from ordjax._results.base import Result, batch_of, empty_of
from ordjax._results.tables import Table
from ordjax.bayes._arviz import axis_names, to_inference_data
from ordjax.bayes._engines.nuts import mixing
from ordjax.bayes._engines.quadrature.draws import LEVELS
from ordjax.bayes._members import Memberwise
from ordjax.bayes._models.base import Problem
from ordjax.bayes._models.functions import FunctionProblem, evenly_by_rank, labels_at, values_at
from ordjax.bayes._models.read import read_fit

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("unrestricted", "mle", "mean", "sd", "lower", "upper", "ess", "r_hat")
_DRAWS_AT_ONCE = 20
# The band of a function has about a point for each pixel.
_GRID = 500
_METHOD_NAMES = {
    "nuts": "NUTS",
    "quadrature": "quadrature",
    "projection": "projection",
    "gibbs": "Gibbs sampling",
}


def columns_of(draws: np.ndarray) -> dict[str, np.ndarray]:
    """The posterior's columns of a table, from draws with the axes (chain, draw) first."""
    lower, upper = np.quantile(draws, LEVELS, axis=(0, 1))
    return {"mean": draws.mean((0, 1)), "sd": draws.std((0, 1), ddof=1), "lower": lower, "upper": upper}


class ComparisonSummary(NamedTuple):
    """What a picture needs besides the table of one comparison: the fit, and its data with replicates.

    For a function, `across` gives positions across its data, and the columns there.
    """

    fit: Result
    replicates: Callable[[int], tuple[np.ndarray, np.ndarray]]
    across: Callable[[], tuple[Labels, dict[str, np.ndarray]] | None]


class Comparison(Memberwise):
    """The result of `compare`.

    Attributes:
        prior: The name of the prior that was used.
    """

    # A batch keeps its first fit here, and leaves the draws with its members.
    _fit: Result
    _columns: dict[str, np.ndarray]
    # The model's reported sites and the sampler's statistics, with the axes (chain, draw) first.
    _sites: dict[str, np.ndarray]
    _stats: dict[str, np.ndarray]
    # With `predictive`, the same sites from the prior if it is proper. The seed is that of replicates.
    _prior_sites: dict[str, np.ndarray] | None = None
    # Each function of a batch has its own cells, so the batch shows all of them at these positions.
    _points: np.ndarray | None = None
    _seed: int = static(default=0)
    _dtype: np.dtype = static()
    _method: str = static()

    @classmethod
    def _from_format_1(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return {**fields, "_dtype": fields["_sites"]["mean"].dtype}

    def _joined(self, stack: Any, **fields: Any) -> "Comparison":
        members, points = fields["_members"], None
        if isinstance(read_fit(self._fit), FunctionProblem):
            own = [one._function().points for one in members]
            points = evenly_by_rank(np.concatenate(own), max(map(len, own)))
        shown = {id(one): one._columns if points is None else one._columns_at(points) for one in members}
        columns = {name: stack(lambda one, name=name: shown[id(one)][name]) for name in COLUMNS}
        return dataclasses.replace(self, _columns=columns, _sites={}, _stats={}, _points=points, **fields)

    def _function(self) -> FunctionProblem:
        return cast(FunctionProblem, read_fit(self._fit))

    def _columns_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        if empty_of(self):
            return dict.fromkeys(COLUMNS, np.full(len(points), np.nan))
        problem = self._function()
        ess, r_hat = mixing(draws := problem.at_draws(self._sites["mean"], points))
        columns = {"unrestricted": problem.unrestricted_at(points), **columns_of(draws)}
        ess = ess.round() if self._method in ("nuts", "gibbs") else np.full_like(ess, draws[..., 0].size)
        columns |= {"mle": values_at(problem.function, points), "ess": ess, "r_hat": r_hat}
        return {name: np.where(empty_of(self), np.nan, x) for name, x in columns.items()}

    def _across(self) -> tuple[Labels, dict[str, np.ndarray]] | None:
        if not isinstance(problem := read_fit(self._fit), FunctionProblem):
            return None
        grid = np.union1d(np.linspace(*problem.span, _GRID), problem.points)
        return labels_at(problem.function, grid), columns_of(problem.at_draws(self._sites["mean"], grid))

    def _index(self, problem: Problem) -> tuple[Labels, ...]:
        points = self._points
        return problem.index if points is None else (labels_at(self._function().function, points),)

    def _gathered(self, part: Callable[["Comparison"], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """The arrays in `part` of each member, with the axes of the batch after the chain and the draw."""
        parts = [part(member) for member in self._members]
        if not parts:
            return part(self)
        for i, member in enumerate(self._members):
            if self._points is not None and "mean" in parts[i]:
                parts[i] = parts[i] | {"mean": member._function().at_draws(parts[i]["mean"], self._points)}
        # Each member has its own patterns of outcomes.
        names = [name for name in parts[0] if name != "pattern_probs"]
        stacked = {name: np.stack([own[name] for own in parts], axis=2) for name in names}
        return {name: x.reshape(x.shape[:2] + self._shape + x.shape[3:]) for name, x in stacked.items()}

    def _rounded(self, arrays: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(self._dtype, copy=False) if x.dtype.kind == "f" else x, arrays)

    @property
    def table(self) -> "pd.DataFrame":
        """By group: `unrestricted`, `mle`, then `mean`, `sd`, `lower`, `upper`, `ess`, `r_hat`.

        `lower` and `upper` are the 2.5% and 97.5% quantiles.
        """
        return self.to_frame()

    @property
    def draws(self) -> np.ndarray:
        """Posterior draws of the means, one chain after another: `(draws, *batch, *groups)`."""
        return self._rounded(np.concatenate(self._gathered(lambda one: one._sites)["mean"]))

    def predict(self, new: object, *, offset: ArrayInput | None = None) -> np.ndarray:
        """Posterior draws of what calling the fit, or its `predict`, gives at `new`: `(draws, points)`.

        The axes of a batch come after the draws. Any quantity computed from each draw has its posterior.
        Means at numeric doses are joined by straight lines. `offset` is that of a regression's new rows.
        """

        def of_member(one: Comparison) -> np.ndarray:
            sites = {name: np.concatenate(x, dtype=float) for name, x in one._sites.items()}
            problem = read_fit(one._fit) if offset is None else read_fit(one._fit).with_new_offset(offset)
            with route():
                return np.asarray(problem.predict(one._fit, sites, new))

        values = np.stack([of_member(member) for member in self._members or [self]], axis=1)
        return self._rounded(values.reshape(len(values), *self._shape, *values.shape[2:]))

    def _pointwise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of one fit: each observation's position, its value, and its log-likelihood at each draw."""
        likelihood = read_fit(self._fit).likelihood
        positions, values = likelihood.observed()
        chains, draws = self._sites["mean"].shape[:2]
        pointwise = np.empty((chains, draws, len(positions)), self._dtype)
        with route():  # In pieces, because the formulas hold several float64 arrays of that size.
            for chain, start in np.ndindex(chains, -(-draws // _DRAWS_AT_ONCE)):
                piece = chain, slice(start * _DRAWS_AT_ONCE, (start + 1) * _DRAWS_AT_ONCE)
                draw: dict[str, Array] = {name: x[piece].astype(float) for name, x in self._sites.items()}
                pointwise[piece] = likelihood.pointwise(draw)[..., positions]
        return positions, values, pointwise

    def _replicated(self, part: Callable[["Comparison"], dict[str, np.ndarray]], stream: int) -> np.ndarray:
        """New data at each draw in `part`, `(chain, draw, observation, ...)`, one member after another."""

        def of_member(one: Comparison) -> np.ndarray:
            likelihood, rng = read_fit(one._fit).likelihood, np.random.default_rng([one._seed, stream])
            chains = (dict(zip(part(one), own, strict=True)) for own in zip(*part(one).values(), strict=True))
            with route():
                return np.stack([likelihood.replicate(rng, draws) for draws in chains])

        return np.concatenate([of_member(one) for one in self._with_data()], axis=2)

    def _with_replicates(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The data, and their replicates at about `count` draws."""
        members = self._with_data()
        stride = max(math.prod(members[0]._sites["mean"].shape[:2]) // count, 1)
        new = self._replicated(lambda one: {name: x[:, ::stride] for name, x in one._sites.items()}, 0)
        values = [read_fit(one._fit).likelihood.observed()[1] for one in members]
        return np.concatenate(values), np.concatenate(new)

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, with each observation's log-likelihood and the labels of groups and batch."""
        problem, batch = read_fit(self._fit), batch_of(self)
        index = self._index(problem)
        every = axis_names([axis.name for axis in (*batch, *index)])
        members, names = every[: len(batch)], every[len(batch) :]
        coords = {name: axis.values for name, axis in zip(every, (*batch, *index), strict=True)}
        found = zip(*(member._pointwise() for member in self._with_data()), strict=True)
        positions, values, pointwise = (
            np.concatenate(parts, axis) if batch else parts[0]
            for parts, axis in zip(found, (0, 0, -1), strict=True)
        )
        is_repeated = batch or len(np.unique(positions)) < len(positions)
        coords["observation"] = np.arange(len(positions)) if is_repeated else positions
        sites, stats = dict(self._gathered(lambda one: one._sites)), self._gathered(lambda one: one._stats)
        if batch and stats:  # Those of the joint posterior, since ArviZ wants one number for each draw.
            axes = tuple(range(2, 2 + len(batch)))
            stats = {name: stats[name].sum(axes) for name in ("diverging", "energy", "lp")}
            stats["diverging"] = stats["diverging"] > 0
        groups = {"posterior": sites, "log_likelihood": {"y": pointwise}, "observed_data": {"y": values}}
        groups |= {"sample_stats": stats} if stats else {}
        dims = {"mean": every, "y": ["observation"]}
        if "scale" in sites:
            dims["scale"] = members
        if values.ndim == 2:  # An observation is a vector, with an entry for each label of the first axis.
            groups["observed_data"] = {"outcomes": values}
            dims["outcomes"] = ["observation", names[0]]
        if "dependence" in sites:
            labels = index[0].values
            coords["pair"] = np.array([f"{a}, {b}" for j, b in enumerate(labels) for a in labels[:j]])
            dims["dependence"] = [*members, "pair"]
        (observed,) = groups["observed_data"]
        if self._prior_sites is not None:
            groups["posterior_predictive"] = {observed: self._replicated(lambda one: one._sites, 0)}
        if self._prior_sites:
            groups["prior"] = dict(self._gathered(lambda one: one._prior_sites or {}))
            groups["prior_predictive"] = {observed: self._replicated(lambda one: one._prior_sites or {}, 1)}
            groups["log_prior"], dims["log_prior"] = {"log_prior": sites.pop("log_prior")}, members
        for given, where, labels in problem.variables():
            name, level = axis_names([given, f"{given}_level"], [*coords, *sites])
            dims[name] = members if labels is None else [*members, level]
            coords |= {} if labels is None else {level: labels.values}
            for group in groups.keys() & {"posterior", "prior"}:
                groups[group][name] = groups[group]["mean"][..., where]
        attrs = {"prior": self.prior, "method": self._method}
        return to_inference_data(self._rounded(groups), coords, dims, attrs)

    def _summarise(self) -> ComparisonSummary:
        return ComparisonSummary(self._fit, self._with_replicates, self._across)

    def _table(self) -> Table:
        problem, members = read_fit(self._fit), self._members or (self,)
        chains, draws = members[0]._sites["mean"].shape[:2]
        facts: dict[str, Any] = {"draws": f"{chains} × {draws:,}"}
        if "diverging" in members[0]._stats:
            facts["divergences"] = str(sum(one._stats["diverging"].sum() for one in members))
        if "scale" in members[0]._sites:
            scales = (one._sites["scale"].mean() for one in members)
            facts["posterior mean of the scale"] = [float(f"{scale:.4g}") for scale in scales]
        return Table(
            title=f"MLE and posterior by {_METHOD_NAMES[self._method]}: {problem.subject}",
            index={axis.key: axis.values for axis in self._index(problem)},
            columns={name: self._columns[name] for name in COLUMNS},
            facts=facts,
            notes=[f"lower and upper hold 95% between them. Prior: {self.prior}."],
            alerts=self._alerts + self._doubts,
        )
