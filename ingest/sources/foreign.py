"""A source of foreign messages: what a broker delivers, translated, with a health of its own."""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from functools import partial

from ingest.messages.delivery import Acknowledge, Delivery, Received, Rejection
from ingest.mqtt.address import BrokerAddress
from ingest.mqtt.consumer import consume
from ingest.mqtt.events import Event
from ingest.service import Source
from ingest.sources.format import Format
from ingest.sources.sparse_totals import SparseTotals
from ingest.sources.topics import overlap
from ingest.sources.translator import Translation, Translator
from stream_scoring.errors import InputError

REFUSALS_FOR_A_PROBLEM = 5  # in a row
UNMATCHED_MINUTES = 15  # of messages that give no epochs; by then no state shows as current
REPEAT_SECONDS = 600
_MAX_REMEMBERED = 200_000


class ForeignSource:
    """`report` hears the source's problem, or None, whenever that may have changed."""

    def __init__(self, name: str, form: Format, report: Callable[[str | None], None]) -> None:
        self._name, self._translator, self._report = name, Translator(form), report
        self._refused_in_a_row = 0
        self._unmatched_since: float | None = None
        self._matches_nothing = False
        self._seen, self._period = set[int](), 0
        self._totals = SparseTotals(form.epoch_seconds) if form.cumulative else None

    def consume(
        self,
        broker: BrokerAddress,
        client_id: str,
        on_connection: Callable[[str | None], None] = lambda _: None,
        on_event: Callable[[Event], None] = lambda _: None,
    ) -> Source:
        def note_connection(problem: str | None) -> None:
            on_connection(problem)
            self._report_health(problem)

        form = self._translator.form
        messages = consume(
            broker if form.qos else broker.without_mqtt5(),  # at QoS 0, MQTT 5 adds only risk
            client_id,
            note_connection,
            topics=(form.topic,),
            qos=form.qos,
            on_event=on_event,
        )
        return self.translated(messages)

    async def translated(self, source: Source) -> Source:
        async with aclosing(source):
            async for foreign, acknowledge, _ in source:
                deliveries, refused = await asyncio.to_thread(self._translate, foreign)
                if deliveries or refused:
                    own = [*deliveries, *(each.delivery for each in refused)]
                    yield Received(deliveries, partial(self._settle, own, acknowledge), refused)
                else:
                    await self._settle([], acknowledge, ())

    def _translate(self, foreign: list[Delivery]) -> tuple[list[Delivery], list[Rejection]]:
        deliveries, refused = list[Delivery](), list[Rejection]()
        form, to_wall = self._translator.form, time.time() - time.monotonic()
        for topic, payload, received in foreign:
            result = Translation()
            if overlap(form.topic, topic):  # the session keeps earlier settings' subscriptions
                result = self._translator.translate(topic, payload, received + to_wall)
            if payload:  # an empty one stands for a retained message
                self._note_match(bool(result.messages), received)
            if form.decoder:
                result = self._without_repeats(result, received)
            if self._totals:
                for message in result.messages:
                    self._totals.note(*message, received)
            deliveries += [Delivery(*message, received) for message in result.messages]
            refused += [
                Rejection(Delivery(own, part, received), InputError(f"{self._name}: {reason}"))
                for (own, reason), part in result.refusals.items()
            ]
        return deliveries, refused

    def _note_match(self, has_epochs: bool, now: float) -> None:
        """Ignoring other devices is normal. Ignoring all for long means a wrong path or gateway."""
        if has_epochs:
            self._unmatched_since, self._matches_nothing = None, False
        elif self._unmatched_since is None:
            self._unmatched_since = now
        else:
            self._matches_nothing = now - self._unmatched_since >= UNMATCHED_MINUTES * 60

    def _without_repeats(self, result: Translation, now: float) -> Translation:
        """Every gateway in range reports an advertisement, and each does so many times."""
        if (period := int(now // REPEAT_SECONDS)) != self._period or (
            len(self._seen) > _MAX_REMEMBERED
        ):
            self._seen, self._period = set(), period
        return Translation(
            [message for message in result.messages if self._is_new(message)],
            {each: part for each, part in result.refusals.items() if self._is_new(each.kind)},
        )

    def _is_new(self, item: object) -> bool:
        size = len(self._seen)
        self._seen.add(hash(item))
        return len(self._seen) > size

    async def _settle(
        self, own: list[Delivery], acknowledge: Acknowledge, rejected: Sequence[Rejection]
    ) -> None:
        await acknowledge(rejected)
        refused = {id(each.delivery) for each in rejected}
        if all(id(delivery) in refused for delivery in own):
            self._refused_in_a_row += len(own)
        else:
            self._refused_in_a_row = 0
        self._report_health(None)

    def _report_health(self, connection_problem: str | None) -> None:
        problem = None
        if self._refused_in_a_row >= REFUSALS_FOR_A_PROBLEM:
            problem = "all its recent messages were refused; see `sleepward dead-letters`"
        elif self._matches_nothing:
            problem = (
                f"its messages have given no epochs for {UNMATCHED_MINUTES} min or more;"
                " give one to `sleepward sources try`"
            )
        elif self._totals and (devices := self._totals.count_devices(time.monotonic())):
            problem = (
                f"{devices} of its devices send totals less often than every"
                f" {self._translator.form.epoch_seconds} s (epoch_seconds), which gives no epochs"
            )
        self._report(connection_problem or problem)
