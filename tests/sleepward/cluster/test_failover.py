"""Real recordings through three real nodes, while workers and a node fail."""

import asyncio
from functools import partial
from itertools import count
from signal import SIGCONT, SIGKILL, SIGSTOP

import httpx
import pytest

from ingest.files.reader import read_recording
from ingest.messages.epochs import message_body
from stream_scoring.epochs import unbroken_runs
from tests.support.cluster import SITES, Cluster
from tests.support.servers import rows_of, wait_for

CONFIG = 'settle_seconds = 0\ntimezone = "Australia/Melbourne"\n'
# So small a log that snapshots are made, and a new worker needs one.
CLUSTER_CONFIG = (
    'mqtt_password = "shared"\ncluster_lease_seconds = 4\ncluster_log_megabytes = 0.02\n'
)
LOGIN = ("sleepward", "shared")
# Each has hours off the wrist, and so an alert.
RECORDINGS = [f"{name}.csv.gz" for name in ("P1073-51da", "P1220-3025", "P1292-d950", "C1190-1848")]
DAYS = 6


def outcome(http, epochs):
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


def is_trimmed(cluster, partition):
    return cluster.api(f"STREAM.INFO.SLEEPWARD_LOG_{partition}")["state"]["first_seq"] > 3


@pytest.mark.timeout(600)
def test_failures_change_no_final_night_or_alert(tmp_path, serve, test_data):
    epochs = {
        (site, name[:5]): read_recording(test_data / "rest-actiwatch" / name).epochs[: DAYS * 1440]
        for site, name in zip(SITES, RECORDINGS, strict=True)
    }
    by_device = [
        [(f"sleepward/{site}/{name}/epochs", message_body(run)) for run in unbroken_runs(own, 180)]
        for (site, name), own in epochs.items()
    ]
    phases = [
        [message for turn in zip(*by_device, strict=True) for message in turn][start : start + 32]
        for start in range(0, DAYS * 32, 32)
    ]
    total = len(epochs) * DAYS * 1440
    single = serve(config=CONFIG)
    single.publish([message for phase in phases for message in phase])

    with Cluster(tmp_path / "c", CONFIG + CLUSTER_CONFIG) as cluster:

        def send_a_day(node=0, on_retry=lambda: None, **faults):
            """Each fault strikes right after the first, the middle or the last PUBACK."""
            messages, pubacks = phases.pop(0), count(1)
            moments = {1: "first", len(messages) // 2: "middle", len(messages): "last"}

            def on_puback():
                for server, number in faults.pop(moments.get(next(pubacks)), ()):
                    server.process.send_signal(number)

            asyncio.run(cluster.publish(messages, LOGIN, node, on_puback, on_retry))
            assert not faults

        first, second = cluster.add_worker(), cluster.add_worker()
        cluster.wait_until_spread(first, second)
        send_a_day()

        send_a_day(node=1, middle=[(first, SIGKILL)])
        third = cluster.add_worker()
        cluster.wait_until_spread(second, third)

        send_a_day(node=2, middle=[(second, SIGSTOP)])
        cluster.wait_until_spread(third)
        second.process.send_signal(SIGCONT)
        cluster.wait_until_spread(second, third)

        # The devices' own node leads the gateway's stream. It dies just after its last PUBACK,
        # while no worker reads, so these messages are in its replicas or nowhere.
        name = wait_for(lambda: cluster.api("STREAM.INFO.$MQTT_msgs")["cluster"].get("leader"))
        leader = int(name[-1]) - 1
        send_a_day(
            node=leader,
            on_retry=lambda: third.process.send_signal(SIGCONT),  # a new login needs a worker
            first=[(second, SIGSTOP), (third, SIGSTOP)],
            last=[(cluster.nodes[leader], SIGKILL), (second, SIGCONT), (third, SIGCONT)],
        )
        send_a_day(node=leader)
        cluster.wait_until_spread(second, third)
        for partition in range(cluster.count):
            wait_for(partial(is_trimmed, cluster, partition), "a snapshot")

        # With every worker gone, one with an empty disk takes over from the nodes alone.
        send_a_day(node=leader + 1, last=[(second, SIGKILL), (third, SIGKILL)])
        last = cluster.add_worker()
        cluster.wait_until_spread(last)
        assert not phases

        def finish(http, metric):
            wait_for(lambda: metric("epochs_stored_total") >= total, "every epoch to be stored")
            wait_for(lambda: not metric("messages_waiting"), "every message to be scored")
            wait_for(lambda: not metric("reviews_due"), "every night to be made")
            assert metric("epochs_stored_total") == total
            return wait_for(lambda: outcome(http, epochs), "an answer for everyone")

        def in_cluster(name):
            return sum(wait_for(lambda: len(found := last.metric(name)) == 4 and found).values())

        expected = finish(single.http, single.metric)
        assert finish(last.http, in_cluster) == expected

    results = expected.values()
    assert sum(bool(row[2]) for each in results for row in each["finals"]) > 0.98 * total
    assert all(len(each["nights"]) >= DAYS - 2 and each["alerts"] for each in results)
