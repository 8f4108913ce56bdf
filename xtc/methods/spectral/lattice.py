"""The grid of one window: its Laplacian, and its Fourier transform.

Arrays are window × variable × the window's own axes.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft

from xtc.kernels import stencil
from xtc.kernels.unfolded import Shape

LEAD = 2  # axes before the window's own
PADDING = 0.1  # zeros after each axis, so that a window's two ends are not neighbours


class Lattice:
    def __init__(self, shape: Shape, weights: Sequence[float], steps: Sequence[np.ndarray]):
        """An axis's weight is how alike its neighbours are. `steps` are the distances to them."""
        self.shape, self.weights = shape, weights
        self.padded = tuple(fft.next_fast_len(int(n * (1 + PADDING)), True) for n in shape)
        self.axes = tuple(range(-len(shape), 0))
        pairs = zip(weights, steps, strict=True)
        self._edges = [np.pad(weight / step, 1).astype(np.float32) for weight, step in pairs]

    def laplacian(self, x: np.ndarray) -> np.ndarray:
        operands = [operand for edges in self._edges for operand in (edges, None, None)]
        return stencil.laplacian(x, tuple(range(LEAD, x.ndim)), *operands)

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """Of the Laplacian, at each frequency."""
        *whole, half = self.padded
        waves = np.ix_(*map(fft.fftfreq, whole), fft.rfftfreq(half))
        pairs = zip(self.weights, waves, strict=True)
        parts = (weight * (2 - 2 * np.cos(2 * np.pi * wave)) for weight, wave in pairs)
        return np.asarray(sum(parts), np.float32)

    @property
    def resolution(self) -> float:
        """The eigenvalue of the longest waves that a window can tell apart."""
        pairs = zip(self.weights, self.shape, strict=True)
        return sum(weight * (2 * math.pi / n) ** 2 for weight, n in pairs)

    def transform(self, x: np.ndarray) -> np.ndarray:
        """Axis by axis, so that no line of padding alone is transformed."""
        parts = fft.rfft(x, self.padded[-1], norm="ortho")
        for axis in self.axes[-2::-1]:
            parts = fft.fft(parts, self.padded[axis], axis, "ortho", overwrite_x=True)
        return parts

    def inverse(self, parts: np.ndarray) -> np.ndarray:
        """Uses up `parts`."""
        for axis in self.axes[:-1]:
            parts = fft.ifft(parts, None, axis, "ortho", overwrite_x=True)
            parts = parts[(slice(None),) * (parts.ndim + axis) + (slice(self.shape[axis]),)]
        lines = fft.irfft(parts, self.padded[-1], norm="ortho")
        return np.ascontiguousarray(lines[..., : self.shape[-1]])

    def smoothed(self, periodogram: np.ndarray, count: float) -> np.ndarray:
        """The mean over about `count` frequencies around each, with Gaussian weights."""
        width = count ** (1 / len(self.shape)) / math.sqrt(4 * math.pi)
        kernels = [np.exp(-0.5 * (n * fft.fftfreq(n) / width) ** 2) for n in self.padded]
        tapers = [fft.fft(kernel / kernel.sum()).real.astype(np.float32) for kernel in kernels]
        covariance = fft.irfftn(periodogram, self.padded, self.axes)
        covariance *= math.prod(np.ix_(*tapers))
        return fft.rfftn(covariance, axes=self.axes)

    def mean(self, spectrum: np.ndarray, profiles: Sequence[np.ndarray]) -> np.ndarray:
        """Over the frequencies, weighted by the power of a bump with these profiles."""
        for profile, n in zip(profiles[::-1], self.padded[::-1], strict=True):
            power = np.abs(fft.fft(profile, n)) ** 2
            if spectrum.ndim == LEAD + len(self.shape):  # the last axis holds half the frequencies
                power = power[: n // 2 + 1] * np.where(np.arange(n // 2 + 1) % (n / 2), 2, 1)
            spectrum = spectrum @ (power / power.sum()).astype(np.float32)
        return spectrum
