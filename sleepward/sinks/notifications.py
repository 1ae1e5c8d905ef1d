"""The sinks for notices: a signed webhook, and Apprise."""

import asyncio
import base64
import contextlib
import hmac
import json
import secrets
import time
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from sleepward.alerts.notices import Notice
from sleepward.runtime.context import Context
from sleepward.settings import Target, reveal
from storage.outbox import NotDeliveredError, Refusal, retry_after_seconds
from storage.tables.alerts import get_alert
from storage.tables.announcements import get_announcement
from stream_scoring.errors import InputError

Sender = Callable[[Notice], Awaitable[list[Refusal]]]

SECRET_PREFIX = "whsec_"
_TIMEOUT_SECONDS = 15
_DIGEST_SECONDS = 12 * 3600
# These statuses refuse the notice itself. Any other failure may pass, so it is retried.
_REFUSED = (400, 409, 413, 415, 422)


def sender_for(target: Target) -> Sender:
    try:
        if url := reveal(target.webhook):
            return Webhook(url, reveal(target.secret) or "")
        return AppriseSender(reveal(target.apprise) or "")
    except InputError as error:
        raise InputError(f"notify target {target.name}: {error}") from None


def new_secret() -> str:
    return SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def _key_of(secret: str) -> bytes:
    """Any other text is its own key, which the Standard Webhooks libraries do not expect."""
    if not secret.startswith(SECRET_PREFIX):
        return secret.encode()
    encoded = secret.removeprefix(SECRET_PREFIX)
    with contextlib.suppress(ValueError):
        if key := base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True):
            return key
    raise InputError(
        "a secret that begins with whsec_ must go on in base64; `sleepward alerts secret` makes one"
    )


class Webhook:
    """POSTs JSON, signed as the Standard Webhooks specification lays down."""

    def __init__(self, url: str, secret: str) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise InputError("webhook must be an http:// or https:// URL") from None
        self._url, self._key = url, _key_of(secret)

    async def __call__(self, notice: Notice) -> list[Refusal]:
        import aiohttp  # slow to import

        body, now = json.dumps(notice).encode(), int(time.time())
        signature = hmac.digest(self._key, f"{notice['id']}.{now}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/json",
            "webhook-id": notice["id"],
            "webhook-timestamp": str(now),
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }
        timeout = aiohttp.ClientTimeout(total=_TIMEOUT_SECONDS)
        try:
            # A redirect would carry health data to a place that nobody configured.
            async with aiohttp.request(
                "POST",
                self._url,
                data=body,
                headers=headers,
                timeout=timeout,
                allow_redirects=False,
            ) as response:
                status, wait = response.status, response.headers.get("Retry-After")
        except (aiohttp.ClientError, OSError) as error:
            raise NotDeliveredError(
                f"the webhook cannot be reached ({type(error).__name__})"
            ) from None
        if status in _REFUSED:
            return [Refusal(f"the webhook answered {status}", body)]
        if not 200 <= status < 300:
            raise NotDeliveredError(f"the webhook answered {status}", retry_after_seconds(wait))
        return []


class AppriseSender:
    """Mail, chat or SMS. The text ends with the notice's id, so that a repeat is recognisable."""

    def __init__(self, url: str) -> None:
        import apprise  # slow to import

        self._apprise = apprise.Apprise()
        if "overflow=" not in url:  # a digest is longer than an SMS or a chat message may be
            url += f"{'&' if '?' in url else '?'}overflow=split"
        if not self._apprise.add(url):
            raise InputError("apprise is not a URL that Apprise knows")

    async def __call__(self, notice: Notice) -> list[Refusal]:
        body = f"{notice['text']}\n\nSleepward, ref. {notice['id']}"
        # Declared as text, so that Apprise escapes it for a service that takes markup.
        if not await asyncio.to_thread(
            self._apprise.notify, body=body, title=notice["title"], body_format="text"
        ):
            # Apprise does not say whether the service or this notice is at fault.
            problem = "Apprise could not send; check the URL and the service"
            raise NotDeliveredError(problem, postpone=True)
        return []


async def send_if_current(context: Context, sender: Sender, payloads: list[Any]) -> list[Refusal]:
    """Skips a notice whose alert has changed, all but the newest repeat, and an old digest."""

    def is_outdated(notice: Notice) -> bool:
        with context.journal.read() as db:
            alert = get_alert(db, notice["alert"]["id"])
            announced = alert and get_announcement(db, alert.id)
        is_repeat = notice["type"] == "alert.repeated"
        if is_repeat and announced and announced.repeats > notice["repeat"]:
            return True
        return alert is None or alert.revision != notice["alert"]["revision"]

    refusals = []
    for payload in payloads:
        notice = payload["notice"]
        if (
            notice["type"] == "digest"
            and context.clock.now().wall - payload["at"] > _DIGEST_SECONDS
        ):
            refusals.append(Refusal("the digest could not be sent in time", notice["id"].encode()))
        elif not (payload["only_if_current"] and await asyncio.to_thread(is_outdated, notice)):
            refusals += await sender(notice)
    return refusals
