"""TIFF images and stacks. One that has a place on the Earth is handed on to `geotiff`."""

from pathlib import Path

import numpy as np
import tifffile
import xarray as xr

from xtc.errors import XtcError, optional
from xtc.io import formats, pixels
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.io.sidecars import has_sidecars
from xtc.labels.report import ATTRIBUTE

DIMS = {"Y": "y", "X": "x", "S": "band", "T": "time", "Z": "z", "C": "channel"}
SIDE_IMAGES = 0b101  # thumbnails, overviews and masks
GDAL_TAGS = 33550, 33922, 34264, 34735, 42112, 42113
# Lossless, and in Python's standard library. GDAL brings its own codecs for the others.
PLAIN_COMPRESSIONS = 1, 8, 32946


def read(path: Path, reading: Reading) -> Source:
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        parts = [each for each in file.series if not each.keyframe.subfiletype & SIDE_IMAGES]
        if len({(each.shape, each.dtype) for each in parts}) > 1:
            sizes = " and ".join(dict.fromkeys("×".join(map(str, s.keyframe.shape)) for s in parts))
            raise XtcError(
                f"{path} has pages of different sizes or types ({sizes}), which make no one array. "
                "Save the pages of each kind by themselves."
            )
        is_stack = len(parts) > 1 or len(series.pages) > 1
        is_placed = any(tag in page.tags for tag in GDAL_TAGS) or has_sidecars(path)
        if is_placed or not (is_stack or page.compression in PLAIN_COMPRESSIONS):
            return formats.module("geotiff").read(path, reading)
        if page.compression not in PLAIN_COMPRESSIONS:
            optional("imagecodecs", "a compressed stack", "images")
        axes = "I" * (len(parts) > 1) + series.axes
        dims = [DIMS.get(axis, f"dim_{n}") for n, axis in enumerate(axes)]
        values = (
            np.stack([each.asarray() for each in parts]) if len(parts) > 1 else series.asarray()
        )
        array = xr.DataArray(values, dims=dims)
        notes = (file.shaped_metadata or [{}])[0]
        details = {
            "photometric": page.photometric,
            "planarconfig": page.planarconfig if "S" in series.axes else None,
            "extrasamples": page.extrasamples or None,
            "colormap": page.colormap,
            "resolution": page.resolution,
            "resolutionunit": page.resolutionunit,
            "iccprofile": page.iccprofile,
            "description": None if notes else page.description or None,
            "metadata": {key: note for key, note in notes.items() if key != "shape"}
            | {"axes": axes},
        }
    has_alpha = bool(page.extrasamples and page.extrasamples[-1])
    dataset = pixels.as_dataset(array, has_alpha, notes.get(ATTRIBUTE))
    return Source({"": dataset}, "tiff", details)


def writer(source: Source, request: Request) -> Writer:
    if source.format not in ("tiff", "picture", "npy") or "raster" in source.details:
        return formats.module("geotiff").writer(source, request)
    group, before = request.only_array(source)

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name]
        is_image = array.ndim == 2 or (array.dims[-1] == "band" and array.ndim == 3)
        values = pixels.with_alpha(array, adds_one=is_image and source.format != "npy").values
        is_same = source.format == "tiff" and (
            values.shape == array.shape or "alpha" in array.coords
        )
        settings = dict(source.details) if is_same else {"metadata": {}}
        if not is_same:
            samples = values.shape[-1] if values.ndim == 3 and values.shape[-1] <= 4 else 1
            settings["photometric"] = "rgb" if samples > 2 else "minisblack"
            settings["planarconfig"] = "contig" if samples > 1 else None
            settings["extrasamples"] = None if values.shape == array.shape else ["unassalpha"]
            settings["iccprofile"] = source.details.get("icc_profile") or source.details.get(
                "iccprofile"
            )
        if ATTRIBUTE in array.attrs:
            settings["metadata"] = settings["metadata"] | {ATTRIBUTE: array.attrs[ATTRIBUTE]}
        tifffile.imwrite(path, values, compression="zlib", **settings)

    return write
