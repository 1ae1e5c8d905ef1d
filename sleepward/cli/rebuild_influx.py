"""`sleepward rebuild-influx`."""

from functools import partial
from typing import Annotated

from typer import Exit, Option

from sleepward.cli.options import DataFolder, SiteFilter, load_settings
from sleepward.cli.printing import print_note
from sleepward.cli.selection import OnlySubject, SinceDate, chosen_subjects, start_of
from storage.tables import audit
from stream_scoring.errors import InputError


def rebuild_influx(
    data: DataFolder = None,
    influx: Annotated[
        str | None, Option(metavar="URL", help="Where to write. [default: the setting]")
    ] = None,
    influx_database: Annotated[
        str | None, Option(metavar="NAME", help="[default: the setting]")
    ] = None,
    subject: OnlySubject = None,
    site: SiteFilter = None,
    since: SinceDate = None,
    replace: Annotated[
        bool, Option("--replace", help="First delete their states, bins, nights and rhythms there.")
    ] = False,
) -> None:
    """Write the journal to InfluxDB again, also while the service runs."""
    import asyncio

    from sleepward.maintenance.rebuild import rebuild
    from sleepward.runtime.context import open_context
    from sleepward.runtime.progress_bar import ProgressBar
    from sleepward.sinks.startup import influx_writer
    from storage import outbox
    from storage.influx import schema as influx_schema

    settings = load_settings(data=data, influx=influx, influx_database=influx_database)
    if not settings.influx:
        raise InputError("say where InfluxDB is, with --influx URL or the setting influx")
    with open_context(settings) as context, ProgressBar() as progress:
        with context.read() as tx:
            subjects = chosen_subjects(tx.db, subject, site)
            before = outbox.totals(tx.db).get(influx_schema.CHANNEL)
        starts = {one.site: start_of(since, context.settings.zone_of(one.site)) for one in subjects}
        work = rebuild(
            context,
            influx_writer(settings),
            subjects,
            starts,
            whole_sites=subject is None,
            replace=replace,
            show=partial(progress, "Writing"),
        )
        try:
            result = asyncio.run(work)
        except outbox.NotDeliveredError as error:
            raise InputError(f"{error}. It is safe to run this again.") from None
        with context.write() as tx:
            audit.record(tx.db, tx.time, audit.command_line(), "influx.rebuild")
            is_whole = not (subject or site or since)
            totals = outbox.totals(tx.db).get(influx_schema.CHANNEL)
            if is_whole and before and totals and totals.dropped == before.dropped:
                outbox.forget_dropped(tx.db, influx_schema.CHANNEL)
    print(
        f"Wrote {result.points - result.refusals:,} points for {len(subjects):,} subjects "
        f"to the database {settings.influx_database}"
    )
    if result.refusals:
        print_note(f"InfluxDB refused {result.refusals:,}, the first with {result.first_reason}")
        raise Exit(1)
