"""How often a row's label changes at night, and how soon it shows that someone has got up.

    python -m benchmarks.night_round FOLDER

Each recording's third to fifth night, minute by minute, through the ward page's own code: without
and with `steady_state`. A night counts if 80% of it was worn. Getting up is where the final rest
track ends a rest of 2 h or more, for 30 min or more, so it is an estimate too.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from benchmarks.folder_options import recordings_and_scoring
from benchmarks.spliced_recordings import LiveScoring, Person
from dashboards.ward.history import History, stillness_began
from dashboards.ward.minute_cache import CachedMinutes
from dashboards.ward.rows import AWAKE, UP, RowInputs, say_now
from dashboards.ward.steady_state import steady_state
from storage.tables.progress import Progress
from storage.tables.subjects import Subject
from stream_scoring.daily.clock import DAY, HOUR, MINUTE, local_date, local_time, whole_minute
from stream_scoring.daily.minutes import Minutes
from stream_scoring.daily.spans import Span, asleep, part, resting, runs, up, worn
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream

NIGHTS = (3, 4, 5)
VARIANTS = ("unsteadied", "shown")
_SUBJECT = Subject(1, "site", "id", None, None, True, True, None, "{}")


def labels(minutes: Minutes, person: Person, span: Span) -> Iterator[tuple[str, list[str]]]:
    """For each variant, the label at the end of each minute."""
    found: dict[str, list[str]] = {variant: [] for variant in VARIANTS}
    for now in range(span.start + MINUTE, span.end + MINUTE, MINUTE):
        day = part(minutes, Span(now - DAY, now)).as_provisional()
        progress = Progress(1, newest=now, sleep=int(day.sleep[-1]), rest=int(day.rest[-1]))
        cached = CachedMinutes(day, progress, now)
        history = History(cached, now, None, "", None, stillness_began(day), None, None)
        today = local_date(now, person.zone)
        for variant, steady in zip(VARIANTS, (None, steady_state(day)), strict=True):
            known = replace(history, steady=steady)
            inputs = RowInputs(
                _SUBJECT, person.zone, today, progress, True, None, (), {}, {}, known
            )
            found[variant].append(say_now(inputs)["label"])
    yield from found.items()


def measure(person: Person, scoring: Scoring, results: dict[tuple[str, str], list[float]]) -> None:
    scored = LiveScoring(Stream(scoring)).finish(person.epochs[: (NIGHTS[-1] + 1) * 1440])
    minutes = scored.minutes(whole_minute(int(scored.time[0])), whole_minute(int(scored.time[-1])))
    first = local_date(minutes.start, person.zone)
    for day in (first + timedelta(number) for number in NIGHTS):
        night = Span(local_time(day, 0, person.zone), local_time(day, 6, person.zone))
        if night.end > minutes.end or worn(part(minutes, night)).mean() < 0.8:
            continue
        is_asleep = asleep(part(minutes, night))
        for variant, shown in labels(minutes, person, night):
            results[variant, "changes"].append(sum(map(str.__ne__, shown, shown[1:])))
            results[variant, "asleep"] += is_asleep[np.isin(shown, (AWAKE, UP))].tolist()
    for rest in runs(resting(minutes), minutes.start):
        after = Span(rest.end, rest.end + 30 * MINUTE)
        is_inside = minutes.start + 2 * DAY < rest.end and after.end <= minutes.end
        if is_inside and rest.end - rest.start >= 2 * HOUR and up(part(minutes, after)).all():
            for variant, shown in labels(minutes, person, after):
                for name, wanted in (("up", (UP,)), ("awake", (AWAKE, UP))):
                    results[variant, name].append(1 + np.argmax([*np.isin(shown, wanted), True]))


def main() -> None:
    paths, scoring = recordings_and_scoring(__doc__)
    results: dict[tuple[str, str], list[float]] = defaultdict(list)
    for path in paths:
        measure(Person.read(path), scoring, results)
    nights, risings = len(results["shown", "changes"]), len(results["shown", "up"])
    print(f"{len(paths)} recordings, {nights} nights, {risings} times of getting up")
    print("Medians, with the 90th percentile and the share within 5 min")
    for variant in VARIANTS:
        changes = np.percentile(results[variant, "changes"], (50, 90))
        print(f"{variant}: {changes[0]:g} changes ({changes[1]:.0f}) from midnight to six")
        for name, title in (("up", '"Up"'), ("awake", "awake or up")):
            delays = np.array(results[variant, name])
            median, late = np.percentile(delays, (50, 90))
            print(f"  {title} after {median:g} min ({late:.0f}; {np.mean(delays <= 5):.0%})")
        wrong = np.mean(results[variant, "asleep"])
        print(f"  {wrong:.0%} of the night's minutes shown as awake were finally scored as sleep")


if __name__ == "__main__":
    main()
