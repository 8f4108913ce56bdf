"""The adaptive model with its settings given."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xtc
from tests.data import counts, hide, low_rank, rmse, smooth_field
from xtc.engine import grid
from xtc.engine.session import open_engine
from xtc.methods.adaptive import precisions
from xtc.methods.adaptive.smoothing import Smoother


def fill(gappy, **settings):
    return xtc.complete(gappy, method=xtc.Adaptive(**settings))


def path_laplacian(weights):
    differences = np.diff(np.eye(len(weights) + 1), axis=0)
    return differences.T * weights @ differences


@given(
    chunks=st.lists(st.lists(st.integers(1, 9), min_size=1, max_size=3), min_size=2, max_size=3),
    stiffness=st.sampled_from([0.0, 0.7]),
)
def test_the_stencil_is_the_graph_laplacian_on_any_tiling(chunks, stiffness):
    rng = np.random.default_rng(0)
    x = rng.standard_normal([sum(sizes) for sizes in chunks])
    weights = {axis: rng.random(x.shape[axis] - 1) for axis in (0, x.ndim - 1)}

    def laplacian(v):
        parts = (np.tensordot(path_laplacian(w), v, (1, axis)) for axis, w in weights.items())
        return sum(np.moveaxis(part, 0, axis) for part, axis in zip(parts, weights, strict=True))

    smoother = Smoother({axis: np.pad(w, 1) for axis, w in weights.items()})
    with open_engine(x, chunks=tuple(map(tuple, chunks))) as engine:
        result = smoother.apply(engine, engine.load(x), stiffness, 1.0)
        engine.compute(keep=[result])
        expected = (1 - stiffness) * laplacian(x) + stiffness * laplacian(laplacian(x)) / 4
        np.testing.assert_allclose(engine.unload(result), expected, atol=1e-12)


def test_smoothness_alone_is_the_harmonic_fill():
    gappy = hide(smooth_field((1, 20, 24))[0], 0.6)
    wy, wx = (1 / np.nanmean(np.diff(gappy, axis=axis) ** 2) for axis in (0, 1))
    matrix = scipy.sparse.kronsum(path_laplacian([wx] * 23), path_laplacian([wy] * 19)).tocsr()
    gaps, expected = np.isnan(gappy).ravel(), gappy.ravel().copy()
    expected[gaps] = scipy.sparse.linalg.spsolve(
        matrix[gaps][:, gaps], -matrix[gaps][:, ~gaps] @ expected[~gaps]
    )
    np.testing.assert_allclose(fill(gappy, smoothness=1).ravel(), expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(60, 50), (24, 20, 16), (10, 9, 1, 8, 7)])
def test_low_rank_alone_recovers_a_planted_tensor(shape):
    truth = low_rank(shape, rank=2)
    gappy = hide(truth, 0.6)
    assert rmse(fill(gappy, smoothness=0, detail=1e-5), truth, gappy) < 0.01


def test_long_modes_are_learnt_from_a_sketch(monkeypatch):
    monkeypatch.setattr(precisions, "LONGEST_DENSE", 60)
    truth = low_rank((150, 120, 4), rank=4)
    gappy = hide(truth, 0.6)
    assert rmse(fill(gappy, smoothness=0, detail=1e-4), truth, gappy) < 0.01


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"stiffness": 0.8, "smooth": [0, 1, 2]},
        {"noise": 0.5, "offsets": True},
        {"sqrt": True},
        {"pull": 0.2},
        {"window": {1: 8, 2: 10}},
    ],
)
@pytest.mark.parametrize("longest", [1024, 15])
def test_both_engines_and_any_tiling_agree(monkeypatch, settings, longest):
    monkeypatch.setattr(precisions, "LONGEST_DENSE", longest)
    monkeypatch.setattr(precisions, "THIN_RANK", 6)
    gappy = hide(np.rint(8 * smooth_field((6, 16, 20)) + 40))
    options = {
        "method": xtc.Adaptive(**settings),
        "alphabet": range(99),
        "snap": False,
        "max_iter": 4,
        "tol": 0,
    }
    expected = xtc.complete(gappy, **options)
    monkeypatch.setattr(grid, "TILE_CELLS", 300)
    np.testing.assert_allclose(
        xtc.complete(da.from_array(gappy, 7), **options), expected, atol=0.01
    )


def smooth_dims(array):
    return array.dalrtc.complete(method="adaptive").dalrtc.report.parameters["smooth"]


def test_smooth_dims_come_from_labels_and_data():
    field = xr.DataArray(hide(smooth_field((12, 20, 24))), dims=("time", "y", "x"))
    assert smooth_dims(field) == ["y", "x"]
    assert smooth_dims(field.assign_coords(y=[f"station {n}" for n in range(20)])) == ["x"]
    assert smooth_dims(field.assign_coords(y=np.random.default_rng(0).permutation(20))) == ["x"]
    assert smooth_dims(field.assign_coords(x=np.roll(np.arange(24), 9))) == ["y", "x"]
    assert smooth_dims(field.isel(x=np.random.default_rng(0).permutation(24))) == ["y"]
    assert smooth_dims(field.where(field.time != 5)) == ["time", "y", "x"]


def test_text_labels_may_come_in_any_order():
    labels = [f"station {n}" for n in range(20)]
    gappy = xr.DataArray(hide(smooth_field((12, 20, 24))), {"y": labels}, ("time", "y", "x"))
    shuffled = gappy.isel(y=np.random.default_rng(0).permutation(20))
    np.testing.assert_allclose(fill(shuffled).sel(y=labels), fill(gappy), atol=1e-3)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_an_empty_step_is_filled_by_its_place_in_time(step, calendar):
    days = np.array([0, 1, 2, 3, 4, 13, 14, 15, 16])[::step]
    times = xr.date_range("2020", periods=17, calendar=calendar)[days]
    truth = xr.DataArray(days[:, None] * np.linspace(1, 2, 7), {"time": times}, ("time", "x"))
    filled = fill(truth.where(days[:, None] != 4), smoothness=1, smooth="time")
    np.testing.assert_allclose(filled, truth, atol=0.02)


def test_the_pull_earns_its_place():
    truth = counts()
    gappy, method = hide(truth, 0.8), xtc.Adaptive(smoothness=0, detail=3e-4, pull=0.3)
    pulled = xtc.complete(gappy, method=method, alphabet=range(20))
    rounded = np.rint(xtc.complete(gappy, method=method, alphabet=None))
    assert np.mean(pulled != truth) < 0.005
    assert np.mean(rounded != truth) > max(5 * np.mean(pulled != truth), 0.02)


def test_noise_helps_when_the_observations_are_noisy():
    truth = smooth_field((10, 30, 30))
    gappy = hide(truth + np.random.default_rng(3).normal(0, 0.7, truth.shape))
    assert rmse(fill(gappy, smoothness=1, noise=0.7), truth, gappy) < 0.9 * rmse(
        fill(gappy, smoothness=1), truth, gappy
    )


def test_offsets_alone_fit_an_additive_table():
    rng = np.random.default_rng(0)
    truth = 5 + rng.standard_normal((40, 1)) + rng.standard_normal(50)
    gappy = hide(truth, 0.7)
    assert rmse(fill(gappy, noise=1, offsets=True), truth, gappy) < 0.02


def test_sqrt_never_fills_below_zero():
    gappy = hide(np.maximum(smooth_field((8, 20, 20)), 0))
    plain, rooted = (
        xtc.complete(gappy, method=xtc.Adaptive(sqrt=sqrt), bounds=(None, None)).min()
        for sqrt in (False, True)
    )
    assert plain < -0.01 < -1e-6 < rooted


def test_windows_suit_data_that_is_low_rank_only_locally():
    truth = np.concatenate([low_rank((20, 24), rank=2, seed=seed) for seed in range(10)])
    gappy = hide(truth, 0.4)
    gappy[:30] = np.nan  # a window with nothing to go on
    local, whole = (fill(gappy, smoothness=0, window=window)[40:] for window in ({0: 20}, None))
    assert rmse(local, truth[40:], gappy[40:]) < 0.8 * rmse(whole, truth[40:], gappy[40:])
    assert np.isfinite(fill(gappy, window={0: 20})).all()


@pytest.mark.parametrize(
    "settings",
    [
        {"smoothness": 2},
        {"stiffness": -1},
        {"noise": "some"},
        {"detail": 0},
        {"sqrt": 1},
        {"pull": 1, "sqrt": True},
        {"window": 8},
        {"window": {"dim_0": 1}},
        {"window": {"depth": 8}},
        {"smooth": "depth"},
        {"sqrt": True},
    ],
)
def test_bad_settings(settings):
    with pytest.raises(xtc.XtcError, match=next(iter(settings))):
        fill(hide(low_rank((8, 7))), **settings)


def test_a_lone_series_is_filled_from_its_neighbours():
    truth = 1000 + 10 * np.sin(np.arange(300) / 15)
    gappy = np.where(np.arange(300) % 30 // 6 == 2, np.nan, truth)
    assert rmse(xtc.complete(gappy, method="adaptive"), truth, gappy) < 0.5
