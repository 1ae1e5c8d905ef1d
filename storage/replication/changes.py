"""Notes which rows a transaction changes, and makes the same changes in another copy.

It reads the tables from the schema, so a new table needs nothing here.
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import msgpack

from storage.journal import Db

_OWN_PREFIX = "cluster_"
_CLOCKS = ("uptime", "listening", "wall")


class _TableColumns(NamedTuple):
    name: str
    key: list[str]
    others: list[str]


class TableChanges(NamedTuple):
    name: str
    key: list[str]
    others: list[str]
    deleted: list[Any]  # keys
    written: list[Any]  # whole rows, key first


class Capture:
    """Triggers write the keys to a table, so what is rolled back is forgotten too."""

    def __init__(self, db: Db) -> None:
        self._db, self._tables = db, list(_tables(db))

    def start(self, *, for_every_connection: bool = False) -> None:
        db, temp = self._db, "" if for_every_connection else "TEMP"
        if not for_every_connection:
            db.execute("PRAGMA temp_store = MEMORY")
        # Otherwise a row that REPLACE pushes out would go unnoticed.
        db.execute("PRAGMA recursive_triggers = ON")
        width = max(len(table.key) for table in self._tables)
        db.execute(f"CREATE {temp} TABLE cluster_changed (tbl, {_slots(width)})")
        for number, (name, key, _) in enumerate(self._tables):
            old, new = (", ".join(f'{row}."{column}"' for column in key) for row in ("old", "new"))
            note = f"INSERT INTO cluster_changed (tbl, {_slots(len(key))}) SELECT {number},"
            for event, body in {
                "INSERT": f"{note} {new};",
                "DELETE": f"{note} {old};",
                "UPDATE": f"{note} {new}; {note} {old} WHERE ({old}) != ({new});",
            }.items():
                db.execute(
                    f'CREATE {temp} TRIGGER "{_OWN_PREFIX}{name}_{event}"'
                    f' AFTER {event} ON "{name}" BEGIN {body} END'
                )

    def count(self) -> int:
        return int(self._db.execute("SELECT count(*) FROM cluster_changed").fetchone()[0])

    def changed_tables(self) -> set[str]:
        return {self._tables[number].name for number in self._changed()}

    def changed_sites(self) -> set[str]:
        """Of the rows that were written and name one."""
        sites = set()
        for number in self._changed():
            table = self._tables[number]
            if "site" in (*table.key, *table.others):
                sites |= set(self._db.execute(f"SELECT DISTINCT t.site {self._join(number)}"))
        return {site for (site,) in sites if site}

    def is_only_clocks(self) -> bool:
        meta = [table.name for table in self._tables].index("meta")
        query = "SELECT 1 FROM cluster_changed WHERE tbl != ? OR k0 NOT IN (?, ?, ?) LIMIT 1"
        return not self._db.execute(query, (meta, *_CLOCKS)).fetchone()

    def take(self) -> list[TableChanges]:
        """The rows that have changed since the last call, as they are now."""
        changes = [self._changes_of(number) for number in self._changed()]
        self._db.execute("DELETE FROM cluster_changed")
        return changes

    def remove(self) -> None:
        for (name,) in self._db.execute(
            f"SELECT name FROM sqlite_schema WHERE type = 'trigger' AND name GLOB '{_OWN_PREFIX}*'"
        ).fetchall():
            self._db.execute(f'DROP TRIGGER "{name}"')
        self._db.execute("DROP TABLE cluster_changed")

    def _changed(self) -> list[int]:
        return [row[0] for row in self._db.execute("SELECT DISTINCT tbl FROM cluster_changed")]

    def _changes_of(self, number: int) -> TableChanges:
        _, key, others = table = self._tables[number]
        columns = _slots(len(key)) + "".join(f', t."{column}"' for column in others)
        query = f'SELECT t."{key[0]}" IS NULL, {columns} {self._join(number)}'
        rows = self._db.execute(query).fetchall()
        deleted = [row[1 : 1 + len(key)] for row in rows if row[0]]
        return TableChanges(*table, deleted, [row[1:] for row in rows if not row[0]])

    def _join(self, number: int) -> str:
        name, key, _ = self._tables[number]
        match = " AND ".join(f't."{column}" = k{place}' for place, column in enumerate(key))
        keys = f"SELECT DISTINCT {_slots(len(key))} FROM cluster_changed WHERE tbl = {number}"
        return f'FROM ({keys}) LEFT JOIN "{name}" AS t ON {match}'


@contextmanager
def without_triggers(db: Db) -> Iterator[None]:
    """Inside a transaction. The changes already include what the journal's own triggers did."""
    triggers = db.execute("SELECT name, sql FROM sqlite_schema WHERE type = 'trigger'").fetchall()
    for name, _ in triggers:
        db.execute(f'DROP TRIGGER "{name}"')
    yield
    for _, statement in triggers:
        db.execute(statement)


def apply(db: Db, changes: list[TableChanges]) -> None:
    for name, key, others, deleted, written in changes:
        if deleted:
            match = " AND ".join(f'"{column}" = ?' for column in key)
            db.executemany(f'DELETE FROM "{name}" WHERE {match}', deleted)
        if written:
            columns = ", ".join(f'"{column}"' for column in (*key, *others))
            slots = ", ".join("?" * len(written[0]))
            db.executemany(f'INSERT OR REPLACE INTO "{name}" ({columns}) VALUES ({slots})', written)


def rows_touched(changes: list[TableChanges]) -> set[tuple[object, ...]]:
    return {
        (table.name, *row[: len(table.key)])
        for table in changes
        for row in (*table.deleted, *table.written)
    }


def encode(changes: list[TableChanges]) -> bytes:
    return zlib.compress(msgpack.packb(changes), 1)


def decode(data: bytes) -> list[TableChanges]:
    return [TableChanges(*table) for table in msgpack.unpackb(zlib.decompress(data))]


def _tables(db: Db) -> Iterator[_TableColumns]:
    for name, is_without_rowid in db.execute(
        "SELECT name, wr FROM pragma_table_list WHERE schema = 'main' ORDER BY name"
    ).fetchall():
        if name.startswith(("sqlite_", _OWN_PREFIX)):
            continue
        columns = db.execute("SELECT name, type, pk FROM pragma_table_info(?)", (name,)).fetchall()
        primary = [(column, kind) for column, kind, place in columns if place]
        # A rowid is kept even beside a primary key, since queries may order by it.
        is_rowid = [kind for _, kind in primary] == ["INTEGER"]
        key = [column for column, _ in primary] if is_without_rowid or is_rowid else ["rowid"]
        yield _TableColumns(name, key, [column for column, *_ in columns if column not in key])


def _slots(count: int) -> str:
    return ", ".join(f"k{place}" for place in range(count))
