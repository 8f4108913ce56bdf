"""Gaps as files really mark them, and what a fill may be."""

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import xtc
from tests.data import blocks, hide, low_rank, smooth_field
from xtc.labels.outages import too_long

DIMS = ("time", "y", "x")
TRUTH = low_rank((12, 10, 8), rank=2)
GAPS = np.isnan(hide(TRUTH, 0.2))
ODD = GAPS & (np.arange(8) % 2 == 1)
QUICK = {"method": "halrtc"}


def marked(mark, other=None, dtype="f4", **attrs):
    values = np.where(ODD, mark if other is None else other, np.where(GAPS, mark, TRUTH))
    return xr.DataArray(values.astype(dtype), dims=DIMS, name="v", attrs=attrs)


def packed(codes, **attrs):
    """Undecoded, and as xarray decodes it."""
    raw = xr.DataArray(codes, dims=DIMS, name="v", attrs=attrs)
    return raw, xr.decode_cf(raw.to_dataset()).v


@pytest.mark.parametrize(
    ("array", "missing"),
    [
        (marked(np.nan), None),
        (marked(-99, _FillValue=-99.0), None),
        (marked(-999.9, missing_value=-999.9), None),
        (marked(-99, 1e20, _FillValue=-99.0, missing_value=1e20), None),
        (marked(-50, 70, valid_range=[-20, 20]), None),
        (marked(-50, np.nan, valid_min=np.float32(-20)), None),
        (marked(-999.9), -999.9),
        (marked(np.float32(-999.9), dtype="f8"), -999.9),
        (marked(9.96921e36, -1), [9.97e36, -1]),
    ],
)
def test_each_way_to_mark_a_gap(array, missing):
    result = array.dalrtc.complete(missing=missing, **QUICK)
    np.testing.assert_array_equal(result.v_observed, ~GAPS)
    np.testing.assert_allclose(result, TRUTH, atol=0.02)


@pytest.mark.parametrize("sentinel", [-9999, 1e20, 9.96921e36, 9.97e36, -3.4028235e38, -32768])
def test_an_undeclared_sentinel_draws_a_warning_whose_advice_works(sentinel):
    dataset = marked(sentinel).to_dataset()
    with pytest.warns(xtc.XtcWarning, match="--missing") as caught:
        dataset.dalrtc.complete()
    advised = float(str(caught[0].message).split("--missing ")[1].rstrip(")."))
    assert dataset.dalrtc.complete(missing=advised, **QUICK).v.dalrtc.report.filled == GAPS.sum()


def test_a_real_9999_draws_none():
    heights = np.linspace(0, 9999, TRUTH.size).reshape(TRUTH.shape)
    assert not xr.Dataset({"v": (DIMS, heights)}).dalrtc.complete().dalrtc.report


@pytest.mark.parametrize("decoded", [True, False])
def test_zeros_in_zarr_2(tmp_path, decoded):
    codes = np.where(np.isnan(hide(blocks(), 0.1)), 255, truth := blocks((0, 1, 2))).astype("u1")
    group = zarr.open_group(tmp_path / "in", zarr_format=2)
    group.create_array("v", data=codes, attributes={"_ARRAY_DIMENSIONS": DIMS})
    gappy = xr.open_zarr(tmp_path / "in", consolidated=False, mask_and_scale=decoded)
    with pytest.warns(xtc.XtcWarning, match="every 0 is read as a gap.*--missing"):
        gappy.dalrtc.complete(domain="all", max_iter=1, tol=0, **QUICK)
    stored = gappy.dalrtc.complete(missing=255, store=tmp_path / "out", **QUICK)
    np.testing.assert_array_equal(stored.v, truth)
    assert stored.v.encoding["dtype"] == "u1"


