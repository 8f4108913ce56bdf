"""The machinery under blocks, against plain NumPy and SciPy."""

import math
from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sparse
import xarray as xr
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

import xtc
from tests.data import blobs, hide, smooth_field
from xtc.blockwise import layouts
from xtc.engine.blocks import passes
from xtc.engine.blocks.layout import Layout
from xtc.engine.blocks.runner import Runner
from xtc.engine.blocks.store import BlockStore, Field
from xtc.engine.checkpoints import Journal
from xtc.kernels import pyramid
from xtc.labels import facts
from xtc.system.location import Location


def noise(block, shape):
    return np.random.default_rng(block).standard_normal(shape).astype("f4")


class Noisy:
    """Each block's estimate is its data plus noise of its own."""

    def fit(self, block, data):
        return passes.Fit(None, None, data + noise(block, data.shape), np.ones(data.shape, bool))

    def finish(self, estimate, context):
        return {"out": estimate}


def cross_faded(data, layout):
    total = data.astype(float)
    for block in np.ndindex(layout.counts):
        reach, weights = layout.window_of(block), []
        for index, part, core, halo in zip(block, reach, layout.core, layout.halo, strict=True):
            cells = np.arange(part.start, part.stop) + 0.5 - index * core
            rise, fall = (np.clip(c / (halo or 1e-9), 0, 1) for c in (cells, cells - core))
            rise = rise if index else np.ones_like(rise)
            weights.append(np.sin(rise * np.pi / 2) ** 2 - np.sin(fall * np.pi / 2) ** 2)
        weight = math.prod(np.ix_(*weights))
        total[reach] += weight * noise(block, weight.shape)
    return total


AXIS = st.tuples(st.integers(1, 14), st.integers(3, 6), st.integers(0, 3), st.integers(1, 3))


@given(st.lists(AXIS, min_size=1, max_size=3), st.integers(1, 5), st.booleans(), st.integers(2, 9))
def test_any_grouping_gives_the_plain_cross_fade(tmp_path_factory, axes, batch, is_stored, chunk):
    shape, core, halo, group = zip(*axes, strict=True)
    layout, data = Layout(shape, core, halo), noise((9,), shape)
    field, store = Field(shape, core, data.dtype), None
    if is_stored:
        store = BlockStore(Journal(Location.of(tmp_path_factory.mktemp("s"))), {"out": field})
    job = passes.Pass(layout, Noisy(), group, ((1,) * len(shape),), store)
    lazy, out, counts = da.from_array(data, chunk) + 0, np.full(shape, np.nan), []
    for finished in passes.run(job, [lazy], Runner(lazy), batch, counts.append):
        region = field.region(finished.block)
        out[region] = store.arrays["out"][region] if store else finished.arrays["out"]
    np.testing.assert_allclose(out, cross_faded(data, layout), atol=1e-5)
    assert sum(counts) == layout.count


def test_graphs_and_stored_rims_do_not_grow_with_the_tensor(tmp_path):
    largest = []
    for length in (64, 256):
        layout, sizes, rims = Layout((length, 16), (4, 4), (2, 2)), [], []
        field = Field(layout.shape, layout.core, np.dtype("f4"))
        store = BlockStore(Journal(Location.of(tmp_path / str(length))), {"out": field})
        job = passes.Pass(layout, Noisy(), (1, 1), ((1, 1),), store)
        lazy = da.ones(layout.shape, chunks=4, dtype="f4")
        with Callback(start=lambda graph, sizes=sizes: sizes.append(len(graph))):
            for _ in passes.run(job, [lazy], Runner(lazy), 8, lambda count: None):
                rims.append(len((store.folder / "rims").children()))
        largest.append((max(sizes), max(rims)))
    assert largest[0] == largest[1]


@given(st.lists(st.integers(2, 9), min_size=1, max_size=3), st.integers(0, 2))
def test_halving_is_the_transpose_of_doubling(shape, axis):
    axis, fine = axis % len(shape), noise((1,), shape)
    halved = pyramid.halved(fine, axis)
    coarse = noise((2,), halved.shape)
    doubled = pyramid.doubled(coarse, axis, shape[axis])
    assert np.vdot(halved, coarse) == pytest.approx(np.vdot(fine, doubled), abs=1e-4)
    np.testing.assert_allclose(pyramid.doubled(np.ones_like(coarse), axis, shape[axis]), 1)


