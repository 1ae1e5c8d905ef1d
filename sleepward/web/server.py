"""Runs uvicorn inside the service's own event loop."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from sleepward.service import listeners
from sleepward.service.home import Home
from sleepward.settings import Address, Settings
from stream_scoring.errors import InputError


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the service handles signals, and stops its parts in order


def open_listener(home: Home) -> socket.socket:
    settings = home.settings
    if not settings.http.is_loopback and not settings.http_password:
        raise InputError(f"http {settings.http} is not on loopback, so set http_password")
    return listeners.bind(settings.http, "--http")


@asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket, settings: Settings) -> AsyncIterator[str]:
    """Gives the page's address."""
    config = uvicorn.Config(
        app,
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
        yield f"http://{listeners.reachable(address)}/"
    finally:
        server.should_exit = True
        await task
