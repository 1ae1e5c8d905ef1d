"""Turns deliveries into valid messages, or into rejections that say why."""

from collections.abc import Iterable
from typing import NamedTuple

from ingest.messages.delivery import Delivery, Rejection
from ingest.messages.epochs import WHOLE, DeviceEpochs, EpochsMessage, Part, Totals
from ingest.messages.fields import decode, ids_of
from ingest.messages.raw import DeviceSamples, RawMessage, is_raw


class Message(NamedTuple):
    """A delivery that passed every check."""

    delivery: Delivery
    site: str
    device: str
    body: EpochsMessage | RawMessage
    part: Part = WHOLE  # a long message that was deferred is scored one part at a time

    @property
    def totals(self) -> Totals | None:
        return self.body.counts_are_totals if isinstance(self.body, EpochsMessage) else None

    def content(self) -> DeviceEpochs | DeviceSamples:
        """The epochs of `part`, or the samples. Built late, since the message may be deferred."""
        _, site, device, body, part = self
        if isinstance(body, EpochsMessage):
            return DeviceEpochs(site, device, body.epochs(part), body.battery)
        return DeviceSamples(site, device, body.samples(), body.epoch_seconds, body.battery)


def validate(deliveries: Iterable[Delivery], now: float) -> tuple[list[Message], list[Rejection]]:
    """`now` is the wall clock, against which epochs from the future are rejected."""
    valid, invalid = [], []
    for delivery in deliveries:
        try:
            valid.append(parse(delivery, now))
        except Exception as error:
            invalid.append(Rejection(delivery, error))
    return valid, invalid


def parse(delivery: Delivery, now: float) -> Message:
    """Raises InputError with the reason, which never quotes a value."""
    topic, payload, _ = delivery
    site, device = ids_of(topic)
    body = decode(RawMessage, payload) if is_raw(topic) else decode(EpochsMessage, payload)
    body.check_times(now)
    return Message(delivery, site, device, body)
