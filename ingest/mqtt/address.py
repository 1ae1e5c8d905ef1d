"""Where a broker is, and how to log in to it."""

import contextlib
import re
import ssl
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from stream_scoring.errors import InputError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PEM = re.compile("-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME

MqttVersion = Literal["auto", "5", "3.1.1"]  # "auto" is 5 where the broker has it


class TlsFiles(NamedTuple):
    ca_file: Path | None = None  # None trusts the system's authorities
    cert_file: Path | None = None
    key_file: Path | None = None


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: TlsFiles | None = None
    pinned: Path | None = None  # our own broker's certificate, trusted whatever its name or age
    version: MqttVersion = "auto"

    @classmethod
    def from_url(
        cls,
        url: str,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
        cert_file: Path | None = None,
        key_file: Path | None = None,
    ) -> Self:
        """Credentials in the URL beat the ones given beside it."""
        try:
            parts = urlsplit(url)
            port = parts.port or _DEFAULT_PORTS[parts.scheme]
            if not parts.hostname or parts.scheme not in _DEFAULT_PORTS:
                raise ValueError
        except (ValueError, KeyError):
            raise InputError("mqtt: must be mqtt://HOST:PORT or mqtts://HOST:PORT") from None
        tls = TlsFiles(ca_file, cert_file, key_file) if parts.scheme == "mqtts" else None
        if tls:
            _verifying(*tls)  # so that a bad file is reported at the start
        return cls(
            parts.hostname,
            port,
            unquote(parts.username) if parts.username else username,
            unquote(parts.password) if parts.password else password,
            tls,
        )

    def without_mqtt5(self) -> Self:
        return replace(self, version="3.1.1")

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"

    def client_options(self) -> dict[str, Any]:
        """Keyword arguments for `aiomqtt.Client`. Call it for each connection: files may change."""
        return {
            "hostname": self.host,
            "port": self.port,
            "username": self.username,
            "password": self.password,
            "tls_context": _trusting_only(self.pinned)
            if self.pinned
            else self.tls and _verifying(*self.tls),
        }


def _verifying(
    ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise InputError(f"mqtt_ca_file: {ca_file} is not a PEM certificate") from None
    except OSError as error:
        raise InputError(f"mqtt_ca_file: {ca_file}: {error.strerror}") from None
    if key_file and not cert_file:
        raise InputError("mqtt_client_key needs mqtt_client_cert")
    if cert_file:
        try:
            # Without a password OpenSSL would ask for one at the terminal.
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            is_content = isinstance(error, ssl.SSLError)
            cause = "must be a PEM pair without a passphrase" if is_content else error.strerror
            raise InputError(f"mqtt_client_cert and mqtt_client_key: {cause}") from None
    return context


def _trusting_only(certificate: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME
    # An unreadable file leaves nothing trusted, so the connection fails with a TLS error.
    with contextlib.suppress(OSError, IndexError):
        # Only the first certificate: trusting its issuers would let in others that they signed.
        context.load_verify_locations(cadata=_PEM.findall(certificate.read_text("latin-1"))[0])
    return context
