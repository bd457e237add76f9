"""The closed forms on rows as they come: by the native kernel on a CPU, and by `forms` elsewhere."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from ordjax._backend import Array, custom_jvp, ops, xp
from ordjax._families import NORMAL, POISSON, Family
from ordjax._inputs.checks import nan_if
from ordjax._kernels import native
from ordjax._kernels.segments import power_of_two, reduce_together
from ordjax._projections.starshaped import forms

# In the order of `Form` in the kernel's `starshaped.h`. The first two leave the signs free.
FORMS: dict[str, tuple[Family, Callable[..., Array]]] = {
    "upper": (NORMAL, functools.partial(forms.normal_form, side="upper")),
    "lower": (NORMAL, functools.partial(forms.normal_form, side="lower")),
    "nonnegative upper": (NORMAL, forms.nonnegative_upper_form),
    "poisson upper": (POISSON, functools.partial(forms.poisson_form, side="upper")),
    "poisson lower": (POISSON, functools.partial(forms.poisson_form, side="lower")),
}


def _largest(values: Array, is_valid: Array) -> Array:
    """Each row's largest magnitude, or infinity if any entry is not valid."""
    sizes = xp.where(is_valid, xp.abs(ops.stop_gradient(values)), np.inf)
    return reduce_together((), (sizes,), sizes.ndim - 1)[0][..., None]


def on_clean_rows(
    fit: Callable[..., tuple[Array, Array | bool]], y: Array, weights: Array | None, family: Family
) -> tuple[Array, Array]:
    """`fit(y, weights)`, which needs clean rows as `forms` does, and its convergence. A bad row is NaN."""
    is_valid = y >= family.support[0] if family.is_discrete else y > family.support[0]
    if weights is None:
        largest = _largest(y, is_valid)
        bad = ~xp.isfinite(largest)
    else:
        largest = _largest(xp.where(weights == 0, 0, y), is_valid | (weights == 0))
        heaviest = _largest(weights, weights >= 0)
        bad = ~(xp.isfinite(largest) & xp.isfinite(heaviest) & (heaviest > 0))

    # A bad row is fitted as a row of ones, between two products with NaN that reach every derivative.
    scale = power_of_two(largest) if family.follows_units else 1
    y = xp.where(bad, 1, nan_if(y, bad[..., 0]) * scale)
    if weights is not None:
        weights = xp.where(bad, 1, nan_if(weights, bad[..., 0]) * power_of_two(heaviest))
        y, weights = (xp.where(weights > 0, array, 0) for array in (y, weights))

    fitted, converged = fit(y, weights)
    if weights is not None:
        fitted = forms.fill_start(fitted, weights > 0)
    return nan_if(fitted / scale, bad[..., 0]), converged & ~bad[..., 0]


def _by_formula(y: Array, weights: Array | None = None, *, form: str) -> Array:
    family, formula = FORMS[form]
    return on_clean_rows(lambda y, weights: (formula(y, weights), True), y, weights, family)[0]


_kernel = native.define("ordjax_starshaped", _by_formula, lambda form: list(FORMS).index(form))


@functools.partial(custom_jvp, nondiff_argnums=(2,))
def closed_form(y: Array, weights: Array | None, form: str) -> Array:
    """One of `FORMS` along the last axis, for arrays of one shape that is not empty. A bad row is NaN."""
    return _kernel(*([y] if weights is None else [y, weights]), form=form)


@functools.partial(closed_form.defjvp, symbolic_zeros=True)
def _closed_form_jvp(
    form: str, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """That of the formula, in the arguments that vary."""
    varied = {
        name: tangent
        for name, tangent in zip(("y", "weights"), tangents, strict=True)
        if tangent is not None and not isinstance(tangent, SymbolicZero)
    }
    given = dict(zip(("y", "weights"), primals, strict=True))
    start = {name: given[name] for name in varied}
    return jax.jvp(lambda own: _by_formula(**(given | own), form=form), (start,), (varied,))
