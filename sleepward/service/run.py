"""Wires the service together, and runs it until it is told to stop."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from ingest.broker_address import BrokerAddress
from ingest.consumer import Consumer
from sleepward.service.broker import start_broker
from sleepward.service.home import Home, scoring_of
from sleepward.service.outlets import couriers, publish
from sleepward.service.status import Status
from sleepward.service.streams import save_kept
from sleepward.service.tasks import Task, run_until_signalled, side_by_side
from sleepward.service.worker import Worker
from sleepward.settings import Settings
from sleepward.web.app import create_app
from sleepward.web.server import open_listener, serving
from storage.journal import Journal, sole_service


class Running(NamedTuple):
    home: Home
    broker: BrokerAddress
    url: str


def run(
    settings: Settings, when_ready: Callable[[Running], Awaitable[None]], *, simulated: bool = False
) -> None:
    """Returns after SIGINT or SIGTERM. `when_ready` starts once the service is subscribed."""
    run_until_signalled(partial(_serve, settings, when_ready, simulated))


async def _serve(
    settings: Settings, when_ready: Callable[[Running], Awaitable[None]], simulated: bool
) -> None:
    for site in ("", *settings.sites):
        scoring_of(settings, site)
    async with AsyncExitStack() as stack:
        stack.enter_context(sole_service(settings.data))  # first, since opening may migrate
        journal = stack.enter_context(Journal(settings.data, create=True))
        home, status = Home(journal, settings), Status(journal)
        worker = Worker(home, status)
        stack.callback(save_kept, home)
        tasks: list[Task] = [worker.keep_time, *await couriers(stack, home, status)]
        http = stack.enter_context(open_listener(home))
        broker, broker_tasks = await start_broker(stack, home, status)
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
        tasks += [consumer.run, partial(publish, home, status, broker)]
        app = create_app(home, status, broker, simulated)
        url = await stack.enter_async_context(serving(app, http, settings))

        async def announce() -> None:
            await subscribed.wait()
            await when_ready(Running(home, broker, url))

        await side_by_side([*tasks, *broker_tasks, announce])
