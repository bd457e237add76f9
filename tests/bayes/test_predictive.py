"""Prior and posterior predictive draws, what ArviZ makes of them, and the picture of the check."""

import subprocess
import sys

import arviz
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import ordjax as oj

IS_OLD = arviz.__version__.startswith("0.")
DOSES = np.repeat([0, 1, 2], 12)
Y = DOSES + np.random.default_rng(0).normal(size=36)


def compared(fit, **options):
    return oj.bayes.compare(fit, method="quadrature", predictive=True, **options)


def sensitivity(idata):
    if IS_OLD:
        return np.asarray(arviz.psens(idata, component="prior", var_names=["mean"]))
    return np.asarray(arviz.psense(idata, group="prior")["mean"])


def test_replicates_of_counts_follow_the_prior_and_the_posterior():
    fit = oj.mle([[1, 4, 9], [2, 2, 5]], family="binomial", trials=10)
    prior = oj.bayes.Ordered(dist.Uniform(), 3)
    result = compared(fit, prior=prior)
    assert_array_equal(result.draws, oj.bayes.compare(fit, method="quadrature", prior=prior).draws)
    assert_array_equal(result.idata["observed_data"]["y"], [1, 4, 9, 2, 2, 5])
    before, after = (
        result.idata[f"{x}_predictive"]["y"].mean(["chain", "draw"]) for x in ("prior", "posterior")
    )
    assert_allclose(before, [2.5, 5, 7.5] * 2, atol=0.3)
    assert_allclose(after, 10 * result.table["mean"], atol=0.1)


@pytest.mark.slow
def test_arviz_finds_calibration_and_a_prior_that_fights_the_data():
    fit = oj.mle(Y, groups=DOSES)
    idata = compared(fit).idata
    pit = arviz.loo_pit(idata, **({"y": "y"} if IS_OLD else {}))
    pit = np.asarray(pit if isinstance(pit, np.ndarray) else pit["y"])
    assert np.corrcoef(pit, Y - np.asarray(fit.estimate)[DOSES])[0, 1] > 0.95
    conflict = compared(fit, prior=oj.bayes.Steps(dist.Normal(-2, 0.3), 3)).idata
    assert sensitivity(idata).max() < 0.1 < sensitivity(conflict).min()
    assert_allclose(sensitivity(compared(oj.mle(1e6 * Y, groups=DOSES)).idata), sensitivity(idata), atol=0.01)


@pytest.mark.slow
def test_a_prior_within_bounds_is_sampled_with_its_factor():
    fit, prior = oj.mle([0.2, 0.4], scale=1, lower=0, upper=1), oj.bayes.Ordered(dist.Uniform(-9, 9), 2)
    idata = oj.bayes.compare(fit, prior=prior, predictive=True, num_chains=2, progress=False).idata
    assert_allclose(idata["prior"]["mean"].mean(["chain", "draw"]), [1 / 3, 2 / 3], atol=0.03)
    assert_allclose(idata["log_prior"]["log_prior"], np.log(2 / 18**2), rtol=1e-5)


def test_the_check_shows_counts_that_vary_too_much():
    def outside(counts):
        result = oj.bayes.compare(oj.mle(counts, groups=DOSES, family="poisson"), method="projection")
        return int(oj.plot(result, Figure().subplots(), kind="check").get_title("left").split()[3])

    rng = np.random.default_rng(0)
    assert outside(rng.poisson(30, 36)) <= 4 and outside(rng.negative_binomial(2, 1 / 16, 36)) > 15
    with pytest.raises(ValueError, match=r"bayes\.compare"):
        oj.plot(oj.mle(Y), kind="check")


@pytest.mark.slow
@pytest.mark.skipif(IS_OLD, reason="Only ArviZ 1 loads NumPyro lazily.")
def test_factors_work_when_arviz_is_imported_first():
    program = "import arviz, numpyro.distributions, ordjax.bayes; numpyro.factor('a', 0.0)"
    subprocess.run([sys.executable, "-c", program], check=True)
