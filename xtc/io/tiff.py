"""TIFF images and stacks. One that has a place on the Earth is handed on to `geotiff`."""

from pathlib import Path

import tifffile
import xarray as xr

from xtc.io import formats, pixels
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.labels.report import ATTRIBUTE

DIMS = {"Y": "y", "X": "x", "S": "band", "T": "time", "Z": "z", "C": "channel"}
GDAL_TAGS = 33550, 33922, 34264, 34735, 42112, 42113
# Lossless, and in Python's standard library. GDAL brings its own codecs for the others.
PLAIN_COMPRESSIONS = 1, 8, 32946


def read(path: Path, reading: Reading) -> Source:
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        is_plain = page.compression in PLAIN_COMPRESSIONS or len(series.pages) > 1
        if not is_plain or any(tag in page.tags for tag in GDAL_TAGS):
            return formats.module("geotiff").read(path, reading)
        dims = [DIMS.get(axis, f"dim_{n}") for n, axis in enumerate(series.axes)]
        array = xr.DataArray(series.asarray(), dims=dims)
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
            "metadata": notes | {"axes": series.axes},
        }
    has_alpha = bool(page.extrasamples and page.extrasamples[-1])
    dataset = pixels.as_dataset(array, has_alpha, notes.get(ATTRIBUTE))
    return Source({"": dataset}, "tiff", details)


def writer(source: Source, request: Request) -> Writer:
    if source.format not in ("tiff", "picture", "npy"):
        return formats.module("geotiff").writer(source, request)
    group, before = request.only_array(source)

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name]
        values = pixels.with_alpha(array, request.wanted).values
        settings = dict(source.details) if source.format == "tiff" else {"metadata": {}}
        if source.format != "tiff":
            samples = values.shape[-1] if values.ndim == 3 and values.shape[-1] <= 4 else 1
            settings["photometric"] = "rgb" if samples > 2 else "minisblack"
            settings["planarconfig"] = "contig" if samples > 1 else None
            settings["extrasamples"] = ["unassalpha"] if "alpha" in array.coords else None
        if ATTRIBUTE in array.attrs:
            settings["metadata"] = settings["metadata"] | {ATTRIBUTE: array.attrs[ATTRIBUTE]}
        tifffile.imwrite(path, values, compression="zlib", **settings)

    return write
