"""The broker that the service listens to: the site's own, or the embedded one."""

import logging
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

from ingest.broker import config
from ingest.broker.certificate import CertificateFiles
from ingest.broker.embedded import EmbeddedBroker
from ingest.broker.process import end_leftover
from ingest.mqtt.address import BrokerAddress
from sleepward.broker.authenticator import JournalAuthenticator
from sleepward.runtime.context import Context
from sleepward.runtime.listeners import freed_address, reachable
from sleepward.runtime.status import Status
from sleepward.runtime.tasks import Task
from sleepward.settings import Address, Settings, reveal
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)

_THROTTLED = (
    "logins were refused after too many wrong passwords; broker/nats-server.log has the address"
)


async def start_broker(
    stack: AsyncExitStack, context: Context, status: Status
) -> tuple[BrokerAddress, list[Task]]:
    """Where the service connects, and what must run for as long as it does."""
    settings, folder = context.settings, _folder(context.settings)
    await end_leftover(folder)
    if settings.mqtt:
        return _sites_broker(settings), []
    on_throttled = partial(status.report, "mqtt_logins", _THROTTLED, for_seconds=600)
    authenticator = JournalAuthenticator(context.journal, settings, on_throttled)
    options = _options(settings)
    if not settings.mqtt_listen.is_loopback:
        if not authenticator.is_locked():
            raise InputError(
                f"mqtt_listen {settings.mqtt_listen} is not on loopback, so set mqtt_password"
                " or run `sleepward credentials add` first"
            )
        if not options.certificate:
            logger.warning("MQTT crosses the network unencrypted; set mqtt_tls_cert for TLS")
    address = await freed_address(settings.mqtt_listen, "--mqtt-listen")
    try:
        own = config.new_local_access(folder, *reachable(address), tls=bool(options.certificate))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    stack.callback(config.forget_local_access, folder)
    broker = EmbeddedBroker(
        folder,
        replace(own, host=address.host),
        settings.nats_server,
        client_id=settings.mqtt_client_id,
        options=options,
        authenticator=authenticator,
        report=status.report,
    )
    await stack.enter_async_context(broker)
    return own, [broker.supervise]


def broker_of(settings: Settings) -> BrokerAddress:
    """Where a command publishes: the site's own broker, or else the embedded one.

    Whoever can read the running service's data folder needs no other login.
    """
    local = config.local_access(_folder(settings))
    if settings.mqtt:
        given = _sites_broker(settings)
        is_here = local and (given.host == local.host or Address(given.host, 0).is_loopback)
        if local and is_here and given.port == local.port and not given.username:
            return local
        return given
    if local:
        return local
    password = reveal(settings.mqtt_password)
    username = (settings.mqtt_username or "sleepward") if password else None
    address = reachable(settings.mqtt_listen)
    return BrokerAddress(*address, username, password, pinned=settings.mqtt_tls_cert)


def _sites_broker(settings: Settings) -> BrokerAddress:
    address = BrokerAddress.from_url(
        reveal(settings.mqtt) or "",
        settings.mqtt_username,
        reveal(settings.mqtt_password),
        settings.mqtt_ca_file,
        settings.mqtt_client_cert,
        settings.mqtt_client_key,
    )
    return replace(address, version=settings.mqtt_version)


def _options(settings: Settings) -> config.BrokerOptions:
    chain, key = settings.mqtt_tls_cert, settings.mqtt_tls_key
    if bool(chain) != bool(key):
        raise InputError("set both mqtt_tls_cert and mqtt_tls_key, or neither")
    return config.BrokerOptions(
        sync_always=settings.mqtt_sync_always,
        queue_bytes=round(settings.mqtt_queue_megabytes * 1e6),
        max_connections=settings.mqtt_max_connections,
        certificate=CertificateFiles(chain, key) if chain and key else None,
        source_topics=tuple(each.topic for each in settings.sources.values() if not each.broker),
    )


def _folder(settings: Settings) -> Path:
    return settings.data / "broker"
