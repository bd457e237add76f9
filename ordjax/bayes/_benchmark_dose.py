"""The dose at which a response reaches a benchmark, from posterior draws joined by straight lines."""

from typing import NamedTuple, cast

import jax
import numpy as np

from ordjax._backend import Array, deliver, route
from ordjax._core.labels import Labels
from ordjax._core.records import static
from ordjax._estimators.means import MeansFit, MeansSummary, Observations
from ordjax._inputs.checks import check_option
from ordjax._results.base import Result, batch_of, labelled_like, summary_of
from ordjax._results.tables import Table
from ordjax.bayes._compare import compare
from ordjax.bayes._comparison import Comparison
from ordjax.bayes._models.means import MeansProblem
from ordjax.bayes._models.read import members_of, read_fit

_RISKS = {
    "extra": "an extra risk of {:.6g}",
    "added": "an added risk of {:.6g}",
    "relative": "a change of {:.6g} times the control's mean",
    "sd": "a change of {:.6g} standard deviations",
    "absolute": "a mean of {:.6g}",
}
# Four chains of so many independent draws place a 95% limit within 0.15% of its level.
_DRAWS = 5000


class BenchmarkSummary(NamedTuple):
    """For a picture: the groups' own `means`, the posterior's mean and limits `(3, k)`, and the benchmark."""

    labels: Labels
    quantity: str
    means: Array
    band: Array
    target: Array


class BenchmarkDose(Result):
    """The result of `benchmark_dose`. Arrays have the batch's shape.

    Attributes:
        estimate: The posterior median of the dose.
        lower: Its one-sided lower limit, the BMDL.
        upper: Its one-sided upper limit.
        prior: The name of the prior.
    """

    estimate: jax.Array
    lower: jax.Array
    upper: jax.Array
    prior: str = static()
    # The lowest dose that was tried, besides a control.
    _lowest: Array
    _curve: tuple[Array, Array, Array]
    _labels: Labels = static()
    _quantity: str = static()
    _title: str = static()
    _level: float = static()
    _alerts: tuple[str, ...] = static()

    def _summarise(self) -> BenchmarkSummary:
        return BenchmarkSummary(self._labels, self._quantity, *self._curve)

    def _table(self) -> Table:
        columns = {name: np.asarray(getattr(self, name)) for name in ("estimate", "lower", "upper")}
        notes = [f"Each limit is one-sided, at {100 * self._level:.6g}%. Prior: {self.prior}."]
        notes += ["inf means that no dose that was tried reaches it."] * bool(
            np.isinf(columns["upper"]).any()
        )
        below, alerts = columns["lower"] < self._lowest, list(self._alerts)
        if below.any():
            subject = (
                "The benchmark dose" if (columns["estimate"] < self._lowest).any() else "The lower limit"
            )
            alerts.append(
                f"{subject} is an "
                f"extrapolation{f' in {below.sum()} of {below.size} fits' * bool(below.ndim)}. It lies below "
                "the lowest dose tried, where the true dose may be far below the limit. Choose a larger "
                "response, or test lower doses."
            )
        return Table(title=self._title, columns=columns, notes=notes, alerts=alerts)


def _dose_study(fit: Result, response: float, risk: str) -> tuple[MeansSummary, int]:
    """The summary of a fit that suits the arguments, and 1 or -1 as its means rise or fall."""
    summary = summary_of(fit) if isinstance(fit, MeansFit) else None
    direction = summary and summary.order.as_chain(len(summary.labels))
    doses = np.zeros(1) if summary is None else summary.labels.values
    if not (
        summary
        and direction
        and doses.dtype.kind in "iuf"
        and len(doses) > 1
        and (doses[1:] > doses[:-1]).all()
    ):
        raise ValueError(
            "fit must be increasing or decreasing means at two or more numeric doses, in rising order. Use "
            "mle(..., groups=doses). For another fit, find the dose in each draw of compare(fit).predict."
        )
    is_risk = summary.family.support[1] == 1
    check_option("risk", risk, (*(("extra", "added") if is_risk else ("relative", "sd")), "absolute"))
    low, high = summary.family.support if risk == "absolute" else (0, 1 if is_risk else np.inf)
    if np.ndim(response) or np.asarray(response).dtype.kind not in "iuf" or not low < response < high:
        raise ValueError(f"response must be one number between {low} and {high}; got {response!r}.")
    return summary, 1 if direction == "increasing" else -1


def _target(comparison: Comparison, control: np.ndarray, response: float, risk: str, sign: int) -> np.ndarray:
    """The mean that each draw must reach, from its mean of the `control`."""
    if risk == "absolute":
        return np.full_like(control, response)
    if risk != "sd":
        room = {"extra": 1 - control if sign > 0 else control, "added": 1, "relative": abs(control)}
        return control + sign * response * room[risk]
    summary = summary_of(cast(MeansFit, comparison._fit))
    # Scales that were given row by row have gone into the units, and left a scale of 1.
    units = cast(Observations, summary.observations).units
    is_by_row = not summary.family.is_discrete and summary.scale == 1 and not np.isin(units, (0, 1)).all()
    if summary.covariance is not None or (is_by_row and not summary.estimates_scale):
        raise ValueError(
            'risk="sd" needs one standard deviation for all observations, which this fit lacks. Use '
            '"relative".'
        )
    scale = np.ravel(comparison._sites.get("scale", summary.scale))
    return control + sign * response * scale * summary.family.variance(control) ** 0.5


