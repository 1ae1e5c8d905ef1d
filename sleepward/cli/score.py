"""`sleepward score`."""

import sys

from ingest.files.options import FileOptions
from sleepward.cli.file_options import with_file_options
from sleepward.cli.options import FileTimezone, RecordingFile, RestScorer, Scorer, StageScorer
from sleepward.config_file import is_configured


@with_file_options
def score(
    file: RecordingFile,
    scorer: Scorer = None,
    rest_scorer: RestScorer = None,
    stage_scorer: StageScorer = None,
    timezone: FileTimezone = None,
    *,
    file_options: FileOptions,
) -> None:
    """Score a recording as the live service would, and print CSV."""
    from sleepward.reports.scored_table import recording_rows, write_table
    from sleepward.runtime.read_with_progress import read_with_progress
    from stream_scoring.engine.batching import Scoring
    from stream_scoring.epochs import State, Track
    from stream_scoring.offline.recording import score_recording

    zone = None
    # Loading settings takes a fifth of this command's time, so flags alone go without.
    if timezone or is_configured():
        from sleepward.settings import load_settings

        settings = load_settings(
            scorer=scorer, rest_scorer=rest_scorer, stage_scorer=stage_scorer, timezone=timezone
        )
        scorer, rest_scorer = settings.scorer, settings.rest_scorer
        stage_scorer, zone = settings.stage_scorer, settings.timezone
    scoring = Scoring(scorer, rest_scorer, stage_scorer)
    recording = read_with_progress(file, zone, file_options)
    scored = score_recording(recording, scoring)
    write_table(recording_rows(recording, scored, zone), sys.stdout)
    if stage_scorer:
        note = "sleep stages are experimental, often wrong, and meaningless out of bed"
        if (scored.final[Track.STAGE] == State.MISSING).all():
            note = f"no epoch has all the inputs of {stage_scorer}, so none has a stage"
        print(f"Note: {note}; see docs/research/stages.md", file=sys.stderr)
