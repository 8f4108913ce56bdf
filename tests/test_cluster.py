"""Two real worker processes."""

import gc
import pickle
import time

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xtc
from tests import reference
from tests.data import blocks, hide, low_rank, rmse, smooth_field, stopped_at
from xtc.engine import station
from xtc.engine.session import open_engine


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
def test_adaptive_agrees_with_the_in_memory_engine(client, window):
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


def test_the_scheduler_forgets_old_iterations(client):
    gappy = da.from_array(hide(low_rank((12, 10, 8))), 6)
    remembered = []
    for max_iter in (2, 15):
        result = xtc.complete(gappy, method=xtc.DaLRTC(lam=0.1), max_iter=max_iter, tol=0)
        remembered.append(scheduler_tasks(client))
        assert np.isfinite(result.compute()).all()
        del result
    assert remembered[1] <= remembered[0]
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


def test_a_budget_puts_each_workers_tiles_on_its_own_scratch(client):
    gappy = xr.DataArray(hide(smooth_field((40, 90, 80))).astype("f4"))
    options = {"method": "adaptive", "max_iter": 2, "tol": 0}
    lazy, expected = gappy.chunk(dim_0=4), gappy.dalrtc.complete(**options)
    plan = lazy.dalrtc.plan(memory="8MB", **options)
    assert (plan.workers, plan.scratch_disk > 0) == (2, True)
    result = lazy.dalrtc.complete(memory="8MB", **options)
    gc.collect()
    np.testing.assert_allclose(result, expected, atol=1e-3)
    del result
    assert scheduler_tasks(client) == 0
    assert not any(client.run(lambda: len(station._stations)).values())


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


def test_workers_that_come_and_go(client, tmp_path, caplog):
    gappy, options = hide(low_rank((8, 7, 6))), {"method": "dalrtc", "max_iter": 6, "tol": 0}
    expected, lazy = xtc.complete(gappy, **options), xr.DataArray(gappy).chunk(4)
    with stopped_at(3, lambda: client.restart_workers([min(client.nthreads())])):
        np.testing.assert_allclose(lazy.dalrtc.complete(**options), expected, atol=1e-5)
    assert "from the start" in caplog.text
    client.cluster.scale(1)
    while len(client.nthreads()) > 1:
        time.sleep(0.05)
    with stopped_at(3, lambda: (client.cluster.scale(2), client.wait_for_workers(2))):
        result = lazy.dalrtc.complete(store=tmp_path / "out", **options)
    assert result.dalrtc.report.resumed == 3
    np.testing.assert_allclose(result, expected, atol=1e-5)
