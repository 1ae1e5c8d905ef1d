"""Authenticates and checks every request, and puts its Caller in the ASGI scope."""

import contextlib

from fastapi import FastAPI, HTTPException, Request
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from dashboards.templating import render
from sleepward.settings import Settings
from sleepward.web import errors, origins, session
from sleepward.web.bodies import checked_body
from sleepward.web.caller import ANYONE_LOCAL, CALLER, Caller
from sleepward.web.ingest_routes import is_ingest
from sleepward.web.logins import SESSION_COOKIE, Logins, credential_in
from storage.journal import JOURNAL_ERRORS, Journal

_RESPONSE_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_BEARER = 'Bearer realm="Sleepward"'
_READS = ("GET", "HEAD")


def add_auth(app: FastAPI, journal: Journal, settings: Settings) -> None:
    """Require one of the accounts in `journal` for `app`, and add the routes to log in."""
    app.state.logins = Logins(journal, settings)
    app.include_router(session.router)
    errors.add_handlers(app)
    app.add_middleware(AuthMiddleware, logins=app.state.logins, settings=settings)


class AuthMiddleware:
    def __init__(self, app: ASGIApp, logins: Logins, settings: Settings) -> None:
        self._app, self._logins, self._settings = app, logins, settings
        self._names = origins.own_names(settings)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request, answer = Request(scope, receive), self._app

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._add_headers(request, message)
            await send(message)

        try:
            if scope["path"] == "/healthz" and request.method in _READS:
                scope[CALLER] = None
                with contextlib.suppress(HTTPException, *JOURNAL_ERRORS):
                    scope[CALLER] = await self._identify(request)
            else:
                scope[CALLER] = await self._check_request(request)
                receive = await checked_body(request)
        except HTTPException as refusal:
            answer = _refusal(request, refusal)
        except JOURNAL_ERRORS:
            answer = JSONResponse({"detail": "the journal cannot be read"}, 503)
        except ClientDisconnect:
            return None
        return await answer(scope, receive, send_with_headers)

    async def _identify(self, request: Request) -> Caller | None:
        is_open = await self._logins.is_open()
        if is_open and not origins.is_local(request.headers):
            reason = "only localhost is served until there is a login: `sleepward users add`"
            raise HTTPException(403, reason)
        if not (is_open or origins.is_own_host(request.headers, self._names)):
            raise HTTPException(403, "this host name is not served; add it to http_hosts")
        if is_ingest(request):  # a device's credential is good for no other route
            if credential := credential_in(request):
                return await self._logins.by_credential(request, *credential)
            is_open = is_open and not await self._logins.are_devices_locked()
        return ANYONE_LOCAL if is_open else await self._logins.identify(request)

    async def _check_request(self, request: Request) -> Caller | None:
        headers, path = request.headers, request.scope["path"]
        if request.method not in _READS:
            if origins.is_from_another_site(headers):
                raise HTTPException(403, "another site may not make changes here")
            is_login = (request.method, path) == ("POST", session.PATH)
            is_by_cookie = SESSION_COOKIE in request.cookies and not is_login
            if is_by_cookie and not origins.has_origin(headers):
                raise HTTPException(403, "a change with a session cookie needs an Origin header")
            is_public = is_login
        else:
            is_public = path.startswith("/static/")
        caller = await self._identify(request)
        if caller is None and not is_public:
            was_shown = "authorization" in headers
            reason = "these credentials are not valid" if was_shown else "log in first"
            raise HTTPException(401, reason)
        return caller

    def _add_headers(self, request: Request, start: Message) -> None:
        headers = MutableHeaders(scope=start)
        for name, value in _RESPONSE_HEADERS.items():
            headers.setdefault(name, value)
        if request.scope["scheme"] == "https" and self._settings.http_hsts_days:
            seconds = self._settings.http_hsts_days * 86_400
            headers["Strict-Transport-Security"] = f"max-age={seconds}"
        if start["status"] == 401:
            # No Basic challenge for the page: the browser would show its own login dialog.
            is_page = _wants_html(request) or origins.PAGE_HEADER in request.headers
            if (self._settings.http_password or is_ingest(request)) and not is_page:
                headers.append("WWW-Authenticate", 'Basic realm="Sleepward", charset="UTF-8"')
            headers.append("WWW-Authenticate", _BEARER)


def _wants_html(request: Request) -> bool:
    return request.method == "GET" and "text/html" in request.headers.get("accept", "")


def _refusal(request: Request, refusal: HTTPException) -> Response:
    if refusal.status_code == 401 and _wants_html(request):
        path = request.scope["path"]
        if path == "/":  # no redirect, so that a bookmarked view opens after the login
            return HTMLResponse(render("ward/login.html"), 401)
        return RedirectResponse("../" * (path.count("/") - 1) or "./", 303)
    return JSONResponse({"detail": refusal.detail}, refusal.status_code, refusal.headers)
