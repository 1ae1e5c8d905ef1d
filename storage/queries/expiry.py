"""Finding and deleting what has grown too old to keep."""

from storage.journal import Db
from storage.tables.alerts import delete_alerts
from storage.tables.epoch_changes import delete_epochs
from storage.tables.epochs import read_rows


def retained_from(db: Db, subject: int) -> int:
    """The time before which the subject's epochs were deleted, or 0."""
    row = db.execute("SELECT kept_from FROM pruned WHERE subject = ?", (subject,)).fetchone()
    return int(row[0]) if row else 0


def note_pruned(db: Db, subject: int, before: int) -> None:
    db.execute(
        "INSERT INTO pruned VALUES (?, ?)"
        " ON CONFLICT DO UPDATE SET kept_from = max(kept_from, excluded.kept_from)",
        (subject, before),
    )


def newest_data(db: Db) -> int:
    return int(db.execute("SELECT max(newest) FROM progress").fetchone()[0] or 0)


def subjects_after(db: Db, key: int, before: int, date: str, limit: int) -> list[tuple[int, bool]]:
    """The next subject keys after `key`, each with whether it has any expired data."""
    return db.execute(
        """SELECT key, EXISTS (SELECT 1 FROM epoch_blocks WHERE subject = key AND first < :before)
            OR EXISTS (SELECT 1 FROM nights WHERE subject = key AND date < :date)
            OR EXISTS (SELECT 1 FROM rhythms WHERE subject = key AND date < :date)
            OR EXISTS (SELECT 1 FROM diary WHERE subject = key AND bed_time < :before)
            OR EXISTS (SELECT 1 FROM away WHERE subject = key AND until < :before)
            OR EXISTS (SELECT 1 FROM care_events WHERE subject = key AND time < :before)
            OR EXISTS (SELECT 1 FROM progress WHERE subject = key
                AND (newest <= :before OR (first_batch AND first < :before)))
        FROM subjects WHERE key > :key ORDER BY key LIMIT :limit""",
        {"key": key, "before": before, "date": date, "limit": limit},
    ).fetchall()


def delete_oldest_epochs(db: Db, subject: int, before: int, limit: int) -> int:
    """Delete up to `limit` of the epochs before `before`. Returns how many were deleted."""
    found = 0
    for rows in read_rows(db, subject, 0, before):
        if found + len(rows) > limit:
            before, found = int(rows.time[limit - found]), limit
            break
        found += len(rows)
    if found:
        delete_epochs(db, subject, 0, before)
    return found


def delete_old_summaries(db: Db, subject: int, before: int, date: str) -> None:
    for table in ("nights", "rhythms", "excluded_nights"):
        db.execute(f"DELETE FROM {table} WHERE subject = ? AND date < ?", (subject, date))
    db.execute("DELETE FROM diary WHERE subject = ? AND bed_time < ?", (subject, before))
    db.execute("DELETE FROM away WHERE subject = ? AND until < ?", (subject, before))
    db.execute("DELETE FROM care_events WHERE subject = ? AND time < ?", (subject, before))
    db.execute("DELETE FROM past_monitors WHERE subject = ? AND newest <= ?", (subject, before))


def delete_old_alerts(db: Db, after: str, before: int, limit: int) -> str | None:
    """Delete old resolved alerts among the next `limit`. Returns the last id, if more follow."""
    rows = db.execute(
        "SELECT id, state = 'resolved' AND changed_at < ? FROM alerts WHERE id > ?"
        " ORDER BY id LIMIT ?",
        (before, after, limit),
    ).fetchall()
    delete_alerts(db, [alert_id for alert_id, is_old in rows if is_old])
    return str(rows[-1][0]) if len(rows) == limit else None


def delete_old_dead_letters(db: Db, before: int) -> None:
    db.execute("DELETE FROM dead_letters WHERE received_at < ?", (before,))
