"""The default on a large tensor, with the sizes that count as large made small."""

import json
import re
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtc
from tests.data import blobs, hide, in_blocks, low_rank, ratings, rmse, smooth_field
from xtc.blockwise import filling, verdict

pytestmark = pytest.mark.usefixtures("small_blocks")

DIMS = ("time", "y", "x")
TRUTH = smooth_field((12, 96, 128)) + np.random.default_rng(5).normal(0, 0.03, (12, 96, 128))
CLOUDS = blobs(TRUTH.shape, 0.35)
CLOUDY = xr.DataArray(np.where(CLOUDS, np.nan, TRUTH).astype("f4"), dims=DIMS, name="v")


def terrain(shape, width):
    field = gaussian_filter(np.random.default_rng(3).standard_normal(shape), width)
    return field / field.std()


def coverage(filled, truth, gaps):
    lower, upper = (filled[name].values for name in filled.coords if re.search("lower|upper", name))
    return np.mean(((lower <= truth) & (truth <= upper))[gaps])


def test_a_cube_is_filled_in_blocks_and_its_choice_replays():
    filled = CLOUDY.dalrtc.complete(interval=0.9)
    report, error = filled.dalrtc.report, rmse(filled, TRUTH, CLOUDY.values)
    assert (report.layout["kind"], report.layout["blocks"], report.converged) == ("blocks", 9, True)
    assert "9 blocks of 12×32×48" in repr(report)
    assert error < 1.1 * rmse(CLOUDY.dalrtc.complete(method="adaptive"), TRUTH, CLOUDY.values)
    assert report.holdout["error"] == pytest.approx(error, rel=0.4)
    assert 0.85 < coverage(filled, TRUTH, CLOUDS) < 0.97
    np.testing.assert_array_equal(filled.values[~CLOUDS], CLOUDY.values[~CLOUDS])
    again = CLOUDY.dalrtc.complete(method=json.dumps(report.choice))
    np.testing.assert_array_equal(again, filled)
    assert (again.dalrtc.report.choice, again.dalrtc.report.holdout) == (report.choice, None)
    smaller = CLOUDY[:7, :50, :70].dalrtc.complete(method=report.choice)
    assert smaller.dalrtc.report.layout["core"] == {"time": 7, "y": 32, "x": 48}


def test_a_choice_made_on_small_data_is_cut_to_suit_larger():
    choice = CLOUDY[:, :32, :40].dalrtc.complete(effort="fast").dalrtc.report.choice
    assert choice["blocks"]["core"] == {}
    larger = xr.concat([CLOUDY, CLOUDY], "x").dalrtc.complete(method=choice)
    assert larger.dalrtc.report.layout["blocks"] > 9


def test_chunks_threads_and_budget_change_nothing(tmp_path):
    expected = CLOUDY.dalrtc.complete(effort="fast")
    with dask.config.set(num_workers=1):
        first = CLOUDY.chunk(y=7, x=31).dalrtc.complete(effort="fast")
    second = CLOUDY.chunk(time=1).dalrtc.complete(effort="fast", memory="10MB")
    third = CLOUDY.dalrtc.complete(effort="fast", store=tmp_path / "out")
    for other in (first, second, third):
        assert other.dalrtc.report.choice == expected.dalrtc.report.choice
        np.testing.assert_array_equal(other, expected)
    assert (first.chunks, second.chunks[0]) == (CLOUDY.chunk(y=7, x=31).chunks, (1,) * 12)
    assert rmse(expected, TRUTH, CLOUDY.values) < 0.3


def steps_at(filled, gaps, columns):
    steps = np.abs(np.diff(filled, axis=-1))[..., columns]
    return steps[(gaps[..., 1:] & gaps[..., :-1])[..., columns]].mean()


def test_no_seams():
    borders = np.arange(32, 128, 32)[:, None] + np.arange(-1, 16)
    whole = CLOUDY.dalrtc.complete(method=in_blocks(128, iterations=8)).values
    faded, cropped = (
        CLOUDY.dalrtc.complete(method=in_blocks(32, halo, iterations=8)).values for halo in (16, 0)
    )
    for columns in borders.T:
        assert steps_at(faded, CLOUDS, columns) < 1.2 * steps_at(whole, CLOUDS, columns)
    assert steps_at(cropped, CLOUDS, borders[:, 0]) > 1.2 * steps_at(whole, CLOUDS, borders[:, 0])


