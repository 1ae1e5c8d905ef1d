"""A cluster as an upgrade finds it: a snapshot, the log after it, and messages that wait."""

import asyncio
import json
import shutil
import signal

from tests.compatibility import jetstream
from tests.compatibility.observed import metrics_of
from tests.compatibility.simulated import message, messages
from tests.compatibility.stored import (
    finals_of,
    read_json,
    route_of,
    scored_rows,
    write_packed,
    write_readable,
)
from tests.support.cluster import HOSTS, Cluster, Worker
from tests.support.servers import wait_for

METRICS = "metrics of a worker"
PARTITIONS = 2
CONFIG = "\nsettle_seconds = 0\ncluster_lease_seconds = 3\n"
# The two sites fall into different partitions. An empty scorer is the default one.
SCORERS = {"oak/formula": "cole-kripke", "elm/holed": "sadeh", "elm/steady": ""}
# The minutes up to which epochs are in the snapshot, in the log, waiting, and sent afterwards.
SNAPSHOT, LOGGED, WAITING, END = 300, 340, 350, 600
HOLE = (320, 330)


def store(release, folder, out):
    shutil.copy(release.checkout / "deploy" / "cluster" / "nats-server.conf", out)
    with nodes_of(out, folder) as cluster:
        # A limit this low makes a snapshot of whatever is logged.
        worker = _start_worker(release, cluster, {"SLEEPWARD_CLUSTER_LOG_MEGABYTES": "0.001"})
        logins = _add_logins(release, cluster, worker)
        _fill_snapshots(cluster, worker, logins)
        worker.stop()
        worker = _start_worker(release, cluster)
        worker.http.headers["Authorization"] = f"Bearer {logins['token']}"
        tables = _fill_logs(cluster, worker, logins)
        asyncio.run(_kill_and_publish(cluster, worker, logins["gateways"]["oak"]))
        write_packed(out / "cluster-streams.json.gz", jetstream.dump(cluster))
        worker.start()
        later = {name: finals_of(rows) for name, rows in carry_on(cluster, worker, logins).items()}
        metrics = metrics_of(worker.http.get("/metrics").text)
    write_readable(out / "surface.json", read_json(out / "surface.json") | {METRICS: metrics})
    expected = {"logins": logins, "tables": tables, "later_finals": later}
    write_packed(out / "cluster-expected.json.gz", expected)


def nodes_of(stored, folder):
    """Empty nodes with a release's configuration, and new certificates and passwords."""
    cluster = Cluster(folder / "cluster", CONFIG, PARTITIONS)
    for node in cluster.nodes:
        shutil.copy(stored / "nats-server.conf", node.folder)
    return cluster


def carry_on(cluster, worker, logins):
    """Fill the hole and send the later epochs. Returns each resident's whole scored table."""
    _wait_for_rows(worker, "oak/formula", WAITING)
    later = [message("elm/holed", *HOLE), message("oak/formula", WAITING, END)]
    later += [message(subject, LOGGED, END) for subject in ("elm/holed", "elm/steady")]
    _publish(cluster, logins, later)
    return {subject: _wait_for_rows(worker, subject, END) for subject in SCORERS}


def _start_worker(release, cluster, env=None):
    folder = shutil.copytree(cluster.admin, cluster.folder / f"worker{len(cluster.workers)}")
    cluster.workers.append(release.running(Worker(folder), env))
    return cluster.workers[-1].start()


def _add_logins(release, cluster, worker):
    def run(*arguments):
        return release.run(cluster.admin, "cluster", "run", *arguments)

    token = run("tokens", "add", "script", "--role", "admin").strip()
    worker.http.headers["Authorization"] = f"Bearer {token}"
    gateways = {}
    for site in ("oak", "elm"):
        (login,) = json.loads(run("credentials", "add", "gateway", site, "hall", "--json"))
        gateways[site] = login["username"], login["password"]
    return {"token": token, "gateways": gateways}


def _fill_snapshots(cluster, worker, logins):
    for subject, scorer in SCORERS.items():
        name = subject.split("/")[1]
        details = {"display_name": f"Simulated {name}", "scorer": scorer, "rest_scorer": scorer}
        wait_for(lambda s=subject, d=details: worker.http.put(route_of(s), json=d).is_success)
        route = "/api/v1/sites/{}/devices/{}-watch/assignment".format(*subject.split("/"))
        assignment = {"resident": name, "since": "2026-03-01T00:00:00Z"}
        worker.http.put(route, json=assignment).raise_for_status()
    before = jetstream.first_sequences(cluster)
    _publish(cluster, logins, [message(subject, 0, SNAPSHOT) for subject in SCORERS])
    logs = [f"SLEEPWARD_LOG_{partition}" for partition in range(PARTITIONS)]

    def are_trimmed():
        now = jetstream.first_sequences(cluster)
        return all(now[log] > before[log] for log in logs)

    wait_for(are_trimmed, "snapshots")


def _fill_logs(cluster, worker, logins):
    sent = [message("elm/holed", SNAPSHOT, HOLE[0]), message("elm/holed", HOLE[1], LOGGED)]
    for subject in ("oak/formula", "elm/steady"):
        sent += messages(subject, SNAPSHOT, LOGGED, 8)
    _publish(cluster, logins, sent)
    sizes = dict.fromkeys(SCORERS, LOGGED) | {"elm/holed": LOGGED - (HOLE[1] - HOLE[0])}
    return {subject: _wait_for_rows(worker, subject, size) for subject, size in sizes.items()}


async def _kill_and_publish(cluster, worker, login):
    """No device can log in without a worker, so this one connects first."""
    async with cluster.client(HOSTS[0], *login) as client:
        worker.stop(signal.SIGKILL)
        for topic, body in messages("oak/formula", LOGGED, WAITING, 5):
            await client.publish(topic, json.dumps(body), qos=1)


def _publish(cluster, logins, sent):
    for site, login in logins["gateways"].items():
        asyncio.run(cluster.publish([each for each in sent if f"/{site}/" in each[0]], login))


def _wait_for_rows(worker, subject, size):
    def rows():
        assert worker.process.poll() is None, worker.log
        found = scored_rows(worker.http, subject, 0, END)
        return sum(bool(row["count"]) for row in found) == size and found

    return wait_for(rows, f"{size} epochs of {subject}", 60)
