"""Watches a source's session, and also whether it has ever given a reading, and its outages."""

import asyncio
from contextlib import aclosing

from ingest.service import Source
from sleepward.broker.session_watch import SessionWatch
from sleepward.runtime.context import Context, WriteTransaction
from sleepward.runtime.status import Status
from sleepward.settings.sources import SourceSettings
from storage.journal import get_meta, set_meta

FIRST_READING_SECONDS = 15 * 60


class SourceWatch(SessionWatch):
    def __init__(self, context: Context, status: Status, name: str, source: SourceSettings) -> None:
        super().__init__(context, status, f"source:{name}", qos=source.qos)
        self._source, self._heard_key = source, f"heard_on:{self._part}"
        # Once it has, the alerts about silent devices take over.
        heard_on = context.journal.query(lambda db: get_meta(db, self._heard_key))
        self._has_given_readings = heard_on == source.topic
        self._note_outage(is_down=True)

    def on_connection(self, problem: str | None) -> None:
        super().on_connection(problem)
        self._note_outage(is_down=problem is not None)

    async def around(self, source: Source) -> Source:
        timer = asyncio.get_running_loop().call_later(FIRST_READING_SECONDS, self._report_silence)
        try:
            async with aclosing(super().around(source)) as batches:
                async for batch in batches:
                    if batch.deliveries and not self._has_given_readings:
                        self._has_given_readings = True
                        self._status.report(f"{self._part}:silent", None)
                        self._has_news.set()
                    yield batch
        finally:
            timer.cancel()

    def _report_silence(self) -> None:
        if not self._has_given_readings:
            problem = (
                f"no reading has ever come on {self._source.topic}; check that topic, and that"
                " the broker lets Sleepward read it"
            )
            self._status.report(f"{self._part}:silent", problem)

    def _note_outage(self, *, is_down: bool) -> None:
        """Without the service's own broker, the clock of all grace stands still already."""
        if self._source.broker:
            self._context.outages.note(self._source.site, self._part, is_down=is_down)

    def _save(self, tx: WriteTransaction) -> None:
        super()._save(tx)
        if self._has_given_readings:
            set_meta(tx.db, self._heard_key, self._source.topic)
