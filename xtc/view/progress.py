"""The progress bar."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Display

from xtc.errors import printable
from xtc.system.progress import Progress

TREND = 10  # iterations over which the pace and the fall of the change are judged


# How far through a variable each stage starts, roughly. One that is not listed moves nothing.
STARTS = {
    "surveying": 0.02,
    "sampling blocks": 0.08,
    "fitting the hold-out": 0.1,
    "trying models": 0.12,
    "trying settings": 0.2,
    "trying spectra and trees": 0.35,
    "confirming the choice": 0.55,
    "filling": 0.65,
}
FITTING = 0.95  # of the bar. The rest is for writing.
REDRAWS = 4  # in a second


class _Bar(Progress):
    """It never goes back, and is full only when the call is over. Each time left is its stage's."""

    def __init__(self, bar: Display):
        self.bar, self.task = bar, bar.add_task("", total=1.0, status="reading")
        self.floor = self.shown = 0.0  # where the present variable started, and the bar is
        self.waiting = 0  # variables, with the present one

    def expect(self, count: int) -> None:
        self.waiting += count

    @contextmanager
    def variable(self, label: str) -> Iterator[None]:
        self.floor, self.waiting = self.shown, max(self.waiting, 1)
        self.bar.update(self.task, description=printable(label), status="starting")
        yield
        self._show(1.0, "finishing")
        self.waiting -= 1
        self.bar.update(self.task, description="")

    def note(self, status: str) -> None:
        self._show(STARTS.get(status, 0), status)

    def blocks(self, stage: str, total: int) -> Callable[[int], None]:
        started, done, first = time.monotonic(), 0, self._share
        reach = 1 - first if stage == "filling" else 0.05 * (1 - first)
        self._show(first, stage)

        def advance(count: int) -> None:
            nonlocal done
            done += count
            left = _time_left((time.monotonic() - started) * (total - done) / done)
            self._show(first + reach * done / total, f"{stage}: block {done:,}/{total:,}{left}")

        return advance

    def iterations(self, max_iter: int, tol: float) -> Callable[[int, float], None]:
        times, changes, first = list[float](), list[float](), self._share

        def advance(iteration: int, change: float) -> None:
            times.append(time.monotonic())
            changes.append(change)
            left, recent = iterations_left(changes, max_iter, tol), times[-TREND:]
            seconds = left * (recent[-1] - recent[0]) / max(len(recent) - 1, 1)
            status = f"filling: iteration {iteration}/{max_iter}{_time_left(seconds)}"
            # Another fit of a blend may follow.
            self._show(first + 0.8 * (1 - first) * iteration / (iteration + left), status)

        return advance

    @property
    def _span(self) -> float:
        return (FITTING - self.floor) / max(self.waiting, 1)

    @property
    def _share(self) -> float:
        """Of the present variable."""
        return (self.shown - self.floor) / max(self._span, 1e-9)

    def _show(self, share: float, status: str) -> None:
        self.shown = max(self.shown, self.floor + share * self._span)
        self.bar.update(self.task, completed=self.shown, status=status)


def _time_left(seconds: float) -> str:
    return f", {timedelta(seconds=round(seconds))} left" * (seconds >= 1)


@contextmanager
def progress_bar(shown: bool | None) -> Iterator[Progress]:
    """One for a whole call. `shown=None` draws only for a person."""
    console = Console(stderr=True)
    if shown is None:
        shown = console.is_jupyter or bool(sys.stderr and sys.stderr.isatty())
    if not shown:
        yield Progress()
        return
    columns = (
        BarColumn(bar_width=20),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        TextColumn("{task.fields[status]}", markup=False),
    )
    bar = Display(*columns, console=console, redirect_stdout=False, refresh_per_second=REDRAWS)
    progress = _Bar(bar)
    bar.start()
    try:
        yield progress
    except BaseException:  # whose message takes the bar's place
        bar.live.transient = True
        bar.live.stop()
        raise
    bar.update(progress.task, completed=1.0, status="done")
    bar.stop()


def iterations_left(changes: Sequence[float], max_iter: int, tol: float) -> int:
    """Until the limit, or sooner if the change goes on falling as it has."""
    allowed, span = max_iter - len(changes), min(len(changes) - 1, TREND)
    if changes[-1] < tol:
        return 0
    if not tol or changes[-1] >= changes[-1 - span]:
        return allowed
    rate = math.log(changes[-1] / changes[-1 - span]) / span
    return min(math.ceil(math.log(tol / changes[-1]) / rate), allowed)
