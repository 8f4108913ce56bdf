"""One BLAS thread for each task: the executors already fill the cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

# The limit is process-wide, so runs that overlap share it and the last one out lifts it.
_lock = threading.Lock()
_limits: list[threadpool_limits | None] = []


def limit() -> None:
    with _lock:
        _limits.append(None if _limits else threadpool_limits(1, user_api="blas"))


def lift() -> None:
    with _lock:
        if _limits and (first := _limits.pop()):  # a worker may have joined since `limit`
            first.restore_original_limits()


@contextmanager
def single_threaded() -> Iterator[None]:
    limit()
    try:
        yield
    finally:
        lift()
