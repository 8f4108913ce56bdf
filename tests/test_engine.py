import math
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
import rich.progress
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import xtc
from tests.data import hide, in_blocks, low_rank
from xtc.engine import grid
from xtc.engine.session import open_engine
from xtc.system import process
from xtc.view.progress import iterations_left


class Spy(Callback):
    """Records the size of each graph, and the largest array that any task returns."""

    def __init__(self):
        self.graphs, self.largest = [], 0

    def _start(self, graph):
        self.graphs.append(len(graph))

    def _posttask(self, key, result, *_):
        self.largest = max(self.largest, getattr(result, "size", 0))


@pytest.mark.parametrize("svd", ["exact", "randomized"])
def test_graphs_do_not_grow_and_no_task_gathers_the_tensor(svd):
    gappy = da.from_array(hide(low_rank((20, 18, 40))), 10)
    method = xtc.DaLRTC(lam=0.01, svd=svd)
    with Spy() as short:
        first = xtc.complete(gappy, method=method, max_iter=3, tol=0)
    with Spy() as long:
        second = xtc.complete(gappy, method=method, max_iter=30, tol=0)
    assert max(long.graphs) == max(short.graphs)
    assert len(long.graphs) - len(short.graphs) == 2 * 27  # two sweeps an iteration
    assert len(second.dask) == len(first.dask)
    assert 0 < long.largest <= 0.6 * gappy.size
    assert second.chunks == gappy.chunks


def test_the_source_is_not_read_again_each_iteration():
    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    gappy = da.from_array(hide(low_rank((12, 10, 8))), (6, 10, 8))
    xtc.complete(
        gappy.map_blocks(read, meta=np.empty(0)), method="dalrtc", max_iter=10, tol=0
    ).compute()
    assert len(reads) == 3 * gappy.npartitions  # to check it, to load it, and to merge the fill


def test_the_configured_scheduler_is_used():
    calls = []

    def get(graph, keys, **kwargs):
        calls.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=get):
        xtc.complete(
            da.from_array(hide(low_rank((8, 7, 6))), 4), method="dalrtc", max_iter=5, tol=0
        )
    assert len(calls) > 10


def blas_threads(*_):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize("array", [np.ones((400, 400)), da.ones((400, 400))])
def test_tasks_get_one_blas_thread_and_the_user_gets_theirs_back(array):
    with threadpool_limits(2):
        with open_engine(array) as engine:
            task = engine.reduce(blas_threads, engine.load(array), by=np.maximum)
            assert engine.compute(task) == [1]
        assert blas_threads() == 2


def test_an_error_in_a_task_reaches_the_caller():
    array = np.zeros((400, 400))
    with open_engine(array) as engine, pytest.raises(np.linalg.LinAlgError):
        engine.compute(engine.reduce(np.linalg.inv, engine.load(array)))


@given(shape=st.lists(st.integers(1, 3000), min_size=2, max_size=3), pieces=st.integers(1, 16))
def test_tiles_cover_the_tensor_and_stay_small(shape, pieces):
    chunks = grid.plan_chunks(tuple(shape), pieces)
    assert list(map(sum, chunks)) == shape
    assert min(map(min, chunks)) >= 1
    assert math.prod(map(max, chunks)) <= 2 * grid.TILE_CELLS
    assert math.prod(map(len, chunks)) >= min(pieces, math.prod(shape))


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_bar(capsys, progress):
    xtc.complete(hide(low_rank((8, 7, 6))), method="adaptive", max_iter=4, tol=0, progress=progress)
    out, err = capsys.readouterr()
    assert not out
    assert (err.count("\n"), "done" in err) == (1, True) if progress else not err


@pytest.mark.parametrize("method", ["auto", "dalrtc", in_blocks(4, 2)], ids=str)
def test_one_bar_names_each_stage_and_is_full_only_at_the_end(monkeypatch, method):
    shown, update = [], rich.progress.Progress.update

    def spy(bar, task, **changes):
        update(bar, task, **changes)
        shown.append((id(bar), bar.tasks[0].completed, bar.tasks[0].fields["status"]))

    monkeypatch.setattr(rich.progress.Progress, "update", spy)
    data = {name: (("z", "y", "x"), hide(low_rank((8, 7, 6), 1), 0.2)) for name in "ab"}
    with warnings.catch_warnings(action="ignore"):
        xr.Dataset(data).dalrtc.complete(method=method, progress=True)
    bars, shares, stages = zip(*shown, strict=True)
    assert (len(set(bars)), list(shares)) == (1, sorted(shares))
    assert shares[-2] < shares[-1] == 1
    assert any(stage.startswith("filling") for stage in stages)
    assert ("trying models" in stages) == (method == "auto")
    assert not any("0:00:00" in stage for stage in stages)


def test_time_left_follows_the_fall_of_the_change():
    halving = [2.0**-n for n in range(15)]
    assert iterations_left(halving, 500, 1.1 * 2.0**-20) == 6
    assert iterations_left(halving, 17, 2.0**-20) == 2
    assert iterations_left([1.0] * 15, 500, 1e-4) == 485


def test_runs_that_overlap_on_two_threads_give_blas_its_threads_back():
    first, second = process.tuned(), process.tuned()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        for library in ThreadpoolController().select(user_api="blas").lib_controllers:
            process._set_threads(library, 2)  # lets the pool in
        pool.submit(first.__enter__).result()
        second.__enter__()
        pool.submit(first.__exit__, None, None, None).result()
        assert blas_threads() == 1
        second.__exit__(None, None, None)
        assert blas_threads() == 2


@pytest.mark.skipif(sys.platform == "win32", reason="has no resource limits")
def test_a_compiler_cache_that_cannot_be_written_is_no_error(tmp_path):
    code = (
        "import resource, numpy; from xtc.kernels import vectors;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10));"
        "print(vectors.dot(numpy.ones(3), numpy.ones(3)))"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert float(subprocess.check_output([sys.executable, "-c", code], env=environment)) == 3
