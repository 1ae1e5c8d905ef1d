"""How long the upgrade of a large journal of format 1 takes, and how much room.

    python -m benchmarks.upgrade DATA [--years 500] [--folder DIR]

Each resident has a year of one real recording's scored epochs, repeated. It needs 35 MB of disk for
each year.
"""

import argparse
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.warm_home import DAY, warm_home
from storage.encoding.rows import permille
from storage.journal import APPLICATION_ID, FILE_NAME, Journal
from storage.migrations import MIGRATIONS
from storage.tables.epochs import scored_rows

_MODELS, _DAYS = 20, 5  # 73 of these make a year


def old_journal(data: Path, folder: Path, years: int) -> None:
    end = int(time.time()) // DAY * DAY - 366 * DAY
    home = warm_home(data, folder / "models", _MODELS, end, days=_DAYS + 2)
    with Journal(home.folder) as journal, journal.read() as db:
        rows = [
            (model, *row[:6], *map(permille, row[6:10]))
            for model in range(_MODELS)
            for row in scored_rows(db, model + 1, end - (_DAYS + 1) * DAY, end - DAY)
        ]
    states = (
        "count, provisional, final, rest_provisional, rest_final, provisional_permille,"
        " final_permille, rest_provisional_permille, rest_final_permille"
    )
    with closing(sqlite3.connect(folder / FILE_NAME, isolation_level=None)) as db:
        db.executescript(f"PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; {MIGRATIONS[0]}")
        db.executescript(f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = 1")
        db.execute(f"CREATE TEMP TABLE days (model, time, {states}, PRIMARY KEY (model, time))")
        db.executemany(
            f"INSERT INTO days VALUES (?, ?, ?, ?, ?, ?, ?{', nullif(?, -1)' * 4})", rows
        )
        for key in range(1, years + 1):
            db.execute("BEGIN")
            db.execute("INSERT INTO subjects (site, id) VALUES ('site', ?)", (key,))
            db.executemany(
                f"INSERT INTO epochs (subject, time, seconds, warming_up, {states})"
                f" SELECT ?1, time + ?2, 60, 0, {states} FROM days WHERE model = ?1 % {_MODELS}",
                [(key, shift) for shift in range(0, 365 * DAY, _DAYS * DAY)],
            )
            db.execute("COMMIT")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--years", type=int, default=500)
    parser.add_argument("--folder", type=Path, help="upgrade this one, or make it if it is new")
    options = parser.parse_args()
    if options.folder and not options.folder.exists():
        old_journal(options.data, options.folder, options.years)
        return
    with TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        if not options.folder:
            old_journal(options.data, folder, options.years)
        before, began = (folder / FILE_NAME).stat().st_size, time.monotonic()
        free = [shutil.disk_usage(folder).free]
        upgrade = threading.Thread(target=lambda: Journal(folder).__exit__())
        upgrade.start()
        while upgrade.is_alive():
            free.append(shutil.disk_usage(folder).free)
            upgrade.join(0.5)
        print(
            f"{time.monotonic() - began:.0f} s; {before / 1e6:,.0f} MB became"
            f" {(folder / FILE_NAME).stat().st_size / 1e6:,.0f} MB,"
            f" with {(free[0] - min(free)) / 1e6:,.0f} MB more in use meanwhile"
        )


if __name__ == "__main__":
    main()
