"""Files come back with all that they had, or are refused before the work."""

import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import obstore
import pytest
import rasterio
import rasterio.shutil
import tifffile
import xarray as xr
import zarr
from PIL import Image, ImageCms
from PIL.PngImagePlugin import PngInfo

import xtc
from tests.data import blobs, contents, in_blocks, smooth_field

QUICK = """--method '{"name": "adaptive", "iterations": 3}'"""
FIELD = xr.DataArray(smooth_field((4, 32, 40)).astype("f4"), dims=("time", "y", "x"), name="v")
CLOUDY = FIELD.where(~blobs(FIELD.shape, 0.1))
BYTES = (128 + 30 * FIELD.values).astype("u1")
PLACE = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
COLLAR, HOLE = np.zeros((2, 32, 40), bool)
COLLAR[:, :6] = HOLE[10:14, 20:25] = True


def assert_filled(result, truth):
    errors = (np.asarray(result) - truth.values)[CLOUDY[: len(truth)].isnull()]
    assert np.sqrt(np.mean(errors**2)) < 0.6  # of the field's spread


def raster(path, data, mask=None, **profile):
    sizes = dict(zip(("count", "height", "width"), data.shape, strict=True))
    with rasterio.open(path, "w", "GTiff", dtype=data.dtype, **sizes, **PLACE | profile) as file:
        file.write(data)
        if mask is not None:
            file.write_mask(mask)


def test_cells_left_empty_stay_masked_or_transparent(cli):
    kept = ~(COLLAR | HOLE)
    raster("in.tif", BYTES[:3] * kept, kept)
    Image.fromarray(np.dstack([*BYTES[:3], 255 * kept]).astype("u1")).save("in.png")
    for line in ("in.tif a.tif", "in.tif b.png", "in.png c.png", "in.png d.tif"):
        cli(f"complete {line} --domain holes {QUICK}")
    with rasterio.open("a.tif") as file:
        np.testing.assert_array_equal(file.read_masks(1) == 0, COLLAR)
    for name in ("b.png", "c.png", "d.tif"):
        np.testing.assert_array_equal(np.array(Image.open(name))[..., 3] == 0, COLLAR)


@pytest.mark.parametrize("settings", [{}, {"compression": "lzw", "metadata": None}])
def test_every_page_is_kept(cli, settings):
    for page in CLOUDY.values[:3]:
        tifffile.imwrite("in.tif", page, append=True, **settings)
    cli(f"complete in.tif out.tif {QUICK}")
    assert_filled(tifffile.imread("out.tif"), FIELD[:3])


def test_pages_and_frames_that_cannot_be_kept_are_refused(cli):
    for size in (10, 20):
        tifffile.imwrite("in.tif", np.zeros((size, size), "u1"), append=True)
    cli("complete in.tif out.tif", fails="pages of different sizes.*10×10 and 20×20")
    first, *others = map(Image.fromarray, BYTES)
    first.save("in.png", save_all=True, append_images=others)
    cli("complete in.png out.png", fails="4 frames.*TIFF")


@pytest.mark.parametrize(("name", "world"), [("in.tif", "in.tfw"), ("in.png", "in.pgw")])
def test_sidecars_are_read_and_stale_ones_removed(cli, name, world):
    Image.fromarray(BYTES[0] * ~HOLE).save(name)
    Path(world).write_text("30\n0\n0\n-30\n500015\n3999985\n")
    band = '<PAMRasterBand band="1"><NoDataValue>0</NoDataValue></PAMRasterBand>'
    Path(f"{name}.aux.xml").write_text(f"<PAMDataset><SRS>EPSG:32632</SRS>{band}</PAMDataset>")
    for out in ("out.tif", "out.png"):
        Path(f"{out}.ovr").write_text("stale")
        cli(f"complete {name} {out} --overwrite {QUICK}")
        assert not Path(f"{out}.ovr").exists()
        with rasterio.open(out) as file:
            assert (file.crs, file.transform) == tuple(PLACE.values())
            np.testing.assert_allclose(file.read(1), BYTES[0], atol=15)


