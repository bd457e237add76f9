"""A smooth monotone term against pyGAM, each with its own search for the smoothness."""

import contextlib
import importlib.util
import io
from collections.abc import Iterator

import numpy as np
from harness import Row, once, seconds, speedup

import ordjax as oj


def monotone(rows: int) -> Row:
    import pygam

    rng, fits = np.random.default_rng(0), []
    x = rng.random(rows)
    truth = 2 / (1 + np.exp(6 - 12 * x))
    table = {"x": x, "y": rng.normal(truth, 0.6)}

    def ours():
        return oj.regression("y ~ increasing(x, smooth=True)", table).fitted

    def theirs():
        model = pygam.LinearGAM(pygam.s(0, constraints="monotonic_inc"))
        with contextlib.redirect_stdout(io.StringIO()):
            fits.append(model.gridsearch(x[:, None], table["y"], progress=False).predict(x[:, None]))

    peer = once(theirs) if rows > 10_000 else seconds(theirs)
    errors = (np.sqrt(np.mean((np.asarray(own) - truth) ** 2)) for own in (ours(), fits[0]))
    detail = "errors {:.2g} and {:.2g}".format(*errors)
    return speedup(
        f"A smooth monotone term on {rows:,} rows", seconds(ours), "pyGAM", peer, at_least=5, detail=detail
    )


def run() -> Iterator[Row]:
    if importlib.util.find_spec("pygam"):
        yield from map(monotone, (1000, 100_000))
