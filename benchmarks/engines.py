"""Time for one iteration: under a budget, beside bare matrix products, and on more workers.

    python -m benchmarks.engines [floor] [budget] [growth] [workers] [scheduler] [spill]

Each time is the median over a run's iterations, without its reading and writing.
"""

import statistics
import sys
import tempfile
import time
import warnings
from unittest import mock

import numpy as np
import psutil
import xarray as xr
from distributed import Client

import xtc
from benchmarks.planted import gappy_and_truth
from tests.data import hide, low_rank
from xtc.methods.adaptive.solver import STEPS
from xtc.system.progress import Progress

CASES = [  # shape, method, iterations
    ((2400, 2400, 30), xtc.DaLRTC(rank=24), 8),
    ((512, 512, 512), xtc.DaLRTC(rank=24), 4),
    ((2400, 2400, 30), xtc.Adaptive(), 3),
]


def iteration_time(data, method, iterations, **options):
    ends = []

    def timer(*_):
        return lambda *_: ends.append(time.perf_counter())

    with mock.patch.object(Progress, "iterations", timer):
        xtc.complete(data, method=method, max_iter=iterations, tol=0, progress=False, **options)
    return statistics.median(np.diff(ends))


def compare(case, first, second, rounds=1):
    """Take turns, so that a change in the machine's load falls on both."""
    pairs = [(first(), second()) for _ in range(rounds)]
    times = (f"{statistics.median(each):.2f} s" for each in zip(*pairs, strict=True))
    ratios = [a / b for a, b in pairs]
    spread = f"{statistics.median(ratios):.2f}×"
    spread += f" ({min(ratios):.2f} to {max(ratios):.2f})" * (rounds > 1)
    print("|", " | ".join([case, *times, spread]), "|", flush=True)


def header(*columns):
    print("\n| case |", " | ".join(columns), "| ratio |\n" + "| --- " * 4 + "|")


def bare_products(products):
    """Three Gram matrices and some mode products, on all cores and with nothing to unfold."""
    unfolding, out = np.ones((2, 256, 256**2), np.float32)
    times = []
    for _ in range(5):
        started = time.perf_counter()
        grams = [unfolding @ unfolding.T for _ in range(3)]
        for _ in range(products):
            np.matmul(grams[0], unfolding, out=out)
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def floor():
    header("xtc", "bare products")
    noise = np.random.default_rng(2).standard_normal((256,) * 3)  # keeps every singular value
    cube = hide(30 * low_rank((256,) * 3, rank=20) + noise, share=0.6).astype(np.float32)
    # With no smooth dim, adaptive has a coupling for each mode too, with its product and its Gram.
    adaptive = xtc.Adaptive(smooth=()), 3 + 6 * (STEPS + 1)
    cases = {"dalrtc": (xtc.DaLRTC(lam=65), 3), "adaptive": adaptive}
    for name, (method, products) in cases.items():
        compare(
            f"{name}, 256³",
            lambda method=method: iteration_time(cube, method, 6),
            lambda products=products: bare_products(products),
            rounds=3,
        )


def cases():
    for shape, method, iterations in CASES:
        gappy = gappy_and_truth(shape, (256, 256, 32))[0]
        yield f"{method.name}, {'×'.join(map(str, shape))}", gappy, (method, iterations)


def budget():
    header("an eighth of the tensor", "in memory")
    for case, gappy, run in cases():
        compare(
            case,
            lambda lazy=gappy, run=run: iteration_time(lazy, *run, memory=lazy.nbytes // 8),
            lambda lazy=gappy, run=run: iteration_time(lazy.values, *run),
        )


def growth():
    header("a tenth of the time for 2.43 GB", "0.24 GB")

    def timed(length):
        gappy = gappy_and_truth((length, length, 30))[0]
        return iteration_time(gappy, xtc.DaLRTC(rank=16), 8, memory="300MB") * (1423 / length) ** 2

    compare("dalrtc, under 300 MB", lambda: timed(4500), lambda: timed(1423))


def cluster(count, limit=None):
    limit = limit or f"{22 // count}GB"
    settings = {"threads_per_worker": 1, "memory_limit": limit, "silence_logs": 50}
    return Client(n_workers=count, host="127.0.0.1", dashboard_address="127.0.0.1:0", **settings)


def on_workers(count, gappy, run):
    with cluster(count):
        return iteration_time(gappy, *run)


def workers():
    header("one worker", "two workers")
    for case, gappy, run in cases():
        compare(
            case,
            lambda gappy=gappy, run=run: on_workers(1, gappy, run),
            lambda gappy=gappy, run=run: on_workers(2, gappy, run),
        )


def scheduler():
    """What the scheduler holds over 500 iterations. It shares its process with the client."""
    print("\n| iteration | tasks | memory |\n" + "| --- " * 3 + "|")

    def mark(iteration, _):
        if iteration in (5, 20, 100, 200, 300, 400, 500):
            tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
            print(f"| {iteration} | {tasks} | {psutil.Process().memory_info().rss / 1e6:.0f} MB |")

    gappy = gappy_and_truth((200, 200, 30), (100, 100, 30))[0]
    with mock.patch.object(Progress, "iterations", return_value=mark), cluster(2) as client:
        xtc.complete(gappy, method="dalrtc", max_iter=500, tol=0, progress=False)


def spill():
    """A tensor that is larger than all the workers' memory, from Zarr to Zarr."""
    gappy, truth = gappy_and_truth((3700, 3700, 30), (250, 250, 30))
    with tempfile.TemporaryDirectory() as folder:
        gappy.to_zarr(f"{folder}/in")
        with cluster(2, "800MB"):
            started, source = time.perf_counter(), xr.open_zarr(f"{folder}/in")
            options = {"method": xtc.DaLRTC(rank=16), "max_iter": 3, "tol": 0}
            result = source.dalrtc.complete(store=f"{folder}/out", **options)
            seconds = time.perf_counter() - started
        error = float(((result.value - truth) ** 2).where(gappy.isnull()).mean()) ** 0.5
    print(f"{gappy.nbytes / 1e9:.2f} GB on two 800 MB workers: {seconds:.0f} s, RMSE {error:.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", xtc.XtcWarning)  # of the rank cap
    for name in sys.argv[1:] or ("floor", "budget", "growth", "workers", "scheduler"):
        globals()[name]()
