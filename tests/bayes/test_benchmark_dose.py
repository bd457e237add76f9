"""The benchmark dose, against straight lines that are known and a sampler by rejection."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax.bayes import benchmark_dose

DOSES = np.array([0, 10, 20, 40, 80])


def risks(line, **options):
    return oj.mle(np.rint(1e6 * line), groups=DOSES, family="binomial", trials=10**6, **options)


@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_each_risk_on_a_known_line(order):
    sign = 1 if order == "increasing" else -1
    fit = risks(0.5 + sign * (0.005 * DOSES - 0.3), order=order)
    weights = oj.mle(50 + sign * DOSES / 4, groups=DOSES, sd=8.0, weights=np.full(5, 10**6), order=order)
    cases = [(fit, 0.1, "extra"), (fit, 0.1, "added"), (fit, 0.5, "absolute")]
    cases += [(weights, 0.1, "relative"), (weights, 1, "sd")]
    found = [benchmark_dose(own, response, risk=risk).estimate for own, response, risk in cases]
    assert_allclose(found, [16, 20, 60, 20, 32], rtol=0.002)


def test_the_limits_are_those_of_a_sampler_by_rejection():
    dead = np.array([2, 3, 8, 12, 19])
    draws = np.random.default_rng(0).beta(1 + dead, 21 - dead, (60_000, 5))
    doses = [
        np.interp(0.75 * x[0] + 0.25, x, DOSES, right=np.inf) for x in draws[(np.diff(draws) > 0).all(1)]
    ]
    fit, prior = (
        oj.mle(dead, groups=DOSES, family="binomial", trials=20),
        oj.bayes.Ordered(dist.Beta(1, 1), 5),
    )
    found = benchmark_dose(oj.bayes.compare(fit, method="quadrature", prior=prior), 0.25, level=0.9)
    assert_allclose(
        [found.lower, found.estimate, found.upper], np.quantile(doses, [0.1, 0.5, 0.9]), rtol=0.03
    )


def test_a_batch_flags_an_extrapolation_and_a_dose_that_is_never_reached():
    fit = risks(0.2 + np.outer([0.01, 0.005, 0], DOSES) * (1 - DOSES / 1000))
    found = pickle.loads(pickle.dumps(benchmark_dose(fit)))
    assert "extrapolation in 1 of 3" in repr(found) and "!!" not in repr(found.select(1))
    assert np.isinf(found.to_frame().iloc[2]).all()
    assert "!!" not in repr(benchmark_dose(fit.select(0), 0.2))
    line = oj.plot(found.select(1), Figure().subplots()).lines[-1]
    assert_allclose(line.get_xydata()[1], [found.estimate[1], 0.28], rtol=0.01)


def test_a_level_that_the_lowest_dose_exceeds_has_no_lower_limit():
    fit = oj.mle([15, 18, 20], groups=[5, 10, 20], family="binomial", trials=20)
    found = benchmark_dose(fit, 0.5, risk="absolute")
    assert found.lower == 0 and "extrapolation" in repr(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: benchmark_dose(oj.mle([1.0, 2], scale=1)), "relative"),
        (lambda: benchmark_dose(oj.mle([1.0, 2], scale=[2, 3]), risk="sd"), "one standard deviation"),
        (lambda: benchmark_dose(risks(DOSES / 100), 10), "between 0 and 1"),
        (lambda: benchmark_dose(risks(DOSES / 100), level=95), "such as 0.95"),
        (lambda: benchmark_dose(risks(DOSES / 100, order="unimodal")), "increasing or decreasing"),
        (lambda: benchmark_dose(oj.grenander([1.0, 2])), "numeric doses"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_member_without_data_has_no_dose():
    fit = oj.mle([[0, 0, 0], [1, 5, 9]], family="binomial", trials=[[0], [10]])
    assert np.isnan(benchmark_dose(fit).lower).tolist() == [True, False]


def test_litters_widen_the_limits():
    rng, doses = np.random.default_rng(0), np.repeat(DOSES, 100)
    litter = np.arange(500) // 10
    dead = rng.random(50)[litter] < 0.1 + doses / 100
    plain, clustered = (
        benchmark_dose(oj.mle(dead, groups=doses, family="binomial", cluster=own), 0.5, risk="absolute")
        for own in (None, litter)
    )
    assert clustered.upper - clustered.lower > 1.5 * (plain.upper - plain.lower)


def test_a_member_uses_only_the_doses_that_it_had():
    rows = {
        "form": list("aaaaabbbccd"),
        "dose": [0, 1, 2, 4, 8, 0, 1, 2, 2, 8, 4],
        "dead": [10, 50, 200, 600, 900, 10, 100, 400, 200, 800, 300],
    }
    fit = oj.mle("dead", groups="dose", trials=1000, family="binomial", data=rows, by="form")
    half = oj.bayes.benchmark_dose(fit, 0.5, risk="absolute")
    assert np.isinf(half.lower[1]) and np.isinf(half.lower[3])
    np.testing.assert_allclose([half.lower[2], half.upper[2]], 5, atol=0.2)
    np.testing.assert_allclose(oj.bayes.benchmark_dose(fit, 0.3, risk="added").estimate[2], 5, atol=0.05)
    oj.plot(half)
