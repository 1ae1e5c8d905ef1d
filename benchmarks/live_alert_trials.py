"""The trials of `rhythm_alerts` in which minutes count: stillness, and a morning in the service."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.spliced_recordings import LiveScoring, Person, activity_at_night
from storage.journal import Journal
from stream_scoring.daily.clock import HOUR, MINUTE
from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.records import Finding, Night
from stream_scoring.daily.rules.stillness import check_stillness
from stream_scoring.daily.state import StillnessState
from stream_scoring.engine.batching import Scoring
from stream_scoring.engine.stream import Stream
from stream_scoring.epochs import State
from stream_scoring.operators import Floats
from tests.support.wards import Ward

MOTIONLESS_MINUTES = 36 * 60
_MESSAGE_MINUTES = 5


def with_noise_floor(counts: Floats, mean: float) -> Floats:
    return counts + mean / 3 * np.random.default_rng(0).normal(1, 0.05, len(counts))


def no_movement_times(
    person: Person, scored: ScoredEpochs, state: StillnessState | None = None, until: int = 2**62
) -> list[int]:
    """The rule alone, since it reads no states. It carries on from `state`, and changes it."""
    first = int(scored.time[0])
    state = state or StillnessState(watched_from=first, check_at=first)
    events = []
    while state.check_at <= min(until, scored.time[-1]):
        events += check_stillness(state, person.zone, scored.minutes)
    return [event.raised_at for event in events if isinstance(event, Finding)]


def alerted_when_motionless(
    person: Person, scored: ScoredEpochs, variant: str
) -> Iterator[float | None]:
    """Minutes to the alert, from every third hour of the first day and of the seventh."""
    first, mean = int(scored.time[0]), float(np.nanmean(scored.count))
    floor = variant == "noise floor"
    worn = replace(scored, count=with_noise_floor(scored.count, mean) if floor else scored.count)
    state = StillnessState(watched_from=first, check_at=first)
    for hour in (*range(2, 26, 3), *range(144, 168, 3)):
        start = first + hour * HOUR + 7 * MINUTE
        no_movement_times(person, worn, state, until=start)
        if state.still_from is not None or start + 5 * HOUR > scored.time[-1]:
            continue
        is_still = scored.time >= start
        counts = np.zeros(len(is_still))
        if variant == "stray counts":
            counts[hour::60] = 10
        counts = np.where(is_still, with_noise_floor(counts, mean) if floor else counts, worn.count)
        still = replace(scored, count=counts, off_wrist=np.where(is_still, 0, scored.off_wrist))
        raised = no_movement_times(person, still, state.model_copy(deep=True), start + 5 * HOUR)
        yield (raised[0] - start) / MINUTE if raised else None


def minutes_up_when_motionless(person: Person, scoring: Scoring, hour: int) -> int:
    """Provisional or final, after the first 2 h of 36. They begin `hour` into the fourth day."""
    start = (72 + hour) * 60
    scorer = LiveScoring(Stream(scoring))
    still = person.epochs[start : start + MOTIONLESS_MINUTES]
    scored = scorer.finish(
        [*person.epochs[:start], *(epoch._replace(count=0, off_wrist=False) for epoch in still)]
    )
    is_up = (scored.rest == State.WAKE) | (scored.provisional_rest == State.WAKE)
    return int(is_up[start + 120 :].sum())


def alerted_in_the_service(
    person: Person, scoring: Scoring, nights: list[Night], fault: str
) -> bool | None:
    """Whether a broken night is sent within 60 min of getting up. None if it cannot be tried.

    Messages pass through the ingest loop, the journal and the outbox, on a simulated clock.
    """
    if (spliced := next(person.splice_days(), None)) is None:
        return None
    (variant, row_at), first, counts = spliced, person.epochs[0].time, person.counts
    began = first + MINUTE * activity_at_night(counts, row_at, variant)
    get_up = next((n.get_up_time for n in nights if (n.get_up_time or 0) > began), None)
    if get_up is None or not began + 2 * HOUR <= get_up < began + 12 * HOUR:
        return None
    live_from, end = row_at(12), (get_up + HOUR - first) // MINUTE
    with tempfile.TemporaryDirectory() as folder, Journal(Path(folder), create=True) as journal:
        ward = Ward(journal, scorer=scoring.sleep, rest_scorer=scoring.rest, timezone=person.zone)
        ward.now = first + live_from * MINUTE
        for row in range(0, live_from, 1440):
            ward.send("watch", person.with_counts(counts, slice(row, min(row + 1440, live_from))))
        for number, row in enumerate(range(live_from, end - _MESSAGE_MINUTES, _MESSAGE_MINUTES)):
            ward.wait(_MESSAGE_MINUTES)
            is_lost = number % 50 == 7 if fault == "lost" else ward.now > get_up + 10 * MINUTE
            if not is_lost:
                ward.send("watch", person.with_counts(counts, slice(row, row + _MESSAGE_MINUTES)))
        told = {notice["alert"]["id"] for notice in ward.notices()}
        return any(
            alert.category == "rhythm"
            and alert.id in told
            and max([alert.raised_at, *(update.at for update in alert.updates)]) >= began
            for alert in ward.alerts()
        )
