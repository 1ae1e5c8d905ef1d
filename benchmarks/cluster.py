"""What a message costs in a cluster, beside the single process; and how long a failover takes.

    python -m benchmarks.cluster DATA [--residents 2000] [--minutes 10]

Both get the same warm residents, and the same messages of one epoch, as fast as they take them.
The cluster is three nodes and two workers with default settings, all on this machine. So its rate
says little, and the processor time for each message is what counts.
"""

import argparse
import asyncio
import os
import shutil
import signal
import socket
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.warm_home import RESIDENTS_PER_SITE, warm_home
from sleepward.cluster.nodes.connection import connect
from sleepward.cluster.nodes.names import log_stream, partition_of
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import Log
from tests.support.cluster import HOSTS, Cluster
from tests.support.servers import Service, wait_for

LOGIN = ("sleepward", "bench")
CONNECTIONS, PARTITIONS = 12, 4


def packet(kind, *fields):
    body = b"".join(len(f).to_bytes(2) + f.encode() if isinstance(f, str) else f for f in fields)
    high, low = divmod(len(body), 128)
    return bytes([kind, low | 128, high] if high else [kind, low]) + body


def flood(messages, open_socket):
    """At QoS 1 on bare sockets, since a client library would take a third of a core."""

    def send(number):
        with open_socket(number) as connection, connection.makefile("rb") as answers:
            connection.sendall(packet(0x10, "MQTT", b"\4\xc2\0\0", f"bench{number}", *LOGIN))
            assert answers.read(4) == b"\x20\2\0\0"
            own = [message for message in messages if hash(message[0]) % CONNECTIONS == number]
            for first in range(0, len(own), 100):
                some = list(enumerate(own[first : first + 100], 1))
                packets = (packet(0x32, topic, n.to_bytes(2), body) for n, (topic, body) in some)
                connection.sendall(b"".join(packets))
                assert len(answers.read(4 * len(some))) == 4 * len(some)

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(send, range(CONNECTIONS)))


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def measure(name, messages, open_socket, stored, processes):
    """Prints and returns the microseconds of processor time for each message."""
    before = {role: sum(map(cpu_seconds, pids)) for role, pids in processes.items()}
    goal, began = stored() + len(messages), time.monotonic()
    flood(messages, open_socket)
    while stored() < goal:
        time.sleep(0.5)
    rate = len(messages) / (time.monotonic() - began)
    time.sleep(1)  # for acknowledgements, and the standbys
    costs = {
        role: (sum(map(cpu_seconds, pids)) - before[role]) / len(messages) * 1e6
        for role, pids in processes.items()
    }
    parts = ", ".join(f"{role} {cost:,.0f} µs" for role, cost in costs.items())
    print(f"{name}: {parts} for each message; {rate:,.0f} messages/s", flush=True)
    return sum(costs.values())


def on_one_machine(folder, config, warm_up, messages):
    with Service(folder, config=config) as service:
        pid = service.process.pid
        children = (
            path.read_text().split() for path in Path(f"/proc/{pid}/task").glob("*/children")
        )
        processes = {"service": [pid], "broker": [child for own in children for child in own]}

        def open_socket(_number):
            return socket.create_connection(("127.0.0.1", service.mqtt_port))

        def stored():
            return service.metric("epochs_stored_total")

        goal = stored() + len(warm_up)
        flood(warm_up, open_socket)
        service.wait_for_metric("epochs_stored_total", goal)
        return measure("One process", messages, open_socket, stored, processes)


def stored_by(*workers):
    def by_partition():
        found = {n: v for each in workers for n, v in each.metric("epochs_stored_total").items()}
        return len(found) == PARTITIONS and found

    return sum(wait_for(by_partition).values())


def time_a_new_copy(cluster, partition, folder):
    """Returns the seconds, and the bytes of the snapshot, the log and the journal."""

    async def fetch():
        async with connect(cluster.settings()) as nodes:
            copy, began = LocalCopy(Log(nodes, partition), folder), time.monotonic()
            await asyncio.to_thread(copy.catch_up_fully)
            seconds = time.monotonic() - began
            snapshot = (await asyncio.to_thread(copy.log.last_record)).snapshot
            log = (await asyncio.to_thread(copy.log.state)).bytes
            copy.close()
            return seconds, snapshot.size / 1e6, log / 1e6, copy.path.stat().st_size / 1e6

    return asyncio.run(fetch())


