"""`confidence_interval`, which hands each fit to the method that is registered for its class."""

import functools
from typing import Any, NoReturn, overload

from jax.typing import ArrayLike

from ordjax._backend import public
from ordjax._core.types import ArrayInput, TableInput
from ordjax._estimators.binary import BinaryFit
from ordjax._estimators.means import MeansFit
from ordjax._estimators.multivariate import MultivariateFit
from ordjax._estimators.regression import RegressionFit
from ordjax._inference.controls.result import ControlTest
from ordjax._inference.intervals.band import ConfidenceBand
from ordjax._inference.intervals.differences import difference_intervals
from ordjax._inference.intervals.effects import regression_intervals
from ordjax._inference.intervals.functions import HAS_BAND, confidence_band
from ordjax._inference.intervals.means import means_intervals, multivariate_intervals
from ordjax._inference.intervals.predictions import prediction_intervals
from ordjax._inference.intervals.result import Interval, RegressionInterval
from ordjax._inputs.checks import check_option
from ordjax._results.base import Result
from ordjax._results.uneven import UnevenBatch, map_parts


@functools.singledispatch
def _intervals(fit: object, level: ArrayLike, simultaneous: bool | None) -> Result:
    raise ValueError(
        "fit must be the result of mle or multivariate_mle, or of regression, isotonic_curve, "
        f"calibration, current_status or control_test; got {type(fit).__name__}."
    )


_intervals.register(MeansFit, means_intervals)
_intervals.register(MultivariateFit, multivariate_intervals)
_intervals.register(RegressionFit, regression_intervals)
_intervals.register(ControlTest, difference_intervals)
_intervals.register(HAS_BAND, confidence_band)


@_intervals.register
def _of_parts(fit: UnevenBatch, level: ArrayLike, simultaneous: bool | None) -> UnevenBatch:
    return map_parts(lambda part: confidence_interval(part, level, simultaneous), fit)


@_intervals.register
def _refuse_binary(fit: BinaryFit, *_: object) -> NoReturn:
    raise ValueError(
        "fit is of correlated outcomes, whose pooled counts are not binomial, so the order gives no "
        'interval. For an exact one without it, pass each outcome alone to mle with family="binomial".'
    )


@overload
def confidence_interval(
    fit: MeansFit | MultivariateFit | ControlTest, level: ArrayLike = ..., simultaneous: bool | None = ...
) -> Interval: ...
@overload
def confidence_interval(
    fit: RegressionFit, level: ArrayLike = ..., simultaneous: bool | None = ...
) -> RegressionInterval: ...
@overload
def confidence_interval(
    fit: HAS_BAND, level: ArrayLike = ..., simultaneous: bool | None = ...
) -> ConfidenceBand: ...
@overload
def confidence_interval(
    fit: RegressionFit,
    level: ArrayLike = ...,
    simultaneous: bool | None = ...,
    *,
    at: TableInput,
    offset: ArrayInput | None = ...,
) -> Interval: ...
@public
def confidence_interval(
    fit: Any,
    level: ArrayLike = 0.95,
    simultaneous: bool | None = None,
    *,
    at: TableInput | None = None,
    offset: ArrayInput | None = None,
) -> Any:
    """Intervals for ordered means, or a band for a monotone function, which hold at any sample size.

    If the order is true, each interval covers its own mean with probability at least `level`, and each end
    misses with probability at most `(1 - level) / 2`. With `simultaneous`, all cover at once with
    probability at least `level`, by Bonferroni's inequality over the groups that have data.

    The groups above a group have means at least as large, so an exact upper limit for their pooled data
    also bounds its mean. The upper end is the least of those limits for the first 1, 2, 4, ... groups from
    its own on, with half of the error rate spent on the group alone and half shared by the others. The lower
    end mirrors it.

    A function gets the simultaneous band of Dimitriadis et al. (2022), from the limits for all stretches of
    neighbouring positions. Binary outcomes, and proportions with their trials as weights, have binomial
    limits. Other responses have t limits, which assume normal errors of variance `sigma**2 / weights`.

    A regression gets an interval for each coefficient and for each effect at each level, from t or Wald
    limits with its terms left free, pooled in the same way. They are approximate unless the data are normal.

    With clusters or robust variances, each limit has a sandwich variance and its own degrees of freedom, and
    is approximate. A result of `control_test` gets limits of the groups' own differences from the control,
    from Dunnett's distribution. They are one-sided if the test is.

    Args:
        fit: From `mle`, with any family, order and bounds, or from `multivariate_mle`. A normal fit needs
            `scale` or replicates. A partial order other than a chain may have at most 2,048 groups.
            Or from `regression`, `isotonic_curve` (for the mean), `calibration`, `current_status` or
            `control_test`.
        level: The probability of covering, between 0 and 1.
        simultaneous: Whether `level` is for all groups or positions of a fit together. By default it is
            for a function and for differences from a control, and is not for means.
        at: For a regression, a table of new rows, to get the limits of `fit.predict(at)`.
        offset: That of those rows, if the fit has one.

    Returns:
        A result that shows, plots, and unpacks as `(lower, upper)`, each shaped like `fit.estimate`, which
        lies between them. Where no data bound a mean, the end is that of its range, which may be infinite.
        A band has its ends at the sorted observations. `band(x)` gives them anywhere, and
        `band.inverse(target)` an interval for the position at which the function reaches a target.

    Examples:
        >>> fit = oj.mle([2, 1, 3, 2, 12, 11], family="binomial", trials=20)
        >>> lower, upper = oj.confidence_interval(fit)
        >>> print(np.round([lower, upper], 2))
        [[0.01 0.01 0.03 0.03 0.33 0.36]
         [0.22 0.28 0.31 0.35 0.75 0.77]]
    """
    check_option("simultaneous", simultaneous, (True, False, None))
    if at is not None and isinstance(fit, RegressionFit):
        return prediction_intervals(fit, level, bool(simultaneous), at, offset)
    if at is not None or offset is not None:
        raise ValueError(
            "at takes new rows of a regression, and offset goes only with it. For a curve, call the band: "
            "band(x)."
        )
    return _intervals(fit, level, simultaneous)
