"""The coverage of the benchmark dose's lower limit, for docs/posterior.md. Its argument is the data sets."""

import sys

import numpy as np

import ordjax as oj

# The extra risk over a background of 5%, at doses from 0 to 1.
TRUTHS = {
    "Line": lambda x: 0.5 * x,
    "Square": lambda x: 0.7 * x**2,
    "Logistic": lambda x: 0.8 * x**4 / (x**4 + 0.4**4),
    "Hinge": lambda x: np.maximum(x - 0.4, 0),
    "Step": lambda x: 0.4 * (x > 0.3),
    "Root": lambda x: 0.5 * x**0.5,
    "Saturating": lambda x: 0.7 * x / (x + 0.075),
}
DESIGNS = {"4 doses of 50": ([0, 0.25, 0.5, 1], 50), "6 doses of 20": ([0, 0.125, 0.25, 0.5, 0.75, 1], 20)}


def main(count: int = 400) -> None:
    rng, fine = np.random.default_rng(0), np.linspace(0, 1, 100_001)
    print("| Design |", " | ".join(TRUTHS), "|\n" + "|---" * (1 + len(TRUTHS)) + "|")
    for name, (doses, size) in DESIGNS.items():
        cells = []
        for truth in TRUTHS.values():
            dead = rng.binomial(size, 0.05 + 0.95 * truth(np.array(doses)), (count, len(doses)))
            fit = oj.mle(dead, groups=doses, family="binomial", trials=size)
            lower = np.asarray(oj.bayes.benchmark_dose(oj.bayes.compare(fit, method="quadrature")).lower)
            misses = lower > fine[np.argmax(truth(fine) >= 0.1)]
            cells.append(f"{1 - misses.mean():.0%} ({1 - (misses & (lower >= doses[1])).mean():.0%})")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    print(f"A coverage of 95% has a standard error of {(0.95 * 0.05 / count) ** 0.5:.1%}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
