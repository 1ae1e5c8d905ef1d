from storage.journal import Journal
from storage.replication import merging


def test_moving_in_knows_every_table(tmp_path):
    with Journal(tmp_path, create=True) as journal, journal.read() as db:
        query = "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
        tables = [name for (name,) in db.execute(query)]
    groups = (
        "BY_SUBJECT",
        "BY_SITE",
        "BY_TOPIC",
        "MUST_BE_FINISHED",
        "ON_THEIR_OWN",
        "LEFT_BEHIND",
    )
    assert sorted(table for group in groups for table in getattr(merging, group)) == sorted(tables)
