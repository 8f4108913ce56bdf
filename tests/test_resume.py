"""Checkpoints: what they save, and when they must not be used."""

import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import contents, hide, low_rank, smooth_field, stopped_at
from xtc.engine import records
from xtc.io import claim
from xtc.io.output import work_folder
from xtc.methods.adaptive.solver import AdaptiveSolver
from xtc.system.location import Location

GAPPY = xr.DataArray(hide(smooth_field((12, 20, 16))), dims=("z", "y", "x"), name="v")
STORED = Path(__file__).parent / "stored"
RUN = {"method": "dalrtc", "max_iter": 20, "tol": 0}


def interrupted(data, iteration, **options):
    with stopped_at(iteration), pytest.raises(KeyboardInterrupt) as stop:
        data.dalrtc.complete(**options)
    return stop.value


@pytest.mark.parametrize(
    "method",
    [
        "dalrtc",
        xtc.DaLRTC(lam=3, svd="randomized"),
        xtc.Adaptive(stiffness=0.5, noise=0.3, offsets=True),
    ],
)
def test_a_resumed_run_gives_the_uninterrupted_result(tmp_path, method):
    options = RUN | {"method": method, "store": tmp_path / "out"}
    stop = interrupted(GAPPY, 14, **options)
    assert "same command" in stop.__notes__[0]
    assert not (tmp_path / "out").exists()
    result, expected = (
        GAPPY.dalrtc.complete(**options | change) for change in ({}, {"store": None})
    )
    np.testing.assert_allclose(result, expected, atol=1e-5)
    assert result.dalrtc.report.resumed == 12
    assert result.dalrtc.report.history == pytest.approx(expected.dalrtc.report.history, rel=1e-3)
    assert os.listdir(tmp_path) == ["out"]


def test_other_chunks_and_tiles_use_the_checkpoint(tmp_path, request):
    options = RUN | {"method": xtc.DaLRTC(lam=3)}  # in float64
    interrupted(GAPPY, 9, store=tmp_path / "out", **options)
    request.getfixturevalue("small_tiles")
    result = GAPPY.chunk(y=7, x=5).dalrtc.complete(store=tmp_path / "out", **options)
    assert result.dalrtc.report.resumed == 8
    np.testing.assert_allclose(result, GAPPY.dalrtc.complete(**options), atol=1e-9)


def swapped(array):
    """Two observed cells change places, which leaves every statistic as it was."""
    values = array.values.copy()
    first, second = np.flatnonzero(values == values)[:2]
    values.flat[[first, second]] = values.flat[[second, first]]
    return array.copy(data=values)


@pytest.mark.parametrize(
    ("data", "change"),
    [
        (swapped(GAPPY), {}),
        (GAPPY.assign_coords(y=np.arange(20) ** 2), {}),
        (GAPPY, {"mask": GAPPY > -2}),
        (GAPPY, {"domain": GAPPY.x > 0}),
        (GAPPY, {"method": xtc.DaLRTC(weights=(1, 1, 2))}),
        (GAPPY, {"seed": 1}),
        (GAPPY, {"max_iter": 21}),
    ],
)
def test_other_data_or_settings_begin_again(tmp_path, data, change):
    interrupted(GAPPY, 9, store=tmp_path / "out", **RUN)
    assert data.dalrtc.complete(store=tmp_path / "out", **RUN | change).dalrtc.report.resumed == 0


def test_the_search_and_finished_variables_are_not_run_again(tmp_path, monkeypatch):
    dataset = xr.Dataset({"a": GAPPY, "b": hide(low_rank(GAPPY.shape)) + 0 * GAPPY})
    steps, step = [], AdaptiveSolver.step
    monkeypatch.setattr(AdaptiveSolver, "step", lambda *args: steps.append(1) or step(*args))
    options = {"max_iter": 4, "tol": 0, "interval": 0.8, "progress": False}
    expected, whole = dataset.dalrtc.complete(**options), len(steps)

    def fail_late(*args):
        if len(steps) >= 1.8 * whole:
            raise KeyboardInterrupt
        return steps.append(1) or step(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(AdaptiveSolver, "step", fail_late)
        dataset.dalrtc.complete(store=tmp_path / "out", **options)
    result = dataset.dalrtc.complete(store=tmp_path / "out", **options)
    assert len(steps) <= 2.1 * whole
    xr.testing.assert_allclose(result, expected, atol=1e-4)


@pytest.mark.parametrize("pattern", ["record.npz", "0"])
@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:200] + bytes(9) + b[209:]])
def test_a_damaged_checkpoint_is_not_used(tmp_path, pattern, damage):
    interrupted(GAPPY, 9, store=tmp_path / "out", **RUN)
    file = next(tmp_path.rglob(pattern))
    file.write_bytes(damage(file.read_bytes()))
    with pytest.warns(xtc.XtcWarning, match="damaged"):
        result = GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN)
    np.testing.assert_array_equal(result, GAPPY.dalrtc.complete(**RUN))


