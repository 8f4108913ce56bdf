"""The cluster that the command line asks for."""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from xtc.errors import XtcError

TIMEOUT = 10  # seconds


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and workers < 1:
        raise XtcError(f"--workers {workers} is not valid. Give 1 or more.")
    if workers and scheduler:
        raise XtcError("--workers starts a cluster and --scheduler joins one. Give one of them.")


@contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Makes a Client active, if either is given."""
    with ExitStack() as stack:
        if workers:
            _start(stack, workers)
        elif scheduler:
            _join(stack, scheduler)
        yield


def _start(stack: ExitStack, workers: int) -> None:
    from distributed import Client, LocalCluster  # slow to import
    from distributed.system import MEMORY_LIMIT

    # The workers inherit this, so that Ctrl-C reaches the client alone, which closes them in order.
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    finally:
        signal.signal(signal.SIGINT, handler)
    stack.enter_context(Client(stack.enter_context(cluster)))


def _join(stack: ExitStack, scheduler: str) -> None:
    from distributed import Client

    try:
        stack.enter_context(Client(scheduler, timeout=TIMEOUT))
    except (OSError, ValueError) as error:
        raise XtcError(
            f"no Dask scheduler answers at {scheduler} ({error}). Check the address that "
            "`dask scheduler` printed, such as tcp://HOST:8786."
        ) from error
