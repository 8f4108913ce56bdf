"""Real Zarr stores, in and out."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import xtc
from tests.data import blocks, contents, hide, low_rank

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")

DIMS = ("time", "y", "x")
QUICK = {"method": "dalrtc", "max_iter": 3, "tol": 0}


@pytest.fixture
def source(tmp_path):
    xr.Dataset({"v": (DIMS, hide(low_rank((12, 7, 6)), 0.2))}).chunk(time=5).to_zarr(
        tmp_path / "in.zarr"
    )
    return tmp_path / "in.zarr"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_alphabet_mask_and_report_survive(tmp_path, zarr_format):
    truth = blocks()
    seen = ~np.isnan(hide(truth))
    dataset = xr.Dataset(
        {
            "v": (DIMS, np.where(seen, truth, 0).astype("u1"), {"alphabet": [1, 2, 3, 4, 5, 9]}),
            "note": ("x", list("abcdefghijklmnopqr")),
        },
        {"v_observed": (DIMS, seen), "time": xr.date_range("2020", periods=32)},
    )
    dataset.chunk(time=7).to_zarr(tmp_path / "in.zarr", zarr_format=zarr_format)
    result = xr.open_zarr(tmp_path / "in.zarr").dalrtc.complete(store=tmp_path / "out.zarr")
    assert zarr.open_group(tmp_path / "out.zarr").metadata.zarr_format == zarr_format
    assert result.v.chunks[0] == (7, 7, 7, 7, 4)
    result.to_netcdf(tmp_path / "out.nc")
    for stored in (
        result,
        xr.open_zarr(tmp_path / "out.zarr"),
        xr.load_dataset(tmp_path / "out.nc"),
    ):
        xr.testing.assert_equal(stored, dataset.assign(v=(DIMS, truth)))
        assert (stored.v.dtype, stored.v_observed.dtype) == ("u1", bool)
        assert list(stored.v.attrs["alphabet"]) == [1, 2, 3, 4, 5, 9]
        assert stored.dalrtc.report["v"].filled == (~seen).sum()


def test_a_large_regular_alphabet_is_stored_compactly(tmp_path):
    gappy = xr.DataArray(hide(blocks((0, 30000, 65535))), name="v")
    stored = gappy.dalrtc.complete(alphabet=range(65536), store=tmp_path / "out.zarr", **QUICK)
    assert len(stored.attrs["alphabet"]) < 100
    again = stored.dalrtc.complete(**QUICK)
    assert again.attrs["alphabet"] == stored.attrs["alphabet"]
    np.testing.assert_allclose(again, stored, atol=1)
    assert (again % 1 == 0).all()


@pytest.mark.parametrize("scale", [0.01, -0.01])
@pytest.mark.parametrize("snap", [True, False])
def test_packed_integers(tmp_path, scale, snap):
    packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}
    dataset = xr.Dataset({"v": (DIMS, hide(280 + 5 * low_rank((12, 10, 8)), 0.2))})
    dataset.to_zarr(tmp_path / "in.zarr", encoding={"v": packing})
    gappy = xr.open_zarr(tmp_path / "in.zarr").v
    stored = gappy.dalrtc.complete(store=tmp_path / "out.zarr", snap=snap, **QUICK)
    assert stored.encoding["dtype"] == ("i2" if snap else "f8")
    np.testing.assert_array_equal(stored.where(stored.v_observed), gappy)
    np.testing.assert_allclose(stored, gappy.dalrtc.complete(snap=snap, **QUICK), atol=1e-9)


def test_an_encoding_that_the_values_have_outgrown_is_dropped(tmp_path):
    gappy = xr.DataArray(hide(low_rank((8, 7, 6))), name="v")
    gappy.encoding = {"dtype": "i2", "_FillValue": -1}
    stored = gappy.dalrtc.complete(store=tmp_path / "out.zarr", **QUICK)
    np.testing.assert_array_equal(stored.where(stored.v_observed), gappy)


@pytest.mark.parametrize(
    "encoding",
    [{"chunks": (2, 7, 3), "shards": (4, 7, 6)}, {"_FillValue": -9.0, "missing_value": -9.0}],
)
def test_inherited_encodings_and_uneven_chunks(tmp_path, encoding):
    dataset = xr.Dataset({name: (DIMS, hide(low_rank((12, 7, 6)), 0.2)) for name in "ab"})
    dataset.to_zarr(tmp_path / "in.zarr", encoding={"a": encoding, "b": encoding})
    gappy = xr.open_zarr(tmp_path / "in.zarr").chunk(time=(1, 8, 3))
    stored = gappy.dalrtc.complete("a", store=tmp_path / "out.zarr", **QUICK)
    xr.testing.assert_equal(stored, gappy.dalrtc.complete("a", **QUICK))


@pytest.mark.parametrize(
    "opened", [lambda path: xr.open_zarr(path).v, lambda p: xr.open_zarr(p).v + 0]
)
def test_tiny_chunks_are_read_many_to_a_task(tmp_path, opened):
    gappy = xr.DataArray(hide(low_rank((13, 14, 15))), dims=DIMS, name="v")
    gappy.to_zarr(tmp_path / "in", encoding={"v": {"chunks": (2, 2, 2), "shards": (14, 14, 16)}})
    tiny = opened(tmp_path / "in")
    result = tiny.dalrtc.complete(domain="all", **QUICK)
    assert result.chunks == tiny.chunks
    np.testing.assert_allclose(result, gappy.dalrtc.complete(domain="all", **QUICK), atol=1e-5)
    stored = tiny.dalrtc.complete(store=tmp_path / "out", **QUICK).encoding
    assert (stored["shards"] or stored["chunks"]) >= gappy.shape


def test_bare_and_unnamed_arrays(tmp_path):
    gappy = hide(low_rank((8, 7, 6)))
    stored = xtc.complete(gappy, store=str(tmp_path / "new" / "out.zarr"), **QUICK)
    assert isinstance(stored, da.Array)
    np.testing.assert_array_equal(stored, xtc.complete(gappy, **QUICK))
    reopened = xr.open_dataarray(tmp_path / "new" / "out.zarr", engine="zarr")
    assert (reopened.name, "observed" in reopened.coords) == (None, True)


def test_an_output_is_replaced_only_when_asked(source, tmp_path):
    gappy, out = xr.open_zarr(source), tmp_path / "out.zarr"
    gappy.dalrtc.complete(store=out, **QUICK)
    before = contents(out)
    with pytest.raises(xtc.XtcError, match=r"already exists.*overwrite"):
        gappy.dalrtc.complete(store=out)
    assert contents(out) == before
    replaced = gappy.dalrtc.complete(store=out, overwrite=True, max_iter=4, tol=0)
    assert replaced.v.dalrtc.report.iterations == 4
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


def test_a_failed_write_keeps_the_old_output(source, tmp_path):
    gappy, out = xr.open_zarr(source), tmp_path / "out.zarr"
    gappy.dalrtc.complete(store=out, **QUICK)
    before = contents(out)

    def fail(block):
        raise OSError("No space left on device")

    gappy["other"] = "time", da.zeros(12).map_blocks(fail, dtype=float)[...].astype(int)
    with pytest.raises(xtc.XtcError, match="No space left"):
        gappy.dalrtc.complete(store=out, overwrite=True, **QUICK)
    assert contents(out) == before


def test_overwrite_spares_what_is_not_a_store(source, tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft.txt").write_text("mine")
    for out in ("thesis", "thesis/draft.txt", "thesis/draft.txt/out.zarr"):
        with pytest.raises(xtc.XtcError, match=r"not a (Zarr store|directory)"):
            xr.open_zarr(source).dalrtc.complete(store=tmp_path / out, overwrite=True)
    assert (tmp_path / "thesis" / "draft.txt").read_text() == "mine"


OPENERS = {
    "dataset": xr.open_zarr,
    "loaded": lambda path: xr.open_zarr(path).load(),
    "variable": lambda path: xr.open_zarr(path).v,
    "without dask": lambda path: xr.open_zarr(path, chunks=None).v[1:],
    "arithmetic": lambda path: (xr.open_zarr(path) * 2).drop_encoding().v[1:],
    "store object": lambda path: xr.open_zarr(zarr.storage.LocalStore(path)).v,
    "url": lambda path: xr.open_zarr(f"file://{path}").v,
    "inlined": lambda path: xr.open_dataset(path, chunks={}, inline_array=True).v,
    "dask": lambda path: da.from_zarr(path, "v") + 1,
}


@pytest.mark.parametrize("opener", OPENERS.values(), ids=OPENERS)
@pytest.mark.parametrize(
    "out", ["in.zarr", "./x/../in.zarr/", "link", "link/inner.zarr", "in.zarr/v", ".", "file://{}"]
)
def test_an_output_never_overlaps_the_input(source, tmp_path, monkeypatch, opener, out):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(source)
    before = contents(source)
    with pytest.raises(xtc.XtcError, match="overlaps the input"):
        xtc.complete(opener(source), store=out.format(source), overwrite=True)
    assert contents(source) == before


def test_an_output_never_overlaps_the_masks_store(source):
    with pytest.raises(xtc.XtcError, match="overlaps the input"):
        xtc.complete(
            np.ones((12, 7, 6)),
            mask=xr.open_zarr(source).v.notnull().data,
            store=source,
            overwrite=True,
        )
