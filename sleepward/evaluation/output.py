"""An evaluation as tables, as JSON and as plots."""

import json
import math
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from datetime import tzinfo
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ingest.files.offsets import zone_of_offsets
from sleepward.evaluation.cross_validation import Mode, Result
from sleepward.evaluation.labelled_files import Labelled
from sleepward.reports.terminal import report_lines
from stream_scoring.daily.policy import Policy
from stream_scoring.daily.report import Report, make_report
from stream_scoring.epochs import MAIN_TRACKS, Track
from stream_scoring.errors import InputError
from stream_scoring.evaluation.agreement import MEASURES
from stream_scoring.evaluation.comparison import Timing
from stream_scoring.evaluation.group import Figures

_MEASURE_NAMES = {"ppv": "PPV", "npv": "NPV", "youden": "Youden's J", "kappa": "Cohen's kappa"}


class Row(NamedTuple):
    scorer: str
    track: Track
    timing: Timing
    figures: Figures


@dataclass(frozen=True)
class Evaluation:
    mode: Mode
    folds: int | None
    files: Sequence[Labelled]
    results: Sequence[Result]
    given_zone: tzinfo | None

    @property
    def zone(self) -> tzinfo:
        return self.given_zone or zone_of_offsets(self.files[0].recording)

    @cached_property
    def rows(self) -> list[Row]:
        return [
            Row(result.candidate[track], track, timing, result.figures(track, timing))
            for result in self.results
            for track, timing in result.comparisons
        ]

    def reports(self) -> Iterator[tuple[Result, Report]]:
        """The nights that each candidate finds in a lone recording."""
        for result in self.results:
            if result.scored:
                yield result, make_report(result.scored.scored_epochs(), self.zone, Policy())


def as_json(evaluation: Evaluation) -> str:
    document = {
        "mode": evaluation.mode,
        "folds": evaluation.folds,
        "results": [
            {"scorer": scorer, "track": track.name.lower(), "timing": timing, **asdict(figures)}
            for scorer, track, timing, figures in evaluation.rows
        ],
        "reports": [
            {"scorer": result.candidate.sleep, "rest_scorer": result.candidate.rest}
            | report.as_json()
            for result, report in evaluation.reports()
        ],
    }
    return json.dumps(_finite(document), indent=2, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if isinstance(value, float):
        return round(value, 4) if math.isfinite(value) else None
    return value


def as_text(evaluation: Evaluation) -> str:
    parts = [
        [f"Nights found by {' and '.join(dict.fromkeys(result.candidate))}", *report_lines(report)]
        for result, report in evaluation.reports()
    ]
    if evaluation.mode == "individual":
        parts.append(["The recording has no `sleep` or `rest` labels to compare with."])
    parts += [list(_tables(row, group=evaluation.mode == "group")) for row in evaluation.rows]
    if evaluation.folds:
        parts.append([f"Learned operators in the SPEC were refitted in {evaluation.folds} folds."])
    elif evaluation.rows:
        parts.append(["A learned scorer's figures are too good if it was fitted to these people."])
    return "\n\n".join("\n".join(lines) for lines in parts)


def _tables(row: Row, *, group: bool) -> Iterator[str]:
    figures, track = row.figures, row.track.name.lower()
    title = f"{row.scorer}: {track}, {row.timing}. {figures.epochs:,} labelled epochs"
    yield title + (f" of {figures.people} people" if figures.people > 1 else "")
    spread = ("95% interval", "Mean", "Worst", "Best") if group else ()
    table = [["", "Pooled" if group else "Scorer", *spread, f"All {track}", "None", "Random"]]
    for name in MEASURES:
        measure = figures.measures[name]
        interval = f"{_number(measure.low)} to {_number(measure.high)}"
        apart = (interval, *map(_number, (measure.mean, measure.worst, measure.best)))
        table.append(
            [
                _MEASURE_NAMES.get(name, name.capitalize()),
                _number(measure.value),
                *apart[: len(spread)],
                *(_number(baseline[name]) for baseline in figures.baselines.values()),
            ]
        )
    yield from _aligned(table)
    hit, miss, false_alarm, rejection = (f"{cell:,}" for cell in figures.confusion.values())
    yield ""
    yield from _aligned(
        [
            ["Epochs", f"Scored {track}", "Scored not"],
            [f"Labelled {track}", hit, miss],
            ["Labelled not", false_alarm, rejection],
        ]
    )
    table = [["Minutes late", "Labelled", "Mean", "Mean absolute", "Median absolute", "Within 30"]]
    for name, distances in (("Onsets", figures.onsets), ("Offsets", figures.offsets)):
        count, *minutes, near = asdict(distances).values()
        lengths = (_number(value, ".1f") for value in minutes)
        table.append([name, str(count), *lengths, _number(near, ".0%")])
    yield ""
    yield from _aligned(table)
    yield ""
    yield from _remarks(figures, track, group=group)


def _remarks(figures: Figures, track: str, *, group: bool) -> Iterator[str]:
    yield (
        f"Scored onsets: {figures.scored_onsets:,}. Called off-wrist: {figures.called_off_wrist:,}"
        f" epochs. Calibration error: {_number(figures.calibration_error)}."
    )
    bias, low, high = (_number(value, "+.0f") for value in asdict(figures.bland_altman).values())
    limits = f" (95% limits {low} to {high})" if group else ""
    yield f"Scored less labelled {track}: {bias} min a day{limits}."
    if group and figures.worst_recording:
        yield f"Worst kappa: {figures.worst_recording}. Best: {figures.best_recording}."


def _number(value: float, style: str = ".3f") -> str:
    return format(value, style) if math.isfinite(value) else "-"


def _aligned(table: list[list[str]]) -> Iterator[str]:
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    for name, *cells in table:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, others)])


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def draw_plots(evaluation: Evaluation, folder: Path) -> None:
    """Write PNG files, and name each on standard error."""
    from dashboards import evaluation_plots as plots

    figures = {}
    for number, result in enumerate(evaluation.results, start=1):
        if result.scored:
            name = re.sub(r"\W+", "-", result.candidate.sleep)[:40]
            figures[f"states-{number}-{name}"] = plots.states_figure(
                evaluation.files[0].recording, result.scored, result.candidate, evaluation.zone
            )
    for track in MAIN_TRACKS if evaluation.mode == "group" else ():
        name = track.name.lower()
        rows = {(r.scorer, r.timing): r.figures for r in evaluation.rows if r.track == track}
        if rows:
            figures[f"comparison-{name}"] = plots.comparison_figure(rows, name)
            figures[f"bland-altman-{name}"] = plots.bland_altman_figure(rows, name)
    for name, figure in figures.items():
        path = folder / f"{name}.png"
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        print(f"Wrote {path}", file=sys.stderr)