def connections_to(node):
    established = f" {socket.inet_aton(node.host)[::-1].hex()}:{node.port:04x} 01 "
    return Path("/proc/net/tcp").read_text().lower().count(established)


def logged_since(cluster, ends):
    """The residents are copies of twenty, so they compress better than real ones would."""

    def bodies(nodes):
        batches = (batch for n, end in enumerate(ends) for batch, _ in Log(nodes, n).read(end))
        return [entry.body for batch in batches for entry in batch if entry.kind == "changes"]

    async def read():
        async with connect(cluster.settings()) as nodes:
            return await asyncio.to_thread(bodies, nodes)

    found = asyncio.run(read())
    return sum(map(len, found)), sum(len(zlib.decompress(body)) for body in found)


def in_a_cluster(cluster, home, warm_up, messages, minute):
    def open_socket(number):
        plain = socket.create_connection((host := HOSTS[number % 3], cluster.mqtt_port))
        return cluster.tls.wrap_socket(plain, server_hostname=host)

    def time_failover(what, server, how, minute, *survivors):
        """From the signal until a new epoch of every site is stored."""
        probes = [home.message(n, minute) for n in range(0, home.residents, RESIDENTS_PER_SITE)]
        goal = stored_by(*cluster.workers) + len(probes)
        began = time.monotonic()
        server.process.send_signal(how)
        living = next(n for n, node in enumerate(cluster.nodes) if node is not server)
        asyncio.run(cluster.publish(probes, LOGIN, living))
        wait_for(lambda: stored_by(*survivors) >= goal)
        print(f"Failover after {what}: {time.monotonic() - began:.1f} s", flush=True)

    workers = one, two = cluster.add_worker(), cluster.add_worker()
    cluster.wait_until_spread(*workers)
    cluster.run("cluster", "move-in", home.folder)
    cluster.wait_until_spread(*workers)
    goal = stored_by(*workers) + len(warm_up)
    for node in range(3):  # the first login makes the gateway's streams, and may be turned away
        asyncio.run(cluster.publish(warm_up[:1], LOGIN, node))
    flood(warm_up, open_socket)
    wait_for(lambda: stored_by(*workers) >= goal)
    pids = {
        "owners and standbys": [worker.process.pid for worker in workers],
        "three nodes": [node.process.pid for node in cluster.nodes],
    }
    infos = (cluster.api(f"STREAM.INFO.{log_stream(n)}") for n in range(PARTITIONS))
    ends = [info["state"]["last_seq"] for info in infos]
    cost = measure("Cluster", messages, open_socket, lambda: stored_by(*workers), pids)
    packed, whole = (size / len(messages) for size in logged_since(cluster, ends))
    print(f"Log: {packed:,.0f} bytes for each message, and {whole:,.0f} before compression")
    figures = time_a_new_copy(cluster, partition_of("site0", PARTITIONS), home.folder / "copy")
    line = "A new copy: {:.1f} s for {:.1f} MB of snapshot and {:.1f} MB of log; journal {:.0f} MB"
    print(line.format(*figures))
    # A frozen node closes no connection, like one that has lost power.
    node = max(cluster.nodes, key=connections_to)
    time_failover("freezing the node with most workers", node, signal.SIGSTOP, minute, one, two)
    node.stop(signal.SIGKILL)
    cluster.wait_until_spread(*workers)
    time_failover("kill -9 of a worker", one, signal.SIGKILL, minute + 1, two)
    return cost


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=2000)
    parser.add_argument("--minutes", type=int, default=10, help="of messages from each resident")
    options = parser.parse_args()
    last = 1 + options.minutes
    with TemporaryDirectory() as scratch:
        end = (int(time.time()) // 60 - last - 2) * 60
        home = warm_home(options.data, Path(scratch, "home"), options.residents, end)
        shutil.copytree(home.folder, Path(scratch, "single", "data"))
        warm_up, messages = list(home.messages(range(1))), list(home.messages(range(1, last)))
        config = f'timezone = "{home.zone}"\nmqtt_password = "{LOGIN[1]}"\nmqtt_publish = false\n'
        single = on_one_machine(Path(scratch, "single"), config, warm_up, messages)
        # The log must not be trimmed while its growth is measured.
        config += "cluster_log_megabytes = 10000\n"
        with Cluster(Path(scratch, "cluster"), config, PARTITIONS) as cluster:
            ratio = in_a_cluster(cluster, home, warm_up, messages, last) / single
        print(f"A message costs {ratio:.1f} times the processor time of one process and its broker")


if __name__ == "__main__":
    main()
