"""Many endpoints, either direction, and samples too small for an asymptotic p-value."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import ordjax as oj

DOSE = np.repeat([0, 1, 2, 3], 6)
NOISE = np.random.default_rng(0).normal(size=(3, 24))
TABLE = pd.DataFrame({"dose": DOSE, "sex": list("fm") * 12, "up": NOISE[0] + DOSE, "down": NOISE[1] - DOSE})


@pytest.mark.parametrize("by", [None, "sex"])
def test_each_endpoint_keeps_its_own_rows(by):
    table = TABLE.assign(up=TABLE.up.mask(TABLE.index == 3), down=(9 * TABLE.down).round().astype("Int64"))
    table.loc[7, "down"] = pd.NA
    fits = oj.mle(["up", "down"], groups="dose", data=table, by=by)
    for name in ("up", "down"):
        alone = oj.mle(name, groups="dose", data=table, by=by)
        assert_array_equal(fits.select(name).weights, alone.weights)
        assert_allclose(oj.order_test(fits).select(name).pvalue, oj.order_test(alone).pvalue, rtol=1e-5)
    assert "not adjusted" in repr(oj.order_test(fits))
    assert by or "not adjusted" not in repr(oj.order_test(fits).select("up"))


def test_an_endpoint_of_text_is_named():
    with pytest.raises(ValueError, match="sex"):
        oj.mle(["up", "sex"], groups="dose", data=TABLE)


Y = NOISE + np.array([[0.4], [-0.4], [0]]) * DOSE
FITS = {
    "means": lambda y: oj.mle(y, groups=DOSE),
    "tree": lambda y: oj.mle(y, groups=DOSE, order=oj.orders.tree()),
    "robust": lambda y: oj.mle(y, groups=DOSE, dispersion="robust"),
    "clusters": lambda y: oj.regression("~ increasing(dose)", TABLE, y=y, cluster=np.arange(24) // 2),
    "covariance": lambda y: oj.mle(y[:, ::6], covariance=0.2 + 0.3 * np.eye(4)),
    "monotone": lambda y: oj.regression("~ increasing(dose) + sex", TABLE, y=y),
    "convex": lambda y: oj.regression("~ convex(dose, 'increasing')", TABLE, y=y),
}


@pytest.mark.parametrize("kind", FITS)
def test_two_sides_are_the_tests_of_the_data_and_of_their_negative(kind):
    fit = FITS[kind]
    rising, falling = (np.asarray(oj.order_test(fit(y)).pvalue) for y in (Y, -Y))
    either = oj.order_test(fit(Y), two_sided=True)
    assert_allclose(
        either.pvalue,
        np.minimum(2 * np.minimum(rising, falling), 1),
        rtol=1e-5,
        atol=0.02 * (kind in ("robust", "clusters")),
    )
    assert_array_equal(either.direction, np.where(falling < rising, -1, 1))
    assert "contradict" not in repr(either) and "direction" in either.to_frame()


@pytest.mark.slow
def test_two_sides_under_jit():
    traced = jax.jit(lambda y: oj.order_test(FITS["means"](y), two_sided=True))(Y)
    assert_allclose(traced.pvalue, oj.order_test(FITS["means"](Y), two_sided=True).pvalue, rtol=1e-3)


def test_two_sides_with_ranks():
    dose, y = np.tile(DOSE, 2), Y[1:].ravel()
    ranks = oj.order_test(oj.mle(y, groups=dose), method="jonckheere", two_sided=True)
    assert_allclose(ranks.pvalue, stats.kendalltau(dose, y, method="asymptotic").pvalue, rtol=1e-5)
    with pytest.raises(ValueError, match="two_sided"):
        oj.order_test(FITS["means"](Y), null="ordered", two_sided=True)


@pytest.mark.parametrize("values", [range(9), [0, 0, 0, 1, 1, 1, 1, 2, 5]])
@pytest.mark.parametrize("order", ["increasing", "decreasing"])
def test_jonckheere_holds_its_level_on_every_arrangement_of_three_groups_of_three(values, order):
    ways = np.array([x for x in itertools.product(range(3), repeat=9) if x.count(0) == x.count(1) == 3])
    fits = oj.mle(np.array(values, float)[np.argsort(ways)], groups=np.arange(9) // 3, order=order)
    test = oj.order_test(fits, method="jonckheere")
    exact = (np.asarray(test.statistic)[:, None] <= np.asarray(test.statistic) + 1e-4).mean(axis=1)
    assert 0.02 < np.mean(test.pvalue <= 0.05) <= 0.05
    assert_allclose(test.pvalue[exact < 0.15], exact[exact < 0.15], atol=0.012)


def test_small_subgroups_get_their_own_shuffles():
    table = TABLE.iloc[3:].assign(y=NOISE[2, 3:] + 0.5 * DOSE[3:])
    together = oj.order_test(oj.mle("y", groups="dose", data=table, by="sex"), method="jonckheere")
    apart = [
        oj.order_test(oj.mle("y", groups="dose", data=own), method="jonckheere")
        for _, own in table.groupby("sex")
    ]
    assert_allclose(together.pvalue, [own.pvalue for own in apart], rtol=1e-5)
    assert np.any(together.simulation_error)


def test_sparse_tables_get_fishers_p_value_and_only_they_are_simulated():
    test = oj.order_test(oj.mle([[0, 4], [9, 16]], trials=30, family="binomial"))
    assert_allclose(test.pvalue[0], stats.fisher_exact([[0, 30], [4, 26]], "less").pvalue, atol=0.008)
    assert test.simulation_error[0] > 0 == test.simulation_error[1]
    # Beyond all draws, the p-value is not held at their floor.
    assert oj.order_test(oj.mle([0, 0, 0, 14], trials=30, family="binomial")).pvalue < 1e-6


def test_a_sparse_regression_holds_its_level():
    rng, x = np.random.default_rng(0), np.arange(30) % 5
    fits = oj.regression("~ increasing(x)", {"x": x}, y=rng.poisson(0.3, (1500, 30)), family="poisson")
    test = oj.order_test(fits)
    assert 0.025 < np.mean(test.pvalue <= 0.05) < 0.058 and "too little" not in repr(test)
