"""An update beside a whole run: its time, and its error on the new steps.

python -m benchmarks.updates
"""

import tempfile
import warnings
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr

from benchmarks import accuracy
from benchmarks.blocks import header, rmse, row, timed
from xtc.cli.demo import clouds


def air_temperature(rng):
    """240 years of a climate model over North America."""
    dataset = xr.load_dataset(Path(iris_sample_data.path) / "A1B_north_america.nc")
    truth = dataset.air_temperature.reset_coords(drop=True).drop_encoding().drop_attrs()
    return truth.drop_vars("time"), clouds(truth).values


def compared(truth, hidden, count):
    """The last `count` steps come after the rest have been stored."""
    hidden = hidden & truth.notnull().values
    gappy = truth.where(~hidden).rename("value")
    with tempfile.TemporaryDirectory() as folder:
        gappy.to_zarr(f"{folder}/in")
        source, run = xr.open_zarr(f"{folder}/in").value, {"update": True, "progress": False}
        whole, whole_time = timed(lambda: source.dalrtc.complete(store=f"{folder}/all", **run))
        source[:-count].dalrtc.complete(store=f"{folder}/out", **run)
        grown, seconds = timed(lambda: source.dalrtc.complete(store=f"{folder}/out", **run))
        known = truth.values[-count:], hidden[-count:]
        errors = [rmse(each[-count:], *known) for each in (grown, whole)]
    times = f"{seconds:.1f} s", f"{seconds / whole_time:.0%}"
    return (
        f"{len(truth):,}",
        count,
        *times,
        f"{errors[0]:#.3g}",
        f"{errors[0] / errors[1] - 1:+.0%}",
    )


def main():
    header("case", "steps", "new", "update", "of a whole run", "RMSE", "beside a whole run's")
    air, hidden = air_temperature(None)
    compared(air[:20], hidden[:20], 1)  # compiles the kernels
    for case in accuracy.ostia_clouds, accuracy.flight_counts, air_temperature:
        truth, gaps = case(np.random.default_rng(0))
        row(case.__name__.replace("_", " "), *compared(truth, gaps, round(0.02 * len(truth))))
    # The same last steps, after sixteen times as many.
    longer = xr.concat([air[::-1], air] * 8, "time"), np.concatenate([hidden[::-1], hidden] * 8)
    row("air temperature, mirrored in time", *compared(*longer, 5))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of land, and of Zarr's own metadata
    main()
