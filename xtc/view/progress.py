"""The progress bar."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Display

from xtc.errors import printable
from xtc.system.progress import Progress

TREND = 10  # iterations over which the pace and the fall of the change are judged


class _Bar(Progress):
    def __init__(self, bar: Display, label: str):
        self.bar, self.task = bar, bar.add_task(printable(label), total=None, status="reading")

    def note(self, status: str) -> None:
        self.bar.reset(self.task, status=status)

    def blocks(self, stage: str, total: int) -> Callable[[int], None]:
        started, done = time.monotonic(), 0
        self.bar.update(self.task, completed=0, total=total, status=stage)

        def advance(count: int) -> None:
            nonlocal done
            done += count
            left = timedelta(seconds=round((time.monotonic() - started) * (total - done) / done))
            status = f"{stage}: block {done:,}/{total:,}  {left} left"
            self.bar.update(self.task, completed=done, status=status)

        return advance

    def iterations(self, max_iter: int, tol: float) -> Callable[[int, float], None]:
        times: list[float] = []
        changes: list[float] = []

        def advance(iteration: int, change: float) -> None:
            times.append(time.monotonic())
            changes.append(change)
            left = iterations_left(changes, max_iter, tol)
            recent = times[-TREND:]
            pace = (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
            remaining = timedelta(seconds=round(left * pace)) if pace or not left else "?"
            status = f"iteration {iteration}/{max_iter}  change {change:.1e}  {remaining} left"
            self.bar.update(self.task, completed=iteration, total=iteration + left, status=status)

        return advance


@contextmanager
def progress_bar(label: str, shown: bool | None) -> Iterator[Progress]:
    """`shown=None` draws only for a person."""
    console = Console(stderr=True)
    if shown is None:
        shown = console.is_jupyter or bool(sys.stderr and sys.stderr.isatty())
    if not shown:
        yield Progress()
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TextColumn("{task.fields[status]}"),
    )
    with Display(*columns, console=console, redirect_stdout=False) as bar:
        yield _Bar(bar, label)


def iterations_left(changes: Sequence[float], max_iter: int, tol: float) -> int:
    """Until the limit, or sooner if the change goes on falling as it has."""
    allowed, span = max_iter - len(changes), min(len(changes) - 1, TREND)
    if changes[-1] < tol:
        return 0
    if not tol or changes[-1] >= changes[-1 - span]:
        return allowed
    rate = math.log(changes[-1] / changes[-1 - span]) / span
    return min(math.ceil(math.log(tol / changes[-1]) / rate), allowed)
