"""Checks every request before it reaches a route."""

import base64
import hmac
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sleepward.settings import Address, Settings, reveal

MAX_BODY_BYTES = 64 * 1024
_RESPONSE_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app = app
        password = reveal(settings.http_password)
        self._login = password and base64.b64encode(f"{settings.http_username}:{password}".encode())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _RESPONSE_HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        await (self._refusal(scope) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        if scope["path"] == "/healthz":
            return None
        headers = Headers(scope=scope)
        if self._login:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            if scheme.lower() != "basic" or not hmac.compare_digest(given.encode(), self._login):
                challenge = {"WWW-Authenticate": 'Basic realm="Sleepward", charset="UTF-8"'}
                return JSONResponse({"detail": "log in first"}, 401, challenge)
        elif not _names_this_machine(headers.get("host", "")):
            # Otherwise any web site could point its own name at loopback, and read the ward.
            return _refuse(403, "without http_password, only localhost is served")
        if scope["method"] in ("GET", "HEAD"):
            return None
        if _is_from_another_site(headers):
            return _refuse(403, "another site may not make changes here")
        if "transfer-encoding" in headers:
            return _refuse(411, "send a Content-Length")
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return _refuse(413, f"a request may hold at most {MAX_BODY_BYTES} bytes")
        return None


def _refuse(status: int, reason: str) -> Response:
    return JSONResponse({"detail": reason}, status)


def _names_this_machine(host: str) -> bool:
    try:
        return Address(urlsplit(f"//{host}").hostname or "", 0).is_loopback
    except ValueError:
        return False


def _is_from_another_site(headers: Headers) -> bool:
    # The browser's own word also holds behind a proxy that rewrites Host.
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")
