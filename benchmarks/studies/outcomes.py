"""Size and coverage for survival times, grades, overdispersed counts and links, for docs/outcomes.md.

The argument is the number of data sets. With 500, a share of 5% has a standard error of 1 point.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
from regression_coverage import coverage

import ordjax as oj

FAMILIES = "Cox", "ordinal", "negative binomial"
RISE, SLOPE, LITTER = np.linspace(0, 1, 4), 0.5, 5


def responses(rng, kind, eta):
    """Data with this linear predictor, and the arguments of `regression` that go with them."""
    if kind == "Cox":  # About a third are censored, and times are rounded up to a twentieth of their mean.
        times, ends = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, eta.shape)
        return {"y": np.ceil(20 * np.minimum(times, ends)), "events": times < ends, "family": "cox"}
    if kind == "ordinal":
        return {"y": np.digitize(eta + rng.logistic(size=eta.shape), [-1, 0.5, 2]), "family": "ordinal"}
    if kind == "negative binomial":
        return {"y": rng.poisson(rng.gamma(2, 2 * np.exp(eta))), "family": "negative_binomial"}
    noise = rng.normal(size=eta.shape) if kind == "probit" else rng.gumbel(size=eta.shape)
    return {"y": eta + noise > 0.5, "family": "binomial", "link": kind}


def line(kind, rows, repeats, cluster=None):
    """With clusters, whole litters get a dose and share an effect, so only the null holds marginally."""
    rng = np.random.default_rng(0)
    litter = np.arange(rows) // LITTER
    table = pd.DataFrame(
        {"x": litter % 4, "z": rng.normal(size=rows) + litter % 4 / 2 - 0.75, "litter": litter}
    )

    def fit(effect):
        eta = effect[table.x] + SLOPE * table.z.to_numpy() + np.zeros((repeats, 1))
        eta = eta + rng.normal(size=(repeats, rows))[:, litter] * bool(cluster)
        found = oj.regression("~ increasing(x) + z", table, cluster=cluster, **responses(rng, kind, eta))
        assert found.converged.all()
        return found

    flat = fit(0 * RISE)
    tests = oj.order_test(flat), oj.order_test(flat, null="ordered")
    shares = [np.mean(np.asarray(test.pvalue) <= 0.05) for test in tests]
    limits = oj.confidence_interval(flat if cluster else fit(RISE))
    shares.append(coverage(limits.effect("x"), 0 if cluster else RISE).mean(axis=0).min())
    slope = "" if cluster else f"{coverage(limits.coef['z'], SLOPE).mean():.1%}"
    cells = " | ".join(f"{share:.1%}" for share in shares)
    print(f"| {kind}{' in litters' * bool(cluster)} | {rows} | {cells} | {slope} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    print("| Data | Rows | No effect | The order | Effect | Slope |\n" + "|---" * 6 + "|")
    for name, size in [*itertools.product(FAMILIES, (40, 160)), ("probit", 160), ("cloglog", 160)]:
        line(name, size, count)
    for name in FAMILIES:
        line(name, 120, count, "litter")
