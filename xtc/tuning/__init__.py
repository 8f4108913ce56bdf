"""Running a method, and judging it on cells that were hidden from it."""
