"""Real sea temperatures under made-up clouds, filled from Zarr to Zarr on Dask."""

import warnings
from collections.abc import Hashable
from pathlib import Path

import iris_sample_data
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import xtc

CLOUD_COVER = 0.4
PACIFIC = slice(180, 290)  # degrees east: enough to show, and quick on a slow laptop
CREDIT = "OSTIA data: Met Office, Open Government Licence"


def sea_temperatures() -> xr.DataArray:
    """54 months along the equator, in kelvin, with NaN on land."""
    dataset = xr.load_dataset(Path(iris_sample_data.path) / "ostia_monthly.nc")
    sst = dataset.surface_temperature.reset_coords(drop=True).drop_encoding().drop_attrs(deep=False)
    return sst.rename("sst").assign_attrs(long_name="sea surface temperature", units="K")


def clouds(sst: xr.DataArray, seed: int = 0) -> xr.DataArray:
    """Blobs a few degrees across, new each month."""
    noise = np.random.default_rng(seed).standard_normal(sst.shape)
    thickness = gaussian_filter(noise, sigma=(0, 3, 6), mode="wrap")
    return xr.DataArray(thickness < np.quantile(thickness, CLOUD_COVER), sst.coords)


def run(directory: Path, overwrite: bool) -> None:
    gappy_store, filled_store, picture = (
        directory / n for n in ("gappy.zarr", "filled.zarr", "demo.png")
    )
    if not overwrite and any(path.exists() for path in (gappy_store, filled_store, picture)):
        raise xtc.XtcError(f"{directory} holds an earlier demo. Pass --overwrite to replace it.")
    truth = sea_temperatures().sel(longitude=PACIFIC)
    hidden = clouds(truth) & truth.notnull()
    gappy = truth.where(~hidden)
    chunked = gappy.chunk(time=18, longitude=72)
    chunked.to_zarr(gappy_store, mode="w", zarr_format=2)
    print(
        f"Hid {int(hidden.sum()):,} of {int(truth.count()):,} sea cells and wrote {gappy_store}\n"
    )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xtc.XtcWarning)  # the report below repeats them
        result = xr.open_zarr(gappy_store).dalrtc.complete(store=filled_store, overwrite=overwrite)
    print(result.dalrtc.report)

    filled = result.sst.load()
    fills = {"xtc": filled} | {
        f"interpolate_na along {dim}": _interpolated(gappy, dim) for dim in gappy.dims
    }
    print("\nRMSE on the hidden cells")
    for label, fill in fills.items():
        print(f"  {label:32}{float(np.sqrt(((fill - truth).where(hidden) ** 2).mean())):.3f} K")
    _draw(truth, gappy, filled, picture)
    print(f"\nWrote {filled_store} and {picture}")


def _interpolated(gappy: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """Linear between observations, then the nearest one past the ends, then the mean."""
    inside = gappy.interpolate_na(dim)
    return inside.interpolate_na(dim, "nearest", fill_value="extrapolate").fillna(gappy.mean())


def _draw(truth: xr.DataArray, gappy: xr.DataArray, filled: xr.DataArray, path: Path) -> None:
    month = {"time": truth.sizes["time"] // 2}
    truth, gappy, filled = truth[month], gappy[month], filled[month]
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    axes = figure.subplots(4, 1, sharex=True, sharey=True)
    warmth = {"cmap": "magma", "vmin": float(truth.min()), "vmax": float(truth.max())}
    panels = {
        "truth": (truth, warmth),
        "gappy (clouds white, land grey)": (gappy, warmth),
        "filled": (filled, warmth),
        "error (filled − truth)": (filled - truth, {"cmap": "RdBu_r", "vmin": -1.5, "vmax": 1.5}),
    }
    meshes = []
    for ax, (title, (field, style)) in zip(axes, panels.items(), strict=True):
        land = np.where(truth.isnull(), 0.35, np.nan)
        ax.pcolormesh(truth.longitude, truth.latitude, land, cmap="Greys", vmin=0, vmax=1)
        meshes.append(ax.pcolormesh(truth.longitude, truth.latitude, field, **style))
        ax.set_title(title, loc="left", fontsize=10)
        ax.set_ylabel("°N")
    axes[-1].set_xlabel("°E")
    figure.colorbar(meshes[0], ax=axes[:3], label="K", pad=0.01, aspect=30)
    figure.colorbar(meshes[3], ax=axes[3], label="K", pad=0.01, aspect=8, extend="both")
    figure.suptitle(f"Sea surface temperature, {truth.time.dt.strftime('%B %Y').item()} ({CREDIT})")
    figure.savefig(path, dpi=110)
