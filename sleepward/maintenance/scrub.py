"""Takes a subject out of what waits to be scored or sent, and out of what was refused."""

import json
import re
import zlib
from typing import Any

from ingest.messages.epochs import message_body
from sleepward.alerts.notices import MQTT_CHANNEL
from sleepward.maintenance import worn
from sleepward.runtime.context import Context
from sleepward.runtime.time_slices import time_slice
from storage import outbox
from storage.influx import schema as influx_schema
from storage.journal import Db
from storage.tables import retry_queue
from storage.tables.erasures import Span
from stream_scoring.epochs import unbroken_runs

_ENTRIES_PER_TURN = 200


def scrub_held(db: Db, site: str, span: Span) -> None:
    for message in worn.messages_in(db, "held_messages", site, span):
        db.execute("DELETE FROM held_messages WHERE id = ?", (message.id,))
        for run in unbroken_runs(message.others, len(message.others)):
            retry_queue.add(db, message.topic, json.dumps(message_body(run)).encode())


def scrub_dead_letters(db: Db, site: str, words: list[str]) -> None:
    """Drop those that mention an id or a name, and the site's digests, which list everyone."""
    spellings = {text for word in words for text in (word, json.dumps(word)[1:-1])}
    spellings |= {f"Morning digest for {site},"}
    either = b"|".join(re.escape(text.encode()) for text in spellings)
    mention = re.compile(rb"(?<![\w-])(%b)(?![\w-])" % either)
    rows = db.execute("SELECT id, source, reason, payload FROM dead_letters")
    doomed = [
        (key,)
        for key, source, reason, payload in rows
        if mention.search(f"{source} {reason} ".encode() + payload)
    ]
    db.executemany("DELETE FROM dead_letters WHERE id = ?", doomed)


def scrub_outbox(context: Context, site: str, ids: list[str], through: int) -> None:
    """Of the entries up to `through`. They are searched outside any transaction."""
    with context.journal.read() as db:
        channels = list(outbox.backlog(db))
    for channel in channels:
        done = 0
        while done < through:
            with context.journal.read() as db:
                entries = outbox.entries_after(db, channel, done, _ENTRIES_PER_TURN)
            done = entries[-1].id if entries else through
            entries = [entry for entry in entries if entry.id <= through]
            if channel == influx_schema.CHANNEL:
                _scrub_points(context, entries, site, ids)
            elif theirs := [e for e in entries if _concerns(channel, e.payload, site, ids)]:
                with time_slice(context) as change:
                    outbox.remove(change.db, theirs)


def _concerns(channel: str, payload: Any, site: str, ids: list[str]) -> bool:
    if channel == MQTT_CHANNEL:
        return any(payload[0].startswith(f"sleepward/{site}/{name}/") for name in ids)
    notice = payload["notice"]
    # A digest has names and no ids, and a name may have changed since, so all of it goes.
    return notice["site"] == site and ("alert" not in notice or notice["alert"]["subject"] in ids)


def _scrub_points(context: Context, entries: list[outbox.Entry], site: str, ids: list[str]) -> None:
    # An emptied entry stays: it may be on its way, and the deletion in InfluxDB waits for it.
    scrubbed = [(entry, _without_points(entry.payload, site, ids)) for entry in entries]
    if changed := [(entry.id, left) for entry, left in scrubbed if left is not None]:
        with time_slice(context) as change:
            for key, left in changed:
                outbox.rewrite(change.db, key, left, 0)


def _without_points(payload: bytes, site: str, ids: list[str]) -> bytes | None:
    """None if there are none of theirs."""
    text, wanted = zlib.decompress(payload), {f"subject={name}".encode() for name in ids}
    if not any(tag in text for tag in wanted):
        return None

    def is_theirs(line: bytes) -> bool:
        tags = line.partition(b" ")[0].split(b",")
        return f"site={site}".encode() in tags and not wanted.isdisjoint(tags)

    return zlib.compress(b"\n".join(line for line in text.split(b"\n") if not is_theirs(line)), 1)
