"""An output's life: checked, claimed, written beside its place, and moved there when whole.

All that is unfinished lies in the folder `<output>.xtc-work`, which goes when the run succeeds.
"""

import os
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from xtc.engine.blocks.runner import Runner
from xtc.engine.checkpoints import Journal
from xtc.errors import XtcError
from xtc.io import transfers, zarr_stores
from xtc.io.appending import Appendix, append, with_room_to_grow
from xtc.io.claim import PREFIX, Claim
from xtc.io.formats import Groups, Writer
from xtc.io.sidecars import own_sidecars
from xtc.io.sources import is_read_by, overlap, sources
from xtc.io.storable import safe_names, storable
from xtc.system.cluster import ask_workers
from xtc.system.location import Location, local_path

UPDATE = "update"  # in place of a run's hash
RESUME = "The work so far is kept in {}. The same command or call goes on from there."


def _place(store: Any) -> Location:
    if isinstance(store, zarr.storage.ZipStore) or str(local_path(store)).endswith(".zip"):
        raise XtcError(
            "a zip file cannot be written in parts or resumed. Write a Zarr folder, and zip it "
            "afterwards."
        )
    if store == "" or not (place := Location.of(store)):
        raise XtcError(f"store={store!r} is not a path or a URL. Give one.")
    return place


def work_folder(store: Any) -> Location:
    place = _place(store)
    return Location(place.fs, f"{place.path}.xtc-work")


