"""Connects the sources in the settings to their brokers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from ingest.mqtt.address import BrokerAddress
from ingest.service import Source
from ingest.sources.foreign import ForeignSource
from sleepward.runtime.status import Status
from sleepward.settings import Settings, reveal
from sleepward.settings.sources import SourceSettings
from stream_scoring.errors import InputError


def check_sources(settings: Settings) -> None:
    """Raises InputError for a bad decoder, key, URL or certificate."""
    for name, source in settings.sources.items():
        with naming_source(name):
            ForeignSource(name, source, lambda _: None)
            _own_broker(source)


def open_sources(
    settings: Settings,
    status: Status,
    broker: BrokerAddress,
    is_wanted: Callable[[str], bool] = lambda _site: True,
) -> list[Source]:
    """Each has a session of its own, so that no fault or flood of one holds up another."""
    return [
        ForeignSource(name, source, partial(status.report, f"source:{name}")).consume(
            _own_broker(source) or broker, client_id_prefix(settings) + name
        )
        for name, source in settings.sources.items()
        if is_wanted(source.site)
    ]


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
    return BrokerAddress.from_url(url, source.username, reveal(source.password), *files)
