"""Real recordings through three real nodes, while workers and nodes fail or are cut off.

benchmarks/network_splits.py makes every kind of split.
"""

import asyncio
from functools import partial
from itertools import count
from signal import SIGCONT, SIGKILL, SIGSTOP

import pytest

from tests.support import cluster_faults as faults
from tests.support.cluster import HOSTS, Cluster
from tests.support.cluster_faults import CONFIG, DAYS, LOGIN
from tests.support.servers import wait_for

# So small a log that snapshots are made, and a new worker needs one.
CLUSTER_CONFIG = (
    'mqtt_password = "shared"\ncluster_lease_seconds = 4\ncluster_log_megabytes = 0.02\n'
)


def is_trimmed(cluster, partition):
    return cluster.api(f"STREAM.INFO.SLEEPWARD_LOG_{partition}")["state"]["first_seq"] > 3


@pytest.mark.timeout(600)
def test_failures_change_no_final_night_or_alert(tmp_path, serve, test_data):
    epochs = faults.recorded_epochs(test_data)
    phases = faults.in_phases(epochs, 8)
    total = len(epochs) * DAYS * 1440
    single = serve(config=CONFIG)
    single.publish([message for phase in phases for message in phase])

    with Cluster(tmp_path / "c", CONFIG + CLUSTER_CONFIG, can_split=True) as cluster:

        def send_a_phase(node=0, on_retry=lambda: None, **signals):
            """Each signal is sent right after the first, the middle or the last PUBACK."""
            messages, pubacks = phases.pop(0), count(1)
            moments = {1: "first", len(messages) // 2: "middle", len(messages): "last"}

            def on_puback():
                for server, number in signals.pop(moments.get(next(pubacks)), ()):
                    server.process.send_signal(number)

            asyncio.run(cluster.publish(messages, LOGIN, node, on_puback, on_retry))
            assert not signals

        first, second = cluster.add_worker(), cluster.add_worker()
        cluster.wait_until_spread(first, second)
        send_a_phase()

        send_a_phase(node=1, middle=[(first, SIGKILL)])
        third = cluster.add_worker()
        cluster.wait_until_spread(second, third)

        send_a_phase(node=2, middle=[(second, SIGSTOP)])
        cluster.wait_until_spread(third)
        second.process.send_signal(SIGCONT)
        cluster.wait_until_spread(second, third)

        # A worker hears nothing, while its heartbeats and renewals still get through.
        cluster.network.cut([(host, second.name) for host in HOSTS])
        send_a_phase()
        cluster.wait_until_spread(third)
        assert second.health()["status"] == "failing"
        cluster.network.cut(())

        # The leader loses the other nodes, and goes on answering the workers and devices on it.
        alone = cluster.leader()
        cluster.gather_at(alone, second, third)
        peers = [host for host in HOSTS if host != alone.host]
        cluster.network.cut([(alone.host, host) for host in peers])
        send_a_phase(node=HOSTS.index(alone.host))
        cluster.wait_until_spread(second, third, problems=["nodes"])
        cluster.network.cut(())
        cluster.wait_until_spread(second, third)

        # The devices' own node leads the gateway's stream. It dies just after its last PUBACK,
        # while no worker reads, so these messages are in its replicas or nowhere.
        leader = cluster.nodes.index(cluster.leader())
        send_a_phase(
            node=leader,
            on_retry=lambda: third.process.send_signal(SIGCONT),  # a new login needs a worker
            first=[(second, SIGSTOP), (third, SIGSTOP)],
            last=[(cluster.nodes[leader], SIGKILL), (second, SIGCONT), (third, SIGCONT)],
        )
        send_a_phase(node=leader)
        cluster.wait_until_spread(second, third, problems=["nodes"])
        for partition in range(cluster.count):
            wait_for(partial(is_trimmed, cluster, partition), "a snapshot")

        # With every worker gone, one with an empty disk takes over from the nodes alone.
        send_a_phase(node=leader + 1, last=[(second, SIGKILL), (third, SIGKILL)])
        last = cluster.add_worker()
        cluster.wait_until_spread(last, problems=["nodes"])
        assert not phases

        expected = faults.final_outcome(single.http, single.metric, epochs, total)
        assert (
            faults.final_outcome(last.http, partial(faults.summed, [last]), epochs, total)
            == expected
        )

    results = expected.values()
    assert sum(bool(row[2]) for each in results for row in each["finals"]) > 0.98 * total
    assert all(len(each["nights"]) >= DAYS - 2 and each["alerts"] for each in results)
