"""The spectral model, against a dense solve and planted fields."""

import numpy as np
import pytest
import skimage
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtc
from tests.data import blobs, rmse
from xtc.methods.spectral import solver
from xtc.methods.spectral.lattice import Lattice
from xtc.methods.spectral.preconditioner import Preconditioner
from xtc.methods.spectral.spectrum import Precision, rotation_of

SMOOTH = xtc.Adaptive(smoothness=1, stiffness=0.9)
HOLES = blobs((1, 96, 96), 0.25)[0]


def ridges(slant, seed=0):
    """Long along one diagonal, which no Laplacian knows."""
    waves = np.ix_(*[np.fft.fftfreq(96)] * 2)
    power = np.exp(-((60 * (waves[0] + slant * waves[1])) ** 2) - (9 * waves[1]) ** 2)
    noise = np.random.default_rng(seed).standard_normal((96, 96))
    field = np.fft.ifft2(np.fft.fft2(noise) * power).real
    return field / field.std() + 0.01 * noise


def error(truth, method):
    gappy = np.where(HOLES, np.nan, truth)
    return rmse(xr.DataArray(gappy, dims=("y", "x")).dalrtc.complete(method=method), truth, gappy)


@pytest.mark.parametrize("count", [1, 3, 8])
def test_conjugate_gradients_reach_the_dense_solution(count):
    rng, shape = np.random.default_rng(0), (12, 10)
    x = gaussian_filter(rng.standard_normal((1, count, *shape)), (0, 0.7, 0.7, 0.7)).astype("f4")
    free = (rng.random(x.shape) < 0.3).astype("f4")
    free[..., 4:7, 4:7] = 1
    lattice = Lattice(shape, [1, 0.5], [np.ones(n - 1) for n in shape])
    precision = Precision.learn(x, lattice, rotation_of(x, lattice.laplacian(x)))
    units = np.eye(x.size, dtype="f4").reshape(-1, *x.shape)
    matrix = np.array([precision(unit).ravel() for unit in units], float)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-4 * abs(matrix).max())
    gaps, flat = free.ravel() > 0, x.ravel().astype(float)
    expected = np.linalg.solve(matrix[gaps][:, gaps], -matrix[gaps][:, ~gaps] @ flat[~gaps])
    (preconditioner := Preconditioner(free, lattice)).adapt(precision)
    solver.solve(x, -precision(x), free, precision, preconditioner, 300)
    np.testing.assert_allclose(x.ravel()[gaps], expected, atol=2e-3)
    np.testing.assert_array_equal(x.ravel()[~gaps], flat[~gaps])


def test_it_learns_a_slant():
    assert error(ridges(1), "spectral") < 0.5 * error(ridges(1), SMOOTH)


def test_windows_follow_the_edges_of_a_photograph():
    truth = skimage.data.camera()[100:292, 160:352].astype(float)
    gappy = np.where(np.tile(HOLES, (2, 2)), np.nan, truth)
    methods = [xtc.Spectral(window=window) for window in (None, {0: 32, 1: 32})]
    whole, cut = (rmse(xtc.complete(gappy, method=method), truth, gappy) for method in methods)
    assert cut < 0.95 * whole


def test_a_derivative_informs_through_the_cross_spectrum():
    field = gaussian_filter(np.random.default_rng(0).standard_normal((96, 96)), 2)
    gappy = np.where(HOLES, np.nan, field)
    slopes = dict(zip("uv", np.gradient(field), strict=True))
    data = xr.Dataset({name: (("y", "x"), v) for name, v in {"p": gappy, **slopes}.items()})
    alone, joint = (
        rmse(
            data.dalrtc.complete(method=xtc.Spectral(covariates=c, rounds=8, steps=30)).p,
            field,
            gappy,
        )
        for c in ((), ["u", "v"])
    )
    assert joint < 0.5 * alone


def test_a_large_tensor_goes_to_blocks_and_the_choice_replays(small_blocks):
    gappy = xr.DataArray(np.tile(np.where(HOLES, np.nan, ridges(1)), (2, 2)), dims=("y", "x"))
    report = (filled := gappy.dalrtc.complete(method="spectral")).dalrtc.report
    assert report.layout["blocks"] > 1
    assert rmse(filled, np.tile(ridges(1), (2, 2)), gappy.values) < error(ridges(1), SMOOTH)
    np.testing.assert_array_equal(gappy.chunk(x=50).dalrtc.complete(method=report.choice), filled)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"along": "z"}, "along names 'z'"),
        ({"along": "x", "window": {"y": 8}}, "which along does not"),
        ({"covariates": "rain"}, "covariate 'rain'"),
        ({"rounds": 0}, "rounds=0"),
        ({"start": "auto"}, "start='auto'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(xtc.XtcError, match=message):
        error(ridges(1), xtc.Spectral(**settings))
