"""With `lam` given, every engine computes what the paper's transcription does."""

from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
import skimage.data
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xtc
from tests import reference
from tests.data import blocks, hide, low_rank, rmse
from xtc.engine import grid
from xtc.kernels import discrete
from xtc.kernels.symbols import Lattice, Listed


def run(gappy, max_iter=15, alphabet=None, tol=0, **parameters):
    method = xtc.DaLRTC(**parameters)
    return xtc.complete(
        gappy, method=method, alphabet=alphabet, max_iter=max_iter, tol=tol, snap=False
    )


@pytest.mark.parametrize(
    "shape",
    [(20, 15), (15, 20), (9, 9), (12, 10, 8), (3, 60, 4), (6, 5, 4, 3), (4, 3, 3, 2, 3), (8, 1, 9)],
)
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_any_number_of_modes(shape, dtype, atol):
    gappy = hide(low_rank(shape) + 2).astype(dtype)
    np.testing.assert_allclose(run(gappy, lam=1.5), reference.dalrtc(gappy, 1.5, 15)[0], atol=atol)


@pytest.mark.parametrize(
    "symbols", [(0, 1), (1, 2, 3, 4, 5), (-3, 0.5, 1, 7), range(200), np.arange(60) ** 1.3]
)
@pytest.mark.parametrize(("zeta", "alpha"), [(0.5, 0.01), (0.1, 2.0)])
def test_alphabets(symbols, zeta, alpha):
    gappy = hide(blocks(symbols)[::2, ::2, ::2])
    expected, _ = reference.dalrtc(gappy, 4, 10, symbols, zeta, alpha)
    actual = run(gappy, 10, symbols, lam=4, zeta=zeta, alpha=alpha)
    np.testing.assert_allclose(actual, expected, atol=1e-4)


@given(
    size=st.integers(1, 300),
    step=st.floats(0.01, 10),
    width=st.floats(0.01, 3),
    power=st.sampled_from([1, 1.5]),
)
def test_near_symbols_give_the_whole_alphabets_sums(size, step, width, power):
    values = -7 + step * np.arange(size) ** power
    symbols = Lattice(-7.0, step, size) if power == 1 else Listed(values)
    rng = np.random.default_rng(size)
    x = rng.uniform(values[0] - 30 * step, values[-1] + 30 * step, 700)
    ahead, gaps, alpha = x + rng.normal(0, step, 700), np.full(700, np.nan), (width * step) ** 2
    big_b, b = reference.alphabet_sums(x, values, alpha)
    largest = discrete.largest_weight(gaps, x, symbols, alpha)
    pulled = discrete.pull(gaps, x, ahead, symbols, alpha, 1 / largest)
    np.testing.assert_allclose(pulled, ahead - (big_b * ahead - b) / big_b.max(), atol=1e-5 * step)


@pytest.mark.parametrize(
    ("shape", "weights"),
    [((10, 9, 8), [0.6, 0.3, 0.1]), ((10, 9, 8), [0.5, 0, 0.5]), ((10, 14), [0.8, 0.2])],
)
def test_mode_weights(shape, weights):
    gappy = hide(low_rank(shape) + 1)
    expected, _ = reference.dalrtc(gappy, 2, 15, weights=weights)
    np.testing.assert_allclose(run(gappy, lam=2, weights=weights), expected, atol=1e-9)
    by_name = {f"dim_{n}": 10 * weight for n, weight in reversed(list(enumerate(weights)))}
    np.testing.assert_allclose(run(gappy, lam=2, weights=by_name), expected, atol=1e-9)


def test_stopping_rule():
    gappy = hide(low_rank((14, 12, 10)) + 3)
    expected, iterations = reference.dalrtc(gappy, 2, 300, tol=1e-4)
    result = run(xr.DataArray(gappy), 300, tol=1e-4, lam=2)
    assert 10 < result.dalrtc.report.iterations == iterations < 300
    assert result.dalrtc.report.stop_reason == "converged"
    np.testing.assert_allclose(result, expected, atol=1e-9)


@pytest.mark.parametrize("svd", ["exact", "randomized"])
@pytest.mark.parametrize(
    ("dtype", "offset", "atol"),
    [("f4", 300, 1e-3), ("f4", 1e4, 2e-3), ("f8", 1e4, 1e-6), ("f8", 1e9, 1e-3)],
)
def test_precision_holds_under_a_large_offset(svd, dtype, offset, atol):
    gappy = hide(low_rank((16, 14, 12)) + offset).astype(dtype)
    result = run(xr.DataArray(gappy), 40, lam=1, svd=svd)
    assert result.dalrtc.report.precision == np.dtype(dtype).name
    np.testing.assert_allclose(result, reference.dalrtc(gappy, 1, 40)[0], atol=atol, rtol=0)


def test_a_threshold_too_small_for_float32_gets_float64():
    gappy = hide(low_rank((16, 14, 12))).astype("f4")
    assert run(xr.DataArray(gappy), lam=1e-4).dalrtc.report.precision == "float64"


def test_photograph_with_the_papers_parameters():
    truth = skimage.data.astronaut()[:256:4, 128:384:4].astype("f4")
    gappy = hide(truth, 0.6)
    expected, _ = reference.dalrtc(gappy, 65, 120, range(256))
    actual = run(gappy, 120, range(256), lam=65)
    assert rmse(actual, truth, gappy) == pytest.approx(rmse(expected, truth, gappy), rel=0.01)


@st.composite
def chunkings(draw):
    chunks = []
    for length in draw(st.lists(st.integers(2, 9), min_size=2, max_size=4)):
        cuts = draw(st.sets(st.integers(1, length - 1), max_size=2))
        chunks.append(tuple(np.diff([0, *sorted(cuts), length]).tolist()))
    return tuple(chunks)


@given(
    chunks=chunkings(),
    tile_cells=st.integers(60, 600),
    svd=st.sampled_from(["exact", "randomized"]),
    alphabet=st.sampled_from([None, range(-30, 31)]),
)
def test_any_chunking_and_tiling(chunks, tile_cells, svd, alphabet):
    shape = tuple(map(sum, chunks))
    gappy = hide(np.rint(3 * low_rank(shape) + 4))
    gappy.flat[:3] = np.nan, 1, 2
    expected, _ = reference.dalrtc(gappy, 3, 5, alphabet, zeta=0.2, alpha=0.1)
    with patch.object(grid, "TILE_CELLS", tile_cells):
        for data in (da.from_array(gappy, chunks), gappy):
            result = run(data, 5, alphabet, lam=3, zeta=0.2, alpha=0.1, svd=svd)
            assert type(result) is type(data)
            np.testing.assert_allclose(result, expected, atol=1e-5)
