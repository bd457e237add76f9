"""Regression against its peers: a large additive model, survival times, and a dose study of 20,000 genes."""

import importlib.util
from collections.abc import Iterator

import clarabel
import numpy as np
import pandas as pd
from harness import Row, jitted, once, race, seconds, speedup
from scipy import sparse, special

import ordjax as oj

ROWS, LEVELS, GENES = 100_000, 1000, 20_000


def by_clarabel(table: pd.DataFrame) -> np.ndarray:
    """The fitted means, from the normal equations. Later terms lack their first level, which is zero."""
    indicators = [sparse.csc_array((np.ones(ROWS), (np.arange(ROWS), table[name]))) for name in "abc"]
    design = sparse.hstack([indicators[0], *(own[:, 1:] for own in indicators[1:])], format="csc")
    steps = (sparse.eye_array(LEVELS - 1, LEVELS) - sparse.eye_array(LEVELS - 1, LEVELS, k=1)).tocsc()
    cone = sparse.block_diag([steps, steps[:, 1:], steps[:, 1:]], format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(sparse.triu(design.T @ design)),
        -design.T @ table.y.to_numpy(),
        sparse.csc_matrix(cone),
        np.zeros(cone.shape[0]),
        [clarabel.NonnegativeConeT(cone.shape[0])],
        settings,
    ).solve()
    return design @ solution.x


def additive() -> Row:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(LEVELS, size=(ROWS, 3)), columns=list("abc"))
    table["y"] = rng.normal(2 * table.a / LEVELS + (table.b / LEVELS) ** 2 + (table.c > LEVELS / 2))

    def ours():
        return oj.regression("y ~ increasing(a) + increasing(b) + increasing(c)", table).fitted

    found = []
    theirs = once(lambda: found.append(by_clarabel(table)))
    detail = f"largest difference {np.abs(ours() - found[0]).max():.1g}"
    case = "100,000 rows, three monotone terms of 1,000 levels"
    return speedup(case, seconds(ours), "Clarabel", theirs, at_least=10, detail=detail)


def genes() -> Iterator[Row]:
    import quadprog

    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"dose": np.arange(24) % 6, "plate": np.repeat(list("abcd"), 6), "rin": rng.normal(size=24)}
    )
    y = rng.normal(np.outer(rng.exponential(0.3, GENES) * (rng.random(GENES) < 0.2), table.dose))

    def ours(y):
        fit = oj.regression("~ increasing(dose) + plate + rin", table, y=y)
        return fit.fitted, oj.order_test(fit).pvalue

    # The loop gets all that the genes share for nothing: the factorised design, and the mixing weights.
    free = np.column_stack([pd.get_dummies(table.plate), table.rin]).astype(float)
    design = np.column_stack([table.dose.to_numpy()[:, None] >= np.arange(1, 6), free])
    inverse_root, basis = np.linalg.inv(np.linalg.qr(design, mode="r")), np.linalg.qr(free)[0]
    cone, zeros, slack = np.eye(design.shape[1], 5), np.zeros(5), np.arange(1, 6)
    weights = np.asarray(
        oj.order_test(oj.regression("~ increasing(dose) + plate + rin", table, y=y[0])).level_probs
    )

    def theirs():
        solutions = [quadprog.solve_qp(inverse_root, own, cone, zeros, 0, True)[0] for own in y @ design]
        fitted = np.array(solutions) @ design.T
        share = ((y - fitted) ** 2).sum(axis=1) / ((y - y @ basis @ basis.T) ** 2).sum(axis=1)
        tails = special.betainc((24 - free.shape[1] - slack) / 2, slack / 2, share[:, None])
        return fitted, np.where(share > 1 - 1e-12, 1, tails @ weights[1:])

    calls = {"under jit": jitted(ours, y), "in a plain call": lambda: ours(y)}
    *times, peer = race(*calls.values(), theirs, rounds=4)
    for (name, call), time, target in zip(calls.items(), times, (5, None), strict=True):
        errors = [np.abs(own - other).max() for own, other in zip(call(), theirs(), strict=True)]
        detail = "largest differences {:.1g} in a mean, {:.1g} in a p-value".format(*errors)
        case = f"20,000 genes at 6 doses with covariates, fit and test, {name}"
        yield speedup(case, time, "quadprog", peer, at_least=target, detail=detail)


def survival() -> Row:
    from lifelines import CoxPHFitter

    rng = np.random.default_rng(0)
    stage = rng.integers(10, size=ROWS)
    times, ends = rng.exponential(np.exp(-stage / 5)), rng.exponential(size=ROWS)
    table = pd.DataFrame({"stage": stage, "time": np.minimum(times, ends), "died": times < ends})
    dummies = pd.get_dummies(table, columns=["stage"], drop_first=True, dtype=float)

    def ours():
        return oj.regression("time ~ increasing(stage)", table, family="cox", events="died").effect("stage")

    found = []
    theirs = once(lambda: found.append(CoxPHFitter().fit(dummies, "time", "died").params_.to_numpy()))
    detail = f"largest difference {np.abs(ours()(np.arange(1, 10)) - found[0]).max():.1g}"
    case = "Cox's model of 100,000 rows, with a term of ten levels"
    return speedup(case, seconds(ours), "lifelines", theirs, at_least=5, detail=detail)


def run() -> Iterator[Row]:
    yield additive()
    if importlib.util.find_spec("lifelines"):
        yield survival()
    if importlib.util.find_spec("quadprog"):
        yield from genes()
