"""Which devices a subject wore when, and so what of the data kept by device is theirs."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

from ingest.messages.epochs import parse_message
from ingest.messages.raw import is_raw, parse_raw_message
from storage.journal import Db
from storage.tables import devices
from storage.tables.dead_letters import MAX_DEAD_LETTERS, DeadLetter, read_dead_letters
from storage.tables.epochs import END_OF_TIME, last_epoch_time
from storage.tables.erasures import Span
from storage.tables.subjects import Subject, subject_by_key
from stream_scoring.epochs import Epoch
from stream_scoring.errors import InputError


class Held(NamedTuple):
    """A message of theirs that waits to be scored. It may reach across a change of wearer."""

    id: int
    topic: str
    payload: bytes
    theirs: list[Epoch]  # both are empty for raw samples
    others: list[Epoch]


def spans_of(db: Db, subject: Subject) -> list[Span]:
    spans = []
    for device in devices.devices_ever_assigned_to(db, subject.key):
        steps = devices.assignments_of(db, subject.site, device)
        ends = [*(step.since for step in steps[1:]), END_OF_TIME]
        spans += [
            Span(device, step.since, end)
            for step, end in zip(steps, ends, strict=True)
            if step.subject == subject.key
        ]
    return spans


def spares_of(db: Db, subject: Subject) -> list[Subject]:
    """Who got their devices' epochs while no resident wore them. Those may be theirs too."""
    keys = {
        step.subject
        for device in devices.devices_ever_assigned_to(db, subject.key)
        for step in devices.assignments_of(db, subject.site, device)
    }
    others = (subject_by_key(db, key) for key in sorted(keys - {subject.key}))
    return [other for other in others if not other.enrolled]


def with_epochs(db: Db, subjects: list[Subject]) -> list[Subject]:
    return [subject for subject in subjects if last_epoch_time(db, subject.key) is not None]


def topics_of(site: str, device: str) -> list[str]:
    return [f"sleepward/{site}/{device}/{kind}" for kind in ("epochs", "raw")]


def messages_in(
    db: Db, table: Literal["held_messages", "queued_messages"], site: str, span: Span
) -> Iterator[Held]:
    for topic in topics_of(site, span.device):
        ids = db.execute(f"SELECT id FROM {table} WHERE topic = ? ORDER BY id", (topic,))
        for (key,) in ids.fetchall():
            (payload,) = db.execute(f"SELECT payload FROM {table} WHERE id = ?", (key,)).fetchone()
            if held := _share(Held(key, topic, payload, [], []), span):
                yield held


def rejected_messages(db: Db, site: str, span: Span) -> list[DeadLetter]:
    """Those that came while they wore the device. What is in them could not be read."""
    return [
        letter
        for letter in read_dead_letters(db, MAX_DEAD_LETTERS)
        if letter.source in topics_of(site, span.device)
        and span.since <= letter.received_at < span.until
    ]


def _share(held: Held, span: Span) -> Held | None:
    try:
        if is_raw(held.topic):
            start = parse_raw_message(held.topic, held.payload, math.inf).samples.start
            return held if span.since <= start < span.until else None
        epochs = parse_message(held.topic, held.payload, math.inf).epochs
    except InputError:
        return held
    for epoch in epochs:
        (held.theirs if span.since <= epoch.time < span.until else held.others).append(epoch)
    return held if held.theirs else None
