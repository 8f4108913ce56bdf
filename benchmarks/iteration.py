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


def per_iteration(run, iterations):
    started = time.perf_counter()
    run(iterations)
    return (time.perf_counter() - started) / iterations


def compare(case, baseline, candidate, rounds):
    """Take turns, so that a change in the machine's load falls on both."""
    pairs = [(per_iteration(*baseline), per_iteration(*candidate)) for _ in range(rounds)]
    slow, fast = (statistics.median(times) * 1e3 for times in zip(*pairs, strict=True))
    ratios = [a / b for a, b in pairs]
    spread = f"{statistics.median(ratios):.1f}× ({min(ratios):.1f} to {max(ratios):.1f})"
    print(f"| {case} | {slow:,.0f} ms | {fast:,.1f} ms | {spread} |", flush=True)


def main():
    symbols = np.arange(256)
    image = hide(skimage.data.astronaut()[::2, ::2].astype(np.float32), share=0.6)
    # Noise keeps every singular value above the threshold: the most work for xtc.
    noise = np.random.default_rng(2).standard_normal((256,) * 3)
    cube = hide(128 + 30 * low_rank((256,) * 3, rank=20) + noise, share=0.6).astype(np.float32)
    chunked = da.from_array(cube, CHUNK)
    ours(image, 2, symbols)  # compiles the kernels

    print("| case | baseline | xtc | median ratio (range) |\n" + "| --- " * 4 + "|")
    compare(
        "256×256×3 image, 256 symbols, against the transcription",
        (lambda n: reference.dalrtc(image, LAM, n, symbols), 10),
        (lambda n: ours(image, n, symbols), 200),
        rounds=9,
    )
    compare(
        "256³ cube in memory, against the transcription",
        (lambda n: reference.dalrtc(cube, LAM, n), 1),
        (lambda n: ours(cube, n), 30),
        rounds=3,
    )
    compare(
        "256³ cube on Dask, against plain dask.array",
        (lambda n: plain_dask(chunked, n), 4),
        (lambda n: ours(chunked, n), 30),
        rounds=3,
    )


if __name__ == "__main__":
    main()
