"""One table of calls, which covers every projection, estimator, test and interval.

A row joins the tests of transforms, strict modes, sharding and export, the budgets of `make gpu-check`, and
`python -m ordjax check`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ordjax as oj
from ordjax._backend import Array, Tree

SIZE = 6
_POINTS = np.array([0.3, 0.55, 0.8])
_TIMES = np.arange(0.75, SIZE)
_OUTCOMES = [0, 0, 1, 1, 0, 1]
_LOWER, _UPPER = np.array([[0, 1, 3, 2, 4, np.nan], [2, 3, 3, 5, np.nan, 1]])
_PATTERNS = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [1, 0, 1], [0, 0, 0], [0, 1, 1]])
_CORRELATION = np.array([[1, 0.6], [0.6, 1]])
_DESIGN = {"dose": [0, 0, 1, 2, 1, 2], "age": [3, 1, 4, 2, 1, 5]}
_DAG = oj.orders.dag([(0, 1), (0, 2), (1, 4), (2, 4), (3, 4), (3, 5)])


class Case(NamedTuple):
    """A call, and what its program for a GPU may hold, with its gradient if it has one.

    Attributes:
        function: Of `y` in (0, 1) and positive `w`, both `(..., size)`. It gives one array with their batch.
        loops: The most loops.
        memory: The most temporary memory, as a multiple of the input.
        has_gradient: Whether the function promises derivatives.
        size: The length of a row.
        tolerance: The largest `error` of float32 against float64.
    """

    function: Callable[[Array, Array], Tree]
    loops: int = 0
    memory: float = 4
    has_gradient: bool = True
    size: int = SIZE
    tolerance: float = 1e-4

    def gradient(self, y: Array, w: Array) -> tuple[jax.Array, jax.Array]:
        """In `y` and in `w`, of the sum of the values, each times its place in its own row."""

        def total(y: jax.Array, w: jax.Array) -> jax.Array:
            values = self.function(y, w)
            own = values.shape[y.ndim - 1 :]
            places = np.arange(1, np.prod(own) + 1, dtype=values.dtype).reshape((1,) * (y.ndim - 1) + own)
            return (places * values).sum()

        return jax.grad(total, (0, 1))(y, w)

    def results(self, y: Array, w: Array) -> tuple[jax.Array, ...]:
        """The value, and then the gradient if there is one."""
        return (self.function(y, w), *(self.gradient(y, w) if self.has_gradient else ()))

    @staticmethod
    def error(found: Tree, expected: Tree) -> float:
        """The largest difference, relative to the expected value where that exceeds 1. NaN never agrees."""
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        with np.errstate(invalid="ignore"):
            errors = np.where(found == expected, 0, abs(found - expected) / np.maximum(abs(expected), 1))
        return float(np.where(np.isnan(errors), np.inf, errors).max())

    def inputs(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """A batch in float32, which is the same on every machine."""
        draw = np.random.default_rng(0).uniform
        y, w = (draw(*ends, (rows, self.size)).astype(np.float32) for ends in ((0.1, 0.95), (0.6, 2.2)))
        return y, w


def _covariance(w: Array) -> Array:
    return w[..., :3, None, None] * _beside(_CORRELATION, w, axes=3)


def _beside(constants: Array | list[float], model: Array, axes: int = 1) -> np.ndarray:
    """The constants with the type of `model` and axes for its batch, as JAX's strict modes demand."""
    return np.array(constants, model.dtype, ndmin=model.ndim - 1 + axes)


def _tested(test: Any) -> Array:
    """The statistic, where there is a p-value. A simulated p-value itself differs between the generators."""
    return jnp.where(test.pvalue > 0, test.statistic, np.nan)


def _ends(interval: Any) -> jax.Array:
    return jnp.stack(list(interval), axis=-2)


def _prior(y: Any) -> Any:
    from numpyro.distributions import Normal

    return oj.bayes.Ordered(Normal(*np.array([0, 1], y.dtype)), SIZE)


def _known_scale(y: Any, w: Any) -> Any:
    return oj.mle(y, weights=w, scale=0.2)


def _adjusted(y: Any, **options: Any) -> Any:
    return oj.regression("~ increasing(dose) + age", _DESIGN, y=y, **options)


