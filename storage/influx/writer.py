"""Writes points to InfluxDB 1.x, 2.x and 3, through the one route that they all have."""

import contextlib
import re
import ssl
from base64 import b64encode
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import aiohttp
from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync
from influxdb_client.rest import ApiException

from storage.outbox import NotDeliveredError, Refusal, retry_after_seconds
from stream_scoring.errors import InputError

_TIMEOUT_SECONDS = 30
# Isolating a refused line takes a dozen requests, so it is done only for a few.
_MOST_LINES_TO_ISOLATE = 20
_FOREIGN = "that is not InfluxDB's answer; check the URL, and http or https"
_PARTIAL_WRITE = re.compile(r"partial write.*dropped=(\d+)", re.DOTALL)
# Only a refusal that we know is taken as final. Any other may pass, or be mended in the settings.
_ABOUT_POINTS = re.compile(
    r"partial write|unable to parse '|field type conflict|parsing failed|line protocol"
)
_WILL_NEVER_RUN = re.compile(
    r"not implemented|not supported|error parsing query|not authorized|insufficient permissions"
    r"|default retention policy not set",  # 2.x, to a token that cannot read
    re.IGNORECASE,
)
_INTERRUPTED, _TRIES_AFTER_A_TIME_OUT = re.compile(r"timeout|interrupted|not executed"), 10
_NO_DATABASE = re.compile(r"(database|bucket).*not found", re.IGNORECASE)


