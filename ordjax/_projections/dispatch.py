"""The projection that belongs to each order."""

import contextlib
import functools
import operator
from typing import Any

import jax
import numpy as np

from ordjax._backend import Array, in_slices, on_host, public, route
from ordjax._families import NORMAL, Family
from ordjax._inputs.arrays import broadcast_shape, is_traced
from ordjax._inputs.checks import Checks, check_option
from ordjax._inputs.groups import labels_along
from ordjax._projections.chain import check_chain_bounds, project_chain
from ordjax._projections.partial.fit import project_partial
from ordjax._projections.partial.graph import largest_below
from ordjax._projections.rows import GRADIENTS, read_rows, varies
from ordjax._projections.starshaped.fit import project_starshaped
from ordjax._projections.unimodal import least_unimodal, project_unimodal
from ordjax.orders._base import Order, PartialOrder
from ordjax.orders._composite import Reversed
from ordjax.orders._kinds import Chain, StarshapedOrder, as_order
from ordjax.orders._labelled import as_labelled, locate

# The entries that the slower of these projections take about a second to fit.
_SLICE_ENTRIES = 2**20


def check_bounds(checks: Checks, order: Order, size: int, lower: Array | None, upper: Array | None) -> None:
    """Require bounds that some vector of `size` entries can meet while it obeys `order`."""
    if isinstance(order, Chain):
        check_chain_bounds(checks, lower, upper, order.increasing)
        return
    if isinstance(order, StarshapedOrder) and (lower is not None or upper is not None):
        raise ValueError(
            f"The {order} order takes no lower or upper bounds, beyond its own that no mean is negative. "
            "Leave them out."
        )
    checks.bounds(lower, upper)
    if lower is None or upper is None or not (varies(lower) and varies(upper)):
        return
    # Constant bounds are checked at once even inside `jit`.
    with route(lower, upper), contextlib.ExitStack() as stack:
        if on_host():
            lower, upper = np.asarray(lower), np.asarray(upper)
        elif not is_traced(lower, upper):
            stack.enter_context(jax.ensure_compile_time_eval())
        if isinstance(order, PartialOrder):
            implied, where = largest_below(order, lower), "at an entry that the order puts below it"
        else:
            implied, where = least_unimodal(lower), "both before and after it"
        checks.require(
            implied <= upper,
            f"lower is above this {where}, so no {order} fit can meet the bounds. Widen them.",
            upper=upper,
        )


def project_onto(
    order: Order,
    y: Array,
    weights: Array | None = None,
    lower: Array | None = None,
    upper: Array | None = None,
    *,
    family: Family = NORMAL,
) -> Array:
    """The weighted projection of checked arrays that broadcast. A row that fails is NaN.

    On a partial order it is the MLE in every family. The best peak of a unimodal fit does depend on the
    family, so an MLE must pass its `family`.
    """
    if isinstance(order, Chain):
        return project_chain(y, weights, lower, upper, increasing=order.increasing)
    if isinstance(order, Reversed):  # Negating the data keeps the fast method of the order itself.
        negated = jax.tree.map(operator.neg, (y, upper, lower))
        return 0 - project_onto(order.order, negated[0], weights, *negated[1:])
    if isinstance(order, PartialOrder):
        fit = functools.partial(project_partial, order)
    elif isinstance(order, StarshapedOrder):
        return project_starshaped(y, weights, side=order.side)
    else:
        fit = functools.partial(project_unimodal, family=family)
    return in_slices(fit, (y, weights, lower, upper), (1,) * 4, _SLICE_ENTRIES)


@public
def project(
    y: Any,
    weights: Any = None,
    *,
    order: Any,
    lower: Any = None,
    upper: Any = None,
    axis: int | str = -1,
    gradient: str = "exact",
) -> Array:
    """The `fit` that minimises `sum(weights * (y - fit)**2)` among those that obey an order.

    It is exact to rounding, and differentiable in `y`, the weights and the bounds. Equal fitted values
    that the order connects count as one block, which chooses the derivative where there are several.
    For the theory see Robertson, Wright and Dykstra (1988), and for `"unimodal"` Stout (2008).

    Args:
        y: The data, of shape `(..., size)`. Flatten a table row by row.
        weights: Not negative. Zero marks a missing entry, whose `y` may be NaN. On an order from
            `ordjax.orders` it takes the largest fit among the observed entries below it or, if there
            are none, the smallest above it, within its bounds. On a simple or unimodal order it takes
            the fit before it, as in `pava`.
        order: `"increasing"`, `"decreasing"`, `"unimodal"`, `"upper_starshaped"`, `"lower_starshaped"`,
            or a value from `ordjax.orders`. Labels are those of the index of `y`. Under `jit` it is static.
        lower: A bound on the fit: one value, or one for each entry. The starshaped orders take none.
        upper: Likewise.
        axis: The ordered axis, as in `pava`.
        gradient: `"exact"`, or `"straight_through"` for a layer that is trained, as in `pava`.

    Returns:
        The fit, with the broadcast shape and the float type of `y`. Under a transform, a row with bad
        values is NaN; concrete bad values raise `ValueError`.

    Examples:
        >>> print(oj.project([1.0, 4.0, 2.0, 3.0], order=oj.orders.grid(2, 2)))
        [1.  3.5 2.  3.5]
        >>> print(oj.project([1.0, 3.0, 2.0, 6.0, 4.0], order="unimodal"))
        [1.  2.5 2.5 6.  4. ]
    """
    check_option("gradient", gradient, GRADIENTS)
    given, is_by_label = y, as_labelled(order) is not None
    rows = read_rows(y, axis, is_in_order=not is_by_label, weights=weights, lower=lower, upper=upper)
    y, weights, lower, upper, axis, _ = rows
    size = broadcast_shape(y=y, weights=weights, lower=lower, upper=upper)[-1]
    order = (
        locate(order, labels_along(given, axis, "", size).values, "y")
        if is_by_label
        else as_order(order, size)
    )
    checks = Checks(axis=axis)
    check_bounds(checks, order, size, lower, upper)
    return rows.project(functools.partial(project_onto, order), checks, gradient)
