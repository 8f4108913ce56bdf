"""The examples, and the code in the README and the docs."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rioxarray  # noqa: F401  (adds .rio)
import skimage
import xarray as xr

from tests.data import blocks, hide, smooth_field

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
GREATEST_ERROR = {"sea_temperature.py": 0.4, "image.py": 12, "class_map.py": 8, "ratings.py": 0.8}
BLOCK = re.compile(r"(<!-- not run.*-->\n)?```(python|sh)\n((?s:.*?))```")


def error_in(printed):
    return float(re.search(r"^(?:RMSE|Wrong:) ([\d.]+)", printed, re.MULTILINE)[1])


@pytest.mark.filterwarnings("ignore:.*taken for land")
@pytest.mark.parametrize("script", GREATEST_ERROR)
def test_example(script, cli, capsys):
    runpy.run_path(EXAMPLES / script, run_name="__main__")
    assert error_in(capsys.readouterr().out) < GREATEST_ERROR[script]


def test_the_cluster_example():
    done = subprocess.run([sys.executable, EXAMPLES / "cluster.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert error_in(done.stdout) < 0.01


def write_the_files_that_the_docs_name():
    coords = {
        "time": xr.date_range("2020-06", periods=6),
        "lat": np.arange(12.0),
        "lon": np.arange(10.0),
    }
    sst = xr.DataArray(hide(20 + smooth_field((6, 12, 10)), 0.2), coords, name="sst")
    dataset = sst.to_dataset().assign(quality=5 * sst.notnull(), land=(sst.lon < 1).astype("i1"))
    dataset.to_zarr("gappy.zarr", zarr_format=2)
    dataset.to_netcdf("gappy.nc")
    for month in (1, 2):
        dataset.isel(time=slice(3 * month - 3, 3 * month)).to_netcdf(f"sst_2020_0{month}.nc")
    table = sst.isel(lat=0, drop=True).rename("temperature").rename(lon="station")
    table.to_series().to_csv("stations.csv")
    cover = np.nan_to_num(hide(blocks()[::2, ::2, 0], 0.1)).astype("u1")
    xr.DataArray(cover, {"y": np.arange(16.0), "x": np.arange(16.0)}).rio.to_raster("cover.tif")
    skimage.io.imsave("photo.png", skimage.data.astronaut()[::32, ::32])
    skimage.io.imsave("scratches.png", 255 * np.eye(16, dtype="u1"), check_contrast=False)


@pytest.mark.filterwarnings("ignore::xtc.XtcWarning")
@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda p: p.name
)
def test_the_docs_code_runs_and_their_links_lead_somewhere(page, cli):
    text, names = page.read_text(), {"__name__": "docs"}
    links = re.findall(r"\]\(([^):#]+)[)#]", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    if found := BLOCK.findall(text):
        write_the_files_that_the_docs_name()
    for is_skipped, language, code in found:
        if language == "python":
            compiled = compile(code, page.name, "exec")
            is_skipped or exec(compiled, names)
        for line in re.findall(r"^xtc ([^#\n]*)", code, re.MULTILINE) if not is_skipped else ():
            cli(line)


def test_the_papers_figures(tmp_path):
    skimage.io.imsave(tmp_path / "grey.png", skimage.data.camera()[:240])
    command = [sys.executable, EXAMPLES / "paper.py", "grey.png", "--size", "72"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"^\| (?:FaLRTC|TMac) \| (\S+) .* (\S+) \|$", done.stdout, re.M)
    assert [float(last) < float(first) for first, last in rows] == [True] * 4
    figures = [skimage.io.imread(path) for path in (tmp_path / "paper-figures").iterdir()]
    assert [figure.std() > 5 for figure in figures] == [True] * 4
