"""The demo, `python -m ordjax`: the ordered MLE beside its posterior, on Shaked's oil-well counts."""

import argparse
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import ordjax as oj
from ordjax._check import report

_BATCH = 10_000


def _time_batch(rates: jax.Array) -> float:
    """The best of five times, once compiled, to fit a batch of counts simulated from `rates`."""
    counts = jax.device_put(np.random.default_rng(0).poisson(rates, (_BATCH, len(rates))).astype(rates.dtype))
    fit = jax.jit(lambda counts: oj.mle(counts, family="poisson").estimate)
    times = []
    for _ in range(6):
        start = time.perf_counter()
        fit(counts).block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m ordjax", description=__doc__)
    parser.add_argument("--output", type=Path, default="ordjax-demo.png", help="where to save the picture")
    check = parser.add_subparsers(dest="command").add_parser(
        "check", help="compare every estimator on this device with float64", description=report.__doc__
    )
    check.add_argument("names", nargs="*", help="what to check, such as pava, mle or plain; all by default")
    check.add_argument("--rows", type=int, default=256, help="the size of each batch")
    check.add_argument("--gradients", action="store_true", help="compare the gradients too")
    arguments = parser.parse_args()
    if arguments.command == "check":
        try:
            cases = report.select(arguments.names, arguments.rows, gradients=arguments.gradients)
        except ValueError as error:
            check.error(str(error))
        sys.exit(0 if report.run(cases, arguments.rows, gradients=arguments.gradients) else 1)

    output = arguments.output
    if not output.parent.is_dir():
        parser.error(f"the folder {output.parent} does not exist")

    counts = pd.Series(oj.datasets.oil_wells(), name="wells found")
    years = pd.Series(1953 + np.arange(len(counts)) / 2, name="year")
    fit = oj.mle(counts, groups=years, family="poisson")
    print("Oil wells found in Alberta in one month of each half year (Shaked 1979), under a rising rate.\n")
    comparison = oj.bayes.compare(fit)

    names = {
        "unrestricted": "count",
        "mle": "MLE",
        "mean": "posterior mean",
        "lower": "2.5%",
        "upper": "97.5%",
    }
    table = comparison.table[list(names)].rename(columns=names).astype({"count": int}).reset_index()
    print(table.to_string(index=False, float_format="{:.2f}".format, formatters={"year": "{:.1f}".format}))
    print(f"\nPrior: {comparison.prior}.")

    oj.plot(comparison).figure.savefig(output, dpi=130)
    print(f"Picture: {output}")
    print(f"Kernel: {report.kernel()}.")
    print(
        f"A batch of {_BATCH:,} fits of {len(counts)} counts took {1e3 * _time_batch(fit.estimate):.1f} ms."
    )


if __name__ == "__main__":
    main()
