"""Tiles as vectors, for conjugate gradients. Sums are taken in float64."""

import numpy as np

from xtc.kernels.compiler import kernel


def combine(a: float, x: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """a x + b y."""
    out, cast = np.empty(x.shape, x.dtype), x.dtype.type
    _combine(cast(a), x.ravel(), cast(b), y.ravel(), out.ravel())
    return out


@kernel
def _combine(a: float, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = a * x[i] + b * y[i]


def scaled_plus(scale: np.ndarray, x: np.ndarray, b: float, y: np.ndarray) -> np.ndarray:
    """scale x + b y, cell by cell."""
    out = np.empty(x.shape, x.dtype)
    _scaled_plus(scale.ravel(), x.ravel(), x.dtype.type(b), y.ravel(), out.ravel())
    return out


@kernel
def _scaled_plus(
    scale: np.ndarray, x: np.ndarray, b: float, y: np.ndarray, out: np.ndarray
) -> None:
    for i in range(out.size):
        out[i] = scale[i] * x[i] + b * y[i]


def scaled_dot(scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    return _scaled_dot(scale.ravel(), x.ravel(), y.ravel())


@kernel
def _scaled_dot(scale: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for i in range(x.size):
        total += scale[i] * x[i] * y[i]
    return total


def dot(x: np.ndarray, y: np.ndarray) -> float:
    return _dots(x.ravel(), y.ravel(), y.ravel())[0]


def dots(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """x·y and x·z."""
    return np.array(_dots(x.ravel(), y.ravel(), z.ravel()))


@kernel
def _dots(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[float, float]:
    first = second = 0.0
    for i in range(x.size):
        first += x[i] * y[i]
        second += x[i] * z[i]
    return first, second


def step_dots(p: np.ndarray, image: np.ndarray, r: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """p·image, p·r, (scale r)·image and (scale image)·image."""
    return np.array(_step_dots(p.ravel(), image.ravel(), r.ravel(), scale.ravel()))


@kernel
def _step_dots(
    p: np.ndarray, image: np.ndarray, r: np.ndarray, scale: np.ndarray
) -> tuple[float, float, float, float]:
    curvature = slope = with_residual = with_image = 0.0
    for i in range(p.size):
        curvature += p[i] * image[i]
        slope += p[i] * r[i]
        with_residual += scale[i] * r[i] * image[i]
        with_image += scale[i] * image[i] * image[i]
    return curvature, slope, with_residual, with_image


def row_moments(data: np.ndarray, axis: int) -> np.ndarray:
    """For each index along `axis`: the count, sum and sum of squares of the observed cells."""
    stack = data.reshape(int(np.prod(data.shape[:axis])), data.shape[axis], -1)
    return _row_moments(stack)


@kernel
def _row_moments(stack: np.ndarray) -> np.ndarray:
    moments = np.zeros((stack.shape[1], 3))
    for a in range(len(stack)):
        for i in range(stack.shape[1]):
            count = total = squares = 0.0
            for b in range(stack.shape[2]):
                seen = not np.isnan(stack[a, i, b])
                value = np.float64(stack[a, i, b]) if seen else 0.0
                count += seen
                total += value
                squares += value * value
            moments[i, 0] += count
            moments[i, 1] += total
            moments[i, 2] += squares
    return moments


def scatter(data: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Squares about each line's mean, and their degrees of freedom."""
    return np.array(_scatter(data.ravel(), sums.ravel(), counts.ravel()))


@kernel
def _scatter(data: np.ndarray, sums: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    squares = freedom = 0.0
    for i in range(data.size):
        seen, share = not np.isnan(data[i]), 1 / max(counts[i], 1)
        squares += (data[i] - sums[i] * share) ** 2 if seen else 0.0
        freedom += 1 - share if seen else 0.0
    return squares, freedom
