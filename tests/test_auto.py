"""The search, its hold-out, and the intervals that come from it."""

import json

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import distance_transform_edt

import xtc
from tests.data import blobs, counts, hide, low_rank, ratings, rmse, smooth_field
from xtc.tuning import hiding, samples, trial

DIMS = ("time", "y", "x")
TRUTH = smooth_field((16, 40, 48)) + np.random.default_rng(5).normal(0, 0.03, (16, 40, 48))
CLOUDS = blobs(TRUTH.shape, 0.35)
CLOUDY = xr.DataArray(np.where(CLOUDS, np.nan, TRUTH), dims=DIMS, name="v", attrs={"units": "K"})


@pytest.fixture(scope="module")
def filled():
    return CLOUDY.dalrtc.complete(interval=0.9)


def test_beats_interpolation_and_the_paper_and_knows_its_error(filled):
    error, holdout = rmse(filled, TRUTH, CLOUDY.values), filled.dalrtc.report.holdout
    assert error < rmse(CLOUDY.dalrtc.complete(method="dalrtc"), TRUTH, CLOUDY.values)
    assert holdout["error"] == pytest.approx(error, rel=0.25)
    assert holdout["error"] < holdout["baseline_error"]
    assert "linear interpolation along" in repr(filled.dalrtc.report)


def test_intervals_cover_and_widen_with_depth(filled):
    lower, upper = filled.v_lower.values, filled.v_upper.values
    assert 0.85 < np.mean(((lower <= TRUTH) & (upper >= TRUTH))[CLOUDS]) < 0.95
    depth = np.stack([distance_transform_edt(layer) for layer in CLOUDS])
    assert (upper - lower)[depth > 4].mean() > 1.3 * (upper - lower)[depth == 1].mean()
    np.testing.assert_array_equal(lower[~CLOUDS], TRUTH[~CLOUDS])
    np.testing.assert_array_equal(upper[~CLOUDS], TRUTH[~CLOUDS])
    assert filled.v_lower.attrs["units"] == "K"


def test_the_choice_replays_without_a_search(filled):
    choice = filled.dalrtc.report.choice
    for method in (choice, json.dumps(choice)):
        again = CLOUDY.dalrtc.complete(method=method)
        np.testing.assert_array_equal(again, filled)
        assert (again.dalrtc.report.holdout, again.dalrtc.report.choice) == (None, choice)


def test_a_blend_is_the_weighted_mean_of_its_members():
    members = [{"name": "adaptive", "smoothness": 1}, {"name": "dalrtc"}]
    blend = {"name": "blend", "members": [{"weight": 3, **members[0]}, {"weight": 1, **members[1]}]}
    first, second, mixed = (
        CLOUDY.dalrtc.complete(method=m, max_iter=4, tol=0) for m in (*members, blend)
    )
    np.testing.assert_allclose(mixed, 0.75 * first + 0.25 * second, atol=1e-5)


def test_chunks_and_cores_do_not_matter(filled):
    first = CLOUDY.chunk(time=1).dalrtc.complete(interval=0.9)
    with dask.config.set(num_workers=1):
        second = CLOUDY.chunk(y=7, x=31).dalrtc.complete(interval=0.9)
    assert first.dalrtc.report.choice == second.dalrtc.report.choice == filled.dalrtc.report.choice
    assert second.v_upper.chunks == second.chunks
    for other in (second, filled):
        np.testing.assert_allclose(first, other, atol=1e-3)
        np.testing.assert_allclose(first.v_upper, other.v_upper, atol=1e-3)


def test_intervals_for_any_method_and_through_a_store(tmp_path):
    dataset = CLOUDY.to_dataset().chunk(time=8)
    wanted = xr.DataArray(np.arange(48) < 40, dims="x")
    stored = dataset.dalrtc.complete(
        method="adaptive", interval=0.5, domain=wanted, store=tmp_path / "o"
    )
    assert list(stored) == ["v", "v_lower", "v_upper"]
    inside = CLOUDS & wanted.values
    assert (
        0.4 < ((stored.v_lower <= TRUTH) & (stored.v_upper >= TRUTH)).values[inside].mean() < 0.62
    )
    np.testing.assert_array_equal(stored.v_lower.isnull(), stored.v.isnull())
    assert list(stored.dalrtc.complete(method="adaptive", max_iter=1, tol=0)) == ["v"]


