"""A result says what it assumes, and what the data contradict. Each alert's advice is followed."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import ordjax as oj

pytestmark = pytest.mark.filterwarnings("ignore:confidence_interval")
DOSE, X = np.repeat(np.arange(4), [40, 20, 20, 10]), np.linspace(0, 1, 200)
SPREAD = np.array([1, 1, 2, 3])[DOSE]


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def alerts(result):
    return " ".join(line[3:] for line in repr(result).splitlines() if line.startswith("!!"))


def by_means(y, **options):
    return oj.mle(y, groups=DOSE, **options)


def by_regression(y, **options):
    return oj.regression("~ increasing(dose)", {"dose": DOSE}, y=y, **options)


def all_that_follows(fit):
    return fit, oj.order_test(fit), oj.control_test(fit), oj.confidence_interval(fit), oj.goric(fit)


CONTRARY = {
    "Unequal variances": (normal(90) * SPREAD, {}),
    "contradict the order": (normal(90) - DOSE, {}),
    "Overdispersion": (np.random.default_rng(0).negative_binomial(5, 0.25, 90), {"family": "poisson"}),
}


@pytest.mark.parametrize("estimator", [by_means, by_regression])
@pytest.mark.parametrize("doubt", CONTRARY)
def test_a_doubt_reaches_all_that_follows(estimator, doubt):
    y, options = CONTRARY[doubt]
    fit, *inferred = all_that_follows(estimator(y, **options))
    for result in (fit, *inferred):
        assert [own for own in CONTRARY if own in alerts(result)] == [doubt]
    assert all("independent" in repr(result) for result in inferred)


@pytest.mark.parametrize("doubt", CONTRARY)
def test_a_doubt_reaches_the_posterior(doubt):
    bayes, (y, options) = pytest.importorskip("ordjax.bayes"), CONTRARY[doubt]
    assert doubt in alerts(bayes.compare(by_means(y, **options), method="projection", num_samples=20))


@pytest.mark.parametrize("estimator", [by_means, by_regression])
def test_a_batch_counts_its_doubtful_members_and_each_keeps_its_own(estimator):
    test = oj.order_test(estimator(normal(3, 90) * np.stack([SPREAD**0, SPREAD**2, SPREAD**0])))
    assert "in 1 of 3 problems" in alerts(test)
    assert [bool(alerts(test.select(i))) for i in range(3)] == [False, True, False]


@pytest.mark.slow
def test_doubts_pass_through_jit_and_vmap():
    test = jax.jit(jax.vmap(lambda y: oj.order_test(by_means(y))))(np.stack([normal(90), normal(90) - DOSE]))
    assert "order in 1 of 2 problems" in alerts(test)


@pytest.mark.parametrize("truth", [0 * X, X, 100 * (X > 0.45), 500 * np.maximum(X - 0.5, 0)])
def test_data_that_obey_the_model_get_no_alert(truth):
    y, dose = truth + normal(40, 200), (X * 6.9).astype(int)
    of_doses = truth[dose * 30] + normal(40, 200)
    for result in (
        oj.mle(of_doses, groups=dose),
        oj.mle(of_doses, groups=dose, dispersion="robust"),
        oj.regression("~ increasing(x)", {"x": X}, y=y),
        oj.regression("~ increasing(x) + z", {"x": dose, "z": normal(200, seed=1)}, y=of_doses),
        oj.confidence_interval(oj.isotonic_curve(X, y)),
        oj.confidence_interval(oj.isotonic_curve(dose, of_doses, centered=True)),
        oj.regression("~ increasing(x) + z", {"x": dose, "z": X}, y=truth[dose * 30] + X / 3),
        oj.confidence_interval(oj.isotonic_curve(dose, truth[dose * 30] + 0.1)),
    ):
        assert not alerts(result)


@pytest.mark.parametrize("estimator", [by_means, by_regression])
def test_the_remedies_for_spread_hold_the_level_and_end_the_alert(estimator):
    counts = np.random.default_rng(1).negative_binomial(5, 0.25, (200, 90))
    for y, options, remedy in (
        (normal(200, 90) * SPREAD, {}, "robust"),
        (counts, {"family": "poisson"}, "estimate"),
    ):
        assert f'dispersion="{remedy}"' in alerts(estimator(y, **options))
        test = oj.order_test(estimator(y, dispersion=remedy, **options))
        assert np.mean(test.pvalue <= 0.05) < 0.09 and not alerts(test)


@pytest.mark.parametrize("estimator", [by_means, by_regression])
def test_clusters_hide_no_wrong_direction_and_invent_none(estimator):
    litter = np.arange(90) // 2
    shared = 3 * normal(100, 45, seed=1)[:, litter] + normal(100, 90)
    assert not alerts(estimator(shared, cluster=litter))
    assert "contradict" in alerts(estimator(shared[0] - 5 * DOSE, cluster=litter))
    assert "contradict" in alerts(estimator(normal(90) - DOSE, dispersion="robust"))


def test_the_advice_on_a_wrong_direction_finds_the_effect():
    y = normal(90) - DOSE
    assert oj.order_test(by_means(y), null="ordered").pvalue < 1e-4
    turned = oj.order_test(by_means(y, order="decreasing"))
    assert turned.pvalue < 1e-6 and not alerts(turned)
    assert not alerts(oj.goric(by_means(y), by_means(y, order="decreasing")))


def test_deaths_over_person_time_are_not_overdispersed():
    times = np.random.default_rng(0).exponential(size=(20, 90))
    options = {"family": "poisson", "exposure": np.minimum(times, 2)}
    assert not alerts(by_means(times < 2, **options)) + alerts(by_regression(times < 2, **options))


def test_a_logit_with_a_level_for_each_pair_points_to_clusters():
    pairs = pd.DataFrame({"id": np.arange(400) // 2, "x": np.arange(400) % 2})
    pairs["y"] = np.random.default_rng(0).random(400) < special.expit(pairs.x - 0.5)
    inflated = oj.regression("y ~ increasing(x) + C(id)", pairs, family="binomial")
    assert "cluster=" in alerts(inflated) and "tests hold" not in alerts(inflated)
    advised = oj.regression("y ~ increasing(x)", pairs, family="binomial", cluster="id")
    assert abs(advised.effect("x")(1) - 1) < 0.4 < inflated.effect("x")(1) - 1 and not alerts(advised)


def test_a_covariate_that_nearly_repeats_a_term_points_to_a_spline():
    table, y = {"x": X, "z": X + 0.03 * normal(200, seed=1)}, 4 * X + 0.3 * normal(8, 200)
    steps, spline = (oj.regression(f"~ increasing(x{own}) + z", table, y=y) for own in ("", ", smooth=True"))
    assert "smooth=True" in alerts(steps) and not alerts(spline)
    assert abs(np.mean(spline.coef["z"])) < 0.7 < abs(np.mean(steps.coef["z"]))


def test_trials_give_the_band_of_the_single_trials():
    dose, dead, trials = np.arange(4), np.array([1, 2, 5, 13]), np.array([15, 14, 15, 17])
    single = np.concatenate([np.arange(n) < k for k, n in zip(dead, trials, strict=True)])
    expected = oj.confidence_interval(oj.isotonic_curve(np.repeat(dose, trials), single))(dose)
    assert "trials" in alerts(
        oj.confidence_interval(oj.isotonic_curve(dose, (dead / trials).round(2), trials))
    )
    table = pd.DataFrame({"dose": dose, "dead": dead, "n": trials, "sex": "f"})
    band = oj.confidence_interval(oj.isotonic_curve("dose", "dead", trials="n", data=table, by="sex")).select(
        "f"
    )
    assert_allclose(band(dose), expected, rtol=1e-6)
    assert not alerts(band)
    for wrong in (dead + 0.5, dead + 10):
        with pytest.raises(ValueError, match="successes"):
            oj.isotonic_curve(dose, wrong, trials=trials)


def test_bands_get_the_alerts_of_means_and_their_advice_holds():
    def band(y, **options):
        return oj.confidence_interval(oj.isotonic_curve(X, y, **options))

    rng = np.random.default_rng(0)
    assert "direction" in alerts(band(normal(200) - 2 * X))
    assert "Overdispersion" in alerts(band(rng.binomial(20, rng.beta(2, 3, 200)), trials=20))
    for y in (normal(50, 200) * (0.4 + 1.6 * X), rng.standard_t(3, (50, 200))):
        assert "heavy tails" in alerts(band(y))
        lower, upper = advised = band(y > 0)
        assert np.mean(((lower <= 0.5) & (upper >= 0.5)).all(axis=-1)) > 0.93 and not alerts(advised)


def test_goric_sends_overdispersed_counts_to_robust_variances():
    y = np.random.default_rng(2).negative_binomial(2, 0.1, (100, 90))
    with pytest.raises(ValueError, match='dispersion="robust"'):
        oj.goric(by_means(y, family="poisson", dispersion="estimate"))
    naive, advised = (oj.goric(by_means(y, family="poisson", dispersion=own)) for own in (None, "robust"))
    # The means are equal, so the order holds, and should seldom lose.
    assert np.mean(advised.weight[:, 0] < 0.2) < 0.2 < np.mean(naive.weight[:, 0] < 0.2)


def test_known_standard_errors_go_in_scale_without_weights():
    with pytest.raises(ValueError, match="as scale, without weights"):
        oj.mle([0, 1], sd=[0.3, 0.4])
    assert_allclose(oj.order_test(oj.mle([0, 1], scale=[0.3, 0.4])).pvalue, special.ndtr(-2), rtol=1e-5)


def test_sparse_counts_with_a_dispersion_are_sent_to_a_test_that_holds():
    y = np.random.default_rng(3).negative_binomial(0.2, 0.5, (20, 90))
    fits = by_means(y, family="poisson", dispersion="estimate")
    assert 'method="permutation"' in alerts(oj.order_test(fits))
    advised = oj.order_test(fits, method="permutation")
    assert np.mean(advised.pvalue <= 0.05) <= 0.15 and "too little" not in alerts(advised)
