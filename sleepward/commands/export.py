"""`sleepward export`."""

import sys
from typing import Annotated, Literal

from typer import Option

from sleepward.commands.options import DataFolder

Table = Literal["epochs", "nights", "rhythms", "alerts"]


def export(
    subject: Annotated[str, Option(metavar="ID", help="A resident or device: ID, or SITE/ID.")],
    data: DataFolder = None,
    table: Annotated[Table, Option(help="What to print.")] = "epochs",
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Show epochs in this zone. [default: the site's]")
    ] = None,
) -> None:
    """Print one subject's table from the journal as CSV, also while the service runs."""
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
