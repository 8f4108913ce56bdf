"""Files in and out, written and read back by the formats' own libraries."""

import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from tests.data import blocks, hide, low_rank
from xtc.io import chunks

TRUTH = low_rank((8, 14, 12), rank=2)
GAPS = np.isnan(hide(TRUTH, 0.2)) & (np.abs(TRUTH) < 2)  # integers fill within the observed range
GAPPY = np.where(GAPS, np.nan, TRUTH)
DIMS = ("time", "lat", "lon")
QUICK = "--method halrtc"
PHOTO = np.einsum("y,x,c->yxc", 3 + np.arange(20) % 4, 4 + np.arange(24) % 5, [2, 3, 5]).astype(
    "u1"
)
HOLES = np.isnan(hide(np.zeros((20, 24)), 0.2))
TRANSFORM = rasterio.Affine(30, 0, 500_000, 0, -30, 4_100_000)


@pytest.fixture(params=["read whole", "read in blocks"])
def size(request, monkeypatch):
    if request.param == "read in blocks":
        monkeypatch.setattr(chunks, "SMALL_BYTES", 0)
        monkeypatch.setattr(chunks, "BLOCK_BYTES", 3000)


def add(group, name, dtype, dims, values, fill=None, zlib=False, **attrs):
    variable = group.createVariable(name, dtype, dims, fill_value=fill, zlib=zlib)
    variable.set_auto_maskandscale(False)
    variable.setncatts(attrs)
    variable[...] = values


def write_netcdf(path, data_model="NETCDF4", times=range(8), scale=0.01, since="2000-02-26"):
    with netCDF4.Dataset(path, "w", format=data_model) as file:
        file.title = "A test"
        for dim, length in {"time": None, "lat": 14, "lon": 12, "nv": 2}.items():
            file.createDimension(dim, length)
        days = np.array(times) - times[0]
        calendar = {"units": f"days since {since}", "calendar": "360_day", "bounds": "time_bnds"}
        add(file, "time", "f8", "time", days, **calendar)
        add(file, "time_bnds", "f8", ("time", "nv"), days[:, None] + [0, 1])
        add(file, "lat", "f4", "lat", np.linspace(60, 47, 14), bounds="lat_bnds")
        edges = np.linspace(60.5, 47.5, 14)[:, None] - [0, 1]
        add(file, "lat_bnds", "f4", ("lat", "nv"), np.where(edges > 60, -9, edges), -9)
        add(file, "lon", "f4", "lon", np.arange(12))
        add(file, "crs", "i4", (), 0, grid_mapping_name="latitude_longitude")
        marks = np.where(np.arange(12) % 2, -32768, 32767)
        codes = np.where(GAPS, marks, np.rint(TRUTH / scale))[list(times)]
        packing = {"scale_factor": scale, "add_offset": 280.0, "missing_value": np.int16(32767)}
        add(file, "sst", "i2", DIMS, codes, -32768, True, grid_mapping="crs", units="K", **packing)
        add(file, "whole", "i2", DIMS, np.rint(TRUTH / scale)[list(times)], scale_factor=scale)


