"""`memory=`: the plan, and runs whose state lives on scratch."""

import gc
import re
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import hide, low_rank, smooth_field, stopped_at
from xtc.system.limits import memory_limit

GAPPY = xr.DataArray(
    hide(smooth_field((40, 160, 150))).astype("f4"), dims=("z", "y", "x"), name="v"
)
LAZY = GAPPY.chunk(z=1)
QUICK = {"max_iter": 3, "tol": 0}


@pytest.mark.parametrize(
    "method",
    [
        "dalrtc",
        xtc.DaLRTC(svd="randomized", lam=300, rank=150),
        xtc.Adaptive(stiffness=0.5, noise=0.5),
    ],
)
def test_the_budget_holds_and_does_not_change_the_answer(tmp_path, method):
    expected = GAPPY.dalrtc.complete(method=method, **QUICK)
    LAZY[:4, :20, :20].dalrtc.complete(method="dalrtc", store=tmp_path / "out", **QUICK)  # imports
    shutil.rmtree(tmp_path / "out")
    tracemalloc.start()
    result = LAZY.dalrtc.complete(method=method, memory="12MB", store=tmp_path / "out", **QUICK)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.dalrtc.report.engine == "out-of-core"
    assert peak < 12e6
    np.testing.assert_allclose(result, expected, atol=1e-3)
    gc.collect()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def open_in(folder):
    """The sizes of this process's files there, which have no names."""
    links = [link for link in Path("/proc/self/fd").iterdir() if link.exists()]
    files = [link.stat() for link in links if str(link.readlink()).startswith(str(folder))]
    return {file.st_ino: 512 * file.st_blocks for file in files}.values()


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
@pytest.mark.parametrize("method", ["dalrtc", xtc.Adaptive(noise=0.5, stiffness=0.5)])
def test_scratch_is_as_planned_and_lasts_as_long_as_a_lazy_result(tmp_path, method):
    options, sizes = {"method": method, "memory": "6MB", "scratch": tmp_path, **QUICK}, []
    with stopped_at(3, lambda: sizes.extend(open_in(tmp_path))):
        result = LAZY.dalrtc.complete(**options)
    assert 0.4 < sum(sizes) / LAZY.dalrtc.plan(**options).scratch_disk <= 1
    gc.collect()
    assert 1 <= sum(open_in(tmp_path)) / LAZY.nbytes < 1.2
    np.testing.assert_array_equal(result[3, ::-7, 5:90:4], result.values[3, ::-7, 5:90:4])
    del result
    gc.collect()
    assert not open_in(tmp_path)
    assert not any(tmp_path.iterdir())


def test_numpy_in_gives_numpy_out():
    result = GAPPY.to_dataset().dalrtc.complete(method="dalrtc", memory="20MB", **QUICK)
    assert (result.v.dalrtc.report.engine, result.chunks) == ("out-of-core", {})
    assert isinstance(
        xtc.complete(GAPPY.values, method="dalrtc", memory="20MB", **QUICK), np.ndarray
    )


@pytest.mark.parametrize("declared", [2, 4])
def test_classes_on_scratch(declared):
    classes = (LAZY > 0).where(LAZY.notnull()).assign_attrs(flag_values=range(declared))
    options = {"method": "adaptive", "max_iter": 1, "tol": 0}
    result = classes.dalrtc.complete(memory="20MB", **options)
    assert result.dalrtc.report.engine == "out-of-core"
    assert (result != classes.dalrtc.complete(**options)).mean() < 1e-4


def test_a_plan_reads_nothing():
    def fail(block):
        raise AssertionError("read")

    huge = xr.DataArray(
        da.empty((2000, 2000, 30), dtype="f4", chunks=200).map_blocks(fail, dtype="f4")
    )
    plan = huge.to_dataset(name="v").dalrtc.plan(memory="300MB")["v"]
    assert plan.peak_memory <= 300e6 < plan.scratch_disk
    assert "scratch disk" in repr(plan)
    assert huge.dalrtc.plan(memory="1TB").scratch_disk == 0


@pytest.mark.parametrize("array", [LAZY, GAPPY.chunk()])
def test_an_impossible_budget_is_refused_with_one_that_would_do(array):
    with pytest.raises(xtc.XtcError, match=r"'v'.*too small") as refusal:
        array.dalrtc.complete(method="dalrtc", memory="1MB")
    enough = re.search(r'memory="(\w+)"', str(refusal.value))[1]
    assert array.dalrtc.complete(method="dalrtc", memory=enough, max_iter=1, tol=0).notnull().all()


def test_too_little_disk_is_refused(tmp_path):
    rows = shutil.disk_usage(tmp_path).free // 40_000
    huge = xr.DataArray(da.empty((rows, 100, 100), dtype="f4", chunks=(2000, 100, 100)))
    with pytest.raises(xtc.XtcError, match=r"needs .* of scratch disk"):
        huge.dalrtc.plan(method="dalrtc", memory="8GB", scratch=tmp_path)


@pytest.mark.parametrize(
    "option", [{"memory": "lots"}, {"memory": -1}, {"memory": True}, {"scratch": "/no/such"}]
)
def test_bad_options(option):
    with pytest.raises(xtc.XtcError, match=f"{next(iter(option))}="):
        xtc.complete(hide(low_rank((6, 5))), **option)


@pytest.mark.parametrize(
    ("membership", "folder", "name"),
    [
        ("0::/job/step", "", "memory.max"),
        ("4:cpu,memory:/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, membership, folder, name):
    step = tmp_path / "sys/fs/cgroup" / folder / "job/step"
    files = {
        step / name: "max",
        step.parent / name: "123456789\n",
        step.parent.parent / name: "9" * 12,
    }
    for file, text in (files | {tmp_path / "proc/self/cgroup": membership}).items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert memory_limit(tmp_path) == 123456789


@pytest.mark.skipif(sys.platform == "win32", reason="has no resource limits")
def test_the_default_budget_keeps_within_rlimit_rss():
    code = (
        "import resource, numpy, xarray, xtc;"
        "resource.setrlimit(resource.RLIMIT_RSS, (10**9, 10**9));"
        "print(xarray.DataArray(numpy.eye(9)).dalrtc.plan().budget)"
    )
    assert 3e8 < int(subprocess.check_output([sys.executable, "-c", code])) < 6e8  # with libraries
