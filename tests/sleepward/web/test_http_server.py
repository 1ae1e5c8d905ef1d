"""The HTTP server on a real socket: TLS, proxies, and clients that are slow."""

import asyncio
import contextlib
import shutil
import socket
import ssl
import subprocess

import httpx
import pytest

from sleepward.web import connections
from sleepward.web.server import open_listener, serving
from stream_scoring.errors import InputError
from tests.support.access import WebApp, add_user, log_in
from tests.support.servers import installed

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pem")
    for name, lock in (("a", "-nodes"), ("b", "-nodes"), ("locked", "-passout pass:word")):
        arguments = (
            f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 {lock} -subj /CN={name}"
            f" -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.crt"
        )
        command = [installed("openssl"), *arguments.split()]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture
def tls(pem, tmp_path):
    return {
        "http_tls_cert": shutil.copy(pem / "a.crt", tmp_path),
        "http_tls_key": shutil.copy(pem / "a.key", tmp_path),
    }


@pytest.fixture
async def start(new_ward):
    async with contextlib.AsyncExitStack() as stack:

        async def start(**settings):
            ward = new_ward(http="127.0.0.1:0", **settings)
            add_user(ward.journal, "nina", "carer")
            web_app = WebApp(ward)
            listener = stack.enter_context(open_listener(ward.context))
            web_app.port = listener.getsockname()[1]
            server = serving(web_app.app, listener, ward.context.settings)
            web_app.url = await stack.enter_async_context(server)
            return web_app

        yield start


def client_of(web_app, trusted=None, **options):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if trusted:
        context.load_verify_locations(trusted)
    return httpx.AsyncClient(base_url=web_app.url, verify=context, timeout=60, **options)


async def until_closed(reader):
    with contextlib.suppress(ConnectionError):
        await asyncio.wait_for(reader.read(), 60)


async def test_https_serves_a_login_and_takes_up_a_renewed_certificate(start, pem, tls):
    web_app = await start(**tls)
    async with client_of(web_app, pem / "a.crt") as client:
        answer = await log_in(client, "nina")
        assert "Secure" in answer.headers["set-cookie"]
        assert answer.headers["strict-transport-security"] == "max-age=15552000"
        assert (await client.get("/api/v1/residents")).json() == []
        with pytest.raises(httpx.TransportError):
            await client.get(f"http://127.0.0.1:{web_app.port}/healthz")
    # Half-way through a renewal the two files do not match, and the former pair is kept.
    for setting, new, served in (("cert", "b.crt", "a.crt"), ("key", "b.key", "b.crt")):
        shutil.copy(pem / new, tls[f"http_tls_{setting}"])
        async with client_of(web_app, pem / served) as client:
            assert (await client.get("/healthz")).is_success


@pytest.mark.parametrize(
    ("cert", "key", "words"),
    [
        ("a.crt", None, "needs both"),
        ("a.crt", "none.key", "http_tls_key: cannot read .*No such file"),
        ("a.key", "a.crt", "http_tls_cert: .* holds no certificate"),
        ("a.crt", "b.key", "is not the key of"),
        ("locked.crt", "locked.key", "has a passphrase"),
    ],
)
def test_a_bad_certificate_stops_the_start_and_says_why(new_ward, pem, cert, key, words):
    ward = new_ward(http="127.0.0.1:0", http_tls_cert=pem / cert, http_tls_key=key and pem / key)
    with pytest.raises(InputError, match=words):
        open_listener(ward.context)


def test_plain_http_off_loopback_is_warned_of(new_ward, tls, caplog, monkeypatch):
    monkeypatch.setattr("sleepward.runtime.listeners.bind", lambda *_: None)
    for settings, is_warned in (({}, True), (tls, False)):
        caplog.clear()
        open_listener(new_ward(http="0.0.0.0:0", http_password="secret", **settings).context)
        assert ("in the clear" in caplog.text) == is_warned


@pytest.mark.parametrize(("proxies", "is_believed"), [("127.0.0.0/8", True), ("10.0.0.1", False)])
async def test_only_a_named_proxy_is_believed_about_its_client(start, proxies, is_believed):
    web_app = await start(http_proxies=proxies, http_hosts="ward.example")
    headers = {"Host": "ward.example", "X-Forwarded-Proto": "https"}
    async with client_of(web_app, headers=headers) as proxy:
        for number in range(5):
            # The client invents the first address, and the proxy adds the true one.
            proxy.headers["X-Forwarded-For"] = f"198.51.100.{number}, 192.0.2.66"
            await log_in(proxy, "nina", "a guess")
        assert (await log_in(proxy, "nina")).status_code == 429
        proxy.headers["X-Forwarded-For"] = "192.0.2.7"
        answer = await log_in(proxy, "nina")
    assert answer.status_code == (200 if is_believed else 429)
    assert ("strict-transport-security" in answer.headers) == is_believed


@pytest.mark.parametrize(
    ("opening", "with_tls"),
    [
        (b"", False),
        (b"\x16\x03\x01\x3f\x00", True),
        (b"GET / HTTP/1.1\r\nX-Slow: ", False),
        (HEALTH + b"GET / HTTP/1.1\r\nX-Slow: ", False),
        (
            b"POST /api/v1/session HTTP/1.1\r\nHost: localhost\r\nContent-Length: 60000\r\n\r\n",
            False,
        ),
    ],
    ids=["silence", "handshake", "head", "second-head", "body"],
)
async def test_a_request_that_trickles_in_is_cut_off(start, tls, monkeypatch, opening, with_tls):
    monkeypatch.setattr(connections, "CLIENT_TIMEOUT_SECONDS", 0.1)
    web_app = await start(**tls if with_tls else {})
    reader, writer = await asyncio.open_connection("127.0.0.1", web_app.port)
    writer.write(opening)
    closed = asyncio.ensure_future(until_closed(reader))
    while not (await asyncio.wait([closed], timeout=0.02))[0]:
        writer.write(b"a" if opening else b"")
    await closed
    assert reader.at_eof() or reader.exception()
    writer.close()


async def test_a_slow_answer_is_waited_for_but_a_client_that_does_not_read_is_not(
    new_ward, monkeypatch
):
    monkeypatch.setattr(connections, "CLIENT_TIMEOUT_SECONDS", 0.05)
    context, size, dropped = new_ward(http="127.0.0.1:0").context, 2**24, asyncio.Event()

    async def app(scope, receive, send):
        await asyncio.sleep(0.2)
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": bytes(size), "more_body": True})
        while (await receive())["type"] != "http.disconnect":
            pass
        dropped.set()

    with (
        open_listener(context) as listener,
        socket.create_connection(listener.getsockname()) as deaf,
    ):
        deaf.sendall(HEALTH)
        async with serving(app, listener, context.settings):
            await asyncio.wait_for(dropped.wait(), 60)
        assert deaf.recv(12) == b"HTTP/1.1 200"


@pytest.mark.parametrize("with_tls", [False, True])
async def test_idle_connections_make_way_for_a_nurse(start, pem, tls, monkeypatch, with_tls):
    monkeypatch.setattr(connections, "MAX_CONNECTIONS", 5)
    monkeypatch.setattr(connections, "CLIENT_TIMEOUT_SECONDS", 600)
    web_app = await start(**tls if with_tls else {})
    idle = [await asyncio.open_connection("127.0.0.1", web_app.port) for _ in range(20)]
    async with client_of(web_app, pem / "a.crt") as client:
        assert (await log_in(client, "nina")).is_success
    for reader, _ in idle[:16]:
        await until_closed(reader)
    for _, writer in idle:
        writer.close()
