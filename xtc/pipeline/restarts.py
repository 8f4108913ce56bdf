"""Starts a run on a cluster again when a lost worker took tiles that Dask cannot compute again."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

from xtc.engine.checkpoints import RECORD
from xtc.errors import WorkersChanged
from xtc.io.output import Output
from xtc.system.cluster import watched

T = TypeVar("T")

LOSSES = 3  # of workers, with no new checkpoint in between, before a run gives up

logger = logging.getLogger("xtc")


def with_restarts(attempt: Callable[[], T], client: Any, output: Output | None) -> T:
    """Returns what the first attempt that ends returns. Each goes on from the checkpoints."""
    losses, saved = 0, None
    while True:
        try:
            with watched(client):
                return attempt()
        except WorkersChanged:
            before, saved = saved, _checkpoints(output)
            losses = losses + 1 if saved == before else 1
            if losses >= LOSSES:
                raise
            since = "its last checkpoint" if saved else "the start"
            logger.warning("xtc lost a worker, and goes on from %s", since)


def _checkpoints(output: Output | None) -> list[str]:
    """A mark for each, which changes when it is written again."""
    if not (output and (folder := output.journal.folder)):
        return []
    return [folder.fs.ukey(path) for path in folder.fs.find(folder.path) if path.endswith(RECORD)]
