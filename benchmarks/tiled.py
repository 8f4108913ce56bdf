"""Real data of any size: a cube with its gaps, mirrored again and again across its maps."""

import math

import dask.array as da
import numpy as np
import xarray as xr

from xtc.cli.demo import clouds, sea_temperatures

DIMS = ("time", "y", "x")


def cube(path=None):
    """The truth and the hidden cells: a file's `truth` and `hidden`, or sea temperatures."""
    if path:
        case = xr.load_dataset(path)
        return case.truth.values.astype("f4"), case.hidden.values.astype(bool)
    truth = sea_temperatures()
    return truth.values, (clouds(truth) & truth.notnull()).values


def _mirrored(length, period):
    along = np.arange(length) % (2 * period)
    return np.minimum(along, 2 * period - 1 - along)


def tiled(values, gigabytes, chunks=(-1, 256, 256)):
    """A lazy float32 cube of about that size, with square maps."""
    side = round(math.sqrt(gigabytes * 1e9 / 4 / len(values)))
    rows, columns = (_mirrored(side, period) for period in values.shape[1:])

    def block(block_info):
        times, *plane = (slice(*ends) for ends in block_info[None]["array-location"])
        return values[times][:, rows[plane[0]]][:, :, columns[plane[1]]]

    chunks = da.core.normalize_chunks(chunks, (len(values), side, side))
    lazy = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), values.dtype))
    return xr.DataArray(lazy, dims=DIMS, name="value")
