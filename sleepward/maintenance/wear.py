"""Which device a subject wore when, and so which of the data stored by device is theirs."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from ingest.messages.delivery import Delivery
from ingest.messages.fields import topics_of
from ingest.messages.raw import DeviceSamples
from ingest.messages.validation import parse
from storage.journal import Db
from storage.queries import personal_data
from storage.tables import devices
from storage.tables.dead_letters import MAX_DEAD_LETTERS, DeadLetter, read_dead_letters
from storage.tables.epochs import END_OF_TIME, last_epoch_time
from storage.tables.erasures import WearSpan
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError


class WaitingMessage(NamedTuple):
    """A subject's message that waits to be scored. It may span a change of wearer."""

    id: int
    topic: str
    payload: bytes
    theirs: list[Epoch]  # both are empty for raw samples and a counter's totals
    others: list[Epoch]


def spans_of(db: Db, subject: Subject) -> list[WearSpan]:
    spans = []
    for device in devices.devices_ever_assigned_to(db, subject.key):
        steps = devices.assignments_of(db, subject.site, device)
        ends = [*(step.since for step in steps[1:]), END_OF_TIME]
        spans += [
            WearSpan(device, step.since, end)
            for step, end in zip(steps, ends, strict=True)
            if step.subject == subject.key
        ]
    return spans


def spares_of(db: Db, subject: Subject) -> list[Subject]:
    """The spare subjects that got their devices' epochs while no resident wore them."""
    keys = {
        step.subject
        for device in devices.devices_ever_assigned_to(db, subject.key)
        for step in devices.assignments_of(db, subject.site, device)
    }
    others = (subject_by_key(db, key) for key in sorted(keys - {subject.key}))
    return [other for other in others if not other.enrolled]


def with_epochs(db: Db, subjects: list[Subject]) -> list[Subject]:
    return [subject for subject in subjects if last_epoch_time(db, subject.key) is not None]


def messages_in(
    db: Db, table: personal_data.MessageTable, site: str, span: WearSpan
) -> Iterator[WaitingMessage]:
    for topic in topics_of(site, span.device):
        for key, payload in personal_data.waiting_messages(db, table, topic):
            if waiting := _split_by_span(WaitingMessage(key, topic, payload, [], []), span):
                yield waiting


def rejected_messages(db: Db, site: str, span: WearSpan) -> list[DeadLetter]:
    """The dead letters that the device sent during `span`, by time of arrival."""
    return [
        letter
        for letter in read_dead_letters(db, MAX_DEAD_LETTERS)
        if letter.source in topics_of(site, span.device)
        and span.since <= letter.received_at < span.until
    ]


def _split_by_span(waiting: WaitingMessage, span: WearSpan) -> WaitingMessage | None:
    try:
        message = parse(Delivery(waiting.topic, waiting.payload, 0), math.inf)
    except InputError:
        return waiting
    if isinstance(content := message.content(), DeviceSamples):
        return waiting if span.since <= content.samples.start < span.until else None
    for epoch in content.epochs:
        (waiting.theirs if span.since <= epoch.time < span.until else waiting.others).append(epoch)
    if waiting.theirs and message.totals:
        return waiting._replace(theirs=[], others=[])  # a part would be read as counts
    return waiting if waiting.theirs else None
