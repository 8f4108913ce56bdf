"""The progress bar."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

TREND = 10  # iterations over which the pace and the fall of the change are judged


@contextmanager
def progress_bar(
    label: str, max_iter: int, tol: float, shown: bool | None
) -> Iterator[Callable[[int, float], None]]:
    """Yields a function to call after each iteration. `shown=None` draws only for a person."""
    console = Console(stderr=True)
    if not (console.is_jupyter or (sys.stderr and sys.stderr.isatty()) if shown is None else shown):
        yield lambda iteration, change: None
        return
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TextColumn("{task.fields[status]}"),
    )
    with Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None, status="reading")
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
            bar.update(task, completed=iteration, total=iteration + left, status=status)

        yield advance


def iterations_left(changes: Sequence[float], max_iter: int, tol: float) -> int:
    """Until the limit, or sooner if the change goes on falling as it has."""
    allowed = max_iter - len(changes)
    if changes[-1] < tol:
        return 0
    if not tol or len(changes) <= TREND or changes[-1] >= changes[-1 - TREND]:
        return allowed
    rate = math.log(changes[-1] / changes[-1 - TREND]) / TREND
    return min(math.ceil(math.log(tol / changes[-1]) / rate), allowed)