@pytest.mark.parametrize("data_model", ["NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_netcdf_keeps_everything(cli, data_model, size):
    write_netcdf("in.nc", data_model)
    assert list(json.loads(cli(f"complete in.nc out.nc {QUICK} --json").stdout)) == ["sst"]
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc") as after:
        assert (after.data_model, after.title) == (data_model, "A test")
        assert after.dimensions["time"].isunlimited()
        assert after["sst"].filters() == before["sst"].filters()
        np.testing.assert_allclose(after["sst"][:].filled(np.nan), 280 + TRUTH, atol=0.05)
        np.testing.assert_array_equal(after["sst"][:], xr.load_dataset("out.nc").sst)
        for file in (before, after):
            file.set_auto_maskandscale(False)
        for name, old in before.variables.items():
            new = after[name]
            assert (new.dtype, new.dimensions) == (old.dtype, old.dimensions)
            assert (
                old.__dict__.items() <= {key: new.getncattr(key) for key in old.ncattrs()}.items()
            )
            kept = ~GAPS if name == "sst" else ...
            np.testing.assert_array_equal(new[...][kept], old[...][kept])


def test_many_files_with_their_own_packing_and_epoch(cli):
    write_netcdf("b.nc", times=range(3), scale=0.001)
    write_netcdf("a.nc", times=range(3, 8), scale=0.01, since="2000-02-29")
    cli(f"complete '?.nc' out.nc {QUICK}")
    result = xr.load_dataset("out.nc")
    assert str(result.time.values[-1]) == "2000-03-03 00:00:00"
    np.testing.assert_allclose(result.sst, 280 + TRUTH, atol=0.05)
    np.testing.assert_allclose(result.whole, TRUTH, atol=0.006)
    cli(f"complete '?.nc' out.parquet {QUICK}")
    assert "2000-02-30 00:00:00" in set(pd.read_parquet("out.parquet").time)
    cli("complete '?.nc' b.nc --overwrite", fails="overlaps the input")


def test_a_file_for_each_time(cli):
    days = xr.DataArray(GAPPY, {"time": xr.date_range("2020", periods=8)}, DIMS, "v")
    for n, day in enumerate(days):
        day.to_netcdf(f"day{n}.nc")
    cli(f"complete 'day*.nc' out.zarr {QUICK}")
    np.testing.assert_allclose(xr.open_zarr("out.zarr").v, TRUTH, atol=0.05)


@pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")
@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_groups(cli, suffix):
    root = xr.Dataset(coords={"lat": np.linspace(60, 47, 14)}, attrs={"title": "Root"})
    leaves = {path: xr.Dataset({"v": (DIMS, GAPPY)}) for path in ("sea", "sea/deep")}
    tree = xr.DataTree.from_dict({"/": root, "notes": xr.Dataset({"n": 3}), **leaves})
    getattr(tree, "to_netcdf" if suffix == "nc" else "to_zarr")(f"in.{suffix}")
    assert "sea/deep/v" in cli(f"inspect in.{suffix}").stdout
    reports = cli(f"complete in.{suffix} out.{suffix} {QUICK} --var sea/deep/v --json").stdout
    assert list(json.loads(reports)) == ["sea/deep/v"]
    result = xr.open_groups(f"out.{suffix}")
    np.testing.assert_allclose(result["/sea/deep"].v, TRUTH, atol=0.05)
    assert (result["/"].title, result["/notes"].n, "lat" in result["/sea"]) == ("Root", 3, False)
    np.testing.assert_array_equal(result["/sea"].v, GAPPY)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_zarr_without_dimension_names(cli, zarr_format):
    settings = {"data": GAPPY, "chunks": (4, 7, 12), "attributes": {"units": "m"}}
    zarr.create_array("bare", zarr_format=zarr_format, **settings)
    cli(f"complete bare out {QUICK}")
    result = zarr.open_array("out")
    np.testing.assert_allclose(result[...], TRUTH, atol=0.05)
    assert (result.attrs["units"], result.metadata.zarr_format) == ("m", zarr_format)
    zarr.open_group("group", zarr_format=zarr_format).create_array("v", **settings)
    cli(f"complete group out {QUICK} --overwrite")
    np.testing.assert_allclose(xr.open_zarr("out").v, TRUTH, atol=0.05)


def write_geotiff(values, **profile):
    count, height, width = values.shape
    grid = {"crs": "EPSG:32633", "transform": TRANSFORM, "compress": "lzw", "dtype": values.dtype}
    return rasterio.open("in.tif", "w", "GTiff", width, height, count, **grid, **profile)


def test_geotiff(cli, size):
    codes = np.where(GAPS, -9999, np.rint(100 * TRUTH)).astype("i2")
    with write_geotiff(codes, nodata=-9999) as file:
        file.write(codes)
        file.scales, file.descriptions = [0.01] * 8, list("abcdefgh")
        file.update_tags(SENSOR="test")
        file.update_tags(2, WAVELENGTH="490")
    cli(f"complete in.tif out.tif {QUICK}")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert (after.profile, after.scales) == (before.profile, before.scales)
        assert (after.descriptions, after.tags(2)) == (before.descriptions, before.tags(2))
        assert after.tags()["SENSOR"] == "test"
        np.testing.assert_allclose(after.read(), 100 * TRUTH, atol=4)
    cli(f"complete in.tif out.nc {QUICK}")
    cli("complete out.nc again.tif --method dalrtc")
    with rasterio.open("again.tif") as again:
        assert (again.crs, again.transform) == ("EPSG:32633", TRANSFORM)
        np.testing.assert_allclose(again.read(), TRUTH, atol=0.05)


def test_a_class_raster_with_no_nodata(cli):
    truth = blocks((1, 2, 3))[:, :, 0].astype("u1")
    codes = np.where(np.isnan(hide(truth, 0.05)), 0, truth)[None]
    with write_geotiff(codes) as file:
        file.write(codes)
        file.write_colormap(1, {2: (9, 99, 9, 255)})
    assert "no nodata value" in cli("complete in.tif same.tif").stderr
    cli("complete in.tif out.tif --missing 0 --classes --method adaptive")
    with rasterio.open("out.tif") as after:
        assert (after.nodata, after.colormap(1)[2]) == (None, (9, 99, 9, 255))
        assert (after.read(1) != truth).mean() < 0.005


def test_a_raster_with_a_mask_band(cli):
    bands = np.where(HOLES, 0, np.moveaxis(PHOTO, 2, 0))
    with write_geotiff(bands) as file:
        file.write(bands)
        file.write_mask(~HOLES)
    cli(f"complete in.tif out.tif {QUICK}")
    with rasterio.open("out.tif") as after:
        assert after.read_masks().all()
        np.testing.assert_allclose(np.moveaxis(after.read(), 0, 2), PHOTO.astype(int), atol=8)


@pytest.mark.parametrize(("source", "target"), [("png", "png"), ("tif", "tif"), ("png", "tif")])
def test_transparency(cli, source, target):
    alpha = np.where(HOLES, 0, 200).astype("u1")
    notes = PngInfo()
    notes.add_text("Author", "someone")
    damaged = np.dstack([PHOTO * ~HOLES[..., None], alpha])
    Image.fromarray(damaged).save(f"in.{source}", dpi=(300, 300), pnginfo=notes)
    cli(f"complete in.{source} out.{target} {QUICK}")
    with Image.open(f"out.{target}") as after:
        np.testing.assert_array_equal(np.array(after)[..., 3], np.where(HOLES, 255, 200))
        np.testing.assert_allclose(np.array(after)[..., :3], PHOTO.astype(int), atol=8)
        assert source != target or round(after.info["dpi"][0]) == 300
        assert target != "png" or after.text["Author"] == "someone"


@pytest.mark.parametrize("photo", [PHOTO, PHOTO[..., 0].astype("u2") * 200])
@pytest.mark.parametrize(("white", "flag"), [(~HOLES, "mask.png"), (HOLES, "~mask.png")])
def test_a_mask_image(cli, photo, white, flag):
    Image.fromarray((photo.T * ~HOLES.T).T).save("in.png")
    Image.fromarray(white).convert("RGB").save("mask.png")
    cli(f"complete in.png out.png --mask {flag} {QUICK}")
    with Image.open("out.png") as after:
        assert np.array(after).dtype == photo.dtype
        np.testing.assert_allclose(np.array(after), photo.astype(int), rtol=0.1)
    cli(f"complete in.png mask.png --mask {flag} --overwrite", fails="overlaps the input")


def test_a_tiff_stack(cli):
    tifffile.imwrite("in.tif", GAPPY.astype("f4"), metadata={"axes": "TYX", "lens": "40x"})
    cli(f"complete in.tif out.tif {QUICK}")
    with tifffile.TiffFile("out.tif") as after:
        assert (after.series[0].axes, after.shaped_metadata[0]["lens"]) == ("TYX", "40x")
        np.testing.assert_allclose(after.asarray(), TRUTH, atol=0.05)


def test_npy(cli, size):
    np.save("in.npy", np.asfortranarray(GAPPY.astype(">f4")))
    np.save("domain.npy", np.ones((14, 12)) * (np.arange(12) > 0))
    cli(f"complete in.npy out.npy --domain domain.npy {QUICK}")
    expected = np.where(GAPS & (np.arange(12) == 0), np.nan, TRUTH)
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.05)
    cli("complete in.npy out.npy", fails="already exists")
    cli(f"complete in.npy out.npy --overwrite {QUICK}")
    assert not np.isnan(np.load("out.npy")).any()


@pytest.mark.parametrize("suffix", ["nc", "tif", "png", "npy", "parquet", "csv", "dat"])
@pytest.mark.parametrize("content", [b"", b"\x00\xffnot this format" * 9])
def test_a_broken_file_is_one_message(cli, suffix, content):
    Path(f"in.{suffix}").write_bytes(content)
    cli(f"complete in.{suffix} out.zarr", fails=".")
