"""Size and power under clusters and unequal variances: the tables of docs/clusters.md.

The argument is the number of data sets of each design. With 1,000, a size has a standard error of 0.7 points.
The comparison of power needs statsmodels.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import ordjax as oj

CLUSTERS, DOSES = (8, 24, 100), 4
FAMILIES = {"normal": "normal", "binary": "binomial", "counts": "poisson"}


def design(count, is_within):
    """Clusters of 4 to 16 rows, a dose for each cluster or each row, and a covariate that follows it."""
    rng = np.random.default_rng(count)
    cluster = np.repeat(range(count), rng.integers(4, 17, count))
    dose = (np.arange(len(cluster)) if is_within else cluster) % DOSES
    return pd.DataFrame({"cluster": cluster, "dose": dose, "z": rng.normal(dose / 3)})


def responses(rng, kind, table, sets, slope=0.0):
    """Each cluster has a level, and an effect of each dose, of its own."""
    shape, cluster, dose = (sets, table.cluster.max() + 1), table.cluster.to_numpy(), table.dose.to_numpy()
    eta = 0.6 * rng.normal(size=shape)[:, cluster] + 0.4 * rng.normal(size=(*shape, DOSES))[:, cluster, dose]
    eta = eta + slope * dose
    if kind == "normal":
        return rng.normal(eta, 0.7)
    if kind == "binary":
        return rng.binomial(1, special.expit(eta))
    return rng.poisson(2 * np.exp(eta))


def percent(events):
    return round(100 * float(np.mean(events)), 1)


def measure(table, y, family, **study):
    """The percent rejected at 5% by each test."""
    fit = oj.mle(y, groups=table.dose, family=family, **study)
    model = oj.regression("~ increasing(dose) + z", table, y=y, family=family, **study)
    return {
        "ignored": percent(oj.order_test(oj.mle(y, groups=table.dose, family=family)).pvalue <= 0.05),
        "equal": percent(oj.order_test(fit).pvalue <= 0.05),
        "ordered": percent(oj.order_test(fit, null="ordered").pvalue <= 0.05),
        "regression": percent(oj.order_test(model).pvalue <= 0.05),
    }


def size(sets):
    for kind, family in FAMILIES.items():
        for place in ("between", "within"):
            for count in CLUSTERS:
                table = design(count, place == "within")
                y = responses(np.random.default_rng(0), kind, table, sets)
                yield kind, place, count, measure(table, y, family, cluster=table.cluster)
    for spreads in ([1, 1, 2, 3], [3, 2, 1, 1]):
        rng, dose = np.random.default_rng(0), np.repeat(range(DOSES), [20, 10, 10, 5])
        table = pd.DataFrame({"dose": dose, "z": rng.normal(dose / 3)})
        y = rng.normal(0, np.take(spreads, dose), (sets, len(dose)))
        yield "normal", f"sd {spreads}", len(dose), measure(table, y, "normal", dispersion="robust")


def mixed_model(table, y):
    """The one-sided p-value of a straight line in the dose, with a random effect of each cluster and cell."""
    from statsmodels.formula.api import mixedlm

    is_within = table.groupby("cluster").dose.nunique().max() > 1
    cells = {"vc_formula": {"cell": "0 + C(dose)"}, "re_formula": "1"} if is_within else {}
    return stats.norm.sf(
        mixedlm("y ~ dose", table.assign(y=y), groups="cluster", **cells).fit().tvalues["dose"]
    )


def power(sets):
    rng = np.random.default_rng(1)
    for count, is_within, slope in ((16, False, 0.4), (40, False, 0.25), (16, True, 0.14)):
        table = design(count, is_within)
        y = responses(rng, "normal", table, sets, slope)
        yield (
            "power",
            "within" if is_within else "between",
            count,
            {
                "ours": percent(
                    oj.order_test(oj.mle(y, groups=table.dose, cluster=table.cluster)).pvalue <= 0.05
                ),
                "mixed model": percent([mixed_model(table, own) <= 0.05 for own in y]),
            },
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for row in itertools.chain(size(sets), power(sets // 10)):
        print(*row, flush=True)
