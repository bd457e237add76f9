"""How often the table of a single data set has an alert. It prints a table of docs/tests.md.

Pass a number of data sets to change it.
"""

import sys
import warnings

import numpy as np

import ordjax as oj

DOSE, X = np.repeat(np.arange(4), [20, 10, 10, 5]), np.linspace(0, 1, 100)
ESTIMATORS = {
    "`mle`": lambda y, **options: oj.mle(y, groups=DOSE, **options),
    "`regression`": lambda y, **options: oj.regression("~ increasing(dose)", {"dose": DOSE}, y=y, **options),
}


def has_alert(batch, members):
    return np.array(["!!" in repr(batch.select(index)) for index in members])


def main(repeats=500):
    warnings.filterwarnings("ignore", "confidence_interval")
    rng = np.random.default_rng(0)
    noise, litter = rng.normal(size=(repeats, len(DOSE))), np.arange(len(DOSE)) // 2.5
    shared = rng.normal(size=(repeats, len(DOSE)))[:, litter.astype(int)]
    print(f"| Data | {' | '.join(ESTIMATORS)} |\n|---|---|---|")
    for name, y, options in [
        ("Normal, equal means", noise, {}),
        ("Poisson, equal means", rng.poisson(2, noise.shape), {"family": "poisson"}),
        ("Equal means in 18 clusters, with `cluster`", noise + shared, {"cluster": litter}),
        ("Standard deviations of 1, 1, 2 and 3", noise * np.array([1, 1, 2, 3])[DOSE], {}),
        ("Means that fall by one standard deviation a dose", noise - DOSE, {}),
    ]:
        shares = (has_alert(fit(y, **options), range(repeats)).mean() for fit in ESTIMATORS.values())
        print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|", flush=True)

    print("\n| Flat curve, 100 positions | Alert | The band misses, with no alert | Pointwise, at worst |")
    noise = rng.normal(size=(repeats, len(X)))
    for name, y in [
        ("normal errors", noise),
        ("t errors on 3 degrees of freedom", rng.standard_t(3, noise.shape)),
        ("spread rising fivefold", (0.4 + 1.6 * X) * noise),
    ]:
        bands = [oj.confidence_interval(oj.isotonic_curve(X, y), simultaneous=own) for own in (True, False)]
        is_quiet = ~has_alert(bands[0], range(repeats))
        whole, each = (np.asarray((lower > 0) | (upper < 0)) & is_quiet[:, None] for lower, upper in bands)
        shares = 1 - is_quiet.mean(), whole.any(axis=1).mean(), each.mean(axis=0).max()
        print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
