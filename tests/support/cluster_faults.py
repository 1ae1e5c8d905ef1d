"""Real recordings for a cluster that is made to fail, and what must come of them all the same."""

from itertools import pairwise

import httpx

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from stream_scoring.epochs import unbroken_runs
from tests.support.cluster import SITES
from tests.support.servers import rows_of, wait_for

CONFIG = 'settle_seconds = 0\ntimezone = "Australia/Melbourne"\n'
LOGIN = ("sleepward", "shared")
# Each has hours off the wrist, and so an alert.
RECORDINGS = [f"{name}.csv.gz" for name in ("P1073-51da", "P1220-3025", "P1292-d950", "C1190-1848")]
DAYS = 6


def recorded_epochs(data):
    """By site and device, with one site in each of four partitions."""
    return {
        (site, name[:5]): read_recording(data / "rest-actiwatch" / name).epochs[: DAYS * 1440]
        for site, name in zip(SITES, RECORDINGS, strict=True)
    }


def in_phases(epochs, count):
    """The devices take turns, with three hours in a message."""
    by_device = [
        [(f"sleepward/{site}/{name}/epochs", message_body(run)) for run in unbroken_runs(own, 180)]
        for (site, name), own in epochs.items()
    ]
    messages = [message for turn in zip(*by_device, strict=True) for message in turn]
    ends = [len(messages) * number // count for number in range(count + 1)]
    return [messages[start:end] for start, end in pairwise(ends)]


def summed(workers, name):
    """A metric over the four partitions, once these workers own them."""

    def by_partition():
        found = {n: value for each in workers for n, value in each.metric(name).items()}
        return len(found) == len(SITES) and found

    return sum(wait_for(by_partition, "an owner for every partition").values())


def final_outcome(http, metric, epochs, total):
    """Waits until `total` epochs are stored, and all that follows from them is made."""
    wait_for(lambda: metric("epochs_stored_total") >= total, "every epoch to be stored")
    wait_for(lambda: not metric("messages_waiting"), "every message to be scored")
    wait_for(lambda: not metric("reviews_due"), "every night to be made")
    assert metric("epochs_stored_total") == total
    return wait_for(lambda: _outcome(http, epochs), "an answer for everyone")


def _outcome(http, epochs):
    """What the API says of everyone, or None while a partition has no owner."""
    found = {}
    try:
        for (site, device), own in epochs.items():
            path = f"/api/v1/sites/{site}/residents/{device}"
            span = {"start": own[0].time, "end": own[-1].time + 60}
            table = rows_of(http.get(f"{path}/epochs", params=span).raise_for_status().text)
            nights, rhythms, alerts = (
                http.get(f"{path}/{name}").raise_for_status().json()
                for name in ("nights", "rhythms", "alerts")
            )
            found[site, device] = {
                "finals": [(r["time"], r["count"], r["final"], r["rest_final"]) for r in table],
                "nights": [night for night in nights if night["final"]],
                "rhythms": rhythms,
                "alerts": alerts,
            }
    except httpx.HTTPStatusError:
        return None
    return found
