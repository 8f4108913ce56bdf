"""Clusters that are short of memory, of workers or of xtc."""

import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xtc
from tests.data import hide, low_rank, stopped_at

SMALL = hide(low_rank((12, 10, 8)))
QUICK = {"method": "dalrtc", "max_iter": 2, "tol": 0}


@contextmanager
def cluster_of(count, **settings):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, **local, **settings)
    with cluster, Client(cluster) as client:
        yield client


def bytes_spilled(dask_worker):
    metrics = dask_worker.data.cumulative_metrics
    return dask_worker.local_directory, metrics.get(("disk-write", "bytes"), 0)


def test_small_workers_spill_each_to_its_own_folder_and_finish(small_workers, tmp_path):
    gappy = xr.DataArray(hide(low_rank((32, 640, 620))).astype("f4"), name="v")  # 51 MB
    gappy.to_zarr(tmp_path / "in", zarr_format=2, encoding={"v": {"chunks": (32, 160, 160)}})
    lazy = xr.open_zarr(tmp_path / "in").v
    assert lazy.dalrtc.plan(**QUICK).budget == lazy.dalrtc.plan(memory="50GB", **QUICK).budget < 4e8
    result = lazy.dalrtc.complete(memory="50GB", **QUICK)
    np.testing.assert_allclose(result, gappy.dalrtc.complete(**QUICK), atol=1e-3)
    folders, sizes = zip(*small_workers.run(bytes_spilled).values(), strict=True)
    assert len(set(folders)) == 2
    assert all(sizes)


@pytest.fixture(scope="module")
def small_workers():
    with cluster_of(2, memory_limit="600MB") as client:
        yield client


def test_a_budget_that_the_workers_cannot_meet_is_refused(small_workers):
    with pytest.raises(xtc.XtcError, match="more than the workers' memory limits"):
        xtc.complete(da.zeros((500, 500, 500), chunks=-1), memory="50GB", **QUICK)


@pytest.mark.parametrize("lacking", ["scheduler", "worker"])
def test_a_part_of_the_cluster_that_lacks_xtc_is_named(tmp_path, lacking):
    (tmp_path / "xtc.py").write_text("raise ModuleNotFoundError('No module named xtc', name='xtc')")
    with ExitStack() as stack:
        for part, options in ("scheduler", ["--port", "0"]), ("worker", ["--no-nanny"]):
            command = [sys.executable, "-m", "dask", part, *options, "--host", "127.0.0.1"]
            command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command += ["--scheduler-file", tmp_path / "address"]
            folder = tmp_path if part == lacking else tmp_path.parent
            process = stack.enter_context(subprocess.Popen(command, cwd=folder))
            stack.callback(process.kill)
        stack.enter_context(Client(scheduler_file=tmp_path / "address"))
        with pytest.raises(xtc.XtcError, match=f"the {lacking} .*cannot import xtc.*Install"):
            xtc.complete(da.from_array(SMALL), **QUICK)


def test_workers_that_pause_with_nothing_to_spill(small_workers):
    def hoard():
        import psutil

        sys.hoard = np.ones((520_000_000 - psutil.Process().memory_info().rss) // 8)

    def exhaust():
        small_workers.run(hoard)
        time.sleep(0.5)

    with (
        dask.config.set({"xtc.patience": 6}),
        stopped_at(1, exhaust),
        pytest.raises(xtc.XtcError, match=r"worker .* has paused.*higher memory_limit"),
    ):
        xtc.complete(da.from_array(SMALL), **QUICK)


def test_an_adaptive_cluster_retires_a_worker_and_the_run_goes_on(caplog):
    options, iterations = {"method": "dalrtc", "max_iter": 9, "tol": 0}, []

    def shrink():
        client.cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=1)
        while len(client.nthreads()) > 1:
            time.sleep(0.05)
        time.sleep(0.5)  # idle, as it would be during a long step on the client
        iterations.append(len(client.nthreads()))

    with cluster_of(2) as client, stopped_at(7, shrink):
        result = xtc.complete(da.from_array(SMALL, 6), **options).compute()
    np.testing.assert_allclose(result, xtc.complete(SMALL, **options), atol=1e-5)
    assert iterations == [1]
    assert "xtc lost a worker" not in caplog.text


def test_a_cluster_with_no_worker():
    with (
        cluster_of(0),
        dask.config.set({"xtc.patience": 0.5}),
        pytest.raises(xtc.XtcError, match=r"no worker for 0\.5 s"),
    ):
        xtc.complete(da.from_array(SMALL), **QUICK)
