"""Writes points to InfluxDB 1.x, 2.x and 3, through the one route that they all have."""

import asyncio
import contextlib
from base64 import b64encode
from collections.abc import Iterable, Sequence
from typing import Any, Self
from urllib.parse import unquote, urlsplit

import aiohttp
from influxdb_client.client.influxdb_client_async import InfluxDBClientAsync
from influxdb_client.rest import ApiException

from storage.line_protocol import encode
from storage.outbox import NotDeliveredError, Refusal, retry_after_seconds
from stream_scoring.errors import InputError

_TIMEOUT_SECONDS = 30


class InfluxWriter:
    """`password` may be a token, which 2.x and 3 take with any user name."""

    def __init__(
        self, url: str, database: str, username: str | None = None, password: str | None = None
    ) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise InputError("influx: must be http://HOST:PORT or https://HOST:PORT") from None
        self._url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        self._database = database
        self._headers = {"Content-Type": "text/plain; charset=utf-8"}
        password = unquote(parts.password) if parts.password else password
        if password:
            login = f"{unquote(parts.username or '') or username or 'sleepward'}:{password}"
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"

    async def __aenter__(self) -> Self:
        self._client = InfluxDBClientAsync(self._url, timeout=_TIMEOUT_SECONDS * 1000)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._client.close()

    async def write(self, points: Iterable[Sequence[Any]]) -> list[Refusal]:
        """As `write_lines`, for points that are still to be encoded."""
        return await self.write_lines("\n".join(await asyncio.to_thread(encode, points)).encode())

    async def write_lines(self, body: bytes) -> list[Refusal]:
        """Returns the lines that can never be written. Raises if it is worth trying again."""
        body = body.strip(b"\n")
        return await self._write(body) if body else []

    async def _write(self, body: bytes, *, may_create: bool = True) -> list[Refusal]:
        try:
            await self._post("/write", [("db", self._database), ("precision", "ms")], body)
        except ApiException as error:
            if error.status == 404 and may_create:
                await self._create_database()
                return await self._write(body, may_create=False)
            if error.status not in (400, 413, 422):
                raise self._held(error) from None
            message, lines = str(error.message), body.split(b"\n")
            if len(lines) > 1 and "partial write" in message and "retention" in message:
                return [Refusal(f"{error.status}: {message}", b"")]  # it kept all that it would
            if len(lines) == 1:
                return [Refusal(f"{error.status}: {message}", body)]
            # 1.x has written the good lines and the others have not; repeating them is harmless.
            half = len(lines) // 2
            refusals = await self.write_lines(b"\n".join(lines[:half]))
            return refusals + await self.write_lines(b"\n".join(lines[half:]))
        return []

    async def _create_database(self) -> None:
        # Only 1.x can, and only for an admin. Otherwise the next write's 404 is reported.
        with contextlib.suppress(ApiException):
            await self._post("/query", [("q", f'CREATE DATABASE "{self._database}"')], b"")

    async def _post(self, path: str, query: list[tuple[str, str]], body: bytes) -> None:
        try:
            await self._client.api_client.call_api(
                path,
                "POST",
                query_params=query,
                header_params=dict(self._headers),
                body=body,
                _return_http_data_only=True,
            )
        except (aiohttp.ClientError, OSError) as error:
            cause = str(error) or "it did not answer in time"
            raise NotDeliveredError(f"InfluxDB cannot be reached: {cause}") from None

    def _held(self, error: ApiException) -> NotDeliveredError:
        cause = {
            401: "it refused the credentials",
            403: "the credentials may not write",
            404: f"it has no database {self._database!r}, and would not create it",
        }.get(error.status, "it is busy or failing")
        wait = retry_after_seconds(error.headers.get("Retry-After") if error.headers else None)
        return NotDeliveredError(f"InfluxDB answered {error.status}: {cause}", wait)
