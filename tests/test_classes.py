"""Unordered alphabets."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

from tests.data import blobs

# These maps barely change along z, so the nearest class along it is hard to beat.
pytestmark = pytest.mark.filterwarnings("ignore:.*no better than the nearest class along z")


def class_map(classes, shape=(6, 40, 40)):
    """Voronoi cells that drift slowly along the first dim."""
    rng = np.random.default_rng(0)
    cells = np.moveaxis(np.indices(shape), 0, -1) * (0.5, 1, 1)
    return KDTree(rng.random((classes, 3)) * (3, *shape[1:])).query(cells)[1]


def gappy_map(truth, codes):
    values = np.where(blobs(truth.shape, 0.4), np.nan, codes[truth])
    return xr.DataArray(
        values, dims=("z", "y", "x"), name="v", attrs={"flag_values": np.sort(codes)}
    )


@pytest.mark.parametrize(("classes", "method"), [(2, "adaptive"), (7, "auto"), (30, "adaptive")])
def test_the_numbering_does_not_matter(classes, method):
    truth, codes = class_map(classes), 3 * np.random.default_rng(1).permutation(classes) - 5
    plain = gappy_map(truth, np.arange(classes)).dalrtc.complete(method=method).values.astype(int)
    np.testing.assert_array_equal(
        gappy_map(truth, codes).dalrtc.complete(method=method), codes[plain]
    )
    assert np.mean(plain != truth) < 0.05


def test_dask_gives_the_same_map():
    gappy = gappy_map(class_map(20), np.arange(20))
    lazy, eager = (
        v.dalrtc.complete(method="adaptive", max_iter=5, tol=0) for v in (gappy.chunk(x=13), gappy)
    )
    assert (lazy != eager).mean() < 1e-3


def test_confidence_is_calibrated():
    truth = class_map(30, (8, 60, 60))
    filled = gappy_map(truth, np.arange(30)).dalrtc.complete(method="adaptive", interval=0.9)
    gaps = ~filled.v_observed.values
    chance, right = filled.v_confidence.values[gaps], (filled.values == truth)[gaps]
    assert filled.dalrtc.report.holdout["metric"] == "wrong"
    assert (filled.v_confidence.values[~gaps] == 1).all()
    assert chance.mean() == pytest.approx(right.mean(), abs=0.03)
    assert right[chance < 0.8].mean() < 0.8 < 0.95 < right[chance > 0.95].mean()


def test_memory_does_not_grow_with_the_classes():
    def peak(classes):
        gappy = gappy_map(class_map(classes, (6, 100, 100)), np.arange(classes))
        tracemalloc.start()
        gappy.dalrtc.complete(method="adaptive", max_iter=2, tol=0)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    peak(17)  # compiles the kernels
    assert peak(100) < 1.25 * peak(17)
