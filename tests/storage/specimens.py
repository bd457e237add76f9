"""One object of every kind that users store, and what they can read from it.

Run with a release on the path, it writes that release's files: `python specimens.py format_1`. Those in
`format_1/` are from commit 8fefd3d and those in `format_2/` from ed0668e, both on Python 3.11, JAX 0.10.2 and
ArviZ 0.23.4. The latter had Formulaic 1.2.2.
"""

import gzip
import itertools
import pickle
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ordjax as oj

Y = np.array([0.62, 0.21, 0.47, 0.93, 0.38, 0.74])
DOSE = pd.Series([0, 0, 10, 10, 20, 20], name="dose")
LEVELS = pd.Categorical.from_codes([0, 0, 1, 1, 2, 2], ["low", "mid", "high"], ordered=True)
TIMES, POINTS = np.arange(1.0, 7), np.array([0.3, 0.55, 0.8, 2.5])
DATES = pd.date_range("2024", periods=6, freq="s")
ROW = np.arange(60)
TABLE = pd.DataFrame(
    {
        "dose": np.array([0, 10, 30, 100])[ROW % 4],
        "arm": np.array(["none", "low", "high"])[ROW % 3],
        "site": pd.Categorical(np.array([10, 20, 50])[ROW // 20]),
        "sex": np.where(ROW % 7 < 3, "f", "m"),
        "age": 20 + ROW * 37 % 45,
        "body mass": 70 + 9 * np.sin(ROW),
        "day": pd.Timestamp("2024-03-01") + pd.to_timedelta(ROW % 5, "D"),
        "gain": np.where(ROW == 18, np.nan, 3 + ROW % 4 / 2 + np.cos(ROW**2)),
        "dead": (ROW % 4) * (ROW % 5) // 2,
    }
)
FORMULAS = {
    "factors": "gain ~ increasing(dose) + sex * age + site",
    "transforms": "np.log(gain) ~ increasing(np.sqrt(dose)) + bs(age, df=4) + scale(`body mass`)"
    " + C(sex, Sum)",
    "contrasts": "gain ~ concave(dose, 'increasing') + poly(age, 2) + C(arm, Treatment('low'))"
    " + Q('body mass')",
    "bins": "gain ~ ordered(arm, ['none', 'low', 'high']) + decreasing(day) + pd.cut(age, [18, 40, 65])",
    "splines": "gain ~ increasing(center(dose)) + cr(age, df=3, constraints='center')"
    " + I(age > TIMES[-1] * 7)",
}


def specimens():
    import numpyro.distributions as dist
    from scipy import stats

    orders = {
        "umbrella": oj.orders.umbrella(2),
        "tree": oj.orders.tree(1),
        "grid": oj.orders.grid(2, 3),
        "dag": oj.orders.dag([(0, 1), (0, 2), (3, 5)]),
    }
    yield from orders.items()
    counts = oj.mle([1, 4, 3, 9], groups=[0, 10, 20, 40], family="binomial", trials=10)
    replicates = oj.mle(pd.Series(Y + TIMES, name="gain"), groups=DOSE)
    several = oj.multivariate_mle(Y.reshape(2, 3), [[1, 0.5], [0.5, 1]])
    binary = oj.correlated_binary_mle(*oj.datasets.gamrot())
    status = oj.current_status(TIMES, [1, 0, 2, 1, 3, 4], 4)
    yield from {
        "binomial fit": counts,
        "normal fit": replicates,
        "bounded fit": oj.mle(Y, scale=0.5, lower=0.3, upper=np.linspace(0.5, 1, 6)),
        "labelled fit": oj.mle(Y, groups=LEVELS, family="gamma", shape=4),
        "batch of fits": oj.mle(np.round(30 * np.stack([Y, Y[::-1]])), family="poisson", order=orders["dag"]),
        "unimodal fit": oj.mle(Y, scale=0.2, order="unimodal"),
        "starshaped fit": oj.mle(Y, scale=0.2, order="upper_starshaped"),
        "multivariate fit": several,
        "binary fit": binary,
        "test": oj.order_test(counts),
        "test of replicates": oj.order_test(replicates),
        "intervals": oj.confidence_interval(counts),
        "curve": oj.isotonic_curve(Y, TIMES, Y),
        "curve over dates": oj.isotonic_curve(DATES, Y + TIMES),
        "calibration": oj.calibration(Y, [0, 0, 1, 1, 0, 1]),
        "current status": status,
        "dominated": oj.dominated_cdf(Y, stats.expon()),
        "dominated by NumPyro": oj.dominated_cdf(Y, dist.Exponential(1.0), side="above"),
        "ordered samples": oj.ordered_cdfs(Y, Y[:4] + 0.1)[0],
        "density": oj.grenander(Y),
        "hazard": oj.monotone_hazard(Y, [1, 0, 1, 1, 1, 0]),
        "ihra": oj.ihra_cdf(TIMES, [19, 8, 10, 3, 2, 1], 20),
        "posterior": oj.bayes.posterior(counts, oj.bayes.Ordered(dist.Uniform(), 4)),
        "bayes factor": oj.bayes.bayes_factor(counts),
        "ordered prior": oj.bayes.Ordered(dist.Normal(), 6, orders["tree"]),
        "chain prior": oj.bayes.Ordered(dist.Beta(2.0, 3.0), 6),
        "starshaped prior": oj.bayes.Starshaped(dist.Exponential(), 6),
        "monotonic prior": oj.bayes.MonotonicEffect(np.arange(1.0, 6)),
        "constraint": oj.bayes.OrderedConstraint("increasing", lower=0),
        "reparameteriser": oj.bayes.OrderedReparam(),
        "model": oj.bayes.model(counts),
        "model of replicates": oj.bayes.model(replicates, oj.bayes.Ordered(dist.Normal(0.0, 5.0), 3)),
    }.items()
    for name, fit in {"counts": counts, "several": several, "binary": binary, "status": status}.items():
        yield f"comparison of {name}", oj.bayes.compare(fit, method="projection", num_samples=8)
    yield "comparison by NUTS", oj.bayes.compare(replicates, num_samples=8, progress=False)


def later_specimens():
    """The kinds that format 1 did not have."""
    import numpyro.distributions as dist

    for name, formula in FORMULAS.items():
        yield f"regression with {name}", oj.regression(formula, TABLE)
    linear = oj.regression("gain ~ increasing(dose) + sex + age", TABLE)
    logistic = oj.regression("dead ~ increasing(dose) + sex", TABLE, family="binomial", trials=6)
    means, counts = oj.mle("gain", groups="dose", data=TABLE), {"family": "poisson", "data": TABLE}
    subgroups = oj.mle("gain", groups="dose", by="sex", data=TABLE)
    curve = oj.isotonic_curve("age", "gain", data=TABLE)
    yield from {
        "regression of proportions": logistic,
        "regression of counts": oj.regression(
            "dead ~ convex(dose) + age", TABLE, family="poisson", dispersion="estimate"
        ),
        "regression by subgroup": oj.regression(
            "gain ~ increasing(dose) + age", TABLE, family="gamma", by="sex"
        ),
        "regression without shapes": linear.unrestricted,
        "effect": linear.effect("dose"),
        "unbounded effect": logistic.effect("dose"),
        "limits of a regression": oj.confidence_interval(linear),
        "test of a regression": oj.order_test(linear),
        "goric": oj.goric(linear),
        "subgroups' fits": subgroups,
        "listed fit": oj.mle("gain", groups="arm", order=["none", "low", "high"], data=TABLE),
        "product fit": oj.mle(
            "gain", groups=["dose", "site"], data=TABLE, order={"dose": "increasing", "site": "decreasing"}
        ),
        "quasi fit": oj.mle("dead", groups="dose", dispersion="estimate", **counts),
        "correlated fit": oj.mle(Y, covariance=(np.eye(6) + 0.5) / 20),
        "control test": oj.control_test(means),
        "permutation test": oj.order_test(oj.mle("dead", groups="dose", **counts), method="permutation"),
        "test by ranks": oj.order_test(means, method="jonckheere"),
        "band": oj.confidence_interval(curve),
        "quantile curve": oj.isotonic_curve(TIMES, Y, quantile=0.5),
        "interval censored": oj.interval_censored(TIMES - 1, TIMES + Y),
        "conditional": oj.distributional_regression(TIMES, Y),
        "posterior of steps": oj.bayes.posterior(means),
        "steps prior": oj.bayes.Steps(dist.Normal(), 6),
        "model of a regression": oj.bayes.model(logistic),
        "comparison of a regression": oj.bayes.compare(linear, num_samples=8, progress=False),
    }.items()


def readings(name, stored):
    """Numbers that a user would get from the object."""
    if name.startswith("regression"):
        found = [*stored.coef.values(), stored.fitted, stored.loglik, stored.predict(TABLE[::7])]
        if "without" not in name:
            found.append(oj.order_test(stored).pvalue)
        return found
    if name.endswith("effect"):
        return [stored([0, 5, 30, 200])]
    if name == "limits of a regression":
        return [*stored.coef.values(), stored.effect("dose")]
    if name in ("goric", "control test", "band"):
        return [stored.to_frame().select_dtypes("number")]
    if name == "conditional":
        return [stored.cdf(TIMES, 0.5), stored.quantile(TIMES, 0.55)]
    if name == "intervals":
        return list(stored)
    if name in ("umbrella", "tree", "grid", "dag"):
        return [oj.project(Y, order=stored)]
    if name.endswith("prior"):
        return [
            stored.log_prob(
                (np.sort(Y) - Y.min()) / np.ptp(Y)
                if "monotonic" in name
                else np.sort(Y)[[1, 0, 2, 3, 4, 5] if name == "ordered prior" else slice(None)]
            )
        ]
    if name == "constraint":
        return [stored(np.stack([Y, np.sort(Y)]))]
    if name == "reparameteriser":
        return [isinstance(stored, oj.bayes.OrderedReparam)]
    if name.startswith("model"):
        from numpyro import handlers

        sites = handlers.trace(handlers.seed(stored, 0)).get_trace()
        total = sites["log_likelihood"]
        return [sites["mean"]["value"], total["fn"].log_factor if "fn" in total else total["value"]]
    fields = ("estimate", "unrestricted", "weights", "loglik", "converged", "estimate_range", "covariance")
    fields += (
        "statistic",
        "pvalue",
        "level_probs",
        "score",
        "mean",
        "sd",
        "log_evidence",
        "log_value",
        "draws",
    )
    found = [
        getattr(stored, field)
        for field in fields
        if field in vars(stored) or (field == "draws" and hasattr(stored, "idata"))
    ]
    if name.endswith(("fit", "fits")) and name != "bounded fit":
        found.append(oj.order_test(stored).statistic)
    if name.endswith(("fit", "fits")) and name != "binary fit":
        found.extend(oj.confidence_interval(stored))
    if callable(stored):
        found.append(stored(DATES if "dates" in name else POINTS))
    if name == "calibration":
        found.append(stored.curve(POINTS))
    if hasattr(stored, "quantile"):
        found.append(stored.quantile([0.3, 0.6]))
    if hasattr(stored, "idata"):
        found.append(stored.idata["log_likelihood"]["y"].values)
    return found


def main(folder):
    folder.mkdir(exist_ok=True)
    for precision in ("float32", "float64"):
        jax.config.update("jax_enable_x64", precision == "float64")
        records = {}
        for name, stored in itertools.chain(
            specimens(), () if folder.name == "format_1" else later_specimens()
        ):
            data = pickle.dumps(stored, protocol=4)
            records[name] = data, [np.asarray(found, float).tolist() for found in readings(name, stored)]
            if name == "comparison of counts" and precision == "float32" and folder.name == "format_1":
                stored.idata.to_netcdf(str(folder / "posterior.nc"))
        (folder / f"{precision}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(records, 4), mtime=0))


if __name__ == "__main__":
    main(Path(__file__).with_name(sys.argv[1]))
