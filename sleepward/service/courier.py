"""Empties one channel of the outbox: at least once, oldest first."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Awaitable, Callable
from typing import Any

from sleepward.service.home import Home
from sleepward.service.status import Status
from storage import outbox
from storage.dead_letters import add_dead_letter
from storage.outbox import Entry, NotDeliveredError, Refusal

logger = logging.getLogger(__name__)

Send = Callable[[list[Any]], Awaitable[list[Refusal]]]

_POLL_SECONDS = 0.25
_STEP_ASIDE_SECONDS = 60
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0


async def deliver(home: Home, status: Status, channel: str, send: Send, at_once: int = 1) -> None:
    """Runs until cancelled. `send` gets up to `at_once` payloads."""
    delay = _FIRST_RETRY_SECONDS
    status.report(channel, None)
    while True:
        try:
            entries = await asyncio.to_thread(_due, home, channel, at_once)
            if not entries:
                await asyncio.sleep(_POLL_SECONDS)
                continue
            try:
                refusals = await send([entry.payload for entry in entries])
            except NotDeliveredError as error:
                if error.step_aside:
                    await asyncio.to_thread(_postpone, home, entries)
                raise
            await asyncio.to_thread(_done, home, channel, entries, refusals)
        except Exception as error:
            # Whatever a receiver does, taking in epochs goes on. Only our own messages are shown,
            # since a library's may quote a URL with its token.
            is_ours = isinstance(error, NotDeliveredError | sqlite3.Error)
            status.report(channel, str(error) if is_ours else f"failed with {type(error).__name__}")
            asked = error.wait_seconds if isinstance(error, NotDeliveredError) else 0
            await asyncio.sleep(max(delay, asked))
            delay = min(delay * 2, _LAST_RETRY_SECONDS)
        else:
            status.report(channel, None)
            delay = _FIRST_RETRY_SECONDS


def _due(home: Home, channel: str, limit: int) -> list[Entry]:
    with home.journal.read() as db:
        return outbox.due_entries(db, channel, int(time.time()), limit)


def _postpone(home: Home, entries: list[Entry]) -> None:
    with home.change() as change:
        outbox.postpone(change.db, entries, change.time + _STEP_ASIDE_SECONDS)


def _done(home: Home, channel: str, entries: list[Entry], refusals: list[Refusal]) -> None:
    with home.change() as change:
        outbox.remove(change.db, entries)
        if refusals:  # as one letter, or they would push out the rejected messages
            payloads = b"\n".join(refusal.payload for refusal in refusals)
            add_dead_letter(change.db, change.time, channel, refusals[0].reason, payloads)
        change.counts["deliveries_refused"] += len(refusals)
    if refusals:
        logger.warning("%s: %d set aside; see `sleepward dead-letters`", channel, len(refusals))
