"""A clustered fit and its test: of a small table in a new process, and of a large one."""

import subprocess
import sys
import tracemalloc
from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import Row, once, seconds

import ordjax as oj


def table(rows: int) -> pd.DataFrame:
    """Clusters of about ten rows, each at one of five doses."""
    rng = np.random.default_rng(0)
    litter = rng.integers(0, rows // 10, rows)
    y = rng.normal(rng.normal(size=rows // 10)[litter])
    return pd.DataFrame({"litter": litter, "dose": litter % 5, "z": rng.normal(size=rows), "y": y})


def of_means(data: pd.DataFrame):
    return oj.order_test(oj.mle("y", groups="dose", cluster="litter", data=data)).pvalue


def of_regression(data: pd.DataFrame):
    return oj.order_test(oj.regression("y ~ increasing(dose) + z", data, cluster="litter")).pvalue


def peak_bytes(test, data: pd.DataFrame) -> int:
    tracemalloc.start()
    test(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run() -> Iterator[Row]:
    first = subprocess.run([sys.executable, __file__], capture_output=True, text=True, check=True).stdout
    yield Row("First clustered test of 300 rows, after the imports", float(first), "s", at_most=0.3)
    small, large = table(10_000), table(100_000)
    for name, test in (("mle", of_means), ("regression", of_regression)):
        taken = seconds(lambda test=test: test(large), min_repeats=1)
        yield Row(f"{name} and its test: 100,000 rows in 10,000 clusters", taken, "s", at_most=3)
        before, after = peak_bytes(test, small), peak_bytes(test, large)
        detail = f"{after / len(large):.0f} bytes a row"
        yield Row("Its memory, from 10,000 to 100,000 rows", after / before, "x", None, 12, detail)


if __name__ == "__main__":
    data = table(300)
    print(once(lambda: of_means(data)))
