"""Where blocks put their result, and what a run that was cut short keeps."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr

import xtc
from tests.data import blobs, contents, in_blocks, smooth_field, stopped_after
from xtc.blockwise import filling
from xtc.engine.blocks import planner

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")

TRUTH = 280 + 5 * smooth_field((6, 96, 128))
GAPS = blobs(TRUTH.shape, 0.3)
GAPS[2, 20:70, 30:90] = True
GAPPY = xr.DataArray(np.where(GAPS, np.nan, TRUTH).astype("f4"), dims=("time", "y", "x"), name="v")
RUN = {"method": in_blocks()}


@pytest.fixture(scope="module")
def expected():
    return GAPPY.dalrtc.complete(**RUN)


@pytest.fixture
def fits(monkeypatch):
    """Grows by one with each fit of a block."""
    found, fit = [], filling.Fits
    monkeypatch.setattr(filling, "Fits", lambda *args: found.append(1) or fit(*args))
    return found


def interrupted(share, data=GAPPY, **options):
    with stopped_after(share), pytest.raises(KeyboardInterrupt):
        data.dalrtc.complete(**RUN | options)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [{}, {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}],
)
def test_a_store_holds_what_memory_does(tmp_path, zarr_format, encoding):
    others = {"level": ("time", np.arange(6.0)), "whole": GAPPY.fillna(1), "twin": 2 * GAPPY}
    dataset = xr.Dataset({"v": GAPPY.assign_attrs(units="K"), **others}, attrs={"title": "t"})
    dataset = dataset.assign_coords(time=xr.date_range("2020", periods=6)).chunk(y=16, x=32)
    dataset.to_zarr(tmp_path / "in", zarr_format=zarr_format, encoding={"v": encoding})
    source, options = xr.open_zarr(tmp_path / "in"), RUN | {"interval": 0.8}
    options["domain"] = xr.DataArray(np.arange(128) < 100, dims="x")
    stored = source.dalrtc.complete(store=tmp_path / "out", **options)
    in_memory = source.compute().dalrtc.complete(**options)
    xr.testing.assert_allclose(stored, in_memory, rtol=1e-7)
    assert stored.v.encoding["dtype"] == source.v.encoding["dtype"]
    assert stored.v.chunks == stored.v_observed.chunks == source.v.chunks
    assert (stored.title, stored.v_lower.units) == ("t", "K")
    assert stored.dalrtc.report["v"].layout["blocks"] == 12
    xr.testing.assert_identical(stored, xr.open_zarr(tmp_path / "out", consolidated=False))
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]


def test_integers_without_a_fill_value_and_a_file_system_without_links(tmp_path, monkeypatch):
    def refuse(old, new, link=os.link):
        if "/c/" in str(new):  # Zarr links its own metadata into place
            raise PermissionError
        link(old, new)

    monkeypatch.setattr(os, "link", refuse)
    numbers, mask = GAPPY.fillna(0).astype("u2"), GAPPY.notnull()
    decoded = numbers.astype("f4")
    decoded.encoding = {"dtype": "u2"}
    for number, data in enumerate((numbers, decoded)):
        stored = data.dalrtc.complete(mask=mask, store=tmp_path / str(number), **RUN)
        np.testing.assert_array_equal(stored, numbers.dalrtc.complete(mask=mask, **RUN))
        assert stored.dtype == "u2"


@pytest.mark.parametrize("is_stored", [True, False])
def test_whole_maps_are_read_a_few_times_and_not_once_a_block(
    tmp_path, monkeypatch, expected, is_stored
):
    monkeypatch.setattr(planner, "WORST_READING", 4)
    reads = []
    maps = GAPPY.chunk(time=1)
    maps.data = maps.data.map_blocks(lambda block: reads.append(1) or block, meta=maps.data._meta)
    options = RUN | {"store": tmp_path / "out" if is_stored else None}
    assert maps.dalrtc.plan(**options).scratch_disk == GAPPY.nbytes
    np.testing.assert_array_equal(maps.dalrtc.complete(**options), expected)
    assert len(reads) == 2 * 6


def test_a_result_goes_to_scratch_or_else_is_deferred(tmp_path, monkeypatch, fits, expected):
    lazy, options = GAPPY.chunk(y=40), RUN | {"memory": "3MB", "scratch": tmp_path}
    assert lazy.dalrtc.plan(**options).scratch_disk >= GAPPY.nbytes
    result, count = lazy.dalrtc.complete(**options), len(fits)
    np.testing.assert_array_equal(result, expected)
    assert len(fits) == count
    usage = shutil.disk_usage(tmp_path)._replace(free=GAPPY.nbytes // 2)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.warns(xtc.XtcWarning, match="fitted whenever it is read"):
        result = lazy.dalrtc.complete(**options)
    assert (len(fits), result.dalrtc.report.stop_reason) == (count + 1, "deferred")
    np.testing.assert_array_equal(result, expected)
    assert result.chunks == lazy.chunks


def test_only_the_blocks_in_flight_are_lost(tmp_path, fits, expected):
    interrupted(0.6, store=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    fits.clear()
    result = GAPPY.dalrtc.complete(store=tmp_path / "out", memory="3MB", **RUN)
    assert len(fits) == 12 - result.dalrtc.report.resumed
    assert result.dalrtc.report.resumed >= 8
    assert "resumed after" in repr(result.dalrtc.report)
    np.testing.assert_array_equal(result, expected)


def test_other_chunks_go_on_from_the_same_blocks(tmp_path, expected):
    interrupted(0.6, GAPPY.chunk(y=16, x=16), store=tmp_path / "out")
    result = GAPPY.chunk(y=50).dalrtc.complete(store=tmp_path / "out", **RUN)
    assert result.dalrtc.report.resumed >= 8
    np.testing.assert_array_equal(result, expected)


def test_the_search_is_not_run_again(tmp_path, small_blocks, monkeypatch):
    options = {"method": "auto", "effort": "fast", "interval": 0.8}
    expected = GAPPY.dalrtc.complete(**options)
    interrupted(0.5, store=tmp_path / "out", **options)
    monkeypatch.delattr("xtc.tuning.trial._predicted")
    xr.testing.assert_equal(GAPPY.dalrtc.complete(store=tmp_path / "out", **options), expected)


@pytest.mark.parametrize("change", [{"bounds": (279, 281)}, {"interval": 0.5}, {"max_iter": 2}])
def test_other_settings_begin_again(tmp_path, change):
    interrupted(0.6, store=tmp_path / "out")
    result = GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN | change)
    assert result.dalrtc.report.resumed == 0
    np.testing.assert_array_equal(result, GAPPY.dalrtc.complete(**RUN | change))


@pytest.mark.filterwarnings("ignore:.*damaged")
@pytest.mark.parametrize("pattern", ["filled/c/0/1/1", "observed/c/0/0/0", "records/*", "rims/*"])
@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda file: file.write_bytes(file.read_bytes()[:-9])]
)
def test_damage_never_reaches_the_result(tmp_path, expected, pattern, damage):
    interrupted(0.6, store=tmp_path / "out", memory="3MB")
    files = list(tmp_path.rglob(pattern))
    assert files
    for file in files:
        damage(file)
    xr.testing.assert_equal(GAPPY.dalrtc.complete(store=tmp_path / "out", **RUN), expected)


def test_an_old_output_stays_until_the_new_is_whole(tmp_path, monkeypatch, fits, expected):
    out = tmp_path / "out"
    (2 * GAPPY).dalrtc.complete(store=out, **RUN)
    before = contents(out)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, "rename", interrupt)
        interrupted(2, store=out, overwrite=True)
    assert contents(out) == before
    fits.clear()
    np.testing.assert_array_equal(GAPPY.dalrtc.complete(store=out, overwrite=True, **RUN), expected)
    assert not fits


def test_format_1_of_blocks_resumes(tmp_path):
    """The archive holds the work folder of this call, interrupted halfway through its blocks."""
    shutil.unpack_archive(Path(__file__).parent / "stored" / "blocks-1.zip", tmp_path)
    values = np.arange(480.0).reshape(20, 24) % 11
    gappy = xr.DataArray(np.where(values == 3, np.nan, values), dims=("y", "x"), name="v")
    result = gappy.dalrtc.complete(store=tmp_path / "out", method=in_blocks(8, 4))
    assert 0 < result.dalrtc.report.resumed < 9
    np.testing.assert_allclose(result, gappy.dalrtc.complete(method=in_blocks(8, 4)), atol=1e-2)


def test_netcdf_and_geotiff(cli, small_blocks):
    labelled = GAPPY.assign_coords(y=np.arange(96.0)[::-1], x=np.arange(128.0))
    labelled.to_netcdf("in.nc")
    expected = labelled.dalrtc.complete(effort="fast", interval=0.9)
    with stopped_after(0.5), pytest.raises(AssertionError, match="same command"):
        cli("complete in.nc out.nc --effort fast --interval 0.9")
    assert not os.path.exists("out.nc")
    done = cli("complete in.nc out.nc --effort fast --interval 0.9 --memory 1GB")
    assert ("resumed after" in done.stdout, done.stderr) == (True, "")
    found = xr.load_dataset("out.nc").set_coords(["v_lower", "v_upper"]).v
    xr.testing.assert_equal(found, expected)
    cli("complete in.nc out.tif --effort fast")
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(file.read(), expected)
    assert sorted(os.listdir()) == ["in.nc", "out.nc", "out.tif"]


def test_lazy_dates_and_text_pass_through_beside_the_blocks(tmp_path):
    days = xr.date_range("2020", periods=7).values
    others = {
        "time_bounds": (("time", "ends"), np.stack([days[:-1], days[1:]], 1)),
        "sensor": ("time", np.array(list("abcdef"), object)),
    }
    dataset = xr.Dataset({"v": GAPPY, **others}, {"time": days[:-1], "area": GAPPY[0].fillna(1)})
    dataset.chunk(time=2).to_zarr(tmp_path / "in")
    source = xr.open_zarr(tmp_path / "in")
    stored = source.dalrtc.complete(store=tmp_path / "out", **RUN)
    xr.testing.assert_equal(stored.drop_vars(["v", "v_observed"]), source.drop_vars("v"))
