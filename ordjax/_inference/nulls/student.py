"""The null distribution of a z or t statistic."""

import math

import numpy as np

from ordjax._backend import Array, compiled, xp
from ordjax._core.records import Record, static
from ordjax._inference.nulls.mixtures import log_f_tail


def student_log_tail(values: Array, df: Array) -> Array:
    """The log of `P(t >= values)` on `df` degrees of freedom, which are infinite for z."""
    beyond = log_f_tail(values**2, xp.full_like(df, 0.5), df / 2) - math.log(2)
    return xp.where(values > 0, beyond, xp.log1p(-xp.exp(beyond)))


def standardised(difference: Array, variance: Array) -> tuple[Array, Array]:
    """`difference / sqrt(variance)`, and where it is 0 since the data do not vary at all."""
    is_constant = (difference == 0) & (variance == 0)
    return difference / xp.sqrt(xp.where(is_constant, 1, variance)), is_constant


class Student(Record):
    """A t variable on `df` `(...)` degrees of freedom, or where `is_constant`, zero. `kind` names it."""

    df: Array
    is_constant: Array
    kind: str = static()

    @property
    def draws(self) -> int:
        return 0

    @property
    def probs(self) -> Array:
        """It is no mixture, so it has no weights."""
        return xp.zeros((*self.df.shape, 0), self.df.dtype)

    @compiled
    def log_tail(self, values: Array, complements: Array | None = None) -> tuple[Array, Array]:
        """As that of `Mixture`."""
        at_zero = xp.where(values > 0, -np.inf, 0 * values)
        tails = xp.where(self.is_constant[..., None], at_zero, student_log_tail(values, self.df[..., None]))
        return tails, 0 * xp.exp(tails)
