import functools
import importlib.machinery
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import ordjax as oj
from ordjax._kernels import native

PACKAGE = Path(oj.__file__).parent
SOURCE = PACKAGE / "_kernels" / "cpp"

FALLBACK = """
import jax, ordjax as oj
assert oj.pava([3, 1, 5]).tolist() == [2, 2, 5]
assert jax.grad(lambda y: oj.pava(y)[0])(jax.numpy.array([3.0, 1, 5])).tolist() == [0.5, 0.5, 0]
assert oj.isotonic_curve([2, 1, 3], [1, 3, 5])([1, 3]).tolist() == [2, 5]
x = jax.numpy.arange(5000.0)[::-1]
assert (oj.isotonic_curve(x, x)(x) == x).all()
try:
    oj.pava([3, 1], method="native")
except RuntimeError as error:
    print(error)
"""


@pytest.mark.parametrize(("library", "cause"), [(None, "was not built"), (b"not a library", "did not load")])
def test_without_the_library_auto_still_works(library, cause, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "ordjax", ignore=shutil.ignore_patterns("_library*"))
    if library:
        suffix = importlib.machinery.EXTENSION_SUFFIXES[0]
        (tmp_path / "ordjax" / "_kernels" / f"_library{suffix}").write_bytes(library)
    # With -S, no hook of an editable install can supply the real library.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    run = subprocess.run(
        [sys.executable, "-S", "-c", FALLBACK], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert cause in run.stdout and "C++17 compiler" in run.stdout
    assert run.stderr.count("running without its native kernel") == 1 and cause in run.stderr


def test_a_kernel_that_xla_rejects_still_serves_plain_calls(monkeypatch):
    def reject(*_, **__):
        raise jax.errors.JaxRuntimeError("incompatible API version")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", reject)
    for name in ("rejection", "_is_registered"):
        monkeypatch.setattr(native, name, functools.cache(getattr(native, name).__wrapped__))
    y = np.float32([3, 1, 5])
    assert oj.pava(y, method="native").tolist() == [2, 2, 5]
    with pytest.warns(RuntimeWarning, match="rejected it .*incompatible API.*--no-build-isolation"):
        assert jax.jit(lambda y: oj.pava(y))(y).tolist() == [2, 2, 5]
    with pytest.raises(RuntimeError, match="rejected it.*--no-build-isolation"):
        jax.jit(lambda y: oj.pava(y, method="native"))(y)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("c++") is None, reason="needs a C++ compiler")
def test_random_shapes_under_the_sanitizers(tmp_path):
    sources = [
        Path(__file__).with_name("fuzz.cc"),
        *(SOURCE / f"{isa}.cc" for isa in ("portable", "avx2", "avx512")),
    ]
    flags = [
        "-std=c++17",
        "-O1",
        "-ffp-contract=off",
        "-fsanitize=address,undefined,float-cast-overflow",
        "-fno-sanitize-recover=all",
    ]
    subprocess.run(["c++", *flags, f"-I{SOURCE}", *sources, "-o", tmp_path / "fuzz"], check=True)
    run = subprocess.run([tmp_path / "fuzz", "1000"], capture_output=True, text=True)
    assert run.stdout == "1000 trials agree\n", run.stdout + run.stderr
