"""Turns one foreign message into Sleepward's own, or into the reasons why not."""

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from ingest.messages.fields import epochs_topic, unattributed_prefix
from ingest.sources import counts, senml
from ingest.sources.advertisements import Decoder, advertisement_in
from ingest.sources.decoders import decoder_of
from ingest.sources.format import Format
from ingest.sources.records import Record, parse_json, split
from stream_scoring.errors import InputError


class Refusal(NamedTuple):
    """It is filed under its device's own topic where possible, so that erasure finds it."""

    topic: str
    reason: str

    @property
    def kind(self) -> object:
        """Equal for repeats. A foreign topic does not count, since every passer-by has one."""
        return self if self.topic.startswith("sleepward/") else self.reason


@dataclass
class Translation:
    """Both are empty for a message that is meant to be ignored."""

    messages: list[tuple[str, bytes]] = field(default_factory=list)  # topic and payload
    refusals: dict[Refusal, bytes] = field(default_factory=dict)  # with what was refused

    def add(self, topic: str, bodies: list[counts.Body]) -> None:
        self.messages += [(topic, json.dumps(body).encode()) for body in bodies]

    @contextmanager
    def refusing(self, topic: str, part: Record | bytes) -> Iterator[None]:
        """One device's bad record must not cost the others theirs, nor a bug stop the source."""
        try:
            yield
        except Exception as error:
            is_known = isinstance(error, InputError)
            reason = str(error) if is_known else f"could not be read ({type(error).__name__})"
            if (refusal := Refusal(topic, reason)) not in self.refusals:
                self.refusals[refusal] = part if isinstance(part, bytes) else part.as_payload()


class Translator:
    def __init__(self, form: Format) -> None:
        self.form, self._decoder = form, decoder_of(form)

    def translate(self, topic: str, payload: bytes, received: float) -> Translation:
        """`received` is in Unix seconds."""
        result, form = Translation(), self.form
        unattributed = f"{unattributed_prefix(form.site)}/{topic}"
        by_device = defaultdict[str, list[Record]](list)
        with result.refusing(unattributed, payload):
            for record in self._records(topic, payload, None if form.qos else received):
                with result.refusing(unattributed, record):
                    if form.only and not record.get("only", form.only):
                        continue
                    if self._decoder:
                        self._add_advertisement(record, self._decoder, result)
                    else:
                        by_device[record.device(form.device)].append(record)
        for device, records in by_device.items():
            with result.refusing(own := epochs_topic(form.site, device), records[-1]):
                self._add_counts(own, records, result)
        return result

    def _records(self, topic: str, payload: bytes, received: float | None) -> list[Record]:
        if not payload:  # it only clears a retained message
            return []
        message = parse_json(payload)
        if self.form.envelope == "senml":
            message = senml.resolve(message, received)
        return split(message, self.form.records, topic, received)

    def _add_advertisement(self, record: Record, decoder: Decoder, result: Translation) -> None:
        if advertisement := advertisement_in(record, self.form):
            topic = epochs_topic(self.form.site, advertisement.mac)
            with result.refusing(topic, record):
                result.add(topic, decoder(advertisement))

    def _add_counts(self, topic: str, records: list[Record], result: Translation) -> None:
        bodies, without_count = [], 0
        for record in records:
            with result.refusing(topic, record):
                if counts.has_count(record, self.form):
                    bodies.append(counts.body_of(record, self.form))
                elif (without_count := without_count + 1) == len(records):
                    raise InputError(f"count: there is nothing at {self.form.count}")
        if runs := counts.joined(bodies):
            with result.refusing(topic, records[-1]):
                if (battery := counts.newest_battery(records, self.form)) is not None:
                    runs[-1]["battery"] = battery
            result.add(topic, runs)
