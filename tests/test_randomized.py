import dask.array as da
import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import hide, low_rank, rmse
from xtc.engine import grid


def run(gappy, seed=0, max_iter=60, **parameters):
    method = xtc.DaLRTC(**parameters)
    return xr.DataArray(gappy).dalrtc.complete(method=method, seed=seed, max_iter=max_iter, tol=0)


def paths(result):
    return [mode["svd"] for mode in result.dalrtc.report.modes]


@pytest.mark.parametrize("shape", [(70, 60, 8), (150, 90), (400, 16, 15)])
@pytest.mark.parametrize("lam", [None, 30])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_agrees_with_the_exact_path(shape, lam, dtype):
    gappy = hide(low_rank(shape) + 5).astype(dtype)
    exact, sketched = (run(gappy, 0, 150, lam=lam, svd=svd) for svd in ("exact", "randomized"))
    assert set(paths(exact)) == {"exact"}
    assert set(paths(sketched)) == {"randomized"}
    np.testing.assert_allclose(sketched, exact, atol=2e-3)


def test_long_modes_are_sketched_unasked():
    truth = low_rank((600, 530, 3))
    gappy = hide(truth)
    result = run(gappy)
    assert paths(result) == ["randomized", "randomized", "exact"]
    assert rmse(result, truth, gappy) < 0.01


def test_a_tall_unfolding_is_taken_from_its_short_side():
    assert paths(run(hide(low_rank((3000, 5, 4))), max_iter=2)) == ["exact"] * 3


def test_rank_follows_the_threshold():
    truth = low_rank((120, 110, 12), rank=40)
    gappy = hide(truth, 0.2)
    result = run(gappy, svd="randomized")
    assert all(40 <= mode["rank"] <= 50 for mode in result.dalrtc.report.modes[:2])
    assert not result.dalrtc.report.rank_capped
    assert rmse(result, truth, gappy) < 0.02


def test_a_cap_that_cuts_the_spectrum_is_reported():
    gappy = hide(low_rank((60, 50, 4), rank=12))
    with pytest.warns(xtc.XtcWarning, match="rank cap of 5 .* dim_0, dim_1,"):
        report = run(gappy, svd="randomized", rank=5).dalrtc.report
    assert report.rank_capped
    assert [mode["rank"] for mode in report.modes] == [5, 5, 4]


def test_the_seed_decides_and_the_tiling_does_not(monkeypatch):
    gappy = hide(low_rank((7, 300, 6), rank=30))
    settings = {"svd": "randomized", "lam": 55, "max_iter": 2}
    first = run(gappy, **settings)
    np.testing.assert_array_equal(run(gappy, **settings), first)
    assert abs(run(gappy, seed=1, **settings) - first).max() > 1e-6
    monkeypatch.setattr(grid, "TILE_CELLS", 100)
    np.testing.assert_allclose(run(da.from_array(gappy, 50), **settings), first, atol=1e-9)
