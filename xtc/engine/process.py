"""Process-wide settings, for the length of a run. Runs that overlap share them."""

import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LINGER = 2.0  # seconds

_lock = threading.RLock()
_runs: list[ExitStack] = []
_lingering: list[tuple[threading.Timer, Callable[[], None]]] = []


def tune() -> Callable[[], None]:
    """Returns what undoes it, which does so once however often it is called."""
    with _lock:
        _runs.append(undo := ExitStack())
        if len(_runs) == 1:
            # One BLAS thread for each task: the executors already fill the cores.
            undo.enter_context(threadpool_limits(1, user_api="blas"))
            _reuse_memory(undo)

    pending = [True]

    def restore() -> None:
        with _lock:
            if pending and pending.pop():
                _runs.pop().close()

    return restore


@contextmanager
def tuned() -> Iterator[None]:
    restore = tune()
    try:
        yield
    finally:
        restore()


@contextmanager
def tuned_task() -> Iterator[None]:
    """As `tuned`, but a worker stays so for a moment, since its next task needs the same pages."""
    with tuned():
        yield
        if is_worker_task():
            with _lock:
                restore = tune()
                for timer, undo in _lingering:
                    timer.cancel()
                    undo()
                _lingering[:] = [(timer := threading.Timer(LINGER, restore), restore)]
                timer.daemon = True
                timer.start()


def is_worker_task() -> bool:
    distributed = sys.modules.get("distributed")
    return bool(distributed and hasattr(distributed.worker.thread_state, "key"))


def _reuse_memory(undo: ExitStack) -> None:
    """Dask's nanny has glibc hand every freed tile back, and new pages cost more than the sums.

    These are the thresholds that glibc reaches by itself in any other process.
    """
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if trim.isdigit() and int(trim) < 2**26 and (libc := _glibc()):
        libc.mallopt(M_MMAP_THRESHOLD, 2**25)
        libc.mallopt(M_TRIM_THRESHOLD, 2**26)
        undo.callback(give_back_memory)
        undo.callback(libc.mallopt, M_MMAP_THRESHOLD, 2**17)
        undo.callback(libc.mallopt, M_TRIM_THRESHOLD, int(trim))


def give_back_memory() -> None:
    """Each thread keeps what it has freed, and one stage's threads are not the next one's."""
    if libc := _glibc():
        libc.malloc_trim(0)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
