"""The certificate of the embedded broker's MQTT listener."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from stream_scoring.errors import InputError

_WARNING = timedelta(days=14)
_MAX_FILE_BYTES = 2**20


class MqttCertificate(NamedTuple):
    chain: bytes
    key: bytes
    not_before: datetime
    not_after: datetime

    def problem(self, now: datetime) -> str | None:
        if now < self.not_before:
            return f"the MQTT certificate is not valid until {self.not_before:%Y-%m-%d %H:%M} UTC"
        if now > self.not_after - _WARNING:
            verb = "ran" if now > self.not_after else "runs"
            return f"the MQTT certificate {verb} out on {self.not_after:%Y-%m-%d}; renew it"
        return None


class CertificateFiles(NamedTuple):
    chain: Path
    key: Path

    def read(self) -> MqttCertificate:
        """Raises InputError unless the two belong together."""
        from cryptography import x509
        from cryptography.exceptions import UnsupportedAlgorithm
        from cryptography.hazmat.primitives.serialization import load_pem_private_key

        chain, key = _read(self.chain, "mqtt_tls_cert"), _read(self.key, "mqtt_tls_key")
        try:
            leaf = x509.load_pem_x509_certificates(chain)[0]
            public_key = leaf.public_key()
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            raise InputError(f"mqtt_tls_cert: {self.chain} is not a PEM certificate") from None
        try:
            # That check takes a long time, and the server makes its own.
            private_key = load_pem_private_key(key, None, unsafe_skip_rsa_key_validation=True)
        except TypeError:
            raise InputError(f"mqtt_tls_key: {self.key} must not have a passphrase") from None
        except (ValueError, UnsupportedAlgorithm):
            raise InputError(f"mqtt_tls_key: {self.key} is not a PEM private key") from None
        if private_key.public_key() != public_key:
            raise InputError(
                f"mqtt_tls_key: {self.key} is not the key of the first certificate in {self.chain}"
            )
        return MqttCertificate(chain, key, leaf.not_valid_before_utc, leaf.not_valid_after_utc)


class Renewals:
    """Follows the files. Ones that cannot be used leave the last good certificate in place."""

    def __init__(self, files: CertificateFiles) -> None:
        self._files = files
        self.current = self._last_accepted = files.read()
        self._refused: MqttCertificate | None = None
        self._fault: str | None = None

    @property
    def problem(self) -> str | None:
        if self._fault:
            return f"{self._fault}; the certificate before it stays in use"
        return self.current.problem(datetime.now(UTC))

    def take_new(self) -> bool:
        try:
            found = self._files.read()
        except InputError as error:
            self._fault = str(error)
            return False
        self._fault = "the broker refused the new certificate" if found == self._refused else None
        if found in (self.current, self._refused):
            return False
        self.current = found
        return True

    def accepted(self) -> None:
        self._last_accepted = self.current

    def refused(self) -> None:
        """Go back to the last good one: the server supports fewer key types than we can parse."""
        if self.current != self._last_accepted:
            self._refused, self.current = self.current, self._last_accepted


def _read(path: Path, setting: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"{setting}: {path}: {error.strerror}") from None
