"""How often a regression's 95% intervals cover the truth. It prints two tables of docs/regression.md."""

import numpy as np
import pandas as pd
from regression_size import design, responses

import ordjax as oj

MONOTONE = {"flat": lambda at: 0 * at, "ramp": lambda at: 2 * at, "step": lambda at: 2.0 * (at > 0.5)}
CONVEX = {
    "flat": lambda at: 0 * at,
    "ramp": lambda at: 2 * at**2,
    "step": lambda at: 4 * np.abs(at - 0.4) - 1.6,
}


def coverage(intervals, truth):
    lower, upper = map(np.asarray, intervals)
    return (lower <= truth + 1e-6) & (truth - 1e-6 <= upper)


def plain_designs():
    rng = np.random.default_rng(2)
    print("| Data | Term | Rows, levels | Data sets | Coefficient | Flat | Ramp | Step | Together |")
    print("|---" * 9 + "|")
    for kind, term, rows, levels, repeats in [
        ("normal", "increasing", 24, 6, 4000),
        ("normal", "increasing", 120, 30, 2000),
        ("normal", "increasing", 200, 200, 1000),
        ("normal", "convex", 30, 6, 4000),
        ("normal", "convex", 100, 100, 500),
        ("gamma", "increasing", 36, 6, 2000),
        ("Poisson", "increasing", 36, 6, 2000),
        ("rare Poisson", "increasing", 36, 6, 2000),
        ("quasi-Poisson", "increasing", 36, 6, 2000),
        ("binomial of 20", "increasing", 18, 6, 2000),
        ("binary", "increasing", 120, 6, 2000),
        ("binary", "increasing", 200, 200, 300),
    ]:
        table, slopes, effects, together = design(rows, levels), [], [], []
        for truth in (CONVEX if term == "convex" else MONOTONE).values():
            effect = truth(np.linspace(0, 1, levels))
            eta = np.tile(effect[table.x] + table.z / 2 - 1, (repeats, 1))
            fit = oj.regression(f"~ {term}(x) + z", table, **responses(rng, kind, eta))
            assert fit.converged.all()
            each, joint = (oj.confidence_interval(fit, simultaneous=flag) for flag in (False, True))
            slopes.append(coverage(each.coef["z"], 0.5).mean())
            effects.append(coverage(each.effect("x"), effect).mean(axis=0).min())
            together.append(
                (coverage(joint.effect("x"), effect).all(axis=1) & coverage(joint.coef["z"], 0.5)).mean()
            )
        cells = " | ".join(f"{share:.1%}" for share in (np.mean(slopes), *effects, min(together)))
        print(f"| {kind} | `{term}` | {rows}, {levels} | {repeats:,} | {cells} |", flush=True)


def confounded_designs():
    """Terms of many levels, beside a `z` that follows `x` closely and has no effect."""
    rng = np.random.default_rng(3)
    shapes = {"ramp": lambda at: at, "curve": lambda at: at**3, "step": lambda at: 1.0 * (at > 0.47)}
    print("| Data | Terms | Rows, levels | Rise | Data sets | `z` | Effect of `x` |")
    print("|---" * 7 + "|")
    for kind, terms, rows, levels, rise, repeats in [
        ("normal", "increasing(x) + z", 2000, 120, 100, 1000),
        ("normal", "increasing(x) + z", 2000, 2000, 100, 1000),
        ("normal", "increasing(x) + z", 200, 200, 100, 1000),
        ("normal", "increasing(x) + z", 50, 50, 100, 1000),
        ("normal", "increasing(x) + increasing(z)", 1000, 1000, 100, 300),
        ("normal", "increasing(x) + increasing(b) + z", 500, 500, 100, 300),
        ("gamma", "increasing(x) + z", 300, 300, 8, 300),
        ("Poisson", "increasing(x) + z", 300, 300, 15, 300),
        ("Poisson near 3,000", "increasing(x) + z", 300, 300, 2, 300),
        ("binomial of 20", "increasing(x) + z", 300, 300, 6, 300),
        ("binary", "increasing(x) + z", 300, 300, 4, 300),
    ]:
        x, b = (rng.random(rows) for _ in "xb")
        x = x if levels == rows else np.floor(x * levels) / levels
        # With a second term, `z` follows the sum of both.
        b = b * ("(b)" in terms)
        table = pd.DataFrame({"x": x, "b": b, "z": x + b + 0.03 * rng.normal(size=rows)})
        table["z"] = table.z.round(1) if "(z)" in terms else table.z
        others, effects = [], []
        for shape in shapes.values():
            eta = np.tile(rise * (shape(x) + shape(b) - 0.4), (repeats, 1))
            data = responses(rng, kind.removesuffix(" near 3,000"), eta + np.log(1000) * ("3,000" in kind))
            fit = oj.regression(f"~ {terms}", table, **data)
            assert fit.converged.all()
            each, effect = oj.confidence_interval(fit), rise * (shape(np.unique(x)) - shape(x.min()))
            other = each.coef["z"] if "z" in each.coef else each.effect("z")
            others.append(coverage(other, 0).mean(axis=0).min())
            effects.append(coverage(each.effect("x"), effect).mean(axis=0).min())
        cells = f"{repeats:,} | {min(others):.1%} | {min(effects):.1%}"
        print(f"| {kind} | `{terms}` | {rows}, {levels} | {rise} | {cells} |", flush=True)


if __name__ == "__main__":
    plain_designs()
    print()
    confounded_designs()