class Output:
    """Creating one checks that it is safe to write, and writes nothing."""

    def __init__(
        self,
        store: Any,
        overwrite: bool,
        inputs: Sequence[Any],
        writer: Writer | None = None,
        is_file: bool = False,
        update: bool = False,
    ):
        """`inputs` are arrays, Datasets or Paths. It is Zarr, unless `writer` or `is_file`."""
        self._is_file = is_file or bool(writer)
        self.place = place = _place(store)
        self.writer, self._runner = writer, Runner(None)
        self.work, self.overwrite, self._update = work_folder(store), overwrite, update
        self.journal = Journal(self.work / "checkpoints")
        # Names the run that began to move its result into place, until that run has cleaned up.
        self._mover, self._run = self.work / "moving", ""
        read, formats = sources(*inputs)
        self._read = read
        self.zarr_format = 2 if formats == {2} else 3
        for source in sorted(read, key=str):
            if overlap(source, place) or overlap(source, self.work):
                raise XtcError(
                    f"the output {place} overlaps the input {source}, which is never changed. "
                    "Choose an output outside it."
                )
        if local := place.local:
            folder = next((parent for parent in local.parents if parent.exists()), local)
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise XtcError(
                    f"{folder} is not a directory you can write to. Choose another output."
                )
        elif self._is_file:
            raise XtcError(f"only Zarr groups can be written to {place}. Choose a local output.")
        elif "/" not in place.path.strip("/"):
            raise XtcError(f"the output {place} is a whole bucket. Name a folder within it.")
        place.check_answers()
        with self._naming_the_remedy():
            if not self._mover.exists():
                self._check_vacant()
            if not self._is_file and is_read_by(place, *inputs):
                raise XtcError(
                    f"the output {place} is what the input reads, which is never changed. "
                    "Choose an output outside it."
                )

    def check_can_hold(self, inputs: Sequence[xr.Dataset | xr.DataArray]) -> None:
        """Writes a few cells of everything to memory. Another format's writer checks for itself."""
        for given in () if self.writer else inputs:
            dataset = given if isinstance(given, xr.Dataset) else given.to_dataset(name="xtc_array")
            zarr_stores.check_can_hold(dataset, self.zarr_format)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """For the length of a run. If that fails, only its checkpoints stay."""
        with self._naming_the_remedy():
            self._claim = Claim(self.work, self.place)
        try:
            with self._naming_the_remedy():
                self._tidy()
                yield
                self._tidy(finished=True)
        except BaseException as error:
            with suppress(OSError, XtcError):
                self._tidy()
                if self.journal.folder and self.journal.folder.children():
                    _add(error, RESUME.format(self.work))
            raise
        finally:
            with suppress(OSError):
                self._claim.release()
                if self.work.local:
                    self.work.local.rmdir()

    def begin(self, run: str, lazy_array: da.Array | None) -> None:
        """`run` is a hash of the data and the settings. The array tells where the work runs."""
        self._run = run
        self._check_vacant()
        if (runner := Runner(lazy_array)).client:
            self._runner = runner  # so that the workers move the files too
            self._check_seen_by_workers()

    def _check_seen_by_workers(self) -> None:
        seen = ask_workers(self._runner.client, self._claim.file.exists)
        if blind := [address for address, answer in seen.items() if answer is not True]:
            raise XtcError(
                f"the worker {blind[0]} cannot see {self.work}, where it must write the result and "
                "its checkpoints. Choose an output on a shared file system or an object store, "
                "and give the workers its credentials."
            )

    def write(self, groups: Groups) -> Groups:
        """Returns a Zarr output opened lazily, and for any other what it was given."""
        if self.writer:
            self.save(partial(self.writer, groups))
            return groups
        plain = {path: storable(dataset) for path, dataset in groups.items()}
        if self._update:
            plain = {path: with_room_to_grow(dataset) for path, dataset in plain.items()}
        stored = zarr_stores.write(plain, whole := self._new_result(), self.zarr_format)
        if self.place.local:
            transfers.copy_chunks(stored, whole, self._runner)
        self._move(whole, stored)
        return self.opened(groups)

    @property
    def is_to_be_updated(self) -> bool:
        return self._update and zarr_stores.is_store(self.place)

    def stored(self) -> Groups:
        return zarr_stores.open_groups(self.place)

    def opened(self, given: Groups) -> Groups:
        """Lazily. The caller gets its own names and time zones back."""
        opened = self.stored()
        for path, group in given.items():
            dataset = opened[path].rename({new: old for old, new in safe_names(group).items()})
            labels = {
                name: each.variable
                for name, each in group.coords.items()
                if not isinstance(each.dtype, np.dtype) and each.shape == dataset[name].shape
            }
            opened[path] = dataset.assign_coords(labels) if labels else dataset
        return opened

    def append(self, appendices: Mapping[str, Appendix]) -> None:
        append(appendices, self.place, self._new_result(), self._runner, self._claim.check)

    def save(self, write: Callable[[Path], object]) -> None:
        """For a local file, which `write` makes at the path that it is given."""
        write(Path((whole := self._new_result()).path))
        self._move(whole, {})

    def _new_result(self) -> Location:
        return self.work / f"result-{uuid.uuid4().hex[:8]}{os.path.splitext(self.place.name)[1]}"

    def _move(self, whole: Location, stored: Mapping[str, Location]) -> None:
        self._claim.check()
        self._check_vacant()
        self._mover.write(self._run.encode())
        if self.place.local:
            self._rename(whole)
            self._replace_sidecars(Path(whole.path), self.place.local)
        else:
            transfers.replace_by_copy(whole, stored, self.place, self._runner)

    def _rename(self, whole: Location) -> None:
        if os.path.isfile(self.place.path) and os.path.isfile(whole.path):
            return os.replace(whole.path, self.place.path)
        if self.place.exists():
            os.rename(self.place.path, (self.work / "replaced").path)
        os.rename(whole.path, self.place.path)

    def _replace_sidecars(self, new: Path, place: Path) -> None:
        """An old image's would be taken for the new one's. An input may share a world file."""
        kept = {
            each for source in self._read if source.local for each in own_sidecars(source.local)
        }
        for made, name in zip(own_sidecars(new), own_sidecars(place), strict=True):
            if name in kept or (name.exists() and not self.overwrite):
                continue
            if made.exists():
                os.replace(made, name)
            else:
                name.unlink(missing_ok=True)

    def _check_vacant(self) -> None:
        local = self.place.local
        if not self.place.exists() or (local and local.is_dir() and not self.place.children()):
            return
        if self._run == UPDATE or (not self._run and self.is_to_be_updated):
            return
        is_file = bool(self._is_file and local and local.is_file())
        is_store = is_file or zarr_stores.is_store(self.place)
        # A move that was cut short left this run's own result, or the parts of a store.
        is_move = self._mover.exists()
        if is_move and (self._mover.read().decode() == self._run if is_store else not local):
            return
        if not is_store:
            raise XtcError(
                f"the output {self.place} already exists and is not a Zarr store, so not even "
                "overwrite replaces it. Choose another output."
            )
        if not self.overwrite:
            raise XtcError(
                f"the output {self.place} already exists. Choose another, or replace it with "
                "overwrite=True (--overwrite)."
            )

    def _tidy(self, finished: bool = False) -> None:
        self._claim.check()
        if (replaced := self.work / "replaced").exists() and not self.place.exists():
            os.rename(replaced.path, self.place.path)
        for entry in self.work.children():
            is_needed = entry.name == "moving" or (entry.name == "checkpoints" and not finished)
            if not (is_needed or entry.name.startswith(PREFIX)):
                entry.remove()
        if finished:
            self._mover.remove()

    @contextmanager
    def _naming_the_remedy(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not zarr_stores.is_access_error(error):
                raise
            causes = "the free space" if self.place.local else "the endpoint, the network"
            raise XtcError(
                f"writing {self.place} failed: {error}. Check {causes} and permissions there."
            ) from error


def _add(error: BaseException, note: str) -> None:
    if isinstance(error, XtcError):
        error.args = (f"{error} {note}",)
    else:
        error.add_note(note)
