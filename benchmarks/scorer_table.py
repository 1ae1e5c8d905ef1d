"""The tables of docs/research/scorer-results.md: every scorer on the public recordings.

    python -m benchmarks.scorer_table DATA [--keep DIR] [--only SPEC ...] [--write]

Only times and counts reach a scorer. A learned one scores each person with a model that was fitted
to the other folds. The folds and the kept models are shared with `benchmarks.accuracy`.
"""

import argparse
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.scorer_papers import PAPERS, VARIANTS
from benchmarks.studies import ACTIGRAPH, ACTIWATCH, DIARIES, PSG, TRACKS, Case, Studies, file_name
from benchmarks.whole_files import WHOLE_FILE_FORMS
from sleepward.runtime.progress_bar import ProgressBar
from stream_scoring.engine.pipeline import Codes, Pipeline
from stream_scoring.epochs import State, Track
from stream_scoring.evaluation.agreement import measures
from stream_scoring.offline.arrays import both_states, final_states
from stream_scoring.operators import Bools, Floats, Rescorer, Scorer
from stream_scoring.scorers.median_cascade import MedianCascade, Votes, cascade
from stream_scoring.scorers.registry import OPERATORS
from stream_scoring.scorers.spec import build_chain
from stream_scoring.signals.delay_lines import moving_count
from stream_scoring.training.published.examples import Steps
from stream_scoring.training.registry import TRAINERS

PAGE = Path(__file__).parents[1] / "docs" / "research" / "scorer-results.md"
MAIN_FOLDERS = (ACTIWATCH, PSG)
RESCORINGS = ("webster-rules", "median-cascade")
TIMINGS = ("provisional", "final")
# A confusion matrix for each "folder timing rescoring".
Tallies = dict[str, Floats]


def tallies(studies: Studies, row: str, *, in_full: bool) -> Tallies:
    """A row is a SPEC, or `train` and what `sleepward train` takes."""
    path = studies.kept / f"{file_name(row)}.tallies"
    if not path.exists():
        totals: Tallies = defaultdict(lambda: np.zeros(4))
        for case in studies.progress.each(f"Scoring with {row}", studies.cases):
            is_main = case.folder in MAIN_FOLDERS
            if is_main or row in TRAINERS:
                for key, positive in _scorings(
                    _spec(studies, row, case), case, in_full and is_main
                ):
                    totals[f"{case.folder} {key}"] += case.tally(positive)
        path.write_text(json.dumps({key: cells.tolist() for key, cells in totals.items()}))
    return {key: np.array(cells) for key, cells in json.loads(path.read_text()).items()}


def _spec(studies: Studies, row: str, case: Case) -> str:
    if row.startswith("train "):
        return studies.on_one_device(row.removeprefix("train "), case)
    is_trained_on = row in TRAINERS and case.folder != ACTIGRAPH
    return studies.without_fold(row, case) if is_trained_on else row


