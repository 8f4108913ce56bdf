"""The active distributed Client, and what keeps a run on it from waiting for ever."""

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler

from xtc.errors import WorkersChanged, XtcError

PATIENCE = 60  # seconds with no worker, and a quarter of that with paused ones; xtc.patience
INSTALL = "Install the same version of xtc wherever the scheduler and the workers run."
NO_WORKER = (
    "the cluster had no worker for {:g} s. Start some, and if they are queued call "
    'client.wait_for_workers(n) first, or raise the Dask setting "xtc.patience".'
)
PAUSED = (
    "the worker {} has paused at 80% of its memory limit, and has nothing left to spill. xtc and "
    "its libraries take about 400 MB of each worker. Give the workers a higher memory_limit."
)


def patience() -> float:
    return dask.config.get("xtc.patience", PATIENCE)


def active_client(array: Any) -> Any:
    """The distributed Client that would compute the array, if any."""
    if not isinstance(array, da.Array):
        return None
    client = getattr(get_scheduler(collections=[array]), "__self__", None)
    return client if hasattr(client, "scatter") else None


def current_worker() -> Any:
    """The Dask worker whose task this thread is running, if any."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()


def ask_workers(client: Any, *call: Any) -> dict[str, Any]:
    """Each worker's answer or error, but for those that left in the meantime."""
    answers, present = client.run(*call, on_error="return"), client.nthreads()
    return {address: answer for address, answer in answers.items() if address in present}


@contextmanager
def watched(client: Any) -> Iterator[None]:
    """Turns a stall or a failure of the cluster into an XtcError that names its cause."""
    if not client:
        yield
        return
    from distributed import KilledWorker, secede  # slow to import

    if current_worker():
        with suppress(KeyError):  # it has seceded already
            secede()  # or this task would hold the thread that its own tasks wait for
    over, stalls = threading.Event(), list[str]()
    settings = client, set(client.futures), patience(), over, stalls
    threading.Thread(target=_watch, args=settings, name="xtc-watch", daemon=True).start()
    try:
        yield
    except KilledWorker as error:
        raise XtcError(
            "the same task was running each time that a worker died, most likely for want of "
            "memory. Give the workers more memory, or fewer threads each."
        ) from error
    except ImportError as error:
        if not (error.name or "").startswith("xtc"):
            raise
        raise XtcError(f"a worker cannot import xtc. {INSTALL}") from error
    except CancelledError as error:
        if stalls or client.status != "running":
            stopped = "the cluster's scheduler has stopped. Start it, and run again."
            raise XtcError(stalls[0] if stalls else stopped) from error
        raise WorkersChanged from error
    finally:
        over.set()


def _watch(client: Any, older: set, limit: float, over: threading.Event, stalls: list[str]) -> None:
    """Cancels the call's futures once nothing has moved for too long."""
    from distributed import Future

    before, idle, step = None, 0.0, limit / 60
    with suppress(Exception):  # a scheduler that is gone cancels every future itself
        while not over.wait(step):
            workers = client.scheduler_info(n_workers=-1)["workers"]
            counts = [worker["metrics"]["task_counts"] for worker in workers.values()]
            states = dict(client.futures).items()
            keys = {key for key, state in states if state.status in ("pending", "lost")} - older
            is_still = keys and (keys, counts) == before
            is_still = is_still and not any(count.get("executing") for count in counts)
            before, idle = (keys, counts), idle + step if is_still else 0.0
            paused = [address for address, w in workers.items() if w["status"] == "paused"]
            if (paused and idle > limit / 4) or (not workers and idle > limit):
                stalls.append(PAUSED.format(paused[0]) if paused else NO_WORKER.format(limit))
                client.cancel([Future(key, client) for key in keys])
