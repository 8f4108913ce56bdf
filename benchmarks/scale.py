"""A large low-rank tensor from Zarr to Zarr: time, peak memory and error.

    python -m benchmarks.scale 4000x4000x30 [OPTIONS OF xtc complete]

The stores, and any scratch files, go in the temporary directory.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xtc  # noqa: F401  (registers the accessor)

RANK = 10
HIDDEN = 0.5
DIMS = ("y", "x", "band")


def planted(shape):
    """Lazy, with unit variance, in chunks that have nothing to do with xtc's tiles."""
    rng = np.random.default_rng(0)
    rows, columns, bands = (rng.standard_normal((n, RANK), np.float32) for n in shape)

    def block(some_rows, some_columns):
        return np.einsum("ir,jr,kr->ijk", some_rows, some_columns, bands / RANK**0.5, optimize=True)

    warnings.simplefilter("ignore", da.PerformanceWarning)  # of an outer product's many chunks
    factors = da.from_array(rows, (250, -1)), "ir", da.from_array(columns, (250, -1)), "jr"
    tensor = da.blockwise(
        block, "ijk", *factors, new_axes={"k": shape[2]}, concatenate=True, dtype=np.float32
    )
    return xr.DataArray(tensor, dims=DIMS)


def main(shape, options):
    truth = planted(shape)
    seen = da.random.default_rng(1).random(shape, np.float32, chunks=truth.chunks) > HIDDEN
    with tempfile.TemporaryDirectory() as folder:
        gappy, filled = Path(folder, "gappy.zarr"), Path(folder, "filled.zarr")
        truth.where(seen).to_dataset(name="value").to_zarr(gappy, zarr_format=2)
        started = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "xtc", "complete", gappy, filled, *options], check=True
        )
        seconds = time.perf_counter() - started
        result = xr.open_zarr(filled)
        error = float(((result.value - truth) ** 2).where(~result.value_observed).mean()) ** 0.5
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
    print(f"tensor       {truth.nbytes / 1e9:.2f} GB")
    print(f"time         {seconds:.0f} s")
    print(f"peak memory  {peak / 1e9:.2f} GB, {peak / truth.nbytes:.1f}× the tensor")
    print(
        f"RMSE         {error:.2g} on hidden cells; the data's spread is {float(truth.std()):.2f}"
    )


if __name__ == "__main__":
    main(tuple(map(int, sys.argv[1].split("x"))), sys.argv[2:])
