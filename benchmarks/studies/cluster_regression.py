"""Coverage of a regression's 95% limits on the designs of clusters.py: a table of docs/intervals.md.

The argument is the number of data sets of each design. With 1,000, a coverage has a standard error of 0.7
points. That of the differences is one less the family-wise level of the two-sided test of Dunnett.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from clusters import DOSES, FAMILIES, design, percent, responses

import ordjax as oj


def covers(limits, truth):
    return (np.asarray(limits[0]) <= truth) & (truth <= np.asarray(limits[1]))


def measure(table, y, slope, **study):
    """The coverage of the covariate's coefficient, the least of an effect, and that of all differences."""
    model, effects = oj.regression("~ increasing(dose) + z", table, y=y, **study), slope * np.arange(DOSES)
    limits, test = oj.confidence_interval(model), oj.control_test(model, "dunnett", two_sided=True)
    return {
        "coefficient": percent(covers(limits.coef["z"], 0)),
        "effects": min(map(percent, covers(limits.effect("dose"), effects).T)),
        "differences": percent(covers(oj.confidence_interval(test), effects[1:]).all(axis=-1)),
    }


def main(sets):
    rng = np.random.default_rng(0)
    for spreads in ([1, 1, 2, 3], [3, 2, 1, 1]):
        dose = np.repeat(range(DOSES), [20, 10, 10, 5])
        table = pd.DataFrame({"dose": dose, "z": rng.normal(dose / 3)})
        y = rng.normal(3 * dose, np.take(spreads, dose), (sets, len(dose)))
        print("sd", spreads, measure(table, y, 3, dispersion="robust"), flush=True)
    for count in (8, 16, 100):
        for kind, family in FAMILIES.items():
            for place in ("between", "within"):
                # Clusters shrink the slope of a logit, unless it is 0.
                table, slope = design(count, place == "within"), 0 if kind == "binary" else 0.7
                y = responses(rng, kind, table, sets, slope)
                print(
                    kind, place, count, measure(table, y, slope, family=family, cluster="cluster"), flush=True
                )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
