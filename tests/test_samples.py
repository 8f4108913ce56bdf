"""Ensembles, against fields whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtc
from tests.data import blobs, blocks, hide, in_blocks, low_rank
from xtc.methods.random_fields import CONSTANT, WHITE, Term, correlation, random_field

SMOOTH = {"name": "adaptive", "smoothness": 0.8, "stiffness": 0.9, "iterations": 6}
DIMS = "time", "y", "x"


def rough_field(shape, seed=0):
    """New at each step, and three times as long along x as along y."""
    rng = np.random.default_rng(seed)
    parts = (gaussian_filter(rng.standard_normal(shape), (0, n, 3 * n)) for n in (0.5, 1.5, 4))
    return sum(n * part / part.std() for n, part in zip((0.3, 0.6, 1), parts, strict=True))


TRUTH = rough_field((40, 48, 64))
HIDDEN = blobs(TRUTH.shape, 0.3)
GAPPY = xr.Dataset({"v": (DIMS, np.where(HIDDEN, np.nan, TRUTH), {"units": "K"})})
SMALL = GAPPY.isel(time=slice(8))


@pytest.mark.parametrize("method", [SMOOTH, in_blocks(**SMOOTH)], ids=["whole", "blocks"])
def test_samples_have_the_texture_the_range_and_the_correlation_of_the_truth(method):
    result = GAPPY.dalrtc.complete(method=method, samples=20)
    assert (result.v_samples.dims, result.v_samples.units) == (("sample", *DIMS), "K")
    samples, fill = result.v_samples.values, result.v.values
    assert (samples == TRUTH)[:, ~HIDDEN].all()
    np.testing.assert_array_equal(fill, GAPPY.dalrtc.complete(method=method).v)
    for axis in (-2, -1):
        inside = np.delete(HIDDEN, 0, axis) & np.delete(HIDDEN, -1, axis)
        true, drawn, plain = (
            np.abs(np.diff(each, axis=axis))[..., inside].mean() for each in (TRUTH, samples, fill)
        )
        assert drawn == pytest.approx(true, rel=0.2)
        assert abs(drawn - true) < abs(plain - true)
    is_covered = (samples.min(axis=0) <= TRUTH) & (samples.max(axis=0) >= TRUTH)
    assert 0.85 <= is_covered[HIDDEN].mean() <= 0.95
    means = ((samples - TRUTH) * HIDDEN).sum(axis=(2, 3)) / HIDDEN.sum(axis=(1, 2))
    assert 0.6 <= np.sqrt(np.mean(means.mean(axis=0) ** 2) / means.var(axis=0).mean()) <= 1.6


def test_a_field_has_its_stated_correlation_and_can_be_made_in_parts():
    indices = [np.arange(400), np.arange(600)]
    field = random_field([Term(0.3, (WHITE, 1)), Term(0.7, (2, 4))], [5], indices)
    lags = np.arange(8)
    found = [np.mean(field[:, :-8] * field[:, lag : lag - 8]) for lag in lags]
    np.testing.assert_allclose(
        found, 0.3 * correlation(1, lags) + 0.7 * correlation(4, lags), atol=0.05
    )
    terms = [Term(0.5, (8, WHITE)), Term(0.5, (CONSTANT, 2))]
    part = random_field(terms, [5], [indices[0][37:90], indices[1][101:]])
    np.testing.assert_array_equal(part, random_field(terms, [5], indices)[37:90, 101:])


@pytest.mark.parametrize("method", [SMOOTH, in_blocks(**SMOOTH)], ids=["whole", "blocks"])
def test_they_are_seeded_and_the_same_in_memory_lazy_or_stored(method, tmp_path):
    run = {"method": method, "samples": 3}
    usual = SMALL.dalrtc.complete(**run).v_samples
    lazy = SMALL.chunk(time=3, x=25).dalrtc.complete(**run).v_samples
    assert (usual.chunks, lazy.chunks[1]) == (None, (3, 3, 2))
    np.testing.assert_allclose(lazy, usual, atol=1e-5)
    stored = SMALL.dalrtc.complete(**run, store=tmp_path / "out")
    np.testing.assert_array_equal(stored.v_samples, usual)
    assert stored.v.dalrtc.report.samples == 3
    other = SMALL.dalrtc.complete(**run, seed=1).v_samples
    assert (other != usual).values[:, HIDDEN[:8]].mean() > 0.99
    assert (usual[0] != usual[1]).values[HIDDEN[:8]].mean() > 0.99


def test_they_keep_to_the_bounds_the_alphabet_and_the_land(cli):
    data = (SMALL.v * 4).round().clip(-12, 12)
    data[:, :6, :6] = np.nan
    data.to_netcdf("in.nc", encoding={"v": {"dtype": "i1", "_FillValue": 3 - 128}})
    cli("complete in.nc out.nc --method adaptive --samples 4 --min -2 --interval 0.8")
    samples = xr.load_dataset("out.nc").v_samples
    assert samples.encoding["dtype"] == "i1"
    assert np.isnan(samples[..., :6, :6]).all()
    drawn = samples.where(data.isnull())[..., 6:, :].values
    assert set(np.unique(drawn[drawn == drawn])) <= set(range(-2, 13))
    assert np.nanstd(drawn[..., HIDDEN[:8, 6:]], axis=0).mean() > 0.3
    cli("complete out.nc again.nc --method adaptive --max-iter 1 --tol 0")
    assert list(xr.load_dataset("again.nc")) == ["v"]
    cli("complete in.nc out.csv --samples 4", fails="no place for samples")


@pytest.mark.parametrize("method", [SMOOTH, in_blocks(32, 8, **SMOOTH)], ids=["whole", "blocks"])
def test_classes_are_in_doubt_as_often_as_they_are_wrong(method):
    field = gaussian_filter(np.random.default_rng(0).standard_normal((4, 48, 48)), (0, 4, 4))
    truth = np.array([10, 70, 30])[np.digitize(field / field.std(), (-0.6, 0.6))]
    gappy = xr.DataArray(np.where(blobs(truth.shape, 0.3), np.nan, truth), dims=DIMS, name="v")
    run = {"alphabet": "classes", "domain": "all", "interval": 0.9}
    result = gappy.dalrtc.complete(method=method, samples=30, **run)
    assert set(np.unique(result.v_samples)) == {10, 30, 70}
    doubted, wrong = (float((each != result.v).mean()) for each in (result.v_samples, truth))
    assert doubted == pytest.approx(1 - result.v_confidence.values.mean(), rel=0.15)
    assert doubted == pytest.approx(wrong, rel=0.4)


def test_series_directions_and_mixed_units():
    rng, hours = np.random.default_rng(0), {"time": pd.date_range("2020", periods=400, freq="h")}
    truth = np.sin(np.arange(400) / 9) + rng.normal(0, 0.1, (3, 400))
    scales = np.array([[1e4], [1], [1e-3]])
    table = xr.DataArray(hide(truth, 0.2) * scales, {"what": list("abc"), **hours}, name="v")
    for data in table.T.to_dataset(), table.to_dataset("what"):
        result = data.dalrtc.complete(effort="fast", samples=30)
        samples = result.v_samples if "v" in result else result[[f"{n}_samples" for n in "abc"]]
        spreads = samples.std("sample")
        spreads = spreads.T if "v" in result else spreads.to_array()
        usual = np.nanmean(np.where(table.isnull(), spreads / scales, np.nan), axis=1)
        assert ((usual > 0.06) & (usual < 0.25)).all()
    wind = (40 * table[1].drop_vars("what") % 360).to_dataset()
    turns = wind.dalrtc.complete(circular=360, effort="fast", samples=5).v_samples
    assert 0 <= turns.min() < turns.max() < 360
    assert 0.5 < np.abs((turns - 40 * truth[1] + 180) % 360 - 180).mean() < 3


def test_nothing_to_doubt():
    exact = xr.DataArray(hide(blocks(), 0.3), name="v")
    result = exact.dalrtc.complete(method="adaptive", alphabet=range(1, 6), samples=2)
    assert (result.v_samples == blocks()).mean() > 0.999
    flat = xr.DataArray(hide(np.full((5, 6), 7.0))).dalrtc.complete(samples=2)
    np.testing.assert_array_equal(flat.samples, np.full((2, 5, 6), 7.0))


@pytest.mark.parametrize(
    ("data", "samples", "message"),
    [
        (SMALL, 0, "1 or more"),
        (SMALL.rename(time="sample"), 2, "need the name 'sample'"),
        (SMALL.assign(v_samples=SMALL.x), 2, "need the name 'v_samples'"),
        (SMALL.v.values, 2, "no place for samples"),
        (SMALL.v[0].to_pandas(), 2, "to_xarray"),
        (xr.DataArray(hide(low_rank((3, 4)), 0.2)), 2, "too few cells"),
    ],
)
def test_refusals(data, samples, message):
    with pytest.raises(xtc.XtcError, match=message):
        xtc.complete(data, samples=samples)
