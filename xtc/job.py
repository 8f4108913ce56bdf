"""One call of `complete`, seen through to its output whatever happens to the workers."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import xarray as xr

from xtc.completion import Completion
from xtc.engine.checkpoints import RECORD, digest
from xtc.engine.runner import Runner
from xtc.errors import ClusterGrew, WorkersChanged
from xtc.io.formats import Writer
from xtc.io.output import Output
from xtc.options import Options

T = TypeVar("T")

LOSSES = 3  # of workers, with no new checkpoint in between, before a run gives up

logger = logging.getLogger("xtc")


class Job:
    def __init__(
        self,
        inputs: Sequence[xr.Dataset | xr.DataArray],
        options: Options,
        writer: Writer | None = None,
    ):
        self.options, self.output = options, None
        if options.store is not None:
            read = *inputs, options.mask, options.domain
            self.output = Output(options.store, options.overwrite, read, writer)
        arrays = [
            array.data
            for data in inputs
            for array in (data.data_vars.values() if isinstance(data, xr.Dataset) else [data])
            if array.chunks
        ]
        self._runner = Runner(arrays[0] if arrays else None)

    def see_through(self, attempt: Callable[["Job"], T]) -> T:
        """Each attempt plans anew, for the workers that there are."""
        losses, progress = 0, None
        with self.output.claimed() if self.output else nullcontext():
            while True:
                try:
                    return attempt(self)
                except ClusterGrew:
                    logger.info("xtc is moving its state onto the workers that have joined")
                except WorkersChanged:
                    before, progress = progress, self._progress()
                    losses = losses + 1 if progress == before else 1
                    if losses >= LOSSES:
                        raise
                    since = "its last checkpoint" if progress else "the start"
                    logger.warning("xtc lost a worker, and goes on from %s", since)

    def run(
        self, completions: Sequence[Completion]
    ) -> Iterator[tuple[xr.DataArray, dict[str, xr.Variable]]]:
        if self.output:
            options = self.options
            asked: tuple[Any, ...] = (
                options.method._as_choice(),
                options.snap,
                options.interval,
                options.bounds,
            )
            asked += (options.effort,) * options.is_fast
            self.output.begin(digest(asked, [completion.key for completion in completions]))
            if self._runner.client:
                self.output.work_with(self._runner)
        return (completion.run(self.output) for completion in completions)

    def _progress(self) -> list[str]:
        """Changes with each checkpoint."""
        folder = self.output and self.output.journal.folder
        paths = folder.fs.find(folder.path) if folder else []
        return [folder.fs.ukey(path) for path in paths if folder and path.endswith(RECORD)]
