"""Sharing the journal with a running service."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from sleepward.runtime.context import Context, WriteTransaction

_LEAST_PAUSE_SECONDS = 0.03


@contextmanager
def time_slice(context: Context) -> Iterator[WriteTransaction]:
    """A short transaction, and then a pause at least as long."""
    with context.write() as tx:
        began = time.monotonic()
        yield tx
    # A waiting service only polls for the lock, and would never find it free without this.
    time.sleep(max(_LEAST_PAUSE_SECONDS, time.monotonic() - began))
