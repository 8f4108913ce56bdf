"""One BLAS thread for each task: the executors already fill the cores."""

import functools
import threading
from collections.abc import Callable

from threadpoolctl import threadpool_limits

# The limit is process-wide, so runs that overlap share it and the last one out lifts it.
_lock = threading.RLock()
_limits: list[threadpool_limits | None] = []


def limit() -> Callable[[], None]:
    """Returns what lifts the limit again, which does so once however often it is called."""
    with _lock:
        _limits.append(None if _limits else threadpool_limits(1, user_api="blas"))

    @functools.cache
    def lift() -> None:
        with _lock:
            if first := _limits.pop():
                first.restore_original_limits()

    return lift
