"""Long tables, clean and as spreadsheets save them."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr

from tests.data import hide, low_rank
from xtc.io import formats

STATIONS = ["007", "7", "NA", "Zürich", "b", "c", "d", "e"]
DAYS = pd.date_range("2024-01-05", periods=14)
TRUTH = np.round(1500 + 300 * low_rank((8, 14), rank=1), 1)
GAPPY = hide(TRUTH, 0.15)
QUICK = "--method halrtc"


def text(sep=",", number="{:.1f}".format, date="%Y-%m-%d", gap="", end="\n"):
    rows = [
        [station, day.strftime(date), gap if np.isnan(value) else number(value)]
        for station, values in zip(STATIONS, GAPPY, strict=True)
        for day, value in zip(DAYS, values, strict=True)
    ]
    return "".join(sep.join(row) + end for row in [["station", "time", "value"], *rows])


def read(tmp_path, content, **flags):
    (path := tmp_path / "in.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return formats.read(str(path), formats.Reading(**flags)).groups[""].compute()


def german(value):
    return f"{value:,.1f}".translate(str.maketrans(",.", ".,"))


HEADER, *ROWS = text().splitlines(keepends=True)
SAME = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text("\t", end="\r\n").encode("utf-16"),
    "UTF-16 with no mark": text().encode("utf-16-be"),
    "accents spelt two ways": text().replace("ü", "u\u0308", 3),
    "old Mac lines": text(end="\r"),
    "semicolons and decimal commas": text(";", german, "%d.%m.%Y"),
    "quoted thousands": text(number='"{:,.1f}"'.format),
    "a separator hint": "sep=;\n" + text(";"),
    "a title and empty rows": "Rainfall, 2024,\n,,\n" + text().replace("\nb", "\n,,\n\nb") + ",,\n",
    "padding": text(" , ", end=" ,\n"),
    "NA": text(gap="NA"),
    "#N/A": text(gap="#N/A"),
    "American dates": text(date="%m/%d/%Y"),
    "dates with a clock": text(date="%d/%m/%Y %H:%M"),
    "named months": text(date="%d-%b-%y"),
    "compact dates": text(date="%Y%m%d"),
    "a guarded code": text().replace("007", '"=""007"""'),
    "another order": HEADER + "".join(reversed(ROWS)),
    "absent rows": HEADER + "".join(row for row in ROWS if not row.endswith(",\n")),
    "repeated rows and header": text() + text(),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_as_the_clean_table(tmp_path, content):
    order = np.argsort(STATIONS)
    coords = {"station": np.array(STATIONS, object)[order], "time": DAYS}
    xr.testing.assert_equal(read(tmp_path, content).value, xr.DataArray(GAPPY[order], coords))


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (text().encode("cp1252"), "line 44.*--encoding", {"encoding": "cp1252"}),
        (text(";", lambda v: f"{v:,.0f}"), "line 2.*could be.*--decimal", {"decimal": "."}),
        (
            re.sub(r".*,1[3-9]/01.*\n", "", text(date="%d/%m/%Y")),
            "line 2.*05 January 2024 or 01 May 2024",
            {"date_format": "%d/%m/%Y"},
        ),
        (text() + "b,2024-01-05,1\n", "lines 58 and 114 are duplicates.*'b'", None),
        (text() + "Total,,5\n", "line 114 has no time", None),
        (text() + "b,2024-02-30,1\n", "line 114.*not a date", None),
        (text() + "f,2024-01-05,12 mm\n", "line 114 has '12 mm'", None),
        (text(number=german), "line 2.*does not name", None),
        ("".join(ROWS), "line 1 should name the columns", None),
        (
            "a,b,c\n" + "".join(f"{n % 4}.{n},{n}.5,{n}.1\n" for n in range(9)),
            "not clear.*--dims",
            None,
        ),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message, remedy):
    with pytest.raises(formats.XtcError, match=message):
        read(tmp_path, content)
    if remedy:
        found = read(tmp_path, content, **remedy).value.sel(station="007")
        np.testing.assert_allclose(found, GAPPY[0, : found.size], atol=0.5)


def test_an_absurd_table_is_refused_with_its_size(tmp_path):
    rows = "".join(f"u{n},i{n},3\n" for n in range(20_000))
    with pytest.raises(formats.XtcError, match=r"400,000,000 cells.*limit of 100,000,000"):
        read(tmp_path, "user,item,rating\n" + rows, dims=["user", "item"])


def test_csv_to_csv(cli):
    rows = [row.replace("\n", f",site {row.split(',')[0]},{n}\n") for n, row in enumerate(ROWS)]
    present = [row for row in rows if ",," not in row and "01-09" not in row]
    Path("in.csv").write_text("station,time,value,site,serial\n" + "".join(present))
    cli(f"complete in.csv out.csv --dims station,time --var value --step 1D {QUICK}")
    result = pd.read_csv("out.csv", dtype={"station": str}, keep_default_na=False)
    assert list(result)[:5] == ["station", "time", "value", "site", "serial"]
    assert (result.site == "site " + result.station).all()
    assert ((result.serial != "") == result.value_observed).all()
    cube = result.pivot(index="station", columns="time", values="value").loc[STATIONS]
    assert list(cube.columns) == list(DAYS.strftime("%Y-%m-%d"))
    np.testing.assert_allclose(np.delete(cube, 4, 1), np.delete(TRUTH, 4, 1), atol=30)
    cli("plot out.csv --dims station,time --var value --sel station=007")


def test_ratings_stay_whole_and_text_cannot_become_a_formula(cli):
    items = ["=1+1", "+x", "-y", "@z", "-5", "'=q", "a\r=b"]
    with open("in.csv", "w", newline="") as file:
        rows = [
            [user, f"'{item}" if item[0] == "'" else item, 1 + user % 5]
            for user in range(9)
            for item in items
        ]
        csv.writer(file).writerows([["=user", "item", "rating"], *rows[1:]])
    cli(f"complete in.csv out.csv {QUICK}")
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert {cell for row in (header, *rows) for cell in row if cell[0] in "=+-@"} == {"-5"}
    assert {row[2] for row in rows} == set("12345")
    assert set(formats.read("out.csv", formats.Reading()).groups[""]["item"].values) == set(items)


def test_parquet_keeps_its_types(cli):
    index = pd.MultiIndex.from_product(
        [STATIONS, DAYS.tz_localize("Europe/Zurich")], names=["station", "time"]
    )
    frame = pd.DataFrame(
        {"value": GAPPY.astype("f4").ravel(), "serial": range(112)}, index
    ).dropna()
    frame.attrs["origin"] = "a test"
    frame.to_parquet("in.parquet")
    cli(f"complete in.parquet out.parquet --dims station,time --var value {QUICK}")
    before, after = (pq.read_schema(f"{name}.parquet") for name in ("in", "out"))
    assert [after.field(field.name).type for field in before] == before.types
    result = pd.read_parquet("out.parquet")
    assert result.attrs["origin"] == "a test"
    result = result.set_index(["station", "time"]).loc[index]
    np.testing.assert_allclose(result.value, TRUTH.ravel(), atol=5)
    np.testing.assert_array_equal(result.serial.dropna(), frame.serial)


def test_between_tables_and_arrays(cli):
    Path("in.csv").write_text(text())
    cli(f"complete in.csv out.nc {QUICK}")
    cli(f"complete out.nc out.parquet {QUICK}")
    cube = pd.read_parquet("out.parquet").set_index(["station", "time"]).value.unstack()
    np.testing.assert_allclose(cube.loc[STATIONS, DAYS], TRUTH, atol=5)
