"""Sets up a courier for each receiver outside: notification targets and InfluxDB."""

from contextlib import AsyncExitStack
from functools import partial
from itertools import chain

from sleepward.notify import notices, senders
from sleepward.service.courier import deliver
from sleepward.service.home import Home
from sleepward.service.status import Status
from sleepward.service.tasks import Task
from sleepward.settings import reveal
from storage import influx_schema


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
        tasks.append(
            partial(
                deliver,
                home,
                status,
                influx_schema.CHANNEL,
                lambda batches: writer.write(chain.from_iterable(batches)),
                1000,
            )
        )
    return tasks
