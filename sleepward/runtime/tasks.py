"""Runs the service's tasks concurrently, and stops them all."""

import asyncio
import logging
import signal
from collections.abc import Callable, Coroutine, Iterable
from typing import Any

Task = Callable[[], Coroutine[Any, Any, None]]

_CANCEL_AGAIN_SECONDS = 1.0


def run_until_signalled(work: Task) -> None:
    """Sets up the log. Returns after SIGINT or SIGTERM."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("sleepward", "ingest"):
        logging.getLogger(package).setLevel(logging.INFO)
    # Their messages can quote a URL with its secret, and ours say what went wrong.
    for library in ("apprise", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    asyncio.run(_until_signalled(work))


async def _until_signalled(work: Task) -> None:
    task = asyncio.create_task(work())
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:
            # A second signal must not interrupt the clean-up that the first began.
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


async def run_concurrently(parts: Iterable[Task]) -> None:
    """Runs until all have returned, one raises, or it is cancelled. None outlives it.

    A TaskGroup cancels only once, and a cancellation can be lost: Python 3.11's `wait_for` drops
    one that comes together with its result, and aiomqtt's exit may raise an error in its place.
    """
    tasks = [asyncio.create_task(part()) for part in parts]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        for task in done:
            task.result()
    finally:
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_SECONDS)
