"""A file or folder, on this machine or on an object store."""

import glob
import os
import posixpath
import shutil
import threading
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
import zarr
from fsspec.implementations.local import LocalFileSystem

from xtc.errors import XtcError
from xtc.system.cluster import patience


def local_path(location: Any) -> Path | None:
    """The path behind a string, a path or a Zarr store, if it is on this machine."""
    while isinstance(location, zarr.storage.WrapperStore):
        location = location._store
    if isinstance(location, zarr.storage.LocalStore):
        location = location.root
    elif isinstance(location, zarr.storage.ZipStore):
        location = location.path
    elif type(inner := getattr(location, "store", None)).__name__ == "LocalStore":  # obstore's
        location = getattr(inner, "prefix", None)
    elif found := _file_system_and_path(location):
        location = found[1] if "file" in found[0].protocol else None
    if not isinstance(location, str | os.PathLike):
        return None
    text = os.fsdecode(location).removeprefix("file://").removeprefix("local://")
    return None if "://" in text else Path(os.path.realpath(os.path.expanduser(text)))


def _file_system_and_path(store: Any) -> tuple[Any, str] | None:
    if isinstance(store, zarr.storage.FsspecStore):
        return getattr(store.fs, "sync_fs", store.fs), store.path
    return (store.fs, store.root) if isinstance(store, fsspec.FSMap) else None


@dataclass(frozen=True)
class Location:
    fs: Any
    path: str

    @classmethod
    def of(cls, given: Any) -> "Location | None":
        """From a path, a URL, an fsspec mapper or a Zarr store that is one of those."""
        if local := local_path(given):
            return cls(LocalFileSystem(), local.as_posix())
        options: dict[str, Any] = {}
        if found := _file_system_and_path(given):
            given, options = found[0].unstrip_protocol(found[1]), found[0].storage_options
        if not isinstance(given, str):
            return None
        # Other processes write here too, so no listing may be remembered.
        options = options | {"asynchronous": False, "use_listings_cache": False}
        try:
            fs, path = fsspec.url_to_fs(given, **options)
        except (ImportError, ValueError) as error:
            extra = " Install it with: pip install s3fs" * given.startswith("s3")
            raise XtcError(f"{given} cannot be opened: {error}.{extra}") from error
        return cls(fs, path.rstrip("/"))

    @property
    def local(self) -> Path | None:
        return Path(self.path) if isinstance(self.fs, LocalFileSystem) else None

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    def __str__(self) -> str:
        return str(self.local or self.fs.unstrip_protocol(self.path))

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path}/{name}")

    def for_zarr(self) -> Any:
        return self.local or zarr.storage.FsspecStore.from_mapper(self.fs.get_mapper(self.path))

    def exists(self) -> bool:
        return self.fs.exists(self.path)

    def check_answers(self) -> None:
        """A host that accepts calls and never answers would be asked again for many minutes."""
        if self.local:
            return

        def ask() -> None:
            with suppress(Exception):  # an error is an answer, which the real call will repeat
                self.exists()

        (asking := threading.Thread(target=ask, daemon=True)).start()
        asking.join(seconds := patience() / 2)
        if asking.is_alive():
            raise XtcError(
                f"{self} has not answered in {seconds:g} s. Check its endpoint and the network."
            )

    def children(self) -> list["Location"]:
        try:
            paths = {path.rstrip("/") for path in self.fs.ls(self.path, detail=False)}
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [Location(self.fs, path) for path in sorted(paths - {self.path})]

    def read(self) -> bytes:
        return self.fs.cat_file(self.path)

    def write(self, content: Any) -> None:
        """A reader finds the old content or the new, and never a part."""
        if not (local := self.local):
            return self.fs.pipe_file(self.path, bytes(content))
        local.parent.mkdir(parents=True, exist_ok=True)
        partial = local.with_name(f".{uuid.uuid4().hex}")
        try:
            partial.write_bytes(content)
            partial.replace(local)
        finally:
            partial.unlink(missing_ok=True)

    def create(self, content: bytes) -> None:
        """Raises FileExistsError for all but one of those who try."""
        if not (local := self.local):
            return self.fs.pipe_file(self.path, content, mode="create")
        local.parent.mkdir(parents=True, exist_ok=True)
        with local.open("xb") as file:
            file.write(content)

    def remove(self) -> None:
        if self.local and self.local.is_dir():
            return shutil.rmtree(self.local, ignore_errors=True)
        with suppress(FileNotFoundError):
            remove_files(self.fs, self.fs.find(self.path))


def remove_files(fs: Any, paths: list[str]) -> None:
    """In bulk, unless a * or [ in a user's path would be taken for a pattern."""
    if len(paths) > 1 and not any(map(glob.has_magic, paths)):
        return fs.rm(paths)
    for path in paths:
        fs.rm_file(path)
