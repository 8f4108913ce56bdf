"""Additive multigrid for a learnt spectrum.

Beside each cell's own correction come those of bumps 2, 4, 8, ... cells wide, each scaled by the
inverse of its energy. With three axes, some bumps spread along the first alone and some across the
others alone, since a scene that stands still is smooth in time however rough it is in space.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xtc.kernels import pyramid
from xtc.methods.adaptive.multilevel import CUT, GAIN, LEAST_FREE, SHORTEST, bump
from xtc.methods.spectral.lattice import LEAD, Lattice
from xtc.methods.spectral.spectrum import Precision, mixed

WEAKEST_AXIS = 0.3  # of the smoothest one's weight; a rougher axis is halved later
SOME = 0.03  # of the gaps: fewer of a kind are not worth a pyramid


@dataclass(frozen=True)
class _Level:
    axes: tuple[int, ...]  # halved on the way here
    finer_shape: tuple[int, ...]
    profiles: list[np.ndarray]  # of a bump, along each axis
    anchoring: np.ndarray  # the squared share of each bump that lies on observations


def _levels(free: np.ndarray, lattice: Lattice, among: Sequence[int]) -> Iterator[_Level]:
    share, halvings = 1 - free, [0] * len(lattice.shape)
    while open_axes := [axis for axis in among if share.shape[LEAD + axis] >= SHORTEST]:
        weights = {axis: lattice.weights[axis] / 4 ** halvings[axis] for axis in open_axes}
        axes = [
            n for n, weight in weights.items() if weight >= WEAKEST_AXIS * max(weights.values())
        ]
        finer_shape = share.shape
        for axis in axes:
            share = pyramid.halved(share, LEAD + axis) / 2
            halvings[axis] += 1
        if np.mean(share < 0.05) < LEAST_FREE:
            return
        profiles = list(map(bump, halvings))
        yield _Level(tuple(LEAD + axis for axis in axes), finer_shape, profiles, share**2)


class _Pyramids:
    """For one pattern of free cells."""

    def __init__(self, free: np.ndarray, lattice: Lattice):
        count = len(lattice.shape)
        groups = [range(count), *([[0], range(1, count)] if count > 2 else [])]
        self.lattice = lattice
        self.chains = [list(_levels(free, lattice, axes)) for axes in groups]

    def scale_by(self, spectrum: np.ndarray, mixing: np.ndarray | None) -> None:
        """`mixing` gives the variables' energies from those of the spectrum's own."""

        def energy(profiles: Sequence[np.ndarray]) -> np.ndarray:
            found = mixed(mixing, self.lattice.mean(spectrum, profiles))
            return np.expand_dims(found, self.lattice.axes)

        cell = energy([np.ones(1)] * len(self.lattice.shape))
        self.finest, self.scales = 1 / cell, list[list[np.ndarray]]()
        for chain in self.chains:
            self.scales.append([])
            for level in chain:
                size = float(math.prod(profile @ profile for profile in level.profiles))
                stiffness = energy(level.profiles) + CUT * cell * level.anchoring
                self.scales[-1].append(GAIN / size / stiffness)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        out = residual * self.finest
        for chain, scales in zip(self.chains, self.scales, strict=True):
            residuals = [residual]
            for level in chain:
                residuals.append(residuals[-1])
                for axis in level.axes:
                    residuals[-1] = pyramid.halved(residuals[-1], axis)
            correction = np.zeros_like(residuals[-1])
            for level, scale in zip(chain[::-1], scales[::-1], strict=True):
                correction += scale * residuals.pop()
                for axis in level.axes[::-1]:
                    correction = pyramid.doubled(correction, axis, level.finer_shape[axis])
            out += correction
        return out


class Preconditioner:
    """Where all variables are missing they move together, and so are corrected as factors."""

    def __init__(self, free: np.ndarray, lattice: Lattice):
        self.joint_free = free.min(axis=1, keepdims=True)
        joint = self.joint_free.mean() / max(free.mean(), 1e-30) if free.shape[1] > 1 else 0
        self.own = _Pyramids(free, lattice) if joint < 1 else None
        self.joint = _Pyramids(self.joint_free, lattice) if joint > SOME else None

    def adapt(self, precision: Precision) -> None:
        rotation = precision.rotation
        spectrum = precision.diagonal * precision.lattice.eigenvalues**2
        if self.own:
            self.own.scale_by(spectrum, None if rotation is None else rotation.T**2)
        if self.joint and rotation is not None:
            self.joint.scale_by(spectrum, None)
            self.factors = np.linalg.inv(rotation)

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        if not self.joint:
            assert self.own
            return self.own(residual)
        out = mixed(self.factors, self.joint(mixed(self.factors.T, residual) * self.joint_free))
        out *= self.joint_free
        return out + self.own(residual) if self.own else out
