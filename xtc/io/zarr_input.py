"""Opening a Zarr store lazily."""

import warnings
from pathlib import Path

import xarray as xr

from xtc.errors import XtcError
from xtc.io.sources import local_path


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def open_store(location: str | Path) -> xr.Dataset:
    if not (path := local_path(location)):
        raise XtcError(f"{location} is not a local path. Copy the store to this machine first.")
    if not path.exists():
        raise XtcError(f"{path} does not exist. Check the path.")
    if not is_store(path):
        raise XtcError(f"{path} is not a Zarr store. Convert it with xarray's to_zarr.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
            return xr.open_zarr(path)
    except (KeyError, OSError, TypeError, ValueError) as error:
        raise XtcError(
            f"xarray cannot open {path}: {error}. It must be a Zarr group whose arrays have "
            "dimension names, as xarray's to_zarr writes."
        ) from error
