"""The wild cluster bootstrap of a test of an order, for clusters and for unequal variances.

The statistic is the squared length of the null fit's efficient score, projected on the cone in the metric of
the working information, over the mean eigenvalue of its CR2 covariance. Each draw gives every cluster's
residuals a random sign (Cameron, Gelbach and Miller 2008). Refitting is linear (Kline and Santos 2012), so
a draw costs one projection and one product with the clusters' totals, and never visits the rows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, ops, xp
from ordjax._estimators.clusters import LEAST_SHOWN, ClusteredRows
from ordjax._estimators.linearisation import Linearisation
from ordjax._estimators.regression import spectrum
from ordjax._inference.nulls.mixtures import log_f_tail
from ordjax._inference.order_tests.question import Question
from ordjax._inference.order_tests.result import OrderTest
from ordjax._inference.simulation.draws import draw_count, over_noise
from ordjax._inference.simulation.monte_carlo import TAILS, Simulated, tie_tolerance
from ordjax._inputs.checks import nan_if
from ordjax._kernels.arithmetic import apply, divide, times
from ordjax._kernels.batches import in_chunks

# Counting a draw as this dear gives 4,000, which find a p-value of 5% to within 0.0035.
_LEAST_COST = 5000
# Clusters go in blocks of this many. A sign is that of the block times that of the place in it.
_BLOCK = 256
# With more tested parameters than this, the free fit has too few residuals to repay the cost of using them.
_MOST_STUDENTISED = 50
# Beyond this many of the largest draws, the p-value follows the tail of an F variable.
_ANCHOR = 20
# The null fit leaves few clusters' residuals unequally small: with two at each of four doses, the test
# rejected 6.8% at 5%. So a draw counts if it comes within this share of the statistic, over the degrees of
# freedom.
_MARGIN = 0.3
# The projection stops at a step whose squared length is this share of the mean one of the scores.
_SETTLED, _MOST_STEPS = 1e-7, 1000


class _Totals(NamedTuple):
    """All that the draws need, for `G` clusters, `p` basis vectors and `m` tested parameters.

    With multipliers `w`, the scores in the basis are `t = w @ scores`, those tested are `tested @ t`, and
    the mean eigenvalue is `squares - 2 (w @ cross) @ t + t @ refit @ t`. `observed` is the data's `t`, and
    then their `w @ cross`. `axes` are orthonormal, and span the rows of `tested`. `df` is roughly that of the
    mean eigenvalue.
    """

    scores: Array
    cross: Array
    copies: Array
    observed: Array
    squares: Array
    refit: Array
    tested: Array
    axes: Array
    diagonal: Array
    df: Array


def _transposed(matrix: Array) -> Array:
    return xp.swapaxes(matrix, -1, -2)


def _directions(model: Linearisation, rows: ClusteredRows) -> tuple[Array, Array]:
    """The tested parameters' columns `(..., m, p)`, less their fit under equality, and orthonormal ones."""
    columns, null = times(model.information(), rows.tested), model.null_space().T.astype(rows.basis.dtype)
    diagonal = (columns**2).sum(axis=-1)

    def orthonormal(vectors: Array, diagonal: Array) -> Array:
        return times(_transposed(spectrum(times(vectors, _transposed(vectors)), diagonal).root), vectors)

    fitted = orthonormal(times(null, columns), apply(null**2, diagonal))
    columns = columns - times(times(columns, _transposed(fitted)), fitted)
    return columns, orthonormal(columns, diagonal)


