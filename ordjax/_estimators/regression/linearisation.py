"""The likelihood of a regression to second order. The parameters of the terms with constraints are tested.

The cone of a monotone or convex term is spanned by its steps or hinges. The number of those that a fit uses
is the number of constraints that bind in the polar cone, whose covariance is the information of those
columns given all others. That needs no inverse, so it also serves where a level has no data.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._core.records import static
from ordjax._estimators.clusters import LEAST_SHOWN, ClusteredRows, check_size, side_by_side
from ordjax._estimators.linearisation import (
    About,
    Cone,
    LinearCone,
    Linearisation,
    ModelCone,
    OrderCone,
    linearise,
)
from ordjax._estimators.regression.fit import RegressionFit
from ordjax._estimators.regression.information import (
    flattened,
    freed,
    largest_factor,
    placed,
    profiled,
    row_information,
    span,
    spectrum,
)
from ordjax._estimators.regression.outcomes.sandwich import split_rows
from ordjax._estimators.regression.profile import profile_out
from ordjax._estimators.regression.rows import DesignRows
from ordjax._estimators.regression.shapes import BindingShape, OrderedShape, Shape
from ordjax._estimators.regression.solvers.newton import maximise
from ordjax._estimators.regression.summary import RegressionSummary
from ordjax._estimators.regression.terms import index_of
from ordjax._families import NORMAL, Hessian
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.batches import in_chunks
from ordjax._results.base import summary_of

# Beyond this many parameters, besides those of the largest factor, a matrix costs more than fitting noise.
_MAX_PARAMETERS = 1500
# Fitting noise on the rows costs at least this much, and this much for each row, in entries of a chain.
_LEAST_COST, _ROW_COST = 20_000, 40
# The residuals do not show the part of a penalised fit's variance that allows for its bias.
_LEAST_SHOWN_IF_PENALISED = 0.3


class NestedShapes(NamedTuple):
    """The positions of the `tested` terms, and all terms' shapes in three models. The others are free."""

    tested: list[int]
    null: tuple[Shape, ...]
    ordered: tuple[Shape, ...]
    free: tuple[Shape, ...]


def nested_shapes(fit: RegressionSummary, term: str | None, *, takes_splines: bool = False) -> NestedShapes:
    """The models that test one term, or all that have constraints.

    If there are none and it `takes_splines`, the null is that the splines of no shape have no effect."""
    free = freed(fit.shapes)
    chosen = range(len(free)) if term is None else [index_of(fit.design.terms, term, "term")]
    tested = [index for index in chosen if fit.shapes[index].count]
    splines = [i for i in chosen if i in fit.design.splines and not fit.design.terms[i].shape.count]
    if splines and not tested:
        if takes_splines:
            return NestedShapes(splines, flattened(free, splines), free, free)
        raise ValueError(
            'A smooth term of no shape has only the test of no effect, with null="equal" and independent '
            "rows. Give it a shape, or use confidence_interval(fit, simultaneous=True). For goric, leave "
            "this fit out: the unrestricted model stands for it."
        )
    if not tested:
        raise ValueError(
            "fit has no constraint to test. Test a fit with a shaped term, and not its unrestricted one. A "
            "convex or concave term needs three levels."
        )
    ordered = tuple(fit.shapes[i] if i in tested else own for i, own in enumerate(free))
    return NestedShapes(
        tested, tuple(BindingShape(x.size, x) if x.count else x for x in ordered), ordered, free
    )


def _levels(shapes: tuple[Shape, ...]) -> list[np.ndarray]:
    """A column for each tested parameter, term by term."""
    return [np.eye(shape.size, shape.size if shape.count else 0) for shape in shapes]


def _on_tested(rows: DesignRows, shapes: tuple[Shape, ...], parts: list[np.ndarray]) -> np.ndarray:
    """Columns over each term's parameters, as columns over the tested ones."""
    return placed(rows, _levels(shapes)).T @ placed(rows, parts)


def _are_independent(shapes: tuple[Shape, ...]) -> bool:
    return all(shape.count + shape.freedom < shape.size for shape in shapes)


def _linear_cone(rows: DesignRows, shapes: tuple[Shape, ...], hessian: Hessian) -> LinearCone:
    if _are_independent(shapes):
        information = profiled(rows, shapes, [shape.rays() for shape in shapes], hessian).information
        return LinearCone(metric=information, dimension=information.shape[-1], is_polar=True)
    root = spectrum(profiled(rows, shapes, _levels(shapes), hessian).information).root
    normals = _on_tested(rows, shapes, [shape.constraints().T for shape in shapes])
    root = times(normals.T.astype(root.dtype), root)
    return LinearCone(metric=times(root, xp.swapaxes(root, -1, -2)))


