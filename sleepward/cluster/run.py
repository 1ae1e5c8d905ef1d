"""Wires a worker together, and runs it until it is told to stop."""

import asyncio
import hashlib
import logging
import secrets
import socket
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ingest.mqtt.address import BrokerAddress, TlsFiles
from sleepward.broker.sources import check_sources
from sleepward.cluster.gateway.app import create_gateway
from sleepward.cluster.gateway.health import ClusterHealth, watch_nodes
from sleepward.cluster.logins import serve_auth_callout, signer_of
from sleepward.cluster.nodes import names, streams
from sleepward.cluster.nodes.connection import ClusterError, Nodes, connect, tls_context
from sleepward.cluster.nodes.membership import Heartbeat, Membership
from sleepward.cluster.partition import Partition
from sleepward.cluster.qos0 import Qos0Relay
from sleepward.cluster.replication.journals import SharedJournal, keep_log_trimmed
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import Log
from sleepward.jobs.liveness import send_heartbeats
from sleepward.runtime.context import Context, scoring_of
from sleepward.runtime.status import Status
from sleepward.runtime.tasks import Task, run_concurrently, run_until_signalled
from sleepward.settings import Settings, reveal
from sleepward.sinks.notifications import sender_for
from sleepward.web.server import open_listener, serving
from storage.journal import FILE_NAME, sole_service
from stream_scoring.errors import InputError

logger = logging.getLogger(__name__)
T = TypeVar("T")

_NOTE = "this is a cluster worker's folder, and holds only copies. Use `sleepward cluster run`\n"
_SAME_EVERYWHERE = {
    *("timezone", "scorer", "rest_scorer", "stage_scorer", "sites", "alerts", "notify"),
    *("grace_seconds", "settle_seconds", "quiet_hours", "digest_time", "retention_days"),
    "resend_minutes",
    "sources",
}
# Every partition's threads may be waiting for the nodes at once. They are made only when needed.
_THREADS = 512


def run(settings: Settings, when_ready: Callable[[str, str], None]) -> None:
    """Returns after SIGINT or SIGTERM. `when_ready` gets the worker's name and address."""
    run_until_signalled(partial(_work, settings, when_ready))


async def _work(settings: Settings, when_ready: Callable[[str, str], None]) -> None:
    for site in ("", *settings.sites):
        scoring_of(settings, site)
    for target in settings.notify:
        sender_for(target)
    check_sources(settings)
    tls = tls_context(settings)
    signer_of(settings)
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS))
    async with AsyncExitStack() as stack:
        name = _take_folder(stack, settings.data)
        log_in = partial(connect, settings, keep_trying=True)
        nodes = await stack.enter_async_context(log_in())
        system = await stack.enter_async_context(log_in(user="gate"))
        count = await _retrying(partial(streams.set_up, nodes, settings.cluster_lease_seconds))
        copy = LocalCopy(Log(nodes, names.SHARED), settings.data / names.SHARED)
        journal = await _retrying(partial(asyncio.to_thread, SharedJournal, copy))
        stack.push_async_callback(asyncio.to_thread, journal.__exit__)
        shared, status = Context(journal, settings), Status(journal)
        status.problems["broker"] = None
        http = stack.enter_context(open_listener(shared))
        membership = Membership(nodes, count, settings.cluster_lease_seconds)
        await membership.listen()
        login = "worker", reveal(settings.cluster_password)
        host = settings.cluster_nodes[0].host
        files = TlsFiles(settings.cluster_ca_file) if tls else None
        broker = _NodeAddress(host, settings.cluster_mqtt_port, *login, files, nodes=nodes)
        broker = broker.without_mqtt5()
        partitions = [Partition(n, name, membership, settings, broker) for n in range(count)]
        health = ClusterHealth(membership, partitions, status)
        app = create_gateway(shared, journal, health, broker)
        digest = hashlib.sha256(settings.model_dump_json(include=_SAME_EVERYWHERE).encode())

        def heartbeat() -> Heartbeat:
            # After a pause its partitions may have new owners, so it reports none.
            reported = partitions if membership.is_current else []
            applied = {each.number: each.applied for each in partitions if each.applied is not None}
            return _heartbeat(name, digest.hexdigest(), reported, applied, status)

        tasks: list[Task] = [
            partial(membership.announce, heartbeat),
            partial(watch_nodes, membership, system, status),
            partial(send_heartbeats, settings, health.can_alert, status),
            Qos0Relay(nodes, status).run,
            partial(serve_auth_callout, system, journal, settings, count),
            partial(keep_log_trimmed, journal, settings, status, lambda: partitions[0].status),
            *(partition.run for partition in partitions),
        ]
        when_ready(name, await stack.enter_async_context(serving(app, http, settings)))
        await run_concurrently(tasks)


@dataclass(frozen=True)
class _NodeAddress(BrokerAddress):
    """The MQTT port of whichever node the worker is connected to."""

    nodes: Nodes = field(kw_only=True)

    def client_options(self) -> dict[str, Any]:
        node = self.nodes.client.connected_url
        return super().client_options() | {"hostname": (node and node.hostname) or self.host}

    def __reduce__(self) -> tuple[type[BrokerAddress], tuple[Any, ...]]:
        """A receiving process is given the node of the moment, as a plain address."""
        host = self.client_options()["hostname"]
        return BrokerAddress, (host, self.port, self.username, self.password, self.tls)


def _take_folder(stack: AsyncExitStack, folder: Path) -> str:
    """Returns the worker's name. It is kept so that its copies are wanted again after a restart."""
    if (folder / FILE_NAME).exists():
        raise InputError(
            f"{folder} holds a journal; give the worker a folder of its own with --data"
        )
    stack.enter_context(sole_service(folder))
    try:
        (folder / "closed.txt").write_text(_NOTE)
        if not (path := folder / "name").exists() or not path.stat().st_size:
            path.write_text(f"{socket.gethostname()}-{secrets.token_hex(3)}")
        return path.read_text().strip()
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}") from None


def _heartbeat(
    name: str, digest: str, partitions: list[Partition], applied: dict[int, int], status: Status
) -> Heartbeat:
    problems = {part: text for part, text in status.problems.items() if text}
    for each in partitions:
        if each.problem:
            problems["copies"] = f"partition {each.number} cannot be kept: {each.problem}"
    return Heartbeat(
        name=name,
        settings=digest,
        owned={each.number: each.report() for each in partitions if each.status},
        copies=[each.number for each in partitions if each.has_copy and not each.status],
        applied=applied,
        problems=problems,
    )


async def _retrying(attempt: Callable[[], Awaitable[T]]) -> T:
    """The nodes may still be electing their leaders, or another worker may be doing the same."""
    problem = ""
    while True:
        try:
            return await attempt()
        except ClusterError as error:
            if problem != (problem := str(error)):
                logger.warning("waiting for the cluster: %s", problem)
        await asyncio.sleep(0.5)