def _totals(model: Linearisation, rows: ClusteredRows) -> _Totals:
    """Reduce the rows to their clusters."""
    tested, axes = ops.stop_gradient(_directions(model, rows))
    vectors, shares, spreads = times(axes, rows.basis), rows.shares(), rows.spreads()
    unit = divide(1, xp.abs(spreads).max(axis=-1, keepdims=True))
    spreads, residuals = spreads * unit, rows.residuals[..., None, :] * unit
    rank, size = (axes**2).sum(axis=(-2, -1)), axes.shape[-1]
    sizes = rows.totals((vectors**2).sum(axis=-2, keepdims=True))
    df = divide(rank**2, (sizes**2 * shares).sum(axis=(-2, -1)))

    # Where the free fit leaves too few residuals, the denominator comes from the null fit, and is fixed.
    under_null = dataclasses.replace(rows, basis=rows.basis - times(_transposed(axes), vectors))
    drawn = under_null.corrected(spreads)
    squares = (rows.totals(vectors * drawn) ** 2).sum(axis=(-2, -1))
    cross, refit = 0 * rows.totals(rows.basis * spreads), xp.zeros((*squares.shape, size, size), df.dtype)
    if axes.shape[-2] <= _MOST_STUDENTISED:
        corrected = rows.corrected(vectors)

        def add(sums: tuple[Array, Array], vector: Array) -> tuple[tuple[Array, Array], None]:
            fitted = rows.totals(rows.basis * vector)
            own = fitted * shares * rows.totals(vector * spreads)
            return (sums[0] + own, sums[1] + times(fitted * shares, _transposed(fitted))), None

        (cross, refit), _ = ops.scan(add, (cross, refit), xp.moveaxis(corrected[..., None, :], -3, 0))
        grown = (corrected**2).sum(axis=(-2, -1))
        is_shown = grown - xp.einsum("...ii->...", refit) > LEAST_SHOWN * rank
        squares = xp.where(is_shown, (rows.totals(corrected * spreads) ** 2).sum(axis=(-2, -1)), squares)
        df, is_shown = xp.where(is_shown, df * divide(rank, grown), df), is_shown[..., None, None]
        drawn, cross, refit = xp.where(is_shown, spreads, drawn), cross * is_shown, refit * is_shown
    scores, signs = rows.totals(rows.basis * drawn), 1 if rows.copies is None else divide(residuals, spreads)
    observed = [(rows.basis * residuals).sum(axis=-1), (cross * signs).sum(axis=-1)]
    has_data = rows.totals((rows.basis**2).sum(axis=-2, keepdims=True))[..., 0, :] > 0
    totals = _Totals(
        scores=_transposed(scores),
        cross=_transposed(cross),
        copies=(has_data * (1 if rows.copies is None else rows.copies)).astype(df.dtype)[..., None, :],
        observed=xp.concatenate(observed, axis=-1)[..., None, :],
        squares=squares[..., None, None],
        refit=refit,
        tested=tested,
        axes=axes,
        df=df[..., None, None],
        diagonal=ops.stop_gradient(model.diagonal())[..., None, :],
    )
    return jax.tree.map(lambda x: xp.broadcast_to(x, squares.shape + x.shape[-2:]), totals)


def _multipliers(noise: Array, copies: Array) -> Array:
    """Signs from `noise` `(draws, 1, G)`, or with `(draws, 2, G)` what a rotation does to a sum of `copies`.

    That gives a row with an `sd` Student's distribution. The chi-square is Wilson and Hilferty's.
    """
    if noise.shape[1] == 1:
        return xp.sign(noise[:, 0])
    ninth = 2 / 9 / xp.maximum(copies - 1, 1)
    rest = xp.maximum(copies - 1, 0) * xp.maximum(1 - ninth + noise[:, 1] * xp.sqrt(ninth), 0) ** 3
    return noise[:, 0] * xp.sqrt(divide(copies, noise[:, 0] ** 2 + rest))


