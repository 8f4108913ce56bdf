"""Tables as people have them: wide, with flags and units, and with times in many forms."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import xtc
from tests.data import hide

NAMES = ["Aberdeen", "Bristol", "Cardiff", "Dover"]
DAYS = pd.date_range("2020-03-01", periods=24, name="time")
WAVE = 3 * np.sin(np.arange(24) / 3)[:, None]
TRUTH = pd.DataFrame(np.round(6 + WAVE + np.array([0, 1.5, 0.7, 1.1]), 2), DAYS, NAMES)
WIDE = pd.DataFrame(hide(TRUTH.values, 0.15), DAYS, NAMES)
LONG = WIDE.reset_index().melt("time", var_name="station")[["station", "time", "value"]]
QUICK = "--effort fast"


def assert_filled(values, truth=TRUTH):
    np.testing.assert_allclose(np.asarray(values, float), truth, atol=0.8)


def cube(frame, value="value"):
    return frame.pivot(index="time", columns="station", values=value)


@pytest.mark.parametrize("columns", [NAMES, NAMES[:2], NAMES[:1]])
def test_a_wide_table_keeps_its_shape_and_order(cli, columns):
    order = np.random.default_rng(0).permutation(24)
    WIDE[columns[::-1]].iloc[order].to_csv("in.csv")
    said = cli("complete in.csv out.csv").stdout.splitlines()[0]
    assert "wide table with dims time (24)" in said
    assert "24 rows in, 24 out" in said
    before, after = (pd.read_csv(f"{name}.csv", index_col=0) for name in ("in", "out"))
    pd.testing.assert_frame_equal(after.where(before.notna()), before)
    assert_filled(after.sort_index()[columns], TRUTH[columns])
    assert (after.round(3) == after).all(axis=None)


def test_a_complete_sensor_is_no_dim_and_informs_the_other(cli):
    frame = TRUTH[NAMES[:2]].copy()
    frame.iloc[6:13, 1] = np.nan
    frame.to_csv("in.csv")
    cli("complete in.csv out.csv")
    assert_filled(pd.read_csv("out.csv", index_col=0), TRUTH[NAMES[:2]])


def test_the_value_may_come_first_and_flags_are_no_values(cli):
    codes = dict(zip(NAMES, ["007", "012", "101", "102"], strict=True))
    LONG.replace(codes).dropna()[["value", "time", "station"]].to_csv("first.csv", index=False)
    cli(f"complete first.csv a.csv {QUICK}")
    assert_filled(cube(pd.read_csv("a.csv", dtype={"station": str})))
    LONG.assign(qc=LONG.value.isna() * 8 + 1).to_csv("qc.csv", index=False)
    cli(f"complete qc.csv b.csv --dims station,time {QUICK}")
    assert_filled(cube(result := pd.read_csv("b.csv")))
    assert result.qc.equals(pd.read_csv("qc.csv").qc)


@pytest.mark.parametrize("flags", ["", "--dims station,time"])
def test_every_column_with_gaps_is_filled_and_rain_is_not_negative(cli, flags):
    frame = LONG.assign(name=LONG.station + " airport", rain=(LONG.value - 7).clip(0).round(2))
    frame.to_csv("in.csv", index=False)
    cli(f"complete in.csv out.csv {flags} {QUICK}")
    result = pd.read_csv("out.csv")
    assert_filled(cube(result))
    assert_filled(cube(result, "rain"), (TRUTH - 7).clip(0))
    assert (result.rain.min(), result.name.tolist()) == (0, frame.name.tolist())


@pytest.mark.parametrize("flags", ["", "--dims TIMESTAMP_START,TIMESTAMP_END"])
def test_a_flux_tower(cli, flags):
    stamps = pd.date_range("2020-01-01 20:00", periods=25, freq="30min").strftime("%Y%m%d%H%M")
    frame = (WIDE * [1, 1000, 1, 0.001]).assign(empty=np.nan).fillna(-9999)
    frame.insert(0, "TIMESTAMP_START", stamps[:-1])
    frame.insert(1, "TIMESTAMP_END", stamps[1:])
    frame.to_csv("in.csv", index=False)
    assert "'empty'" in cli(f"complete in.csv out.csv --missing -9999 {flags}").stderr
    result = pd.read_csv("out.csv")
    assert result.TIMESTAMP_END.astype(str).tolist() == list(stamps[1:])
    assert_filled(result[NAMES] / [1, 1000, 1, 0.001])


@pytest.mark.parametrize(
    ("step", "stamps"),
    [
        ("30min", pd.date_range("2020-01-01", periods=24, freq="30min").strftime("%Y%m%d%H%M")),
        (
            "1h",
            pd.date_range("2021-10-30 12:00", periods=24, freq="h", tz="CET").map(
                pd.Timestamp.isoformat
            ),
        ),
    ],
)
@pytest.mark.parametrize("is_wide", [False, True])
def test_added_rows_have_stamps_like_the_others(cli, step, stamps, is_wide):
    frame = WIDE.set_axis(pd.Index(stamps, name="time")).drop(stamps[[5, 20]]).reset_index()
    frame = frame if is_wide else frame.melt("time", var_name="station")
    frame.to_csv("in.csv", index=False)
    assert f"--step {step}" in cli(f"complete in.csv a.csv {QUICK}").stdout
    cli(f"complete in.csv b.csv --step {step} {QUICK}")
    result = pd.read_csv("b.csv", dtype={"time": str})
    assert list(result.time.unique()) == list(stamps)
    assert_filled(result[NAMES] if is_wide else cube(result).loc[stamps])


def test_loose_clocks_need_a_step(cli):
    late = pd.to_timedelta(np.random.default_rng(0).permutation(96), "s")
    LONG.assign(time=LONG.time + late).to_csv("in.csv", index=False)
    cli("complete in.csv out.csv", fails="invented.*--step")
    cli(f"complete in.csv out.csv --step 1D {QUICK}")
    assert_filled(cube(pd.read_csv("out.csv")))


def test_months_by_name_and_dates_in_parts(cli):
    months = pd.date_range("2020-01", periods=12, freq="MS").strftime("%b").rename("month")
    WIDE[:12].set_axis(months).melt(ignore_index=False).sort_index().to_csv("in.csv")
    assert "along month" in cli("complete in.csv a.csv").stdout
    assert list(pd.read_csv("a.csv").month.unique()) == list(months)
    parts = WIDE.assign(year=2020, month=3, day=DAYS.day).drop(DAYS[4])
    parts.to_csv("parts.csv", index=False)
    cli(f"complete parts.csv b.csv --step 1D {QUICK}")
    assert_filled((result := pd.read_csv("b.csv"))[NAMES])
    assert (result.day.tolist(), set(result.year)) == (list(DAYS.day), {2020})


def test_minus_99_draws_a_warning(cli):
    LONG.fillna(-99).to_csv("in.csv", index=False)
    assert "--missing -99" in cli("complete in.csv out.csv").stderr


def test_a_column_named_t_is_a_temperature_and_flags_can_mask(cli):
    WIDE.rename(columns={"Dover": "T"}).to_csv("wide.csv")
    cli(f"complete wide.csv a.csv {QUICK}")
    assert_filled(pd.read_csv("a.csv", index_col=0))
    frame = LONG.assign(T=LONG.value.fillna(50), qc=LONG.value.isna() * 9).drop(columns="value")
    frame.to_csv("long.csv", index=False)
    cli(f"complete long.csv b.csv --mask qc==0 {QUICK}")
    assert_filled(cube(pd.read_csv("b.csv"), "T"))


def test_a_stray_spelling_draws_a_warning(cli):
    Path("in.csv").write_text(LONG.to_csv(index=False).replace("Dover", "DOVER.", 1))
    assert "'DOVER.' and 'Dover'" in cli(f"complete in.csv out.csv {QUICK}").stderr


def test_a_row_of_units_and_spaces_between_cells(cli):
    header, *rows = LONG.to_csv(index=False, na_rep="NaN").splitlines(keepends=True)
    Path("units.csv").write_text("".join([header, ",UTC,degree_C\n", *rows]))
    Path("spaces.txt").write_text("".join([header, *rows]).replace(",", "  "))
    for line in ("units.csv a.csv", "units.csv a.nc", "spaces.txt b.csv"):
        cli(f"complete {line} {QUICK}")
    assert Path("a.csv").read_text().splitlines()[1] == ",UTC,degree_C,"
    assert xr.load_dataset("a.nc").value.units == "degree_C"
    assert_filled(cube(pd.read_csv("b.csv")))


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_a_slash_in_a_name(cli, name):
    LONG.rename(columns={"value": "wind (m/s)"}).to_csv("in.csv", index=False)
    assert not cli(f"complete in.csv {name} {QUICK}").stderr
    [array] = xr.load_dataset(name).data_vars.values()
    assert array.original_name == "wind (m/s)"
    assert_filled(array.T)


def test_a_small_table_gets_an_error_and_an_interval(cli):
    LONG.to_csv("in.csv", index=False)
    assert "hold-out RMSE" in cli("complete in.csv out.csv --interval 0.9").stdout
    result = pd.read_csv("out.csv")
    is_inside = (cube(result, "value_lower").values <= TRUTH) & (
        cube(result, "value_upper").values >= TRUTH
    )
    assert is_inside.values[WIDE.isna()].mean() > 0.7


def test_parquet_with_an_index_or_in_a_folder(cli):
    LONG.set_index(["station", "time"]).to_parquet("long.parquet")
    WIDE.rename_axis(None).to_parquet("wide.parquet")
    LONG.to_parquet("folder", partition_cols=["station"])
    for name in ("long.parquet", "wide.parquet", "folder"):
        cli(f"complete {name} out-{name[:4]}.parquet {QUICK}")
    assert_filled(pd.read_parquet("out-long.parquet").value.unstack(0))
    assert_filled(wide := pd.read_parquet("out-wide.parquet"))
    assert list(wide.index) == list(DAYS)
    assert_filled(cube(pd.read_parquet("out-fold.parquet")))


def test_a_workbook_keeps_its_other_sheets_and_cells(cli):
    with pd.ExcelWriter("in.xlsx") as book:
        WIDE.to_excel(book, sheet_name="data", startrow=2)
        pd.DataFrame({"note": ["=1+1"]}).to_excel(book, sheet_name="notes")
        book.sheets["data"]["A1"] = "Temperatures"
    cli(f"complete in.xlsx out.xlsx {QUICK}")
    assert_filled(pd.read_excel("out.xlsx", header=2, index_col=0))
    book = openpyxl.load_workbook("out.xlsx")
    assert (book["data"]["A1"].value, book["notes"]["B2"].value) == ("Temperatures", "=1+1")
    LONG.to_excel("long.xlsx", index=False)
    cli(f"complete long.xlsx filled.xlsx {QUICK}")
    assert_filled(cube(pd.read_excel("filled.xlsx")))


FRAMES = {
    "dates": WIDE,
    "a zone": WIDE.tz_localize("Asia/Tokyo"),
    "periods": WIDE.to_period("D"),
    "no labels": pd.DataFrame(WIDE.values),
    "a time column": WIDE.reset_index(),
    "nullable": WIDE.astype("Float32").assign(note="ok"),
    "long": LONG[::-1],
    "long with an index": LONG.set_index(["time", "station"]),
    "long with a time index": LONG.set_index("time"),
}


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
def test_a_dataframe_comes_back_as_it_was_but_filled(frame):
    before = frame.copy()
    result = xtc.complete(frame, effort="fast")
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(result.where(frame.notna()), frame)
    assert_filled(
        cube(result.reset_index()) if "value" in frame else result.select_dtypes("number")
    )


def test_single_series():
    series = WIDE.Bristol
    assert_filled(result := xtc.complete(series), TRUTH.Bristol)
    assert (type(result), result.name) == (pd.Series, "Bristol")
    assert list(xtc.complete(series, interval=0.8)) == ["Bristol", "Bristol_lower", "Bristol_upper"]
    assert_filled(xtc.complete(series.values), TRUTH.Bristol)
    assert_filled(series.to_xarray().chunk(time=5).dalrtc.complete(), TRUTH.Bristol)
    only = WIDE.to_xarray().dalrtc.complete("Bristol")
    assert_filled(only.Bristol, TRUTH.Bristol)
    xr.testing.assert_equal(only.Dover.reset_coords(drop=True), WIDE.Dover.to_xarray())
