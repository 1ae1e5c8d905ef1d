"""The page and the API."""

import ipaddress
import json
import re
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, SecretStr
from pydantic_settings import NoDecode

from sleepward.settings.values import Address, Listen


def _items(value: object) -> object:
    """A variable may hold a JSON list, or words with commas between them."""
    if not isinstance(value, str):
        return value
    return json.loads(value) if value.startswith("[") else value.replace(",", " ").split()


def _host_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.-]{1,253}", name):
        raise ValueError("must be a name such as ward.example.org, with no scheme, port or *")
    return name.lower().rstrip(".")


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise ValueError("must be an IP address, or a network such as 10.0.0.0/24") from None


HostName = Annotated[str, AfterValidator(_host_name)]
Network = Annotated[str, AfterValidator(_network)]


class HttpSettings(BaseModel):
    http: Listen = Address("127.0.0.1", 8080)
    http_username: str = "sleepward"
    http_password: SecretStr | None = None
    http_hosts: Annotated[tuple[HostName, ...], NoDecode, BeforeValidator(_items)] = ()
    http_proxies: Annotated[tuple[Network, ...], NoDecode, BeforeValidator(_items)] = ()
    # A shift of twelve hours, with its handovers.
    http_session_hours: float = Field(14, ge=0.25, le=720)
    http_tls_cert: Path | None = None
    http_tls_key: Path | None = None
    http_hsts_days: int = Field(180, ge=0, le=730)

    @property
    def http_is_exposed(self) -> bool:
        """Whether other machines are meant to reach the page, themselves or through a proxy."""
        return not self.http.is_loopback or bool(self.http_hosts or self.http_proxies)
