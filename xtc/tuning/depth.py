"""How deep inside a gap each cell lies."""

from typing import Any

import dask.array as da
import numpy as np
from dask.graph_manipulation import clone
from scipy.ndimage import distance_transform_edt

from xtc.engine.grid import Array
from xtc.methods.adaptive.smoothing import ordered_axes, space_axes
from xtc.methods.problem import Problem
from xtc.tuning.meshes import Mesh

DEEPEST = 24


def depth(observed: Array, problem: Problem) -> Any:
    """Cells to the nearest observation across space, up to DEEPEST; 1 if no dim has an order."""
    if mesh := Mesh.of(problem, observed.shape):
        if not isinstance(observed, da.Array):
            return mesh.depths(observed, DEEPEST)
        layers = observed.rechunk({mesh.axis: -1}, method="tasks")
        return layers.map_blocks(mesh.depths, DEEPEST, meta=np.empty(0, "f4")).rechunk(
            observed.chunks
        )
    lead = len(problem.shape) - observed.ndim
    axes = [axis - lead for axis in space_axes(problem, ordered_axes(problem))]
    if not isinstance(observed, da.Array):
        return _depth(observed, axes)
    halo = {
        axis: min(DEEPEST, observed.shape[axis]) for axis in axes if observed.numblocks[axis] > 1
    }
    # Read anew, or the data behind the mask would be held while its neighbours are waited for.
    deep = (clone(observed) if halo else observed).map_overlap(
        _depth, halo, boundary="none", dtype=np.float32, axes=axes
    )
    return deep.rechunk(observed.chunks, method="tasks")


def depth_share(depths: np.ndarray) -> np.ndarray:
    """From 0 at a gap's edge to 1 deep inside it."""
    return np.log(np.maximum(depths, 1), dtype=np.float32) / np.float32(np.log(DEEPEST))


def _depth(observed: np.ndarray, axes: list[int]) -> np.ndarray:
    if not axes or not observed.any():
        return np.where(observed, 0, DEEPEST if axes else 1).astype(np.float32)
    spacing = [1 if axis in axes else DEEPEST for axis in range(observed.ndim)]
    return np.minimum(distance_transform_edt(~observed, spacing), DEEPEST).astype(np.float32)
