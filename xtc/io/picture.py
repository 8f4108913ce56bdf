"""PNG, and for reading the other pictures that Pillow knows."""

import warnings
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from xtc.errors import XtcError
from xtc.io import formats, pixels
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.io.sidecars import has_sidecars
from xtc.labels.report import ATTRIBUTE

KEPT = ("dpi", "exif", "icc_profile")


def read(path: Path, reading: Reading) -> Source:
    with _opened(path) as file, path.open("rb") as raw:
        if (frames := getattr(file, "n_frames", 1)) > 1 and file.format != "MPO":
            raise XtcError(
                f"{path} has {frames} frames, and a picture is read as one. Save them as the pages "
                "of a TIFF, which are filled together."
            )
        depth, colour = raw.read(26)[24:]
        if file.format == "PNG" and depth == 16 and colour:
            raise XtcError(f"{path} has 16-bit colour, which Pillow cuts to 8. Convert it to TIFF.")
        details = {key: file.info[key] for key in KEPT if key in file.info}
        details["colour"] = _colour_chunks(path) if file.format == "PNG" else []
        details["text"] = text = dict(getattr(file, "text", {}))
        image: Image.Image = file
        attrs = {}
        if file.mode.startswith("I") or (file.mode == "P" and reading.classes):
            details["palette"] = file.getpalette()
            if isinstance(clear := file.info.get("transparency"), bytes):
                clear = clear.index(0) if 0 in clear else None
            attrs = {} if clear is None else {"_FillValue": clear}
        elif file.mode != "1" or file.has_transparency_data:
            is_grey = file.mode in ("1", "L", "LA")
            image = file.convert(("L" if is_grey else "RGB") + "A" * file.has_transparency_data)
        values = np.array(image)
    array = xr.DataArray(values, dims=("y", "x", "band")[: values.ndim], attrs=attrs)
    dataset = pixels.as_dataset(array, image.mode.endswith("A"), text.get(ATTRIBUTE))
    source = Source({"": dataset}, "picture", details)
    return formats.module("geotiff").georeferenced(path, source) if has_sidecars(path) else source


def _opened(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            return Image.open(path)
    except Image.DecompressionBombError as error:
        raise XtcError(
            f"{path} has too many pixels to be read whole. Convert it to a GeoTIFF, which is read "
            f"in parts, with `gdal_translate -co TILED=YES -co COMPRESS=LZW {path} big.tif`."
        ) from error


def _colour_chunks(path: Path) -> list[tuple[bytes, bytes]]:
    """Those that say how to show the colours. Pillow reads them and does not write them again."""
    found = []
    with path.open("rb") as file:
        file.seek(8)
        while (head := file.read(8))[4:] not in (b"IDAT", b""):
            content = file.read(int.from_bytes(head[:4]) + 4)[:-4]
            found += [(head[4:], content)] * (head[4:] in (b"gAMA", b"cHRM", b"sRGB", b"cICP"))
    return found


def _write_place(path: Path, profile: dict[str, Any]) -> None:
    """A world file, which gives the first pixel's centre, and GDAL's note of the CRS."""
    a, b, c, d, e, f = profile["transform"][:6]
    if not profile["transform"].is_identity:
        terms = a, d, b, e, c + (a + b) / 2, f + (d + e) / 2
        path.with_suffix(".pgw").write_text("".join(f"{term!r}\n" for term in terms))
    if profile["crs"]:
        note = f"<PAMDataset><SRS>{escape(profile['crs'].to_wkt())}</SRS></PAMDataset>"
        path.with_name(f"{path.name}.aux.xml").write_text(note, "utf-8")


def writer(source: Source, request: Request) -> Writer:
    group, before = request.only_array(source)
    if request.path.suffix.lower() != ".png":
        raise XtcError(
            f"{request.path.suffix} could change the observed pixels. Write a .png file."
        )
    if "band" in before.dims:
        before = before.transpose(..., "band")
    is_colour = before.dtype == np.uint8 and before.ndim == 3 and before.shape[2] <= 4
    if not (is_colour or (before.dtype in (bool, np.uint8, np.uint16) and before.ndim == 2)):
        raise XtcError(
            f"a PNG holds 8-bit colour or up to 16-bit grey, and {before.name!r} is {before.dtype} "
            f"of shape {before.shape}. Write a .tif or .nc file."
        )
    details = source.details if source.format == "picture" else {}
    if profile := source.details.get("iccprofile"):
        details = {"icc_profile": profile}
    place = source.details.get("raster", source.details).get("profile")

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name].transpose(*before.dims)
        values = pixels.with_alpha(
            array, adds_one=array.dtype == np.uint8 and not details.get("palette")
        ).values
        image = Image.fromarray(values[..., 0] if values.shape[2:] == (1,) else values)
        if details.get("palette"):
            image.putpalette(details["palette"])
        notes, settings = PngInfo(), {key: details[key] for key in KEPT if key in details}
        report = {ATTRIBUTE: array.attrs[ATTRIBUTE]} if ATTRIBUTE in array.attrs else {}
        for key, text in (details.get("text", {}) | report).items():
            notes.add_text(key, text)
        for kind, content in details.get("colour", ()):
            notes.add(kind, content)
        if "_FillValue" in array.attrs and image.mode not in ("LA", "RGBA"):
            mark = int(array.attrs["_FillValue"])
            settings["transparency"] = (mark,) * 3 if image.mode == "RGB" else mark
        image.save(path, "PNG", pnginfo=notes, **settings)
        if place:
            _write_place(path, place)

    return write