class RowsCone(ModelCone):
    """The cone of `shapes`, where `metric` is each row's information. `is_regular` if no level lacks data."""

    rows: DesignRows
    shapes: tuple[Shape, ...] = static()
    is_regular: bool = static()

    def _weights(self) -> Array:
        return xp.nan_to_num(divide(self.metric, self.rows.spread(self.rows.largest(self.metric))))

    def as_order(self) -> OrderCone | None:
        rows, order = self.rows, self.shapes[0].order
        is_alone = len(self.shapes) == rows.columns.shape[1] == 1 and rows.shares[0] is None
        if is_alone and isinstance(self.shapes[0], OrderedShape) and order and order.pools_neighbours:
            return OrderCone(metric=rows.collect(1, self._weights()), order=order)
        return None

    def as_linear(self) -> LinearCone | None:
        rows, factor = self.rows, largest_factor(self.rows, self.shapes)
        dense = rows.size - (0 if factor is None else rows.sizes[factor])
        if dense > _MAX_PARAMETERS or not (self.is_regular or _are_independent(self.shapes)):
            return None
        cost = max(rows.subgroups, 1) * rows.size * dense + self.metric.shape[-1]
        return in_chunks(
            lambda own: _linear_cone(rows, self.shapes, Hessian(own)), [self._weights()], axes=1, cost=cost
        )

    def fit_noise(self, noise: Array) -> Array:
        rows, weights = self.rows, self._weights()
        fit = maximise(rows, noise * xp.sqrt(divide(1, weights)), weights, self.shapes, NORMAL.likelihood())
        is_seen = rows.split(rows.transpose(weights) > 0)[1:]
        terms = enumerate(zip(self.shapes, rows.split(fit.parameters)[1:], is_seen, strict=True))
        slack = sum(shape.seen_slack(fit.slack[..., index], *own) for index, (shape, *own) in terms)
        return xp.where(fit.converged, slack, -1)


def rows_in_clusters(
    fit: RegressionSummary, rows: DesignRows, loadings: Array, eta: Array, scores: Array, hessian: Hessian
) -> ClusteredRows:
    """The fit's clusters, for a model of these `rows` whose inverse information has the root `loadings`."""
    check_size(scores.shape[-1], loadings.shape[-1])
    design, roots, count = fit.design, xp.sqrt(hessian.weights), fit.clustering.count if fit.clustering else 0
    if hessian.coupling is not None:
        basis, residuals, cluster = split_rows(fit, rows, loadings, eta, hessian)
        copies, count = None, count or cluster.shape[-1] // 2
    else:
        basis, residuals, cluster, copies = jax.tree.map(
            lambda x: side_by_side(xp.asarray(x), design.rows.subgroup, rows.subgroups),
            (
                ops.map(lambda move: roots * rows.linear(move), xp.moveaxis(loadings, -1, 0)),
                divide(scores, roots) * rows.spread(fit.y_scale),
                design.cluster,
                fit.copies() if design.cluster is None and design.counts is not None else None,
            ),
        )
        basis = xp.moveaxis(basis, 0, -2)
    return ClusteredRows(
        residuals=residuals,
        basis=basis,
        loadings=loadings,
        tested=loadings,
        cluster=cluster,
        copies=copies,
        count=count,
        least_shown=_LEAST_SHOWN_IF_PENALISED if rows.is_penalised else LEAST_SHOWN,
    )


