"""Where a broker is, and how to log in to it."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

from stream_scoring.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_url(
        cls,
        url: str,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
    ) -> Self:
        """Credentials in the URL beat the ones given beside it."""
        try:
            parts = urlsplit(url)
            port = parts.port or _DEFAULT_PORTS[parts.scheme]
            if not parts.hostname or parts.scheme not in _DEFAULT_PORTS:
                raise ValueError
        except (ValueError, KeyError):
            raise InputError("mqtt: must be mqtt://HOST:PORT or mqtts://HOST:PORT") from None
        try:
            tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "mqtts" else None
        except OSError as error:
            raise InputError(f"mqtt_ca_file: {ca_file}: {error.strerror}") from None
        return cls(
            parts.hostname,
            port,
            unquote(parts.username) if parts.username else username,
            unquote(parts.password) if parts.password else password,
            tls,
        )

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def client_options(self) -> dict[str, Any]:
        """Keyword arguments for `aiomqtt.Client`."""
        return {
            "hostname": self.host,
            "port": self.port,
            "username": self.username,
            "password": self.password,
            "tls_context": self.tls,
        }