def _flipped(totals: _Totals, noise: Array, block_signs: Array) -> Array:
    """The `observed` of the data, and then of each draw, `(problems, 1 + draws, 2 p)`."""
    (draws, blocks), width = block_signs.shape, noise.shape[-1]

    def in_blocks(values: Array) -> Array:
        padded = xp.pad(values, [(0, 0), (0, blocks * width - values.shape[1]), (0, 0)])
        return xp.moveaxis(padded.reshape(len(values), blocks, width, -1), 1, 0)

    def add(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
        values, copies, signs = block
        return total + signs[:, None] * times(_multipliers(noise, _transposed(copies)), values), None

    values, copies = xp.concatenate([totals.scores, totals.cross], axis=-1), _transposed(totals.copies)
    start = xp.zeros((len(values), draws, values.shape[-1]), values.dtype)
    drawn, _ = ops.scan(add, start, (in_blocks(values), in_blocks(copies), block_signs.T))
    return xp.concatenate([totals.observed, drawn], axis=1)


def _dot(a: Array, b: Array) -> Array:
    return xp.einsum("...i,...i->...", a, b, precision="highest")


def _gain(project: Callable[..., Array], totals: _Totals, scores: Array, lengths: Array) -> Array:
    """The most of `2 scores θ - θ' information θ` on the cone, by accelerated projected gradients.

    The steps are in the metric of the levels' own information, so without covariates the first is exact.
    """
    information, diagonal = times(totals.tested, _transposed(totals.tested)), totals.diagonal
    inverse, settled = divide(1, diagonal), _SETTLED * lengths.mean(axis=-1, keepdims=True)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, last, ahead, _ = state
        point = project(ahead + (scores - times(ahead, information)) * inverse, diagonal)
        moves = (_dot(point - ahead, (point - ahead) * diagonal) > settled).any()
        return count + 1, point, point + count / (count + 3) * (point - last), moves  # type: ignore[return-value]

    first = project(scores * inverse, diagonal)
    start = xp.zeros((), scores.dtype), first, first, xp.asarray(True)
    point = ops.while_loop(lambda state: state[3] & (state[0] < _MOST_STEPS), step, start)[1]
    return _dot(point, 2 * scores - times(point, information))


def _ranked(project: Callable[..., Array], null: str, noise: tuple[Array, Array], *parts: Array) -> Array:
    """For each problem: the statistic, the draws that reach it, their mean if positive, and quantiles."""
    totals = _Totals(*parts)
    sums, cross = xp.split(_flipped(totals, *noise), 2, axis=-1)
    along = times(sums, _transposed(totals.axes))
    lengths, squares, tolerance = _dot(along, along), totals.squares[..., 0], tie_tolerance(sums.dtype)
    gain = _gain(project, totals, times(sums, _transposed(totals.tested)), lengths)
    gain = gain if null == "equal" else lengths - gain
    trace = xp.maximum(squares + _dot(times(sums, totals.refit) - 2 * cross, sums), tolerance * squares)
    rank = (totals.axes**2).sum(axis=(-2, -1))[:, None]
    values = xp.where(gain <= tolerance * squares, 0, divide(gain * rank, trace))
    margin = xp.maximum(_MARGIN / xp.maximum(totals.df[..., 0], 1), 100 * tolerance)
    observed, drawn = values[:, :1], xp.sort(values[:, 1:], axis=-1)
    reach = (~(drawn < observed * (1 - margin))).sum(axis=-1, keepdims=True).astype(drawn.dtype)
    mean = divide(drawn.sum(axis=-1, keepdims=True), xp.sign(drawn).sum(axis=-1, keepdims=True))
    places = np.r_[-_ANCHOR, np.minimum((1 - TAILS) * drawn.shape[1], drawn.shape[1] - 1)].astype(np.int32)
    return xp.concatenate([observed, reach, mean, drawn[:, places]], axis=-1)


def assess_by_signs(model: Linearisation, question: Question, bad: Array, **description: object) -> OrderTest:
    """`order_test` for a `model` about the null hypothesis, with the private fields of `description`."""
    if question.method != "likelihood_ratio":
        raise ValueError('method="f_bar" assumes independent rows of one variance. Use the default method.')
    rows = ops.stop_gradient(model.clustered_rows())
    totals = _totals(model, rows)
    df = totals.df[..., 0, 0]
    (count, size), dtype = totals.scores.shape[-2:], df.dtype
    draws, width = draw_count(max(_LEAST_COST, size**2 // 20)), min(count, _BLOCK)
    layers, blocks = 1 + (rows.copies is not None), -(-count // width)
    noise = over_noise(lambda x: x, question.key, draws, (layers * width + blocks,), dtype)
    noise = noise[:, blocks:].reshape(draws, layers, width), xp.sign(noise[:, :blocks])
    of_problems = functools.partial(_ranked, model.project, question.null, noise)
    found = in_chunks(of_problems, list(totals), axes=2, cost=draws * (size + (layers - 1) * width))
    statistic, reach, mean, anchor = (found[..., i] for i in range(4))

    # One degree of freedom in the numerator gives the heaviest tail that draws with this mean can have.
    ratios = xp.maximum(divide(xp.stack([statistic, anchor]), mean), xp.finfo(dtype).eps)
    tails = log_f_tail(ratios, xp.full_like(ratios, 0.5), xp.maximum(df, 1) / 2 + 0 * ratios)
    beyond = np.log((_ANCHOR + 1) / (draws + 1)) + tails[0] - tails[1]
    log_pvalue = xp.where(reach < _ANCHOR, beyond, xp.log((reach + 1) / (draws + 1))).astype(dtype)
    log_pvalue = xp.maximum(log_pvalue, -totals.copies.sum(axis=(-2, -1)) * float(np.log(2)))
    pvalue, bad = xp.exp(log_pvalue), bad | xp.isnan(statistic) | ~(df > 0)
    error = pvalue * xp.sqrt((1 - pvalue) / xp.maximum(reach + 1, _ANCHOR))
    shown = {"statistic": statistic, "pvalue": pvalue, "log_pvalue": log_pvalue, "simulation_error": error}
    return OrderTest(
        **jax.tree.map(lambda value: nan_if(value, bad, axes=0), shown),
        level_probs=found[..., :0],  # type: ignore[arg-type]
        _distribution=Simulated(
            quantiles=found[..., 4:], draws=xp.full_like(df, draws, np.int32), kind="robust score"
        ),
        _is_sparse=xp.zeros_like(bad),
        _name="Wild bootstrap test",
        _null=question.null,
        _is_asymptotic=True,
        **description,  # type: ignore[arg-type]
    )
