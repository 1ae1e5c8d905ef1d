"""Defences against cross-site requests and DNS rebinding."""

import ipaddress
import socket
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from sleepward.settings import Address, Settings

# The page sends it. Another site cannot, since no CORS preflight is ever granted.
PAGE_HEADER = "x-sleepward-page"
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")


def own_names(settings: Settings) -> frozenset[str]:
    machine = socket.gethostname().lower()
    short = machine.partition(".")[0]
    names = ("localhost", settings.http.host, machine, short, f"{short}.local")
    return frozenset((*names, *settings.http_hosts))


def is_own_host(headers: Headers, names: frozenset[str]) -> bool:
    """Whether Host is one of `names` or an IP address. DNS rebinding needs a foreign name."""
    host = _host(headers)
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return host in names
    return True


def is_local(headers: Headers) -> bool:
    """Addressed to loopback, and not passed on by a proxy."""
    is_proxied = any(name in headers for name in _PROXY_HEADERS)
    return Address(_host(headers), 0).is_loopback and not is_proxied


def is_from_another_site(headers: Headers) -> bool:
    # The browser sets Sec-Fetch-Site, so it is right even behind a proxy that rewrites Host.
    if "sec-fetch-site" in headers:
        return headers["sec-fetch-site"] not in ("same-origin", "none")
    ours = (headers.get("host"), headers.get("x-forwarded-host"))
    return "origin" in headers and (headers["origin"].partition("://")[2] or "null") not in ours


def has_origin(headers: Headers) -> bool:
    return any(name in headers for name in ("sec-fetch-site", "origin", PAGE_HEADER))


def _host(headers: Headers) -> str:
    try:
        return (urlsplit(f"//{headers.get('host', '')}").hostname or "").rstrip(".")
    except ValueError:
        return ""
