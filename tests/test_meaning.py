"""What labels and attributes say a variable is, and what must not matter."""

import netCDF4
import numpy as np
import pandas as pd
import pint
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import xtc
from tests.data import blobs, hide, in_blocks, smooth_field

QUICK = {"method": xtc.Adaptive(iterations=4)}
TIMES = pd.date_range("2021-03-27", periods=40, freq="h", name="time")
TRUTH = 280 + smooth_field((1, 6, 40))[0] + 0.02 * np.random.default_rng(0).standard_normal((6, 40))
PANEL = xr.DataArray(hide(TRUTH, 0.2), {"station": list("abcdef"), "time": TIMES}, name="v")
FIELD = xr.DataArray(smooth_field((8, 20, 24)), dims=("time", "y", "x"), name="v")
GAPS = blobs(FIELD.shape, 0.2)
CLOUDY = FIELD.where(~GAPS)


@pytest.fixture(scope="module")
def expected():
    return {effort: PANEL.dalrtc.complete(effort=effort).values for effort in ("normal", "fast")}


@settings(max_examples=14)
@given(
    seed=st.integers(0, 99),
    shuffles=st.sets(st.sampled_from(["station", "time"])),
    is_reversed=st.booleans(),
    zone=st.sampled_from([None, "Europe/Berlin"]),
    unit=st.sampled_from([(1, 0), (1.8, -459.67), (1000, 0)]),
    effort=st.sampled_from(["normal", "fast"]),
    form=st.sampled_from(["array", "turned", "wide", "long"]),
)
def test_no_fill_depends_on_order_zone_units_or_shape(
    expected, seed, shuffles, is_reversed, zone, unit, effort, form
):
    rng, array = np.random.default_rng(seed), (PANEL * unit[0] + unit[1]).rename("v")
    labels = TIMES.tz_localize("UTC").tz_convert(zone) if zone else TIMES
    array = array.assign_coords(time=labels)
    array = array.isel({dim: rng.permutation(array.sizes[dim]) for dim in sorted(shuffles)})
    array = array[::-1, ::-1] if is_reversed else array
    if form == "wide":
        result = xtc.complete(array.T.to_pandas(), effort=effort).T
    elif form == "long":
        result = xtc.complete(array.T.to_series(), effort=effort).unstack(0)
    else:
        filled = (array.T if form == "turned" else array).dalrtc.complete(effort=effort)
        assert filled.indexes["time"].equals(array.indexes["time"])
        result = filled.transpose(*PANEL.dims).to_pandas()
    values = (result.loc[list("abcdef"), labels].values - unit[1]) / unit[0]
    np.testing.assert_allclose(values, expected[effort], atol=2e-3)


@pytest.mark.parametrize("method", [QUICK["method"], in_blocks(12, 4)])
def test_two_satellites_with_a_zone_to_a_store(tmp_path, method):
    times = pd.date_range("2020-01-01", periods=8, tz="Asia/Tokyo")
    array, order = CLOUDY.assign_coords(time=times), [0, 2, 4, 6, 1, 3, 5, 7]
    given = array[order].fillna(0).chunk(time=3)
    result = given.dalrtc.complete(method=method, mask=~GAPS[order], store=tmp_path / "out")
    assert result.indexes["time"].equals(times[order])
    np.testing.assert_allclose(result, CLOUDY.dalrtc.complete(method=method)[order], atol=1e-3)
    assert xr.open_zarr(tmp_path / "out").time.time_zone == "Asia/Tokyo"


def test_repeated_stamps_keep_their_order():
    twice = xr.concat([PANEL, PANEL.where(PANEL.time != TIMES[7])], "time")
    result = twice.dalrtc.complete(**QUICK)
    np.testing.assert_allclose(result[:, 47], TRUTH[:, 7], atol=0.5)


def test_time_over_two_dims_shows_what_is_land():
    cube = xr.DataArray(
        hide(smooth_field((24, 9, 9)), 0.7).reshape(12, 2, 9, 9), dims=("doy", "year", "y", "x")
    )
    cube[..., :3, :3] = np.nan
    with pytest.warns(xtc.XtcWarning, match="9 of 81 places"):
        assert cube.dalrtc.complete(**QUICK).isnull().sum() == 9 * 24


def swath():
    rng = np.random.default_rng(0)
    bits = np.where(GAPS, 8, rng.choice([0, 2], GAPS.shape))
    quality = {"flag_values": [0, 5], "flag_meanings": "none best"}
    return xr.Dataset(
        {
            "sst": FIELD.assign_attrs(ancillary_variables="error"),
            "error": abs(CLOUDY),
            "quality_level": (CLOUDY * 0 + 5).assign_attrs(quality),
            "qa": (FIELD.dims, hide(bits, 0.02), {"flag_masks": [2, 8]}),
        }
    )


@pytest.mark.parametrize("mask", ["qa&8==0", "qa & 0x08 == 0", "qa&0b1000<8"])
def test_flags_are_left_alone_and_masks_test_bits(mask):
    dataset = swath()
    result = dataset.dalrtc.complete(mask=mask, **QUICK)
    assert list(result.dalrtc.report) == ["sst"]
    np.testing.assert_array_equal(result.sst_observed, dataset.qa < 8)
    for name in ("error", "quality_level", "qa"):
        np.testing.assert_array_equal(result[name], dataset[name])


