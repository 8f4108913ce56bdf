"""The default in blocks: accuracy, seams, memory and time. Each ratio is taken in one run.

    python -m benchmarks.blocks cube [FILE]    beside interpolate_na, with the seams
    python -m benchmarks.blocks map [FILE]     holes of 10 to 500 cells, beside whole-map settings
    python -m benchmarks.blocks scale [FILE [GB]]   1 GB or so many, and ten times that

A cube's FILE is NetCDF with `truth` and `hidden` along time, y and x. Without one, the data is
OSTIA sea temperature, tiled. A map's FILE has one 2-D variable; without one, it is fractal terrain.
"""

import os
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import fft

import xtc
from benchmarks import tiled
from benchmarks.scale import peak_memory

HOLES = {500: 3, 250: 8, 100: 25, 40: 100, 10: 600}  # how many of each width
WHOLE_MAP = {
    "the default": xtc.Adaptive(),
    "smooth": xtc.Adaptive(smoothness=1),
    "smooth and stiff": xtc.Adaptive(smoothness=1, stiffness=0.9),
    "a thin plate": xtc.Adaptive(smoothness=1, stiffness=1),
}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def timed(call):
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def rmse(fill, truth, hidden):
    return np.sqrt(np.nanmean((np.asarray(fill) - truth)[hidden] ** 2))


def seam(filled, hidden, layout):
    """The mean step inside gaps where blocks meet, over the mean step inside gaps elsewhere."""
    sums = np.zeros((2, 2))
    for dim, core in layout["core"].items():
        values, gaps = (np.moveaxis(a, filled.dims.index(dim), 0) for a in (filled.values, hidden))
        pairs = gaps[1:] & gaps[:-1]
        steps = np.where(pairs, np.abs(np.diff(values, axis=0)), 0)
        after = np.arange(1, len(values))
        meet = (after >= core) & (after % core <= layout["halo"][dim])
        sums += [[steps[part].sum(), pairs[part].sum()] for part in (meet, ~meet)]
    at_borders, elsewhere = sums[:, 0] / sums[:, 1]
    return at_borders / elsewhere


def in_blocks(gappy, truth, hidden, effort):
    """The error, the time, and the seams beside what the truth itself has in those places."""
    filled, seconds = timed(lambda: gappy.dalrtc.complete(effort=effort, progress=False))
    layout = filled.dalrtc.report.choice["blocks"]
    seams = (seam(each, hidden, layout) for each in (filled, gappy.copy(data=truth)))
    return rmse(filled, truth, hidden), seconds, "{:.2f} ({:.2f})".format(*seams)


def cube(path=None):
    truth, hidden = tiled.cube(path)
    if not path:
        truth, hidden = (tiled.tiled(each, 0.06).values for each in (truth, hidden))
    gappy = xr.DataArray(np.where(hidden, np.nan, truth), dims=tiled.DIMS)
    gappy[:, :99, :99].dalrtc.complete(effort="fast", progress=False)  # compiles the kernels
    header("method", "RMSE", "time", "beside interpolate_na", "seam (the truth's)")
    for effort in ("normal", "fast"):
        linear, before = timed(lambda: gappy.interpolate_na("time"))
        error, seconds, seams = in_blocks(gappy, truth, hidden, effort)
        usual = (before + timed(lambda: gappy.interpolate_na("time"))[1]) / 2
        row(effort, f"{error:.4g}", f"{seconds:.1f} s", f"{seconds / usual:.1f}×", seams)
    row("interpolate_na", f"{rmse(linear, truth, hidden):.4g}", f"{usual:.1f} s", "", "")


def terrain(shape=(3000, 3000)):
    waves = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1])) + 1e-3
    noise = fft.rfft2(np.random.default_rng(0).standard_normal(shape))
    return fft.irfft2(noise / waves**1.7, shape).astype("f4")


def holes(shape, seed):
    rng, hidden = np.random.default_rng(seed), np.zeros(shape, bool)
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    for width, count in HOLES.items():
        for y, x in rng.integers(shape, size=(count, 2)):
            near = slice(max(y - width, 0), y + width), slice(max(x - width, 0), x + width)
            hidden[near] |= np.hypot(rows[near[0]] - y, columns[:, near[1]] - x) < width / 2
    return hidden


def one_map(path=None):
    truth = xr.load_dataarray(path, decode_times=False).values if path else terrain()
    hidden = holes(truth.shape, 0)
    gappy = xr.DataArray(np.where(hidden, np.nan, truth), dims=("y", "x"))
    header("method", "RMSE", "time", "seam (the truth's)")
    for effort in ("normal", "fast"):
        error, seconds, seams = in_blocks(gappy, truth, hidden, effort)
        row(f"blocks, {effort}", f"{error:.4g}", f"{seconds:.0f} s", seams)
    for name, method in WHOLE_MAP.items():
        fill, seconds = timed(lambda m=method: gappy.dalrtc.complete(method=m, progress=False))
        row(f"whole, {name}", f"{rmse(fill, truth, hidden):.4g}", f"{seconds:.0f} s", "")


def scratch_bytes(work):
    """The disk that a run takes, apart from the chunks that become its output."""
    total = 0
    for folder, inner, files in os.walk(work):
        inner[:] = [n for n in inner if n not in ("filled", "observed") and "result" not in n]
        for name in files:
            with suppress(FileNotFoundError):
                total += 512 * os.stat(Path(folder, name)).st_blocks
    return total


def zarr_to_zarr(data, gigabytes, chunks, effort):
    truth, hidden = data
    gappy, sizes, done = tiled.tiled(np.where(hidden, np.nan, truth), gigabytes, chunks), [0], False
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "gappy.zarr"), Path(folder, "filled.zarr")
        gappy.to_zarr(source)

        def watch():
            while not done:
                sizes.append(scratch_bytes(f"{output}.xtc-work"))
                time.sleep(3)

        threading.Thread(target=watch, daemon=True).start()
        command = "complete", source, output, "--memory", "1GB", "--effort", effort
        peak, seconds = timed(lambda: peak_memory([sys.executable, "-m", "xtc", *command]))
        done, corner = True, tuple(slice(n) for n in truth.shape)
        error = rmse(xr.open_zarr(output).value[corner], truth, hidden)
    scratch = f"{max(sizes) / gappy.nbytes:.2%}"
    return seconds / gappy.size, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB", scratch, f"{error:.4g}"


def scale(path=None, size=1):
    data, cubes, first = tiled.cube(path), (-1, 256, 256), None
    header("size", "chunks", "effort", "time", "peak memory", "scratch", "RMSE", "time for a cell")
    runs = (
        (1, cubes, "fast"),
        (1, (1, -1, -1), "fast"),
        (10, cubes, "fast"),
        (1, cubes, "normal"),
    )
    for times, chunks, effort in runs:
        gigabytes = times * float(size)
        pace, *figures = zarr_to_zarr(data, gigabytes, chunks, effort)
        first = first or pace
        layout = "cubes" if chunks == cubes else "one map each"
        row(
            f"{gigabytes:g} GB",
            layout,
            effort,
            *figures,
            f"{1e9 * pace:.0f} ns, {pace / first:.2f}×",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of land, and of Zarr's own metadata
    name, *arguments = sys.argv[1:] or ["cube"]
    {"cube": cube, "map": one_map, "scale": scale}[name](*arguments)
