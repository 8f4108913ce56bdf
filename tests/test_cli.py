"""The installed command, in a process of its own."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

from tests.data import hide, low_rank, rmse

TRUTH = low_rank((20, 18, 16), rank=2)
GAPPY = hide(TRUTH)


@pytest.fixture
def xtc(tmp_path):
    dims = ("time", "y", "x")
    dataset = xr.Dataset({"a": (dims, GAPPY), "b": (dims, GAPPY)})
    dataset.chunk(time=7).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    command = Path(sys.executable).with_name("xtc")
    return lambda line: subprocess.run(
        [command, *line.split()], cwd=tmp_path, capture_output=True, text=True
    )


def test_complete(xtc, tmp_path):
    done = xtc("complete in.zarr out.zarr --method dalrtc --workers 2")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("converged") == 2
    assert rmse(xr.open_zarr(tmp_path / "out.zarr").b, TRUTH, GAPPY) < 0.01

    again = xtc("complete in.zarr out.zarr --overwrite --var a --max-iter 2 --tol 1e-5 --json")
    report = json.loads(again.stdout)
    assert list(report) == ["a"]
    assert (report["a"]["iterations"], report["a"]["tol"]) == (2, 1e-5)
    assert re.fullmatch("warning: .*limit of 2 iterations.*\n", again.stderr)
    assert xr.open_zarr(tmp_path / "out.zarr").b.isnull().any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.zarr out.zarr", "does not exist"),
        (". out.zarr", "not a Zarr store"),
        ("in.zarr/a out.zarr", "cannot open"),
        ("in.zarr in.zarr --overwrite", "overlaps the input"),
        ("in.zarr out.zarr --memory 1kB", "too small"),
        ("in.zarr out.zarr --workers 2 --scheduler here", "one of them"),
        ("in.zarr out.zarr --var c", "no data variable 'c'"),
        ("in.zarr out.zarr --method magic", "not known"),
    ],
)
def test_bad_input_is_one_message(xtc, tmp_path, arguments, message):
    failed = xtc(f"complete {arguments}")
    assert (failed.returncode, failed.stdout) == (1, "")
    assert re.fullmatch(f"error: .*{message}.*\n", failed.stderr)
    assert not (tmp_path / "out.zarr").exists()


def test_evaluate_and_reuse_its_mask(xtc):
    first = xtc(
        "evaluate in.zarr --var a --method dalrtc --method adaptive --save-mask m.zarr --json"
    )
    rows = json.loads(first.stdout)
    assert [row["method"] for row in rows] == ["dalrtc", "adaptive"]
    again = xtc("evaluate in.zarr --var a --method dalrtc --hide m.zarr --seed 5")
    assert f"{rows[0]['rmse']:.4g}" in again.stdout


def test_a_choice_goes_back_in_as_the_method(xtc, tmp_path):
    first = json.loads(xtc("complete in.zarr 1.zarr --var a --interval 0.9 --json").stdout)["a"]
    choice = json.dumps(first["choice"], separators=(",", ":"))
    xtc(f"complete in.zarr 2.zarr --var a --method {choice}")
    searched, replayed = (xr.open_zarr(tmp_path / f"{n}.zarr") for n in (1, 2))
    np.testing.assert_array_equal(replayed.a, searched.a)
    assert "a_upper" in searched


def test_dry_run(xtc, tmp_path):
    assert xtc("complete in.zarr out.zarr --memory 1GB --dry-run").stdout.count("peak memory") == 2
    assert not (tmp_path / "out.zarr").exists()


def test_a_damaged_chunk_is_one_message(xtc, tmp_path):
    (tmp_path / "in.zarr" / "b" / "0.0.0").write_bytes(b"not a chunk")
    failed = xtc("complete in.zarr out.zarr")
    assert re.fullmatch("error: .*'b'.*could not be read.*\n", failed.stderr)


def test_demo(xtc, tmp_path):
    done = xtc("demo")
    assert (done.returncode, done.stderr) == (0, "")
    ours, *interpolated = map(float, re.findall(r"([\d.]+) K$", done.stdout, re.MULTILINE))
    assert ours < min(interpolated)
    gappy, filled = (
        xr.open_zarr(tmp_path / "xtc-demo" / f"{n}.zarr").sst for n in ("gappy", "filled")
    )
    land = gappy.isnull().all("time")
    assert land.any()
    assert (filled.isnull() == land).all()
    assert np.std(imread(tmp_path / "xtc-demo" / "demo.png")) > 0.1
    assert "--overwrite" in xtc("demo").stderr
