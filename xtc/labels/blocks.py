"""One NumPy function, applied to a whole NumPy array or to each block of a Dask one."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

T = TypeVar("T")

RUN = 2**17  # cells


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


def fold_blocks(
    function: Callable[..., T], merge: Callable[..., T], *arrays: Any, **fixed: Any
) -> Any:
    """What `function` makes of each block, merged. For Dask arrays, pass that to `computed`."""
    call = partial(function, **fixed)
    if not isinstance(arrays[0], da.Array):
        return call(*arrays)
    axes = tuple(range(arrays[0].ndim))
    parts = da.map_blocks(partial(_boxed, call), *arrays, meta=np.empty((0,) * len(axes), object))
    return da.reduction(
        parts,
        partial(_merge_boxes, merge),
        partial(_merge_boxes, merge),
        axis=axes,
        dtype=object,
        meta=np.empty((), object),
        keepdims=True,
    )


def computed(*deferred: Any) -> list[Any]:
    """Folds and other results, from one reading of what they share."""
    results = dask.compute(*deferred)
    return [r.item() if getattr(r, "dtype", None) == "O" else r for r in results]


def _boxed(call: Callable[..., Any], *blocks: np.ndarray) -> np.ndarray:
    return np.full((1,) * blocks[0].ndim, call(*blocks), object)


def _merge_boxes(merge: Callable[..., Any], boxes: np.ndarray, **_: Any) -> np.ndarray:
    return np.full((1,) * boxes.ndim, merge(*boxes.flat), object)


def positions(model: Any) -> list[Any]:
    """Arrays that broadcast to the model, and add up to each cell's flat index."""
    return [
        like(index * math.prod(model.shape[axis + 1 :]), model)
        for axis, index in enumerate(np.indices(model.shape, sparse=True))
    ]


def like(array: Any, model: Any) -> Any:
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
