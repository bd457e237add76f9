"""The peak memory of a map of trends, by chunks, for docs/scaling.md. It needs Dask and Linux.

Each figure is the rise of a new process's peak resident memory, after a first tiny call.

    python benchmarks/studies/cube_memory.py
"""

import resource
import subprocess
import sys

import dask.array
import numpy as np
import xarray as xr

import ordjax as oj

CHUNK = 40, 50, 250


def trend(y):
    is_seen = ~np.isnan(y)
    if not is_seen.any():
        return np.full(y.shape[:-1], np.nan, np.float32)
    return np.asarray(oj.order_test(oj.mle(y, weights=is_seen)).pvalue, np.float32)


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def measure(count):
    shape = CHUNK[0], CHUNK[1] * count, CHUNK[2]
    values = dask.array.random.default_rng(0).standard_normal(shape, chunks=CHUNK)
    cube = xr.DataArray(values, dims=("time", "lat", "lon"))
    trend(np.arange(80.0).reshape(2, 40) % 7)
    before = peak()
    pvalues = xr.apply_ufunc(
        trend, cube, input_core_dims=[["time"]], dask="parallelized", output_dtypes=[np.float32]
    )
    found = (pvalues.compute(scheduler="synchronous") < 0.05).mean()
    print(f"{count} chunks, {cube.nbytes / 1e6:.0f} MB: {peak() - before:.0f} MB; p < 0.05 in {found:.3f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(int(sys.argv[1]))
    else:
        for count in ("1", "10"):
            subprocess.run([sys.executable, __file__, count], check=True)
