"""Gaps on an unstructured mesh, where the order of the cells says nothing of who is near whom."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from xtc.methods.problem import Problem

FEWEST_SITES = 500  # fewer are stations, whose gaps are outages in time


@dataclass(frozen=True)
class Mesh:
    axis: int  # of the masks
    places: np.ndarray

    @classmethod
    def of(cls, problem: Problem, shape: tuple[int, ...]) -> "Mesh | None":
        """For masks of that shape."""
        for axis, places in problem.sites.items():
            if FEWEST_SITES <= len(places) == shape[axis - problem.lead]:
                return cls(axis - problem.lead, places)
        return None

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    @cached_property
    def spacing(self) -> float:
        some = self.places[:: len(self.places) // FEWEST_SITES]
        return float(np.median(self._tree.query(some, 4)[0][:, 1:])) or 1.0

    def depths(self, observed: np.ndarray, deepest: float) -> np.ndarray:
        """In spacings, to the nearest observation in the same layer."""
        layers = np.moveaxis(observed, self.axis, -1)
        found = np.where(layers, 0, deepest).astype(np.float32)
        for index in np.ndindex(layers.shape[:-1]):
            if (seen := layers[index]).any() and not seen.all():
                tree = KDTree(self.places[seen], balanced_tree=False, compact_nodes=False)
                distances = tree.query(self.places[~seen])[0] / self.spacing
                found[index][~seen] = distances.clip(1, deepest)
        return np.moveaxis(found, -1, self.axis)

    def moved(self, distance: float, rng: np.random.Generator) -> np.ndarray:
        """For each cell, the one that lies about so many spacings off in one random direction."""
        way = rng.standard_normal(self.places.shape[1])
        return self._tree.query(self.places + way / np.linalg.norm(way) * distance * self.spacing)[
            1
        ]

    def patches(self, cells: float, rng: np.random.Generator) -> np.ndarray:
        """For each cell, the number of a compact patch of about so many."""
        count = int(np.clip(len(self.places) / cells, 1, len(self.places)))
        return KDTree(rng.choice(self.places, count, replace=False)).query(self.places)[1]
