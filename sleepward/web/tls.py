"""The certificate for HTTPS."""

import logging
import ssl
from pathlib import Path

from sleepward.settings import Settings
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)


class ReloadingCertificate:
    """Read again when its files change, so that a renewal needs no restart."""

    def __init__(self, cert: Path, key: Path) -> None:
        self._files = {"http_tls_cert": cert, "http_tls_key": key}
        self._stamps = self._read_stamps()
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        if (stamps := self._read_stamps()) != self._stamps:
            self._stamps = stamps
            try:
                self._context = self._load()
            except InputError as error:
                logger.warning("keeping the former certificate: %s", error)
        return self._context

    def _read_stamps(self) -> list[tuple[int, int, int]]:
        try:
            stats = [path.stat() for path in self._files.values()]
        except OSError:
            return []
        return [(stat.st_ino, stat.st_ctime_ns, stat.st_size) for stat in stats]

    def _load(self) -> ssl.SSLContext:
        for setting, holds in (("http_tls_cert", "CERTIFICATE"), ("http_tls_key", "PRIVATE KEY")):
            path = self._files[setting]
            try:
                text = path.read_bytes()
            except OSError as error:
                raise InputError(f"{setting}: cannot read {path}: {error.strerror}") from None
            if f"{holds}-----".encode() not in text:
                raise InputError(f"{setting}: {path} holds no {holds.lower()} in PEM form")
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        cert, key = self._files.values()
        try:
            context.load_cert_chain(cert, key, password=_refuse_passphrase)
        except OSError as error:
            if getattr(error, "reason", "") in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                raise InputError(f"http_tls_key: {key} is not the key of {cert}") from None
            raise InputError(f"cannot use {cert} with {key}: {error}") from None
        return context


def certificate_of(settings: Settings) -> ReloadingCertificate | None:
    cert, key = settings.http_tls_cert, settings.http_tls_key
    if cert and key:
        return ReloadingCertificate(cert, key)
    if cert or key:
        raise InputError("TLS needs both http_tls_cert and http_tls_key")
    return None


def _refuse_passphrase() -> str:
    raise InputError("http_tls_key: the key has a passphrase, and nobody is there to type it")
