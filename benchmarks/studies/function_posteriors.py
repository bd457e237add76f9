"""The error and coverage of the posteriors of functions, for docs/functions.md.

Arguments: the number of data sets for each truth and size, and then any names of `KINDS`.
"""

import sys
import warnings

import jax
import numpy as np
from scipy import stats

import ordjax as oj

# The points at which functions are judged, as quantiles of the data's positions.
LEVELS = np.linspace(0.05, 0.95, 19)
SIZES = (60, 300)
GRID = np.linspace(0, 1, 10_001)
# Flat, smooth and abrupt functions on the unit interval.
SHAPES = {"flat": lambda x: 0.5 + 0 * x, "smooth": lambda x: x**2, "abrupt": lambda x: 0.1 + 0.8 * (x > 0.42)}
# The distance from a bound, as the shift of a standard normal.
SHIFTS = {"on the bound": 0.0, "near it": 0.15, "inside": 1.0}


def curve(rng, n, shape):
    x = rng.random(n)
    return oj.isotonic_curve(x, 2 * shape(x) + rng.normal(size=n)), LEVELS, 2 * shape(LEVELS)


def calibration(rng, n, shape):
    x = rng.random(n)
    return oj.calibration(x, rng.random(n) < shape(x)), LEVELS, shape(LEVELS)


def hazard(rng, n, shape):
    """Each unit is followed for a uniform time, of at most 1."""
    totals = np.cumsum(0.5 + 4 * shape(GRID)) / len(GRID)
    life, end = np.interp(rng.exponential(size=n), totals, GRID), np.minimum(2 * rng.random(n), 1)
    at = np.interp(LEVELS, 1 - np.exp(-totals) * (1 - GRID / 2), GRID)
    at = at[at < 1]
    return oj.monotone_hazard(np.minimum(life, end), life < end), at, 0.5 + 4 * shape(at)


def lifetimes(shape):
    """The quantile function and the density of a distribution whose density falls as `shape` rises."""
    density = 1.05 - shape(GRID)
    density /= density.mean()
    return lambda q: np.interp(q, density.cumsum() / len(GRID), GRID), lambda x: np.interp(x, GRID, density)


def density(rng, n, shape):
    quantile, truth = lifetimes(shape)
    return oj.grenander(quantile(rng.random(n))), quantile(LEVELS), truth(quantile(LEVELS))


def status(rng, n, shape):
    """By cells at either size, though `compare` pools only the larger."""
    quantile, visit = lifetimes(shape)[0], rng.random(n)
    fit = oj.isotonic_curve(visit, quantile(rng.random(n)) <= visit)
    return fit, quantile(LEVELS), LEVELS


def intervals(rng, n, shape):
    """Each unit is inspected twice."""
    quantile = lifetimes(shape)[0]
    life, (first, second) = quantile(rng.random(n)), np.sort(rng.random((2, n)), axis=0)
    passed = (life > first).astype(int) + (life > second)
    lower, upper = np.choose(passed, [0, first, second]), np.choose(passed, [first, second, np.inf])
    return oj.interval_censored(lower, upper), quantile(LEVELS), LEVELS


def dominated(rng, n, shift):
    return oj.dominated_cdf(rng.normal(shift, size=n), stats.norm), shift + stats.norm.ppf(LEVELS), LEVELS


def two_samples(rng, n, shift):
    fit = oj.ordered_cdfs(rng.normal(size=n), rng.normal(shift, size=n))[1]
    return fit, shift + stats.norm.ppf(LEVELS), LEVELS


KINDS = dict.fromkeys((curve, calibration, hazard, density, status, intervals), SHAPES)
KINDS |= {dominated: SHIFTS, two_samples: SHIFTS}


def measure(kind, n, truth, count):
    """The error of the posterior mean over the MLE's, and whether each interval covers `(count, points)`."""
    rng, errors, covers = np.random.default_rng(n), [], []
    for key in jax.random.split(jax.random.key(n), count):
        fit, at, values = kind(rng, n, truth)
        draws = oj.bayes.compare(fit, key=key, num_warmup=100, num_samples=600, num_chains=1).predict(at)
        lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
        errors.append([draws.mean(0), np.asarray(getattr(fit, "curve", fit)(at))] - values)
        covers.append((lower <= values + 1e-6) & (values - 1e-6 <= upper))  # Draws are rounded to float32.
    # An increasing hazard is infinite after the last failure. Such points are left out of both errors.
    ours, mle = np.moveaxis(errors, 1, 0)
    is_finite = np.isfinite(mle)
    return np.sqrt((ours[is_finite] ** 2).sum() / (mle[is_finite] ** 2).sum()), np.array(covers)


def main() -> None:
    count, names = int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:]
    warnings.filterwarnings("ignore", "The chains mixed poorly")  # They are short.
    print("| Kind | Truth | n | Error | Coverage ± its standard error | Worst point |\n" + "|---" * 6 + "|")
    for kind, truths in KINDS.items():
        for name, truth in truths.items() if kind.__name__ in names or not names else ():
            for n in SIZES:
                ratio, covers = measure(kind, n, truth, count)
                coverage = f"{covers.mean():.1%} ± {covers.mean(1).std() / count**0.5:.1%}"
                cells = kind.__name__, name, n, f"{ratio:.2f}", coverage, f"{covers.mean(0).min():.0%}"
                print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
