"""What `order_test` was asked, and whether a fit of groups can answer it."""

from typing import NamedTuple

from ordjax._estimators.binary import BinaryFit
from ordjax._estimators.means import MeansFit
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._kernels.batches import Key
from ordjax.orders._base import Order


class Question(NamedTuple):
    """The arguments of `order_test`."""

    term: str | None
    null: str
    method: str
    key: Key

    def check_groups(
        self, fit: MeansFit | MultivariateFit | BinaryFit, order: Order, *, estimates_scale: bool = False
    ) -> None:
        """Require an order that compares groups, and no option that the fit cannot honour."""
        if self.term is not None:
            raise ValueError(f"term names a shaped term of a regression, but fit is a {type(fit).__name__}.")
        if fit.estimate.shape[-1] < 2:
            raise ValueError(
                "fit has one group, so there is no order to test. The groups go on the last axis."
            )
        if order.compares_pairs and not len(order.edges(fit.estimate.shape[-1])):
            raise ValueError(
                "fit has an order without edges, so there is nothing to test. Give dag() some pairs."
            )
        if self.method == "f_bar" and not estimates_scale:
            raise ValueError(
                'method="f_bar" divides by a variance estimated within groups, but that of this fit is '
                'known, or follows from its means. Use method="likelihood_ratio".'
            )