def _scorings(spec: str, case: Case, in_full: bool) -> Iterator[tuple[str, Bools]]:
    track, seconds = TRACKS[case.folder], case.epochs.epoch_seconds
    pipeline = Pipeline(spec, seconds)
    if not in_full:
        asleep = final_states(pipeline, case.epochs) == State.SLEEP
        yield from (("final alone", asleep[track]), ("sleep track", asleep[Track.SLEEP]))
        return
    alone = dict(zip(TIMINGS, both_states(pipeline, case.epochs), strict=True))
    yield from ((f"{timing} alone", alone[timing][track] == State.SLEEP) for timing in TIMINGS)
    yield "sleep track", alone["final"][Track.SLEEP] == State.SLEEP
    for name in RESCORINGS:
        chained = Pipeline(f"{spec}+{name}", seconds)
        if chained.chain.wear or chained.chain.scorer.step_seconds != seconds:
            found = [states[track] == State.SLEEP for states in both_states(chained, case.epochs)]
        else:
            found = [rescored(chained.chain.rescorers[0], alone[t][track], t) for t in TIMINGS]
        yield from zip((f"{timing} {name}" for timing in TIMINGS), found, strict=True)
    scorer = pipeline.chain.scorer
    if scorer.name in WHOLE_FILE_FORMS:
        minutes = Steps.of(case.recording, track.name.lower(), 60).readings["count"]
        per_minute = 60 // seconds
        phase = (case.epochs.start + seconds // 2) // seconds % per_minute
        asleep = np.repeat(WHOLE_FILE_FORMS[scorer.name](scorer, minutes, track), per_minute)
        yield "whole alone", asleep[phase:][: len(case.labels)]


def rescored(operator: Rescorer, states: Codes, timing: str) -> Bools:
    """What the pipeline gives where steps are epochs, without running the scorer again."""
    if isinstance(operator, MedianCascade):
        votes = (states == State.SLEEP).astype(np.int16) - (states == State.WAKE)
        if timing == "final":
            return cascade(np.pad(votes, operator.history), operator.reaches) > 0
        return _cascade_at_each_end(votes, operator.reaches) > 0
    after = operator.lookahead if timing == "final" else 0
    series = np.where(states > State.SLEEP, np.nan, states).astype(np.float32)
    padded = np.pad(series, (operator.history, after), constant_values=np.nan)
    windows = sliding_window_view(padded, operator.history + 1 + after)
    # Webster's rules touch only sleep that has wake before it.
    asleep = series == 1
    near = asleep & (moving_count(padded == 0, operator.history)[: len(series)] > 0)
    asleep[near] = getattr(operator, timing)(windows[near])
    return asleep


def _cascade_at_each_end(votes: Votes, reaches: list[int]) -> Votes:
    """For every step at once, its result if the recording ended there."""
    earlier = sum(reaches)
    by_lag = list(sliding_window_view(np.pad(votes, (earlier, 0)), len(votes))[::-1])
    for reach in reaches:
        majority, filtered = sum(by_lag[:reach]), []
        for lag, centre in enumerate(by_lag[:-reach]):
            majority = majority + by_lag[lag + reach]
            if lag > reach:
                majority -= by_lag[lag - reach - 1]
            filtered.append(centre - 2 * centre * (majority * centre < 0))
        by_lag = filtered
    return by_lag[0]


def tables(scorers: dict[str, Tallies], variants: dict[str, Tallies]) -> dict[str, str]:
    columns = [f"{timing} {name}" for name in ("alone", *RESCORINGS) for timing in TIMINGS]
    headings = [column.replace(" alone", "").replace(" ", " +").capitalize() for column in columns]
    made = {}
    for folder in MAIN_FOLDERS:
        rows = [
            [
                *(f"`{name}`", _delay(name)),
                *(_figures(each[f"{folder} {key}"]) for key in columns),
                f"{100 * measures(each[f'{folder} final alone'])['accuracy']:.1f}",
                PAPERS.get(name, ("", ""))[TRACKS[folder]],
            ]
            for name, each in scorers.items()
        ]
        made[folder] = _table(["Scorer", "Delay, min", *headings, "Accuracy", "Paper"], rows)
    devices = {ACTIWATCH: "Actiwatch", DIARIES: "ActTrust", ACTIGRAPH: "ActiGraph"}
    keys = {"final alone": "rest", "sleep track": "sleep"}
    made["devices"] = _table(
        ["Scorer", *(f"{name}, {track}" for track in keys.values() for name in devices.values())],
        [
            [f"`{name}`", *(_figures(each[f"{folder} {k}"]) for k in keys for folder in devices)]
            for name, each in scorers.items()
            if name in TRAINERS
        ],
    )
    timings = ("whole", "final", "provisional")
    made["streaming"] = _table(
        ["Scorer", "Data", "Whole file", "Final", "Provisional"],
        [
            [f"`{name}`", folder, *(_figures(each[f"{folder} {t} alone"]) for t in timings)]
            for folder in MAIN_FOLDERS
            for name, each in scorers.items()
            if name in WHOLE_FILE_FORMS
        ],
    )
    made["variants"] = _table(
        ["SPEC, or fit", *MAIN_FOLDERS],
        [
            [f"`{row}`", *(_figures(each[f"{folder} final alone"]) for folder in MAIN_FOLDERS)]
            for row, each in variants.items()
        ],
    )
    return made


def _figures(cells: Floats) -> str:
    found = measures(cells)
    shares = (f"{100 * found[name]:.0f}" for name in ("sensitivity", "specificity"))
    return f"{found['kappa']:.3f} ({'/'.join(shares)})"


def _delay(spec: str) -> str:
    chain = build_chain(spec)
    return " to ".join(map(str, sorted({chain.usual_lookahead, chain.lookahead})))


def _table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (headings, *rows)]
    return "\n".join([lines[0], "|---" * len(headings) + "|", *lines[1:]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    parser.add_argument("--keep", type=Path, help="Keep models and results here, and reuse them")
    parser.add_argument("--only", nargs="+", metavar="SPEC", help="Only these rows")
    parser.add_argument("--write", action="store_true", help=f"Also put the tables in {PAGE.name}")
    arguments = parser.parse_args()
    if arguments.only and arguments.write:
        parser.error("--write needs every row")
    names = [
        n for n, kind in OPERATORS.items() if issubclass(kind, Scorer) and not kind.only_stages
    ]
    rows = arguments.only or [*names, *VARIANTS]
    with ProgressBar() as progress, TemporaryDirectory() as temporary:
        kept = arguments.keep or Path(temporary)
        kept.mkdir(parents=True, exist_ok=True)
        studies = Studies(arguments.data, kept, progress)
        made = tables(
            {row: tallies(studies, row, in_full=True) for row in rows if row in names},
            {row: tallies(studies, row, in_full=False) for row in rows if row not in names},
        )
    print("\n\n".join(f"{name}\n\n{table}" for name, table in made.items()))
    if arguments.write:
        marked = re.compile(r"(<!-- table: ([\w-]+) -->\n)(?:\|.*\n)*")
        PAGE.write_text(marked.sub(lambda at: f"{at[1]}{made[at[2]]}\n", PAGE.read_text()))


if __name__ == "__main__":
    main()