def test_a_cog_stays_one_with_its_overviews(cli):
    raster("plain.tif", np.tile(CLOUDY.values[:1], (1, 9, 7)), nodata=np.nan)
    rasterio.shutil.copy(
        "plain.tif", "in.tif", driver="COG", blocksize=128, compress="zstd", predictor="yes"
    )
    cli(f"complete in.tif out.tif --domain all {QUICK}")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        assert after.tags(ns="IMAGE_STRUCTURE") == before.tags(ns="IMAGE_STRUCTURE")
        assert (after.overviews(1), after.block_shapes) == ([2, 4], before.block_shapes)
        assert np.isfinite(after.read(1, out_shape=(72, 70))).all()


def test_colour_profiles(cli):
    profile, notes = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(), PngInfo()
    notes.add(b"gAMA", (45455).to_bytes(4))
    image = Image.fromarray(np.dstack(BYTES[:3] * ~HOLE))
    image.save("in.png", icc_profile=profile, pnginfo=notes)
    image.save("in.tif", icc_profile=profile, compression="tiff_lzw")
    for line in ("in.png a.png", "in.png b.tif", "in.tif c.tif"):
        cli(f"complete {line} --missing 0 {QUICK}")
        with Image.open(line.split()[1]) as result:
            assert result.info["icc_profile"] == profile
    assert Image.open("a.png").info["gamma"] == 0.45455


def test_a_geotiff_for_each_date(cli):
    for day, values in zip((9, 10, 11, 12), CLOUDY.values, strict=True):
        raster(f"{day % 2}_ndvi_2020-06-{day:02}.tif", values[None], nodata=np.nan)
    cli(f"complete '*ndvi*.tif' out.nc {QUICK}")
    cli(f"complete '*ndvi*.tif' out.tif {QUICK}")
    result = xr.load_dataset("out.nc").image
    assert result.time.dt.day.values.tolist() == [9, 10, 11, 12]
    assert_filled(result, FIELD)
    with rasterio.open("out.tif") as file:
        assert (file.crs, file.transform, file.descriptions[1]) == (*PLACE.values(), "2020-06-10")
    raster("ndvi_2020-06-13.tif", CLOUDY.values[:1], nodata=np.nan, crs="EPSG:32633")
    cli("complete '*ndvi*.tif' other.nc", fails="differ in their crs")


@pytest.mark.parametrize("method", [xtc.Adaptive(iterations=2), in_blocks(16, 4)])
@pytest.mark.parametrize("shards", [None, (4, 16, 16)])
def test_zarr_keeps_its_shards_codecs_and_fill_value(tmp_path, method, shards):
    codec = zarr.codecs.BloscCodec(cname="lz4", clevel=7, shuffle="bitshuffle")
    stored = {"chunks": (2, 8, 8), "shards": shards, "compressors": [codec], "fill_value": -999.0}
    dataset = xr.Dataset({"v": CLOUDY, "other": FIELD})
    dataset.to_zarr(tmp_path / "in", encoding=dict.fromkeys(dataset, stored))
    result = xr.open_zarr(tmp_path / "in").dalrtc.complete(method=method, store=tmp_path / "out")
    assert_filled(result.v, FIELD)
    for name in dataset:
        before, after = (zarr.open_array(tmp_path / store, path=name) for store in ("in", "out"))
        for fact in stored:
            assert getattr(after, fact) == getattr(before, fact)


