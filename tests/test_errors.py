"""Bad input gets an XtcError that names the variable, the cause and a remedy."""

import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import hide, low_rank
from xtc.errors import EXTRAS

GOOD = xr.DataArray(hide(np.rint(low_rank((6, 5)))), {"y": range(6), "x": range(5)}, name="sst")


@pytest.mark.parametrize("kind", ["array", "lazy", "dataset"])
@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (GOOD * np.nan, {}, "nothing is observed.*Check"),
        (GOOD, {"mask": False}, "nothing is observed"),
        (GOOD.where(GOOD != 0, np.inf), {}, "infinite.*Mark them"),
        (GOOD * 1j, {}, "complex.*real and imaginary"),
        (GOOD.astype(str), {}, "text.*Convert"),
        (
            xr.DataArray([1, np.nan, 2], name="sst"),
            {"method": "dalrtc"},
            "only one dimension.*Leave the method out",
        ),
        (GOOD[:0], {}, "empty"),
        (GOOD, {"mask": np.ones((5, 6), bool)}, "mask does not align.*shape"),
        (GOOD, {"mask": GOOD.notnull()[1:]}, "mask does not align.*length 5"),
        (GOOD, {"mask": GOOD.notnull().assign_coords(x=range(1, 6))}, "'x' labels differ"),
        (GOOD, {"mask": GOOD.notnull().rename(x="lon")}, "the dim 'lon'"),
        (GOOD, {"mask": GOOD}, "mask holds values other than"),
        (GOOD, {"domain": np.ones(4, bool)}, "domain does not align"),
        (GOOD, {"alphabet": [0, 1]}, "outside the alphabet.*Add them"),
        (GOOD + 0.01, {"alphabet": range(-9, 9)}, "outside the alphabet"),
        (GOOD.assign_attrs(alphabet="red green"), {}, "not a flat list"),
        (GOOD, {"alphabet": []}, "not a flat list"),
        (GOOD, {"alphabet": [0, np.nan]}, "finite"),
        (GOOD, {"method": xtc.DaLRTC(weights=[1, 1, 1])}, "does not fit the dims"),
        (GOOD, {"method": xtc.DaLRTC(weights={"y": 1, "z": 1})}, "does not fit the dims"),
        (GOOD.fillna(0).astype("i1"), {"mask": GOOD == GOOD, "alphabet": range(-9, 300)}, "int8"),
    ],
)
def test_bad_data(kind, array, options, message):
    data = {"array": array, "lazy": array.chunk(), "dataset": array.to_dataset()}[kind]
    with pytest.raises(xtc.XtcError, match=f"'sst'.*{message}"):
        data.dalrtc.complete(**options)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "magic"},
        {"method": xtc.DaLRTC},
        {"max_iter": 0},
        {"max_iter": 2.5},
        {"tol": -1},
        {"tol": np.nan},
        {"seed": -1},
        {"snap": "no"},
        {"domain": "sea"},
        {"lam": 3},
        {"variables": "sst"},
        {"store": 7},
    ],
)
def test_bad_keywords(option):
    with pytest.raises(xtc.XtcError, match=f"'sst'.*{next(iter(option))}="):
        GOOD.dalrtc.complete(**option)


@pytest.mark.parametrize(
    "parameters",
    [
        {"lam": 0},
        {"lam": "65"},
        {"lam": np.inf},
        {"zeta": -1},
        {"alpha": 0},
        {"weights": [1, -1]},
        {"weights": [0, 0]},
        {"weights": 1},
        {"svd": "fast"},
        {"rank": 0},
        {"rank": 5, "svd": "exact"},
    ],
)
def test_bad_parameters(parameters):
    with pytest.raises(xtc.XtcError, match=next(iter(parameters))):
        xtc.DaLRTC(**parameters)


def test_an_unknown_variable_lists_the_known_ones():
    with pytest.raises(xtc.XtcError, match=r"no data variable 'ssh'.*'sst'"):
        GOOD.to_dataset().dalrtc.complete(variables=["ssh"])


def test_a_dataset_fails_before_any_work(capsys):
    with pytest.raises(xtc.XtcError, match="'empty'"):
        xr.Dataset({"sst": GOOD, "empty": GOOD * np.nan}).dalrtc.complete(
            ["sst", "empty"], progress=True
        )
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({}, "no report"),
        ({"xtc_report": "{"}, "damaged"),
        ({"xtc_report": json.dumps({"version": 99})}, "Upgrade"),
    ],
)
def test_unreadable_reports(attrs, message):
    with pytest.raises(xtc.XtcError, match=message):
        _ = GOOD.assign_attrs(attrs).dalrtc.report


def test_each_hint_names_the_packages_of_its_extra():
    project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())
    extras = project["project"]["optional-dependencies"]

    def packages(extra):
        for name, inner in (re.match(r"([\w-]+)(?:\[(.*)\])?", e).groups() for e in extras[extra]):
            yield from (
                (p for each in inner.split(",") for p in packages(each))
                if name == "xtc"
                else [name]
            )

    assert {p for hint in EXTRAS.values() for p in hint.split()} == set(packages("all"))
    assert all(set(hint.split()) == set(packages(extra)) for extra, hint in EXTRAS.items())
