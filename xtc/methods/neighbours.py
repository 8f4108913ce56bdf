"""Smoothness between stations or mesh cells, whose coordinates say who is a neighbour."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from xtc.engine.loop import Outcome
from xtc.errors import XtcError, require_share
from xtc.methods.base import Fitter, InMemory, finished
from xtc.methods.problem import Problem

NEAREST = 6
STEPS = 150  # of conjugate gradients, at most
LOOSE = 1e-3  # the pull to a site's own mean, which decides when no neighbour is observed
SHRINKING = 2  # observations' worth of weight that a site's mean gives to its neighbours'


@dataclass(frozen=True)
class Neighbours(InMemory):
    """Minimises ⟨X, (S ⊗ T) X⟩ over the gaps, for the anomalies X from each site's mean.

    S = (1 − stiffness) L + stiffness L², where L is the Laplacian of the graph that joins each site
    to its nearest six. T is the precision of an AR(1) series, so that a site that lay above its
    neighbours before a gap is expected to stay so for a while.
    """

    name: ClassVar[str] = "neighbours"

    stiffness: float = 0.0

    def __post_init__(self) -> None:
        self._set("stiffness", require_share("stiffness", self.stiffness))

    def check(self, problem: Problem) -> None:
        if not problem.sites:
            raise XtcError(
                "the choice fills from neighbouring sites, and no dim has coordinates for them. "
                "Give the stations lat and lon coordinates, or leave the method out."
            )

    def run(self, fitter: Fitter) -> Outcome:
        problem = fitter.problem
        [(axis, places)] = problem.sites.items()
        times = [n for n in problem.times if n != axis][:1]
        first = axis, *times
        moved = np.moveaxis(fitter.data, first, range(len(first)))
        data = moved.reshape(len(moved), moved.shape[1] if times else 1, -1)
        graph, seen = _laplacian(places), data == data
        stiff = (1 - self.stiffness) * graph + self.stiffness * graph @ graph
        stiff = (stiff + LOOSE * sparse.eye(len(data)) * bool(times)).tocsr().astype(np.float32)
        means = _site_means(data, graph) if times else np.float32(0)
        x = _solved(stiff, 0.0, np.nan_to_num(data - means), ~seen)
        if times and (pairs := seen[:, 1:] & seen[:, :-1]).any():
            rough = (stiff @ x.reshape(len(x), -1)).reshape(x.shape)
            earlier, later = rough[:, :-1][pairs], rough[:, 1:][pairs]
            memory = 2 * (earlier @ later) / max(earlier @ earlier + later @ later, 1e-30)
            x = _solved(stiff, float(np.clip(memory, 0, 0.98)), x, ~seen)
        estimate = np.moveaxis((x + means).reshape(moved.shape), range(len(first)), first)
        return finished(np.ascontiguousarray(estimate), self.as_choice())


def _laplacian(places: np.ndarray) -> Any:
    """An edge weighs by its inverse squared length, in units of the usual one at its end."""
    count = len(places)
    if count < 2:
        return sparse.csr_array((count, count))
    lengths, others = (
        found[:, 1:] for found in KDTree(places).query(places, min(NEAREST + 1, count))
    )
    weights = 1 / ((lengths / (lengths.mean(axis=1, keepdims=True) + 1e-30)) ** 2 + 0.05)
    weights /= weights.sum(axis=1, keepdims=True)
    rows = np.arange(count).repeat(others.shape[1])
    edges = sparse.csr_array((weights.ravel(), (rows, others.ravel())), (count, count))
    edges = (edges + edges.T) / 2
    return sparse.diags_array(edges.sum(axis=1)) - edges


def _site_means(data: np.ndarray, graph: Any) -> np.ndarray:
    """About the mean of each moment, since sites are seen at different times."""
    seen = data == data
    shared = np.nansum(data, axis=0) / np.maximum(seen.sum(axis=0), 1)
    counts, sums = seen.sum(axis=1), np.nansum(data - shared, axis=1)
    means = np.empty(sums.shape, np.float32)
    for layer in range(sums.shape[1]):
        system = sparse.diags_array(counts[:, layer] + 1e-6) + SHRINKING * graph
        scales = sparse.diags_array(1 / system.diagonal())
        means[:, layer] = cg(system, sums[:, layer], rtol=1e-6, maxiter=5 * STEPS, M=scales)[0]
    return (means + shared.mean(axis=0).astype(np.float32))[:, None]


def _solved(stiff: Any, memory: float, start: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    def apply(x: np.ndarray) -> np.ndarray:
        rough = (stiff @ x.reshape(len(x), -1)).reshape(x.shape)
        if not memory:
            return rough[gaps]
        out = (1 + memory**2) * rough
        out[:, [0, -1]] = rough[:, [0, -1]]
        out[:, 1:] -= memory * rough[:, :-1]
        out[:, :-1] -= memory * rough[:, 1:]
        return out[gaps]

    def on_gaps(values: np.ndarray) -> np.ndarray:
        spread[gaps] = values
        return apply(spread)

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
        return LinearOperator((len(diagonal),) * 2, function, dtype=np.float32)

    spread, x = np.zeros_like(start), start.copy()
    diagonal = np.broadcast_to(stiff.diagonal()[:, None, None] + 1e-9, x.shape)[gaps]
    if len(diagonal):
        scaled = operator(lambda values: values / diagonal)
        x[gaps] += cg(operator(on_gaps), -apply(x), rtol=1e-3, maxiter=STEPS, M=scaled)[0]
    return x
