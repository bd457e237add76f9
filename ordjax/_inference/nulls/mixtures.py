"""Null distributions of the tests: mixtures of chi-square, beta or F variables."""

import math

import numpy as np

from ordjax._backend import Array, compiled, on_host, ops, xp
from ordjax._core.records import Record, static
from ordjax._inference.chibar.weights import Weights
from ordjax._inputs.checks import nan_if
from ordjax._solvers.log_f import SMALL_SHAPE, log_tail, log_tail_by_fraction

# Below this many values, `log_tail` finishes before SciPy is imported.
_FEW = 300
# Above this many, a traced call repays compiling a quicker formula for few degrees of freedom.
_MANY = 10_000


def log_f_tail(ratio: Array, a: Array, b: Array) -> Array:
    """`log_tail`. For many values a plain call takes SciPy's quicker one, except where it underflows."""
    size = math.prod(np.broadcast_shapes(*map(np.shape, (ratio, a, b))))
    is_plain = on_host()
    if size <= (_FEW if is_plain else _MANY):
        return log_tail(ratio, a, b)
    if not is_plain:
        return ops.cond(xp.all(a <= SMALL_SHAPE), log_tail_by_fraction, log_tail, ratio, a, b)
    from scipy import special

    ratio, a, b = np.broadcast_arrays(ratio, a, b)
    tails = special.gammaincc(a, a * ratio) if np.isinf(b).all() else special.fdtrc(2 * a, 2 * b, ratio)
    result, is_lost = np.log(tails), ~(tails > 1e-280) & ~np.isnan(ratio)
    if is_lost.any():
        result[is_lost] = log_tail(ratio[is_lost], a[is_lost], b[is_lost])
    return result


class Mixture(Record):
    """With probability `probs[..., c]`, the statistic is `shrink[..., c]` times a variable on `df[..., c]`.

    That variable is zero if `df` is. Otherwise it depends on `kind`, with `r` for `residual_df`:
    `"chi-bar-square"` is `χ²(df)`, `"F-bar"` is `df F(df, r)`, and `"E-bar-square"` is
    `Beta(df / 2, (r - df) / 2)`.

    Attributes:
        draws: How many simulated draws `probs` are the frequencies of, or 0 if they are exact.
    """

    probs: Array
    df: Array
    shrink: Array
    residual_df: Array
    draws: Array
    kind: str = static()

    def _component_log_tails(self, values: Array, complements: Array) -> Array:
        df, shrink = self.df[..., None, :], self.shrink[..., None, :]
        residual_df = self.residual_df[..., None, :]
        is_atom = (df <= 0) | (shrink <= 0)
        df, shrink = xp.where(is_atom, 1, df), xp.where(is_atom, 1, shrink)
        if self.kind == "E-bar-square":
            room, rest = complements - (1 - shrink), residual_df - df
            is_open = (room > 0) & (rest > 0)
            safe_room, safe_rest = xp.where(is_open, room, 1), xp.where(rest > 0, rest, 1)
            tails = log_f_tail(values / safe_room * safe_rest / df, df / 2, safe_rest / 2)
            # With no degrees of freedom left, the beta variable is 1.
            tails = xp.where(is_open | ((room >= 0) & (rest <= 0)), xp.where(is_open, tails, 0), -np.inf)
        else:
            below = residual_df / 2 if self.kind == "F-bar" else xp.full_like(df, np.inf)
            tails = log_f_tail(values / shrink / df, df / 2, below)
        return xp.where(is_atom, -np.inf, tails)

    @compiled
    def log_tail(self, values: Array, complements: Array | None = None) -> tuple[Array, Array]:
        """The log of `P(statistic >= values)` for values `(..., n)`, and its error from simulation.

        `complements` is `1 - values`, for a caller who has it with more digits than the subtraction keeps.
        """
        complements = 1 - values if complements is None else complements
        probs, draws = self.probs[..., None, :], self.draws[..., None]
        log_tails = self._component_log_tails(values[..., None], complements[..., None])
        log_tails = xp.where(probs > 0, log_tails, -np.inf)
        # Relative to the largest tail, so that none underflows.
        top = ops.stop_gradient(log_tails.max(axis=-1))
        is_possible = top > -np.inf
        tails = xp.exp(log_tails - xp.where(is_possible, top, 0)[..., None])
        mean = xp.where(is_possible, (probs * tails).sum(axis=-1), 1)
        variance = (probs * (tails / mean[..., None] - 1) ** 2).sum(axis=-1)
        variance = variance / xp.maximum(draws, 1).astype(mean.dtype)
        error = xp.where((draws > 0) & (values > 0) & is_possible, xp.sqrt(ops.stop_gradient(variance)), 0)
        bad = xp.isnan(values + probs.sum(axis=-1)) | ((values > 0) & xp.isnan(top))
        result = xp.where(values > 0, xp.minimum(top + xp.log(mean), 0), 0)
        return nan_if(result, bad, axes=0), nan_if(error, bad, axes=0)


@compiled(static_argnames=("null", "kind"))
def null_distribution(
    weights: Weights,
    null: str,
    tested: Array | int,
    kind: str = "chi-bar-square",
    free_df: Array | None = None,
) -> Mixture:
    """That of a likelihood-ratio statistic, where the free model has `tested` more dimensions than equality.

    `free_df` is the free model's residual degrees of freedom, for a `kind` that estimates the dispersion.
    """
    probs, zeros = weights.probs, xp.zeros_like(weights.probs[..., :1])
    gained, total = (
        zeros + xp.arange(probs.shape[-1], dtype=probs.dtype),
        zeros + xp.asarray(tested)[..., None],
    )
    df = gained if null == "equal" else total - gained
    residual_df = zeros if free_df is None else zeros + free_df[..., None]
    if kind == "E-bar-square":  # It divides by the smaller model's sum of squares.
        residual_df = residual_df + (total if null == "equal" else df)
    return Mixture(
        probs=probs,
        df=df,
        shrink=xp.ones_like(probs),
        residual_df=residual_df,
        draws=weights.draws,
        kind=kind,
    )
