"""scikit-learn's `IsotonicRegression`, fitted and evaluated by ordjax. It needs `ordjax[sklearn]`."""

import functools
from typing import Any, Self

import jax
import numpy as np

from ordjax._estimators.curves import Curve, curve_through, isotonic_curve
from ordjax._results.base import summary_of

try:
    from sklearn import isotonic
    from sklearn.utils import check_array, check_consistent_length
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "ordjax.sklearn needs scikit-learn. Install it with: pip install scikit-learn", name=error.name
    ) from error

__all__ = ["IsotonicRegression"]


def _interpolate(curve: Curve, ends: Any, out_of_bounds: str, points: Any) -> np.ndarray:
    points = np.asarray(points, np.float64)
    if out_of_bounds == "raise" and ends[0] < ends[1]:
        # Programs written for scikit-learn look for "in x_new is below the interpolation range".
        for side, is_beyond in (("below", points < ends[0]), ("above", points > ends[1])):
            if is_beyond.any():
                raise ValueError(
                    f"The value {points[is_beyond][0]} in x_new is {side} the interpolation range, "
                    f'{ends[0]} to {ends[1]}. Drop it, or use out_of_bounds="clip" or "nan".'
                )
    with jax.enable_x64(True):
        return np.array(curve(points, outside="nan" if ends[0] < ends[1] else "clip"))


class IsotonicRegression(isotonic.IsotonicRegression):
    """A drop-in for scikit-learn's class, with the same arguments, methods and fitted attributes.

    It takes and returns NumPy arrays, and computes in float64 whatever JAX's settings are. It differs in two
    ways: values of `X` tie only if they are equal, and a negative weight is an error.

    Args:
        y_min: A lower bound on the predictions, or None.
        y_max: An upper bound, or None.
        increasing: The direction, or `"auto"` for the sign of Spearman's rank correlation.
        out_of_bounds: Beyond the range of `X`, `"nan"` gives NaN, `"clip"` continues the end values and
            `"raise"` raises `ValueError`.

    Examples:
        >>> from ordjax.sklearn import IsotonicRegression
        >>> IsotonicRegression().fit([[3], [1], [2]], [9, 4, 2]).predict([1.5, 2.5])
        array([3., 6.])
    """

    def __init__(
        self,
        *,
        y_min: float | None = None,
        y_max: float | None = None,
        increasing: bool | str = True,
        out_of_bounds: str = "nan",
    ) -> None:
        super().__init__(y_min=y_min, y_max=y_max, increasing=increasing, out_of_bounds=out_of_bounds)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the responses `y` `(n,)` at `X`, which is `(n,)` or `(n, 1)`, and return the estimator."""
        self._check_arguments()
        X = check_array(X, input_name="X", dtype=[np.float64, np.float32], ensure_2d=False)
        y = check_array(y, input_name="y", dtype=X.dtype, ensure_2d=False)
        check_consistent_length(X, y, sample_weight)
        self.X_thresholds_, self.y_thresholds_ = self._build_y(X, y, sample_weight)
        self._build_f(self.X_thresholds_, self.y_thresholds_)
        return self

    def _check_arguments(self) -> None:
        """Raise scikit-learn's own errors. Its only public way to check arguments is to fit with them."""
        given = {name: getattr(self, name) for name in ("y_min", "y_max", "increasing", "out_of_bounds")}
        plain = {name: x.item() if getattr(x, "ndim", None) == 0 else x for name, x in given.items()}
        if plain["increasing"] in (0, 1):
            plain["increasing"] = bool(plain["increasing"])
        isotonic.IsotonicRegression(**plain).fit([0.0, 1.0], [0.0, 1.0])

    # scikit-learn's own tests call these two by name.
    def _build_y(self, X: Any, y: Any, sample_weight: Any, trim_duplicates: bool = True) -> tuple[Any, Any]:
        """The knots of the fit, or else every distinct `X`, and the values there."""
        if X.shape[1:] not in ((), (1,)):
            raise ValueError(
                f"X should be a 1d array or 2d array with 1 feature, but has shape {X.shape}. Pick one."
            )
        x, weights = X.ravel(), None if sample_weight is None else np.asarray(sample_weight)
        for name, column in (("y", np.asarray(y)), ("sample_weight", weights)):
            if column is not None and column.ndim > 1:
                raise ValueError(
                    f"{name} must be a 1D array, with one number for each row of X, but has shape "
                    f"{column.shape}. Pick one column, or flatten a single one with numpy.ravel."
                )
        self.increasing_ = isotonic.check_increasing(x, y) if self.increasing == "auto" else self.increasing
        with jax.enable_x64(True):
            curve = isotonic_curve(
                x, y, weights, increasing=self.increasing_, lower=self.y_min, upper=self.y_max
            )
            fit = summary_of(curve)
            knots = np.unique(fit.knots if trim_duplicates else fit.x)
            self.X_min_, self.X_max_ = knots[[0, -1]]
            return knots, np.array(curve(knots))

    def _build_f(self, X: np.ndarray, y: np.ndarray) -> None:
        """Set `f_`, the function that predicts."""
        with jax.enable_x64(True):
            curve = curve_through(X.astype(np.float64), y.astype(np.float64))
        self.f_ = functools.partial(_interpolate, curve, X[[0, -1]], self.out_of_bounds)

    def __getstate__(self) -> dict[str, Any]:
        # The inherited method would take `f_` from the estimator itself. Loading builds it again.
        return {name: value for name, value in vars(self).items() if name != "f_"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "X_thresholds_" in state:
            self._build_f(self.X_thresholds_, self.y_thresholds_)