@pytest.mark.parametrize("stiffness", [0, 0.9])
def test_multigrid_crosses_a_wide_hole_in_a_few_iterations(stiffness):
    truth = smooth_field((1, 130, 130))[0] + np.linspace(0, 4, 130)
    truth += truth.T  # so that both dims weigh alike
    hole = np.hypot(*np.ogrid[-65:65, -65:65]) < 50
    line = sparse.diags([-np.ones(129), np.ones(129)], [0, 1], (129, 130))
    laplacian = sparse.kronsum(line.T @ line, line.T @ line)
    energy = ((1 - stiffness) * laplacian + stiffness * laplacian @ laplacian / 4).tocsr()
    gaps = hole.ravel()
    exact = spsolve(energy[gaps][:, gaps], -energy[gaps][:, ~gaps] @ truth[~hole])
    settings = {"name": "adaptive", "smoothness": 1, "stiffness": stiffness, "iterations": 5}
    fill = xtc.complete(np.where(hole, np.nan, truth), method=settings | {"blocks": {"core": {}}})
    np.testing.assert_allclose(fill[hole], exact, atol=0.01)


@given(
    st.lists(st.integers(1, 5000), min_size=2, max_size=4),
    st.lists(st.booleans(), min_size=4, max_size=4),
    st.sampled_from([(), (0,), (1,)]),
    st.sampled_from([1, 3, 16]),
    st.booleans(),
)
def test_every_shape_gets_a_sound_layout(shape, ordered, times, codes, is_fast):
    dims = tuple("abcd"[: len(shape)])
    geometry = layouts.Geometry(dims, tuple(shape), tuple(ordered[: len(shape)]), times, codes)
    layout, factor = layouts.suited(geometry, is_fast)
    assert codes * math.prod(layout.core) <= 2 * layouts.MOST_CELLS
    for axis in layout.cut_axes:
        assert layout.halo[axis] <= layout.core[axis]
        assert layout.core[axis] % factor[axis] == 0
    choice = xtc.methods.Blocked(xtc.Adaptive(), *layouts.by_dim(geometry, layout, factor))
    again, same_factor = layouts.of_choice(choice, geometry)
    assert (again.chunks, again.window_shape) == (layout.chunks, layout.window_shape)
    assert same_factor == factor


def test_space_is_cut_before_time():
    cube = layouts.Geometry(("time", "y", "x"), (365, 900, 900), (True,) * 3, (0,))
    assert layouts.suited(cube, False)[0].cut_axes == [1, 2]
    assert layouts.suited(replace(cube, shape=(9000, 30, 30)), False)[0].cut_axes == [0]
    panel = layouts.Geometry(("time", "station"), (200_000, 90), (True, True), (0,))
    assert layouts.suited(panel, False)[0].cut_axes == [0]


@pytest.mark.filterwarnings("ignore::xtc.XtcWarning")
@pytest.mark.parametrize("chunks", [(2, 7, 9), (1, 40, 50)])
def test_a_huge_map_of_land_is_held_compressed_and_gives_the_same(monkeypatch, chunks):
    values = hide(smooth_field((12, 40, 50)), 0.2)
    values[:, blobs((1, 40, 50), 0.3)[0]] = values[:, 17] = np.nan  # land, and a dead row
    gappy, options = xr.DataArray(values, dims=("time", "y", "x")), {"max_iter": 2, "tol": 0}
    expected = gappy.dalrtc.complete(method="adaptive", **options)
    monkeypatch.setattr(facts, "MOST_PLAIN_PLACES", 10)
    monkeypatch.setattr(facts, "MAP_CHUNK_CELLS", 300)
    for each in (gappy, gappy.chunk(dict(zip(gappy.dims, chunks, strict=True)))):
        found = each.dalrtc.complete(method="adaptive", **options)
        np.testing.assert_allclose(found, expected, atol=1e-3)
        assert found.dalrtc.report.left_empty == expected.isnull().sum() > 0
    assert expected[0, 17].notnull().any()
