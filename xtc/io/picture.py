"""PNG, and for reading the other pictures that Pillow knows."""

from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from xtc.errors import XtcError
from xtc.io import pixels
from xtc.io.formats import Groups, Reading, Request, Source, Writer
from xtc.labels.report import ATTRIBUTE

KEPT = ("dpi", "exif", "icc_profile")


def read(path: Path, reading: Reading) -> Source:
    with Image.open(path) as file, path.open("rb") as raw:
        depth, colour = raw.read(26)[24:]
        if file.format == "PNG" and depth == 16 and colour:
            raise XtcError(f"{path} has 16-bit colour, which Pillow cuts to 8. Convert it to TIFF.")
        details = {key: file.info[key] for key in KEPT if key in file.info}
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
    return Source({"": dataset}, "picture", details)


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

    def write(groups: Groups, path: Path) -> None:
        array = groups[group][before.name].transpose(*before.dims)
        values = pixels.with_alpha(array, request.wanted).values
        image = Image.fromarray(values[..., 0] if values.shape[2:] == (1,) else values)
        if details.get("palette"):
            image.putpalette(details["palette"])
        notes, settings = PngInfo(), {key: details[key] for key in KEPT if key in details}
        report = {ATTRIBUTE: array.attrs[ATTRIBUTE]} if ATTRIBUTE in array.attrs else {}
        for key, text in (details.get("text", {}) | report).items():
            notes.add_text(key, text)
        if "_FillValue" in array.attrs and values.ndim == 2:
            settings["transparency"] = int(array.attrs["_FillValue"])
        image.save(path, "PNG", pnginfo=notes, **settings)

    return write
