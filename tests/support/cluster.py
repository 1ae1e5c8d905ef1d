"""A cluster as deploy/cluster sets it up: three real nodes with TLS, on loopback addresses."""

import asyncio
import contextlib
import json
import re
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
import tomllib
from collections import Counter
from pathlib import Path

import aiomqtt
import httpx

from ingest.broker.process import bundled_binary
from sleepward.cluster.nodes.connection import ClusterError, connect
from sleepward.settings import Settings
from tests.support.network import Network
from tests.support.servers import SLEEPWARD, Server, free_port, sleepward, wait_for

CONFIGURE = Path(__file__).parents[2] / "deploy" / "cluster" / "configure"
HOSTS = ("127.0.0.11", "127.0.0.12", "127.0.0.13")
# By the nodes' own hash, these fall into partitions 0, 1, 2 and 3 of four.
SITES = ("yew", "birch", "oak", "elm")


def eventually(attempt):
    """The first true result. Any call can fail while the nodes elect a leader."""

    def tried():
        with contextlib.suppress(ClusterError):
            return attempt()

    return wait_for(tried, "the nodes")


class Node(Server):
    def __init__(self, folder, port):
        super().__init__(folder, [bundled_binary(), "--config", "nats-server.conf"], port)
        self.host = folder.name

    def is_ready(self):
        socket.create_connection((self.host, self.port)).close()
        return True


class Worker(Server):
    def __init__(self, folder):
        port = free_port()
        command = [*SLEEPWARD, "worker", "--data", "data", "--http", f"127.0.0.1:{port}"]
        super().__init__(folder, command, port)
        self.name, self.data, self.url = folder.name, folder / "data", f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=60, verify=False)

    def is_ready(self):
        return self.http.get("/healthz").is_success

    def health(self):
        return self.http.get("/healthz").json()

    def metric(self, name):
        """By partition, for those that it owns."""
        sample, found = rf'^sleepward_{name}{{.*partition="(\d+)"}} (.+)$', Counter()
        for partition, value in re.findall(sample, self.http.get("/metrics").text, re.MULTILINE):
            found[int(partition)] += float(value)
        return dict(found)

    def owned(self):
        return set(self.metric("subjects"))

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGCONT)
        return super().stop(how)