def test_a_hole_wider_than_a_block_follows_the_coarse_fit():
    truth = terrain((320, 384), 45) + 0.05 * terrain((320, 384), 2)
    rows, columns = np.ogrid[:320, :384]
    holes = (np.hypot(rows - 170, columns - 150) < 80) | (np.hypot(rows - 60, columns - 300) < 25)
    gappy = xr.DataArray(np.where(holes, np.nan, truth), dims=("y", "x"))
    filled = gappy.dalrtc.complete(interval=0.9)
    choice, error = filled.dalrtc.report.choice, rmse(filled, truth, gappy.values)
    assert filled.dalrtc.report.layout["coarse"]
    whole = gappy.dalrtc.complete(method=xtc.Adaptive(smoothness=1, stiffness=0.9))
    assert error < rmse(whole, truth, gappy.values)
    alone = gappy.dalrtc.complete(method=choice | {"blocks": {"core": choice["blocks"]["core"]}})
    assert error < 0.7 * rmse(alone, truth, gappy.values)
    widths = (filled.upper - filled.lower).values
    assert widths[170, 150] > 5 * widths[170, 72]
    np.testing.assert_array_equal(gappy.dalrtc.complete(method=choice), filled)


def test_a_coarse_copy_is_itself_cut_into_blocks():
    truth = terrain((260, 300), 60)
    holes = np.hypot(*np.ogrid[-130:130, -150:150]) < 100
    gappy = xr.DataArray(np.where(holes, np.nan, truth), dims=("y", "x"))
    flat = in_blocks(32, smoothness=1, iterations=8)
    nested = flat | {"blocks": flat["blocks"] | {"coarse": in_blocks(16, smoothness=1)}}
    first, second = (gappy.dalrtc.complete(method=choice) for choice in (flat, nested))
    assert "coarse" in second.dalrtc.report.choice["blocks"]["coarse"]["blocks"]
    assert rmse(second, first.values, gappy.values) < 0.3 * rmse(first, truth, gappy.values)


def test_a_block_with_nothing_to_fill_is_copied(monkeypatch):
    gappy = CLOUDY.copy(data=TRUTH.astype("f4"))
    gappy[3, 12:20, 12:20] = np.nan
    fits, fit = [], filling.Fits
    monkeypatch.setattr(filling, "Fits", lambda *args: fits.append(1) or fit(*args))
    filled = gappy.dalrtc.complete(method=in_blocks() | {"blocks": {"core": {"y": 32, "x": 32}}})
    assert (len(fits), filled.dalrtc.report.layout["fitted"]) == (1, 1)
    assert "11 with nothing to fill" in repr(filled.dalrtc.report)
    np.testing.assert_allclose(filled, TRUTH, atol=0.5)


def test_blocks_that_are_constant_or_barely_seen():
    gappy = CLOUDY.copy()
    gappy[:, :48, :48] = gappy[:, :48, :48] * 0 + 2
    gappy[:, 56:, 80:] = np.nan
    gappy[5, 80, 110] = 1
    for settings in ({}, {"smoothness": 1, "stiffness": 1}, {"noise": 0.5, "offsets": True}):
        filled = gappy.dalrtc.complete(method=in_blocks(**settings), domain="all")
        assert abs(filled).max() < 10
        np.testing.assert_allclose(filled[:, :20, :20], 2, atol=0.2)


def test_four_dims_with_land_and_a_lost_day():
    truth = np.stack([TRUTH[:, :64] * (1 - 0.2 * n) + n for n in range(3)], 1)
    land = np.zeros((64, 128), bool)
    land[:40, :45] = True
    gaps = np.stack([np.roll(CLOUDS[:, :64], 40 * n, -1) for n in range(3)], 1)
    gaps[6] = True
    gappy = xr.DataArray(np.where(gaps | land, np.nan, truth), dims=("time", "z", "y", "x"))
    with pytest.warns(xtc.XtcWarning, match="land"):
        filled = gappy.dalrtc.complete(effort="fast")
    assert filled.dalrtc.report.layout["blocks"] > 1
    np.testing.assert_array_equal(filled.isnull(), np.broadcast_to(land, truth.shape))
    assert np.sqrt(np.mean((filled.values - truth)[gaps & ~land] ** 2)) < 0.3


