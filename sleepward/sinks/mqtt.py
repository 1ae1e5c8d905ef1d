"""Publishes states and alerts, on a connection that no backlog of epochs can hold up.

What the broker will not take holds up nothing else. An alert, or the removal of a retained message,
waits and is tried again. A state is given up, since a newer one follows.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.connection import Connection, Outgoing, connect
from ingest.mqtt.errors import HungUpError, MqttError
from sleepward.alerts.notices import MQTT_CHANNEL
from sleepward.runtime.context import Context
from storage import outbox
from storage.outbox import Entry, NotDeliveredError, PartlyDeliveredError, Refusal

logger = logging.getLogger(__name__)

AT_ONCE = 2000
RETRY_SECONDS = 10
_TIMEOUT_SECONDS = 20
# Longer than it takes for the topic to be tried again: Home Assistant's are, once an hour.
_HELD_SHOWS_SECONDS, _GIVEN_UP_SHOWS_SECONDS = 60, 3900
_UNRETAINED_SECONDS = 600
_HUNG_UP = "it closes the connection"

Report = Callable[[str | None, float], None]  # a problem, and for how many seconds it holds


class _Refused(NamedTuple):
    reason: str
    until: float  # time.monotonic()
    held: bytes | None  # the payload that later ones on its topic must not overtake


class MqttSender:
    """Connects when there is first something to send, and again after a failure."""

    def __init__(
        self, context: Context, broker: BrokerAddress, report: Report = lambda *_: None
    ) -> None:
        self._context, self._broker, self._report = context, broker, report
        self._stack = contextlib.AsyncExitStack()
        self._connection: Connection | None = None
        self._refused: dict[str, _Refused] = {}  # by topic
        self._unretained_until, self._has_warned = 0.0, False
        self._newest: dict[str, int] = {}  # the entry with each topic's newest state
        self._checked_through = 0

    async def __call__(self, payloads: list[Any]) -> list[Refusal]:
        messages: list[Outgoing] = payloads
        had_refusals, now = bool(self._refused), time.monotonic()
        self._refused = {topic: each for topic, each in self._refused.items() if now < each.until}
        held, alerts, retained = self._sort(messages)
        try:
            reasons = await self._send_alerts([messages[place] for place in alerts])
            reasons += await self._send_retained([messages[place] for place in retained])
        except MqttError as error:
            await self.aclose()
            await asyncio.to_thread(self._drop_superseded_states)
            raise NotDeliveredError(f"cannot publish to {self._broker}: {error}") from None
        held += self._note_answers(messages, dict(zip(alerts + retained, reasons, strict=True)))
        if had_refusals or self._refused:
            self._report_refusals()
        if held:
            # All fall due together, and so keep their order.
            until = (int(self._context.clock.now().wall) // RETRY_SECONDS + 1) * RETRY_SECONDS
            raise PartlyDeliveredError(set(held), until)
        return []

    async def aclose(self) -> None:
        self._connection = None
        await self._stack.aclose()

    def _sort(self, messages: list[Outgoing]) -> tuple[list[int], list[int], list[int]]:
        """The places of alerts that wait behind a held one, of other alerts, and of the rest."""
        behind, alerts, retained = list[int](), list[int](), list[int]()
        first_held = {topic: each.held for topic, each in self._refused.items() if each.held}
        for place, (topic, payload, retain) in enumerate(messages):
            if first_held.get(topic) == payload:
                del first_held[topic]
            (retained if retain else behind if topic in first_held else alerts).append(place)
        return behind, alerts, retained

    def _note_answers(self, messages: list[Outgoing], reasons: dict[int, str | None]) -> list[int]:
        """Returns the places of the messages to hold."""
        held, now = [], time.monotonic()
        refused: dict[str, _Refused] = {}
        for place, reason in reasons.items():
            topic, payload, retain = messages[place]
            if not reason:
                self._refused.pop(topic, None)
            elif retain and payload:
                refused[topic] = _Refused(reason, now + _GIVEN_UP_SHOWS_SECONDS, None)
            else:
                refused.setdefault(topic, _Refused(reason, now + _HELD_SHOWS_SECONDS, payload))
                held.append(place)
        self._refused |= refused
        return held

    def _report_refusals(self) -> None:
        kinds = {_without_ids(topic): each.reason for topic, each in self._refused.items()}
        listed = ", ".join(f"{topic} ({reason})" for topic, reason in sorted(kinds.items()))
        problem = f"the broker refuses {listed}; let Sleepward publish there. Alerts wait for that"
        until = max((each.until for each in self._refused.values()), default=0)
        self._report(problem if kinds else None, until - time.monotonic())

    async def _send_alerts(self, alerts: list[Outgoing]) -> list[str | None]:
        if (reasons := await self._publish(alerts)) is not None:
            return reasons
        if len(alerts) == 1:
            return [_HUNG_UP]
        return [reason for alert in alerts for reason in await self._send_alerts([alert])]

    async def _send_retained(self, messages: list[Outgoing]) -> list[str | None]:
        """Under MQTT 3.1.1, a broker that retains nothing can only say so by hanging up."""
        may_retain = time.monotonic() >= self._unretained_until
        if may_retain and (reasons := await self._publish(messages)) is not None:
            if self._connection and not self._connection.can_retain:
                self._warn_of_unretained()
            return reasons
        reasons = await self._publish([(topic, payload, False) for topic, payload, _ in messages])
        if reasons is None:
            return [_HUNG_UP] * len(messages)
        if may_retain:
            self._unretained_until = time.monotonic() + _UNRETAINED_SECONDS
            self._warn_of_unretained()
        return reasons

    def _warn_of_unretained(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            logger.warning("the broker retains nothing, so a new reader waits for the next state")

    async def _publish(self, messages: list[Outgoing]) -> list[str | None] | None:
        """Why each was refused, if it was. None if they make the broker hang up."""
        if not messages:
            return []
        if self._connection:
            try:
                return await self._reasons(self._connection, messages)
            except MqttError:  # it may have been lost while idle
                await self.aclose()
        connection = await self._connect()
        try:
            return await self._reasons(connection, messages)
        except HungUpError:
            await self.aclose()
        await self._connect()  # this fails if the broker has just gone down
        return None

    @staticmethod
    async def _reasons(connection: Connection, messages: list[Outgoing]) -> list[str | None]:
        answers = await connection.publish_all(messages)
        return [str(answer) if answer.is_failure else None for answer in answers]

    async def _connect(self) -> Connection:
        client_id = f"{self._context.settings.mqtt_client_id}-out"
        connecting = connect(self._broker, client_id, _TIMEOUT_SECONDS)
        self._connection = await self._stack.enter_async_context(connecting)
        self._newest.clear()
        return self._connection

    def _drop_superseded_states(self) -> None:
        """While nothing goes out, only each subject's newest state is worth keeping."""
        while True:
            with self._context.journal.read() as db:
                entries = outbox.entries_after(db, MQTT_CHANNEL, self._checked_through, 5000)
            if not entries:
                return
            superseded = []
            for entry in entries:
                topic, _, retain = entry.payload
                if retain:
                    if self._newest.get(topic, entry.id) < entry.id:
                        superseded.append(Entry(self._newest[topic], None))
                    self._newest[topic] = entry.id
            if superseded:
                with self._context.write() as tx:
                    outbox.remove(tx.db, superseded)
            self._checked_through = entries[-1].id


def _without_ids(topic: str) -> str:
    first, *ids, last = topic.split("/")
    return "/".join([first, *"+" * len(ids), last])
