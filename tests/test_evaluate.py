import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import xtc
from tests.data import blobs, smooth_field

TRUTH = np.rint(10 * smooth_field((10, 20, 24)) + 50)
GAPPY = xr.DataArray(
    np.where(blobs(TRUTH.shape, 0.2), np.nan, TRUTH),
    {"x": np.arange(24.0)},
    ("y", "time", "x"),
    "v",
)
QUICK = {"max_iter": 3, "tol": 0}


@pytest.mark.parametrize("data", [GAPPY, GAPPY.chunk(x=9).to_dataset()])
def test_the_table_is_what_complete_scores(data):
    methods = ["dalrtc", xtc.Adaptive(smoothness=1)]
    found = xtc.evaluate(data, methods, alphabet=range(100), **QUICK)
    assert list(found.table.index) == ["dalrtc", "adaptive(smoothness=1.0)"]
    assert list(found.table) == ["rmse", "mae", "nmse", "wrong", "seconds"]
    hidden = found.hidden.values
    for method, (_, row) in zip(methods, found.table.iterrows(), strict=True):
        options = {"method": method, "alphabet": range(100), "domain": "all"}
        filled = GAPPY.where(~hidden).dalrtc.complete(**options, **QUICK)
        error = (filled.values - TRUTH)[hidden]
        expected = (
            np.mean(error**2) ** 0.5,
            np.mean(abs(error)),
            np.sum(error**2) / np.sum(TRUTH[hidden] ** 2),
            np.mean(error != 0),
        )
        np.testing.assert_allclose(row.iloc[:4], expected, rtol=0.01)


@pytest.mark.parametrize("hide", ["gaps", "scattered", "slices"])
def test_the_mask_comes_back_and_goes_in_again(hide):
    first = xtc.evaluate(GAPPY, "dalrtc", hide=hide, share=0.2, **QUICK)
    assert not (first.hidden & GAPPY.isnull()).any()
    assert 0.13 < first.hidden.sum() / GAPPY.count() < 0.3
    again = xtc.evaluate(GAPPY, "dalrtc", hide=first.hidden.T, seed=9, **QUICK)
    xr.testing.assert_identical(again.hidden, first.hidden)
    assert again.table.rmse.item() == first.table.rmse.item()
    assert np.isnan(again.table.wrong.item())


@pytest.mark.parametrize(("dim", "along", "count"), [(None, "time", 2), ("y", "y", 1)])
def test_slices_are_whole(dim, along, count):
    hidden = xtc.evaluate(GAPPY, "dalrtc", hide="slices", dim=dim, **QUICK).hidden
    chosen = hidden.any(set(GAPPY.dims) - {along})
    assert chosen.sum() == count
    assert (hidden == (GAPPY.notnull() & chosen)).all()


def test_a_dataframe_is_scored_by_column_or_as_a_matrix():
    wave = np.random.default_rng(0).standard_normal(120)
    days = pd.date_range("2020", periods=120, name="time")
    wide = pd.DataFrame({"near": wave, "far": 100 * wave}, days)
    wide.iloc[20:26, 1] = np.nan
    column = xtc.evaluate(wide, "auto", variable="far")
    assert column.hidden.dims == ("time",)
    assert column.table.rmse.item() < 10  # of a spread of 100, which only the other column explains
    assert xtc.evaluate(wide, "dalrtc", **QUICK).hidden.shape == wide.shape
    long = wide.reset_index().melt("time", var_name="station")
    assert xtc.evaluate(long, "dalrtc", **QUICK).hidden.sizes == {"time": 120, "station": 2}


@pytest.mark.filterwarnings("error")
def test_pint_units_change_no_score():
    metres = GAPPY.copy(data=pint.UnitRegistry().Quantity(GAPPY.values, "m"))
    for plain, given in (GAPPY, metres), (GAPPY.values, metres.data):
        errors = [
            xtc.evaluate(each, "dalrtc", **QUICK).table.rmse.item() for each in (plain, given)
        ]
        assert errors[0] == errors[1]


def test_classes_are_scored_by_the_share_wrong_alone():
    classes = xtc.Alphabet([0, 1], ordered=False)
    with pytest.warns(xtc.XtcWarning, match="no gaps to imitate"):
        row = xtc.evaluate(TRUTH > 50, "adaptive", alphabet=classes).table.iloc[0]
    assert np.isnan(row.rmse)
    assert 0 < row.wrong < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hide": "clouds"}, "hide='clouds'"),
        ({"hide": GAPPY.isnull()}, "no observed cell"),
        ({"hide": True}, "nothing is observed"),
        ({"hide": np.ones(3, bool)}, "does not align"),
        ({"hide": "slices", "dim": "z"}, "dim='z'"),
        ({"share": 1}, "share=1"),
        ({"store": "out.zarr"}, "does not take store"),
        ({"variable": None}, "Choose one of 'a', 'b'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(xtc.XtcError, match=message):
        xtc.evaluate(xr.Dataset({"a": GAPPY, "b": GAPPY}), **{"variable": "a", **options})
