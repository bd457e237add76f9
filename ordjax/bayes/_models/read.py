"""What the Bayesian layer asks of a fit. Each model's file registers the answers for its type of fit."""

from functools import singledispatch
from typing import TypeVar

import numpy as np

from ordjax._backend import Array, route
from ordjax._estimators.means import MeansFit
from ordjax._inputs.arrays import is_traced
from ordjax._results.base import Result, batch_of, member_of
from ordjax._results.uneven import UnevenBatch
from ordjax.bayes._models.base import Problem

_Fit = TypeVar("_Fit", bound=Result)


@singledispatch
def problem_of(fit: Result) -> Problem:
    """The problem behind one of `members_of`, within a plain call."""
    raise ValueError(
        f"fit must be a result of mle or another estimator; got {type(fit).__name__}. Pass the fit itself, "
        "or one of the two from ordered_cdfs. distributional_regression has no posterior, but the mean has "
        "one: use isotonic_curve."
    )


@singledispatch
def as_means_fit(fit: Result) -> MeansFit | None:
    """The fit of means that a fit or a batch amounts to, if there is one."""
    return fit if isinstance(fit, MeansFit) else None


@singledispatch
def on_shared_groups(fit: Result) -> Result:
    """`fit`, or a batch like it whose members all have the same groups."""
    return fit


for _generic in (as_means_fit, on_shared_groups):  # Such a batch is answered by the type of its members.
    _generic.register(UnevenBatch, lambda fit, ask=_generic: ask.dispatch(type(member_of(fit, (0,))))(fit))


def read_fit(fit: Result) -> Problem:
    """`problem_of`, from any caller."""
    with route():
        return problem_of(fit)


def members_of(fit: _Fit) -> list[_Fit]:
    """The single fits of a concrete batch in C order, or the fit itself."""
    if not isinstance(fit, Result):
        return [fit]
    if is_traced(fit):
        raise ValueError(
            "fit must be concrete. Under jit and vmap, use ordjax.bayes.posterior on a fit by mle."
        )
    shape = tuple(map(len, batch_of(fit)))
    if 0 in shape:
        raise ValueError(f"fit is an empty batch, of shape {shape}. Give it at least one data set.")
    return [member_of(fit, index) for index in np.ndindex(shape)] if shape else [fit]


def require_good(estimate: Array) -> None:
    """Refuse a fit that a transform marked as bad."""
    if np.isnan(estimate).any():
        raise ValueError("fit is NaN, because its data were bad. Fit them outside jit and vmap to see why.")
