"""What the labels say about each dim's order and spacing."""

from collections.abc import Hashable

import numpy as np
import xarray as xr


def steps_along(array: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """Distances between neighbours, in units of the usual one, or None if the dim has no order.

    A dim without labels is evenly spaced. Text has no order, and nor have numbers that go up and
    down, apart from the odd jump such as a longitude's across the date line.
    """
    labels = array[dim].values if dim in array.coords else np.arange(array.sizes[dim])
    if isinstance(array.indexes.get(dim), xr.CFTimeIndex):
        labels = array.indexes[dim].asi8
    if labels.dtype.kind not in "iufMm":
        return None
    is_time = labels.dtype.kind in "Mm"
    steps = np.diff(labels).astype(np.float64) if is_time else np.diff(labels.astype(np.float64))
    if not len(steps):
        return steps
    usual = np.median(steps)
    if (
        not abs(usual) > 0
        or np.count_nonzero(steps / usual < 0) > (len(steps) >= 8) + len(steps) // 20
    ):
        return None
    return np.clip(np.where(steps / usual < 0, 1, steps / usual), 0.05, 100)


def neighbours(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each index, the nearest True one at or before it and at or after it, or the only one."""
    found = np.flatnonzero(seen) if seen.any() else np.arange(len(seen))
    indices = np.arange(len(seen))
    before = np.searchsorted(found, indices, "right") - 1
    return found[before.clip(0)], found[np.searchsorted(found, indices).clip(0, len(found) - 1)]
