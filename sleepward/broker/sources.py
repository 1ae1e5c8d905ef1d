"""Connects the sources in the settings to their brokers."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import replace
from functools import partial

from ingest.mqtt.address import BrokerAddress
from ingest.service import Source
from ingest.sources.foreign import ForeignSource
from sleepward.broker.source_watch import SourceWatch
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.settings import Settings, reveal
from sleepward.settings.sources import SourceSettings
from stream_scoring.errors import InputError

_STARTING = "starting"
_START_SECONDS = 10  # a source whose broker hangs must not keep the rest waiting


def check_sources(settings: Settings) -> None:
    """Raises InputError for a bad decoder, key, URL or certificate."""
    for name, source in settings.sources.items():
        with naming_source(name):
            ForeignSource(name, source, lambda _: None)
            _own_broker(source)


def open_sources(
    settings: Settings,
    context: Context,
    status: Status,
    broker: BrokerAddress,
    is_wanted: Callable[[str], bool] = lambda _site: True,
) -> list[Source]:
    """Each has a session of its own, so that no fault or flood of one holds up another."""
    sources, prefix = [], client_id_prefix(settings)
    for name, source in settings.sources.items():
        if is_wanted(source.site):
            status.problems[part := f"source:{name}"] = _STARTING
            foreign = ForeignSource(name, source, partial(status.report, part))
            watch = SourceWatch(context, status, name, source)
            messages = foreign.consume(
                _own_broker(source) or broker, prefix + name, watch.on_connection, watch.on_event
            )
            sources.append(watch.around(messages))
    return sources


async def after_sources(own: Source, status: Status) -> Source:
    """Starts `own` last, so that the service is ready only once the sources have subscribed."""
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline and any(  # noqa: ASYNC110
        part.startswith("source:") and text == _STARTING
        for part, text in dict(status.problems).items()
    ):
        await asyncio.sleep(0.02)
    async with aclosing(own):
        async for batch in own:
            yield batch


def client_id_prefix(settings: Settings) -> str:
    return f"{settings.mqtt_client_id}-source-"


def gateway_topics(settings: Settings, site: str | None) -> list[str]:
    """Where gateways may publish on the service's broker, for one site or for all."""
    here = (each for each in settings.sources.values() if not each.broker)
    return [topic for each in here if site in (None, each.site) for topic in each.gateway_topics]


@contextmanager
def naming_source(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        # BrokerAddress names the settings of the service's own broker.
        reason = str(error).replace("mqtt_", "").replace("mqtt: ", "broker: ")
        raise InputError(f"sources.{name}: {reason}") from None


def _own_broker(source: SourceSettings) -> BrokerAddress | None:
    if not (url := reveal(source.broker)):
        return None
    files = source.ca_file, source.client_cert, source.client_key
    address = BrokerAddress.from_url(url, source.username, reveal(source.password), *files)
    return replace(address, version=source.version)
