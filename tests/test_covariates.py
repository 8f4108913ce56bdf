"""Other variables, and the places of stations, as they inform a fill."""

import json

import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import blobs, in_blocks, rmse, smooth_field, stopped_after

DIMS, SHAPE = ("time", "y", "x"), (6, 40, 48)
RNG = np.random.default_rng(0)
GUIDE = smooth_field(SHAPE) + RNG.standard_normal(SHAPE)
TRUTH = 280 + 3 * GUIDE + RNG.normal(0, 0.3, SHAPE)
GAPPY = np.where(blobs(SHAPE, 0.3), np.nan, TRUTH)
PAIR = xr.Dataset({"t": (DIMS, GAPPY), "guide": (DIMS, GUIDE)})
ALL = {"domain": "all"}


def uses(result, name):
    return f'"{name}"' in json.dumps(result.dalrtc.report.choice)


@pytest.fixture(scope="module")
def filled():
    return PAIR.dalrtc.complete(**ALL).t


def test_a_linear_link_is_used_as_well_as_a_regression_would(filled):
    assert rmse(filled, TRUTH, GAPPY) < 1.2 * 0.3
    assert filled.dalrtc.report.holdout["error"] == pytest.approx(0.3, rel=0.2)


def test_the_choice_replays_and_names_what_it_lacks(filled):
    choice = filled.dalrtc.report.choice
    np.testing.assert_array_equal(PAIR.chunk(x=20).dalrtc.complete(method=choice, **ALL).t, filled)
    with pytest.raises(xtc.XtcError, match="covariate 'guide', which is not at hand"):
        PAIR.t.dalrtc.complete(method=choice, **ALL)


def test_a_covariate_is_lined_up_by_its_labels():
    data = PAIR.assign_coords(y=np.arange(40.0)[::-1]).assign(guide=lambda d: d.guide.T)
    assert rmse(data.dalrtc.complete(**ALL).t, TRUTH, GAPPY) < 1.2 * 0.3


@pytest.mark.filterwarnings("ignore:.*no better than")
def test_noise_and_marks_cost_nothing():
    others = {f"noise{n}": (DIMS, RNG.standard_normal(SHAPE)) for n in range(3)}
    others["count"] = DIMS, np.where(np.isnan(GAPPY), 0, 50 + GUIDE)  # sound only where t is
    alone = PAIR.dalrtc.complete(covariates=None, **ALL).t
    assert not uses(alone, "guide")
    np.testing.assert_array_equal(PAIR[["t"]].assign(others).dalrtc.complete(**ALL).t, alone)


@pytest.mark.filterwarnings("ignore:.*no better than")
def test_a_covariate_that_fails_with_the_target_does_not_fool_the_hold_out():
    twin = np.where(np.isnan(GAPPY) & (RNG.random(SHAPE) < 0.97), np.nan, GUIDE)
    result = PAIR.assign(guide=(DIMS, twin)).dalrtc.complete(variables="t", **ALL).t
    said = result.dalrtc.report.holdout["error"]
    assert said == pytest.approx(rmse(result, TRUTH, GAPPY), rel=0.2)


def test_elevation_as_a_coordinate():
    height = RNG.uniform(0, 2000, SHAPE[1:])
    truth = 288 - 0.0065 * height + smooth_field((1, *SHAPE[1:]))[0]
    gappy = xr.DataArray(np.where(np.isnan(GAPPY[0]), np.nan, truth), dims=DIMS[1:])
    result = gappy.assign_coords(height=(DIMS[1:], height)).dalrtc.complete(**ALL)
    at_sea_level = (gappy + 0.0065 * height).dalrtc.complete(**ALL) - 0.0065 * height
    assert rmse(result, truth, gappy.values) < 1.2 * rmse(at_sea_level, truth, gappy.values)


def test_in_blocks_and_through_a_store(small_blocks, tmp_path):
    wide = xr.concat([PAIR, PAIR.isel(x=slice(None, None, -1))], "x").chunk(x=32)
    result = wide.dalrtc.complete(store=tmp_path / "out", **ALL).t
    assert result.dalrtc.report.layout["blocks"] > 1
    assert rmse(result[..., :48], TRUTH, GAPPY) < 1.2 * 0.3


def test_a_changed_covariate_is_other_data():
    method = in_blocks(16, 8) | {"prepare": [{"name": "regression", "covariates": ["guide"]}]}
    store = {"store": "memory://bucket/covariates", "method": method, **ALL}
    with stopped_after(0.7), pytest.raises(KeyboardInterrupt):
        PAIR.dalrtc.complete(**store)
    assert PAIR.assign(guide=-PAIR.guide).dalrtc.complete(**store).t.dalrtc.report.resumed == 0


def test_trees_find_a_link_that_is_not_linear():
    light, heat = RNG.uniform(0, 1, (2, 3000))
    truth = 50 * np.sin(7 * light) * (heat > 0.4) + RNG.normal(0, 1, 3000)
    gappy = np.where(np.arange(3000) % 150 < 30, np.nan, truth)
    series = {"flux": gappy, "light": light, "heat": heat}
    result = xr.Dataset({name: ("time", each) for name, each in series.items()}).dalrtc.complete()
    assert uses(result.flux, "trees")
    assert rmse(result.flux, truth, gappy) < 0.3 * truth.std()


def test_coordinates_say_who_is_a_neighbour():
    lon, lat = RNG.uniform(0, 20, (2, 2000))
    truth = np.sin(lon / 3) * np.cos(lat / 2)
    gappy = np.where(np.sin(lon * 1.3) * np.sin(lat * 1.1) > 0.6, np.nan, truth)
    data = xr.Dataset({"t": ("cell", gappy), "lon": ("cell", lon), "lat": ("cell", lat)})
    result = data.dalrtc.complete().t
    assert (error := rmse(result, truth, gappy)) < 0.15 * truth.std()
    assert 0.5 < result.dalrtc.report.holdout["error"] / error < 2


def test_evaluate_and_the_command_line(cli):
    PAIR.to_netcdf("in.nc")
    assert (
        json.loads(cli("evaluate in.nc --method auto --domain all --json").stdout)[0]["rmse"] < 0.4
    )
    cli("complete in.nc out.nc --covariates rain", fails="covariates names 'rain'")
    cli("complete in.nc out.nc --periodic lon", fails="periodic names 'lon'")
    with pytest.raises(xtc.XtcError, match="takes a name or a list"):
        PAIR.dalrtc.complete(covariates=PAIR.guide)
