"""Plain calls where JAX's default device is a GPU, and in forked workers. Each machine is a new process."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parent


def run(script, *arguments):
    path = os.pathsep.join([str(TESTS.parent), str(TESTS)])
    done = subprocess.run(
        [sys.executable, script, *arguments],
        env=os.environ | {"PYTHONPATH": path, "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("machine", ["gpu_and_cpu", "gpu_alone"])
def test_numpy_data_stay_in_plain_calls(machine):
    run(TESTS / "machines.py", machine)


@pytest.mark.slow
def test_nuts_runs_on_the_cpu():
    run(TESTS / "machines.py", "nuts")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork workers")
@pytest.mark.parametrize("scene", ["fork_after_use", "fork_before_import", "fork_before_use"])
def test_forked_workers(scene):
    run(TESTS / "machines.py", scene)
