"""Runs the benchmarks, or those named as arguments, and writes one table and one plot to `output/`.

Each module's rows are kept there, so a partial run updates its own part of the table.
"""

import dataclasses
import importlib.util
import json
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
from harness import Row
from matplotlib.figure import Figure

from ordjax._kernels import native

HERE = Path(__file__).parent
OUTPUT = HERE / "output"
MODULES = [
    "defaults",
    "tables",
    "clusters",
    "pava",
    "starshaped",
    "distributions",
    "censored",
    "curves",
    "soft",
    "orders",
    "regression",
    "smooth",
    "multivariate",
    "binary",
    "priors",
    "posterior",
]
COLOURS = {
    "one pass": "#999999",
    "ordjax": "#0072B2",
    "ordjax, float32": "#004A75",
    "stack": "#56B4E9",
    "torchisotonic": "#009E73",
    "scikit-learn": "#E69F00",
    "Clarabel": "#CC79A7",
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    optional = ["torch", "torchisotonic"] if importlib.util.find_spec("torchisotonic") else []
    names = ["jax", "scipy", "scikit-learn", "clarabel", *optional]
    packages = ", ".join(f"{name} {version(name)}" for name in names)
    return (
        f"Device: {jax.devices()[0].device_kind}. Processor: {processor}, {os.cpu_count()} cores, "
        f"kernel {native.status().instruction_set or 'not built'}. "
        f"Python {platform.python_version()}, {packages}."
    )


def line(row: Row) -> str:
    target = ""
    if row.at_least is not None:
        target = f"≥ {row.at_least:g}" + ("" if row.value >= row.at_least else " (missed)")
    if row.at_most is not None:
        target = f"≤ {row.at_most:g}" + ("" if row.value <= row.at_most else " (missed)")
    value = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return f"| {row.case} | {value} {row.unit.replace('x ', '× ', 1)} | {target} | {row.detail} |"


def plot(rows: list[Row], path: Path) -> None:
    ratios = {tuple(row.case.split(": ")): row.value for row in rows if row.case.split(": ")[-1] in COLOURS}
    shapes = list(dict.fromkeys(shape for shape, _ in ratios))
    colours = {name: colour for name, colour in COLOURS.items() if any(name == own for _, own in ratios)}
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.88 / len(colours)
    for slot, (name, colour) in enumerate(colours.items()):
        heights = np.array([ratios.get((shape, name), np.nan) for shape in shapes])
        centres = np.arange(len(shapes)) + (slot - (len(colours) - 1) / 2) * width
        bars = axes.bar(centres, heights - 1, 0.94 * width, bottom=1, color=colour, label=name)
        axes.bar_label(
            bars, [f"{h:.0f}" if h >= 10 else f"{h:.2g}" if h > 0 else "" for h in heights], fontsize=7
        )
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(yscale="log", xlabel="rows × length", ylabel="speed, as a multiple of SciPy's")
    axes.set_xticks(range(len(shapes)), shapes)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(colours), frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    OUTPUT.mkdir(exist_ok=True)
    print(machine())
    for name in sys.argv[1:] or MODULES:
        rows = []
        for row in importlib.import_module(name).run():
            print(line(row), flush=True)
            rows.append(dataclasses.asdict(row))
        (OUTPUT / f"{name}.json").write_text(json.dumps(rows, default=float))
        jax.clear_caches()

    table = [machine(), "", "| Case | Result | Target | Detail |", "|---|---|---|---|"]
    for name in MODULES:
        if (OUTPUT / f"{name}.json").exists():
            measured = [Row(**row) for row in json.loads((OUTPUT / f"{name}.json").read_text())]
            table += [f"| **{name}** | | | |", *map(line, measured)]
            if name == "pava":
                plot(measured, OUTPUT / "speed.png")
    (OUTPUT / "results.md").write_text("\n".join(table) + "\n")
    print(f"Wrote the table and the plot to {OUTPUT}")


if __name__ == "__main__":
    main()
