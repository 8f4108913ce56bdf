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
    return GAPPY.to_dataset().dalrtc.complete(method="halrtc", interval=0.9)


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
        ({"time": "2021"}, "near '2021'. Its labels go from 2020-01-01 to 2020-01-06"),
        ({"lat": -55}, "from 60 to 51"),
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
    assert imread("with.png").size > imread("without.png").size


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y)).astype(int)
    return tuple(pixels[len(pixels) - row, column, :3].tolist())


@pytest.mark.filterwarnings("ignore:.*taken for land")
def test_land_gaps_a_sample_and_units():
    gappy = GAPPY.copy().assign_coords(site=range(8))
    gappy[:, :3, :3], gappy[3, 7, 6] = np.nan, np.nan
    result = gappy.dalrtc.complete(method="halrtc", samples=2)
    figure = result.dalrtc.plot(isel={"time": 3})
    before, after, sample = figure.axes[:3]
    assert [colour_at(before, 1, 59), colour_at(before, 6, 53)] == [(166,) * 3, (255,) * 3]
    assert colour_at(after, 1, 59) == (166,) * 3
    drawn = sample.collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, result.v_samples[0, 3])
    assert [ax.get_ylabel() for ax in figure.axes[4:]] == ["K"] * 3
    assert [text.get_text() for text in figure.legends[0].texts] == ["left empty", "gap"]


@pytest.mark.parametrize("has_holes", [False, True])
@pytest.mark.parametrize("dims", [("j", "i"), ("i", "j")])
@pytest.mark.parametrize("sign", [1, -1])
def test_north_is_up_on_a_curvilinear_grid(dims, sign, has_holes):
    j, i = np.indices((10, 8))
    lat, lon = 40 + sign * j + 0.2 * i, (176 + i - 0.1 * j + 180) % 360 - 180
    coords = {
        "lat": (("j", "i"), lat),
        "lon": (("j", "i"), np.where(has_holes & (i + j == 0), np.nan, lon)),
    }
    ax = xr.DataArray(lat, coords, ("j", "i")).transpose(*dims).dalrtc.plot().axes[0]
    ax.figure.canvas.draw()
    places = (ax.transAxes + ax.transData.inverted()).transform([(0.5, 0.75), (0.5, 0.25)])
    (_, top, _), (_, bottom, _) = (colour_at(ax, *place) for place in places)
    assert top > bottom + 30  # viridis grows greener
    assert np.ptp(ax.get_xlim()) < 20


def test_a_table_has_no_empty_panel(cli):
    table = GAPPY[:, 0].drop_vars("lat").to_series().reset_index()
    table.to_csv("in.csv", index=False)
    cli("complete in.csv out.csv --method halrtc")
    cli("plot out.csv")
    assert all(ax.has_data() for ax in plt.gcf().axes[:2])
    assert len(plt.gcf().axes) == 4  # with two colour bars


def test_an_evaluation_as_a_picture(cli):
    found = xtc.evaluate(GAPPY, ["halrtc", "tmac"])
    errors, _, pairs = found.plot().axes
    assert [bar.get_width() for bar in errors.patches] == list(found.table.rmse)
    assert errors.get_xlabel() == "RMSE [K]"
    assert set(pairs.lines[0].get_xdata()) == set(GAPPY.values[found.hidden])
    GAPPY.to_netcdf("in.nc")
    cli("evaluate in.nc --method halrtc --plot scores.png")
    assert imread("scores.png").std() > 0.05
    cli("evaluate in.nc --plot scores.png", fails="already exists")


@pytest.mark.filterwarnings("ignore:.*taken for land")
def test_the_report_leads_with_the_fill_and_breaks_no_word():
    gappy = GAPPY.copy()
    gappy[:, :3, :3] = np.nan
    report = gappy.dalrtc.complete().dalrtc.report
    lines, words = repr(report).splitlines(), " ".join(repr(report).split())
    labels = [line[:11].strip() for line in lines[1:] if line[:11].strip()]
    assert labels[:4] == ["cells", "hold-out", "left", "model"]
    error, baseline = (f"{report.holdout[key]:.3g} K" for key in ("error", "baseline_error"))
    assert f"RMSE {error}, beside {baseline}" in words
    assert "54 left empty: never observed, and taken for land" in words
    assert "recurring patterns" in words
    assert max(map(len, lines)) <= 80
    assert report.warnings[0] in words
