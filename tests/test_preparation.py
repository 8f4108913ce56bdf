"""The steps of preparation, and the data that calls for each."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import binary_dilation

import xtc
from tests.data import blobs, hide, rmse, smooth_field
from xtc import methods
from xtc.labels.examination import examine
from xtc.labels.rules import GapRules

DIMS = ("time", "y", "x")
STEPS = [
    {"name": "sqrt"},
    {"name": "log"},
    {"name": "scale", "dims": ["a", "b"]},
    {"name": "anomalies", "dim": "time", "period": 7.5},
    {"name": "wrap", "dims": ["time"]},
    {"name": "fold", "dim": "time", "period": 7},
    {"name": "merge", "dims": ["b", "a"]},
]


def chosen(result):
    return json.dumps(result.dalrtc.report.choice)


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step["name"])
def test_a_step_is_undone(step):
    values = hide(np.random.default_rng(0).gamma(2, 5, (3, 40, 4)))
    times = np.delete(np.arange(43), [5, 6, 20])
    variable = examine(xr.DataArray(values, {"time": times}, ("a", "time", "b")), GapRules())
    method = methods.resolve(choice := {"name": "adaptive", "prepare": [step]})
    assert method.as_choice() == choice
    data = variable.standardised(np.dtype("f4"))
    changed, problem, undo = method.steps[0].apply(data, variable.problem(None, None, 0))
    assert changed.shape == problem.shape
    np.testing.assert_allclose(undo(changed), data, atol=1e-5)


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_cycle_carries_a_series_across_whole_days(is_dated):
    rng = np.random.default_rng(0)
    truth = np.tile(rng.standard_normal(24), 50) + rng.normal(0, 0.1, 1200)
    gappy = np.where((rng.random(50) < 0.2).repeat(24), np.nan, truth)
    coords = {"time": xr.date_range("2020", periods=1200, freq="h")} if is_dated else {}
    assert rmse(xr.DataArray(gappy, coords, "time").dalrtc.complete(), truth, gappy) < 0.15


def test_longitudes_wrap():
    lon = np.arange(0, 360, 5.0)
    truth = np.roll(smooth_field((1, 30, 72))[0], 36, 1)
    truth = np.fft.irfft(np.fft.rfft(truth)[:, :6], 72)
    gappy = xr.DataArray(truth, {"lon": lon}, ("lat", "lon")).where(lon >= 30)
    fills = (gappy.dalrtc.complete(method="spectral", domain="all", periodic=p) for p in (None, []))
    wrapped, open_ended = (rmse(fill, truth, gappy.values) for fill in fills)
    assert wrapped < 0.5 * open_ended


def test_intervals_hold_in_each_column_of_mixed_units():
    rng = np.random.default_rng(0)
    signal = smooth_field((1, 1, 4000))[0, 0]
    parts = signal[:, None] * [1, -0.5, 0.2] + rng.standard_normal((4000, 3)) * [0.05, 0.3, 1]
    truth = [101_000, 285, 0.008] + parts * [900, 8, 0.002]
    gappy = xr.DataArray(hide(truth, 0.2), {"column": ["p", "t", "q"]}, ("time", "column"), "v")
    result, gaps = gappy.dalrtc.complete(interval=0.9), gappy.isnull()
    covered = ((result.v_lower <= truth) & (result.v_upper >= truth)).where(gaps).mean("time")
    np.testing.assert_allclose(covered, 0.9, atol=0.05)
    errors = np.sqrt(((result - truth) ** 2).where(gaps).mean("time"))
    said = result.dalrtc.report.holdout["by_series"]
    np.testing.assert_allclose([said[name] for name in "ptq"], errors, rtol=0.25)
    assert (errors < 1.1 * truth.std(axis=0)).all()
    np.testing.assert_array_equal(gappy.dalrtc.complete(method=chosen(result)), result)


@pytest.mark.parametrize("method", [xtc.Adaptive(iterations=12), "spectral"])
def test_a_model_fills_a_day_that_is_nearly_all_cloud_as_well_as_a_lost_one(method):
    truth = smooth_field((24, 40, 40)) + np.random.default_rng(0).normal(0, 0.05, (24, 40, 40))
    clouds, errors = blobs(truth.shape, 0.2), []
    glimpse = blobs((1, 40, 40), 0.98, seed=5)[0]
    for cover in glimpse, True:
        clouds[12] = cover
        gappy = xr.DataArray(np.where(clouds, np.nan, truth), dims=DIMS)
        filled = gappy.dalrtc.complete(method=method)
        errors.append(np.sqrt(np.mean((filled[12].values - truth[12])[glimpse] ** 2)))
    assert errors[0] < 1.05 * errors[1]


def test_wild_cells_at_the_edges_of_clouds_do_not_spread():
    rng = np.random.default_rng(0)
    truth = smooth_field((8, 60, 60)) + rng.normal(0, 0.02, (8, 60, 60))
    clouds = blobs(truth.shape, 0.25)
    wild = binary_dilation(clouds, np.ones((1, 3, 3))) & ~clouds & (rng.random(truth.shape) < 0.02)
    clean, dirty = (np.where(clouds, np.nan, truth - size * wild) for size in (0, 8))
    fills = [xr.DataArray(each, dims=DIMS).dalrtc.complete(domain="all") for each in (clean, dirty)]
    assert ["edges" in chosen(fill) for fill in fills] == [False, True]
    assert rmse(fills[1], truth, clean) < 1.5 * rmse(fills[0], truth, clean)
    np.testing.assert_array_equal(fills[1].values[wild], dirty[wild])
