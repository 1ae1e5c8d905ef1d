"""Tells the operator when a broker has lost messages that it should have kept for the service."""

import asyncio
import contextlib
import time
from datetime import datetime

from ingest.mqtt.consumer import DOWNGRADE_SECONDS
from ingest.mqtt.events import Connected, Downgraded, Dropped, Event
from ingest.service import Source
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.runtime.status import Status
from storage.journal import JOURNAL_ERRORS, get_meta, set_meta
from storage.tables.dead_letters import add_dead_letter

_LOSS_SHOWS_SECONDS = 3600
_SAVE_SECONDS = 60
_DOWNGRADED = (
    "a device sent an MQTT 5 property that cannot be read, so the slower 3.1.1 is spoken for"
    f" {DOWNGRADE_SECONDS // 60} min; nothing is lost"
)


class SessionWatch:
    """Give `consume` its two callbacks, and read through `around`."""

    def __init__(self, context: Context, status: Status, part: str, *, qos: int = 1) -> None:
        self._context, self._status, self._part, self._qos = context, status, part, qos
        self._key = f"connected_at:{part}"
        self._connected_at: float | None = context.journal.query(lambda db: get_meta(db, self._key))
        self._is_connected, self._has_news = False, asyncio.Event()
        self._unsaved_losses: list[str] = []
        self._dropped, self._dropped_until = 0, 0.0

    def on_connection(self, problem: str | None) -> None:
        self._note_time()
        self._is_connected = problem is None
        if self._is_connected:
            self._has_news.set()

    def on_event(self, event: Event) -> None:
        match event:
            case Connected(has_resumed=False) if self._connected_at and self._qos:
                self._report_loss(
                    "the broker had lost Sleepward's session, so what devices sent from about"
                    f" {self._say(self._connected_at)} until {self._say(time.time())} may be"
                    " missing; check that the broker keeps sessions on disk"
                )
                self._connected_at = None
            case Dropped(messages):
                self._note_dropped(messages)
            case Downgraded(is_active) if is_active or self._protocol in self._status.problems:
                self._status.report(self._protocol, _DOWNGRADED if is_active else None)

    async def around(self, source: Source) -> Source:
        saving = asyncio.create_task(self._keep_saving())
        try:
            async with contextlib.aclosing(source):
                async for batch in source:
                    yield batch
        finally:
            saving.cancel()

    @property
    def _protocol(self) -> str:
        return f"{self._part}:protocol"

    def _note_dropped(self, messages: int) -> None:
        """While drops go on they are one dead letter, or they would push out all the others."""
        is_new = time.monotonic() >= self._dropped_until
        self._dropped = messages if is_new else self._dropped + messages
        self._dropped_until = time.monotonic() + _LOSS_SHOWS_SECONDS
        self._report_loss(
            f"the broker dropped at least {self._dropped:,} messages before"
            f" {self._say(time.time())}, as it does when its queue is full;"
            " for Mosquitto, raise max_queued_messages",
            is_new=is_new,
        )

    def _report_loss(self, problem: str, *, is_new: bool = True) -> None:
        self._status.report(f"{self._part}:gap", problem, for_seconds=_LOSS_SHOWS_SECONDS)
        if is_new:
            self._unsaved_losses.append(problem)
            self._has_news.set()

    def _say(self, moment: float) -> str:
        zone = self._context.settings.zone_of("")
        return f"{datetime.fromtimestamp(moment, zone):%H:%M %Z on %-d %b}"

    def _note_time(self) -> None:
        # While the journal fails, messages wait at the broker as if there were no connection.
        if self._is_connected and not self._status.problems["journal"]:
            self._connected_at = time.time()

    async def _keep_saving(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SAVE_SECONDS):
                    await self._has_news.wait()
            self._has_news.clear()
            self._note_time()
            with contextlib.suppress(*JOURNAL_ERRORS):
                losses = list(self._unsaved_losses)
                await asyncio.to_thread(self._commit, losses)
                del self._unsaved_losses[: len(losses)]

    def _commit(self, losses: list[str]) -> None:
        with self._context.write() as tx:
            self._save(tx)
            for loss in losses:
                add_dead_letter(tx.db, tx.time, self._part, loss, b"")

    def _save(self, tx: WriteTransaction) -> None:
        if self._connected_at:
            set_meta(tx.db, self._key, self._connected_at)