class InfluxWriter:
    """`password` may be a token, which 2.x and 3 take with any user name."""

    def __init__(
        self,
        url: str,
        database: str,
        username: str | None = None,
        password: str | None = None,
        ca_file: Path | None = None,
    ) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise InputError("influx: must be http://HOST:PORT or https://HOST:PORT") from None
        self._url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._database = database
        if ca_file and parts.scheme != "https":
            raise InputError("influx_ca_file is set, so influx must be https://HOST:PORT")
        try:
            self._tls = (
                ssl.create_default_context(cafile=ca_file)
                if parts.scheme == "https"
                else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # unused, and quick to make
            )
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
            raise InputError(f"influx_ca_file: {ca_file}: {cause}") from None
        self._headers: dict[str, str] = {}
        password = unquote(parts.password) if parts.password else password
        if password:
            login = f"{unquote(parts.username or '') or username or 'sleepward'}:{password}"
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"

    async def __aenter__(self) -> Self:
        self._client = InfluxDBClientAsync(
            self._url,
            timeout=_TIMEOUT_SECONDS * 1000,
            ssl_context=self._tls,
            # A login page would answer 200, and the points would pass for written.
            allow_redirects=False,
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._client.close()

    async def write(self, points: Iterable[str]) -> list[Refusal]:
        return await self.write_lines("\n".join(points).encode())

    async def write_lines(self, body: bytes, *, may_create: bool = True) -> list[Refusal]:
        """Returns the lines that can never be written. Raises if it is worth trying again."""
        if not (body := body.strip(b"\n")):
            return []
        try:
            answer = await self._post("/write", [("db", self._database), ("precision", "ms")], body)
        except ApiException as error:
            if error.status == 404 and may_create:
                await self._create_database()
                return await self.write_lines(body, may_create=False)
            if error.status not in (400, 413, 422) or _is_foreign(error):
                raise self._retryable(error) from None
            reason, lines = f"{error.status}: {_message_of(error)}", body.split(b"\n")
            if not (len(lines) > 1 if error.status == 413 else _ABOUT_POINTS.search(reason)):
                raise _unexplained("refuses the whole request", reason) from None
            if len(lines) == 1:
                return [Refusal(reason, body)]
            dropped = int(partial[1]) if (partial := _PARTIAL_WRITE.search(reason)) else 0
            if dropped > _MOST_LINES_TO_ISOLATE or (dropped and "retention" in reason):
                return [Refusal(reason, b"", dropped)]  # the other lines were written
            # 1.x has written the good lines and the others have not; repeating them is harmless.
            half = len(lines) // 2
            refusals = await self.write_lines(b"\n".join(lines[:half]))
            return refusals + await self.write_lines(b"\n".join(lines[half:]))
        if isinstance(answer, bytes) and answer.lstrip().startswith(b"<"):  # a login page, say
            raise NotDeliveredError(_FOREIGN)
        return []

    async def execute(self, statements: str) -> str | None:
        """Runs InfluxQL such as DELETE. Returns the server's reason if it will never run any of it.

        A database that does not exist counts as done. Raises if it is worth trying again.
        """
        # One at a time: after a time-out, InfluxDB skips a request's remaining statements.
        for done, statement in enumerate(statements.split("; ")):
            for _ in range(_TRIES_AFTER_A_TIME_OUT):
                reason = await self._error_of(statement)
                if not (reason and _INTERRUPTED.search(reason)):
                    break
            if reason is None:
                continue
            if _NO_DATABASE.search(reason):
                return None
            if done or not _WILL_NEVER_RUN.search(reason):
                raise _unexplained("did not finish deleting", reason)
            return reason
        return None

    async def _error_of(self, statement: str) -> str | None:
        try:
            answer = await self._post("/query", [("db", self._database)], form=[("q", statement)])
        except ApiException as error:
            reason = f"{error.status}: {_message_of(error)}"
            if error.status in (403, 405, 501):
                return f"not {'authorized' if error.status == 403 else 'implemented'}, {reason}"
            if error.status not in (400, 404, 422, 500) or _is_foreign(error):
                raise self._retryable(error) from None
            return reason
        if not isinstance(answer, dict):
            raise NotDeliveredError(_FOREIGN)
        reasons = (part.get("error") for part in (answer, *answer.get("results", ())))
        return next(map(str, filter(None, reasons)), None)

    async def _create_database(self) -> None:
        # Only 1.x can, and only for an admin. Otherwise the next write's 404 is reported.
        with contextlib.suppress(ApiException):
            await self._post("/query", [("q", f'CREATE DATABASE "{self._database}"')], b"")

    async def _post(
        self,
        path: str,
        query: list[tuple[str, str]],
        body: bytes | None = None,
        form: list[tuple[str, str]] | None = None,
    ) -> Any:
        kind = "application/x-www-form-urlencoded" if form else "text/plain; charset=utf-8"
        try:
            return await self._client.api_client.call_api(
                path,
                "POST",
                query_params=query,
                header_params=self._headers | {"Content-Type": kind},
                post_params=form,
                response_type="object",
                body=body,
            )
        except aiohttp.ClientConnectorCertificateError as error:
            cause = getattr(error.certificate_error, "verify_message", "it is not valid")
            raise NotDeliveredError(
                f"InfluxDB's certificate is not trusted ({cause}); check influx_ca_file"
            ) from None
        except (aiohttp.ClientError, OSError) as error:
            cause = str(error) or "it did not answer in time"
            raise NotDeliveredError(f"InfluxDB cannot be reached: {cause}") from None

    def _retryable(self, error: ApiException) -> NotDeliveredError:
        cause = {
            400: _FOREIGN,
            401: "it refused the credentials",
            403: "the credentials may not write",
            404: f"it has no database {self._database!r}, and would not create it",
        }.get(
            error.status, "it redirects" if 300 <= error.status < 400 else "it is busy or failing"
        )
        wait = retry_after_seconds(error.headers.get("Retry-After") if error.headers else None)
        return NotDeliveredError(f"InfluxDB answered {error.status}: {cause}", wait)


def _message_of(error: ApiException) -> str:
    message = error.message
    return str(message.decode(errors="replace") if isinstance(message, bytes) else message).strip()


def _unexplained(what: str, reason: str) -> NotDeliveredError:
    """This is logged, so a reason that quotes a point or a statement is left out."""
    shown = "" if re.search(r"\bsite\W*=", reason) else f" ({' '.join(reason.split())[:200]})"
    return NotDeliveredError(f"InfluxDB {what}{shown}")


def _is_foreign(error: ApiException) -> bool:
    """Whether the answer came from a proxy, or from a TLS port that was sent plain HTTP."""
    return error.status == 400 and _message_of(error).startswith(("<", "Client sent an HTTP"))
