"""Two real worker processes."""

import gc
import pickle
import time
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import get_task_stream

import xtc
from tests import reference
from tests.data import blocks, hide, low_rank, rmse, smooth_field, stopped_at
from xtc.engine import grid, loop
from xtc.engine.session import open_engine
from xtc.system.progress import Progress


@pytest.mark.parametrize("svd", ["exact", "randomized"])
def test_agrees_with_the_transcription(client, small_tiles, svd):
    gappy = hide(blocks()[::2, ::2, ::2])
    result = xr.DataArray(da.from_array(gappy, (5, 16, 4)).persist()).dalrtc.complete(
        method=xtc.DaLRTC(lam=4, zeta=0.1, alpha=0.1, svd=svd),
        alphabet=range(1, 6),
        snap=False,
        max_iter=12,
        tol=0,
    )
    assert result.dalrtc.report.engine == "distributed"
    expected, _ = reference.dalrtc(gappy, 4, 12, range(1, 6), 0.1, 0.1)
    np.testing.assert_allclose(result, expected, atol=1e-6)


@pytest.mark.parametrize("window", [None, {1: 8}])
def test_adaptive_agrees_with_the_in_memory_engine(client, monkeypatch, window):
    monkeypatch.setattr(grid, "TILE_CELLS", 2000)  # or the whole fit would be one task
    gappy = hide(smooth_field((6, 16, 20)))
    options = {"method": xtc.Adaptive(stiffness=0.5, window=window), "max_iter": 3, "tol": 0}
    result = xtc.complete(da.from_array(gappy, 7), **options)
    np.testing.assert_allclose(result, xtc.complete(gappy, **options), atol=1e-3)


def scheduler_tasks(client):
    """Once the scheduler has heard of every future that was let go."""
    gc.collect()
    counts = [-1, -2]
    while len(set(counts[-3:])) > 1:
        time.sleep(0.1)
        counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    return counts[-1]


@pytest.mark.parametrize(("method", "iterations"), [("dalrtc", 10), ("adaptive", 6)])
def test_the_scheduler_forgets_old_iterations(client, monkeypatch, method, iterations):
    monkeypatch.setattr(grid, "TILE_CELLS", 1000)
    monkeypatch.setattr(loop, "LINEAGE", 2)
    gappy, remembered = da.from_array(hide(low_rank((12, 10, 8))), 6), {}

    def count(iteration, _):
        if iteration in (4, iterations):
            remembered[iteration] = scheduler_tasks(client)

    with mock.patch.object(Progress, "iterations", return_value=count):
        result = xtc.complete(gappy, method=method, max_iter=iterations, tol=0)
    assert remembered[iterations] <= remembered[4]
    assert np.isfinite(result.compute()).all()
    del result
    assert scheduler_tasks(client) == 0


def test_tiles_stay_on_the_workers(client, monkeypatch):
    gathered, gather = [], client.gather

    def spy(futures, **kwargs):
        gathered.append(values := gather(futures, **kwargs))
        return values

    truth = low_rank((40, 40, 40))
    gappy = da.from_array(hide(truth), 20).persist()
    with monkeypatch.context() as patch:
        patch.setattr(client, "gather", spy)
        result = xtc.complete(gappy, method="dalrtc", max_iter=11, tol=0)
    assert max(len(pickle.dumps(values)) for values in gathered) < truth.nbytes / 8
    assert all(client.has_what().values())
    assert np.isfinite(result.compute()).all()


def test_zarr_to_zarr(client, tmp_path):
    truth = low_rank((20, 18, 16), rank=2)
    gappy = hide(truth)
    dataset = xr.Dataset({"v": (("time", "y", "x"), gappy)}).chunk(time=5)
    dataset.to_zarr(tmp_path / "in.zarr", zarr_format=2)
    result = xr.open_zarr(tmp_path / "in.zarr").dalrtc.complete(store=tmp_path / "out.zarr")
    assert rmse(result.v, truth, gappy) < 0.01


