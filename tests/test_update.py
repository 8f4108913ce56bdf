"""Appending to a store. tests/test_faults.py kills updates, and test_object_store.py uses S3."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xtc
from tests.data import blobs, contents, hide, in_blocks, rmse, smooth_field
from xtc.pipeline import history
from xtc.tuning import search

pytestmark = pytest.mark.filterwarnings("ignore:.*(taken for land|Zarr (format 3|V3) spec)")

BRIEF = {"name": "adaptive", "smoothness": 0.8, "stiffness": 0.9, "iterations": 6}
SHAPE = 40, 24, 28
TRUTH = 280 + 3 * smooth_field(SHAPE)
COORDS = {"time": pd.date_range("2024", periods=40), "y": -np.arange(24.0), "x": np.arange(28.0)}
CLOUDY = xr.DataArray(np.where(blobs(SHAPE, 0.25), np.nan, TRUTH), COORDS, attrs={"units": "K"})
CLOUDY[:, :4, :5] = np.nan
ARCHIVE = xr.Dataset(
    {
        "sst": CLOUDY,
        "depth": CLOUDY.y * CLOUDY.x,
        "orbit": ("time", [f"n{n:02}" for n in range(40)]),
    }
)


def first(count, data=ARCHIVE):
    return data.isel(time=slice(count))


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def updated(store):
    def run(data, **keywords):
        return data.dalrtc.complete(store=store, update=True, **keywords).load()

    return run


@pytest.fixture
def short_context(monkeypatch):
    for name in ("MAPS", "ROWS", "SERIES_CELLS"):
        monkeypatch.setattr(history, name, 12)


@pytest.mark.usefixtures("short_context")
@pytest.mark.parametrize(
    "keywords", [{}, {"method": in_blocks(16, 8, **BRIEF)}], ids=["default", "blocks"]
)
def test_new_steps_are_filled_as_the_old_were_and_those_never_change(
    updated, monkeypatch, keywords
):
    old = updated(first(36), interval=0.9, samples=3, **keywords)
    whole = ARCHIVE.dalrtc.complete(method=old.sst.dalrtc.report.choice)
    monkeypatch.delattr(search, "search")
    updated(first(37))
    new = updated(ARCHIVE.isel(time=slice(20, None)).chunk(time=4), interval=0.9, **keywords)
    xr.testing.assert_equal(first(36, new), old)
    xr.testing.assert_equal(new.sst.where(new.sst_observed).drop_vars("sst_observed"), CLOUDY)
    xr.testing.assert_equal(new.reset_coords()[["depth", "orbit"]], ARCHIVE[["depth", "orbit"]])
    gaps = (whole.sst.notnull() & CLOUDY.isnull()).values[36:]
    error, usual = (np.std((each.sst.values - TRUTH)[36:][gaps]) for each in (new, whole))
    assert error < 1.25 * usual
    is_covered = ((new.sst_lower <= TRUTH) & (new.sst_upper >= TRUTH)).values[36:]
    assert is_covered[gaps].mean() > 0.7
    assert (new.sst_samples.std("sample").values[36:][gaps] > 0).all()
    assert (new.sst.isnull() == whole.sst.isnull()).all()
    before, after, fresh = (each.sst.dalrtc.report for each in (old, new, whole))
    for name in ("choice", "holdout", "calibration"):
        assert getattr(after, name) == getattr(before, name)
    for name in ("observed", "filled", "left_empty"):
        assert getattr(after, name) == getattr(fresh, name)
    assert [after.update[key] for key in ("steps", "context", "last")] == [3, 12, "2024-02-09"]


@pytest.mark.parametrize(
    ("freq", "hidden", "context"), [("6h", 0.1, 16), ("6h", 0.8, 32), ("MS", 0.1, 30)]
)
def test_maps_get_more_context_if_they_are_cloudy_or_have_seasons(updated, freq, hidden, context):
    coords = COORDS | {"time": pd.date_range("2024", periods=40, freq=freq)}
    cube = xr.DataArray(hide(TRUTH, hidden), coords, name="v")
    updated(cube[:39], method=BRIEF)
    assert updated(cube).dalrtc.report.update["context"] == context


def test_the_stored_calibration_gives_the_widths_of_a_whole_run(updated):
    """By station, though they are listed out of order and the window has another mean."""
    rng, hours = np.random.default_rng(0), pd.date_range("2024", periods=900, freq="h")
    noise = np.array([0.05, 0.5, 0.1, 0.05, 1.0, 0.2])
    truth = np.sin(np.arange(900) / 9)[:, None] + rng.normal(0, noise, (900, 6))
    panel = xr.DataArray(hide(truth, 0.2), {"time": hours, "station": list("fbdace")}, name="v")
    updated(panel[:600], method=BRIEF, interval=0.9)
    result = updated(panel)
    widths = (result.v_upper - result.v_lower).where(panel.isnull())
    np.testing.assert_allclose(widths[600:].mean("time"), widths[:600].mean("time"), rtol=0.15)
    assert widths.sel(station="c").mean() > 2 * widths.sel(station="a").mean()


def test_one_command_serves_from_the_first_day_on(cli, store):
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32768}
    rising = ARCHIVE.assign(sst=CLOUDY + 0.2 * np.arange(40)[:, None, None])
    rising.sst.attrs["actual_range"] = [0.0, 0.0]
    line = "complete 'day*.nc' out.zarr --update --method adaptive"
    for start, stop in (0, 20), (20, 21), (21, 40):
        part = rising.isel(time=slice(start, stop))
        part.to_netcdf(f"day{start:02}.nc", encoding={"sst": packing})
        assert f"{int(CLOUDY[:stop].count()):,} observed" in cli(line).stdout
    before, result = contents(store), xr.load_dataset(store, engine="zarr")
    assert (cli(line).stdout, contents(store)) == ("out.zarr is up to date.\n", before)
    assert result.sst.encoding["dtype"] == "i2"
    np.testing.assert_allclose(result.sst.where(result.sst_observed), rising.sst, atol=0.0051)
    assert result.sst.actual_range[1] == pytest.approx(float(result.sst.max()), abs=1e-4)
    result.dalrtc.complete(method=BRIEF)  # every value is still on its alphabet
    cli("complete day00.nc out.nc --update", fails="only a Zarr store")
    cli(f"{line} --overwrite", fails="Give one of them")


def test_a_store_of_the_first_release(updated, store):
    shutil.unpack_archive(Path(__file__).parent / "stored" / "result-1.zip", store)
    old = xr.load_dataset(store, engine="zarr")
    new = updated(ARCHIVE.isel(time=slice(16), y=slice(12), x=slice(14)))
    xr.testing.assert_equal(first(14, new), old)
    assert new.sst.dalrtc.report.choice == old.sst.dalrtc.report.choice
    assert rmse(new.sst[14:, 4:], TRUTH[14:16, 4:12, :14], CLOUDY[14:16, 4:12, :14]) < 0.5
    assert (new.sst_upper > new.sst_lower)[14:, 4:].equals(~new.sst_observed[14:, 4:])


def test_a_store_with_a_calibration_and_a_choice_of_every_kind(updated, store):
    shutil.unpack_archive(Path(__file__).parent / "stored" / "result-1-calibrated.zip", store)
    new = updated(ARCHIVE.isel(time=slice(16), y=slice(12), x=slice(14)))
    assert rmse(new.sst[14:, 4:], TRUTH[14:16, 4:12, :14], CLOUDY[14:16, 4:12, :14]) < 0.5
    spreads = new.sst_samples.std("sample").where(~new.sst_observed)
    assert (spreads > 0)[14:, 4:].equals(~new.sst_observed[14:, 4:])
    assert new.sst.dalrtc.report.calibration["ensemble"]["dims"] == ["time", "y", "x"]


def changed(name, index, value):
    data = ARCHIVE.copy(deep=True)
    data[name][index] = value
    return data


SEEN = 29, *np.argwhere(CLOUDY[29].notnull().values)[0]


def test_another_processors_rounding_is_no_difference(updated):
    old = updated(first(30), method=BRIEF)
    new = updated(ARCHIVE.assign(sst=np.nextafter(CLOUDY, np.inf)))
    xr.testing.assert_equal(first(30, new), old)
    assert new.sizes["time"] == 40


@pytest.mark.parametrize(
    ("data", "keywords", "message"),
    [
        (ARCHIVE.isel(x=slice(20)), {}, "'x' has length 20 in the input and 28"),
        (ARCHIVE.assign_coords(x=ARCHIVE.x + 0.5), {}, "label 0.5 where the store has 0.0"),
        (ARCHIVE.transpose("time", "x", "y"), {}, "'sst' has the dims"),
        (ARCHIVE.assign(wind=CLOUDY), {}, "variable 'wind', which the store lacks"),
        (ARCHIVE.drop_vars("depth"), {}, "lacks the store's variable 'depth'"),
        (
            changed("depth", (1, 2), 9),
            {},
            "'depth' differs from the store's in 1 cell, .* y -1.0, x 2.0",
        ),
        (changed("orbit", 29, "x"), {}, "'orbit' differs"),
        (changed("sst", SEEN, 250), {}, "'sst' differs .* time 2024-01-30"),
        (changed("sst", SEEN, np.nan), {}, "in 1 cell"),
        (changed("sst", SEEN, TRUTH[SEEN] + 1e-9), {}, "in 1 cell"),
        (first(20), {}, "lacks the store's last step, 2024-01-30"),
        (ARCHIVE.isel(time=slice(27, None)), {}, "only 3 of its steps.* start at 2024-01-13"),
        (ARCHIVE.drop_isel(time=5), {}, "step 2024-01-05 where the store has 2024-01-06"),
        (ARCHIVE.isel(time=[*range(30), 3]), {}, "2024-01-04 comes before"),
        (ARCHIVE, {"interval": 0.5}, "interval=None, and not 0.5"),
        (ARCHIVE, {"method": "tmac"}, "made with the method"),
        (
            ARCHIVE.assign(orbit=ARCHIVE.orbit.where(ARCHIVE.orbit != "n35", "too long")),
            {},
            "cannot hold those of 'orbit'",
        ),
    ],
)
def test_an_input_that_differs_is_refused(made, tmp_path, data, keywords, message):
    store = shutil.copytree(made, tmp_path / "copy")
    before = contents(store)
    with pytest.raises(xtc.XtcError, match=message):
        data.dalrtc.complete(store=store, update=True, **keywords)
    assert (contents(store), list(tmp_path.iterdir())) == (before, [store])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    store = tmp_path_factory.mktemp("update") / "out"
    first(30).dalrtc.complete(method=BRIEF, store=store)
    return store


def test_it_warns_of_steps_that_the_choice_does_not_suit(updated):
    noisy = ARCHIVE.copy(deep=True)
    noisy.sst[36:] += np.random.default_rng(0).normal(0, 3, (4, 24, 28))
    updated(first(33), method=BRIEF)
    updated(first(36))
    with pytest.warns(
        xtc.XtcWarning, match="'sst', the new steps fit the stored choice much worse"
    ):
        result = updated(noisy)
    assert "much worse" in repr(result.dalrtc.report)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_variable_with_its_first_gaps_gains_a_mask(updated, store, tmp_path, zarr_format):
    wind = CLOUDY.copy(data=TRUTH[::-1] - 270).astype("f4")
    wind[37:, 8:14, 8:14] = np.nan
    ARCHIVE.assign(wind=wind).to_zarr(tmp_path / "in", zarr_format=zarr_format)
    data = xr.open_zarr(tmp_path / "in")
    old = updated(first(36, data), method=BRIEF, interval=0.9)
    assert "wind_observed" not in old
    new = updated(data, method=BRIEF, interval=0.9)
    window = slice(36 - new.wind.dalrtc.report.update["context"], None)
    alone = wind[window].dalrtc.complete(method=BRIEF)
    np.testing.assert_allclose(new.wind[window], alone, atol=1e-4)
    np.testing.assert_array_equal(new.coords["wind_observed"], wind.notnull())
    np.testing.assert_array_equal(new.wind_lower[:37], wind[:37])
    assert (new.wind.dalrtc.report.filled, list(new.dalrtc.report)) == (108, ["sst", "wind"])
    assert zarr.open_group(store).metadata.zarr_format == zarr_format


@pytest.mark.usefixtures("short_context")
@pytest.mark.parametrize("packing", [{}, {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}])
def test_a_station_that_has_long_been_dead_keeps_its_level(updated, packing):
    rng = np.random.default_rng(0)
    truth = np.sin(np.arange(200) / 2)[:, None] + np.arange(8) ** 2 + rng.normal(0, 0.02, (200, 8))
    panel = xr.DataArray(hide(truth, 0.1), {"station": list("abcdefgh")}, ("time", "station"))
    panel = panel.round(2)
    panel[150:, 7], panel.encoding = np.nan, packing
    updated(panel[:190], method={"name": "adaptive", "iterations": 30})
    assert np.abs(updated(panel)[190:, 7] - truth[190:, 7]).max() < 1


def test_a_table_of_series(cli):
    wave, rng = np.sin(np.arange(300) / 7), np.random.default_rng(0)
    truth = wave[:, None] * [1, 2, 3] + rng.normal(0, 0.02, (300, 3))
    table = pd.DataFrame(truth, pd.date_range("2024", periods=300, name="time"), list("abc"))
    table.iloc[rng.integers(280, size=40), 0] = table.iloc[290:294, :2] = np.nan
    for rows in (280, 300):
        table[:rows].to_csv("in.csv")
        cli("complete in.csv out.zarr --update --effort fast")
    result = xr.open_zarr("out.zarr")[list("abc")].to_array().values.T
    assert np.abs(result - truth)[280:].max() < 0.2


def test_classes_in_undecoded_integers_with_shards_and_a_mask(updated, tmp_path):
    codes = np.digitize(TRUTH, (278, 282)).astype("u1") + 1
    is_clear = xr.DataArray(~blobs(SHAPE, 0.1), COORDS)
    data = xr.DataArray(np.where(is_clear, codes, 0), COORDS, name="cover")
    layout = {"chunks": (2, 12, 14), "shards": (8, 24, 14)}
    data.to_zarr(tmp_path / "in", encoding={"cover": layout})
    data, run = xr.open_zarr(tmp_path / "in").cover, {"method": BRIEF, "alphabet": "classes"}
    old = updated(data[:37], mask=is_clear[:37], interval=0.9, **run)
    new = updated(data, mask=is_clear.values, **run)
    xr.testing.assert_equal(new[:37], old)
    assert (new.encoding["shards"], new.dtype) == (layout["shards"], "u1")
    assert (new == codes)[37:].mean() > 0.98
    assert 0.3 < new.cover_confidence[37:].min() < 1


def test_another_calendar_a_time_zone_and_a_name_that_zarr_cannot_hold(tmp_path):
    days = xr.date_range("2024-02-20", periods=40, calendar="360_day")
    for number, times in enumerate((days, CLOUDY.indexes["time"].tz_localize("Europe/Oslo"))):
        data = xr.Dataset({"wind (m/s)": CLOUDY.assign_coords(time=times)})
        if not number:
            data.time.encoding = {"units": "days since 2000", "calendar": "360_day", "dtype": "f8"}
        run = {"method": BRIEF, "store": tmp_path / str(number), "update": True, "interval": 0.9}
        first(38, data).dalrtc.complete(**run)
        result = data.dalrtc.complete(**run)
        assert list(result.indexes["time"]) == list(times)
        assert result["wind (m/s)"][38:, 4:].notnull().all()
    assert zarr.open_array(tmp_path / "0" / "time").dtype == "f8"


@pytest.mark.filterwarnings("ignore:.*much worse")
def test_hours_may_follow_a_first_step_at_midnight(updated):
    hourly = first(3).assign_coords(time=pd.date_range("2024", periods=3, freq="h"))
    updated(first(1, hourly), method=BRIEF, domain="all")
    assert updated(hourly).time.equals(hourly.time)


def test_a_variable_that_was_left_with_its_gaps_stays_so(updated):
    data = ARCHIVE.assign(wind=CLOUDY)
    updated(first(38, data), variables="sst", method=BRIEF)
    with pytest.raises(xtc.XtcError, match=r"'wind'.* with its gaps"):
        updated(data, variables="wind")
    with pytest.warns(xtc.XtcWarning, match="'wind' are left as they are"):
        np.testing.assert_array_equal(updated(data).wind, CLOUDY)


def test_it_needs_a_store_and_a_dim_of_time(updated):
    with pytest.raises(xtc.XtcError, match="Name one with store="):
        ARCHIVE.dalrtc.complete(update=True)
    frames = CLOUDY.drop_vars("time").rename(time="frame")
    updated(frames[:5], method=BRIEF, domain="all")
    with pytest.raises(xtc.XtcError, match="no dim holds dates or is named time"):
        updated(frames)
