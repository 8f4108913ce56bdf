import os
import re
import shlex
import sys
import warnings

import pytest
from distributed import Client, LocalCluster
from hypothesis import settings
from typer.testing import CliRunner

from xtc import XtcWarning
from xtc.blockwise import layouts
from xtc.cli import app
from xtc.engine import grid

settings.register_profile("quick", deadline=None, derandomize=True, max_examples=25, database=None)
settings.load_profile("quick")

# No test, nor any process that it starts, may look for a real object store or real keys.
os.environ |= {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


@pytest.fixture(autouse=True)
def _close_figures():
    """Or one test's would count toward matplotlib's warning of too many in another."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def small_tiles(monkeypatch):
    """Cuts a test's tensor as finely as a large one would be."""
    monkeypatch.setattr(grid, "TILE_CELLS", 400)


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes `auto` treat a test's tensor as a large one."""
    sizes = {"WHOLE_CELLS": 20_000, "USUAL_CELLS": 20_000, "MOST_CELLS": 40_000}
    for name, value in (sizes | {"SIDES": range(32, 65)}).items():
        monkeypatch.setattr(layouts, name, value)


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command line in a fresh folder. It must succeed, or else fail with one message."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=None):
        with warnings.catch_warnings(action="always", category=XtcWarning):
            done = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
        assert done.exit_code == bool(fails), done.stderr
        assert not fails or re.fullmatch(f"error: .*{fails}.*\n", done.stderr)
        return done

    return run
