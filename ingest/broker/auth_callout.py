"""Decides who may connect to the embedded broker, through nats-server's auth callout.

Users listed in the server's configuration could take any client id, and a clean session under the
service's id would empty its queue.
"""

import asyncio
import base64
import binascii
import json
import secrets
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ingest.broker.permissions import Permissions

if TYPE_CHECKING:
    from nats.aio.msg import Msg

AUTH_SUBJECT = "$SYS.REQ.USER.AUTH"
LOGIN_SECONDS = 30
MAX_LOGIN_CHARACTERS = 1024

_BATCH = 100  # the event loop waits while these are signed
_JWT_HEADER = b'{"typ":"JWT","alg":"ed25519-nkey"}'
_NO_LIMITS = {"subs": -1, "data": -1, "payload": -1}


class MqttLogin(NamedTuple):
    username: str
    password: str
    client_id: str
    host: str = ""


AuthDecision = Permissions | str  # or the reason for a refusal, for the broker's log


class Authenticator(Protocol):
    """Knows the credentials. It is called from worker threads."""

    def is_locked(self) -> bool: ...

    def authenticate(self, logins: Sequence[MqttLogin]) -> list[AuthDecision]: ...

    def newly_revoked(self) -> set[str]:
        """The usernames revoked since the last call."""


class _AuthRequest(NamedTuple):
    login: MqttLogin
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
    """Subscribe `receive` to AUTH_SUBJECT in the system account. Logins wait for `run`."""

    def __init__(
        self,
        publish: Callable[[str, bytes], Awaitable[None]],
        signer: Signer,
        authenticator: Authenticator,
    ) -> None:
        self._publish, self._signer, self._authenticator = publish, signer, authenticator
        self._waiting: deque[_AuthRequest] = deque()
        self._has_requests = asyncio.Event()

    async def receive(self, message: "Msg") -> None:
        claims = json.loads(base64.urlsafe_b64decode(message.data.split(b".")[1] + b"=="))["nats"]
        client, given = claims["client_info"], claims["connect_opts"]
        user, password = given.get("user", ""), given.get("pass", "")
        login = MqttLogin(user, password, client.get("mqtt_id", ""), client.get("host", ""))
        request = _AuthRequest(
            login, claims["user_nkey"], claims["server_id"]["id"], message.reply, time.monotonic()
        )
        if client.get("type") != "mqtt":
            await self._answer(request, "only MQTT is served")
        elif max(map(len, login)) > MAX_LOGIN_CHARACTERS:
            reason = f"a part of the login is over {MAX_LOGIN_CHARACTERS} characters"
            await self._answer(request, reason)
        else:
            self._waiting.append(request)
            self._has_requests.set()

    async def run(self) -> None:
        while await self._has_requests.wait():
            self._has_requests.clear()
            while batch := self._next_batch():
                logins = [request.login for request in batch]
                decisions = await asyncio.to_thread(self._authenticator.authenticate, logins)
                for request, decision in zip(batch, decisions, strict=True):
                    await self._answer(request, decision)

    def _next_batch(self) -> list[_AuthRequest]:
        """Newest first: under overload, oldest first would answer only clients that timed out."""
        while self._waiting and time.monotonic() - self._waiting[0].at > LOGIN_SECONDS:
            self._waiting.popleft()
        return [self._waiting.pop() for _ in range(min(_BATCH, len(self._waiting)))]

    async def _answer(self, request: _AuthRequest, decision: AuthDecision) -> None:
        sign, key = self._signer.token, request.user_key
        if isinstance(decision, str):
            content = {"error": decision}
        else:
            user = decision | _NO_LIMITS
            content = {"jwt": sign("user", user, sub=key, aud="$G", name=request.login.username)}
        answer = sign("authorization_response", content, sub=key, aud=request.server_id)
        await self._publish(request.reply, answer.encode())


def _encoded(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
