"""One GeoTIFF for each date, as a stack along time."""

import re
from pathlib import Path

import pandas as pd
import xarray as xr

from xtc.errors import XtcError
from xtc.io import geotiff, pixels
from xtc.io.chunks import all_chunked
from xtc.io.formats import Reading, Source

YEAR = r"(?<!\d)((?:19|20)\d\d)[-_.]?"
STAMPS = {  # the fullest first
    "%Y%m%d%H%M%S": YEAR + r"(\d\d)[-_.]?(\d\d)[T_-]?(\d\d)[-_:]?(\d\d)[-_:]?(\d\d)(?!\d)",
    "%Y%m%d%H%M": YEAR + r"(\d\d)[-_.]?(\d\d)[T_-]?(\d\d)[-_:]?(\d\d)(?!\d)",
    "%Y%m%d": YEAR + r"(\d\d)[-_.]?(\d\d)(?!\d)",
    "%Y%j": YEAR + r"(\d{3})(?!\d)",
    "%Y%m": YEAR + r"(\d\d)(?!\d)",
    "%Y": YEAR + r"(?!\d)",
}


def read_many(paths: list[Path]) -> Source:
    dates, sources = _dates(paths), [geotiff.read(path, Reading()) for path in paths]
    for path, source in zip(paths, sources, strict=True):
        for fact, value in _grid(source).items():
            if value != _grid(sources[0])[fact]:
                raise XtcError(
                    f"{path} and {paths[0]} differ in their {fact}, so they cannot be stacked. Put "
                    "them on one grid first, as gdalwarp does, or narrow the pattern."
                )
    maps = [all_chunked(sources[n].groups)[""][pixels.NAME] for n in dates.argsort()]
    time = xr.DataArray(dates.sort_values(), dims="time", name="time")
    stack = xr.concat(maps, time, coords="different", compat="equals", join="override")
    dataset = (stack.squeeze("band", drop=True) if stack.sizes["band"] == 1 else stack).to_dataset()
    dataset.encoding["sources"] = list(map(str, paths))
    return Source({"": dataset}, "geotiff stack")


def _grid(source: Source) -> dict[str, str]:
    profile, keys = (
        source.details["profile"],
        ("crs", "width", "height", "count", "dtype", "nodata"),
    )
    facts = {key: str(profile.get(key)) for key in keys} | {"position": repr(profile["transform"])}
    return facts | {key: str(source.details[key]) for key in ("scales", "offsets", "has mask")}


def _dates(paths: list[Path]) -> pd.DatetimeIndex:
    """From the files' names, or else from their paths."""
    for texts in [path.stem for path in paths], list(map(str, paths)):
        for form, pattern in STAMPS.items():
            found = [
                "".join(m.groups()) if (m := re.search(pattern, text)) else "" for text in texts
            ]
            dates = pd.to_datetime(found, format=form, errors="coerce")
            if not dates.hasnans and dates.is_unique:
                return dates
    raise XtcError(
        f"the names of the {len(paths)} files from {paths[0].name} on do not each hold a date of "
        "their own. Name them as in ndvi_2020-06-03.tif, or narrow the pattern."
    )
