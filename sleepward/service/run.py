"""Wires the service together, and runs it until it is told to stop."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from ingest.broker_address import BrokerAddress
from ingest.consumer import Consumer
from ingest.embedded_broker import EmbeddedBroker
from sleepward.notify import notices, senders
from sleepward.service import listeners
from sleepward.service.courier import deliver
from sleepward.service.home import Home, scoring_of
from sleepward.service.status import Status
from sleepward.service.worker import Worker
from sleepward.settings import Address, Settings, reveal
from sleepward.web.app import create_app
from sleepward.web.server import serving
from storage import influx_schema
from storage.journal import Journal, sole_service
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

Task = Callable[[], Coroutine[Any, Any, None]]


class Running(NamedTuple):
    home: Home
    broker: BrokerAddress
    url: str


def run(
    settings: Settings, when_ready: Callable[[Running], Awaitable[None]], *, simulated: bool = False
) -> None:
    """Returns after SIGINT or SIGTERM. `when_ready` starts once the service is subscribed."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    for package in ("sleepward", "ingest"):
        logging.getLogger(package).setLevel(logging.INFO)
    # Their messages can quote a URL with its secret, and ours say what went wrong.
    for library in ("apprise", "mqtt"):
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
    try:
        asyncio.run(_until_signalled(_serve(settings, when_ready, simulated)))
    except ExceptionGroup as group:
        if isinstance(group.exceptions[0], InputError):
            raise group.exceptions[0] from None
        raise


async def _until_signalled(work: Coroutine[Any, Any, None]) -> None:
    task = asyncio.create_task(work)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN or number != signal.SIGHUP:
            # A second signal must not interrupt the clean-up that the first began.
            asyncio.get_running_loop().add_signal_handler(
                number, lambda: task.cancelling() or task.cancel()
            )
    await asyncio.wait([task])
    if not task.cancelled():
        task.result()


async def _serve(
    settings: Settings, when_ready: Callable[[Running], Awaitable[None]], simulated: bool
) -> None:
    listeners.check_closed_by_default(settings)
    for site in ("", *settings.sites):
        scoring_of(settings, site)
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(Journal(settings.data, create=True))
        stack.enter_context(sole_service(settings.data))
        home, status = Home(journal, settings), Status(journal)
        worker = Worker(home, status)
        tasks: list[Task] = [worker.keep_time, *await _couriers(stack, home, status)]
        http = stack.enter_context(listeners.bind(settings.http, "--http"))
        broker = await _broker(stack, settings, tasks)
        home.share_settings()
        home.clock.run(listening=False)
        subscribed = asyncio.Event()

        def on_connection(problem: str | None) -> None:
            status.report("broker", problem)
            home.clock.run(listening=status.is_ready)
            if problem is None:
                subscribed.set()

        consumer = Consumer(
            broker,
            settings.mqtt_client_id,
            worker.store,
            on_connection,
            try_mqtt5=bool(settings.mqtt),
        )
        publish = partial(senders.publish_all, consumer)
        tasks += [consumer.run, partial(deliver, home, status, notices.MQTT_CHANNEL, publish, 200)]
        app = create_app(home, status, broker, simulated)
        await stack.enter_async_context(serving(app, http))
        address = listeners.reachable(Address(settings.http.host, http.getsockname()[1]))
        async with asyncio.TaskGroup() as group:
            for task in tasks:
                group.create_task(task())
            await subscribed.wait()
            await when_ready(Running(home, broker, f"http://{address}/"))


async def _broker(stack: AsyncExitStack, settings: Settings, tasks: list[Task]) -> BrokerAddress:
    if settings.mqtt:
        return listeners.broker_of(settings)
    address = await listeners.freed_address(settings.mqtt_listen, "--mqtt-listen")
    listen = listeners.embedded_broker_at(address, settings)
    broker = EmbeddedBroker(settings.data / "broker", listen, settings.nats_server)
    await stack.enter_async_context(broker)
    tasks.append(broker.supervise)
    return listeners.embedded_broker_at(listeners.reachable(address), settings)


async def _couriers(stack: AsyncExitStack, home: Home, status: Status) -> list[Task]:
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
