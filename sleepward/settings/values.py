"""Kinds of value that several groups of settings use."""

import ipaddress
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import BeforeValidator, SecretStr
from pydantic_settings import NoDecode


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def _address(value: object) -> object:
    if isinstance(value, Address):
        return value
    try:
        parts = urlsplit(f"//{value}")
        if parts.hostname and parts.port is not None and not parts.path:
            return Address(parts.hostname, parts.port)
    except ValueError:
        pass
    raise ValueError("must be HOST:PORT, such as 127.0.0.1:8080")


Listen = Annotated[Address, NoDecode, BeforeValidator(_address)]


def reveal(secret: SecretStr | None) -> str | None:
    return secret.get_secret_value() if secret else None