def test_a_named_flag_takes_only_codes_that_occur_and_no_mask():
    dataset = swath()
    result = dataset.dalrtc.complete(["sst", "qa"], mask="qa&8==0", **QUICK)
    assert set(np.unique(result.qa)) == {0, 2, 8}
    np.testing.assert_array_equal(result.qa.where(dataset.qa.notnull()), dataset.qa)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_the_nodata_attribute(dtype):
    array = (100 * CLOUDY).fillna(-9999).astype(dtype).assign_attrs(nodata=-9999)
    assert abs(array.dalrtc.complete(**QUICK) - 100 * FIELD).max() < 150


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_netcdf_cells_that_were_never_written(tmp_path, dtype):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dim, length in FIELD.sizes.items():
            file.createDimension(dim, length)
        variable = file.createVariable("v", dtype, FIELD.dims)
        variable.setncatts({"scale_factor": 0.01, "add_offset": 1.0} if dtype == "i2" else {})
        variable[:3], variable[4:] = FIELD[:3], FIELD[4:]
    result = xr.load_dataset(tmp_path / "in.nc").dalrtc.complete(**QUICK)
    np.testing.assert_allclose(result.v[3], (FIELD[2] + FIELD[4]) / 2, atol=0.02)


@pytest.mark.parametrize(
    ("fill", "level", "warning"),
    [(-1000, 0, None), (0, 280, "taken for a gap"), (0, 0, "kept as data")],
)
def test_zarr_chunks_that_were_never_written(tmp_path, recwarn, fill, level, warning):
    settings = {"chunks": (1, 20, 24), "dtype": "f4", "dimension_names": FIELD.dims}
    array = zarr.open_group(tmp_path).create_array(
        "v", shape=FIELD.shape, fill_value=fill, **settings
    )
    array[:3], array[4:] = level + FIELD.values[:3], level + FIELD.values[4:]
    result = xr.open_zarr(tmp_path, consolidated=False).v.dalrtc.complete(**QUICK)
    said = [str(each.message) for each in recwarn if each.category is xtc.XtcWarning]
    assert [warning in text for text in said] == [True] * bool(warning)
    filled = 0 if warning == "kept as data" else level + (FIELD[2] + FIELD[4]) / 2
    np.testing.assert_allclose(result[3], filled, atol=1e-3)


def test_pint_units_are_kept():
    units = pint.UnitRegistry()
    array = CLOUDY.copy(data=units.Quantity(CLOUDY.values, "m/s"))
    result = array.to_dataset().dalrtc.complete(interval=0.9, **QUICK)
    assert result.v.data.units == result.v_upper.data.units == array.data.units
    np.testing.assert_array_equal(result.v.data.magnitude, CLOUDY.dalrtc.complete(**QUICK))
    assert xtc.complete(array.data, domain="all", **QUICK).units == array.data.units


@pytest.mark.parametrize("top", [1, 100])
def test_fills_keep_the_limits_that_the_data_keeps(top):
    shares = top * (0.5 + CLOUDY).clip(0, 1)
    ends = [
        [float(end) for end in (result.min(), result.max())]
        for bounds in (None, (None, None), (-top / 100, None))
        for result in [shares.dalrtc.complete(bounds=bounds, **QUICK)]
    ]
    assert ends[0] == [0, top]
    assert ends[1][0] < -top / 100 < top < ends[1][1]
    assert ends[2] == [-top / 100, top]


@pytest.mark.parametrize("way", [{"circular": 360}, {}])
@pytest.mark.parametrize("is_lazy", [False, True])
def test_directions_wrap(way, is_lazy):
    array = (30 * CLOUDY % 360).assign_attrs(
        {} if way else {"standard_name": "wind_from_direction"}
    )
    result = (array.chunk(time=3) if is_lazy else array).dalrtc.complete(
        interval=0.9, **QUICK, **way
    )
    errors = abs((result - 30 * FIELD + 180) % 360 - 180).values[GAPS]
    assert errors.mean() < 5
    assert 0 <= result.min() <= result.max() < 360
    assert (errors <= (result.v_upper - result).values[GAPS]).mean() > 0.75
    assert 0.5 < result.dalrtc.report.holdout["error"] / np.sqrt(np.mean(errors**2)) < 3


@pytest.mark.parametrize("steps", [0, slice(None)])
def test_a_coast_draws_a_warning_and_holes_leaves_it(steps):
    land, gappy = np.zeros(FIELD.shape, bool), FIELD.values.copy()
    land[:, :, :5] = land[:, :6, :12] = True
    gappy[land] = gappy[::2, 10:14, 12:17] = np.nan
    with pytest.warns(xtc.XtcWarning, match='domain="holes"'):
        xtc.complete(gappy[steps], **QUICK)
    np.testing.assert_array_equal(
        np.isnan(xtc.complete(gappy[steps], domain="holes", **QUICK)), land[steps]
    )
    masked = xtc.complete(np.ma.masked_invalid(gappy[steps]), domain="holes", **QUICK)
    np.testing.assert_array_equal(masked.mask, land[steps])


def test_holes_leaves_the_rock_under_the_sea():
    rock = np.arange(8)[:, None, None] > np.linspace(1, 9, 24) + np.zeros((20, 1))
    ocean = FIELD.rename(time="depth").where(~rock)
    ocean[1, :3, -4:] = np.nan  # at the map's edge, but with water above and below
    result = ocean.chunk(depth=3, x=9).dalrtc.complete(domain="holes", **QUICK)
    np.testing.assert_array_equal(result.isnull(), rock)


def test_one_bad_variable_does_not_stop_the_others():
    dataset = xr.Dataset({"empty": CLOUDY * np.nan, "v": CLOUDY})
    with pytest.warns(xtc.XtcWarning, match="'empty'.*nothing is observed.*left as it is"):
        result = dataset.dalrtc.complete(**QUICK)
    assert (bool(result.v.notnull().all()), bool(result["empty"].isnull().all())) == (True, True)


def test_a_sparse_array_is_refused_with_a_way_forward():
    with pytest.raises(xtc.XtcError, match=r"sparse.*todense"):
        xtc.complete(scipy.sparse.eye_array(4))