def test_large_data_is_searched_on_samples(monkeypatch):
    monkeypatch.setattr(samples, "WHOLE_CELLS", 10_000)
    monkeypatch.setattr(samples, "BOX_CELLS", 6_000)
    monkeypatch.setattr(trial, "SPARE_TENSOR", 20_000)
    monkeypatch.setattr(trial, "SPARE_CELLS", 10_000)
    monkeypatch.setattr(samples, "LEAST_OBSERVED", 100)
    truth = smooth_field((8, 150, 150))
    gappy = truth.copy()
    gappy[:, 90:, 90:] = hide(truth[:, 90:, 90:])
    seen = ~np.isnan(gappy)
    boxes = samples.choose_boxes(seen, ~seen, seen.sum(), 1, np.random.default_rng(0))
    assert sum(gappy[box].size for box in boxes) <= gappy.size / 12
    assert all(np.isnan(gappy[box]).any() for box in boxes)
    filled = xr.DataArray(gappy, dims=DIMS).dalrtc.complete()
    assert filled.dalrtc.report.holdout["cells"] < 0.02 * gappy.size
    assert rmse(filled, truth, gappy) < 0.02


def test_exact_low_rank():
    truth = low_rank((24, 20, 16), rank=2)
    gappy = hide(truth, 0.6)
    assert rmse(xtc.complete(gappy), truth, gappy) < 0.005


def test_counts_get_the_pull():
    truth = counts()
    assert np.mean(xtc.complete(hide(truth, 0.8), alphabet=range(20)) != truth) < 0.005


def test_ratings_get_the_noisy_model():
    truth = ratings()
    gappy = hide(truth, 0.9)
    filled = xtc.complete(gappy, alphabet=range(1, 6), snap=False)
    offsets = xtc.complete(gappy, method=xtc.Adaptive(noise=1, offsets=True))
    assert rmse(filled, truth, gappy) < 0.97 * rmse(offsets, truth, gappy)


def test_it_warns_when_it_cannot_beat_the_baseline():
    noise = hide(np.random.default_rng(0).standard_normal((30, 30, 10)))
    with pytest.warns(xtc.XtcWarning, match="no better than the mean"):
        assert abs(xtc.complete(noise)[np.isnan(noise)]).mean() < 0.1


def test_too_little_data_for_a_hold_out():
    tiny = xr.DataArray(hide(low_rank((5, 4)), 0.2))
    report = tiny.dalrtc.complete().dalrtc.report
    assert (report.holdout, report.choice) == (None, {"name": "adaptive"})
    with pytest.raises(xtc.XtcError, match="too few cells"):
        tiny.dalrtc.complete(interval=0.9)
    with pytest.raises(xtc.XtcError, match="bare array"):
        xtc.complete(tiny.values, interval=0.9)


@pytest.mark.parametrize("shape", [(20, 1, 30), (1, 40, 30), (20, 40, 1), (20, 1, 1)])
def test_the_hold_out_has_the_shape_of_the_gaps(shape):
    rng = np.random.default_rng(0)
    gaps = np.broadcast_to(rng.random(shape) < 0.3, (20, 40, 30))
    hidden = hiding.moved_gaps(~gaps, gaps, 0.12, rng).mask
    assert not (hidden & gaps).any()
    assert 0.07 < hidden.sum() / (~gaps).sum() < 0.2
    whole = tuple(axis for axis, length in enumerate(shape) if length == 1)
    np.testing.assert_array_equal(hidden.any(axis=whole), hidden.all(axis=whole))


def test_the_hold_out_is_as_deep_as_the_clouds():
    hidden = hiding.moved_gaps(~CLOUDS, CLOUDS, 0.12, np.random.default_rng(0)).mask
    real, made = (
        np.stack([distance_transform_edt(layer) for layer in CLOUDS | hidden])[cells].mean()
        for cells in (CLOUDS, hidden)
    )
    assert made > 0.7 * real
