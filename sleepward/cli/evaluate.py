"""`sleepward evaluate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import AsJson, FileTimezone, RestScorer
from stream_scoring.errors import InputError


@with_file_options
def evaluate(
    paths: Annotated[
        list[Path], Argument(metavar="PATH...", help="Recordings, or folders of them.")
    ],
    scorer: Annotated[
        list[str] | None,
        Option(metavar="SPEC", help="Fills both tracks. Repeat it to compare scorers."),
    ] = None,
    rest_scorer: RestScorer = None,
    person: Annotated[
        str | None,
        Option(metavar="REGEX", help="Finds the person in a file's name. [default: all of it]"),
    ] = None,
    folds: Annotated[
        int | None,
        Option(metavar="N", min=2, help="Refit learned operators; test on the people left out."),
    ] = None,
    counts_only: Annotated[
        bool, Option("--counts-only", help="Hide the device's off-wrist flag and markers.")
    ] = False,
    as_json: AsJson = False,
    plots: Annotated[Path | None, Option(metavar="DIR", help="Draw PNG plots here.")] = None,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Measure scorers against a recording's or a group's labels, or describe one without any."""
    from sleepward.evaluation import output as output
    from sleepward.evaluation.cross_validation import (
        Candidate,
        evaluate_group,
        mode_of,
        without_device_hints,
    )
    from sleepward.evaluation.labelled_files import read_labelled
    from sleepward.runtime.progress_bar import ProgressBar
    from sleepward.settings import load_settings

    settings = load_settings(rest_scorer=rest_scorer, timezone=timezone)
    candidates = [Candidate.of(spec, rest_scorer or spec) for spec in dict.fromkeys(scorer or ())]
    candidates = candidates or [Candidate.of(settings.scorer, settings.rest_scorer)]
    if plots:
        output.make_folder(plots)
    with ProgressBar() as progress:
        files = read_labelled(paths, progress, person, settings.timezone, file_options)
        if counts_only:
            files = [f._replace(recording=without_device_hints(f.recording)) for f in files]
        mode = mode_of(files)
        if folds and mode != "group":
            raise InputError("--folds needs the labelled recordings of several people")
        results = evaluate_group(files, candidates, folds, progress)
    evaluation = output.Evaluation(mode, folds, files, results, settings.timezone)
    if plots:
        output.draw_plots(evaluation, plots)
    print(output.as_json(evaluation) if as_json else output.as_text(evaluation))
