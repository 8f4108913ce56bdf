"""GeoTIFF, with its CRS, transform, nodata value, tags and colours."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp, MaskFlags, Resampling
from rasterio.windows import Window

from xtc.errors import XtcError
from xtc.io import pixels
from xtc.io.chunks import chunked, computed_blocks
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.labels.encoding import KEPT
from xtc.labels.gaps import mask_name
from xtc.labels.report import ATTRIBUTE

COPIED = ("colorinterp", "descriptions", "offsets", "scales", "units")
STRUCTURE = "IMAGE_STRUCTURE"
LOSSLESS = (None, "deflate", "lzma", "lzw", "packbits", "zstd")


@contextmanager
def _opened(path: Path, *mode: Any, **profile: Any) -> Iterator[Any]:
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(path, *mode, **profile) as file,
    ):
        yield file


def read(path: Path, reading: Reading) -> Source:
    with _opened(path) as file:
        if file.subdatasets:
            raise XtcError(
                f"{path} holds {len(file.subdatasets)} separate rasters. Save each by itself, as "
                "gdal_translate -sds does."
            )
        with warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning):
            array: Any = rioxarray.open_rasterio(path, lock=False, cache=False)
        details = {name: getattr(file, name) for name in (*COPIED, "profile", "gcps", "rpcs")}
        details["tags"] = [file.tags(band) for band in range(file.count + 1)]
        details["structure"], details["overviews"] = file.tags(ns=STRUCTURE), file.overviews(1)
        details["colour profile"] = file.tags(ns="COLOR_PROFILE")
        is_palette = file.colorinterp[0] == ColorInterp.palette
        details["colormap"] = file.colormap(1) if is_palette else None
        has_mask = file.mask_flag_enums[0] == [MaskFlags.per_dataset]
        observed = file.read_masks(1) > 0 if has_mask else None
        stored = file.count, *file.block_shapes[0]
    attrs = {key: array.attrs[key] for key in ("_FillValue",) if key in array.attrs}
    packings = set(zip(details["scales"], details["offsets"], strict=True))
    if len(packings) == 1 and packings != {(1, 0)}:
        attrs["scale_factor"], attrs["add_offset"] = packings.pop()
    if len(set(details["units"])) == 1 and details["units"][0]:
        attrs["units"] = details["units"][0]
    array = array.copy(deep=False, data=chunked(array.variable, stored).data).drop_encoding()
    array.attrs = attrs | {"grid_mapping": array.rio.grid_mapping}
    has_alpha = details["colorinterp"][-1] == ColorInterp.alpha and len(details["scales"]) > 1
    dataset = pixels.as_dataset(array, has_alpha, details["tags"][0].get(ATTRIBUTE))
    if observed is not None:
        dataset.coords[mask_name(pixels.NAME)] = ("y", "x"), observed
    return Source({"": dataset}, "geotiff", details | {"has mask": has_mask})


def writer(source: Source, request: Request) -> Writer:
    group, before = request.only_array(source)
    if before.ndim > 3:
        raise XtcError(f"a GeoTIFF holds three dims at most, not {before.dims}. Write a .nc file.")
    details = source.details.get("raster", source.details)
    if "profile" not in details:
        details = _described(source.groups[group], before)
    profile = dict(details["profile"], driver="GTiff", BIGTIFF="IF_SAFER")
    if profile.get("compress") not in LOSSLESS:  # observed cells must come back bit for bit
        profile.pop("photometric", None)
        profile["compress"] = "deflate"
    elif predictor := details.get("structure", {}).get("PREDICTOR"):
        profile["predictor"] = int(predictor)
    profile |= details.get("colour profile", {})

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name]
        dims = details.get("dims", ("band", "y", "x"))
        bands = pixels.with_alpha(array)
        data = bands.transpose(*dims, missing_dims="ignore").data
        data = data.reshape(-1, *data.shape[-2:])
        data = data.astype(np.uint8 if data.dtype == bool else data.dtype)
        settings = profile | {"dtype": data.dtype, "count": len(data)}
        settings["nodata"] = array.attrs.get("_FillValue", profile.get("nodata"))
        is_cog = details.get("structure", {}).get("LAYOUT") == "COG"
        plain = path.with_name(f"plain-{path.name}") if is_cog else path
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), _opened(plain, "w", **settings) as file:
            _describe(file, details, array.attrs.get(ATTRIBUTE))
            for (layers, rows, columns), block in computed_blocks(data):
                numbers = list(range(layers.start + 1, layers.stop + 1))
                file.write(block, numbers, Window.from_slices(rows, columns))
            kept = (
                array.encoding.get(KEPT) if details.get("has mask") else pixels.kept_pixels(array)
            )
            if kept is not None and "alpha" not in array.coords:
                kept = kept.transpose(*dims, missing_dims="ignore")
                file.write_mask(kept.any(kept.dims[:-2]).values)
            if factors := details.get("overviews"):
                is_coded = details.get("colormap") or array.attrs.get("alphabet_ordered") == 0
                file.build_overviews(
                    factors, Resampling.nearest if is_coded else Resampling.average
                )
        if is_cog:
            _copy_as_cog(plain, path, profile)

    return write


def _copy_as_cog(plain: Path, path: Path, profile: dict[str, Any]) -> None:
    """Only a copy can have the layout of a cloud-optimised GeoTIFF."""
    options = {"compress": profile.get("compress") or "none", "blocksize": profile["blockxsize"]}
    options["predictor"] = {2: "standard", 3: "floating_point"}.get(
        profile.get("predictor", 1), "no"
    )
    rasterio.shutil.copy(
        plain, path, driver="COG", overviews="force_use_existing", bigtiff="if_safer", **options
    )


def georeferenced(path: Path, source: Source) -> Source:
    """A picture, with the place and the nodata value that the files beside it give."""
    raster = read(path, Reading())
    placed, dataset = raster.groups[""][pixels.NAME], source.groups[""]
    dataset = dataset.assign_coords({n: placed[n].variable for n in ("y", "x", "spatial_ref")})
    dataset[pixels.NAME].attrs |= placed.attrs
    details = {key: raster.details[key] for key in ("tags", "colour profile")}
    kept = ("crs", "transform", "width", "height", "nodata")
    details["profile"] = {key: raster.details["profile"].get(key) for key in kept}
    details["profile"] |= {"compress": "deflate"} | (
        {"alpha": "yes"} if "alpha" in dataset.coords else {}
    )
    return Source({"": dataset}, source.format, source.details | {"raster": details})


def _described(dataset: xr.Dataset, array: xr.DataArray) -> dict[str, Any]:
    """For an array from another format, whose CRS may be a variable of its Dataset."""
    if (mapping := array.attrs.get("grid_mapping")) in dataset.variables:
        array = array.assign_coords({mapping: dataset[mapping].variable})
    try:
        rows, columns = array.rio.y_dim, array.rio.x_dim
    except rioxarray.exceptions.MissingSpatialDimensionError:
        rows, columns = array.dims[-2:]
    rio = array.rio.set_spatial_dims(columns, rows).rio
    for dim in (rows, columns):
        is_number = array[dim].dtype.kind in "iuf" and array.sizes[dim] > 1
        if not is_number or np.ptp(steps := np.diff(array[dim].values)) > 0.02 * abs(steps.mean()):
            raise XtcError(f"a GeoTIFF needs even spacing, which {dim!r} lacks. Write a .nc file.")
    profile = {"crs": rio.crs, "transform": rio.transform(), "compress": "deflate", "tiled": True}
    profile |= {"height": array.sizes[rows], "width": array.sizes[columns]}
    profile["nodata"] = array.attrs.get("nodata", np.nan if array.dtype.kind == "f" else None)
    tags = {key: str(value) for key, value in array.attrs.items() if key != "_FillValue"}
    details = {"profile": profile, "tags": [tags], "dims": (..., rows, columns)}
    if array.ndim == 3:  # so that a band can still be told by its date
        [lead] = set(array.dims) - {rows, columns}
        details["descriptions"] = array.get_index(lead).astype(str).tolist()
    if "scale_factor" in array.attrs:
        count = array.size // array.sizes[rows] // array.sizes[columns]
        details["scales"] = [float(array.attrs["scale_factor"])] * count
        details["offsets"] = [float(array.attrs.get("add_offset", 0))] * count
    return details


def _describe(file: Any, details: dict[str, Any], report: str | None) -> None:
    for name in COPIED:
        if any(details.get(name, ())):
            setattr(file, name, details[name])
    for band, tags in enumerate(details["tags"]):
        # The statistics were those of the data with its gaps.
        file.update_tags(band, **{k: v for k, v in tags.items() if not k.startswith("STATISTICS_")})
    if report:
        file.update_tags(**{ATTRIBUTE: report})
    if details.get("colormap"):
        file.write_colormap(1, details["colormap"])
    if details.get("gcps", [()])[0]:
        file.gcps = details["gcps"]
    if details.get("rpcs"):
        file.rpcs = details["rpcs"]
