"""Input, output and checkpoints on a moto S3 server on loopback."""

import socket

import dask
import fsspec
import numpy as np
import pytest
import xarray as xr
from moto.server import ThreadedMotoServer

import xtc
from tests.data import hide, in_blocks, low_rank, stopped_after, stopped_at
from xtc.io import formats

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")

GAPPY = xr.Dataset({"v": (("z", "y", "x"), hide(low_rank((8, 7, 6))))}).chunk(z=4)
RUN = {"method": "dalrtc", "max_iter": 4, "tol": 0}


@pytest.fixture(scope="module")
def server():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint})
        yield fsspec.filesystem("s3", use_listings_cache=False)
    server.stop()


@pytest.fixture
def bucket(server, tmp_path):
    server.mkdir(name := tmp_path.name.replace("_", "-"))
    return f"s3://{name}"


def open_store(url):
    return formats.read(url, formats.Reading()).groups[""]


def names(server, bucket):
    return [path.split("/")[-1] for path in server.ls(bucket)]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_resume_and_overwrite(server, bucket, zarr_format):
    GAPPY.to_zarr(f"{bucket}/in", zarr_format=zarr_format)
    gappy, out = open_store(f"{bucket}/in"), f"{bucket}/out"
    (2 * gappy).rename(v="old").dalrtc.complete(store=out, **RUN | {"max_iter": 1})
    with pytest.raises(xtc.XtcError, match="already exists"):
        gappy.dalrtc.complete(store=out)
    with stopped_at(3), pytest.raises(KeyboardInterrupt):
        gappy.dalrtc.complete(store=out, overwrite=True, **RUN)
    assert list(open_store(out)) == ["old"]
    result = gappy.dalrtc.complete(store=server.get_mapper(out), overwrite=True, **RUN)
    assert result.v.dalrtc.report.resumed == 2
    np.testing.assert_array_equal(result.v, GAPPY.dalrtc.complete(**RUN).v)
    assert names(server, bucket) == ["in", "out"]
    assert "old" not in names(server, out)


def test_a_copy_cut_short_does_not_open_and_is_redone(server, bucket, monkeypatch):
    copy = type(server)._cp_file

    async def fail_on_metadata(self, source, target, **options):
        if target.endswith("out/v/zarr.json"):
            raise OSError("connection lost")
        await copy(self, source, target, **options)

    with monkeypatch.context() as patch:
        patch.setattr(type(server), "_cp_file", fail_on_metadata)
        patch.setattr(type(server), "cachable", False)
        with pytest.raises(xtc.XtcError, match=r"connection lost.*same command"):
            GAPPY.dalrtc.complete(store=f"{bucket}/out", **RUN)
    with pytest.raises(xtc.XtcError, match="not a Zarr store"):
        open_store(f"{bucket}/out")
    assert GAPPY.dalrtc.complete(store=f"{bucket}/out", **RUN).v.dalrtc.report.resumed == 4


def test_what_is_never_written_over(server, bucket):
    GAPPY.to_zarr(f"{bucket}/in")
    server.pipe(f"{bucket}/papers/draft", b"mine")
    refusals = {"in": "overlaps", "in/v/deeper": "overlaps", "papers": "not a Zarr store"}
    for out, reason in refusals.items():
        with pytest.raises(xtc.XtcError, match=reason):
            (xr.open_zarr(f"{bucket}/in") + 1).dalrtc.complete(
                store=f"{bucket}/{out}", overwrite=True
            )
    with pytest.raises(xtc.XtcError, match="bucket"):
        GAPPY.dalrtc.complete(store="s3://no-such-bucket/out")
    assert names(server, bucket) == ["in", "papers"]


def test_blocks_resume_and_reach_the_store_whole(server, bucket):
    GAPPY.assign(whole=GAPPY.v.fillna(0)).to_zarr(f"{bucket}/in")
    gappy, options = open_store(f"{bucket}/in"), {"method": in_blocks(4, 2)}
    with stopped_after(0.5), pytest.raises(KeyboardInterrupt):
        gappy.dalrtc.complete(store=f"{bucket}/out", **options)
    assert names(server, bucket) == ["in", "out.xtc-work"]
    result = gappy.dalrtc.complete(store=f"{bucket}/out", **options)
    assert result.v.dalrtc.report.resumed >= 2
    xr.testing.assert_equal(result.compute(), gappy.dalrtc.complete(**options).compute())
    assert names(server, bucket) == ["in", "out"]


def test_workers_write_to_the_store(server, bucket, client):
    result = GAPPY.dalrtc.complete(store=f"{bucket}/out", **RUN)
    assert result.v.dalrtc.report.engine == "distributed"
    np.testing.assert_allclose(result.v, GAPPY.compute().dalrtc.complete(**RUN).v, atol=1e-5)
    options = {"method": in_blocks(4, 2)}
    result = GAPPY.dalrtc.complete(store=f"{bucket}/blocks", **options)
    np.testing.assert_array_equal(result.v, GAPPY.compute().dalrtc.complete(**options).v)


def test_a_host_that_never_answers():
    with socket.create_server(("127.0.0.1", 0)) as silent, dask.config.set({"xtc.patience": 2}):
        endpoint = f"http://127.0.0.1:{silent.getsockname()[1]}"
        store = fsspec.get_mapper("s3://bucket/out", endpoint_url=endpoint)
        with pytest.raises(xtc.XtcError, match="s3://bucket/out has not answered in 1 s"):
            xr.DataArray([[1, np.nan], [2, 3]], name="v").dalrtc.complete(store=store)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_update(server, bucket, zarr_format):
    GAPPY.rename(z="time").to_zarr(f"{bucket}/in", zarr_format=zarr_format)
    gappy, run = open_store(f"{bucket}/in"), RUN | {"store": f"{bucket}/out", "update": True}
    before = gappy.isel(time=slice(7)).dalrtc.complete(**run).load()
    gappy.dalrtc.complete(**run)
    after = open_store(f"{bucket}/out")
    xr.testing.assert_equal(after.isel(time=slice(7)), before)
    np.testing.assert_allclose(after.v[7], gappy.dalrtc.complete(**RUN).v[7], atol=1e-5)
    assert names(server, bucket) == ["in", "out"]
