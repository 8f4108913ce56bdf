"""Blocks on a cluster of single-threaded workers, Zarr to Zarr.

    python -m benchmarks.workers speed [FILE]    one worker, two, one killed, an adaptive cluster
    python -m benchmarks.workers overhead        the client's and scheduler's cost for a block

FILE is as for benchmarks.blocks.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import psutil
import xarray as xr
from distributed import Client

from benchmarks import tiled
from benchmarks.blocks import header, row, timed
from benchmarks.engines import cluster
from tests.data import stopped_after
from xtc.engine.blocks import passes
from xtc.engine.blocks.layout import Layout
from xtc.engine.blocks.runner import Runner
from xtc.engine.blocks.store import BlockStore
from xtc.engine.checkpoints import Journal
from xtc.system.location import Location

GIGABYTES = {"fast": 0.4, "normal": 0.25}


def kill_one(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def shrink_then_grow(client):
    adaptive = client.cluster.adapt(minimum=1, maximum=2)
    client.cluster.sync(adaptive.scale_down, list(client.cluster.workers)[:1])


def speed(path=None):
    truth, hidden = tiled.cube(path)
    header("effort", "size", "workers", "time", "beside two", "largest difference")
    runs = [("two", 2, 0, None), ("one", 1, 0, None)]
    mishaps = [
        ("two, one killed at 70%", 2, 0.7, kill_one),
        ("adaptive, one retired at 30%", 2, 0.3, shrink_then_grow),
    ]
    for effort, size in GIGABYTES.items():
        with tempfile.TemporaryDirectory() as folder:
            tiled.tiled(np.where(hidden, np.nan, truth), size).to_zarr(f"{folder}/in")
            gappy, first = xr.open_zarr(f"{folder}/in").value, None
            for name, *run in runs + mishaps * (effort == "fast"):
                filled, seconds = on_workers(gappy, effort, f"{folder}/{name}", *run)
                first = first or (filled, seconds)
                figures = f"{seconds:.1f} s", f"{seconds / first[1]:.2f}×"
                row(effort, f"{size} GB", name, *figures, float(abs(filled - first[0]).max()))


def on_workers(gappy, effort, store, count, share, mishap):
    with cluster(count) as client:
        gappy[:, :200, :200].dalrtc.complete(effort="fast", progress=False)  # imports xtc there
        with stopped_after(share, lambda: mishap(client)) if mishap else nullcontext():
            return timed(lambda: gappy.dalrtc.complete(effort=effort, store=store, progress=False))


class Trivial:
    def fit(self, block, data):
        return passes.Fit(None, None, data, np.zeros(data.shape, bool))

    def finish(self, estimate, context):
        return {}


@contextmanager
def own_processes(folder):
    """A client, and the scheduler's process, so that each one's time can be told apart."""
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:

        def start(*words):
            command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", "file"]
            env = os.environ | {"PYTHONPATH": os.getcwd()}
            process = subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return psutil.Process(process.pid)

        scheduler = start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder)
        while not Path(folder, "file").exists():
            time.sleep(0.2)
        client = stack.enter_context(
            Client(json.loads(Path(folder, "file").read_text())["address"])
        )
        client.wait_for_workers(2)
        yield scheduler


def overhead():
    """Blocks of a cube that is cut along all three dims, each with a record in a store."""
    from benchmarks.workers import Trivial  # by a name that the workers can import

    header("blocks", "in a task", "client", "scheduler", "client's memory", "scheduler's")
    with tempfile.TemporaryDirectory() as folder, own_processes(folder) as scheduler:
        both = psutil.Process(), scheduler
        for side, group in ((16, (1, 1, 1)), (32, (2, 2, 4)), (100, (2, 2, 4))):
            layout, name = Layout((20, 2 * side, 2 * side), (2, 2, 2), (1, 1, 1)), f"{side}{group}"
            empty = xr.DataArray(np.zeros(layout.shape, "f4"), name="value")
            empty.to_zarr(f"{folder}/{name}", encoding={"value": {"chunks": (20, 50, 50)}})
            data = xr.open_zarr(f"{folder}/{name}").value.data
            store = BlockStore(Journal(Location.of(f"{folder}/{name}-work")), {})
            job = passes.Pass(layout, Trivial(), group, ((1, 1, 1),), store)
            before, peaks = [sum(each.cpu_times()[:2]) for each in both], np.zeros(2)
            for number, _ in enumerate(passes.run(job, [data], Runner(data), None, int)):
                if not number % 1000:
                    peaks = np.maximum(peaks, [each.memory_info().rss for each in both])
            spent = np.subtract([sum(each.cpu_times()[:2]) for each in both], before) / layout.count
            costs = [f"{1e3 * seconds:.2f} ms" for seconds in spent]
            row(f"{layout.count:,}", np.prod(group), *costs, *(f"{n / 1e6:.0f} MB" for n in peaks))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of land, and of Zarr's own metadata
    name, *arguments = sys.argv[1:] or ["speed"]
    globals()[name](*arguments)
