"""Checks that what is published to the broker reaches the journal.

A connection can look alive while the broker takes nothing in. Every stored message proves the way,
so a probe is published only when none has come. A backlog therefore never looks like a fault.
"""

import asyncio
import contextlib
import time
from contextlib import aclosing
from enum import Enum, auto

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import MqttError, connect
from ingest.service import Source
from sleepward.runtime.context import Context
from sleepward.runtime.status import Status
from storage.journal import JOURNAL_ERRORS, get_meta, set_meta

PART = "probe"
# It comes through the devices' subscription. No site's id can hold an @.
_PREFIX = "sleepward/@probe/"
_PROVEN = "probed_broker"  # in the journal: the broker from which a probe has arrived
_LOOKS = 10  # the wait is counted in these, so that a pause of the service does not use it up
_PERIODS_AFTER_A_REFUSAL, _PERIODS_AFTER_TAKEOVERS = 10, 120
_TAKEOVERS = 3


class _Sent(Enum):
    PERHAPS = auto()  # MQTT 3.1.1 acknowledges, or hangs up on, what it forbids
    FORBIDDEN = auto()
    NO_ANSWER = auto()


class Probe:
    def __init__(self, context: Context, status: Status, broker: BrokerAddress) -> None:
        self._context, self._status, self._broker = context, status, broker
        self._period = context.settings.probe_seconds
        self._topic = f"{_PREFIX}{context.settings.mqtt_client_id}/epochs"
        self._is_embedded = not context.settings.mqtt
        with context.journal.read() as db:
            self._is_saved = self._is_embedded or get_meta(db, _PROVEN) == str(broker)
        self._is_proven = self._is_saved  # only then is a missing probe a fault
        self._is_storing, self._stored_at = False, time.monotonic()
        self._connections = self._takeovers = 0

    def on_connection(self) -> None:
        """The service's own connection was made or lost."""
        self._connections += 1

    async def watch(self, source: Source) -> Source:
        """Passes the batches on without their probes. One that held only a probe still commits."""
        async with aclosing(source):
            async for batch in source:
                messages = [each for each in batch.deliveries if not each.topic.startswith(_PREFIX)]
                self._is_storing = True
                self._report(None)  # from here on, a fault is the journal's
                yield batch._replace(deliveries=messages)
                self._is_storing, self._stored_at = False, time.monotonic()
                if len(messages) < len(batch.deliveries) and any(
                    each.topic == self._topic for each in batch.deliveries
                ):
                    self._is_proven = True
                    if self._takeovers < _TAKEOVERS:
                        self._status.note(PART, None)

    async def run(self) -> None:
        """Runs until cancelled. A site's broker gets one probe in any case, to see if it may."""
        pause, is_tried = self._period, self._is_proven
        while True:
            await asyncio.sleep(pause)
            await self._save_proof()
            pause = self._stored_at + self._period - time.monotonic() if is_tried else 0
            if self._is_storing or self._status.problems["broker"]:
                pause = self._period
            elif pause <= 0:
                pause, is_tried = self._period * await self._probe(), True

    async def _probe(self) -> int:
        """Returns how many periods to wait."""
        began, connections = time.monotonic(), self._connections
        sent = await self._send()
        for _ in range(_LOOKS):
            await asyncio.sleep(0.1 if sent is _Sent.NO_ANSWER else self._period / 2 / _LOOKS)
            if has_arrived := self._is_storing or self._stored_at > began:
                break
        if self._connections != connections:
            return self._after_lost_connection()
        self._takeovers = 0
        if has_arrived:
            return 1
        if sent is _Sent.NO_ANSWER:
            self._report("the broker does not answer a new connection")
        elif self._is_proven and sent is not _Sent.FORBIDDEN:
            self._report(f"a test message on {self._topic} did not come back from the broker")
        else:
            self._report(None)
            self._note(f"let {self._client_id} publish to {self._topic}, and the service read it")
            return _PERIODS_AFTER_A_REFUSAL
        return 1

    def _after_lost_connection(self) -> int:
        self._takeovers += not self._is_embedded
        if self._takeovers < _TAKEOVERS:
            return 1
        self._note("the broker allows the service's login only one connection")
        return _PERIODS_AFTER_TAKEOVERS

    @property
    def _client_id(self) -> str:
        return f"{self._context.settings.mqtt_client_id}-probe"

    async def _send(self) -> _Sent:
        sent, seconds = _Sent.NO_ANSWER, self._period / 2
        try:
            async with (
                asyncio.timeout(seconds),
                connect(self._broker, self._client_id, 2 * seconds) as connection,
            ):
                sent = _Sent.PERHAPS
                (answer,) = await connection.publish_all([(self._topic, b"{}", False)])
                sent = _Sent.FORBIDDEN if answer.is_failure else sent
        except MqttError:
            return _Sent.PERHAPS
        except TimeoutError:
            pass
        return sent

    async def _save_proof(self) -> None:
        def save() -> None:
            with self._context.write() as tx:
                set_meta(tx.db, _PROVEN, str(self._broker))

        if self._is_proven and not self._is_saved:
            with contextlib.suppress(*JOURNAL_ERRORS):
                await asyncio.to_thread(save)
                self._is_saved = True

    def _note(self, why: str) -> None:
        self._status.note(PART, f"a broker that takes nothing in would go unnoticed: {why}")

    def _report(self, problem: str | None) -> None:
        if problem != self._status.problems.get(PART):
            self._status.report(PART, problem)
            self._context.clock.run(listening=self._status.is_ready)
