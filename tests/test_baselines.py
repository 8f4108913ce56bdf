"""The methods that the paper reviews, against planted answers, CVXPY and plain transcriptions."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import xtc
from tests import reference
from tests.data import blocks, hide, low_rank, rmse, stopped_at
from xtc.kernels import discrete
from xtc.kernels.symbols import Lattice, Listed

MATRIX = ["softimpute", "ais-impute", "damc-l1", "damc-l0"]
NAMES = ["silrtc", "halrtc", "falrtc", "tmac", "slrtc", "nslrtc", *MATRIX]
SMALL = hide(1 + low_rank((6, 5, 4), rank=2) + 0.1 * low_rank((6, 5, 4), rank=9, seed=3))
SYMBOLS = hide(blocks()[::2, ::2, ::2])
WEIGHTS = 0.5, 0.3, 0.2


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    ("shape", "level"), [((30, 20, 12), 0), ((40, 50), 280), ((8, 9, 10, 7), 2)]
)
def test_recovers_a_planted_tensor(name, shape, level):
    truth = level + low_rank(shape, rank=2)
    gappy = hide(truth, 0.35).astype("f4")
    assert rmse(xtc.complete(gappy, method=name), truth, gappy) < 0.02


@pytest.mark.parametrize("name", NAMES)
def test_engines_tiles_and_checkpoints_do_not_matter(name, tmp_path, request):
    gappy = xr.DataArray(SYMBOLS, name="v", attrs={"alphabet": [1, 2, 3, 4, 5]})
    options = {"method": name, "snap": False, "max_iter": 6, "tol": 0}
    expected = gappy.dalrtc.complete(**options)
    with stopped_at(4), pytest.raises(KeyboardInterrupt):
        gappy.dalrtc.complete(store=tmp_path / "out", **options)
    request.getfixturevalue("small_tiles")
    result = gappy.chunk(9).dalrtc.complete(store=tmp_path / "out", **options)
    np.testing.assert_allclose(result, expected, atol=1e-6)
    report = result.dalrtc.report
    assert (report.engine, report.resumed, report.choice) == ("dask", 3, {"name": name})


@pytest.mark.parametrize("name", ["halrtc", "slrtc", "softimpute"])
def test_classes_and_intervals(name):
    classes = blocks((7, 20, 300))[::2, ::2, ::2]
    gappy = xr.DataArray(hide(classes, 0.2), name="v", attrs={"flag_values": [7, 20, 300]})
    result = gappy.dalrtc.complete(method=name, interval=0.9, max_iter=80, tol=0)
    assert (result != classes).mean() < 0.002
    assert result.v_confidence.min() > 0


def unfolded(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def optimum(objective, exact_fit):
    """`objective` takes the unfoldings of a CVXPY variable, and its misfit."""
    cp = pytest.importorskip("cvxpy")
    x, seen = cp.Variable(SMALL.size), np.flatnonzero(SMALL == SMALL)
    cells, misfit = np.arange(SMALL.size).reshape(SMALL.shape), x[seen] - SMALL.ravel()[seen]
    unfoldings = [x[unfolded(cells, mode)] for mode in range(3)]
    goal = cp.Minimize(objective(cp, unfoldings, misfit))
    cp.Problem(goal, [misfit == 0] * exact_fit).solve(cp.SCS, eps=1e-9)
    return np.where(np.isnan(SMALL), x.value.reshape(SMALL.shape), SMALL)


def nuclear_norms(cp, unfoldings, _):
    return sum(weight * cp.normNuc(x) for weight, x in zip(WEIGHTS, unfoldings, strict=True))


def relaxed_norms(cp, unfoldings, _):
    parts = [(w, x, cp.Variable(x.shape)) for w, x in zip(WEIGHTS, unfoldings, strict=True)]
    return sum(w * cp.normNuc(m) + cp.sum_squares(x - m) / (2 * 2.0) for w, x, m in parts)


def penalised_misfit(cp, unfoldings, misfit):
    return cp.sum_squares(misfit) / 2 + 0.5 * cp.normNuc(unfoldings[1])


@pytest.mark.parametrize(
    ("method", "objective", "atol"),
    [
        (xtc.HaLRTC(weights=WEIGHTS), nuclear_norms, 1e-4),
        (xtc.FaLRTC(weights=WEIGHTS), nuclear_norms, 5e-3),  # its error falls as 1/t
        (xtc.SiLRTC(threshold=2.0, weights=WEIGHTS), relaxed_norms, 1e-4),
        (xtc.SoftImpute(0.5, rows=1), penalised_misfit, 1e-4),
        (xtc.AISImpute(0.5, rows=(0, 2)), penalised_misfit, 1e-4),
        (xtc.DaMCL1(0.5, rows=1, zeta=0), penalised_misfit, 1e-4),
    ],
)
def test_reaches_the_optimum_that_cvxpy_finds(method, objective, atol):
    expected = optimum(objective, exact_fit=objective is not penalised_misfit)
    result = xtc.complete(SMALL, method=method, max_iter=800, tol=0)
    np.testing.assert_allclose(result, expected, atol=atol)


def test_tmac_ends_where_the_papers_updates_do():
    ranks, gaps = (2, 3, 2), np.isnan(SMALL)
    x = np.where(gaps, np.nanmean(SMALL), SMALL)
    rights = [np.linalg.svd(unfolded(x, n))[2][:rank] for n, rank in enumerate(ranks)]
    for _ in range(600):
        total = np.zeros_like(x)
        for n, weight in enumerate(WEIGHTS):
            left = unfolded(x, n) @ rights[n].T
            rights[n] = np.linalg.pinv(left) @ unfolded(x, n)
            np.moveaxis(total, n, 0)[...] += weight * (left @ rights[n]).reshape(
                np.moveaxis(x, n, 0).shape
            )
        x = np.where(gaps, total, SMALL)
    result = xtc.complete(SMALL, method=xtc.TMac(ranks, WEIGHTS), max_iter=600, tol=0)
    np.testing.assert_allclose(result, x, atol=1e-3)


def test_damc_l0_follows_its_transcription():
    symbols, gaps, zeta = np.arange(1.0, 6), np.isnan(SYMBOLS), 0.02
    x = before = np.where(gaps, np.nanmean(SYMBOLS), SYMBOLS)
    for t in range(1, 9):
        z = np.where(gaps, x + (t - 1) / (t + 2) * (x - before), SYMBOLS)
        big_b, b = reference.alphabet_sums(x[gaps], symbols, 0.1)
        z[gaps] = (z[gaps] + 2 * zeta * b) / (1 + 2 * zeta * big_b)
        before, x = x, reference.threshold_unfolding(z, 0, 3)
    method = xtc.DaMCL0(lam=3, rows=0, zeta=zeta, alpha=0.1)
    result = xtc.complete(SYMBOLS, method=method, alphabet=symbols, snap=False, max_iter=8, tol=0)
    np.testing.assert_allclose(result[gaps], x[gaps], atol=1e-6)


@given(y=st.floats(-9, 9), zeta=st.floats(0, 1))
@pytest.mark.parametrize("symbols", [Lattice(-2.0, 1.5, 4), Listed(np.array([-3, 0.5, 1]))])
def test_the_l1_step_is_the_proximal_map(symbols, y, zeta):
    def cost(z):
        return (z - y) ** 2 / 2 + zeta * np.abs(z - symbols.values).sum()

    [found, kept] = discrete.l1_prox(np.array([np.nan, 0]), np.array([y, y]), symbols, zeta)
    assert cost(found) <= minimize_scalar(cost).fun + 1e-9
    assert kept == y


@pytest.mark.parametrize(
    ("shape", "rows"),
    [((30, 20, 4), "dim_0"), ((3, 4, 5, 6), "dim_0×dim_3"), ((4, 4, 40), "dim_0×dim_1")],
)
def test_the_default_unfolding_is_the_squarest(shape, rows):
    result = xr.DataArray(hide(low_rank(shape))).dalrtc.complete(
        method="damc-l1", max_iter=1, tol=0
    )
    assert [mode["dim"] for mode in result.dalrtc.report.modes] == [rows]


@pytest.mark.parametrize(
    ("method", "reason"),
    [
        (xtc.TMac(ranks=(6, 9, 4)), "every rank is full"),
        (xtc.SLRTC(ranks=6), "every rank is full"),
        (xtc.NSLRTC(threshold=0), "threshold=0"),
        (xtc.SiLRTC(threshold=0), "threshold=0"),
        (xtc.HaLRTC(threshold=0), "threshold=0"),
        (xtc.FaLRTC(mu=0), "mu=0"),
        (xtc.SoftImpute(lam=0), "lam=0"),
        (xtc.AISImpute(lam=0), "lam=0"),
        (xtc.DaMCL0(lam=1e6), "above every singular value"),
    ],
)
def test_settings_that_fill_nothing_draw_a_warning(method, reason):
    with pytest.warns(xtc.XtcWarning, match=reason):
        assert np.isfinite(xtc.complete(SMALL, method=method, max_iter=3, tol=0)).all()


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"name": "tmac", "ranks": 0}, "ranks=0"),
        ({"name": "tmac", "ranks": [2, 2]}, "one for each"),
        ({"name": "slrtc", "nuclear": [0, 1, 2]}, "no dim is left"),
        ({"name": "slrtc", "nuclear": "depth"}, "not among the dims"),
        ({"name": "softimpute", "rows": [0, 1, 2]}, "not all"),
        ({"name": "damc-l0", "alpha": 0}, "alpha=0"),
        ({"name": "falrtc", "mu": -1}, "mu=-1"),
        ({"name": "halrtc", "centre": "yes"}, "centre="),
    ],
)
def test_bad_parameters(choice, message):
    with pytest.raises(xtc.XtcError, match=message):
        xtc.complete(SMALL, method=choice)