@pytest.mark.parametrize("model", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_netcdf_keeps_its_types_and_tells_its_history(cli, model):
    with netCDF4.Dataset("in.nc", "w", format=model) as file:
        file.history = "made"
        for dim, length in FIELD.sizes.items():
            file.createDimension(dim, None if dim == "time" else length)
        file.createVariable("crs", "S1").grid_mapping_name = "latitude_longitude"
        file.createVariable("big", "i8", "x")[:] = 2**40
        packed = {"compression": "zstd", "complevel": 5} if model == "NETCDF4" else {}
        variable = file.createVariable("v", "u2", FIELD.dims, fill_value=0, **packed)
        variable[:] = 40000 + BYTES.astype("u2")
        variable[1, 10:14, 20:25] = 0
        variable.setncatts({"grid_mapping": "crs", "actual_range": np.array([1, 2], "u2")})
        if packed:
            kinds = file.createEnumType("u1", "cover_t", {"sea": 1, "ice": 7, "none": 255})
            cover = file.createVariable("cover", kinds, FIELD.dims, fill_value=255)
            cover[:] = np.where(CLOUDY.isnull(), 255, np.where(FIELD > 0, 7, 1))
    cli(f"complete in.nc out.nc {QUICK}")
    with netCDF4.Dataset("in.nc") as before, netCDF4.Dataset("out.nc") as after:
        assert (after.data_model, after.dimensions["time"].isunlimited()) == (model, True)
        for name, variable in before.variables.items():
            for fact in ("dtype", "dimensions"):
                assert getattr(after[name], fact) == getattr(variable, fact)
            assert after[name].filters() == variable.filters()
        assert (after["big"][0], after["v"].grid_mapping) == (2**40, "crs")
        assert list(after["v"].actual_range) == [after["v"][:].min(), after["v"][:].max()]
        assert after.history.startswith("made\n20")
        if packed:
            assert after["cover"].datatype.enum_dict == before["cover"].datatype.enum_dict
            assert set(np.unique(after["cover"][:].data)) == {1, 7}


def test_what_the_output_cannot_hold_is_known_before_the_work(cli, tmp_path, capsys):
    with pytest.raises(xtc.XtcError, match=r"zip file.*Zarr folder"):
        CLOUDY.dalrtc.complete(store=zarr.storage.ZipStore(tmp_path / "out.zip", mode="w"))
    with pytest.raises(xtc.XtcError, match=r"cannot hold.*odd"):
        CLOUDY.assign_attrs(odd={1, 2}).dalrtc.complete(store="out", progress=True)
    CLOUDY.to_dataset().assign(phase=FIELD * 1j).to_zarr("in", zarr_format=2)
    cli("complete in out.nc", fails="NetCDF.*complex")
    assert not capsys.readouterr().err
    assert os.listdir() == ["in"]


@pytest.mark.parametrize("inside", ["", "v"])
def test_an_input_behind_an_object_store_is_never_overwritten(tmp_path, inside):
    CLOUDY.to_zarr(tmp_path, zarr_format=2)
    before, store = contents(tmp_path), zarr.storage.ObjectStore(obstore.store.LocalStore(tmp_path))
    with pytest.raises(xtc.XtcError, match="never changed"):
        (xr.open_zarr(store).v + 0).dalrtc.complete(store=tmp_path / inside, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("start", "advice"),
    [
        (b"GRIB", "cdo -f nc4"),
        (b"\x0e\x03\x13\x01", "HDF4.*gdal_translate"),
        (b"\x1f\x8b", "gunzip"),
    ],
)
def test_refusals_name_a_way_forward(cli, start, advice):
    Path("in.csv").write_bytes(start + bytes(20))
    cli("complete in.csv out.nc", fails=advice)


def test_a_huge_picture_and_a_huge_empty_store(cli, monkeypatch):
    Image.fromarray(BYTES[0]).save("in.png")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    cli("complete in.png out.png", fails="too many pixels.*gdal_translate")
    zarr.create_array("in.zarr", shape=(1000, 20_000, 20_000), chunks=(10, 500, 500), dtype="f4")
    cli("inspect in.zarr", fails="never written")


def test_output_prints_in_any_code_page(tmp_path):
    CLOUDY.rename("température").to_netcdf(tmp_path / "in.nc")
    command = [sys.executable, "-m", "xtc", "inspect", tmp_path / "in.nc"]
    said = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"temp\\xe9rature" in said
    assert b"4x" in said
