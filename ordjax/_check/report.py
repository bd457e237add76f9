"""Compares every estimator in float32 on JAX's default device with float64 on the CPU, and checks that an
analysis by plain calls stays in float64.
"""

import functools
import time
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ordjax._backend import Array, Tree, float64_on_cpu
from ordjax._check import analysis
from ordjax._check.cases import CASES, LONG_CASES, SIZE, Case
from ordjax._kernels import native

# Gradients divide by the gaps in the data, which magnifies their rounding.
_GRADIENT_SLACK = 100
_REPEATS = 3

# A check returns whether it passed, and the figures for the report.
_Check = Callable[[], tuple[bool, str]]


def select(names: Sequence[str], rows: int, *, gradients: bool = False) -> dict[str, _Check]:
    """The checks of the functions with these names, or all of them. "plain" names the analysis."""
    cases: dict[str, _Check] = {f"plain, {step}": functools.partial(_follow, step) for step in analysis.STEPS}
    for name, case in (CASES | LONG_CASES).items():
        cases[name] = functools.partial(_compare, case, rows, gradients)
    known = sorted({name.partition(",")[0] for name in cases})
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"there is no check of {unknown[0]!r}. Choose from {', '.join(known)}.")
    if rows < 1:
        raise ValueError(f"--rows must be at least 1; got {rows}.")
    return {name: case for name, case in cases.items() if not names or name.partition(",")[0] in names}


def _timed(function: Callable[..., Tree], *arrays: Array) -> tuple[Tree, float]:
    """The result, and the least time of a few calls, which leaves out the compiling."""
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arrays))
        times.append(time.perf_counter() - start)
    return result, min(times)


def _compare(case: Case, rows: int, gradients: bool) -> tuple[bool, str]:
    """Whether the device agrees, and the figures for the report."""
    narrow = case.inputs(max(rows * SIZE // case.size, 1))
    wide, on_device = [array.astype(np.float64) for array in narrow], jax.device_put(narrow)
    has_gradient = gradients and case.has_gradient
    with float64_on_cpu():
        expected, plain_time = _timed(case.function, *wide)
        expected_gradient = jax.jit(case.gradient)(*wide) if has_gradient else None
    with jax.enable_x64(False):
        found, device_time = _timed(jax.jit(case.function), *on_device)
        found_gradient = jax.jit(case.gradient)(*on_device) if has_gradient else None

    error = case.error(found, expected)
    agrees, figures = (
        error <= case.tolerance,
        f"{1e3 * device_time:11.2f}{1e3 * plain_time:11.2f}{error:10.0e}",
    )
    if has_gradient:
        error = case.error(found_gradient, expected_gradient)
        agrees, figures = agrees and error <= _GRADIENT_SLACK * case.tolerance, f"{figures}{error:10.0e}"
    return agrees, figures


def _follow(step: str) -> tuple[bool, str]:
    error = analysis.error(step)
    return error <= analysis.TOLERANCE, f"{error:32.0e}"


def kernel() -> str:
    """Which code fits a chain, in plain calls and in compiled programs."""
    status, device = native.status(), jax.local_devices()[0]
    if status.problem is not None:
        return f"pure JAX. The native kernel is faster on a CPU, but {status.problem}"
    own = f"native (C++, {status.instruction_set})"
    if device.platform != "cpu":
        return f"{own} in plain calls, and pure JAX on {device.device_kind}"
    return own if native.rejection() is None else f"{own} in plain calls alone, since {native.rejection()}"


def run(cases: dict[str, _Check], rows: int, *, gradients: bool = False) -> bool:
    """Print a line for each case, and return whether all agree."""
    width, failed = max(map(len, cases)), []
    device = jax.local_devices()[0].device_kind
    print(f"JAX {jax.__version__}: compiled in float32 on {device}, against plain calls in float64.")
    print(f"Kernel: {kernel()}.")
    print(f"Each batch has {rows:,} rows of {SIZE} entries, or fewer rows that are longer.\n")
    print(f"{'':{width}}{'device, ms':>11}{'plain, ms':>11}{'error':>10}{'  gradient' * gradients}")
    for name, check in cases.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # Made-up data can look like a slip.
                agrees, figures = check()
            print(f"{name:{width}}{figures}{'' if agrees else '  MISMATCH'}", flush=True)
        except Exception as error:  # A device that cannot run one estimator may run the others.
            agrees = False
            print(f"{name:{width}}  FAILED: {type(error).__name__}: {error}".splitlines()[0], flush=True)
        if not agrees:
            failed.append(name)
    print(f"\n{len(cases) - len(failed)} of {len(cases)} agree.", end="")
    print(f" These do not: {'; '.join(failed)}." if failed else "")
    return not failed
