"""How a run tells of its progress."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """Is told how the work goes, and shows nothing. A subclass may draw it."""

    def expect(self, count: int) -> None:
        """So many more variables are to be fitted."""

    @contextmanager
    def variable(self, label: str) -> Iterator[None]:
        """Around the search and the fit of one."""
        yield

    def note(self, status: str) -> None:
        """Work of unknown length has begun."""

    def iterations(self, max_iter: int, tol: float) -> Callable[[int, float], None]:
        """A run has begun. Returns what to call with each iteration and its change."""
        return lambda iteration, change: None

    def blocks(self, stage: str, total: int) -> Callable[[int], None]:
        """A pass over blocks has begun. Returns what to call with each count of finished ones."""
        return lambda count: None
