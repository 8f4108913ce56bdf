"""A variable put in the order of its labels for the fit, and its result put back as it was."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xtc.labels import gaps
from xtc.labels.order import MOST_CELLS_SORTED, needed_order, steps_along, usual_order
from xtc.labels.rules import GapRules

Rules = TypeVar("Rules", bound=GapRules)
Labelled = TypeVar("Labelled", xr.DataArray, xr.Variable)


@dataclass(frozen=True)
class Order:
    indices: Mapping[Hashable, np.ndarray] = field(default_factory=dict)  # that sort each dim
    is_turned: bool = False  # a matrix, so that its ordered dim comes last

    def __bool__(self) -> bool:
        return bool(self.indices) or self.is_turned

    def applied(self, cells: Any, dims: tuple[Hashable, ...]) -> Any:
        """To a plain array that broadcasts to the variable as it was given."""
        for axis, dim in enumerate(dims):
            if dim in self.indices and cells.shape[axis] > 1:
                cells = np.take(cells, self.indices[dim], axis)
        return cells.T if self.is_turned else cells

    def undone(self, result: Labelled) -> Labelled:
        if self.indices:
            result = result.isel({dim: np.argsort(index) for dim, index in self.indices.items()})
        return result.transpose(..., *result.dims[:-3:-1]) if self.is_turned else result


def in_order(
    array: xr.DataArray, rules: Rules, fully: bool = False
) -> tuple[xr.DataArray, Rules, Order]:
    """The sorted array, the rules with their masks sorted to match, and how.

    `fully` also gives a small array the one order that all its listings share, for a fit that
    would otherwise depend on it.
    """
    indices = {dim: found for dim in array.dims if (found := needed_order(array, dim)) is not None}
    is_turned = False
    if fully and array.size <= MOST_CELLS_SORTED:
        for dim in (dim for dim in array.dims if dim not in indices):
            given = np.arange(array.sizes[dim])
            if ((usual := given[usual_order(array, dim)]) != given).any():
                indices[dim] = usual
        is_ordered = [steps_along(array.isel(indices), dim) is not None for dim in array.dims]
        is_turned = is_ordered == [True, False]
    if not (order := Order(indices, is_turned)):
        return array, rules, order
    masks = {}
    for role in ("mask", "domain"):
        mask = gaps.named_mask(getattr(rules, role), array, role)
        if mask is not None and not isinstance(mask, str):
            masks[role] = order.applied(gaps.aligned(mask, array, role), array.dims)
    array = array.isel(indices)
    return array.T if is_turned else array, replace(rules, **masks), order
