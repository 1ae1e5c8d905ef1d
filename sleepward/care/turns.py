"""Sharing the journal with a running service."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from sleepward.service.home import Change, Home

_LEAST_PAUSE_SECONDS = 0.03


@contextmanager
def turn(home: Home) -> Iterator[Change]:
    """A short transaction, and then a pause at least as long."""
    with home.change() as change:
        began = time.monotonic()
        yield change
    # A waiting service only polls for the lock, and would never find it free without this.
    time.sleep(max(_LEAST_PAUSE_SECONDS, time.monotonic() - began))
