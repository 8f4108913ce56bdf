"""Blocks on real worker processes, which come and go."""

import gc
import os
import signal
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream

from tests.data import blobs, in_blocks, smooth_field, stopped_after

TRUTH = smooth_field((6, 128, 192))
GAPS = blobs(TRUTH.shape, 0.3)
GAPS[2, 20:90, 30:120] = True
GAPPY = xr.DataArray(np.where(GAPS, np.nan, TRUTH).astype("f4"), dims=("time", "y", "x"), name="v")
RUN = {"method": in_blocks(16, 4)}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("source") / "in"
    GAPPY.to_zarr(path, encoding={"v": {"chunks": (6, 50, 50)}}, zarr_format=2)
    return xr.open_zarr(path).v


@pytest.fixture(scope="module")
def expected():
    return GAPPY.dalrtc.complete(**RUN)


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


def test_the_search_and_the_blocks_run_on_the_workers(client, source, small_blocks):
    options = {"effort": "fast", "interval": 0.9}
    with get_task_stream(client) as stream:
        result = (source.persist() + 0).dalrtc.complete(**options)
        time.sleep(0.6)  # for the workers' last reports
    names = {task["key"][0].split("-")[1] for task in stream.data if "xtc-" in task["key"][0]}
    assert {"examine", "sample", "trial", "fit", "write"} <= names
    assert (result.dalrtc.report.engine, result.chunks) == ("distributed", source.chunks)
    xr.testing.assert_equal(result.compute(), GAPPY.dalrtc.complete(**options))
    del result
    gc.collect()
    while client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
        time.sleep(0.05)


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_killed_worker_changes_nothing(client, source, expected, tmp_path, is_stored):
    client.wait_for_workers(2)
    with stopped_after(0.7, lambda: kill_a_worker(client)):
        result = source.dalrtc.complete(store=tmp_path / "out" if is_stored else None, **RUN)
    np.testing.assert_array_equal(result, expected)


def test_an_adaptive_cluster_that_shrinks_to_nothing_and_grows(source, expected, tmp_path):
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="200ms", target_duration="100ms")

        def scale_down():
            cluster.sync(cluster.scale_down, list(cluster.workers))

        with stopped_after(0.2, scale_down):
            result = source.dalrtc.complete(store=tmp_path / "out", **RUN)
        np.testing.assert_array_equal(result, expected)
        events = [
            message["action"] for _, message in client.get_events("all") if "action" in message
        ]
    assert "add-worker" in events[events.index("remove-worker") :]
