"""Process-wide settings, for the length of a run. Runs that overlap share them."""

import ctypes
import functools
import os
import platform
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from xtc.system.cluster import current_worker

M_TRIM_THRESHOLD, M_TOP_PAD, M_MMAP_THRESHOLD = -1, -2, -3
LINGER = 2.0  # seconds
CROWDED = 0.6  # of a worker's memory limit

_lock, _undo, _users = threading.Lock(), ExitStack(), list[None]()
_lingering, _in_use = threading.Lock(), threading.Event()


@contextmanager
def tuned() -> Iterator[None]:
    """One BLAS thread for each task, since the tasks fill the cores, and no churn of pages."""
    with _lock:
        if not _users:
            for library in ThreadpoolController().select(user_api="blas").lib_controllers:
                _undo.callback(_set_threads, library, library.num_threads)
                _set_threads(library, 1)
            _set_allocator(reuse=True)
            _undo.callback(_set_allocator, reuse=False)
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _undo.close()


@contextmanager
def tuned_task() -> Iterator[None]:
    """As `tuned`, but a worker stays so for a moment, since its next task needs the same pages."""
    with tuned():
        yield
        if worker := current_worker():
            _in_use.set()
            if _lingering.acquire(blocking=False):
                threading.Thread(target=_linger, name="xtc-linger", daemon=True).start()
            limit = worker.memory_manager.memory_limit
            if limit and _this_process(os.getpid()).memory_info().rss > CROWDED * limit:
                _set_allocator(reuse=False)  # or what Dask has spilled would still count


def _linger() -> None:
    with tuned():
        while _in_use.is_set():
            _in_use.clear()
            time.sleep(LINGER)
        _lingering.release()


def _set_threads(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl heeds one thread only, and a run may end on another than it began on.
    if release := getattr(library, "clear_controlling_thread", None):
        release()


def _set_allocator(reuse: bool) -> None:
    """Dask's nanny has glibc hand every freed tile back, and new pages cost more than sums."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if trim.isdigit() and int(trim) < 2**26 and (libc := _glibc()):
        libc.mallopt(M_MMAP_THRESHOLD, 2**25 if reuse else 2**17)
        libc.mallopt(M_TRIM_THRESHOLD, 2**29 if reuse else int(trim))
        libc.mallopt(M_TOP_PAD, 2**26 if reuse else 2**17)  # or a thread's emptied heap is unmapped
        if not reuse:
            give_back_memory()


def give_back_memory() -> None:
    """Each thread keeps what it has freed, and one stage's threads are not the next one's."""
    if libc := _glibc():
        libc.malloc_trim(0)


_this_process = functools.cache(psutil.Process)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
