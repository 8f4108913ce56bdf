"""Where filling is wanted, when the user has not said: not on land, nor in a lone empty slice."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import pdtrc

from xtc.labels import holes, order
from xtc.labels.facts import Sightings

WIDEST_DEAD_ROWS = 2


def automatic(
    array: xr.DataArray, sightings: Sightings | None, seen: list[np.ndarray]
) -> Iterator[tuple[Any, str, str]]:
    """Masks that broadcast, each False on something to leave empty, with a reason and a warning.

    `seen` says for each dim which of its slices have an observation.
    """
    sea: Any = np.ones((1,) * array.ndim, bool)
    if sightings:
        never = sightings.never
        if sum(length > 1 for length in never.shape) > 1:
            never = _without_dead_rows(array, never, seen)
        if (land := int(never.sum())) and is_land(land, sightings.once, sightings.twice):
            message = (
                f"{land:,} of {never.size:,} places are never observed at any time, so they are "
                'taken for land and left empty. Pass domain="all" (--domain all) to fill them.'
            )
            yield (sea := ~never), "never observed, and taken for land", message
    for axis, dim in enumerate(array.dims):
        if seen[axis].all() or order.steps_along(array, dim) is not None:
            continue
        others = tuple(other for other in range(array.ndim) if other != axis)
        if (empty := ~seen[axis] & np.asarray(sea.any(axis=others))).any():
            labels = [repr(str(label)) for label in array[dim].values[empty]]
            message = (
                f"nothing is observed at {dim} {', '.join(labels[:3])}"
                + f" and {len(labels) - 3:,} more" * (len(labels) > 3)
                + ". That dim has no order, and so no neighbours to fill from, and those cells "
                'are left empty. Pass domain="all" (--domain all) to give them typical values.'
            )
            yield np.expand_dims(~empty, others), f"at a {dim} that is never observed", message


def open_edges(
    array: xr.DataArray, edges: list[np.ndarray], sides: tuple[int, ...], observed: int
) -> list[str]:
    """A warning, if so much of a map's edge is empty that it may be land, a collar or rock."""
    depth = array.size // math.prod(array.shape[axis] for axis in sides)
    if not (share := holes.open_share(edges, 1 - observed / array.size, depth)):
        return []
    return [
        f"wide gaps take up {share:.0%} of the map's edge, and are filled. If they are land, rock "
        'or a border, pass domain="holes" (--domain holes) or a mask of where to fill. If they are '
        'gaps, domain="all" says so.'
    ]


def _without_dead_rows(array: xr.DataArray, never: Any, seen: list[np.ndarray]) -> Any:
    """A thin line that is empty right across a map, with sea on both sides, is a dead detector."""
    land = never
    for axis, dim in enumerate(array.dims):
        if never.shape[axis] > 1 and order.steps_along(array, dim) is not None:
            before, after = order.neighbours(seen[axis])
            is_inside = (before < np.arange(len(before))) & (after > np.arange(len(after)))
            if (is_thin := is_inside & (after - before <= WIDEST_DEAD_ROWS + 1)).any():
                others = tuple(other for other in range(never.ndim) if other != axis)
                coasts = np.take(never, before, axis) | np.take(never, after, axis)
                land = land & (coasts | ~np.expand_dims(is_thin, others))
    return land


def is_land(never: int, once: int, twice: int) -> bool:
    """Whether far more places were never seen than chance explains.

    Some places are cloudier than others, so chance is judged from those that were barely seen, by
    Chao's estimator of unseen species.
    """
    by_chance = max(once * (once - 1) / (2 * (twice + 1)), once / 4)
    return never > 5 * by_chance and pdtrc(never - 1, by_chance) < 1e-3
