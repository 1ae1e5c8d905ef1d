"""The addresses that the service listens on, and what they need."""

import asyncio
import contextlib
import socket

from sleepward.settings import Address
from stream_scoring.errors import InputError


def bind(address: Address, option: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        return socket.create_server(address, family=family, backlog=512)
    except OSError as error:
        cause = (error.strerror or "").partition(" (while")[0]
        raise InputError(
            f"cannot listen on {address}: {cause}. Choose another with {option}"
        ) from None


async def freed_address(address: Address, option: str) -> Address:
    """Checks that `address` is free, and turns port 0 into a real one.

    It waits a moment, since the broker of a service that was just killed may still be stopping.
    """
    for _ in range(20):
        with contextlib.suppress(InputError), bind(address, option):
            break
        await asyncio.sleep(0.1)
    with bind(address, option) as listener:
        return Address(address.host, listener.getsockname()[1])


def reachable(address: Address) -> Address:
    """Where to connect to something that listens on `address`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    return Address(host, address.port)
