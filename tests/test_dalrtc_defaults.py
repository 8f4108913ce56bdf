"""DaLRTC's parameters that are left out come from the data."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import xtc
from tests.data import blocks, hide, low_rank, rmse

complete = partial(xtc.complete, method="dalrtc")


@pytest.mark.parametrize("shape", [(60, 50), (24, 20, 16), (12, 10, 9, 8), (24, 1, 20, 16)])
def test_recovers_a_planted_tensor(shape):
    truth = low_rank(shape, rank=2)
    gappy = hide(truth)
    assert rmse(complete(gappy), truth, gappy) < 0.01


@pytest.mark.parametrize(
    ("scale", "offset", "dtype"),
    [
        (1, 290, "f4"),
        (1e-12, 0, "f4"),
        (1e-30, 0, "f4"),
        (1e30, 0, "f4"),
        (1e-3, 1e9, "f8"),
        (1e200, 0, "f8"),
    ],
)
def test_units_do_not_matter(scale, offset, dtype):
    gappy = hide(low_rank((20, 18, 16)))
    converted = complete((gappy * scale + offset).astype(dtype))
    np.testing.assert_allclose((converted - offset) / scale, complete(gappy), atol=1e-3)


@pytest.mark.parametrize("symbols", [(1, 2, 3, 4, 5), (0, 1), (0, 1e-12, 5e-12), (-40, 3, 10, 100)])
def test_coarse_alphabets_are_recovered_exactly(symbols):
    truth = blocks(symbols)
    np.testing.assert_array_equal(complete(hide(truth, 0.6), alphabet=symbols), truth)


@pytest.mark.parametrize("method", [xtc.DaLRTC(lam=3), xtc.DaLRTC(zeta=0.5)])
def test_one_given_parameter_does_not_lock_a_coarse_alphabet(method):
    truth = blocks()
    np.testing.assert_array_equal(complete(hide(truth), alphabet=range(1, 6), method=method), truth)


def test_a_given_lam_does_not_stop_early_on_kelvin():
    truth = low_rank((24, 20, 16)) + 290
    gappy = hide(truth)
    assert rmse(complete(gappy, method=xtc.DaLRTC(lam=0.3)), truth, gappy) < 0.02


def test_a_short_run_still_helps():
    truth = low_rank((40, 40, 30))
    gappy = hide(truth)
    assert rmse(complete(gappy, max_iter=12, tol=0), truth, gappy) < 0.2


def test_hitting_the_limit_is_said():
    gappy = xr.DataArray(hide(low_rank((20, 18, 16))), name="v")
    with pytest.warns(xtc.XtcWarning, match="'v'.* limit of 3 iterations") as caught:
        report = gappy.dalrtc.complete(method="dalrtc", max_iter=3).dalrtc.report
    assert caught[0].filename == __file__
    assert (report.stop_reason, report.converged, report.iterations) == ("max_iter", False, 3)
    assert "limit of 3" in repr(report)


def test_a_lam_that_leaves_nothing_is_said():
    with pytest.warns(xtc.XtcWarning, match="Lower lam"):
        complete(hide(low_rank((8, 7, 6))), method=xtc.DaLRTC(lam=1e6))
