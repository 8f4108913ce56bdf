"""Which module reads or writes a file, and what they all share.

Each has `read(path, reading) -> Source` and `writer(source, request) -> Writer`. Making a writer
raises if the format cannot hold the result, so that is known before the work.
"""

import glob
import posixpath
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import xarray as xr

from xtc.errors import XtcError, optional
from xtc.system.location import local_path

Groups = dict[str, xr.Dataset]  # by path; the root's is ""
Writer = Callable[[Groups, Path], None]

SUFFIXES = {
    "netcdf": (".nc", ".nc3", ".nc4", ".cdf", ".netcdf"),
    "tiff": (".tif", ".tiff"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".gif"),
    "npy": (".npy",),
    "csv_file": (".csv", ".tsv", ".txt", ".dat"),
    "parquet": (".parquet", ".pq"),
    "workbook": (".xlsx",),
}
SIGNATURES = {
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG", b"\xff\xd8\xff"),
    "npy": (b"\x93NUMPY",),
    "parquet": (b"PAR1",),
}
EXTRAS = {
    "netcdf": "netcdf",
    "geotiff": "geotiff",
    "geotiff_stack": "geotiff",
    "tiff": "images",
    "picture": "images",
    "parquet": "parquet",
    "workbook": "excel",
}
KNOWN = "a Zarr store, or a .nc, .tif, .png, .npy, .csv, .xlsx or .parquet file"
# Formats that xtc does not read, by their first bytes, each with a way forward.
UNREAD = {
    b"GRIB": "GRIB. Convert it with `cdo -f nc4 copy {0} a.nc` or `grib_to_netcdf -o a.nc {0}`, "
    'or open it in Python with xr.open_dataset(..., engine="cfgrib")',
    b"\x0e\x03\x13\x01": "HDF4. Convert it with `h4tonccf_nc4 {0} out.nc`, or with gdal_translate",
    b"\x1f\x8b": "compressed with gzip. Unpack it with `gunzip -k {0}`",
    b"BZh": "compressed with bzip2. Unpack it with `bunzip2 -k {0}`",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook. Save it as .xlsx or CSV",
    b"PK\3\4": "a zip archive. Unpack it, or if it is a workbook save it as .xlsx or CSV",
}
UNWRITTEN = ".xls", ".h5", ".hdf", ".grib", ".grb", ".grib2", ".npz", ".json", ".gz"


@dataclass(frozen=True)
class Reading:
    """What the user says of the input. All but `classes` is for tables."""

    dims: Sequence[str] = ()
    values: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    step: str | None = None
    missing: Sequence[float] | None = None
    classes: bool = False


@dataclass(frozen=True)
class Source:
    groups: Groups
    format: str
    details: dict[str, Any] = field(default_factory=dict)  # for a writer of the same format


@dataclass(frozen=True)
class Request:
    """What is to be written."""

    path: Path
    variables: list[tuple[str, Hashable]]  # those that may be completed, each with its group
    has_interval: bool
    has_samples: bool = False
    is_update: bool = False

    def only_array(self, source: Source) -> tuple[str, xr.DataArray]:
        """For a format that holds one array and nothing else."""
        if len(self.variables) != 1:
            names = ", ".join(repr(name) for _, name in self.variables)
            raise XtcError(
                f"{self.path.name} can hold one variable. Choose among {names} with --var."
            )
        if self.has_interval:
            raise XtcError(f"{self.path.name} has no place for an interval. Write a .nc file.")
        [(group, name)] = self.variables
        return group, source.groups[group][name]


def module(kind: str) -> Any:
    return optional(f"xtc.io.{kind}", "this format", EXTRAS.get(kind, ""))


def read(location: str, reading: Reading) -> Source:
    path = local_path(location)
    if not path or (path.is_dir() and not _is_parquet_folder(path)):
        source = module("zarr_stores").read(location, reading)
    elif not path.exists():
        if not (paths := sorted(map(Path, glob.glob(str(path), recursive=True)))):
            raise XtcError(f"{location} does not exist. Check the path.")
        kinds = {None if each.is_dir() else _kind_of(each): each for each in paths}
        if set(kinds) not in ({"netcdf"}, {"tiff"}):
            stray = next((each for kind, each in kinds.items() if kind != "netcdf"))
            raise XtcError(
                f"only NetCDF files, or else GeoTIFFs, can be joined, and {stray} is among them. "
                "Narrow the pattern."
            )
        source = module("netcdf" if "netcdf" in kinds else "geotiff_stack").read_many(paths)
    else:
        try:
            source = module(_kind_of(path)).read(path, reading)
        except XtcError:
            raise
        except Exception as error:  # each library has errors of its own for a broken file
            raise XtcError(
                f"{location} cannot be read: {error}. Check that the file is whole."
            ) from error
        for dataset in source.groups.values():
            dataset.encoding["source"] = str(path)
    return Source(inheriting(source.groups), source.format, source.details)


def writer(location: str, source: Source, request: Request) -> Writer | None:
    """None for a Zarr group, which `Output` writes itself."""
    kind = _by_suffix(Path(location))
    if not kind and request.path.suffix.lower() in UNWRITTEN:
        raise XtcError(f"xtc does not write {request.path.suffix} files. Give {KNOWN}.")
    if kind and request.is_update:
        raise XtcError(f"only a Zarr store can be updated, and not {location}. Write a .zarr.")
    if request.has_samples and kind not in (None, "netcdf"):
        raise XtcError(f"{request.path.name} has no place for samples. Write a .nc file.")
    return module(kind or "zarr_stores").writer(source, request)


def _by_suffix(path: Path) -> str | None:
    return next((kind for kind, ends in SUFFIXES.items() if path.suffix.lower() in ends), None)


def _is_parquet_folder(path: Path) -> bool:
    is_zarr = any((path / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))
    return not is_zarr and any(any(path.rglob(f"*{end}")) for end in SUFFIXES["parquet"])


def _kind_of(path: Path) -> str:
    if path.is_dir():
        return "parquet"
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"PK\3\4") and path.suffix.lower() in (".xlsx", ".xlsm"):
        return "workbook"
    for mark, advice in UNREAD.items():
        if start.startswith(mark):
            raise XtcError(f"{path} is {advice.format(path)}.")
    signed = next((kind for kind, marks in SIGNATURES.items() if start.startswith(marks)), None)
    if not (kind := signed or _by_suffix(path)):
        raise XtcError(f"{path} is not of a format that xtc knows. Give {KNOWN}.")
    return kind


def inheriting(groups: Groups) -> Groups:
    """A group's dims are labelled by the nearest group above it that has their coordinates."""
    found = {path.strip("/"): dataset for path, dataset in sorted(groups.items())}
    for path, dataset in found.items():
        above, inherited = path, dict[Hashable, xr.Variable]()
        while above:
            parent = found.get(above := posixpath.dirname(above), xr.Dataset())
            for dim in set(parent.indexes) & set(dataset.dims) - set(dataset.variables):
                if parent.sizes[dim] == dataset.sizes[dim]:
                    inherited.setdefault(dim, parent[dim].variable)
        found[path] = dataset.assign_coords(inherited)
        found[path].encoding["inherited"] = list(inherited)
    return found


def own(dataset: xr.Dataset) -> xr.Dataset:
    """A group as it is stored."""
    return dataset.drop_vars(dataset.encoding.get("inherited", []))
