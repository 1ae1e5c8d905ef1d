"""Cuts a worker, and then a node, off from a real cluster, in each direction and in both.

    python -m benchmarks.network_splits DATA [--only TEXT]

Three nodes and two workers with default settings reach each other through proxies on loopback.
Four real recordings come in during the splits. Each split lasts until the rest of the cluster has
stored its share, and has sent a new alert from every site. It fails if that never happens, if
/healthz says ok on a side that is cut off, or if any result differs from an unbroken run's.
"""

import argparse
import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support import cluster_faults as faults
from tests.support.cluster import HOSTS, SITES, Cluster
from tests.support.receivers import HttpReceiver
from tests.support.servers import Service, wait_for

CONFIG = 'mqtt_password = "shared"\ndigest_time = "off"\n'
HOOK = 'notify = [{{name = "hook", webhook = "{url}", secret = "s"}}]\n'
# /healthz may take this long to notice a split.
NOTICE_SECONDS = 6
SPLITS = [
    *(("worker", "nodes", way) for way in ("out", "in", "both")),
    *(("node", "nodes", way) for way in ("out", "in", "both")),
    *(("node", "everyone", way) for way in ("out", "in", "both")),
    ("node", "one node", "both"),
]


def directions(victim, others, way):
    outward = [(victim, other) for other in others]
    inward = [(other, victim) for other in others]
    return {"out": outward, "in": inward, "both": outward + inward}[way]


def low_batteries(device):
    """One live epoch for each site, which raises an alert at once."""
    body = {"start": int(time.time()) // 60 * 60 - 60, "epoch_seconds": 60, "counts": [1]}
    return [(f"sleepward/{site}/{device}/epochs", body | {"battery": 3}) for site in SITES]


def run_split(cluster, hook, split, messages, device):
    """Returns the seconds until /healthz said so, and until all was stored and sent."""
    (kind, cut_from, way), workers, leader = split, cluster.workers, cluster.leader()
    node, peers = leader, [each for each in cluster.nodes if each is not leader]
    if kind == "worker":
        cut, watched, working = directions(workers[0].name, HOSTS, way), workers[:1], workers[1:]
    else:
        others = [each.host for each in peers]
        if cut_from == "one node":
            node, others = peers[0], [leader.host]
        others += [worker.name for worker in workers if cut_from == "everyone"]
        cut, watched, working = directions(node.host, others, way), workers, workers
    cluster.gather_at(node, *workers)
    time.sleep(2)  # a worker that has changed its node starts its partitions again
    cluster.wait_until_spread(*workers)
    goal = faults.summed(workers, "epochs_stored_total")
    goal += sum(len(body["counts"]) for _, body in messages)
    first, rest = messages[: len(messages) // 2], messages[len(messages) // 2 :]
    asyncio.run(cluster.publish(first, faults.LOGIN, HOSTS.index(node.host)))
    cluster.network.cut(cut)
    began, last_ok = time.monotonic(), 0.0

    def carry_on():
        asyncio.run(cluster.publish(rest, faults.LOGIN, HOSTS.index(node.host)))
        wait_for(lambda: faults.summed(working, "epochs_stored_total") >= goal, "the epochs")
        wait_for(lambda: sum(device.encode() in body for body in bodies(hook)) == len(SITES))
        wait_for(lambda: not faults.summed(working, "outbox_entries"), "the states to go out")
        return time.monotonic() - began

    rest += low_batteries(device)
    goal += len(SITES)
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(carry_on)
        while not done.done() or time.monotonic() - began < 2 * NOTICE_SECONDS:
            asked = time.monotonic() - began
            if any(worker.health()["status"] == "ok" for worker in watched):
                last_ok = asked
            time.sleep(0.25)
    seconds = done.result()
    cluster.network.cut(())
    cluster.wait_until_spread(*workers)
    return last_ok, seconds


def bodies(hook):
    """A notification that was under way at a takeover comes twice."""
    return {each.headers["webhook-id"]: each.body for each in hook.received}.values()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", default="", help="the splits whose name holds this")
    options = parser.parse_args()
    named = {"A {} from {}, {}".format(*split): split for split in SPLITS}
    named = {name: split for name, split in named.items() if options.only in name}
    epochs = faults.recorded_epochs(options.data)
    phases, total = faults.in_phases(epochs, len(named)), sum(map(len, epochs.values()))
    with TemporaryDirectory() as scratch, HttpReceiver() as hook:
        with Service(Path(scratch, "single"), config=faults.CONFIG) as single:
            single.publish([message for phase in phases for message in phase])
            expected = faults.final_outcome(single.http, single.metric, epochs, total)
        config, slowest = faults.CONFIG + CONFIG + HOOK.format(url=hook.url), 0.0
        with Cluster(Path(scratch, "cluster"), config, can_split=True) as cluster:
            workers = cluster.add_worker(), cluster.add_worker()
            cluster.wait_until_spread(*workers)
            for number, (name, split) in enumerate(named.items()):
                last_ok, seconds = run_split(cluster, hook, split, phases[number], f"live{number}x")
                print(f"{name}: ok for {last_ok:.0f} s; all done in {seconds:.0f} s", flush=True)
                slowest = max(slowest, last_ok)
            total += len(named) * len(SITES)
            metric = partial(faults.summed, workers)
            found = faults.final_outcome(workers[0].http, metric, epochs, total)
            assert "Traceback" not in "".join(worker.log for worker in workers)
    assert found == expected, "the results differ from the unbroken run's"
    finals, nights, alerts = (
        sum(len(each[name]) for each in found.values()) for name in ("finals", "nights", "alerts")
    )
    print(f"{finals:,} epochs, {nights} nights and {alerts} alerts equal the unbroken run's")
    assert slowest < NOTICE_SECONDS, "/healthz said ok during a split"


if __name__ == "__main__":
    main()
