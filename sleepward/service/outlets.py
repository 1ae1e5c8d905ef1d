"""Sets up a courier for each receiver outside: notification targets and InfluxDB."""

import asyncio
import zlib
from contextlib import AsyncExitStack
from functools import partial
from typing import Any

from sleepward.notify import notices, senders
from sleepward.service.courier import deliver
from sleepward.service.home import Home
from sleepward.service.status import Status
from sleepward.service.tasks import Task
from sleepward.settings import reveal
from storage import influx_schema
from storage.outbox import Refusal


async def couriers(stack: AsyncExitStack, home: Home, status: Status) -> list[Task]:
    settings, tasks = home.settings, list[Task]()
    for target in settings.notify:
        send = partial(senders.send_if_current, home, senders.sender_for(target))
        tasks.append(partial(deliver, home, status, notices.channel_of(target), send))
    if url := reveal(settings.influx):
        from storage.influx_writer import InfluxWriter  # slow to import, and optional

        login = settings.influx_username, reveal(settings.influx_password)
        writer = await stack.enter_async_context(
            InfluxWriter(url, settings.influx_database, *login)
        )

        async def write(payloads: list[Any]) -> list[Refusal]:
            return await writer.write_lines(await asyncio.to_thread(_lines_of, payloads))

        tasks.append(partial(deliver, home, status, influx_schema.CHANNEL, write, 1000))
    return tasks


def _lines_of(payloads: list[Any]) -> bytes:
    """A payload is zlib-compressed lines, or a list of points."""
    from storage.line_protocol import encode  # slow to import

    return b"\n".join(
        zlib.decompress(payload).rstrip(b"\n")
        if isinstance(payload, bytes)
        else "\n".join(encode(payload)).encode()
        for payload in payloads
    )
