"""Wires the service together, and runs it until it is told to stop."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.consumer import Consumer
from sleepward.broker.startup import start_broker
from sleepward.jobs.scheduler import Worker
from sleepward.processing.stream_cache import checkpoint_cached
from sleepward.runtime.context import Context, scoring_of
from sleepward.runtime.status import Status
from sleepward.runtime.tasks import Task, run_concurrently, run_until_signalled
from sleepward.settings import Settings
from sleepward.sinks.startup import publish, start_relays
from sleepward.web.app import create_app
from sleepward.web.server import open_listener, serving
from storage.journal import Journal, sole_service


class Running(NamedTuple):
    context: Context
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
        context, status = Context(journal, settings), Status(journal)
        worker = Worker(context, status)
        stack.callback(checkpoint_cached, context)
        tasks: list[Task] = [worker.keep_time, *await start_relays(stack, context, status)]
        http = stack.enter_context(open_listener(context))
        broker, broker_tasks = await start_broker(stack, context, status)
        context.share_settings()
        context.clock.run(listening=False)
        subscribed = asyncio.Event()

        def on_connection(problem: str | None) -> None:
            status.report("broker", problem)
            context.clock.run(listening=status.is_ready)
            if problem is None:
                subscribed.set()

        consumer = Consumer(
            broker,
            settings.mqtt_client_id,
            worker.store,
            on_connection,
            try_mqtt5=bool(settings.mqtt),
        )
        tasks += [consumer.run, partial(publish, context, status, broker)]
        app = create_app(context, status, broker, simulated)
        url = await stack.enter_async_context(serving(app, http, settings))

        async def announce() -> None:
            await subscribed.wait()
            await when_ready(Running(context, broker, url))

        await run_concurrently([*tasks, *broker_tasks, announce])