@pytest.mark.parametrize("scale", [0.01, -0.01])
@pytest.mark.parametrize("decoded", [True, False])
def test_packed_fills_stay_in_the_valid_range_and_off_the_fill_value(scale, decoded):
    codes = np.rint(90 * TRUTH).clip(-100, 100)
    stored = np.where(ODD, 120, np.where(GAPS, 0, codes)).astype("i1")
    valid = np.array([-100, 100], "i1")
    attrs = {"scale_factor": scale, "add_offset": 5.0, "_FillValue": 0, "valid_range": valid}
    result = packed(stored, **attrs)[decoded].dalrtc.complete(**QUICK)
    written = xr.conventions.encode_cf_variable(result.variable).values
    assert written.dtype == "i1"
    assert (np.abs(written).max(), np.count_nonzero(written == 0)) == (100, 0)
    assert result.dalrtc.report.filled == np.count_nonzero(GAPS | (codes == 0))
    assert np.abs(written - codes).mean() < 2


def test_a_fill_steps_off_the_fill_value_of_a_wide_type():
    values = np.where(GAPS, 0, np.where(TRUTH > 0, 1, -1)).astype("i4")
    values[:, 0, 0] = 10**6 * (-1) ** np.arange(12)
    gappy = xr.DataArray(values, attrs={"_FillValue": 0})
    assert (gappy.dalrtc.complete(method=xtc.DaLRTC(lam=1e-3), max_iter=1, tol=0) != 0).all()


@pytest.mark.parametrize("level", [0, 2**60])
def test_continuous_integers_are_rounded_at_any_size(level):
    truth = level + np.rint(1e8 * TRUTH).astype("i8")
    result = xtc.complete(np.ma.masked_array(truth, GAPS), alphabet=None, **QUICK)
    assert np.abs(result - truth).max() < 2e6


def test_a_valid_range_follows_the_values_when_they_are_unpacked():
    stored = np.where(GAPS, -1, 500 + 100 * TRUTH).astype("i2")
    gappy = packed(stored, scale_factor=0.1, valid_range=np.array([0, 2000], "i2"))[1]
    result = gappy.dalrtc.complete(snap=False, **QUICK)
    assert (result.valid_min, result.valid_max, result.encoding) == (0, 200, {})


def test_undecoded_unsigned_bytes():
    truth = np.rint(128 + 20 * TRUTH).astype("u1")
    raw = packed(np.where(GAPS, 255, truth).astype("i1"), _Unsigned="true", _FillValue=-1)[0]
    result = raw.dalrtc.complete(**QUICK)
    assert result.dtype == "i1"
    np.testing.assert_allclose(result.values.view("u1").astype(int), truth, atol=5)


def test_packing_with_no_fill_value_gains_one_for_what_is_left_empty():
    gappy = packed(np.where(GAPS, -9999, 100 * TRUTH).astype("i2"), scale_factor=0.5)[1]
    result = gappy.dalrtc.complete(missing=-9999, domain=gappy.x > 0, **QUICK)
    written = xr.conventions.encode_cf_variable(result.variable)
    assert written.dtype == "i2"
    np.testing.assert_array_equal(written == written.attrs["_FillValue"], GAPS & (np.arange(8) < 1))


@pytest.mark.parametrize("alphabet", [None, np.arange(-9, 9.5, 0.5)])
def test_bounds(alphabet):
    gappy = marked(np.nan) if alphabet is None else (2 * marked(np.nan)).round() / 2
    result = gappy.dalrtc.complete(bounds=(0.1, None), alphabet=alphabet, interval=0.9, **QUICK)
    assert result.values[GAPS].min() == pytest.approx(0.1 if alphabet is None else 0.5)
    assert result.v_lower.values[GAPS].min() >= 0.1
    np.testing.assert_array_equal(result.values[~GAPS], gappy.values[~GAPS])
    with pytest.raises(xtc.XtcError, match="between the bounds"):
        gappy.round().dalrtc.complete(bounds=(0.1, 0.2), alphabet=range(-9, 9))


