"""Appends time steps to a Zarr store, so that a kill at any moment leaves it whole.

The steps are first written to a store of their own, and read back. Their chunks then go past the
end of each array, where no reader looks. The metadata comes last, and its consolidated copy last
of all, which is the one write that makes the steps appear.
"""

import itertools
import math
import posixpath
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import xarray as xr
import zarr
from zarr.core.buffer import default_buffer_prototype

from xtc.engine.blocks.runner import Runner
from xtc.engine.grid import Region
from xtc.errors import XtcError
from xtc.io import zarr_stores
from xtc.io.comparing import differing
from xtc.labels.encoding import ZARR, zarr_storage
from xtc.system.location import Location

DOCUMENTS = {2: (".zgroup", ".zarray", ".zattrs"), 3: ("zarr.json",)}
# The consolidated metadata. Zarr 2's readers take the root's attributes from their own file.
LAST = {"zarr.json": 1, ".zmetadata": 1, ".zattrs": 2}
CELLS_FOR_A_TASK = 2**22
LABELS = 4096  # in a chunk of times, all of which are read whenever the store is opened


@dataclass(frozen=True)
class Appendix:
    """For one group. Its Datasets are decoded, and have the store's names."""

    stored: xr.Dataset
    dim: Hashable
    steps: xr.Dataset  # the new part of each array that lies along the dim
    added: xr.Dataset  # the whole of each array that the store lacks
    attrs: Mapping[str, Mapping[str, Any]]  # to set, by variable; the group's own are under ""


def with_room_to_grow(dataset: xr.Dataset) -> xr.Dataset:
    """For a store's first steps, whose own unit of time and count may not suit later ones."""
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        if variable.dtype.kind != "M" or variable.chunks:
            continue
        is_whole = (variable.values == variable.values.astype("M8[s]")).all()
        if is_whole and "units" not in variable.encoding:
            variable.encoding |= {"units": "seconds since 1970-01-01", "dtype": "int64"}
        if name in dataset.dims:
            variable.encoding[ZARR] = zarr_storage(variable.encoding) | {
                "chunks": (LABELS,),
                "shards": None,
            }
    return dataset


def append(
    appendices: Mapping[str, Appendix],
    place: Location,
    staging: Location,
    runner: Runner,
    check_claim: Callable[[], None],
) -> None:
    root = zarr.open_group(place.for_zarr(), mode="r+", use_consolidated=False)
    version = root.metadata.zarr_format
    known = zarr_stores.open_groups(place)
    nodes = [
        posixpath.join(p, str(n)) for p, group in known.items() for n in ("", *group.variables)
    ]
    before = _documents(place, nodes, version)
    files: Any = {name: _buffer(content) for name, content in before.items()}
    draft = zarr.open_group(zarr.storage.MemoryStore(files), mode="r+", use_consolidated=False)

    copies = []
    for number, (path, appendix) in enumerate(appendices.items()):
        stored, dim, folder = appendix.stored, appendix.dim, staging / str(number)
        for name, staged in _staged_steps(appendix, draft, path, folder / "steps").items():
            array, axis = _array(draft, path, name), stored[name].dims.index(dim)
            corner = [stored.sizes[dim] * (n == axis) for n in range(array.ndim)]
            array.resize(tuple(map(sum, zip(corner, staged.shape, strict=True))))
            copies.append((staged, array, corner))
        if appendix.added.variables:
            zarr_stores.write({"": appendix.added}, folder / "added", version)
        for name in map(str, appendix.added.variables):
            (place / posixpath.join(path, name)).remove()  # what a run that was killed began
            for file, content in _documents(folder / "added", [name], version).items():
                files[posixpath.join(path, file)] = _buffer(content)
            staged = zarr.open_array((folder / "added" / name).for_zarr(), mode="r")
            copies.append((staged, _array(draft, path, name), [0] * staged.ndim))
        for name, attrs in appendix.attrs.items():
            node = posixpath.join(path, name).strip("/")
            (draft[node] if node else draft).attrs.update(attrs)

    for staged, array, corner in copies:
        target: Any = zarr.Array(zarr.AsyncArray(array.metadata, root.store_path / array.path))
        for batch in runner.batches(_regions(target, corner)):
            runner.call("append", [(_copy, staged, target, corner, region) for region in batch])
    with zarr_stores.writing():
        zarr.consolidate_metadata(draft.store, zarr_format=version)
    check_claim()
    for name in sorted(files, key=lambda name: LAST.get(name, 0)):
        if (content := files[name].to_bytes()) != before.get(name):
            (place / name).write(content)


