"""What users stored with any release opens, and gives what it gave."""

import functools
import gzip
import io
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from storage.specimens import readings

import ordjax as oj
from ordjax._core.storage import FORMAT, Stored
from ordjax._old_names import OLD_NAMES

FORMAT_1 = Path(__file__).with_name("format_1")


@functools.cache
def records(precision, version=1):
    path = Path(__file__).with_name(f"format_{version}") / f"{precision}.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def assert_same(name, stored, expected, tolerance):
    for found, wanted in zip(readings(name, stored), expected, strict=True):
        assert_allclose(np.asarray(found, float), wanted, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.parametrize(("written", "x64"), [("float32", False), ("float32", True), ("float64", True)])
@pytest.mark.parametrize("name", records("float32"))
def test_format_1_opens_and_survives_another_save(name, written, x64):
    data, expected = records(written)[name]
    if name == "binary fit":
        # The release's own float32 statistic was off in the fourth digit.
        expected = [*expected[:-1], records("float64")[name][1][-1]]
    if name.startswith("model") and written == "float32" and x64:
        pytest.skip("A seed gives other draws in the other precision.")
    with jax.enable_x64(x64):
        stored = pickle.loads(data)
        for copy in (stored, pickle.loads(pickle.dumps(stored))):
            assert_same(name, copy, expected, 2e-5 if written == "float32" else 1e-7)
        assert repr(stored)


@pytest.mark.parametrize("written", ["float32", "float64"])
@pytest.mark.parametrize("name", records("float32", 2))
def test_format_2_opens_and_survives_another_save(name, written):
    data, expected = records(written, 2)[name]
    with jax.enable_x64(written == "float64"):
        stored = pickle.loads(data)
        for copy in (stored, pickle.loads(pickle.dumps(stored))):
            assert_same(name, copy, expected, 2e-5 if written == "float32" else 1e-7)
        assert repr(stored)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_posterior_in_netcdf_opens():
    import arviz

    with jax.enable_x64(False):
        comparison = pickle.loads(records("float32")["comparison of counts"][0])
    stored = arviz.from_netcdf(str(FORMAT_1 / "posterior.nc"))["posterior"]["mean"]
    assert stored.dims == comparison.idata["posterior"]["mean"].dims
    assert stored["group"].values.tolist() == [0, 10, 20, 40]
    assert_allclose(np.concatenate(stored.values), comparison.draws)


def names_in(data):
    """The classes and functions that a pickle names."""
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return names


@pytest.mark.parametrize("name", records("float32", 2))
def test_a_new_pickle_names_one_public_class_and_none_of_formulaic(name):
    names = names_in(pickle.dumps(pickle.loads(records("float32", 2)[name][0])))
    assert {found for found in names if found.startswith("ordjax")} <= {"ordjax.results.Stored"}
    if "regression" in name or "effect" in name:
        assert not [found for found in names if found.startswith(("formulaic", "pandas"))]


@pytest.mark.parametrize("old", OLD_NAMES)
def test_every_old_name_leads_to_its_class(old):
    assert pkgutil.resolve_name(f"ordjax.{old}") is pkgutil.resolve_name(f"ordjax.{OLD_NAMES[old]}")


def test_old_and_new_pickles_open_in_a_process_that_has_imported_nothing(tmp_path):
    old = records("float32")["comparison of counts"][0]
    for name, data in {"old": old, "new": pickle.dumps(pickle.loads(old))}.items():
        (tmp_path / name).write_bytes(data)
        code = f"import pickle; print(pickle.load(open({str(tmp_path / name)!r}, 'rb')))"
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        assert "MLE and posterior" in run.stdout, run.stderr


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade ordjax"):
        Stored(FORMAT + 1, "Chain", {})


@pytest.mark.parametrize("x64", [False, True])
def test_a_fit_keeps_its_digits_in_the_other_precision(x64):
    y, groups = 1e8 + np.array([1.0, 3, 2, 4, 4, 7]), [0, 0, 1, 1, 2, 2]
    with jax.enable_x64(not x64):
        data = pickle.dumps(oj.mle(y, groups=groups))
    with jax.enable_x64(x64):
        fit = pickle.loads(data)
        assert isinstance(fit, oj.results.MeansFit) and isinstance(fit.estimate, jax.Array)
        assert_allclose(
            oj.order_test(fit).pvalue, oj.order_test(oj.mle(y - 1e8, groups=groups)).pvalue, rtol=1e-6
        )
