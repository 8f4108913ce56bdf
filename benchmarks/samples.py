"""Twenty samples beside the truth: their texture, their range, and the spread of an area's mean.

python -m benchmarks.samples
"""

import warnings

import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import gaussian_filter, label

from benchmarks import accuracy
from benchmarks.blocks import header, row, timed
from benchmarks.updates import air_temperature


def terrain_voids(rng):
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype("f4")
    blobs = gaussian_filter(rng.standard_normal(heights.shape), 4)
    return xr.DataArray(heights, dims=("y", "x")), blobs > np.quantile(blobs, 0.85)


def steps(values, hidden):
    """The mean difference between neighbours in gaps, along each dim of a map."""
    pairs = {axis: np.delete(hidden, 0, axis) & np.delete(hidden, -1, axis) for axis in (-2, -1)}
    return np.array([np.abs(np.diff(values, axis=n))[..., at].mean() for n, at in pairs.items()])


def error_over_spread(samples, truth, hidden):
    """Of the mean over each map's gaps, or in a single map over each gap."""
    areas = label(hidden)[0] if hidden.ndim == 2 else np.indices(hidden.shape)[0]
    numbers = np.unique(areas[hidden], return_inverse=True)[1]
    sums = np.array([np.bincount(numbers, (sample - truth)[hidden]) for sample in samples])
    means = sums / np.bincount(numbers)
    return np.sqrt(np.mean(means.mean(axis=0) ** 2) / means.var(axis=0, ddof=1).mean())


def main():
    columns = "the fill's steps", "the samples' steps", "range", "an area's mean", "time"
    header("case", *columns)
    for case in accuracy.ostia_clouds, air_temperature, terrain_voids:
        truth, hidden = case(np.random.default_rng(0))
        hidden = hidden & truth.notnull().values
        gappy, truth = truth.where(~hidden).rename("v"), truth.values
        gappy[..., :20, :20].dalrtc.complete(samples=2, progress=False)  # compiles the kernels
        _, plain = timed(lambda g=gappy: g.dalrtc.complete(progress=False))
        result, seconds = timed(lambda g=gappy: g.dalrtc.complete(samples=20, progress=False))
        samples = result.v_samples.values
        ratios = (steps(each, hidden) / steps(truth, hidden) for each in (result.v.values, samples))
        is_covered = (samples.min(axis=0) <= truth) & (truth <= samples.max(axis=0))
        row(
            case.__name__.replace("_", " "),
            *("{:.2f}, {:.2f}".format(*each) for each in ratios),
            f"{is_covered[hidden].mean():.1%}",
            f"{error_over_spread(samples, truth, hidden):.2f}",
            f"{seconds / plain:.1f}×",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of land
    main()
