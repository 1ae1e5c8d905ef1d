"""Adds some sites of one journal to another, which has subjects and clocks of its own."""

import json
from collections.abc import Mapping, Sequence

import msgpack

from storage import outbox
from storage.journal import Db, add_to_counters, get_meta, read_counters, set_meta
from stream_scoring.errors import InputError

# Each table of the format is in one of these groups, and a test holds that.
BY_SUBJECT = (
    *("epoch_blocks", "progress", "streams", "monitors", "diary", "nights", "rhythms", "pruned"),
    *("assignments", "away", "excluded_nights", "past_monitors", "care_events"),
)
BY_SITE = (
    *("alert_notes", "announcements"),
    *("subjects", "devices", "silent_sites", "alerts", "audit"),
    *("raw_origins", "raw_chunks", "raw_epochs", "counter_readings"),
)
BY_TOPIC = ("held_messages", "queues", "queued_messages")
MUST_BE_FINISHED = {"rescores": "a rescore", "influx_repairs": "a repair of InfluxDB"}
ON_THEIR_OWN = (
    *("meta", "counters", "outbox", "erased_spans", "dead_letters"),
    *("users", "tokens", "credentials"),
)
LEFT_BEHIND = ("epoch_log", "outbox_totals", "sessions", "erasures", "home_assistant")

_EACH = "(SELECT value FROM json_each(?))"
_TOPICS_SITE = "substr(topic, 11, instr(substr(topic, 11), '/') - 1)"
_CLOCK_OF = {
    ("progress", "deadline"): "listening",
    ("raw_chunks", "arrived"): "listening",
    ("raw_epochs", "arrived"): "listening",
    ("counter_readings", "arrived"): "listening",
    ("devices", "live_at"): "uptime",
    ("devices", "lag_since"): "uptime",
    ("announcements", "unanswered_since"): "uptime",
    ("announcements", "due"): "uptime",
}


def sites_in(db: Db) -> list[str]:
    queries = [f"SELECT site FROM {table}" for table in BY_SITE if table != "audit"]
    queries += [f"SELECT {_TOPICS_SITE} FROM {table}" for table in BY_TOPIC]
    return sorted(site for (site,) in db.execute(" UNION ".join(queries)))


def count_subjects(db: Db) -> int:
    return int(db.execute("SELECT count(*) FROM subjects").fetchone()[0])


def check_finished(db: Db) -> None:
    queries = {f"SELECT 1 FROM {table}": what for table, what in MUST_BE_FINISHED.items()}
    queries["SELECT 1 FROM erasures WHERE unfinished NOT NULL"] = "an erasure"
    queries["SELECT 1 FROM meta WHERE key GLOB 'review_owed:*' AND value"] = "an import"
    for query, what in queries.items():
        if db.execute(query).fetchone():
            raise InputError(f"{what} is unfinished in that folder; finish it first")


def add_sites(
    source: Db, db: Db, sites: Sequence[str], later: Mapping[str, float], *, with_siteless: bool
) -> None:
    """`later` says by how much each of `db`'s clocks is ahead of the source's.

    `with_siteless` adds the rows that name no site, and so must go to only one partition.
    """
    chosen = json.dumps(sites)
    _attach(source, db)
    query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'subjects'"
    (last_key,) = db.execute(query).fetchone()
    added: dict[tuple[str, str], float] = {
        **{column: later[clock] for column, clock in _CLOCK_OF.items()},
        **{(table, "subject"): last_key for table in BY_SUBJECT},
        ("subjects", "key"): last_key,
    }
    for tables, belongs in (
        (BY_SITE, f"site IN {_EACH}"),
        (BY_SUBJECT, f"subject IN (SELECT key FROM source.subjects WHERE site IN {_EACH})"),
        (BY_TOPIC, f"{_TOPICS_SITE} IN {_EACH}"),
    ):
        for table in tables:
            _copy(db, table, belongs, [chosen], added)
    _copy(db, "erased_spans")
    for site in sites:
        if last_digest := get_meta(source, f"digest:{site}"):
            set_meta(db, f"digest:{site}", last_digest)
    _add_outbox(source, db, sites, with_siteless)
    if with_siteless:
        add_to_counters(db, read_counters(source))
        _copy(db, "dead_letters")


def add_accounts(source: Db, target: Db, sites: Sequence[str]) -> list[str]:
    """Returns those left out: their names are taken, or they are for none of these sites.

    Logins are narrowed to `sites`. With none, as in a cluster's own backup, they move unchanged.
    """
    left_out = []
    _attach(source, target)
    for table, name, wanted in (
        ("users", "name", "1"),
        ("tokens", "name", "1"),
        ("credentials", "username", "revoked_at IS NULL"),
    ):
        columns = _columns(source, table)
        for values in source.execute(f"SELECT {', '.join(columns)} FROM {table} WHERE {wanted}"):
            row = dict(zip(columns, values, strict=True))
            if sites and "sites" in row:
                theirs = sites if row["sites"] is None else json.loads(row["sites"])
                row["sites"] = json.dumps([site for site in sites if site in theirs])
            is_foreign = sites and (
                row.get("sites") == "[]" or row.get("site", sites[0]) not in sites
            )
            if is_foreign or not target.execute(_insert(table, columns), [*row.values()]).rowcount:
                left_out.append(row[name])
    _copy(target, "audit", f"site IS NULL OR site NOT IN {_EACH}", [json.dumps(sites)])
    return left_out


def _add_outbox(source: Db, target: Db, sites: Sequence[str], with_siteless: bool) -> None:
    """A notice goes with its site, since it is checked against its alert before it is sent."""
    for channel, not_before, packed in source.execute(
        "SELECT channel, not_before, payload FROM outbox ORDER BY id"
    ):
        payload = msgpack.unpackb(packed)
        is_notice = isinstance(payload, dict) and "notice" in payload
        if payload["notice"]["site"] in sites if is_notice else with_siteless:
            outbox.enqueue(target, channel, payload, not_before)


def _attach(source: Db, target: Db) -> None:
    """Years of epochs are copied many times faster inside SQLite."""
    (path,) = source.execute("SELECT file FROM pragma_database_list WHERE name = 'main'").fetchone()
    target.execute("ATTACH ? AS source", (path,))


def _copy(
    db: Db,
    table: str,
    where: str = "1",
    values: Sequence[str] = (),
    added: dict[tuple[str, str], float] | None = None,
) -> None:
    columns, added = _columns(db, table), added or {}
    read = [f"{c} + {added[table, c]!r}" if (table, c) in added else c for c in columns]
    db.execute(
        f"INSERT INTO main.{table} ({', '.join(columns)})"
        f" SELECT {', '.join(read)} FROM source.{table} WHERE {where} ON CONFLICT DO NOTHING",
        values,
    )


def _columns(db: Db, table: str) -> list[str]:
    """Without an auto-numbered key, which the target assigns anew."""
    columns = db.execute("SELECT name, type, pk FROM pragma_table_info(?)", (table,))
    counting = [("id", "INTEGER", 1), *([("key", "INTEGER", 1)] if table != "subjects" else [])]
    return [column[0] for column in columns if column not in counting]


def _insert(table: str, columns: list[str]) -> str:
    slots = ", ".join("?" * len(columns))
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({slots}) ON CONFLICT DO NOTHING"
