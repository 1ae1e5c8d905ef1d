"""`sleepward export`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from sleepward.cli.options import DataFolder, SubjectId, load_settings, open_data
from sleepward.cli.printing import print_note
from storage.tables import audit
from storage.tables.subjects import find_subject
from stream_scoring.errors import InputError

ExportTable = Literal["epochs", "nights", "rhythms", "alerts"]


def export(
    subject: SubjectId,
    data: DataFolder = None,
    table: Annotated[ExportTable, Option(help="What to print.")] = "epochs",
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Show epochs in this zone. [default: the site's]")
    ] = None,
    archive: Annotated[
        Path | None, Option(metavar="FILE", help="Write everything held on them to this ZIP file.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace FILE if it exists.")] = False,
) -> None:
    """Print one subject's table from the journal as CSV, also while the service runs."""
    if archive:
        if table != "epochs" or timezone:
            raise InputError("--archive holds every table, in the site's zone")
        _archive(data, subject, archive, overwrite=overwrite)
        return

    from sleepward.reports import views
    from sleepward.reports.scored_table import write_table
    from sleepward.runtime.context import open_context
    from storage.tables.epochs import scored_rows

    settings = load_settings(data=data, timezone=timezone)
    with open_context(settings) as context, context.read() as tx:
        found = find_subject(tx.db, subject)
        if table == "epochs":
            zone = (timezone and settings.timezone) or tx.zone(found.site)
            write_table(((row, zone) for row in scored_rows(tx.db, found.key)), sys.stdout)
        else:
            views.write_table_csv(table, views.table(tx, found, table), sys.stdout)


def _archive(data: Path | None, name: str, file: Path, *, overwrite: bool) -> None:
    from sleepward.maintenance import wear
    from sleepward.maintenance.archive import write_archive
    from sleepward.maintenance.backup import plain_errors, refuse_to_replace
    from storage.backups import written_whole

    with open_data(data) as context, plain_errors(f"cannot write {file}"):
        refuse_to_replace(context.journal.path.parent, file, overwrite=overwrite)
        with context.read() as tx:
            subject = find_subject(tx.db, name)
            spares = wear.with_epochs(tx.db, wear.spares_of(tx.db, subject))
            with written_whole(file, f"export {file.name}") as partial:
                write_archive(tx, subject, partial)
        with context.write() as tx:
            who = audit.command_line()
            audit.record(tx.db, tx.time, who, "resident.export", subject.site, subject.id)
    print(f"Wrote everything held on {subject.site}/{subject.id} to {file}")
    for spare in spares:
        print_note(
            f"{spare.site}/{spare.id} holds what a device of theirs sent while assigned to nobody;"
            " export it too if that is theirs"
        )
