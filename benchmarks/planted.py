"""A lazy float32 tensor of any size, of rank 10 and unit variance, with half its cells hidden."""

import warnings

import dask.array as da
import numpy as np
import xarray as xr

RANK = 10
HIDDEN = 0.5
DIMS = ("y", "x", "band")


def _block(rows, columns, bands):
    pairs = (rows[:, None] * columns).reshape(-1, RANK)
    return (pairs @ bands.T).reshape(len(rows), len(columns), len(bands)) / np.float32(RANK**0.5)


def gappy_and_truth(shape, chunks=(250, 250, -1)):
    rng = np.random.default_rng(0)
    factors = []
    for length, chunk, index in zip(shape, chunks, "ijk", strict=True):
        factor = rng.standard_normal((length, RANK), np.float32)
        factors += [da.from_array(factor, (chunk, -1)), f"{index}r"]
    with warnings.catch_warnings(action="ignore", category=da.PerformanceWarning):
        tensor = da.blockwise(
            _block, "ijk", *factors, concatenate=True, meta=np.empty((0,) * 3, "f4")
        )
    truth = xr.DataArray(tensor, dims=DIMS, name="value")
    seen = da.random.default_rng(1).random(shape, np.float32, chunks=truth.chunks) > HIDDEN
    return truth.where(seen), truth
