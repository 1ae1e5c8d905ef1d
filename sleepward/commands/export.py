"""`sleepward export`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from sleepward.commands.options import DataFolder, open_home
from sleepward.commands.printing import print_note
from stream_scoring.errors import InputError

Table = Literal["epochs", "nights", "rhythms", "alerts"]


def export(
    subject: Annotated[str, Option(metavar="ID", help="A resident or device: ID, or SITE/ID.")],
    data: DataFolder = None,
    table: Annotated[Table, Option(help="What to print.")] = "epochs",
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

    from sleepward.scored_table import write_table
    from sleepward.service import views
    from sleepward.service.home import visit
    from sleepward.settings import load_settings
    from storage.epochs import scored_rows
    from storage.subjects import find_subject

    settings = load_settings(data=data, timezone=timezone)
    with visit(settings) as home, home.view() as view:
        found = find_subject(view.db, subject)
        if table == "epochs":
            zone = (timezone and settings.timezone) or view.zone(found.site)
            write_table(((row, zone) for row in scored_rows(view.db, found.key)), sys.stdout)
        else:
            views.write_table_csv(table, views.table(view, found, table), sys.stdout)


def _archive(data: Path | None, name: str, file: Path, *, overwrite: bool) -> None:
    from sleepward.care import worn
    from sleepward.care.archive import write_archive
    from sleepward.care.backup import plain_errors, refuse_to_replace
    from storage import audit
    from storage.backups import written_whole
    from storage.subjects import find_subject

    with open_home(data) as home, plain_errors(f"cannot write {file}"):
        refuse_to_replace(home.journal.path.parent, file, overwrite=overwrite)
        with home.view() as view:
            subject = find_subject(view.db, name)
            spares = worn.with_epochs(view.db, worn.spares_of(view.db, subject))
            with written_whole(file, f"export {file.name}") as partial:
                write_archive(view, subject, partial)
        with home.change() as change:
            who = audit.command_line()
            audit.record(change.db, change.time, who, "resident.export", subject.site, subject.id)
    print(f"Wrote everything held on {subject.site}/{subject.id} to {file}")
    for spare in spares:
        print_note(
            f"{spare.site}/{spare.id} holds what a device of theirs sent while assigned to nobody;"
            " export it too if that is theirs"
        )
