"""Puts a store's files in their place, as Dask tasks, so that a cluster shares the work."""

import itertools
import os
import posixpath
import shutil
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import zarr

from xtc.engine.blocks.graph import Graph
from xtc.engine.blocks.runner import Runner
from xtc.io.zarr_stores import MARKERS, METADATA
from xtc.system.location import Location, remove_files

REQUESTS = 8  # at once from each task, to an object store
FILES_FOR_A_TASK = 256


def copy_chunks(arrays: Mapping[str, Location], store: Location, runner: Runner) -> None:
    """Brings each array's chunks to its path in the store. On a disk they are only linked."""
    for path, source in arrays.items():
        _copy(_chunk_names(source), source, store / path, runner)


def replace_by_copy(
    new: Location, arrays: Mapping[str, Location], place: Location, runner: Runner
) -> None:
    """An object store cannot rename. Metadata goes first and comes last, so no part ever opens."""
    for names in reversed(_in_stages(place)):
        remove_files(place.fs, [(place / name).path for name in names])
    copy_chunks(arrays, place, runner)
    for names in _in_stages(new):
        _copy(names, new, place, runner)


def _in_stages(store: Location) -> list[list[str]]:
    """Its chunks, then its arrays' metadata, then its own, with what makes it a store last."""
    stages: list[list[str]] = [[], [], [], []]
    for path in store.fs.find(store.path):
        name = posixpath.relpath(path, store.path)
        stage = (posixpath.basename(name) in METADATA) + (name in METADATA) + (name in MARKERS)
        stages[stage].append(name)
    return stages


def _chunk_names(place: Location) -> Iterator[str]:
    array = zarr.open_array(place.for_zarr(), mode="r")
    return map(array.metadata.encode_chunk_key, itertools.product(*map(range, array.cdata_shape)))


def _copy(names: Iterable[str], source: Location, target: Location, runner: Runner) -> None:
    remaining = iter(names)
    lots = iter(lambda: tuple(itertools.islice(remaining, FILES_FOR_A_TASK)), ())

    def graphs() -> Iterator[Graph]:
        for batch in runner.batches(lots):
            graph = Graph()
            graph.fetch = [graph.add("copy", _copy_some, lot, source, target) for lot in batch]
            yield graph

    for _ in runner.stream(graphs()):
        pass


def _copy_some(names: tuple[str, ...], source: Location, target: Location) -> None:
    sources, targets = ([(folder / name).path for name in names] for folder in (source, target))
    if not target.local:
        with ThreadPoolExecutor(REQUESTS) as pool:
            list(pool.map(target.fs.cp_file, sources, targets))
        return
    for folder in set(map(os.path.dirname, targets)):
        os.makedirs(folder, exist_ok=True)
    for old, new in zip(sources, targets, strict=True):
        try:
            os.link(old, new)
        except FileExistsError:  # the task ran twice
            if not os.path.samefile(old, new):
                shutil.copyfile(old, new)
        except OSError:  # a file system without links
            shutil.copyfile(old, new)
