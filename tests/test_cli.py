"""The command line."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from tests.data import blobs, hide, low_rank, rmse
from xtc.errors import METHOD_NAMES
from xtc.methods import BY_NAME

TRUTH = low_rank((20, 18, 16), rank=2)
GAPPY = hide(TRUTH)
DIMS = ("time", "y", "x")


@pytest.fixture(autouse=True)
def _store(tmp_path):
    dataset = xr.Dataset({"a": (DIMS, GAPPY), "b": (DIMS, GAPPY)})
    dataset.chunk(time=7).to_zarr(tmp_path / "in.zarr", zarr_format=2)


def test_the_installed_command_on_workers(tmp_path):
    line = "complete in.zarr out.zarr --method halrtc --var b --workers 2"
    command = [Path(sys.executable).with_name("xtc"), *line.split()]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "distributed engine" in done.stdout
    assert rmse(xr.open_zarr(tmp_path / "out.zarr").b, TRUTH, GAPPY) < 0.01


@pytest.mark.parametrize("order", ["xtc, xarray", "xarray, xtc"])
def test_the_accessor_is_there_in_either_order_of_imports(order):
    code = f"import {order}; print(xarray.Dataset().dalrtc.report)"
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True)
    assert (done.stdout.strip(), done.stderr) == (b"no variable has been completed", b"")


def test_complete(cli):
    done = cli("complete in.zarr out.zarr --method dalrtc")
    assert (done.stdout.count("converged"), done.stderr) == (2, "")
    assert rmse(xr.open_zarr("out.zarr").b, TRUTH, GAPPY) < 0.01

    again = cli("complete in.zarr out.zarr --overwrite --var a --max-iter 2 --tol 1e-5 --json")
    report = json.loads(again.stdout)
    assert list(report) == ["a"]
    assert (report["a"]["iterations"], report["a"]["tol"]) == (2, 1e-5)
    assert re.fullmatch("warning: .*limit of 2 iterations.*\n", again.stderr)
    assert xr.open_zarr("out.zarr").b.isnull().any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.zarr out.zarr", "does not exist"),
        (". out.zarr", "not a Zarr store"),
        ("in.zarr in.zarr --overwrite", "overlaps the input"),
        ("in.zarr out.zarr --memory 1kB", "too small"),
        ("in.zarr out.zarr --workers 2 --scheduler here", "one of them"),
        ("in.zarr out.zarr --var c", "no data variable 'c'"),
        ("in.zarr out.zarr --method magic", "not known"),
        ("in.zarr out.zarr --mask c", "names no variable"),
        ("in.zarr out.zarr --mask c.png", "does not exist"),
        ("in.zarr out.zarr --alphabet 5:1", "not valid"),
        ("in.zarr out.zarr --max-gap 6h", "needs dates"),
        ("in.zarr out.zarr --min 2 --max 1", "bounds"),
        ("in.zarr out.npy", "one variable"),
        ("in.zarr out.png --var a", "PNG holds"),
        ("in.zarr out.tif --var a --interval 0.9", "no place for an interval"),
        ("in.zarr out.xls", "does not write"),
    ],
)
def test_bad_input_is_one_message(cli, tmp_path, arguments, message):
    assert not cli(f"complete {arguments}", fails=message).stdout
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.delitem(sys.modules, "xtc.io.netcdf", raising=False)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    cli("complete in.zarr out.nc", fails="pip install netCDF4")


def test_evaluate_and_reuse_its_mask(cli):
    methods = "--method dalrtc --method adaptive"
    rows = json.loads(cli(f"evaluate in.zarr --var a {methods} --save-mask m.zarr --json").stdout)
    assert [row["method"] for row in rows] == ["dalrtc", "adaptive"]
    again = cli("evaluate in.zarr --var a --method dalrtc --hide m.zarr --seed 5")
    assert f"{rows[0]['rmse']:.4g}" in again.stdout


def test_a_choice_goes_back_in_as_the_method(cli):
    first = json.loads(cli("complete in.zarr 1.zarr --var a --interval 0.9 --json").stdout)["a"]
    cli(f"complete in.zarr 2.zarr --var a --method '{json.dumps(first['choice'])}'")
    searched, replayed = (xr.open_zarr(f"{n}.zarr") for n in (1, 2))
    np.testing.assert_array_equal(replayed.a, searched.a)
    assert "a_upper" in searched


def test_dry_run(cli, tmp_path):
    assert cli("complete in.zarr out.zarr --memory 1GB --dry-run").stdout.count("peak memory") == 2
    assert [path.name for path in tmp_path.iterdir()] == ["in.zarr"]


def test_a_damaged_chunk_is_one_message(cli, tmp_path):
    (tmp_path / "in.zarr" / "b" / "0.0.0").write_bytes(b"not a chunk")
    cli("complete in.zarr out.zarr", fails="'b'.*could not be read")


def test_inspect(cli):
    levels = np.where(blobs((6, 40, 40), 0.3), np.nan, np.rint(low_rank((6, 40, 40))).clip(-2, 2))
    levels[:, :8, :8] = levels[2] = np.nan
    stored = {"v\x1b[2J": {"dtype": "i1", "_FillValue": -99, "chunks": (2, 40, 20)}}
    xr.Dataset({"v\x1b[2J": (DIMS, levels)}).to_zarr("levels", encoding=stored, zarr_format=2)
    [found] = json.loads(cli("inspect levels --json").stdout).values()
    assert (found["range"], found["chunks"]) == ([-2, 2], [2, 40, 20])
    assert found["gaps"] == np.isnan(levels).sum()
    assert found["gaps"] - found["to_fill"] == 6 * np.isnan(levels).all(axis=0).sum()
    assert (found["alphabet"]["size"], found["empty_slices"]["time"]) == (5, 1)
    text = cli("inspect levels").stdout
    assert all(words in text for words in ("patches across y, x", "for land", "peak memory"))
    assert "\x1b" not in text
    assert "scattered" in cli("inspect in.zarr --var a --memory 1kB").stdout


def test_demo(cli):
    done = cli("demo")
    assert not done.stderr
    ours, *interpolated = map(float, re.findall(r"([\d.]+) K$", done.stdout, re.MULTILINE))
    assert ours < min(interpolated)
    gappy, filled = (xr.open_zarr(f"xtc-demo/{name}.zarr").sst for name in ("gappy", "filled"))
    land = gappy.isnull().all("time")
    assert land.any()
    assert (filled.isnull() == land).all()
    assert np.std(imread("xtc-demo/demo.png")) > 0.1
    cli("demo", fails="--overwrite")


@pytest.mark.parametrize("flag", ["--help", "--memory lots", "--method magic", "--workers 0"])
def test_help_and_bad_flags_load_no_more_than_xarray(flag):
    command = [sys.executable, "-X", "importtime", "-m", "xtc", "complete", "a", "b", *flag.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == (flag != "--help")
    assert not re.search(r"\| +(numba|dask|zarr|scipy)$", done.stderr, re.MULTILINE)


def test_every_method_passes_the_first_check():
    assert list(METHOD_NAMES) == list(BY_NAME)
