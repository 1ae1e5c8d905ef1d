"""Runs uvicorn inside the service's own event loop."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from sleepward.runtime import listeners
from sleepward.runtime.context import Context
from sleepward.settings import Address, Settings
from sleepward.web.connections import connection_class
from sleepward.web.tls import certificate_of
from storage.tables.accounts import has_accounts
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the service handles signals, and stops its parts in order


def open_listener(context: Context) -> socket.socket:
    settings = context.settings
    has_credentials = settings.http_password or context.journal.query(has_accounts)
    if settings.http_is_exposed and not has_credentials:
        cause = f"http {settings.http} is not on loopback"
        if settings.http.is_loopback:
            cause = "http_hosts or http_proxies lets other machines in"
        raise InputError(f"{cause}, so set http_password or add a login with `sleepward users add`")
    if not (certificate_of(settings) or settings.http.is_loopback or settings.http_proxies):
        logger.warning(
            "http %s has no TLS, so passwords and health data cross the network in the clear."
            " Set http_tls_cert and http_tls_key, or name a proxy with TLS in http_proxies",
            settings.http,
        )
    return listeners.bind(settings.http, "--http")


@asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket, settings: Settings) -> AsyncIterator[str]:
    """Serve `app` while the block runs. Yields the page's URL."""
    certificate = certificate_of(settings)
    config = uvicorn.Config(
        app,
        http=connection_class(certificate),
        proxy_headers=bool(settings.http_proxies),
        forwarded_allow_ips=list(settings.http_proxies),
        log_config=None,
        access_log=False,  # paths and searches can identify a resident
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        address = Address(settings.http.host, listener.getsockname()[1])
        yield f"{'https' if certificate else 'http'}://{listeners.reachable(address)}/"
    finally:
        server.should_exit = True
        await task
