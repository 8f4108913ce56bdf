"""Time for one DaLRTC iteration, beside plain NumPy and plain dask.array versions.

    python -m benchmarks.iteration

xtc's time is that of the whole `complete` call, divided by its iterations.
"""

import statistics
import time

import dask.array as da
import numpy as np
import skimage.data
from threadpoolctl import threadpool_limits

import xtc
from tests import reference
from tests.data import hide, low_rank

LAM = 65
CHUNK = 64


def plain_dask(gappy, iterations):
    """What dask.array offers out of the box: unfold by reshape, then svd_compressed."""
    data = gappy.persist()
    x = before = da.where(da.isnan(data), da.nanmean(data), data).persist()
    for t in range(1, iterations + 1):
        y = da.where(da.isnan(data), x + (t - 1) / (t + 2) * (x - before), data)
        terms = []
        for mode in range(y.ndim):
            moved = da.moveaxis(y, mode, 0)
            u, s, vt = da.linalg.svd_compressed(moved.reshape(len(moved), -1), 64, seed=0)
            matrix = (u * da.maximum(s - LAM / y.ndim, 0)) @ vt
            terms.append(da.moveaxis(matrix.reshape(moved.shape), 0, mode).rechunk(data.chunks))
        with threadpool_limits(1):
            before, x = x, (sum(terms) / y.ndim).astype(data.dtype).persist()


def ours(gappy, iterations, alphabet=None):
    method = xtc.DaLRTC(lam=LAM, zeta=0.5, alpha=0.01)
    np.asarray(xtc.complete(gappy, method=method, alphabet=alphabet, max_iter=iterations, tol=0))


def per_iteration(run, iterations, repeats=3):
    """The median of some runs, in seconds."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        run(iterations)
        times.append((time.perf_counter() - started) / iterations)
    return statistics.median(times)


def row(case, baseline, slow, fast):
    print(f"| {case} | {baseline} | {slow * 1e3:,.0f} ms | {fast * 1e3:,.1f} ms | {slow / fast:.1f}× |")


def main():
    symbols = np.arange(256)
    image = hide(skimage.data.astronaut()[::2, ::2].astype(np.float32), share=0.6)
    # Noise keeps every singular value above the threshold: the most work for xtc.
    noise = np.random.default_rng(2).standard_normal((256,) * 3)
    cube = hide(128 + 30 * low_rank((256,) * 3, rank=20) + noise, share=0.6).astype(np.float32)
    chunked = da.from_array(cube, CHUNK)
    ours(image, 2, symbols)  # compiles the kernels

    print("| case | baseline | baseline's time | xtc's time | ratio |\n" + "| --- " * 5 + "|")
    row(
        "256×256×3 image, 256 symbols",
        "NumPy transcription",
        per_iteration(lambda n: reference.dalrtc(image, LAM, n, symbols), 10),
        per_iteration(lambda n: ours(image, n, symbols), 200),
    )
    row(
        "256³ cube, in memory",
        "NumPy transcription",
        per_iteration(lambda n: reference.dalrtc(cube, LAM, n), 1),
        per_iteration(lambda n: ours(cube, n), 30),
    )
    row(
        "256³ cube, on Dask",
        "plain dask.array",
        per_iteration(lambda n: plain_dask(chunked, n), 4),
        per_iteration(lambda n: ours(chunked, n), 30),
    )


if __name__ == "__main__":
    main()
