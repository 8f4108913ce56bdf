"""Large low-rank tensors from Zarr to Zarr, by the command line: time, peak memory and error.

    python -m benchmarks.scale 4500x4500x30 [OPTIONS OF xtc complete]
    python -m benchmarks.scale growth     ten times the cells under one budget
    python -m benchmarks.scale layouts    the same number of cells, stored in awkward ways

The stores, and any scratch files, go in the temporary directory.
"""

import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

import xtc  # noqa: F401  (registers the accessor)
from benchmarks.planted import gappy_and_truth

CAPPED = "--method", '{"name":"dalrtc","rank":16}', "--tol", "0", "--max-iter", "8"


def peak_memory(command):
    """Resident bytes over a process and its children, sampled fifty times a second."""
    process, peak = psutil.Popen(command, stdout=sys.stderr), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            for _ in range(25):
                peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.02)
    if process.returncode:
        sys.exit(process.returncode)
    return peak


def measure(case, shape, options, blocks=(250, 250, -1), **encoding):
    gappy, truth = gappy_and_truth(shape, blocks)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "gappy.zarr"), Path(folder, "filled.zarr")
        gappy.to_zarr(source, encoding={"value": encoding})
        started = time.perf_counter()
        peak = peak_memory([sys.executable, "-m", "xtc", "complete", source, output, *options])
        seconds = time.perf_counter() - started
        result = xr.open_zarr(output, chunks=dict(truth.chunksizes)).value
        error = float(((result - truth) ** 2).where(~result.value_observed).mean()) ** 0.5
    cells = f"{truth.nbytes / 1e9:.2f} GB | {result.dalrtc.report.iterations} | {seconds:.0f} s"
    pace = f"{1e9 * seconds / truth.size:.0f} ns"
    print(f"| {case} | {cells} | {pace} | {peak / 1e6:.0f} MB | {error:.2g} |", flush=True)


def growth():
    for shape in (1425, 1425, 30), (4500, 4500, 30):
        measure("x".join(map(str, shape)), shape, [*CAPPED, "--memory", "300MB"])


def layouts():
    shape, options = (64, 1280, 1280), [*CAPPED, "--memory", "300MB"]
    measure("chunks of 8 MB", shape, options, (32, 256, 256))
    measure("one chunk for each time step", shape, options, (1, -1, -1))
    measure("chunks of 64 kB", shape, options, (32, 256, 256), chunks=(16, 32, 32))
    sharded = {"chunks": (16, 32, 32), "shards": (32, 256, 256)}
    measure("those in shards", shape, options, (32, 256, 256), **sharded)
    measure("200000x50x40", (200_000, 50, 40), options, (1000, -1, -1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of Zarr's own metadata
    print(
        "| case | size | iterations | time | for a cell | peak memory | RMSE |\n"
        + "| --- " * 7
        + "|"
    )
    case, *options = sys.argv[1:]
    if case[0].isdigit():
        measure(case, tuple(map(int, case.split("x"))), options)
    else:
        globals()[case]()
