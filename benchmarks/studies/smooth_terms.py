"""Error, coverage and size of smooth terms: the tables of docs/smooth.md. Pass the number of data sets."""

import contextlib
import io
import sys
import warnings

import numpy as np
from regression_size import responses

import ordjax as oj

ROWS, BY_PYGAM = 150, 10
TRUTHS = {
    "flat": lambda at: 0 * at,
    "ramp": lambda at: 2 * at,
    "sigmoid": lambda at: 2 / (1 + np.exp(6 - 12 * at)),
    "saturating": lambda at: 2 * (1 - np.exp(-5 * at)),
    "hinge": lambda at: 4 * np.maximum(at - 0.5, 0),
    "jump": lambda at: 2.0 * (at > 0.5),
}


def by_pygam(x, y):
    import pygam

    with contextlib.redirect_stdout(io.StringIO()):
        model = pygam.LinearGAM(pygam.s(0, constraints="monotonic_inc"))
        return model.gridsearch(x[:, None], y, progress=False).predict(x[:, None])


def covers(limits, truth):
    lower, upper = map(np.asarray, limits)
    return (lower <= truth) & (truth <= upper)


def curves(rng, repeats):
    print(
        "| Truth | Error | Over steps' | Over pyGAM's | Coverage | At the worst x | Band | Poisson | Binary |"
    )
    print("|---" * 9 + "|")
    at = np.sort(rng.random(ROWS))
    cases = [(name, at, truth(at)) for name, truth in TRUTHS.items()]
    for name, x, truth in [*cases, ("sigmoid, 4 decades", 1e4**at, TRUTHS["sigmoid"](at))]:
        y, table, formula = rng.normal(truth, 0.6, (repeats, ROWS)), {"x": x}, "~ increasing(x, smooth=True)"
        fit = oj.regression(formula, table, y=y)
        fits = (
            fit.fitted,
            oj.isotonic_curve(x, y)(x),
            fit.fitted[:BY_PYGAM],
            [by_pygam(x, own) for own in y[:BY_PYGAM]],
        )
        ours, steps, paired, peer = (np.sqrt(np.mean((np.asarray(own) - truth) ** 2)) for own in fits)
        each = covers(oj.confidence_interval(fit, at=table), truth).mean(axis=0)
        shares = [
            each.mean(),
            each.min(),
            covers(oj.confidence_interval(oj.isotonic_curve(x, y, smooth=True)), truth).all(-1).mean(),
        ]
        for kind, mean in (("Poisson", 3 * np.exp(truth - 1)), ("binary", 1 / (1 + np.exp(1 - truth)))):
            fit = oj.regression(formula, table, **responses(rng, kind, np.broadcast_to(truth - 1, y.shape)))
            shares.append(covers(oj.confidence_interval(fit, at=table), mean).mean())
        cells = " | ".join(f"{share:.0%}" for share in shares)
        print(f"| {name} | {ours:.3f} | {ours / steps:.2f} | {paired / peer:.2f} | {cells} |")


def sizes(rng, repeats):
    print("| Data | Alone | Beside `smooth(z)` | `smooth(x)` | On 6 doses |\n" + "|---" * 5 + "|")
    x = rng.random(ROWS)
    table = {"x": x, "z": x + rng.normal(0, 0.3, ROWS), "dose": np.resize([0, 0.1, 1, 10, 100, 1000], ROWS)}
    for kind, count in (("Poisson", repeats), ("binary", repeats), ("normal", 10 * repeats)):
        cells = []
        for terms in (
            "increasing(x, smooth=True)",
            "increasing(x, smooth=True) + smooth(z)",
            "smooth(x)",
            "increasing(dose, smooth=True)",
        ):
            eta = np.sin(3 * table["z"]) * ("z" in terms) + np.zeros((count, ROWS))
            test = oj.order_test(oj.regression(f"~ {terms}", table, **responses(rng, kind, eta)))
            cells.append(f"{np.mean(np.asarray(test.pvalue) <= 0.05):.1%}")
        print(f"| {kind} | {' | '.join(cells)} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    curves(np.random.default_rng(0), count)
    sizes(np.random.default_rng(1), count)
    print(f"The simulation error of a share near 5% or 95% is {np.sqrt(0.05 * 0.95 / count):.1%}.")