@dataclasses.dataclass(frozen=True)
class RegressionLinearisation(Linearisation):
    """About `fit`, which is ready for computing, with the constraints of `shapes`."""

    fit: RegressionSummary
    shapes: tuple[Shape, ...]

    @functools.cached_property
    def _expansion(self) -> tuple[Array, Hessian]:
        """The rows' scores, and their expected information."""
        scores, hessian = self.fit.scoring()
        weights = row_information(self.fit, hessian.weights) if hessian.coupling is None else hessian.weights
        return scores, hessian._replace(weights=weights + xp.zeros_like(scores))

    @functools.cached_property
    def _profile(self) -> tuple[Array, Array]:
        """The information, and the move `(..., size, m)` of all parameters with each tested one."""
        shapes, hessian = self.shapes, self._expansion[1]
        information, moves = profiled(self.fit.rows, shapes, _levels(shapes), hessian, holds_lines=True)
        return information, moves()

    def estimate(self) -> Array:
        fit, effects = self.fit, self.fit.estimates().effects
        for index in fit.design.splines:
            effects[index] = fit.design.terms[index].parameters_of(effects[index])
        return xp.concatenate([own for own, x in zip(effects, self.shapes, strict=True) if x.count], axis=-1)

    def constraints(self) -> np.ndarray:
        parts = [x.constraints().T for x in self.shapes]
        return _on_tested(self.fit.design.rows, self.shapes, parts).T

    def null_space(self) -> np.ndarray:
        parts = [np.c_[np.ones(x.size), x.lines()] if x.count else np.eye(x.size, 0) for x in self.shapes]
        return _on_tested(self.fit.design.rows, self.shapes, parts)

    def information(self) -> Array:
        return self._profile[0]

    def scores(self, groups: Array, count: int, step: Array | None = None) -> Array:
        rows, (scores, hessian), moves = self.fit.rows, self._expansion, self._profile[1]
        scores = scores * rows.spread(self.fit.y_scale)
        if step is not None:
            scores = scores - hessian(rows.linear(apply(moves, step)))
        # One parameter at a time, so that no array has an entry for each row and parameter.
        totals = ops.map(
            lambda move: rows.by_level(scores * rows.linear(move), groups, count), xp.moveaxis(moves, -1, 0)
        )
        return xp.moveaxis(totals, 0, -1)

    def diagonal(self) -> Array:
        rows, weights = self.fit.rows, self._expansion[1].weights
        parts = [rows.collect(i + 1, weights) for i, shape in enumerate(self.shapes) if shape.count]
        return len(parts) * xp.concatenate(parts, axis=-1)

    def project(self, target: Array, weights: Array) -> Array:
        shapes = [shape for shape in self.shapes if shape.count]
        ends = np.cumsum([shape.size for shape in shapes])[:-1]
        parts = zip(
            shapes, *(xp.split(x, ends, -1) for x in xp.broadcast_arrays(target, weights)), strict=True
        )
        return xp.concatenate([shape.nearest(*own) for shape, *own in parts], axis=-1)

    def nested_factor(self) -> int | None:
        """The largest free factor, if each of its levels lies in one cluster, so that it needs no basis."""
        design = self.fit.design
        factor = largest_factor(design.rows, self.shapes)
        if factor is None or design.cluster is None or not design.has_intercept:
            return None
        cells = np.asarray(design.rows.codes[factor], np.int64)
        if design.rows.subgroup is not None:
            cells = cells * design.rows.subgroups + design.rows.subgroup
        is_nested = len(np.unique(cells * len(cells) + design.cluster)) == len(np.unique(cells))
        return factor if is_nested else None

    def clustered_rows(self) -> ClusteredRows:
        rows, (scores, hessian), factor = self.fit.rows, self._expansion, self.nested_factor()
        _, gram, diagonal, level_means, _ = profile_out(rows, factor, hessian)
        root, start = spectrum(gram, diagonal).root, rows.columns.shape[1] + sum(rows.sizes[: factor or 0])
        loadings = xp.concatenate([root[..., :start, :], -times(level_means, root), root[..., start:, :]], -2)
        is_tested = np.repeat(
            [False, *(x.count > 0 for x in self.shapes)], [rows.columns.shape[1], *rows.sizes]
        )
        whole = rows_in_clusters(self.fit, rows, loadings, self.fit.predictors(), scores, hessian)
        return dataclasses.replace(whole, tested=loadings[..., np.flatnonzero(is_tested), :])

    def dispersion(self) -> tuple[Array, Array]:
        fit = self.fit
        if fit.dispersion is not None:
            return xp.full_like(fit.y_scale, fit.dispersion), xp.full_like(fit.y_scale, np.inf)
        df = fit.count() - span(fit, freed(self.shapes))
        return xp.where(df > 0, fit.unrestricted().pearson() * fit.y_scale**2 / xp.maximum(df, 1), np.nan), df

    def cone(self) -> Cone:
        fit, design, count = self.fit, self.fit.design, sum(shape.count for shape in self.shapes)
        if not count:
            return LinearCone(metric=xp.zeros((0, 0), fit.y_scale.dtype), dimension=0)
        if fit.likelihood.has_fixed_information:  # It may be concrete, and so cost a traced call nothing.
            shared = design.units if fit.own_units is None else None
            weights, coupling = ops.stop_gradient(fit.units) if shared is None else shared, None
        else:
            weights, coupling = self._expansion[1]
        if coupling is not None:
            return ops.stop_gradient(_linear_cone(fit.rows, self.shapes, Hessian(weights, coupling)))
        return RowsCone(
            metric=weights,
            rows=design.rows,
            shapes=self.shapes,
            is_regular=fit.is_regular and design.has_all_levels,
            needed=np.ones(weights.shape[:-1], bool),
            count=count,
            dimension=count,
            cost=max(_LEAST_COST, _ROW_COST * weights.shape[-1]),
            # Neighbouring hinges are too nearly collinear for pivoting.
            can_pivot=all(isinstance(shape, OrderedShape) for shape in self.shapes if shape.count),
        )


@linearise.register
def _of_regression(fit: RegressionFit, about: About, term: str | None = None) -> Linearisation:
    summary = summary_of(fit).for_computing().unpenalised()
    shapes = nested_shapes(summary, term)
    return RegressionLinearisation(summary.refit(getattr(shapes, about)), shapes.ordered)