def test_masks_and_domains_by_name():
    land = np.where(np.arange(8) < 2, 1.0, np.nan) * np.ones((10, 1))
    quality = DIMS, np.where(GAPS, 2, 5)
    dataset = xr.Dataset({"v": marked(7.0), "quality": quality, "land": (("y", "x"), land)})
    dataset["depth"] = dataset.land + 1  # which has no time, so the mask cannot be about it
    result = dataset.dalrtc.complete(mask="quality >= 4", domain="~land", **QUICK)
    assert list(result.dalrtc.report) == ["v"]
    np.testing.assert_allclose(result.v, np.where(GAPS & (land == 1), np.nan, TRUTH), atol=0.02)
    with pytest.raises(xtc.XtcError, match='"quality>0"'):
        dataset.dalrtc.complete(mask="quality")


def test_classes_can_be_declared():
    truth = blocks((40, 3, 17))[::2, ::2, ::2]
    result = xr.DataArray(hide(truth, 0.1)).dalrtc.complete(alphabet="classes", method="adaptive")
    np.testing.assert_array_equal(result, truth)
    assert (result.alphabet, result.alphabet_ordered) == ([3, 17, 40], 0)
    with pytest.raises(xtc.XtcError, match="too many for classes"):
        xtc.complete(hide(low_rank((90, 90))), alphabet="classes")


@pytest.mark.parametrize("method", ["auto", "dalrtc"])
def test_an_empty_step_and_a_dead_row_are_filled_from_neighbours(method):
    """Times are uneven and latitudes descend. The field is linear in both."""
    times, rows = np.array([0, 1, 2, 3, 9, 10, 11.0]), np.linspace(50, 39, 12)
    truth = smooth_field((2, 1, 20))[0] + 0.3 * times[:, None, None] + 0.2 * rows[:, None]
    gappy = xr.DataArray(truth.copy(), {"time": times, "y": rows}, DIMS)
    gappy[3] = gappy[:, 5] = np.nan
    for data in (gappy, gappy.chunk(time=2, y=5)):
        np.testing.assert_allclose(data.dalrtc.complete(method=method), truth, atol=0.05)


def test_an_empty_slice_with_no_order_is_left_and_reported():
    gappy = marked(np.nan).rename(time="item").assign_coords(x=list("abcdefgh"))
    gappy[..., 2] = np.nan
    with pytest.warns(xtc.XtcWarning, match="nothing is observed at x 'c'"):
        result = gappy.dalrtc.complete(**QUICK)
    np.testing.assert_array_equal(result.isnull(), (gappy.x == "c").broadcast_like(gappy))
    assert result.dalrtc.report.left_empty == 120


@pytest.mark.parametrize("max_gap", [2, "3h", np.timedelta64(200, "m"), {"time": 2}])
def test_max_gap(max_gap):
    gappy = xr.DataArray(TRUTH.copy(), {"time": xr.date_range("2020", periods=12, freq="h")}, DIMS)
    gappy[3:5, 0, 0] = gappy[3:6, 1, 1] = gappy[9:, 2, 2] = np.nan
    result = gappy.chunk(time=2).dalrtc.complete(max_gap=max_gap, max_iter=1, tol=0, **QUICK)
    assert result.isnull().sum("time").values.diagonal()[:3].tolist() == [0, 3, 3]
    assert (result.dalrtc.report.filled, result.dalrtc.report.left_empty) == (2, 6)


def test_a_long_outage_stays_masked():
    masked = np.ma.masked_array(np.outer(np.arange(1, 9), np.arange(1, 7)))
    masked[1, 1] = masked[2:6, 3] = np.ma.masked
    result = xtc.complete(masked, max_gap={"dim_0": 2}, **QUICK)
    assert np.argwhere(result.mask).tolist() == [[row, 3] for row in range(2, 6)]


@given(
    seen=st.lists(st.booleans(), min_size=1, max_size=20),
    most=st.integers(0, 6),
    chunk=st.integers(1, 9),
)
def test_long_runs_are_found_across_chunks(seen, most, chunk):
    runs = "".join("x" if cell else "." for cell in seen).split("x")
    expected = [
        cell == "!" for cell in "x".join(r.replace(".", "!") if len(r) > most else r for r in runs)
    ]
    array = xr.DataArray(np.array([seen, seen]))
    for observed in (array.values, array.chunk(chunk).data):
        assert np.asarray(too_long(array, observed, {"dim_1": most}))[1].tolist() == expected