def test_a_checkpoint_from_a_later_release_is_left_alone(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(records, "VERSION", 2)
        interrupted(GAPPY, 9, store=tmp_path / "out", **RUN)
    before = contents(tmp_path)
    with pytest.raises(xtc.XtcError, match="Upgrade xtc"):
        GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("method", ["dalrtc", "adaptive"])
def test_format_1_still_resumes(tmp_path, method):
    """The archives hold the work folders of these calls, interrupted at iteration 4."""
    shutil.unpack_archive(STORED / f"checkpoint-1-{method}.zip", tmp_path)
    values = np.arange(120.0).reshape(6, 5, 4) % 11
    gappy = xr.DataArray(np.where(values == 3, np.nan, values), name="v")
    options = {"method": method, "max_iter": 6, "tol": 0}
    result = gappy.dalrtc.complete(store=tmp_path / "out", **options)
    assert result.dalrtc.report.resumed == 3
    np.testing.assert_allclose(result, gappy.dalrtc.complete(**options), atol=1e-2)


def test_a_second_run_on_one_output_is_refused(tmp_path):
    refusals = []

    def second():
        with pytest.raises(xtc.XtcError, match="another run is writing") as refusal:
            GAPPY.dalrtc.complete(store=tmp_path / "out", overwrite=True, **RUN)
        refusals.append(refusal)

    with stopped_at(5, second):
        result = GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN)
    assert refusals
    np.testing.assert_array_equal(result, GAPPY.dalrtc.complete(**RUN))


@pytest.mark.parametrize("is_alive", [True, False])
def test_a_claim_from_another_machine_holds_while_it_changes(tmp_path, monkeypatch, is_alive):
    monkeypatch.setattr(claim, "HEARTBEAT", 0.05)
    monkeypatch.setattr(claim, "SILENCE", 30 if is_alive else 0.2)
    file = work_folder(tmp_path / "out") / "claim-1"
    file.write(b'{"host": "elsewhere"}')
    if is_alive:
        threading.Timer(0.5, file.write, [b'{"host": "elsewhere", "time": 2}']).start()
        with pytest.raises(xtc.XtcError, match="another run"):
            GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN)
    else:
        assert GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN).notnull().all()


def test_a_run_that_was_given_up_for_dead_writes_no_output(tmp_path):
    usurper = work_folder(tmp_path / "out") / "claim-2"
    with stopped_at(5, lambda: usurper.write(b"")), pytest.raises(xtc.XtcError, match="another"):
        GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN)
    assert usurper.exists()
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_an_interrupted_move_loses_neither_result(tmp_path, monkeypatch, renames):
    out, done, rename = tmp_path / "out", [], os.rename
    old = (2 * GAPPY).dalrtc.complete(store=out, **RUN).load()

    def interrupt(*paths):
        if len(done) != renames:
            rename(*paths)
        done.append(paths)
        if len(done) == min(renames + 1, 2):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(os, "rename", interrupt)
        GAPPY.dalrtc.complete(store=out, overwrite=True, **RUN)
    new = GAPPY.dalrtc.complete(**RUN)
    np.testing.assert_array_equal(xr.open_zarr(out).v, new if renames == 2 else old)
    result = GAPPY.dalrtc.complete(store=out, overwrite=renames < 2, **RUN)
    assert result.dalrtc.report.resumed == 20
    assert os.listdir(tmp_path) == ["out"]


def test_no_room_for_checkpoints_is_a_warning(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=GAPPY.nbytes)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(Location, "write", lambda self, _: self.name == "moving" or 1 / 0)
    with pytest.warns(xtc.XtcWarning, match="no room for checkpoints"):
        assert GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN).notnull().all()


def test_a_report_of_format_1_reads_and_its_choice_replays():
    """The file holds the report and the fill of the default call on this array."""
    stored = json.loads((STORED / "report-1.json").read_text())
    report = xr.DataArray(0, attrs={"xtc_report": stored["report"]}).dalrtc.report
    assert (report.method, report.layout, report.holdout["metric"]) == ("auto", None, "rmse")
    assert "converged after" in repr(report)
    again = GAPPY[:5].dalrtc.complete(method=report.choice)
    np.testing.assert_allclose(again[0, 0], stored["first_row"], atol=1e-3)
