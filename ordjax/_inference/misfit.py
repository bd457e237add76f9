"""Signs that the data plainly contradict an order."""

from ordjax._estimators.means import CONTRADICTED, contradicts_order

__all__ = ["CONTRADICTED", "contradicts_order"]
