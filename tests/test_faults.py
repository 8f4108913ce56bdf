"""Real processes, killed at seeded random moments. XTC_KILLS=50 makes it the long run."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest
import xarray as xr

from tests.data import contents, hide, in_blocks, smooth_field

KILLS = int(os.environ.get("XTC_KILLS", 3))
GAPPY = xr.DataArray(hide(smooth_field((20, 60, 50))), dims=("z", "y", "x"), name="v")
ITERATIONS = {"dalrtc": 60, "adaptive": 12, "auto": 3}
BLOCKS = json.dumps(in_blocks(12, 4))


class Run:
    def __init__(self, folder, method, *options, memory="1GB"):
        self.folder = folder
        self.keywords = {
            "method": method,
            "max_iter": ITERATIONS.get(method, 12),
            "tol": 0,
            "memory": memory,
        }
        self.out, self.work = folder / "out", folder / "out.xtc-work"
        GAPPY.chunk(z=7).to_zarr(folder / "in", zarr_format=2)
        self.input = contents(folder / "in")
        limits = "--max-iter", str(self.keywords["max_iter"]), "--tol", "0", "--memory", memory
        self.command = [sys.executable, "-m", "xtc", "complete", "in", "out", "--json"]
        self.command += ["--method", method, *limits, *options]

    def start(self, **settings):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(self.command, cwd=self.folder, **pipes, **settings)

    def wait_for(self, pattern, process):
        while process.poll() is None:
            try:
                if any(self.work.rglob(pattern)):
                    return
            except FileNotFoundError:  # an old checkpoint, going as we look
                pass
            time.sleep(0.005)

    def finish(self, process=None):
        out, err = (process or self.start()).communicate(timeout=120)
        assert out, err
        self.check()
        assert sorted(os.listdir(self.folder)) == ["in", "out"]
        return json.loads(out)["v"], err

    def check(self):
        expected = xr.open_zarr(self.folder / "in").v.dalrtc.complete(**self.keywords)
        np.testing.assert_array_equal(xr.open_zarr(self.out).v, expected)
        assert contents(self.folder / "in") == self.input


@pytest.mark.parametrize("seed", range(KILLS))
def test_sigkill(tmp_path, seed):
    method, memory = list(ITERATIONS)[seed % 3], "2MB" if seed % 6 in (0, 4) else "1GB"
    kill_and_finish(Run(tmp_path, method, "--overwrite", memory=memory), seed)


@pytest.mark.parametrize("seed", range(KILLS))
def test_sigkill_in_blocks(tmp_path, seed):
    kill_and_finish(Run(tmp_path, BLOCKS, "--overwrite", memory=("1GB", "3MB")[seed % 2]), seed)


def kill_and_finish(run, seed):
    rng = np.random.default_rng(seed)
    process = run.start()
    # From the start of the work, or from the start of the write, which is short beside it.
    stage, span = ("claim-*", 1.5) if rng.random() < 0.7 else ("result-*", 0.15)
    run.wait_for(stage, process)
    time.sleep(span * rng.random())
    process.kill()
    process.communicate()
    if run.out.exists():
        run.check()
    run.finish()


# Updates a copy to count the writes to a store, and dies at some share of those to the real one.
UPDATE = """
import os, shutil, signal, sys
import xarray as xr, xtc

writes = {"spared": 0, "out": 0}

def count(event, args):
    is_write = event == "os.rename" or (event == "open" and args[2] & (os.O_WRONLY | os.O_RDWR))
    for store in writes if is_write else ():
        writes[store] += f"{os.sep}{store}{os.sep}" in str(args[0])
    if is_write and writes["out"] > float(sys.argv[1]) * writes["spared"]:
        os.kill(os.getpid(), signal.SIGKILL)

shutil.copytree("out", "spared")
sys.addaudithook(count)
for store in writes:
    xr.open_zarr("in").dalrtc.complete(store=store, update=True)
"""


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(KILLS))
def test_sigkill_in_an_update(tmp_path, seed):
    """The kill comes at one of the writes to the store itself, since no other moment can harm."""
    gappy, out = GAPPY.rename(z="time").to_dataset().isel(y=slice(20)), tmp_path / "out"
    gappy.chunk(time=7, x=25).to_zarr(tmp_path / "in", zarr_format=2 + seed % 2)
    gappy = xr.open_zarr(tmp_path / "in")
    run = {"method": {"name": "adaptive", "iterations": 2}, "interval": 0.9, "update": True}
    old = gappy.isel(time=slice(13)).dalrtc.complete(store=out, **run).load()
    share = np.random.default_rng(seed).random() if seed else 0.99
    done = subprocess.run([sys.executable, "-W", "ignore", "-c", UPDATE, str(share)], cwd=tmp_path)
    assert done.returncode == -signal.SIGKILL
    expected, left = xr.open_zarr(tmp_path / "spared"), xr.open_zarr(out)
    if left.sizes["time"] == 13:
        xr.testing.assert_identical(left, old)
    else:
        xr.testing.assert_equal(left, expected)
    xr.testing.assert_equal(gappy.dalrtc.complete(store=out, **run), expected)
    xr.testing.assert_equal(xr.open_zarr(out, consolidated=False), expected)
    assert xr.open_zarr(out).v.dalrtc.report.filled == int(gappy.v.isnull().sum())
    assert sorted(os.listdir(tmp_path)) == ["in", "out", "spared"]


def test_ctrl_c(tmp_path):
    run = Run(tmp_path, "dalrtc")
    process = run.start(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler))
    run.wait_for("record.npz", process)
    process.send_signal(signal.SIGINT)
    assert re.fullmatch("Interrupted. .*same command.*\n", process.communicate()[1])
    assert process.returncode == 130
    assert run.finish()[0]["resumed"]


def test_a_failed_write(tmp_path):
    """The system refuses files over a size: a checkpoint's tiles pass, and the output's do not."""
    run, limit = Run(tmp_path, "dalrtc"), (130_000, 130_000)
    process = run.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit))
    assert re.fullmatch("error: writing .*free space.*same command.*\n", process.communicate()[1])
    assert not run.out.exists()
    assert run.finish()[0]["resumed"] == 60


def test_a_worker_of_a_real_cluster_is_killed(tmp_path, tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:

        def dask(*words):
            command = [sys.executable, "-m", "dask", *words, *local, "--scheduler-file", "file"]
            process = subprocess.Popen(command, cwd=home, stderr=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        dask("scheduler", "--port", "0")
        options = "--no-nanny", "--nthreads", "1", "--local-directory", home
        workers = [dask("worker", *options) for _ in range(2)]
        for worker in workers:
            next(line for line in worker.stderr if "Registered to" in line)
        address = json.loads((home / "file").read_text())["address"]
        run = Run(tmp_path, "dalrtc", "--scheduler", address)
        run.wait_for("record.npz", process := run.start())
        workers[0].kill()
        report, messages = run.finish(process)
    assert report["engine"] == "distributed"
    # Unless the other worker had a copy of every tile.
    assert (report["resumed"] > 0) == ("lost a worker" in messages)
