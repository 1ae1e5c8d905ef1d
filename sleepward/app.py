"""Wires the service together, and runs it until it is told to stop."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import partial
from typing import NamedTuple

from ingest.admission import AdmissionControl
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.consumer import consume
from ingest.service import ingest
from ingest.sources.inbox import Inbox
from ingest.sources.merge import merge
from sleepward.broker.probe import Probe
from sleepward.broker.session_watch import SessionWatch
from sleepward.broker.sources import after_sources, check_sources, open_sources
from sleepward.broker.startup import start_broker
from sleepward.jobs.health_checks import HealthChecks
from sleepward.jobs.liveness import can_alert, notify_systemd, send_heartbeats
from sleepward.jobs.scheduler import Scheduler
from sleepward.processing.processor import Processor
from sleepward.runtime.context import Context, scoring_of
from sleepward.runtime.status import Status
from sleepward.runtime.tasks import Task, run_concurrently, run_until_signalled
from sleepward.settings import Settings
from sleepward.sinks.mqtt_status import StatusPublisher
from sleepward.sinks.startup import relay_to_broker, start_relays
from sleepward.web.app import create_app
from sleepward.web.server import open_listener, serving
from storage.service_journal import service_journal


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
    check_sources(settings)
    async with AsyncExitStack() as stack:
        journal = stack.enter_context(service_journal(settings.data))
        context, status = Context(journal, settings), Status(journal)
        processor = Processor(context, status)
        stack.callback(processor.save_memory)
        tasks: list[Task] = [Scheduler(processor).run, HealthChecks(context, status).run]
        tasks += await start_relays(stack, context, status)
        http = stack.enter_context(open_listener(context))
        broker, broker_tasks = await start_broker(stack, context, status)
        context.share_settings()
        context.clock.run(listening=False)
        subscribed, probe = asyncio.Event(), Probe(context, status, broker)
        session = SessionWatch(context, status, "broker")

        def on_connection(problem: str | None) -> None:
            status.report("broker", problem)
            session.on_connection(problem)
            context.clock.run(listening=status.is_ready)
            probe.on_connection()
            if problem is None:
                subscribed.set()

        own = consume(
            broker,
            settings.mqtt_client_id,
            on_connection,
            on_event=session.on_event,
            batch_seconds=settings.commit_seconds,
        )
        inbox = Inbox()
        foreign = open_sources(settings, context, status, broker)
        source = merge(
            after_sources(probe.watch(session.around(own)), status), inbox.consume(), *foreign
        )
        tasks.append(partial(ingest, source, AdmissionControl(), processor))
        tasks.append(partial(relay_to_broker, context, status, broker))
        tasks += [
            probe.run,
            StatusPublisher(settings, status, broker).run,
            partial(notify_systemd, status),
        ]
        tasks.append(partial(send_heartbeats, settings, partial(can_alert, status), status))
        app = create_app(context, status, broker, simulated, inbox=inbox)
        url = await stack.enter_async_context(serving(app, http, settings))

        async def announce() -> None:
            await subscribed.wait()
            await when_ready(Running(context, broker, url))

        await run_concurrently([*tasks, *broker_tasks, announce])
