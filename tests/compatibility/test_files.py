"""A release's journal, backup, archives and model files, opened by today's commands."""

import json
import sqlite3
import zipfile
from contextlib import chdir, closing

import pytest

from storage.migrations import MIGRATIONS
from tests.compatibility import stored_models
from tests.compatibility.resumed import unpack_home
from tests.compatibility.stored import RELEASES, differences, read_json, unpacked
from tests.compatibility.stored_home import RESIDENTS, archive_of, read_archive
from tests.support.maintenance import command
from tests.support.servers import rows_of


def look_into(folder):
    with closing(sqlite3.connect(folder / "data" / "journal.sqlite3")) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        schema = sorted(db.execute("SELECT type, name, sql FROM sqlite_schema"))
        tables = [name for kind, name, _ in schema if kind == "table"]
        sizes = {name: db.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in tables}
        return db.execute("PRAGMA user_version").fetchone()[0], schema, sizes


def test_every_format_but_the_unreleased_one_is_stored(tmp_path):
    formats = {look_into(unpack_home(each, tmp_path / each.name))[0] for each in RELEASES}
    assert formats >= {1, *range(1, len(MIGRATIONS))}, "see tests/compatibility/store_release.py"


def test_a_journal_is_migrated_to_the_schema_of_a_new_one(release, run_in, tmp_path):
    old = unpack_home(release, tmp_path / "old")
    _, _, sizes_before = look_into(old)
    run_in(old, "residents", "list", "--data", "data")
    run_in(tmp_path, "tokens", "add", "any", "--role", "viewer", "--data", "data")
    version, schema, sizes = look_into(old)
    assert (version, schema) == look_into(tmp_path)[:2], "a released format must not change"
    assert all(size >= sizes_before.get(table, 0) for table, size in sizes.items())


@pytest.mark.parametrize("source", ["journal", "backup"])
def test_lists_and_exports_equal_those_of_the_release(release, source, run_in, tmp_path):
    def run(*arguments):
        return run_in(tmp_path, *arguments, "--data", "data")

    if source == "journal":
        unpack_home(release, tmp_path)
    else:
        stored_models.copy(release, tmp_path)
        (tmp_path / "backup").write_bytes(unpacked(release / "backup.sqlite3.gz"))
        run("restore", "backup")

    for name, stored in read_json(release / "lists.json.gz").items():
        today = json.loads(run(*name.split(), "--json"))
        # The audit record has the backup and the restore on top.
        assert not differences(stored, today[-len(stored) :] if name == "audit" else today, name)
    for subject in RESIDENTS:
        run("export", "--subject", subject, "--archive", archive_of(tmp_path, subject))
        stored, today = (read_archive(archive_of(each, subject)) for each in (release, tmp_path))
        for archive in (stored, today):
            del archive["resident.json"]["exported_at"]
            archive["audit.csv"] = [r for r in archive["audit.csv"] if "export" not in r["action"]]
        assert not differences(stored, today, subject)


def test_an_unfinished_erasure_is_remembered(release, tmp_path):
    with chdir(unpack_home(release, tmp_path)):
        result = command("erase", "--subject", "oak/erased-watch", "--yes", "--data", "data")
    assert result.exit_code == 1
    assert "NOT DONE" in result.output


def test_an_archives_readings_are_imported_and_give_its_states(release, run_in, tmp_path):
    path = archive_of(release, "oak/formula")
    with zipfile.ZipFile(path) as archive:
        archive.extract("readings.csv", tmp_path)
    scorers = ("--scorer", "cole-kripke", "--rest-scorer", "cole-kripke")
    run_in(tmp_path, "residents", "enrol", "ann", "--site", "oak", *scorers)
    run_in(tmp_path, "import", "readings.csv", "--subject", "oak/ann")
    rows = rows_of(run_in(tmp_path, "export", "--subject", "oak/ann"))
    stored = read_archive(path)["states.csv"]
    assert not differences([{k: cell for k, cell in row.items() if cell} for row in stored], rows)


@pytest.mark.parametrize("spec", stored_models.SPECS)
def test_a_model_file_gives_the_same_states_and_probabilities(release, spec, run_in, tmp_path):
    stored_models.copy(release, tmp_path)
    rows = rows_of(run_in(tmp_path, *stored_models.score_command(tmp_path, spec)))
    stored = read_json(release / "model-states.json.gz")[spec]
    assert {"sleep", "wake", "missing"} <= {row["final"] for row in stored}
    assert not differences(stored, rows)
