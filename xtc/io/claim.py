"""One run at a time in a folder, on any store that can create a file exclusively.

Claims are numbered files, and the highest holds. Its owner keeps rewriting it, so a claim that
stands still was left by a run that died, and the next number can be taken.
"""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from xtc.errors import XtcError
from xtc.system.location import Location

HEARTBEAT, SILENCE = 3.0, 30.0  # seconds
PREFIX = "claim-"


class Claim:
    def __init__(self, folder: Location, output: Location):
        self.folder, self.output = folder, output
        self._owner = {"host": socket.gethostname(), "pid": os.getpid()}
        self._owner["started"] = psutil.Process().create_time()
        latest = self._latest()
        if latest and self._is_alive(folder / f"{PREFIX}{latest}"):
            raise self._taken()
        self.number = latest + 1
        self.file = folder / f"{PREFIX}{self.number}"
        try:
            self.file.create(self._beat())
        except FileExistsError:
            raise self._taken() from None
        except OSError:
            self.file.remove()
            raise
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._keep_alive, daemon=True)
        self._heart.start()

    def check(self) -> None:
        """A run that was frozen for long may have been given up for dead."""
        if self._latest() != self.number or self._released.is_set():
            raise self._taken()

    def release(self) -> None:
        self._released.set()
        self._heart.join()
        for number in self._numbers():
            if number <= self.number:
                (self.folder / f"{PREFIX}{number}").remove()

    def _numbers(self) -> list[int]:
        names = (entry.name for entry in self.folder.children())
        return sorted(int(name.removeprefix(PREFIX)) for name in names if name.startswith(PREFIX))

    def _latest(self) -> int:
        return max(self._numbers(), default=0)

    def _beat(self) -> bytes:
        return json.dumps(self._owner | {"time": time.time()}).encode()

    def _keep_alive(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):  # a full disk is for the run itself to report
                if self._latest() == self.number:
                    self.file.write(self._beat())
                else:
                    self._released.set()

    def _is_alive(self, file: Location) -> bool:
        """Clocks differ between machines, so only a change in the file counts."""
        try:
            first = file.read()
            with suppress(ValueError):  # unless it was killed as it wrote
                if (owner := json.loads(first))["host"] == self._owner["host"]:
                    return _is_running(owner)
            deadline = time.monotonic() + (SILENCE if first else 2 * HEARTBEAT)
            while time.monotonic() < deadline:
                time.sleep(HEARTBEAT / 3)
                if file.read() != first:
                    return True
        except FileNotFoundError:
            pass
        return False

    def _taken(self) -> XtcError:
        return XtcError(
            f"another run is writing {self.output}. Wait for it to end, or choose another output."
        )


def _is_running(owner: dict[str, Any]) -> bool:
    try:
        process = psutil.Process(owner["pid"])
        is_same = abs(process.create_time() - owner["started"]) < 2  # process ids are reused
        return is_same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
