"""How often alerts are raised on untouched recordings, and how many spliced disruptions they catch.

    python -m benchmarks.rhythm_alerts DATA

A disruption is caught if staff get an alert or an update that the untouched recording lacks, by the
end of the next day, and it is not withdrawn. Limits are chosen on every other person of a folder
("chosen on"), and checked on the rest ("held out").
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from benchmarks import live_alert_trials as live
from benchmarks.spliced_recordings import (
    DISRUPTIONS,
    HOUR_UP,
    SLEEPLESS,
    SPLICES,
    WORSE,
    Person,
    Trial,
    score_trials,
)
from stream_scoring.daily.alerts import ReportedAlert
from stream_scoring.daily.clock import DAY, MINUTE
from stream_scoring.daily.minutes import ScoredEpochs
from stream_scoring.daily.monitor import Monitor, Policy
from stream_scoring.daily.records import Event, Night
from stream_scoring.daily.report import alerts_of
from stream_scoring.engine.batching import Scoring

FOLDERS = {
    "older-adults": list(SPLICES),
    "inpatients": [SLEEPLESS, WORSE, HOUR_UP],
    "community": [],
}
HALVES = ("chosen on", "held out")
POLICY = Policy(active_at_night=True, no_movement=False)
_FIRST_DAYS = 7  # left out of false rates, as most of them have no baseline

# For each row of the table: how many times it happened, and in how many trials or days.
Tally = defaultdict[str, list[float]]


def add(tally: Tally, row: str, hits: float, out_of: float = 1) -> None:
    tally[row] = [tally[row][0] + hits, tally[row][1] + out_of]


def monitor_trials(
    scored: ScoredEpochs, trials: list[Trial], zone: tzinfo
) -> tuple[list[Event], list[list[ReportedAlert]]]:
    """The events of the untouched recording, and the alerts of each trial."""
    monitor, first = Monitor(zone, POLICY), int(scored.time[0])
    events: list[Event] = []
    spliced = []
    for trial in trials:
        events += monitor.advance(scored.minutes, first, trial.forked_at, trial.forked_at)
        twin = Monitor(zone, POLICY, monitor.checkpoint())
        spliced.append(alerts_of(events + twin.close(trial.scored.minutes, first, trial.deadline)))
    return events + monitor.close(scored.minutes, first, int(scored.time[-1]) + 60), spliced


def told(alerts: list[ReportedAlert], category: str) -> set[tuple[str, int]]:
    own = [alert for alert in alerts if alert.category == category]
    return {(alert.kind, at) for alert in own for at, _ in alert.as_told()}


def is_caught(trial: Trial, alerts: list[ReportedAlert], untouched: list[ReportedAlert]) -> bool:
    if trial.splice == HOUR_UP:
        return any(0 < at - trial.began <= 35 * MINUTE for _, at in told(alerts, "live"))
    upheld = [alert for alert in alerts if not alert.withdrawn]
    new = told(upheld, "rhythm") - told(untouched, "rhythm")
    return any(trial.began <= at < trial.deadline for _, at in new)


def tally_monitor(
    tally: Tally, zone: tzinfo, scored: ScoredEpochs, trials: list[Trial]
) -> list[Night]:
    events, spliced = monitor_trials(scored, trials, zone)
    untouched, start = alerts_of(events), scored.time[0] + _FIRST_DAYS * DAY
    later = [alert for alert in untouched if alert.raised_at >= start]
    months = max(0, scored.time[-1] - start) / DAY / 30
    rhythm = [alert for alert in later if alert.category == "rhythm"]
    add(tally, "untouched: rhythm alerts in 30 days", len(rhythm), months)
    add(tally, "untouched: of those, withdrawn", sum(a.withdrawn for a in rhythm), months)
    add(tally, "untouched: updates in 30 days", sum(len(a.updates) for a in rhythm), months)
    add(tally, "untouched: active_at_night in 30 days", len(told(later, "live")), months)
    for trial, alerts in zip(trials, spliced, strict=True):
        caught = is_caught(trial, alerts, untouched)
        add(tally, f"caught: {trial.splice}", caught)
        if trial.splice in DISRUPTIONS:
            add(tally, "caught: all five disruptions", caught)
    return [event for event in events if isinstance(event, Night)]


def tally_stillness(tally: Tally, person: Person, scored: ScoredEpochs) -> None:
    """Nothing says when these watches were really worn, so every alert counts as false."""
    noisy = replace(scored, count=live.with_noise_floor(scored.count, np.nanmean(scored.count)))
    days = np.isfinite(scored.count).sum() / 1440
    for name, recording in (("", scored), (", noise floor", noisy)):
        raised = len(live.no_movement_times(person, recording))
        add(tally, f"untouched: no_movement in 200 days{name}", raised, days / 200)
    for variant in ("zeros", "noise floor", "stray counts"):
        for minutes in live.alerted_when_motionless(person, scored, variant):
            add(tally, f"motionless, {variant}: alerted in 4 h", (minutes or np.inf) <= 240)


def print_table(tallies: dict[tuple[str, str], Tally]) -> None:
    for folder in dict.fromkeys(folder for folder, _ in tallies):
        halves = [half for half in HALVES if (folder, half) in tallies]
        print(f"\n{folder:<52}", *(f"{half:<20}" for half in halves))
        for row in sorted(tallies[folder, halves[0]]):
            counts = (tallies[folder, half][row] for half in halves)
            cells = (f"{hits / (n or np.nan):.3f} ({hits:.0f}/{n:.4g})" for hits, n in counts)
            print(f"  {row:<50}", *(f"{cell:<20}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help=f"holds {', '.join(FOLDERS)}")
    parser.add_argument("--scorer")
    parser.add_argument("--held-out", action="store_true", help="only that half, in half the time")
    options = parser.parse_args()
    scoring = Scoring(options.scorer, options.scorer)
    tallies: dict[tuple[str, str], Tally] = {}
    for folder, splices in FOLDERS.items():
        for number, path in enumerate(sorted((options.data / folder).glob("*.csv.gz"))):
            if options.held_out and not number % 2:
                continue
            tally = tallies.setdefault((folder, HALVES[number % 2]), defaultdict(lambda: [0, 0]))
            person = Person.read(path)
            scored, trials = score_trials(person, scoring, splices)
            nights = tally_monitor(tally, person.zone, scored, trials)
            tally_stillness(tally, person, scored)
            if splices:
                up = live.minutes_up_when_motionless(person, scoring, hour=number * 7 % 24)
                add(tally, "motionless: never scored up after 2 h", up == 0)
            for fault in ("lost", "charged") if folder == "older-adults" else ():
                if (
                    sent := live.alerted_in_the_service(person, scoring, nights, fault)
                ) is not None:
                    add(tally, f"service, {fault}: sent in 60 min of getting up", sent)
    if not tallies:
        parser.error(f"{options.data} holds none of the folders {', '.join(FOLDERS)}")
    print(f"Sleep track: {scoring.sleep}. Rest track: {scoring.rest}.")
    print_table(tallies)


if __name__ == "__main__":
    main()
