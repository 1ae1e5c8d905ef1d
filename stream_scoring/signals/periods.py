"""Splits a call's steps where a subject enters a new period of the clock."""

from collections.abc import Iterator

from stream_scoring.operators import Ints


def pieces(first_step: Ints, length: int, period: int) -> Iterator[tuple[int, int]]:
    """Ranges of columns, at least one, within which no subject enters a new period."""
    start = 0
    while True:
        end = min(length, start + period - int(((first_step + start) % period).max(initial=0)))
        yield start, end
        if end == length:
            return
        start = end
