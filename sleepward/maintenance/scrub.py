"""Removes a subject's data from the retry queue, the outbox and the dead letters."""

import json
import re
import zlib
from typing import Any

from ingest.messages.epochs import message_body
from ingest.messages.fields import unattributed_prefix
from sleepward.alerts.notices import MQTT_CHANNEL, RETAINED_CHANNEL
from sleepward.maintenance import wear
from sleepward.runtime.context import Context
from storage import outbox
from storage.influx import schema as influx_schema
from storage.journal import Db
from storage.queries import personal_data
from storage.tables import retry_queue
from storage.tables.dead_letters import delete_matching
from storage.tables.erasures import WearSpan
from stream_scoring.epochs import unbroken_runs

_ENTRIES_PER_SLICE = 200


def scrub_retry_queue(db: Db, site: str, span: WearSpan) -> None:
    for message in wear.messages_in(db, "held_messages", site, span):
        personal_data.delete_from_retry_queue(db, message.id)
        for run in unbroken_runs(message.others, len(message.others)):
            retry_queue.add(db, message.topic, json.dumps(message_body(run)).encode())


def scrub_dead_letters(db: Db, site: str, words: list[str]) -> None:
    """Drop those that mention an id or a name, and those of the site that may be about anyone."""
    spellings = {text for word in words for text in (word, json.dumps(word)[1:-1])}
    spellings |= {f"Morning digest for {site},", unattributed_prefix(site)}
    either = b"|".join(re.escape(text.encode()) for text in spellings)
    delete_matching(db, re.compile(rb"(?<![\w-])(%b)(?![\w-])" % either))


def scrub_outbox(context: Context, site: str, ids: list[str], through: int) -> None:
    """Scrub the entries up to id `through`. They are searched outside any write transaction."""
    for channel in context.journal.query(outbox.backlog).keys() - {RETAINED_CHANNEL}:
        done = 0
        while done < through:
            with context.journal.read() as db:
                entries = outbox.entries_after(db, channel, done, _ENTRIES_PER_SLICE)
            done = entries[-1].id if entries else through
            entries = [entry for entry in entries if entry.id <= through]
            if channel == influx_schema.CHANNEL:
                _scrub_points(context, entries, site, ids)
            elif theirs := [e for e in entries if _concerns(channel, e.payload, site, ids)]:
                with context.time_slice() as tx:
                    outbox.remove(tx.db, theirs)


def _concerns(channel: str, payload: Any, site: str, ids: list[str]) -> bool:
    if channel == MQTT_CHANNEL:
        return any(payload[0].startswith(f"sleepward/{site}/{name}/") for name in ids)
    notice = payload["notice"]
    # A digest has names but no ids, and names can change, so all of the site's digests go.
    return notice["site"] == site and ("alert" not in notice or notice["alert"]["subject"] in ids)


def _scrub_points(context: Context, entries: list[outbox.Entry], site: str, ids: list[str]) -> None:
    # Keep an emptied entry: it may be in flight, and the deletion in InfluxDB waits for it.
    scrubbed = [(entry, _without_points(entry.payload, site, ids)) for entry in entries]
    if changed := [(entry.id, left) for entry, left in scrubbed if left is not None]:
        with context.time_slice() as tx:
            for key, left in changed:
                outbox.rewrite(tx.db, key, left, 0)


def _without_points(payload: bytes, site: str, ids: list[str]) -> bytes | None:
    """The payload without these subjects' points, or None if it has none of them."""
    text, wanted = zlib.decompress(payload), {f"subject={name}".encode() for name in ids}
    if not any(tag in text for tag in wanted):
        return None

    def is_theirs(line: bytes) -> bool:
        tags = line.partition(b" ")[0].split(b",")
        return f"site={site}".encode() in tags and not wanted.isdisjoint(tags)

    return zlib.compress(b"\n".join(line for line in text.split(b"\n") if not is_theirs(line)), 1)
