"""Masks, domains, alphabets, dtypes and Datasets."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import blocks, hide, low_rank, rmse

DIMS = ("time", "y", "x")


@pytest.fixture(params=["numpy", "dask"])
def label(request):
    def labelled(values, name="v", **attrs):
        coords = {dim: 10 * np.arange(size) for dim, size in zip(DIMS, values.shape, strict=True)}
        array = xr.DataArray(values, coords, DIMS, name, attrs)
        return array.chunk(time=11, x=9) if request.param == "dask" else array

    return labelled


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", ">f4"])
def test_labels_and_observed_cells_are_kept_and_the_input_is_untouched(label, dtype):
    gappy = label(hide(low_rank((14, 12, 10))).astype(dtype), units="K")
    before = gappy.copy(deep=True)
    result = gappy.dalrtc.complete()
    xr.testing.assert_identical(gappy, before)
    assert (result.name, result.dims, result.dtype) == ("v", DIMS, gappy.dtype)
    assert (result.attrs["units"], result.chunks) == ("K", gappy.chunks)
    xr.testing.assert_equal(result.x, gappy.x)
    seen = gappy.notnull().values
    np.testing.assert_array_equal(result.v_observed, seen)
    assert result.values[seen].tobytes() == gappy.values[seen].tobytes()
    assert result.notnull().all()


def test_values_under_the_mask_never_matter(label):
    truth = blocks()
    seen = label(~np.isnan(hide(truth))).transpose("x", "time", "y")
    options = {"mask": seen, "alphabet": range(1, 6), "snap": False, "max_iter": 5, "tol": 0}
    options["domain"] = seen.x > 20
    expected = label(truth).dalrtc.complete(**options)
    for junk in 0, 1e300, np.inf, np.nan:
        xr.testing.assert_equal(label(truth).where(seen, junk).dalrtc.complete(**options), expected)


def test_a_mask_broadcasts_by_name_and_aligns_by_label(label):
    gappy = label(hide(low_rank((14, 12, 10)), 0.1))
    mask = xr.DataArray(np.random.default_rng(0).random((10, 14)) > 0.2, [gappy.x, gappy.time])
    result = gappy.dalrtc.complete(mask=mask[::-1].astype(int), max_iter=2, tol=0)
    np.testing.assert_array_equal(result.v_observed, gappy.notnull() & mask)


@pytest.mark.parametrize("name", ["v", None])
def test_the_mask_coordinate_is_read_back(label, name):
    first = label(hide(low_rank((14, 12, 10))), name).dalrtc.complete(max_iter=3, tol=0)
    assert ("v_observed" if name else "observed") in first.coords
    xr.testing.assert_equal(first.dalrtc.complete(max_iter=3, tol=0), first)
    assert (
        first.dalrtc.complete(max_iter=1, tol=0).dalrtc.report.filled == first.dalrtc.report.filled
    )


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 1e20), ("i2", -999), ("u1", 255)])
@pytest.mark.parametrize("key", ["_FillValue", "missing_value"])
def test_declared_fill_values_are_gaps(label, dtype, fill, key):
    truth = blocks()
    stored = np.nan_to_num(hide(truth), nan=fill).astype(dtype)
    result = label(stored, **{key: fill}).dalrtc.complete(method="adaptive")
    assert result.dtype == dtype
    np.testing.assert_allclose(result, truth, atol=0.05)


def test_land_is_left_empty_and_said(label):
    values = hide(low_rank((30, 12, 10)))
    values[:, :4, :3] = np.nan
    with pytest.warns(xtc.XtcWarning, match="12 of 120 places .* land"):
        result = label(values).dalrtc.complete()
    np.testing.assert_array_equal(result.isnull().any("time"), np.isnan(values).all(axis=0))
    report = result.dalrtc.report
    assert (report.left_empty, report.filled) == (360, np.isnan(values).sum() - 360)
    assert label(values).dalrtc.complete(domain="all").notnull().all()


@pytest.mark.parametrize(("steps", "share"), [(1, 0.5), (2, 0.5), (4, 0.6), (10, 0.9), (3, 0.97)])
def test_places_missed_by_chance_are_not_land(label, steps, share):
    values = hide(low_rank((steps, 40, 40)), share)
    assert np.isnan(values).all(axis=0).any()
    assert label(values).dalrtc.complete(max_iter=2, tol=0).notnull().all()


def test_a_cloudy_corner_is_not_land(label):
    values = low_rank((8, 60, 60))
    values[:, :20, :20] = hide(values[:, :20, :20], 0.65)
    assert np.isnan(values).all(axis=0).any()
    assert label(values).dalrtc.complete(method="dalrtc", max_iter=2, tol=0).notnull().all()


def test_a_hole_through_all_bands_is_not_land():
    values = hide(low_rank((20, 20, 12)), 0.1)
    values[5:9, 5:9] = np.nan
    assert xr.DataArray(values, dims=("y", "x", "band")).dalrtc.complete().notnull().all()


def test_a_given_domain(label):
    gappy = label(hide(low_rank((14, 12, 10))))
    result = gappy.dalrtc.complete(domain=gappy.y < 50)
    assert result[:, :5].notnull().all()
    np.testing.assert_array_equal(result[:, 5:], gappy[:, 5:])
    assert result.dalrtc.report.left_empty == gappy[:, 5:].isnull().sum()


def test_where_the_alphabet_comes_from(label):
    gappy = hide(blocks((1, 2, 4)))

    def used(array, **options):
        return array.dalrtc.complete(max_iter=2, tol=0, **options).attrs.get("alphabet")

    assert used(label(gappy)) is None
    assert used(label(gappy, alphabet=[4, 2, 1, 8], flag_values=[1, 2, 4])) == [1, 2, 4, 8]
    assert used(label(gappy, alphabet=[1, 2, 4]), alphabet={0.5, 1, 2, 4}) == [0.5, 1, 2, 4]
    assert used(label(blocks((1, 2, 4)).astype("i8")), mask=gappy == gappy) == [1, 2, 3, 4]
    with pytest.warns(xtc.XtcWarning, match="unordered"):
        classes = label(gappy, flag_values=np.array([1, 2, 4])).dalrtc.complete(method="dalrtc")
    assert (classes.attrs["alphabet"], classes.attrs["alphabet_ordered"]) == ([1, 2, 4], 0)


def test_snap(label):
    symbols = [0.1, 0.2, 0.7]
    gappy = label(hide(blocks(symbols)).astype("f4"), alphabet=symbols)
    snapped, raw = (gappy.dalrtc.complete(snap=s, max_iter=4, tol=0).values for s in (True, False))
    assert set(np.unique(snapped)) == set(np.float32(symbols))
    assert len(np.unique(raw)) > 100
    np.testing.assert_allclose(abs(snapped - raw), abs(raw[..., None] - symbols).min(-1), atol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "symbols"), [("u1", (0, 100, 255)), ("i4", (-(10**9), 0, 10**9)), (bool, (0, 1))]
)
@pytest.mark.parametrize("alphabet", ["auto", None])
def test_integers_keep_their_type_and_never_wrap(label, dtype, symbols, alphabet):
    truth = blocks(symbols)
    array, seen = label(truth.astype(dtype)), ~np.isnan(hide(truth))
    result = array.dalrtc.complete(mask=seen, alphabet=alphabet)
    assert result.dtype == dtype
    np.testing.assert_allclose(result.astype(float), truth, atol=0.02 * max(symbols))
    assert array.dalrtc.complete(mask=seen, snap=False, max_iter=1, tol=0).dtype.kind == "f"


def test_no_gaps_comes_back_unchanged(label):
    array = label(low_rank((6, 5, 4)))
    result = array.dalrtc.complete()
    np.testing.assert_array_equal(result, array)
    assert (result.dalrtc.report.stop_reason, result.dalrtc.report.iterations) == ("no_gaps", 0)
    xr.testing.assert_identical(array.to_dataset().dalrtc.complete(), array.to_dataset())


@pytest.mark.parametrize("value", [0, 0.1, -1e-20])
def test_constant_data(label, value):
    result = label(hide(np.full((12, 5, 4), value))).dalrtc.complete(method=xtc.DaLRTC(lam=1))
    assert (result == value).all()


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (1, 1, 9)])
def test_a_single_line_is_interpolated(shape):
    values = np.array([1, 2, np.nan, 4, 5, 6, 7, 8, 7]).reshape(shape)
    assert xtc.complete(values, method="dalrtc").flat[2] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("lazy", [False, True])
def test_masked_arrays(lazy):
    truth = blocks().astype("u1")
    hidden = np.isnan(hide(truth))
    masked = np.ma.masked_array(np.where(hidden, 99, truth), hidden, fill_value=77)
    wanted = np.arange(18) < 15
    result = xtc.complete(da.from_array(masked, 16) if lazy else masked, domain=wanted)
    result = result.compute() if lazy else result
    assert (type(result), result.dtype, result.fill_value) == (np.ma.MaskedArray, truth.dtype, 77)
    np.testing.assert_array_equal(result.mask, hidden & ~wanted)
    assert (result == truth).all()
    np.testing.assert_array_equal(masked.mask, hidden)


def test_a_dataset_completes_what_has_gaps_and_passes_the_rest(label):
    truth = low_rank((14, 12, 10), rank=2)
    gappy = hide(truth)
    dataset = xr.Dataset(
        {"a": label(gappy), "b": label(hide(truth, seed=5)), "full": label(truth), "crs": 0},
        attrs={"title": "t"},
    ).assign(names=("x", list("abcdefghij")))
    before = dataset.copy(deep=True)
    result = dataset.dalrtc.complete()
    xr.testing.assert_identical(dataset, before)
    assert rmse(result.a, truth, gappy) < 0.02
    assert list(result) == list(dataset)
    assert set(result.coords) - set(dataset.coords) == {"a_observed", "b_observed"}
    for name in ("full", "crs", "names"):
        xr.testing.assert_identical(result[name].variable, dataset[name].variable)
    assert list(result.dalrtc.report) == list(json.loads(result.attrs["xtc_report"])) == ["a", "b"]
    assert result.attrs["title"] == "t"
    xr.testing.assert_identical(
        dataset.dalrtc.complete(variables="a").b.variable, dataset.b.variable
    )


def test_a_dataset_says_which_gaps_it_cannot_fill():
    dataset = xr.Dataset({"a": (DIMS, low_rank((3, 4, 5))), "line": ("time", [1, np.nan, 2])})
    with pytest.warns(xtc.XtcWarning, match="'line'.*one dimension"):
        xr.testing.assert_identical(dataset.dalrtc.complete(), dataset)
