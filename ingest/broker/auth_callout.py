"""Decides who may connect to the embedded broker, through nats-server's auth callout.

Users in the server's configuration would not do. They may take any client id, and a clean session
under the service's id empties its queue.
"""

import asyncio
import base64
import binascii
import json
import secrets
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ingest.broker.link import BrokerError, Link
from ingest.broker.permissions import Permissions

LOGIN_SECONDS = 30
MAX_LOGIN_CHARACTERS = 1024

_BATCH = 100  # the event loop waits while these are signed
_JWT_HEADER = b'{"typ":"JWT","alg":"ed25519-nkey"}'
_NO_LIMITS = {"subs": -1, "data": -1, "payload": -1}


class Login(NamedTuple):
    username: str
    password: str
    client_id: str


Verdict = Permissions | str  # or why not, for the broker's log


class Authenticator(Protocol):
    """Knows the credentials. It is called from worker threads."""

    def is_locked(self) -> bool: ...

    def judge(self, logins: Sequence[Login]) -> list[Verdict]: ...

    def newly_revoked(self) -> set[str]:
        """The usernames revoked since the last call."""


class _Knock(NamedTuple):
    login: Login
    user_key: str
    server_id: str
    reply: str
    at: float


class Signer:
    """Signs JWTs with the key that a `seed` of 32 bytes gives, or else with a new one."""

    def __init__(self, seed: bytes | None = None) -> None:
        from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

        self._key = Ed25519PrivateKey.from_private_bytes(seed or secrets.token_bytes(32))
        # An account's NKEY: a zero byte, the key, and their CRC-16.
        body = b"\0" + self._key.public_key().public_bytes_raw()
        checksum = binascii.crc_hqx(body, 0).to_bytes(2, "little")
        self.issuer = base64.b32encode(body + checksum).decode()

    def token(self, kind: str, content: dict[str, Any], **claims: str) -> str:
        body = {"iss": self.issuer, "nats": {"type": kind, "version": 2, **content}, **claims}
        signed = f"{_encoded(_JWT_HEADER)}.{_encoded(json.dumps(body).encode())}"
        return f"{signed}.{_encoded(self._key.sign(signed.encode()))}"


class AuthCallout:
    """`link` is logged in to the system account. While `run` does not run, nobody gets in."""

    def __init__(
        self, link: Link, signer: Signer, door: Authenticator, account: str = "$G"
    ) -> None:
        self._account = account
        self._link, self._signer, self._door = link, signer, door
        self._knocks: deque[_Knock] = deque()
        self._knocked = asyncio.Event()
        link.subscribe("$SYS.REQ.USER.AUTH", self._hear)

    async def run(self) -> None:
        while await self._knocked.wait():
            self._knocked.clear()
            while self._knocks:
                batch = self._next_batch()
                verdicts = await asyncio.to_thread(self._door.judge, [k.login for k in batch])
                for knock, verdict in zip(batch, verdicts, strict=True):
                    self._answer(knock, verdict)

    def _next_batch(self) -> list[_Knock]:
        """Newest first. In a crowd served in turn, everyone would give up before their turn."""
        while self._knocks and time.monotonic() - self._knocks[0].at > LOGIN_SECONDS:
            self._knocks.popleft()
        return [self._knocks.pop() for _ in range(min(_BATCH, len(self._knocks)))]

    async def disconnect(self, username: str, server_id: str = "PING") -> None:
        """Without `server_id`, from whichever server answers first."""
        await self._kick(server_id, lambda _connection: True, user=username)

    async def turn_away_early_comers(self) -> None:
        """Whoever knocked before we listened would wait in vain, and had better try again."""
        await self._kick("PING", lambda connection: "authorized_user" not in connection)

    async def _kick(
        self, server_id: str, is_meant: Callable[[dict[str, Any]], bool], user: str = ""
    ) -> None:
        query = {"user": user, "auth": True, "limit": 2**20}
        found = await self._link.request(f"$SYS.REQ.SERVER.{server_id}.CONNZ", query)
        if "error" in found:
            raise BrokerError(f"it did not list its clients: {found['error']['description']}")
        for connection in filter(is_meant, found["data"]["connections"]):
            # The only error is that it has left already.
            await self._link.request(
                f"$SYS.REQ.SERVER.{found['server']['id']}.KICK", {"cid": connection["cid"]}
            )

    def _hear(self, token: bytes, reply: str) -> None:
        request = json.loads(base64.urlsafe_b64decode(token.split(b".")[1] + b"=="))["nats"]
        client, given = request["client_info"], request["connect_opts"]
        login = Login(given.get("user", ""), given.get("pass", ""), client.get("mqtt_id", ""))
        knock = _Knock(
            login, request["user_nkey"], request["server_id"]["id"], reply, time.monotonic()
        )
        if client.get("type") != "mqtt":
            self._answer(knock, "only MQTT is served")
        elif max(map(len, login)) > MAX_LOGIN_CHARACTERS:
            self._answer(knock, f"a part of the login is over {MAX_LOGIN_CHARACTERS} characters")
        else:
            self._knocks.append(knock)
            self._knocked.set()

    def _answer(self, knock: _Knock, verdict: Verdict) -> None:
        sign, key = self._signer.token, knock.user_key
        if isinstance(verdict, str):
            content = {"error": verdict}
        else:
            user = verdict | _NO_LIMITS
            content = {
                "jwt": sign("user", user, sub=key, aud=self._account, name=knock.login.username)
            }
        answer = sign("authorization_response", content, sub=key, aud=knock.server_id)
        self._link.publish(knock.reply, answer.encode())


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