def panel(longest):
    rng = np.random.default_rng(0)
    weather = gaussian_filter(rng.standard_normal((6000, 3)), (6, 0))
    truth = weather / weather.std() @ rng.normal(0.5, 0.5, (3, 24)) + rng.normal(0, 0.1, (6000, 24))
    gaps = np.zeros(truth.shape, bool)
    for station in range(24):
        for first in rng.integers(0, 6000, 6):
            gaps[first : first + rng.integers(longest), station] = True
    labels = [
        ("time", xr.date_range("2020", periods=6000, freq="h")),
        ("station", list("ABCDEFGHIJKLMNOPQRSTUVWX")),
    ]
    return truth, xr.DataArray(np.where(gaps, np.nan, truth), labels)


def test_a_long_panel_is_cut_along_time_and_keeps_max_gap():
    truth, gappy = panel(150)
    filled = gappy.chunk(time=700).dalrtc.complete(max_gap=100, effort="fast")
    assert filled.dalrtc.report.layout["core"]["station"] == 24
    whole = gappy.dalrtc.complete(max_gap=100, method="adaptive")
    np.testing.assert_array_equal(filled.isnull(), whole.isnull())
    assert filled.dalrtc.report.left_empty == whole.isnull().sum() > 0
    errors = [np.nanmean((each.values - truth) ** 2) ** 0.5 for each in (filled, whole)]
    assert errors[0] < 1.5 * errors[1]


def test_series_that_are_missing_for_longer_than_a_block_keep_the_whole_fit():
    _, gappy = panel(150)
    gappy[:3500, :6] = np.nan
    report = gappy.dalrtc.complete(effort="fast").dalrtc.report
    assert report.layout == {"kind": "whole", "reason": verdict.BLIND}
    assert "blocks" not in report.choice


def test_classes_with_confidence():
    truth = np.digitize(terrain((200, 260), 9), [-0.8, 0, 0.8]) * 7.0
    gaps = blobs((1, 200, 260), 0.4)[0]
    gaps[60:130, 90:170] = True
    gappy = xr.DataArray(np.where(gaps, np.nan, truth), dims=("y", "x"), name="v")
    filled = gappy.dalrtc.complete(alphabet="classes", interval=0.9)
    assert filled.dalrtc.report.layout["coarse"]
    assert set(np.unique(filled)) == {0, 7, 14, 21}
    wrong = (filled.values != truth)[gaps]
    whole = gappy.dalrtc.complete(alphabet="classes", method=xtc.Adaptive(smoothness=1))
    assert wrong.mean() < 1.1 * (whole.values != truth)[gaps].mean()
    chance = filled.v_confidence.values[gaps]
    assert chance[wrong].mean() < chance[~wrong].mean() - 0.1


def test_sparse_ratings_keep_the_whole_fit():
    truth = ratings()
    labels = [(dim, np.arange(n).astype(str)) for dim, n in zip("ab", truth.shape, strict=True)]
    gappy = xr.DataArray(hide(truth, 0.9), labels)
    filled = gappy.dalrtc.complete()
    assert f"the whole tensor, because {verdict.SPARSE}" in " ".join(
        repr(filled.dalrtc.report).split()
    )
    offsets = gappy.dalrtc.complete(method=xtc.Adaptive(noise=1, offsets=True))
    assert rmse(filled, truth, gappy.values) < 0.97 * rmse(offsets, truth, gappy.values)


def test_structure_that_only_the_whole_shows_keeps_the_whole_fit():
    truth = low_rank((256, 256), rank=30)
    gappy = xr.DataArray(hide(truth, 0.4))
    filled = gappy.dalrtc.complete()
    assert filled.dalrtc.report.layout == {"kind": "whole", "reason": verdict.GLOBAL}
    assert rmse(filled, truth, gappy.values) < 0.05