def test_a_budget_cuts_smaller_tiles_and_leaves_nothing_behind(client):
    gappy = xr.DataArray(hide(smooth_field((20, 90, 80))).astype("f4"))
    options = {"method": "dalrtc", "max_iter": 2, "tol": 0}
    lazy, expected = gappy.chunk(dim_0=4), gappy.dalrtc.complete(**options)
    plan = lazy.dalrtc.plan(memory="4MB", **options)
    assert (plan.workers, plan.scratch_disk > 0) == (2, True)
    assert np.prod(list(map(len, plan.tiles))) > np.prod(list(map(len, lazy.dalrtc.plan().tiles)))
    result = lazy.dalrtc.complete(memory="4MB", **options)
    np.testing.assert_allclose(result, expected, atol=1e-3)
    del result
    assert scheduler_tasks(client) == 0


def test_dask_sees_the_operations_and_the_state(client):
    gappy, managed = da.from_array(hide(low_rank((40, 40, 40))).astype("f4"), 20), []

    def measure():
        managed.append(sum(client.nbytes(summary=False).values()))
        managed.append(sum(client.run(lambda dask_worker: dask_worker.state.nbytes).values()))

    with get_task_stream(client) as stream, stopped_at(2, measure):
        xtc.complete(gappy, method="dalrtc", max_iter=3, tol=0)
    names = {key_split(task["key"]) for task in stream.data}
    assert {"xtc_extrapolate", "xtc_joined_gram", "xtc_from_gram", "xtc_movement"} <= names
    assert min(managed) >= 3 * gappy.nbytes  # the data and two estimates


def fill_store(source):
    options = {"method": "dalrtc", "max_iter": 3, "tol": 0, "store": f"{source}-filled"}
    return xr.open_zarr(source).v.dalrtc.complete(**options).values


def test_complete_inside_more_tasks_than_there_are_threads(client, tmp_path):
    arrays = [xr.DataArray(hide(low_rank((8, 7, 6), seed=n)), name="v") for n in range(3)]
    for number, array in enumerate(arrays):
        array.chunk(4).to_zarr(tmp_path / str(number), zarr_format=2)
    futures = client.map(fill_store, [str(tmp_path / str(number)) for number in range(3)])
    for future, array in zip(futures, arrays, strict=True):
        expected = array.dalrtc.complete(method="dalrtc", max_iter=3, tol=0)
        np.testing.assert_allclose(future.result(timeout=60), expected, atol=1e-5)


def test_what_a_worker_cannot_reach_is_refused_at_the_start(client, tmp_path):
    gappy = da.from_array(hide(low_rank((8, 7, 6))), 4)
    with pytest.raises(xtc.XtcError, match=r"scratch=.*worker"):
        xtc.complete(gappy, scratch=tmp_path / "missing")
    # Each process has a memory file system of its own, like a disk that is not shared.
    with pytest.raises(xtc.XtcError, match=r"worker .* cannot see"):
        xtc.complete(gappy, store="memory://results/out")


def test_an_error_on_one_worker_reaches_the_caller(client):
    array = da.concatenate([da.eye(4), da.zeros((4, 4))])
    plan = xr.DataArray(array).dalrtc.plan()
    with pytest.raises(np.linalg.LinAlgError), open_engine(array, plan=plan) as engine:
        engine.compute(engine.reduce(np.linalg.inv, engine.load(array)))


@pytest.mark.parametrize(
    ("iteration", "is_stored", "message"),
    [(3, False, ""), (7, False, "from the start"), (3, True, "from its last checkpoint")],
)
def test_a_worker_is_lost(client, tmp_path, caplog, iteration, is_stored, message):
    """Dask recomputes what it still has the lineage of."""
    gappy, options = hide(low_rank((8, 7, 6))), {"method": "dalrtc", "max_iter": 8, "tol": 0}
    expected, lazy = xtc.complete(gappy, **options), xr.DataArray(gappy).chunk(4)

    def lose_the_tiles():
        client.amm.run_once()  # which drops the second copies
        scheduler_tasks(client)
        holdings = client.has_what()
        client.restart_workers([max(holdings, key=lambda worker: len(holdings[worker]))])

    # Or the cluster would close a worker that it finds missing for a second time.
    patient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"})
    with patient, stopped_at(iteration, lose_the_tiles):
        result = lazy.dalrtc.complete(store=tmp_path / "out" if is_stored else None, **options)
    np.testing.assert_allclose(result, expected, atol=1e-5)
    assert message in caplog.text
    assert ("xtc lost a worker" in caplog.text) == bool(message)
