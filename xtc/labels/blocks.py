"""One NumPy function, applied to a whole NumPy array or to each block of a Dask one."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from xtc.engine.grid import Array, Region

RUN, CHUNK = 2**17, 2**20  # cells


def map_blocks(function: Callable[..., np.ndarray], *arrays: Any, dtype: Any, **fixed: Any) -> Any:
    """For a cell-wise function. The arrays are all NumPy or all Dask, and broadcast."""
    call = partial(_in_runs, partial(function, **fixed), dtype)
    if isinstance(arrays[0], da.Array):
        return da.map_blocks(call, *arrays, meta=np.empty((0,) * arrays[0].ndim, dtype))
    return call(*arrays)


def _in_runs(call: Callable[..., np.ndarray], dtype: Any, *arrays: np.ndarray) -> np.ndarray:
    """So that the function's temporaries stay small, however large the block."""
    shape = arrays[0].shape
    if math.prod(shape) <= RUN:
        return call(*arrays)
    axis = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= RUN)
    step, out = RUN // math.prod(shape[axis + 1 :]), np.empty(shape, dtype)
    for *outer, first in itertools.product(*map(range, shape[:axis]), range(0, shape[axis], step)):
        place = *(slice(index, index + 1) for index in outer), slice(first, first + step)
        out[place] = call(*(np.broadcast_to(array, shape)[place] for array in arrays))
    return out


def positions(region: Region, shape: tuple[int, ...]) -> list[np.ndarray]:
    """Arrays that broadcast to a region, and add up to each cell's flat index in the whole."""
    indices = np.ix_(*(np.arange(part.start, part.stop) for part in region))
    return [index * math.prod(shape[axis + 1 :]) for axis, index in enumerate(indices)]


def lazy(array: Array) -> da.Array:
    if isinstance(array, da.Array):
        return array
    return da.from_array(array, da.core.normalize_chunks("auto", array.shape, CHUNK, "u1"), False)


def like(array: Any, model: Array) -> Any:
    """`array`, whose dims are the model's or of length 1, as the model's kind and in its blocks."""
    if not isinstance(model, da.Array):
        return np.asarray(array)
    chunks = tuple(
        sizes if length == full else (1,)
        for sizes, length, full in zip(model.chunks, array.shape, model.shape, strict=True)
    )
    if isinstance(array, da.Array):
        return array.rechunk(chunks, method="tasks")
    return da.from_array(array, chunks, name=False)
