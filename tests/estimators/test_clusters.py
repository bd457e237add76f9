"""Clusters, robust variances and counts on the fit. CR2 is checked against its definition."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ordjax as oj
from ordjax._backend import public
from ordjax._estimators.linearisation import linearise

CONTRASTS = np.array([[-1.0, 1, 0], [-1, 0, 1]])


@pytest.fixture(scope="module")
def pups():
    rng = np.random.default_rng(0)
    litter = np.repeat(range(15), rng.integers(3, 9, 15))
    size = len(litter)
    table = pd.DataFrame(
        {"litter": [f"L{i}" for i in litter], "dose": litter % 3, "x": rng.normal(size=size)}
    )
    table["y"] = rng.normal(size=15)[litter] + rng.normal(size=size) + 0.3 * table.dose
    table["day"], table["sex"] = np.arange(size) % 3, rng.choice(["f", "m"], size)
    return table.assign(n=rng.integers(0, 4, size), ill=1 * (table.y > 0), time=np.exp(table.y))


def robust(fit):
    return public(lambda fit: linearise(fit, "free").robust_covariance(CONTRASTS))(fit)


def by_definition(columns, y, cluster):
    """CR2 and the degrees of freedom of Bell and McCaffrey, for the first two of `columns`."""
    inverse = np.linalg.pinv(columns)
    rest, parts = np.eye(len(y)) - columns @ inverse, []
    for own in (np.asarray(cluster) == label for label in np.unique(cluster)):
        values, axes = np.linalg.eigh(rest[own][:, own])
        root = axes * np.where(values > 1e-9, values, np.inf) ** -0.5 @ axes.T
        parts.append(inverse[:2, own] @ root @ rest[own])
    totals, products = np.array(parts) @ y, np.einsum("grn,hrn->rgh", parts, parts)
    return totals.T @ totals, np.einsum("rgg->r", products) ** 2 / (products**2).sum((1, 2))


def indicators(column):
    return np.c_[column == 1, column == 2, np.ones(len(column))]


@pytest.mark.parametrize("cluster", ["litter", None])
def test_covariance_is_cr2(pups, cluster):
    study, labels = ({"cluster": cluster}, pups.litter) if cluster else ({"dispersion": "robust"}, pups.index)
    fixed = pd.get_dummies(pups.litter).to_numpy(float)
    for fit, columns in [
        (oj.mle("y", groups="dose", data=pups, **study), indicators(pups.dose)),
        (oj.regression("y ~ increasing(dose) + x", pups, **study), np.c_[indicators(pups.dose), pups.x]),
        (oj.regression("y ~ increasing(day) + C(litter)", pups, **study), np.c_[indicators(pups.day), fixed]),
    ]:
        for found, expected in zip(
            robust(fit), by_definition(columns, pups.y.to_numpy(), labels), strict=True
        ):
            assert_allclose(found, expected, rtol=1e-4)


def test_a_factor_of_many_subjects_needs_no_columns():
    subject, day = np.divmod(np.arange(1800), 3)
    y = np.random.default_rng(1).normal(size=(600, 3))
    table = {"y": y.ravel(), "subject": subject, "day": day}
    covariance, df = robust(oj.regression("y ~ increasing(day) + C(subject)", table, cluster="subject"))
    assert_allclose(covariance, np.cov(CONTRASTS @ y.T) / 600, rtol=1e-5)
    assert_allclose(df, 599, rtol=1e-4)


def test_a_published_table_gets_welchs_covariance():
    sd, n = np.array([0.5, 0.6, 5]), np.array([20, 10, 5])
    covariance, df = robust(oj.mle([10, 10.2, 12], sd=sd, weights=n, dispersion="robust"))
    assert_allclose(covariance, CONTRASTS * sd**2 / n @ CONTRASTS.T, rtol=1e-6)
    assert_allclose(df, (1 / 20 + 1 / n[1:]) ** 2 / (1 / 400 / 19 + 1 / n[1:] ** 2 / (n[1:] - 1)), rtol=1e-6)


def test_subgroups_and_traces_agree_with_single_fits(pups):
    for fit in (
        lambda table, y, **by: oj.mle(y, groups="dose", cluster="litter", data=table, **by),
        lambda table, y, **by: oj.regression("~ increasing(dose) + x", table, y=y, cluster="litter", **by),
    ):
        both, males = fit(pups, pups.y, by="sex"), pups[pups.sex == "m"]
        alone = robust(fit(males, males.y))
        traced = jax.jit(lambda y, fit=fit, males=males: robust(fit(males, y)))(males.y.to_numpy())
        for found in (robust(both.select("m")), [x[1] for x in robust(both)], traced):
            assert_allclose(np.c_[found[0], found[1]], np.c_[alone[0], alone[1]], rtol=1e-3)


@pytest.mark.parametrize(("y", "family"), [("y", "normal"), ("ill", "binomial"), ("time", "gamma")])
@pytest.mark.parametrize("study", [{}, {"cluster": "litter"}, {"dispersion": "robust"}], ids=str)
def test_counts_give_what_repeated_rows_do(pups, y, family, study):
    for fit in (
        lambda table, **own: oj.mle(y, groups="dose", family=family, data=table, **study, **own),
        lambda table, **own: oj.regression(
            f"{y} ~ increasing(dose) + x", table, family=family, **study, **own
        ),
    ):
        counted, repeated = fit(pups, counts="n"), fit(pups.loc[pups.index.repeat(pups.n)])
        assert repr(counted) == repr(repeated)
        for found, expected in zip(robust(counted), robust(repeated), strict=True):
            assert_allclose(found, expected, rtol=1e-5)


def test_odd_cluster_columns(pups):
    gaps = pups.assign(litter=pups.litter.mask(pups.index < 2))
    for fit in (
        lambda table, cluster: oj.mle("y", groups="dose", cluster=cluster, data=table),
        lambda table, cluster: oj.regression("y ~ increasing(dose)", table, cluster=cluster),
    ):
        assert "2 rows with gaps" in repr(fit(gaps, "litter"))
        assert "clustered by litter" in repr(fit(pups, "litter"))
        assert np.isnan(robust(fit(pups, "dose")).covariance).all()
        with pytest.raises(ValueError, match="cluster has one value"):
            fit(pups.assign(litter="A"), "litter")
    with pytest.raises(ValueError, match=r"cluster\[0\] is missing"):
        oj.mle(pups.y, groups=pups.dose, cluster=gaps.litter)
    with pytest.raises(ValueError, match=r"counts\[1\] = 0.5: .* whole"):
        oj.mle([1, 2], counts=[1, 0.5])
