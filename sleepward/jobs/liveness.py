"""Signs of life, so that something outside notices when the service has died or hangs."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable

from sleepward.runtime.status import Status
from sleepward.runtime.writer import HANGS
from sleepward.settings import Settings, reveal

PART = "heartbeat"
_TIMEOUT_SECONDS = 15
_LOOK_SECONDS = 1.0


async def send_heartbeats(settings: Settings, is_well: Callable[[], bool], status: Status) -> None:
    """Requests `heartbeat_url` while `is_well`. The site's monitor alarms at a silence."""
    while url := reveal(settings.heartbeat_url):
        if is_well():
            status.report(PART, await _request(url))
            await asyncio.sleep(settings.heartbeat_seconds)
        else:
            await asyncio.sleep(_LOOK_SECONDS)


def can_alert(status: Status) -> bool:
    """It receives and stores, and no notification target is failing."""
    failing = (part for part, problem in dict(status.problems).items() if problem)
    return status.is_ready and not any(map(is_target, failing))


def is_target(part: str) -> bool:
    return part.startswith("notify:") and part.count(":") == 1


async def _request(url: str) -> str | None:
    import aiohttp  # slow to import

    timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
    try:
        # A redirect to a login page would pass for a heartbeat that was heard.
        async with aiohttp.request("GET", url, timeout=timeout, allow_redirects=False) as response:
            return None if response.status < 300 else f"heartbeat_url answered {response.status}"
    except (aiohttp.ClientError, OSError, ValueError) as error:  # its text may quote the URL
        return f"heartbeat_url cannot be reached ({type(error).__name__})"


async def notify_systemd(status: Status) -> None:
    """Says that the service has started, then feeds the watchdog unless the journal hangs.

    A restart does not mend any other problem, and would take the ward page down.
    """
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    address = f"\0{address[1:]}" if address.startswith("@") else address
    period = int(os.environ.get("WATCHDOG_USEC", "0")) / 4e6
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)

        def say(message: bytes) -> None:
            with contextlib.suppress(OSError):
                sock.sendto(message, address)

        say(b"READY=1")
        while period:
            if status.problems["journal"] != HANGS:
                say(b"WATCHDOG=1")
            await asyncio.sleep(period)
