"""Each family's log-likelihood as a function of the linear predictor `eta`, in which it is concave."""

from typing import Any

from ordjax._backend import Array, ops, xp

# A row whose curvature is below `exp(-_FAR)` of the null fit's counts for nothing.
_FAR = 40


class Link:
    """The identity link of normal data."""

    def __call__(self, mean: Any) -> Array:
        return mean

    def mean(self, eta: Any) -> Array:
        return eta

    def kernel(self, y: Any, eta: Any) -> Array:
        """The part of one unit's log density that depends on `eta`."""
        return -((y - eta) ** 2) / 2

    def slopes(self, y: Any, eta: Any) -> tuple[Any, Any]:
        """The first derivative of one unit's log density, and minus the second."""
        return y - eta, 1

    def information(self, mean: Any) -> Any:
        """The expectation of the latter."""
        return 1

    def weight_growth(self, eta: Any, move: Any, null_eta: Any) -> Any:
        """Bound how much the log of a row's curvature grows, as far as it matters, during a `move`."""
        raise NotImplementedError


class _Logit(Link):
    def __call__(self, mean: Any) -> Array:
        return xp.log(mean) - xp.log1p(-mean)

    def mean(self, eta: Any) -> Array:
        return ops.sigmoid(eta)

    def kernel(self, y: Any, eta: Any) -> Array:
        return y * eta - xp.logaddexp(0, eta)

    def slopes(self, y: Any, eta: Any) -> tuple[Any, Any]:
        is_high = eta > 0
        odds = xp.exp(xp.where(is_high, -eta, eta))
        rare = odds / (1 + odds)
        return xp.where(is_high, rare - (1 - y), y - rare), rare * (1 - rare)

    def information(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def weight_growth(self, eta: Any, move: Any, null_eta: Any) -> Any:
        inwards = xp.where(eta * move > 0, 0, xp.abs(move))
        return inwards / xp.maximum(xp.abs(eta) - xp.abs(null_eta) - _FAR, 1)


class _Log(Link):
    def __call__(self, mean: Any) -> Array:
        return xp.log(mean)

    def mean(self, eta: Any) -> Array:
        return xp.exp(eta)

    def kernel(self, y: Any, eta: Any) -> Array:
        return y * eta - xp.exp(eta)

    def slopes(self, y: Any, eta: Any) -> tuple[Any, Any]:
        mean = xp.exp(eta)
        return y - mean, mean

    def information(self, mean: Any) -> Any:
        return mean

    def weight_growth(self, eta: Any, move: Any, null_eta: Any) -> Any:
        return xp.maximum(move, 0) / xp.maximum(null_eta - eta - _FAR, 1)


class _GammaLog(_Log):
    def kernel(self, y: Any, eta: Any) -> Array:
        return -y * xp.exp(-eta) - eta

    def slopes(self, y: Any, eta: Any) -> tuple[Any, Any]:
        ratio = y * xp.exp(-eta)
        return ratio - 1, ratio

    def information(self, mean: Any) -> Any:
        return 1

    def weight_growth(self, eta: Any, move: Any, null_eta: Any) -> Any:
        return xp.maximum(-move, 0)


LINKS: dict[str, Link] = {"normal": Link(), "binomial": _Logit(), "poisson": _Log(), "gamma": _GammaLog()}
