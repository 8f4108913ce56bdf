"""What the labels say about each dim's order and spacing."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtc.labels.dates import calendar_numbers, moments

MOST_CELLS_SORTED = 2**22  # by labels that are not dates, and so may be mere codes


def steps_along(array: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """Distances between neighbours, in units of the usual one, or None if the dim has no order.

    A dim without labels is evenly spaced. Text has no order, and nor have numbers that go up and
    down, apart from the odd jump such as a longitude's across the date line.
    """
    places, are_dates = _places(array, dim)
    if places is None:
        return None
    steps = np.diff(places).astype(np.float64) if are_dates else np.diff(places.astype(np.float64))
    if not len(steps):
        return steps
    usual = np.median(steps[steps != 0] if are_dates and steps.any() else steps)
    if not abs(usual) > 0:
        return None
    if np.count_nonzero(steps / usual < 0) > (len(steps) >= 8) + len(steps) // 20:
        return None
    return np.clip(np.where(steps / usual < 0, 1, steps / usual), 0.05, 100)


def needed_order(array: xr.DataArray, dim: Hashable) -> np.ndarray | None:
    """The indices that sort a dim whose neighbours would otherwise be the wrong ones."""
    places, are_dates = _places(array, dim)
    if places is None or not (places == places).all():
        return None
    falls, rises = (places[1:] < places[:-1]).sum(), (places[1:] > places[:-1]).sum()
    if not (falls and rises):
        return None
    if not are_dates:
        # One jump back is a cycle's, as from December to January or from 359° to 0°.
        wraps_up, wraps_down = places[-1] < places[0], places[-1] > places[0]
        is_cycle = (falls == 1 < rises and wraps_up) or (rises == 1 < falls and wraps_down)
        if is_cycle or array.size > MOST_CELLS_SORTED or len(np.unique(places)) < len(places):
            return None
    return np.argsort(places, kind="stable")


def usual_order(array: xr.DataArray, dim: Hashable) -> np.ndarray | slice:
    """An index that gives the same slices in the same order, however they were listed."""
    places, _ = _places(array, dim)
    if places is None:
        return np.argsort([str(label) for label in array[dim].values], kind="stable")
    is_falling = (places[1:] < places[:-1]).sum() > (places[1:] > places[:-1]).sum()
    return slice(None, None, -1 if is_falling else 1)


def _places(array: xr.DataArray, dim: Hashable) -> tuple[np.ndarray | None, bool]:
    """Numbers for the labels if they have any, and whether they are those of dates."""
    if dim not in array.coords:
        return np.arange(array.sizes[dim]), False
    if (times := moments(array[dim])) is not None:
        return times.astype(np.int64) if times.dtype.kind == "u" else times, True
    labels = array[dim].values
    return (labels if labels.dtype.kind in "iuf" else calendar_numbers(labels)), False


def neighbours(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each index, the nearest True one at or before it and at or after it, or the only one."""
    found = np.flatnonzero(seen) if seen.any() else np.arange(len(seen))
    indices = np.arange(len(seen))
    before = np.searchsorted(found, indices, "right") - 1
    return found[before.clip(0)], found[np.searchsorted(found, indices).clip(0, len(found) - 1)]