def _crossings(doses: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Where each rising row of `excess` first reaches zero."""
    right = np.maximum((excess >= 0).argmax(axis=-1), 1)
    before, after = (excess[np.arange(len(excess)), index] for index in (right - 1, right))
    share = -before / np.where(after > before, after - before, 1)
    found = np.where((excess >= 0).any(axis=-1), doses[right - 1] + share * np.diff(doses)[right - 1], np.inf)
    # If the first group is beyond the level already, any smaller dose may be too.
    found = np.where(excess[:, 0] > 0, 0 if doses[0] >= 0 else -np.inf, found)
    return np.where(np.isnan(excess[:, 0]), np.nan, found)


def benchmark_dose(
    fit: Result, response: float = 0.1, *, risk: str = "extra", level: float = 0.95
) -> BenchmarkDose:
    """The dose at which the mean has moved by `response` from that of the control, with its limits.

    Each posterior draw of the means is joined by straight lines, and gives the dose at which it first reaches
    the benchmark, or infinity if it never does. The control is the lowest dose. The table has an alert if the
    lower limit lies below the next one, since no data show the shape of the curve there.

    Args:
        fit: Increasing or decreasing means at numeric doses from `mle`, or a batch of them. They get the
            prior of `posterior`, or with correlated means that of NUTS. For another, pass their `compare`.
        response: The benchmark response, in the terms of `risk`.
        risk: For probabilities, `"extra"` is the change as a share of what the control leaves room for, and
            `"added"` the change itself. For measurements and counts, `"relative"` is the change over the
            control's mean, and `"sd"` over the standard deviation of one unit there. `"absolute"` is the mean
            itself, as in an LC50.
        level: The probability of each one-sided limit.

    Returns:
        A result with `estimate`, which is the posterior median, `lower` and `upper`.

    Examples:
        >>> fit = oj.mle([5, 12, 30, 80], groups=[0, 10, 20, 40], family="binomial", trials=100)
        >>> dose = oj.bayes.benchmark_dose(fit, 0.5, risk="absolute")
        >>> print(f"{dose.estimate:.0f} ({dose.lower:.0f}, {dose.upper:.0f})")
        28 (26, 30)
    """
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, such as 0.95; got {level!r}.")
    first = fit._fit if isinstance(fit, Comparison) else members_of(fit)[0]
    summary, sign = _dose_study(first, response, risk)
    if not isinstance(fit, Comparison):
        is_independent = summary.covariance is None and (
            summary.clustering is None
            or all(isinstance(read_fit(one), MeansProblem) for one in members_of(fit))
        )
        fit = compare(fit, method="quadrature", num_samples=_DRAWS) if is_independent else compare(fit)
    doses, found = summary.labels.values.astype(float), []
    for one in fit._members or [fit]:
        own = summary_of(cast(MeansFit, one._fit))
        # At doses that only other members had, the draws show the prior. A line needs two ends.
        kept = np.flatnonzero(own.weights > 0)
        kept = np.resize(kept, max(len(kept), 2))
        tried, curves = doses[kept], np.concatenate(one._sites["mean"])[:, kept]
        target = _target(one, curves[:, 0], response, risk, sign)
        draws = _crossings(tried, sign * (curves - target[:, None]))
        limits = np.quantile(draws, [0.5, 1 - level, level], method="inverted_cdf")
        is_dosed = (tried > tried[0]) | (risk == "absolute" and tried[0] != 0)
        columns = (one._columns[name][kept] for name in ("mean", "lower", "upper"))
        band = np.stack([np.interp(doses, tried, column, np.nan, np.nan) for column in columns])
        means = np.where(np.isnan(band[0]), np.nan, own.means)  # A member without data borrows a fit.
        found.append((*limits, tried[is_dosed].min(initial=np.inf), means, band, np.median(target)))
    shape = tuple(map(len, batch_of(fit)))
    *limits, lowest, means, band, target = (
        np.reshape(x, shape + np.shape(x[0])) for x in zip(*found, strict=True)
    )
    with route():
        estimate, lower, upper = deliver(limits, fit._dtype)
    result = BenchmarkDose(
        estimate=estimate,
        lower=lower,
        upper=upper,
        prior=fit.prior,
        _lowest=lowest.astype(lower.dtype),
        _curve=(means, band, target),
        _labels=summary.labels,
        _quantity=summary.quantity,
        _title=f"Benchmark dose for {_RISKS[risk].format(response)}: {summary.subject}",
        _level=float(level),
        _alerts=fit._alerts,
    )
    return labelled_like(result, fit)
