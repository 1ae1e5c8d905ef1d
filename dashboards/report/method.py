"""The method details that González 2014, section 1.5, asks an actigraphy report to give."""

from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from importlib.metadata import version

from dashboards import words
from dashboards.report.study import Study
from stream_scoring.daily.clock import say_duration
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.nights import LEAST_COVERAGE
from stream_scoring.daily.spans import part
from stream_scoring.epochs import State
from stream_scoring.errors import InputError
from stream_scoring.operators import Bools, Operator
from stream_scoring.scorers.spec import build_chain

MethodRow = tuple[str, str]

# What only the person who made the recording can know.
NOTES = {
    "device": "Device, model and maker",
    "placement": "Placement",
    "mode": "Mode of collection (such as PIM or ZCM)",
    "setting": "Setting (home, care home, hospital)",
    "diary": "Diary: its kind, who kept it, how often",
    "reason": "Why this algorithm was chosen",
    "reliability": "Checks of the scoring, and their agreement",
}


def parse_notes(given: Iterable[str]) -> dict[str, str]:
    notes = {}
    for note in given:
        key, equals, text = note.partition("=")
        if not equals or key not in NOTES:
            raise InputError(f"a note is FIELD=TEXT, where FIELD is one of {', '.join(NOTES)}")
        notes[key] = text
    return notes


def method_sections(
    study: Study, minutes: Minutes, notes: Mapping[str, str]
) -> dict[str, list[MethodRow]]:
    """A row without text is left for the reader to fill in."""
    return {
        "Recording": list(_recording(study, part(minutes, study.period.span))),
        "Scoring": list(_scoring(study)),
        "From the person who made the recording": [
            (label, notes.get(key, "")) for key, label in NOTES.items()
        ],
    }


def _recording(study: Study, minutes: Minutes) -> Iterator[MethodRow]:
    period, nights = study.period, study.report.nights
    since, until = (words.moment(at, period.zone) for at in (minutes.start, minutes.end))
    yield "Actigraph data", f"{since} to {until}. Time zone: {period.zone}."
    yield "Epoch length", ", ".join(f"{s} s" for s in study.epoch_seconds) or words.UNKNOWN
    valid = [night for night in nights if night.valid]
    weekend = sum(date.fromisoformat(night.date).weekday() in (4, 5) for night in valid)
    yield (
        "Nights",
        f"{len(nights)}, of which {len(valid)} valid: {len(valid) - weekend} on weekdays "
        f"and {weekend} on a Friday or Saturday evening.",
    )

    def amount(mask: Bools) -> str:
        lost = int(mask.sum())
        return f"{say_duration(lost)} ({100 * lost / max(1, len(minutes)):.1f}%)"

    yield "Lost: no data", amount(minutes.sleep == State.MISSING)
    yield "Lost: off the wrist", amount(minutes.sleep == State.OFF_WRIST)
    if not minutes.final.all():
        yield "Still provisional", amount(~minutes.final)
    use = "Used" if study.policy.use_markers and study.policy.night_method == "rest" else "Ignored"
    yield "Event marker", f"{use}. Pressed in {words.counted(int(minutes.marker.sum()), 'minute')}."
    sources = [s for night in valid for s in (night.bed_time_source, night.get_up_time_source)]
    yield (
        "Bed and get-up times",
        f"{sources.count('diary')} from a diary, {sources.count('marker')} from the marker, "
        f"{sources.count('estimate')} estimated from movement.",
    )


def _scoring(study: Study) -> Iterator[MethodRow]:
    software = f"Sleepward {version('sleepward')}. No state was edited by hand."
    if study.is_live:
        software += " The settings below are today's; older data keeps the scoring of its time."
    yield "Software", software
    seconds = study.epoch_seconds[-1] if study.epoch_seconds else 60
    specs = {"Sleep algorithm": study.scoring.sleep, "Rest algorithm": study.scoring.rest}
    if study.scoring.sleep == study.scoring.rest:
        specs = {"Sleep and rest algorithm": study.scoring.sleep}
    for label, spec in specs.items():
        chain = build_chain(spec, seconds)
        ahead = say_duration(chain.lookahead * chain.scorer.step_seconds / 60)
        operators = " Then ".join(map(_describe, (chain.scorer, *chain.rescorers)))
        yield label, f"{operators} A final state looks up to {ahead} ahead."
    wear = build_chain(study.scoring.sleep, seconds).wear
    yield (
        "Off the wrist",
        "The device's own flag, if it has one."
        + (f" Otherwise {_describe(wear)}" if wear else " No other detection."),
    )
    yield (
        "Artefacts and gaps",
        "Missing and off-wrist minutes count towards no measure, and no measure fills them in. "
        f"No other artefact is removed. A night is not valid if under {LEAST_COVERAGE:.0%} of it "
        "was worn, if its start, its end or most of 00:00 to 06:00 went unseen, or if the rest "
        "lasted 18 h.",
    )
    periods = {"rest": "period on the rest track", "tudor-locke": "Tudor-Locke sleep period"}
    yield (
        "The night",
        f"The longest {periods[study.policy.night_method]}, with the time from 21:00 to 08:00 "
        "counting twice. A diary entry takes its place. Other rests that hold sleep are naps.",
    )


def _describe(operator: Operator) -> str:
    values = operator.options.model_dump().items()
    options = ", ".join(f"{name}={value}" for name, value in values if value is not None)
    return f"{operator.name}{f' ({options})' if options else ''}: {operator.source.rstrip('.')}."
