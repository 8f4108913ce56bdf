"""Pictures, and reports as they are shown."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread

import xtc
from tests.data import hide, low_rank

HOSTILE = "<script>$\\bad{$\x1b[2J"
COORDS = {
    "time": xr.date_range("2020", periods=6),
    "lat": np.linspace(60, 51, 10),
    "site": list("abcdefgh"),
}
GAPPY = xr.DataArray(
    hide(low_rank((6, 10, 8), rank=1), 0.2), COORDS, name="v", attrs={"units": "K"}
)


@pytest.fixture(scope="module")
def result():
    plt.switch_backend("agg")
    yield GAPPY.to_dataset().dalrtc.complete(method="halrtc", interval=0.9)
    plt.close("all")


def test_a_map_shows_its_slice_and_reads_no_other(result):
    read = set()

    def spy(block, block_id):
        read.add(block_id[0])
        return block

    lazy = result.copy()
    lazy["v"] = result.v.copy(
        data=da.from_array(result.v.values, (1, 10, 8)).map_blocks(
            spy, dtype=float, meta=np.empty(0)
        )
    )
    figure = lazy.dalrtc.plot(time="2020-01-03T05")
    gappy, filled, doubt, convergence = figure.axes[:4]
    assert read == {2}
    width = (result.v_upper - result.v_lower).where(~result.v_observed)
    for ax, expected in ((gappy, GAPPY), (filled, result.v), (doubt, width)):
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected[2])
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("site", "lat")
    assert figure.get_suptitle() == "v [K], time = 2020-01-03"
    assert list(convergence.lines[0].get_ydata()) == result.v.dalrtc.report.history


def test_a_series(result):
    ax = result.dalrtc.plot(site="c", isel={"lat": -1}).axes[0]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.v[:, -1, 2])
    assert ax.get_legend_handles_labels()[1] == ["90% interval", "observed", "filled"]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"depth": 1}, "no dim 'depth'"),
        ({"site": "z"}, "from a to h"),
        ({"time": "soon"}, "no label"),
        ({"isel": {"lat": 10}}, "0 to 9"),
        ({"isel": dict.fromkeys(COORDS, 0)}, "single cell"),
    ],
)
def test_a_bad_choice(result, where, message):
    with pytest.raises(xtc.XtcError, match=message):
        result.dalrtc.plot(**where)


def test_names_and_attributes_are_escaped(tmp_path):
    gappy = GAPPY.rename(HOSTILE).rename(site=f"{HOSTILE}s").assign_attrs(long_name=HOSTILE)
    result = gappy.assign_coords({f"{HOSTILE}s": [f"{HOSTILE}{n}" for n in range(8)]})
    result = result.to_dataset().dalrtc.complete(method="halrtc")
    html, text = result.dalrtc.report._repr_html_(), repr(result.dalrtc.report)
    assert ("<script>" in html, "&lt;script&gt;" in html, "\x1b" in html + text) == (
        False,
        True,
        False,
    )
    result.dalrtc.plot().savefig(tmp_path / "drawn.png")  # mathematics would fail to parse here


def test_the_command(cli, result):
    days = xr.date_range("2020-02-27", periods=6, calendar="360_day")
    result.assign_coords(time=days).to_netcdf("out.nc")
    assert cli("plot out.nc --sel time=2020-02-30").stdout == "Wrote out-plot.png\n"
    assert imread("out-plot.png").std() > 0.1
    cli("plot out.nc", fails="already exists")
    cli("plot out.nc --sel lat=55 --isel site=0 --overwrite")
    np.save("in.npy", GAPPY.values)
    cli("complete in.npy out.npy --method halrtc")
    cli("plot out.npy with.png --input in.npy")
    cli("plot out.npy without.png")
    assert (imread("with.png") != imread("without.png")).any()