def _buffer(content: bytes) -> Any:
    return default_buffer_prototype().buffer.from_bytes(content)


def _array(root: zarr.Group, path: str, name: Hashable) -> zarr.Array:
    array = root[posixpath.join(path, str(name))]
    assert isinstance(array, zarr.Array)
    return array


def _documents(store: Location, nodes: list[str], version: int) -> dict[str, bytes]:
    """The metadata files of those groups and arrays, by their paths in the store."""
    found = {}
    for name in itertools.starmap(posixpath.join, itertools.product(nodes, DOCUMENTS[version])):
        with suppress(FileNotFoundError):
            found[name] = (store / name).read()
    return found


def _staged_steps(
    appendix: Appendix, draft: zarr.Group, path: str, folder: Location
) -> dict[Hashable, zarr.Array]:
    """Encoded as the store's arrays are. Raises if that would change any value."""
    steps, arrays = appendix.steps.copy().drop_attrs(), {}
    for name, variable in steps.variables.items():
        variable.encoding = appendix.stored[name].encoding | {"shards": None, "chunks": None}
    try:
        with warnings.catch_warnings(action="ignore"):  # of what is checked below
            zarr_stores.write({"": steps}, folder, draft.metadata.zarr_format)
            staged = zarr.open_group(folder.for_zarr(), mode="r+", use_consolidated=False)
            for name in steps.variables:
                arrays[name] = _array(staged, "", name)
                arrays[name].attrs.put(_array(draft, path, name).attrs.asdict())
            read = xr.open_zarr(folder.for_zarr(), consolidated=False)
    except (OverflowError, TypeError, ValueError) as error:
        raise _cannot_hold(f"them ({error})") from error
    for name, array in arrays.items():
        dtype = _array(draft, path, name).dtype
        is_cut = array.dtype != dtype and (array[...] != array[...].astype(dtype)).any()  # type: ignore[union-attr]
        if is_cut or differing(steps[name].variable, read[name].variable).any():
            notes = appendix.stored[name].encoding
            kept = [f"{key}={notes[key]}" for key in ("scale_factor", "units") if key in notes]
            raise _cannot_hold(f"those of {name!r} in its {', '.join([str(dtype), *kept])}")
    return arrays


def _cannot_hold(what: str) -> XtcError:
    return XtcError(
        f"the new steps are not of the store's type, and it cannot hold {what}. Give the input the "
        "type and the packing that it had, or fill it all anew with overwrite=True (--overwrite)."
    )


def _regions(array: zarr.Array, corner: list[int]) -> Iterator[Region]:
    """From a corner to the end. No two share a chunk or a shard, which has a single writer."""
    lengths = list(array.shards or array.chunks)
    spans = [size - first for size, first in zip(array.shape, corner, strict=True)]
    for axis in reversed(range(array.ndim)):
        lengths[axis] *= max(CELLS_FOR_A_TASK // math.prod(map(min, lengths, spans)), 1)
    parts = (
        [slice(max(at, first), min(at + n, size)) for at in range(first // n * n, size, n)]
        for first, size, n in zip(corner, array.shape, lengths, strict=True)
    )
    return itertools.product(*parts)


def _copy(source: zarr.Array, target: zarr.Array, corner: list[int], region: Region) -> None:
    pairs = zip(region, corner, strict=True)
    target[region] = source[tuple(slice(part.start - n, part.stop - n) for part, n in pairs)]
