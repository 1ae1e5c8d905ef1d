"""Each subject's epochs in blocks, which do not overlap. Newer changes may wait in the log."""

from collections.abc import Iterator

import numpy as np

from storage.encoding import blocks
from storage.encoding.rows import NO_ROWS, Changes, Rows
from storage.journal import Db

END_OF_TIME = 2**40
# The block that holds the time, or else the one before it.
_FROM_BLOCK = """subject = :subject AND first >= coalesce(
    (SELECT max(first) FROM epoch_blocks WHERE subject = :subject AND first <= :start), 0)"""


def read_blocks(db: Db, subject: int, start: int, end: int) -> Iterator[bytes]:
    """Those that reach into the span, in order."""
    found = db.execute(
        f"SELECT block FROM epoch_blocks WHERE {_FROM_BLOCK} AND first < :end AND last >= :start"
        " ORDER BY first",
        {"subject": subject, "start": start, "end": end},
    )
    return (block for (block,) in found)


def last_time(db: Db, subject: int) -> int | None:
    query = "SELECT last FROM epoch_blocks WHERE subject = ? ORDER BY first DESC LIMIT 1"
    row = db.execute(query, (subject,)).fetchone()
    return int(row[0]) if row else None


def newest_late_times(db: Db) -> dict[int, int]:
    query = "SELECT subject, max(last_late) FROM epoch_blocks WHERE last_late NOT NULL GROUP BY 1"
    return dict(db.execute(query))


def apply(db: Db, subject: int, changes: Changes) -> None:
    """Rewrites only the blocks that the changes fall in, or follow."""
    if not len(times := changes.times()):
        return
    found = db.execute(
        f"SELECT first, id FROM epoch_blocks WHERE {_FROM_BLOCK} AND first <= :last ORDER BY first",
        {"subject": subject, "start": int(times.min()), "last": int(times.max())},
    ).fetchall()
    edges = [0, *(first for first, _ in found[1:]), END_OF_TIME]
    for place in np.unique(np.searchsorted(edges, times, side="right") - 1).tolist():
        block_id = found[place][1] if found else None
        rows = changes.applied_to(_load(db, block_id), edges[place], edges[place + 1])
        _save(db, subject, block_id, rows)


def delete(db: Db, subject: int, start: int, end: int) -> None:
    values = {"subject": subject, "start": start, "end": end}
    query = f"FROM epoch_blocks WHERE {_FROM_BLOCK} AND first < :end AND last >= :start"
    db.execute(f"DELETE {query} AND first >= :start AND last < :end", values)
    for (block_id,) in db.execute(f"SELECT id {query}", values).fetchall():
        rows = _load(db, block_id)
        _save(db, subject, block_id, rows[(rows.time < start) | (rows.time >= end)])


def _load(db: Db, block_id: int | None) -> Rows:
    row = db.execute("SELECT block FROM epoch_blocks WHERE id = ?", (block_id,)).fetchone()
    return blocks.decode(row[0]) if row else NO_ROWS


def _save(db: Db, subject: int, block_id: int | None, rows: Rows) -> None:
    for place in range(0, len(rows), blocks.MAX_ROWS):
        first, *values = blocks.summarised(rows[place : place + blocks.MAX_ROWS])
        # Setting `first` would rewrite a page of its index, even with the same value.
        update = "UPDATE epoch_blocks SET last = ?, last_late = ?, block = ?"
        if not db.execute(
            f"{update} WHERE id = ? AND first = ?", (*values, block_id, first)
        ).rowcount:
            insert = "REPLACE INTO epoch_blocks VALUES (?, ?, ?, ?, ?, ?)"
            db.execute(insert, (block_id, subject, first, *values))
        block_id = None
