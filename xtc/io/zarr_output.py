"""Writing a result to Zarr, so that nothing is lost if the write fails."""

import os
import shutil
import uuid
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xtc.errors import XtcError
from xtc.io.sources import local_path, overlap, sources
from xtc.io.zarr_input import is_store, open_store
from xtc.labels import encoding
from xtc.options import Options


@dataclass(frozen=True)
class ZarrOutput:
    path: Path
    overwrite: bool
    zarr_format: int

    @classmethod
    def checked(cls, options: Options, data: xr.Dataset | xr.DataArray) -> "ZarrOutput | None":
        """The output that the options ask for, once it is known to be safe to write."""
        if options.store is None:
            return None
        if not options.store or not (path := local_path(options.store)):
            raise XtcError(f"store={options.store!r} is not a local path. Give a directory's name.")
        paths, formats = sources(data, options.mask, options.domain)
        if clashes := sorted(source for source in paths if overlap(source, path)):
            raise XtcError(
                f"the output {options.store} overlaps the input {clashes[0]}, which is never "
                "changed. Choose an output outside it."
            )
        output = cls(path, options.overwrite, 2 if formats == {2} else 3)
        output._check_vacant()
        folder = next(parent for parent in path.parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise XtcError(f"{folder} is not a directory you can write to. Choose another output.")
        return output

    def _check_vacant(self) -> None:
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            return
        if not is_store(self.path):
            raise XtcError(
                f"the output {self.path} already exists and is not a Zarr store, so not even "
                "overwrite replaces it. Choose another output."
            )
        if not self.overwrite:
            raise XtcError(
                f"the output {self.path} already exists. Choose another, or replace it with "
                "overwrite=True (--overwrite)."
            )

    def write(self, dataset: xr.Dataset) -> xr.Dataset:
        """Write beside the output, move the whole into place, and open it lazily."""
        token = uuid.uuid4().hex[:8]
        partial, old = (
            self.path.with_name(f".{self.path.name}.{token}.{s}") for s in ("partial", "old")
        )
        try:
            with warnings.catch_warnings():
                # Zarr 3 has yet to standardise consolidated metadata and fixed-width text.
                warnings.filterwarnings("ignore", message=".*Zarr (format 3|V3) specification")
                _writable(dataset).to_zarr(partial, mode="w-", zarr_format=self.zarr_format)
            self._check_vacant()
            if self.path.exists():
                self.path.rename(old)
            partial.rename(self.path)
        except OSError as error:
            raise XtcError(
                f"writing {self.path} failed: {error}. Check the free space and permissions there."
            ) from error
        finally:
            if old.exists() and not self.path.exists():
                old.rename(self.path)
            shutil.rmtree(partial, ignore_errors=True)
            shutil.rmtree(old, ignore_errors=True)
        return open_store(self.path)


def _writable(dataset: xr.Dataset) -> xr.Dataset:
    """Inherited chunks and codecs make writes fail, so each variable's encoding is built anew."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        fresh: dict[Any, Any] = encoding.portable(variable.encoding)
        if variable.dtype.kind in "OTU":
            fresh.pop("dtype", None)  # text read back from a store names a width it may not have
        if variable.chunks and variable.size:
            # Zarr's chunks are regular, and two tasks must never write into one.
            fresh["chunks"] = tuple(map(max, variable.chunks))
            variable = variable.chunk(dict(zip(variable.dims, fresh["chunks"], strict=True)))
            (dataset.coords if name in dataset.coords else dataset)[name] = variable
        dataset.variables[name].encoding = fresh
    return dataset