class Cluster:
    """`config` is added to every worker's sleepward.toml.

    With `can_split`, nodes and workers reach each other only through `network`.
    """

    def __init__(self, folder, config="", partitions=4, *, can_split=False):
        self.folder, self.count, self.workers = folder, partitions, []
        ports = set()
        while len(ports) < 3:
            ports.add(free_port())
        self.mqtt_port, port, node_port = ports
        options = f"--partitions {partitions} --store store --bind-to-own-address"
        options += f" --mqtt-port {self.mqtt_port} --worker-port {port} --node-port {node_port}"
        command = [sys.executable, CONFIGURE, "init", folder, *HOSTS, *options.split()]
        subprocess.run(command, check=True, capture_output=True)
        self.admin = folder / "worker"
        with (self.admin / "sleepward.toml").open("a") as file:
            file.write(config)
        self.tls = ssl.create_default_context(cafile=folder / "ca.crt")
        self.nodes = [Node(folder / "nodes" / host, port) for host in HOSTS]
        self.network = Network() if can_split else None
        for node in self.nodes if can_split else ():
            self._route_through_network(node, node_port)

    def _route_through_network(self, node, node_port):
        others = [host for host in HOSTS if host != node.host]
        port, path = self.network.link(node.host, others, node_port), node.folder / "node.conf"
        routes = rf"(?<=@)({'|'.join(map(re.escape, others))}):{node_port}"
        path.write_text(re.sub(routes, rf"\1:{port}", path.read_text()))
        # Nodes tell each other where they listen, and would connect there directly.
        path = node.folder / "nats-server.conf"
        closed = f'advertise: "{node.host}:{free_port()}"'
        path.write_text(path.read_text().replace("cluster {", f"cluster {{\n  {closed}"))

    def __enter__(self):
        try:
            for node in self.nodes:
                node.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for server in (*self.workers, *self.nodes):
            server.stop(signal.SIGKILL)
        if self.network:
            self.network.close()

    def add_worker(self):
        """It starts on an empty folder, and is not waited for."""
        folder = shutil.copytree(self.admin, self.folder / f"worker{len(self.workers)}")
        if self.network:
            path = folder / "sleepward.toml"
            port, mqtt_port = (
                self.network.link(folder.name, HOSTS, port)
                for port in (self.nodes[0].port, self.mqtt_port)
            )
            text = path.read_text().replace(f':{self.nodes[0].port}"', f':{port}"')
            path.write_text(text.replace(f"port = {self.mqtt_port}", f"port = {mqtt_port}"))
        self.workers.append(Worker(folder).start(wait=False))
        return self.workers[-1]

    def gather_at(self, node, *workers):
        """Leaves these workers connected to this node alone, which is the worst one to lose."""
        others = [(one.name, host) for one in workers for host in HOSTS if host != node.host]
        self.network.refuse(others)
        wait_for(lambda: all(self.network.connections[one.name, node.host] >= 2 for one in workers))
        self.wait_until_spread(*workers)
        self.network.refuse(())

    def leader(self):
        """The node that leads the stream of the devices' messages."""
        name = wait_for(lambda: self.api("STREAM.INFO.$MQTT_msgs")["cluster"].get("leader"))
        return self.nodes[int(name[-1]) - 1]

    def wait_until_spread(self, *workers, problems=()):
        """Until these own every partition once, and none has two more than another.

        Each must then report exactly these `problems`.
        """
        expected = ("degraded" if problems else "ok", sorted(problems))

        def is_well(worker):
            health = worker.health()
            return (health["status"], sorted(health.get("problems", ()))) == expected

        def is_spread():
            time.sleep(0.4)  # each look costs the workers more than their own idling
            for worker in workers:
                assert worker.process.poll() is None, worker.log
            owned = [worker.owned() for worker in workers]
            loads = [len(each) for each in owned]
            return (
                sorted(n for each in owned for n in each) == list(range(self.count))
                and max(loads) - min(loads) <= 1
                and all(map(is_well, workers))
            )

        wait_for(is_spread, "the partitions to spread")

    def run(self, *arguments, **options):
        return sleepward(*arguments, cwd=self.admin, **options)

    def settings(self, **changes):
        stored = tomllib.loads((self.admin / "sleepward.toml").read_text())
        return Settings(**stored | {"cluster_ca_file": self.admin / "ca.crt"} | changes)

    def api(self, call):
        """One call of JetStream's API."""

        async def ask():
            async with connect(self.settings()) as nodes:
                reply = await nodes.call(nodes.client.request(f"$JS.API.{call}", timeout=5))
            return "error" not in (answer := json.loads(reply.data)) and answer

        return eventually(lambda: asyncio.run(ask()))

    def client(self, host, username, password, **options):
        return aiomqtt.Client(
            host,
            self.mqtt_port,
            username=username,
            password=password,
            tls_context=self.tls,
            **{"timeout": 15} | options,
        )

    async def publish(
        self, messages, login, first_node=0, on_puback=lambda: None, on_retry=lambda: None
    ):
        """As a wearable must: a message is sent again, to the next node, only until its PUBACK."""
        waiting = list(messages)[::-1]
        for attempt in range(first_node, first_node + 300):
            with contextlib.suppress(aiomqtt.MqttError):
                async with self.client(HOSTS[attempt % len(HOSTS)], *login) as client:
                    while waiting:
                        topic, body = waiting[-1]
                        body = json.dumps(body) if isinstance(body, dict) else body
                        await client.publish(topic, body, qos=1, timeout=5)
                        waiting.pop()
                        on_puback()
            if not waiting:
                return
            on_retry()
            await asyncio.sleep(0.2)
        raise AssertionError("no node takes messages")
