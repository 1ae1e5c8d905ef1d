"""The broker that the service listens to: the site's own, or the embedded one."""

from contextlib import AsyncExitStack

from ingest.broker_address import BrokerAddress
from ingest.embedded_broker import EmbeddedBroker
from sleepward.service.home import Home
from sleepward.service.listeners import freed_address, reachable
from sleepward.service.status import Status
from sleepward.service.tasks import Task
from sleepward.settings import Address, Settings, reveal
from stream_scoring.errors import InputError


async def start_broker(
    stack: AsyncExitStack, home: Home, status: Status
) -> tuple[BrokerAddress, list[Task]]:
    """Where the service connects, and what must run for as long as it does."""
    settings = home.settings
    if settings.mqtt:
        return broker_of(settings), []
    if not (settings.mqtt_listen.is_loopback or settings.mqtt_password):
        raise InputError(
            f"mqtt_listen {settings.mqtt_listen} is not on loopback, so set mqtt_password"
        )
    address = await freed_address(settings.mqtt_listen, "--mqtt-listen")
    listen = embedded_broker_at(address, settings)
    broker = EmbeddedBroker(
        settings.data / "broker", listen, settings.nats_server, client_id=settings.mqtt_client_id
    )
    await stack.enter_async_context(broker)
    return embedded_broker_at(reachable(address), settings), [broker.supervise]


def embedded_broker_at(address: Address, settings: Settings) -> BrokerAddress:
    password = reveal(settings.mqtt_password)
    username = (settings.mqtt_username or "sleepward") if password else None
    return BrokerAddress(address.host, address.port, username, password)


def broker_of(settings: Settings) -> BrokerAddress:
    """The site's own broker, or else the embedded one."""
    if not settings.mqtt:
        return embedded_broker_at(reachable(settings.mqtt_listen), settings)
    return BrokerAddress.from_url(
        settings.mqtt.get_secret_value(),
        settings.mqtt_username,
        reveal(settings.mqtt_password),
        settings.mqtt_ca_file,
    )
