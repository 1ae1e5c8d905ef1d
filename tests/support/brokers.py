"""The embedded broker as the service runs it, in this process, and clients to try it with."""

import asyncio
import contextlib
import ipaddress
from datetime import UTC, datetime, timedelta

import aiomqtt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from ingest.broker.permissions import username_of
from ingest.messages.fields import SUBSCRIPTIONS
from sleepward.broker.startup import start_broker
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from sleepward.settings import Settings
from storage.journal import Journal
from storage.tables import credentials

END = "sleepward/end/end/epochs"


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.02)


class Broker:
    """Entering runs it. `problems` holds everything that it has reported."""

    def __init__(self, data, **settings):
        self.settings = Settings(data=data, **{"mqtt_listen": "127.0.0.1:0"} | settings)
        self.folder, self.problems = data / "broker", []

    async def __aenter__(self):
        async with contextlib.AsyncExitStack() as stack:
            journal = stack.enter_context(Journal(self.settings.data, create=True))
            self.status = Status(journal)
            self._last_watched, self._pass_on = None, self.status.report
            self.status.report = self._report
            context = Context(journal, self.settings)
            self.address, (supervise,) = await start_broker(stack, context, self.status)
            self.embedded, self._task = supervise.__self__, asyncio.create_task(supervise())
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await asyncio.wait([self._task])
        await self._stack.aclose()
        assert self._task.cancelled(), self._task.exception()

    def _report(self, part, problem, **options):
        self._pass_on(part, problem, **options)
        if problem:
            self.problems.append(problem)
        elif part == "embedded_broker":
            self._last_watched = self.pid

    @property
    def pid(self):
        return self.embedded._process.pid

    def problem(self, part="embedded_broker"):
        return self.status.problems.get(part) or ""

    async def restarted_since(self, pid):
        """Waits until a later process has started in full, and is found well."""
        await until(lambda: self._last_watched not in (None, pid))

    async def well(self):
        """Waits until a round of checks ends without a problem."""
        self._last_watched = None
        await until(lambda: self._last_watched)

    def add(self, role, site, name, client_id=None):
        """The new login, as arguments for `client`."""
        return self.add_all(role, site, [name], client_id)[0]

    def add_all(self, role, site, names, client_id=None):
        logins = []
        with Journal(self.settings.data, create=True) as journal, journal.write() as db:
            for name in names:
                user = username_of(role, site, name)
                new = credentials.Credential(user, client_id or user, role, site, name, 0)
                password = credentials.add(db, new)
                logins.append({"username": user, "password": password, "identifier": new.client_id})
        return logins

    def revoke(self, *logins):
        with Journal(self.settings.data) as journal, journal.write() as db:
            for login in logins:
                credentials.revoke(db, login["username"], 1)

    def client(self, login=None, **options):
        options = {"timeout": 60} | (login or {}) | options
        return aiomqtt.Client(self.address.host, self.address.port, **options)

    def own(self, **options):
        return aiomqtt.Client(**self.address.client_options(), timeout=60, **options)

    @contextlib.asynccontextmanager
    async def service(self):
        async with self.own(identifier="sleepward", clean_session=False) as client:
            for topic in SUBSCRIPTIONS:
                await client.subscribe(topic, qos=1)
            yield client

    async def queued(self):
        """Empties the service's queue, and gives the payloads without repeats."""
        async with self.service() as service, asyncio.timeout(120):
            while any(  # noqa: ASYNC110
                each.num_pending or each.num_ack_pending for each in await self.consumers()
            ):
                await asyncio.sleep(0.02)
            heard = [await anext(service.messages) for _ in range(len(service.messages))]
        return list(dict.fromkeys(message.payload for message in heard))

    async def consumers(self):
        return await self.embedded._queue._consumers()


async def heard_until(client, topic):
    heard = []
    async with asyncio.timeout(120):
        async for message in client.messages:
            if message.topic.value == topic:
                break
            heard.append(message)
    return heard


def _packet(kind, body):
    head, length = [kind], len(body)
    while length > 127:
        length, digit = divmod(length, 128)
        head.append(digit | 128)
    return bytes([*head, length]) + body


def _prefixed(value):
    return len(value).to_bytes(2) + value


def publish_packet(topic, payload, *, retain=False):
    """At QoS 1."""
    return _packet(0x32 | retain, _prefixed(topic.encode()) + b"\0\1" + payload)


@contextlib.asynccontextmanager
async def bare_client(address, login=None, will=None):
    """MQTT 3.1.1 on a plain socket, for what a library will not do. It never says DISCONNECT."""
    flags, fields = 0x02, [""]  # a clean session, and no client id
    if will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += [will.topic, will.payload or ""]
    if login:
        flags |= 0xC0
        fields += [login["username"], login["password"]]
    body = b"".join(_prefixed(field.encode()) for field in fields)
    reader, writer = await asyncio.open_connection(address.host, address.port)
    with contextlib.closing(writer):
        writer.write(_packet(0x10, _prefixed(b"MQTT") + bytes([4, flags, 0, 60]) + body))
        assert await reader.readexactly(4) == b"\x20\x02\0\0"  # CONNACK: accepted
        yield reader, writer


async def gets_in(client, tries=2):
    try:
        async with client:
            return True
    except aiomqtt.MqttCodeError as error:
        if "not authorized" not in str(error).lower():
            raise
        return False
    except aiomqtt.MqttError:
        # Disconnecting a revoked username also closes a login under way, without an answer.
        if tries == 1:
            raise
        return await gets_in(client, tries - 1)


class Authority:
    def __init__(self, folder, name="ca"):
        self.folder, self._key, self._name = folder, None, None
        self.file, _ = self.issue(name, name)

    def issue(self, stem, host, days=100, curve=None):
        """Writes the certificate, followed by the authority's, and the key. Gives their paths."""
        key, now = ec.generate_private_key(curve or ec.SECP256R1()), datetime.now(UTC)
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, host)])
        is_root = self._key is None
        if is_root:
            self._key, self._name = key, name
        is_address = host[0].isdigit()
        alternative = (
            x509.IPAddress(ipaddress.ip_address(host)) if is_address else x509.DNSName(host)
        )
        signs_certificates = x509.KeyUsage(True, *[False] * 4, is_root, *[False] * 3)
        issuer_key = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        certificate = (
            x509.CertificateBuilder(self._name, name, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=30))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.BasicConstraints(is_root, None), critical=True)
            .add_extension(signs_certificates, critical=True)
            .add_extension(x509.SubjectAlternativeName([alternative]), critical=False)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer_key, critical=False)
            .sign(self._key, hashes.SHA256())
        )
        pem, paths = (
            serialization.Encoding.PEM,
            [self.folder / f"{stem}.{x}" for x in ("crt", "key")],
        )
        paths[0].write_bytes(
            certificate.public_bytes(pem) + (b"" if is_root else self.file.read_bytes())
        )
        paths[1].write_bytes(
            key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return paths
