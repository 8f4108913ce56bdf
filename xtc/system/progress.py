"""How a run tells of its progress."""

from collections.abc import Callable


class Progress:
    """Is told how the work goes, and shows nothing. A subclass may draw it."""

    def note(self, status: str) -> None:
        """Work of unknown length has begun."""

    def iterations(self, max_iter: int, tol: float) -> Callable[[int, float], None]:
        """A run has begun. Returns what to call with each iteration and its change."""
        return lambda iteration, change: None

    def blocks(self, stage: str, total: int) -> Callable[[int], None]:
        """A pass over blocks has begun. Returns what to call with each count of finished ones."""
        return lambda count: None
