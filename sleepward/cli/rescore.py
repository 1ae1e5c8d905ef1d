"""`sleepward rescore`."""

from datetime import UTC
from functools import partial
from typing import Annotated

from typer import Option

from sleepward.cli.options import DataFolder, RestScorer, Scorer, SiteFilter, open_data
from sleepward.cli.printing import print_note
from sleepward.cli.residents import resident_details
from sleepward.cli.selection import OnlySubject, SinceDate, chosen_subjects, start_of
from stream_scoring.errors import ConflictError


def rescore(
    data: DataFolder = None,
    subject: OnlySubject = None,
    site: SiteFilter = None,
    everyone: Annotated[bool, Option("--all", help="Also those without late data.")] = False,
    since: SinceDate = None,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
) -> None:
    """Score stored epochs again, for late data or another scorer, also while the service runs.

    Without options it takes everyone who has late data. A scorer that is given becomes those
    subjects' own, for live data too. It pages nobody.
    """

    from sleepward.maintenance import rescore as rescoring
    from sleepward.maintenance.backup import plain_errors
    from sleepward.runtime.progress_bar import ProgressBar

    resident_details(scorer=scorer, rest_scorer=rest_scorer)  # refuses a bad spec early
    start_of(since, UTC)
    has_scorer = scorer is not None or rest_scorer is not None
    conflicts, changed = [], False
    stopped = "the rescore stopped, and can be run again"
    with open_data(data) as context, plain_errors(stopped), ProgressBar() as progress:
        with context.read() as tx:
            subjects = chosen_subjects(tx.db, subject, site)
            if not (subject or everyone or has_scorer):
                wanted = rescoring.keys_to_rescore(tx)
                subjects = [one for one in subjects if one.key in wanted]
        if not subjects:
            print("Nobody has late data. --all or --subject rescores all the same.")

        def show(done: int, share: float) -> None:
            progress("Rescoring", (done + share) / len(subjects))

        for done, one in enumerate(subjects):
            start = start_of(since, context.settings.zone_of(one.site))
            try:
                result = rescoring.rescore(
                    context, one, start, scorer, rest_scorer, partial(show, done)
                )
            except ConflictError as error:
                conflicts.append(str(error))  # the others need not wait for it
                continue
            changed |= result.changed_anything
            print(
                f"Rescored {one.site}/{one.id}: {result.late_epochs:,} late epochs used; "
                f"{result.changed_finals:,} finals and {result.changed_summaries:,} nights "
                "and rhythms changed."
            )
    if conflicts:
        raise ConflictError("; ".join(conflicts))
    if subjects and (scorer or rest_scorer):
        print_note('live data gets this scorer too; --scorer "" --rest-scorer "" goes back')
    if changed and context.settings.influx:
        print_note("the service brings InfluxDB in line; `sleepward dead-letters` shows a refusal")
