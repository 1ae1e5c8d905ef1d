"""The outbox relay: sends one channel's entries to its sink, at least once and oldest first.

Each sink has a channel and a relay. For InfluxDB, `send` decompresses the entries and passes them
to `InfluxWriter.write_lines`.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from sleepward.alerts import clock_jumps
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from storage import outbox
from storage.journal import JOURNAL_ERRORS
from storage.outbox import Entry, NotDeliveredError, PartlyDeliveredError, Refusal
from storage.tables.dead_letters import add_dead_letter

Send = Callable[[list[Any]], Awaitable[list[Refusal]]]

_POLL_SECONDS = 0.25
_POSTPONE_SECONDS = 60
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 0.5, 30.0
_REFUSAL_SHOWS_SECONDS = 3600


async def relay(
    context: Context,
    status: Status,
    channel: str,
    send: Send,
    at_once: int = 1,
    pause_seconds: float = 0,
) -> None:
    """Runs until cancelled. `send` gets up to `at_once` payloads.

    Once it has caught up it waits `pause_seconds`, so that a busy channel costs few commits.
    """
    delay, limit = _FIRST_RETRY_SECONDS, at_once
    status.report(channel, None)
    while True:
        try:
            entries = await asyncio.to_thread(_due, context, channel, limit)
            if not entries:
                await asyncio.sleep(_POLL_SECONDS)
                continue
            try:
                refusals = await send([entry.payload for entry in entries])
            except PartlyDeliveredError as error:
                entries, refusals = await asyncio.to_thread(_hold, context, entries, error), []
            except NotDeliveredError as error:
                if error.postpone:
                    await asyncio.to_thread(_postpone, context, entries)
                raise
            status.report(channel, None)
            await _mark_delivered(context, status, channel, entries, refusals)
        except Exception as error:  # no failure of a sink may stop the service
            status.report(channel, problem_of(error))
            asked = error.wait_seconds if isinstance(error, NotDeliveredError) else 0
            await asyncio.sleep(max(delay, asked))
            # A slow receiver may never finish a large batch in time.
            delay, limit = min(delay * 2, _LAST_RETRY_SECONDS), 1
        else:
            if len(entries) < limit and sum(entry.size for entry in entries) < outbox.BATCH_BYTES:
                await asyncio.sleep(pause_seconds)
            delay, limit = _FIRST_RETRY_SECONDS, min(limit * 4, at_once)


def problem_of(error: Exception) -> str:
    """Only our own error texts are shown, since a library's may quote a URL with its token."""
    is_ours = isinstance(error, (NotDeliveredError, *JOURNAL_ERRORS))
    return str(error) if is_ours else f"failed with {type(error).__name__}"


async def _mark_delivered(
    context: Context, status: Status, channel: str, entries: list[Entry], refusals: list[Refusal]
) -> None:
    """Retries until it is stored, or a full disk would have the same mail sent over and over."""
    while True:
        try:
            await asyncio.to_thread(_remove_delivered, context, channel, entries, refusals)
            break
        except JOURNAL_ERRORS as error:
            status.report(channel, f"waits for the journal: {error}")
            await asyncio.sleep(_FIRST_RETRY_SECONDS)
    status.report(channel, None)
    if refusals:
        report_refusal(status, channel)


def report_refusal(status: Status, part: str) -> None:
    problem = "some were refused for good within the last hour; see `sleepward dead-letters`"
    status.report(f"{part}:refused", problem, for_seconds=_REFUSAL_SHOWS_SECONDS)


def _due(context: Context, channel: str, limit: int) -> list[Entry]:
    with context.read() as tx:
        if clock_jumps.is_pending(tx):
            return []
        return outbox.due_entries(tx.db, channel, tx.time, limit)


def _postpone(context: Context, entries: list[Entry]) -> None:
    with context.write() as tx:
        outbox.postpone(tx.db, entries, tx.time + _POSTPONE_SECONDS)


def _hold(context: Context, entries: list[Entry], error: PartlyDeliveredError) -> list[Entry]:
    """Returns the others."""
    with context.write() as tx:
        outbox.postpone(tx.db, [entries[place] for place in error.places], error.until)
    return [entry for place, entry in enumerate(entries) if place not in error.places]


def _remove_delivered(
    context: Context, channel: str, entries: list[Entry], refusals: list[Refusal]
) -> None:
    with context.write() as tx:
        outbox.remove(tx.db, entries)
        if refusals:  # as one dead letter, so that they do not push out rejected messages
            payloads = b"\n".join(refusal.payload for refusal in refusals)
            add_dead_letter(tx.db, tx.time, channel, refusals[0].reason, payloads)
        tx.counts["deliveries_refused"] += sum(refusal.items for refusal in refusals)
