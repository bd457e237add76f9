"""A free factor of many levels is a term with no constraint. It must give what its columns would."""

import pickle
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ordjax as oj


def visits(subjects, doses=3):
    rng, row = np.random.default_rng(0), np.arange(subjects * doses)
    table = pd.DataFrame({"id": row // doses, "x": row % doses, "z": rng.normal(size=len(row))})
    eta = np.repeat(rng.normal(size=subjects), doses) / 3 + table.x / 20 + table.z / 4
    table["sex"], table["w"] = np.array(["f", "m"])[table.id % 2], rng.normal(size=len(row))
    return table.assign(y=eta + rng.normal(size=len(row)), count=rng.poisson(20 * np.exp(eta)))


def both(formula, table, **options):
    """Naming the contrasts keeps the columns."""
    return (oj.regression(formula.format(x), table, **options) for x in ("C(id)", "C(id, Treatment())"))


@pytest.mark.parametrize(("response", "family"), [("y", "normal"), ("count", "poisson")])
def test_it_gives_what_its_columns_do(response, family):
    table = visits(110, 4).sample(400, random_state=0)
    table.loc[table.index[0], response] = np.nan
    fit, dense = both(response + " ~ z + {} + increasing(x) + w", table, family=family)
    assert list(fit.coef) == [name.replace(", Treatment()", "") for name in dense.coef]
    for read in (
        lambda fit: list(fit.coef.values()),
        lambda fit: fit.to_frame().estimate,
        lambda fit: fit.fitted,
        lambda fit: pickle.loads(pickle.dumps(fit)).predict(table[5:9]),
        lambda fit: oj.order_test(fit).log_pvalue,
        lambda fit: oj.order_test(fit, null="ordered").pvalue,
        lambda fit: oj.goric(fit).value,
        lambda fit: oj.bayes.model(fit).likelihood.columns.sum(axis=0),
    ):
        assert_allclose(read(fit), read(dense), rtol=1e-5, atol=1e-5)
    # The half events of counts are shared out by a leverage that is approximate.
    limits = [np.array(oj.confidence_interval(x)) for x in (fit, dense)]
    assert_allclose(*limits, atol=1e-5 if family == "normal" else 0.03)
    assert repr(fit).splitlines()[-2:] == repr(dense).splitlines()[-2:]
    with pytest.raises(ValueError, match="has not seen"):
        fit.predict(table.assign(id=-1))


def test_under_jit_and_in_subgroups():
    table = visits(220)
    plain = oj.order_test(oj.regression("y ~ increasing(x) + C(id)", table)).pvalue
    traced = jax.jit(lambda y: oj.order_test(oj.regression("~ increasing(x) + C(id)", table, y=y)).pvalue)
    assert_allclose(traced(table.y.to_numpy()), plain, rtol=1e-3)
    batch = oj.regression("y ~ increasing(x) + C(id) + z", table, by="sex")
    for sex, rows in table.groupby("sex"):
        member, alone = batch.select(sex), oj.regression("y ~ increasing(x) + C(id) + z", rows)
        assert_allclose(oj.order_test(member).pvalue, oj.order_test(alone).pvalue, rtol=1e-5)
        assert_allclose(member.predict(table), np.where(table.sex == sex, batch.fitted, np.nan), rtol=1e-5)
        assert np.isnan(member.coef["C(id)[T.3]"]) and np.isnan(member.coef["Intercept"]) == (sex == "m")


def test_100000_pairs_give_the_paired_t_test_in_little_memory():
    table = visits(100_000, 2)
    table["y"] = table.y - table.x * 0.04
    tracemalloc.start()
    fit = oj.regression("y ~ increasing(x) + C(id)", table)
    test, peak = oj.order_test(fit), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    paired = stats.ttest_rel(table.y[1::2].to_numpy(), table.y[::2].to_numpy(), alternative="greater")
    assert paired.pvalue < 0.5 and peak < 200e6
    assert_allclose(test.pvalue, paired.pvalue, rtol=1e-5)
    means = table.groupby("id").y.mean()
    assert_allclose(fit.coef["C(id)[T.77777]"], means[77777] - means[0], rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("increasing(x) + C(id) + sex", r"sex\[T.m\] and C\(id\) are collinear"),
        ("increasing(id % 3) + C(id)", r"the term in id % 3 and C\(id\) are collinear"),
        ("increasing(x) + C(id) + C(id // 2)", "are collinear"),
        ("increasing(x) + C(id) * z", "the limit is 4,000"),
    ],
)
def test_what_it_cannot_fit_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        oj.regression(f"y ~ {terms}", visits(5000))
