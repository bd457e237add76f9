"""How well probability forecasts are calibrated, and what that costs in a proper score."""

from typing import Literal, NamedTuple

import jax
import numpy as np

from ordjax._backend import Array, deliver, public, xp
from ordjax._core.records import static
from ordjax._core.types import ArrayInput, Fields, TableInput
from ordjax._estimators.curves.curve import Curve
from ordjax._estimators.curves.isotonic import curve_fields
from ordjax._estimators.curves.scores import SCORES
from ordjax._estimators.functions.reading import check_positions, check_shapes, leave_out
from ordjax._estimators.functions.samples import row_by_row, sort_sample
from ordjax._estimators.tabular import tabular
from ordjax._inputs.arrays import as_masked, as_weights
from ordjax._inputs.checks import Checks, check_option
from ordjax._inputs.columns import column_name
from ordjax._inputs.coordinates import Coordinates, as_coordinates
from ordjax._inputs.slips import check_alignment
from ordjax._kernels.arithmetic import with_value
from ordjax._kernels.segments import power_of_two
from ordjax._projections.chain import project_chain
from ordjax._results.base import Result, with_empty
from ordjax._results.tables import Table

# How far the rounding of a model in float32 may take a probability out of [0, 1].
_SLACK = 1e-6
_CERTAIN_AND_WRONG = (
    "A forecast of 0 or 1 was wrong, so the log score is infinite. Keep the forecasts away from 0 and 1, or "
    'use score="brier".'
)


class CalibrationSummary(NamedTuple):
    """What a calibration tells the layers above it."""

    score_name: str


class Calibration(Result):
    """The result of `calibration`. Arrays have the batch's shape.

    Attributes:
        curve: The reliability curve: the frequency of the event, as a function of the forecast.
        score: The mean Brier or log score, which is `miscalibration - discrimination + uncertainty`.
        miscalibration: How much lower the score is for `curve(forecast)`.
        discrimination: How much lower that score is than `uncertainty`.
        uncertainty: The score of always forecasting the overall frequency.
    """

    curve: Curve
    score: jax.Array
    miscalibration: jax.Array
    discrimination: jax.Array
    uncertainty: jax.Array
    _rule: str = static(default="brier")

    def _summarise(self) -> CalibrationSummary:
        return CalibrationSummary(SCORES[self._rule].name)

    def _table(self) -> Table:
        names = ("score", "miscalibration", "discrimination", "uncertainty")
        return Table(
            title=f"{self._summarise().score_name.capitalize()} score and its parts",
            columns={name: getattr(self, name) for name in names},
            notes=["score = miscalibration - discrimination + uncertainty"],
            alerts=[_CERTAIN_AND_WRONG] * bool(np.isinf(self.score).any()),
        )


def _clipped(forecast: Coordinates) -> Coordinates:
    value, rest = forecast
    clipped = with_value(value, xp.clip(value, 0, 1))
    if rest is None:
        return Coordinates(clipped)
    return Coordinates(clipped, xp.where((clipped != value) | ((value == 1) & (rest > 0)), 0, rest))


def _not_negative(part: Array) -> Array:
    return xp.where(part < 0, with_value(part, xp.zeros_like(part)), part)


@row_by_row("score")
def _fit(
    forecast: Coordinates, outcome: Array, weights: Array | None, *, score: str
) -> tuple[Fields, dict[str, Array]]:
    sample, outcome = sort_sample(_clipped(forecast), weights, outcome)
    fitted = project_chain(sample.tie_mean(outcome, sample.weights), sample.weights)
    stated, cases = sample.x.value, sample.weights_or_ones(outcome)
    rule, cases = SCORES[score], cases * power_of_two(cases.max())

    def mean(terms: Array) -> Array:
        return (cases * xp.where(cases > 0, terms, 0)).sum() / cases.sum()

    # Each part is a sum of its own, since a difference of two scores would lose its digits.
    frequency = mean(outcome)
    scores = {
        "score": mean(rule.loss(stated, outcome)),
        "miscalibration": _not_negative(mean(rule.gain(stated, fitted, outcome))),
        "discrimination": _not_negative(mean(rule.gain(frequency, fitted, outcome))),
        "uncertainty": mean(rule.loss(frequency, outcome)),
    }
    return curve_fields(sample, outcome, fitted, centered=False), scores


@tabular("forecast", "outcome", "weights")
@public
def calibration(
    forecast: ArrayInput,
    outcome: ArrayInput,
    weights: ArrayInput | None = None,
    *,
    score: Literal["brier", "log"] = "brier",
    data: TableInput | None = None,
    by: ArrayInput | TableInput | None = None,
) -> Calibration:
    """The isotonic reliability curve of probability forecasts, and the parts of their score.

    With `S(p)` the mean score of forecasts `p`, the miscalibration is `S(forecast) - S(curve(forecast))`,
    the uncertainty is `S(mean(outcome))`, and the discrimination is the uncertainty less
    `S(curve(forecast))` (Dimitriadis, Gneiting and Jordan 2021). None is negative, and there are no bins to
    choose. `confidence_interval` gives a band for the curve.

    Args:
        forecast: Probabilities, with the cases on the last axis and any models before it.
        outcome: 1 or true where the event happened, else 0 or false. A case that is masked here or in
            `forecast` is left out.
        weights: How many cases each entry stands for. Zero marks a missing one.
        score: `"brier"` is `(p - outcome)**2`. `"log"` is minus the natural logarithm of the probability
            that `p` gave to what happened. The curve is the same for both.
        data: A table, whose columns the other arguments may name.
        by: One or more columns. Each of their subgroups gets its own fit, in one batch.

    Returns:
        A result with `curve`, `score`, `miscalibration`, `discrimination` and `uncertainty`.

    Examples:
        >>> result = oj.calibration([0.25, 0.5, 0.5, 0.75], [0, 1, 0, 1])
        >>> print(result.score, result.miscalibration, result.curve(0.625))
        0.15625 0.03125 0.75
    """
    check_alignment(forecast=forecast, outcome=outcome, weights=weights)
    check_option("score", score, SCORES)
    x, forecast_mask, scale = as_coordinates(forecast, "forecast", kind="number")
    happened, outcome_mask = as_masked(outcome, "outcome", x.value.dtype)
    given = None if weights is None else as_weights(weights, "weights", x.value.dtype)
    check_shapes({"forecast": x.value, "outcome": happened}, weights=given)
    weights = leave_out(given, x.value.dtype, forecast_mask, outcome_mask)
    checks = Checks()
    if given is not None:
        checks.weighted(happened, weights, names=("outcome", "weights"))
    missing = check_positions(checks, x, weights, "forecast")
    checks.require(
        ((x.value >= -_SLACK) & (x.value <= 1 + _SLACK)) | missing,
        "forecast must be a probability. Apply a sigmoid to logits, or use isotonic_curve on any score.",
        forecast=x.value,
    )
    message = "outcome must be 1 if the event happened and 0 if not. Recode it."
    checks.require((happened == 0) | (happened == 1) | missing, message, outcome=happened)
    fields, scores = _fit(checks.bad, *checks.cut(x, happened, weights), score=score)
    name = column_name(forecast, "forecast")
    curve = Curve._from_fit(
        scale,
        **fields,
        is_empty=checks.empty,
        _increasing=True,
        _name=name,
        _response="frequency",
        _title="Reliability curve",
    )
    return with_empty(Calibration(curve=curve, _rule=score, **deliver(scores, scale.dtype)), checks.empty)