CASES = {
    "pava": Case(lambda y, w: oj.pava(y, w)),
    "pava, bounds": Case(lambda y, w: oj.pava(y, w, lower=y - 0.1, upper=2)),
    "project, umbrella": Case(lambda y, w: oj.project(y, w, order=oj.orders.umbrella(2)), loops=5, memory=7),
    "project, tree": Case(lambda y, w: oj.project(y, w, order=oj.orders.tree()), loops=1, memory=7),
    "project, grid": Case(lambda y, w: oj.project(y, w, order=oj.orders.grid(2, 3)), loops=8, memory=11),
    "project, dag": Case(lambda y, w: oj.project(y, w, order=_DAG), loops=10, memory=18),
    "project, unimodal": Case(lambda y, w: oj.project(y, w, order="unimodal"), loops=1, memory=20),
    "starshaped": Case(lambda y, w: oj.starshaped(y, w), loops=1, memory=7),
    "starshaped, poisson": Case(lambda y, w: oj.starshaped(y, w, side="lower", family="poisson"), memory=6),
    "starshaped, solver": Case(lambda y, w: oj.starshaped(y - 0.45, w, side="lower"), loops=4, memory=20),
    "soft_rank": Case(lambda y, w: oj.soft_rank(y, w[..., :1] / 10), memory=7),
    "soft_sort": Case(lambda y, w: oj.soft_sort(y, 5 * w[..., :1]), memory=6),
    "convex_minorant": Case(lambda y, w: oj.convex_minorant(w.cumsum(-1), y), memory=14),
    "concave_majorant": Case(lambda y, w: oj.concave_majorant(w.cumsum(-1), y), memory=14),
    "taut_string": Case(lambda y, w: oj.taut_string(None, y, w), memory=6),
    "taut_string, two bounds": Case(
        lambda y, w: oj.taut_string(y - _beside([0.2] * 5 + [0], y), y, w), loops=2, memory=12
    ),
    "mle": Case(lambda y, w: oj.mle(y, weights=w, groups=[2, 1, 0, 0, 3, 3]).estimate, memory=5),
    "mle, binomial": Case(lambda y, w: oj.mle(y * w, trials=w, family="binomial").loglik),
    "mle, solver": Case(
        lambda y, w: oj.mle(y, weights=w, family="gamma", order="upper_starshaped").estimate,
        loops=1,
        memory=12,
    ),
    "mle, covariance": Case(
        lambda y, w: oj.mle(y, covariance=w[..., None] * _beside(np.eye(SIZE), w, axes=2) + 0.3).estimate,
        loops=4,
        memory=24,
    ),
    "regression": Case(lambda y, w: _adjusted(y, weights=w).predict(_DESIGN), loops=4, memory=10),
    "regression, poisson": Case(
        lambda y, w: _adjusted(9 * y, exposure=w, family="poisson").loglik, loops=5, memory=11
    ),
    "regression, cox": Case(
        lambda y, w: (
            oj.regression(
                "~ decreasing(dose)", _DESIGN, y=y, family="cox", events=np.ones(SIZE), offset=w
            ).loglik
        ),
        loops=3,
        memory=20,
        has_gradient=False,  # Only the ranks of the times count.
    ),
    "multivariate_mle": Case(
        lambda y, w: oj.multivariate_mle(y.reshape(*y.shape[:-1], 2, 3), _covariance(w)).estimate,
        loops=14,
        memory=12,
    ),
    "cyclic_convergence_rate": Case(
        lambda y, w: oj.cyclic_convergence_rate(_covariance(w * y)), loops=1, has_gradient=False
    ),
    "correlated_binary_mle": Case(
        lambda y, w: oj.correlated_binary_mle(_PATTERNS.astype(y.dtype), y * w).pattern_probs,
        loops=2,
        memory=22,
    ),
    "isotonic_curve": Case(lambda y, w: oj.isotonic_curve(w / 2, y, w)(_POINTS), loops=1, memory=17),
    "isotonic_curve, quantile": Case(
        lambda y, w: oj.isotonic_curve(w / 2, y, quantile=0.5, centered=True)(_POINTS), loops=3, memory=11
    ),
    "isotonic_curve, auto": Case(
        lambda y, w: oj.isotonic_curve(w / 2, -y, w, increasing="auto", centered="interior")(_POINTS),
        loops=1,
        memory=24,
    ),
    "calibration": Case(lambda y, w: oj.calibration(y, _OUTCOMES).miscalibration),
    "calibration, log": Case(
        lambda y, w: oj.calibration(y, _OUTCOMES, w, score="log").miscalibration, memory=10
    ),
    "current_status": Case(lambda y, w: oj.current_status(w / 2, y * w, w)(_POINTS), loops=1, memory=9),
    "interval_censored": Case(
        lambda y, w: oj.interval_censored(_LOWER.astype(y.dtype), _UPPER.astype(y.dtype), y * w)(_TIMES),
        loops=8,
        memory=50,
    ),
    "distributional_regression": Case(
        lambda y, w: oj.distributional_regression(w / 2, y, w).cdf(_POINTS + 0.1, 0.5), loops=15, memory=160
    ),
    "distributional_regression, crps": Case(
        lambda y, w: oj.distributional_regression(w / 2, y, w).crps(_POINTS + 0.1, 0.5), loops=15, memory=170
    ),
    "dominated_cdf": Case(
        lambda y, w: oj.dominated_cdf(y, lambda x: -jnp.expm1(-x))(_POINTS), loops=1, memory=7
    ),
    "ordered_cdfs": Case(
        lambda y, w: oj.ordered_cdfs(y, w / 2)[0](_POINTS), loops=1, memory=8, has_gradient=False
    ),
    "ihra_cdf": Case(lambda y, w: oj.ihra_cdf(w.cumsum(-1), y * w, w)(_TIMES), loops=2, memory=23),
    "dhra_cdf": Case(lambda y, w: oj.dhra_cdf(w.cumsum(-1), y * w, w)(_TIMES), loops=3, memory=23),
    "grenander": Case(lambda y, w: oj.grenander(y)(_POINTS), loops=1, memory=8),
    "monotone_hazard": Case(lambda y, w: oj.monotone_hazard(y).cdf(_POINTS), loops=1, memory=10),
    "order_test": Case(
        lambda y, w: oj.order_test(_known_scale(y[..., :4], w[..., :4])).pvalue,
        loops=3,
        memory=5,
        has_gradient=False,
    ),
    "order_test, jonckheere": Case(
        lambda y, w: _tested(oj.order_test(oj.mle(y, groups=_OUTCOMES), method="jonckheere")),
        loops=4,
        memory=9,
        has_gradient=False,
    ),
    "order_test, cochran_armitage": Case(
        lambda y, w: oj.order_test(_known_scale(y, w), method="cochran_armitage").pvalue,
        loops=1,
        has_gradient=False,
    ),
    "order_test, regression": Case(
        lambda y, w: oj.order_test(_adjusted(y, weights=w)).pvalue, loops=6, memory=11, has_gradient=False
    ),
    "order_test, robust": Case(
        lambda y, w: _tested(
            oj.order_test(oj.mle(y, weights=w, groups=_OUTCOMES, dispersion="robust"), two_sided=True)
        ),
        loops=6,
        memory=23,
        has_gradient=False,
    ),
    "goric": Case(
        lambda y, w: oj.goric(_known_scale(y[..., :4], w[..., :4])).weight, loops=2, has_gradient=False
    ),
    "confidence_interval, regression": Case(
        lambda y, w: _ends(oj.confidence_interval(_adjusted(y, weights=w))),
        loops=9,
        memory=15,
        has_gradient=False,
    ),
    "control_test": Case(
        lambda y, w: oj.control_test(_known_scale(y[..., :4], w[..., :4])).pvalue,
        loops=3,
        memory=15,
        has_gradient=False,
    ),
    "confidence_interval, differences": Case(
        lambda y, w: (
            oj.confidence_interval(
                oj.control_test(
                    oj.mle(
                        y[..., :3],
                        covariance=w[..., :3, None] * _beside(np.eye(3), w, axes=2) + 0.3,
                        reference=0,
                    )
                )
            ).lower
        ),
        loops=14,
        memory=11,
        has_gradient=False,
    ),
    "confidence_interval": Case(
        lambda y, w: _ends(oj.confidence_interval(_known_scale(y, w))), memory=13, has_gradient=False
    ),
    "confidence_interval, curve": Case(
        lambda y, w: oj.confidence_interval(oj.isotonic_curve(_TIMES.astype(y.dtype), y, w)).upper[..., :5],
        loops=8,
        memory=150,
        has_gradient=False,
    ),
    "confidence_interval, calibration": Case(
        lambda y, w: _ends(oj.confidence_interval(oj.calibration(y, _OUTCOMES))),
        loops=5,
        memory=150,
        has_gradient=False,
    ),
    "posterior": Case(
        lambda y, w: oj.bayes.posterior(_known_scale(y, w), _prior(y)).mean,
        loops=3,
        memory=1130,
        has_gradient=False,
    ),
}

# Longer rows take other kernels on a GPU: merges, sorts, and sums in float64.
LONG_CASES = {
    f"{name}, {size:,} entries": CASES[name]._replace(size=size, loops=loops, memory=memory)
    for name, size, loops, memory in [
        ("pava", 100, 0, 4),
        ("pava", 1000, 2, 12),
        ("pava", 100_000, 4, 12),
        ("starshaped", 1000, 1, 7),
        ("mle, solver", 100, 7, 16),
        ("isotonic_curve", 1000, 3, 24),
    ]
}