def test_low_rank_that_each_block_shows_stays_in_blocks():
    truth = low_rank((96, 96, 8), rank=2)
    filled = xr.DataArray(hide(truth)).dalrtc.complete()
    assert filled.dalrtc.report.layout["kind"] == "blocks"
    assert rmse(filled, truth, hide(truth)) < 0.01


def test_named_methods_and_old_choices_fit_the_whole_tensor():
    for method in ("dalrtc", {"name": "adaptive", "smoothness": 0.75}):
        report = CLOUDY.dalrtc.complete(method=method, max_iter=2, tol=0).dalrtc.report
        assert report.layout is None
        assert "blocks" not in report.choice


def test_limits_on_iterations_reach_the_blocks():
    def report(**options):
        found = CLOUDY[:, :40].dalrtc.complete(method=in_blocks(), **options).dalrtc.report
        return found.stop_reason, found.iterations

    assert report() == report(max_iter=50) == ("scheduled", 3)
    assert report(max_iter=5, tol=0) == ("max_iter", 5)
    assert report(tol=0.01)[0] == "converged"


def test_the_budget_holds(tmp_path):
    lazy = CLOUDY.chunk(y=32, x=32)
    lazy.dalrtc.complete(method=in_blocks(), store=tmp_path / "warm")
    tracemalloc.start()
    lazy.dalrtc.complete(method=in_blocks(), memory="4MB", store=tmp_path / "out")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6
    with pytest.raises(xtc.XtcError, match="too small for one block") as refusal:
        lazy.dalrtc.complete(method=in_blocks(), memory="1MB")
    enough = re.search(r'memory="(\w+)"', str(refusal.value))[1]
    assert lazy.dalrtc.complete(method=in_blocks(), memory=enough).notnull().all()


def test_a_budget_too_small_for_a_block_keeps_the_whole_fit(monkeypatch):
    monkeypatch.undo()
    cube = xr.DataArray(da.empty((300, 400, 400), dtype="f4", chunks=50), dims=DIMS)
    assert cube.dalrtc.plan(memory="1GB").passes == 1
    plan = cube.dalrtc.plan(memory="160MB")
    assert (plan.passes, plan.scratch_disk > cube.nbytes) == (7, True)


@pytest.mark.parametrize("shape", [(2500, 10_000, 10_000), (48, 72_000, 72_000), (500_000,) * 2])
def test_a_terabyte_is_planned_under_four_gigabytes(monkeypatch, tmp_path, shape):
    monkeypatch.undo()
    chunks = (48, 512, 512)[-len(shape) :]
    huge = xr.DataArray(da.empty(shape, dtype="f4", chunks=chunks), dims=DIMS[-len(shape) :])
    plan = huge.dalrtc.plan(memory="4GB", store=tmp_path / "out")
    assert plan.peak_memory <= 4e9
    assert plan.scratch_disk + plan.checkpoint_disk < 0.01 * huge.nbytes
    assert re.search(r"blocks +[\d,]{7,} of", repr(plan))
    assert huge.dalrtc.plan(memory="4GB").peak_memory <= 4e9


def test_fast_on_a_small_tensor_is_one_block(monkeypatch):
    monkeypatch.undo()
    filled = CLOUDY.dalrtc.complete(effort="fast")
    assert (filled.dalrtc.report.layout["blocks"], filled.dalrtc.report.iterations) == (1, 4)
    assert rmse(filled, TRUTH, CLOUDY.values) < 0.3
    assert np.isfinite(xtc.complete(hide(low_rank((5, 4)), 0.2), effort="fast")).all()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"effort": "slow"}, "effort='slow'"),
        ({"method": in_blocks(dims=["lat"])}, "'lat'"),
        ({"method": in_blocks(core=30)}, "power of 2 that divides"),
        ({"method": in_blocks(core=4)}, "halo"),
        ({"method": in_blocks(core=0)}, "core=0"),
        ({"method": {"name": "auto", "blocks": {"core": {}}}}, "not known"),
    ],
)
def test_bad_options(option, message):
    with pytest.raises(xtc.XtcError, match=message):
        CLOUDY.dalrtc.complete(**option)
