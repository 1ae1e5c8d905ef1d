"""Lets devices in to any node, by the credentials in the shared journal.

The nodes ask the workers about each login, as the embedded broker asks the service.
"""

import asyncio
import contextlib
import json
import re
from collections.abc import Sequence
from typing import NoReturn

from ingest.broker.auth_callout import AUTH_SUBJECT, AuthCallout, AuthDecision, MqttLogin, Signer
from ingest.broker.errors import BrokerError
from ingest.broker.permissions import Permissions
from sleepward.broker.authenticator import JournalAuthenticator
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ANSWER_SECONDS, ClusterError, Inbox, Nodes
from sleepward.cluster.replication.journals import SharedJournal
from sleepward.runtime.tasks import run_concurrently
from sleepward.settings import Settings, reveal
from storage.journal import JOURNAL_ERRORS
from stream_scoring.errors import InputError

# A node that is cut off for a moment must still learn of a revocation.
_DISCONNECT_TRIES = 10


def signer_of(settings: Settings) -> Signer:
    key = reveal(settings.cluster_login_key) or ""
    if not re.fullmatch("[0-9a-f]{64}", key):
        raise InputError("cluster_login_key must be the one that deploy/cluster/configure wrote")
    return Signer(bytes.fromhex(key))


async def serve_auth_callout(
    system: Nodes, journal: SharedJournal, settings: Settings, count: int
) -> None:
    """`system` is logged in to the nodes' system account. Runs until cancelled."""
    authenticator = _ClusterAuthenticator(journal, settings, count)
    callout = AuthCallout(system.try_publish, signer_of(settings), authenticator)
    await system.client.subscribe(AUTH_SUBJECT, "workers", callout.receive)

    async def disconnect_revoked() -> NoReturn:
        tries: dict[str, int] = {}
        while True:
            await asyncio.sleep(1)
            with contextlib.suppress(*JOURNAL_ERRORS, BrokerError):
                revoked = await asyncio.to_thread(authenticator.newly_revoked)
                tries |= dict.fromkeys(revoked, _DISCONNECT_TRIES)
            for username in list(tries):
                tries[username] -= 1
                is_done = await _disconnect(system, username, len(settings.cluster_nodes))
                if is_done or not tries[username]:
                    del tries[username]

    await run_concurrently([callout.run, disconnect_revoked])


class _ClusterAuthenticator(JournalAuthenticator):
    def __init__(self, journal: SharedJournal, settings: Settings, count: int) -> None:
        super().__init__(journal, settings)
        self._revocation = 0  # the nodes keep a connection that was revoked while no worker ran
        self._refresh, self._count = journal.refresh, count
        self._workers_ids = re.compile(rf"{settings.mqtt_client_id}-[0-9]+-(out|erase)")

    def newly_revoked(self) -> set[str]:
        self._refresh()
        return super().newly_revoked()

    def authenticate(self, logins: Sequence[MqttLogin]) -> list[AuthDecision]:
        try:
            self._refresh()
            decisions = super().authenticate(logins)
        except (*JOURNAL_ERRORS, BrokerError):
            return ["the credentials cannot be read"] * len(logins)
        return [self._adapted(*pair) for pair in zip(logins, decisions, strict=True)]

    def _adapted(self, login: MqttLogin, decision: AuthDecision) -> AuthDecision:
        if self._workers_ids.fullmatch(login.client_id):
            return "that client id is a worker's"
        return decision if isinstance(decision, str) else after_mapping(decision, self._count)


def after_mapping(permissions: Permissions, count: int) -> Permissions:
    """A node checks the subject that it has mapped a topic to, and not the topic."""
    if "allow" not in permissions["pub"]:
        return permissions
    allowed = []
    for subject in permissions["pub"]["allow"]:
        if not subject.startswith("sleepward."):  # a source's topic, which is not mapped
            allowed.append(subject)
            continue
        _, site, *rest = subject.split(".", 2)
        if site == ">":
            allowed += [subject, "partition.*.*.*.epochs", "partition.*.*.*.raw"]
        else:
            allowed.append(f"partition.{names.partition_of(site, count)}.{site}.{rest[0]}")
    return permissions | {"pub": {"allow": allowed}}


async def _disconnect(system: Nodes, username: str, node_count: int) -> bool:
    """Whether every node has answered."""
    inbox, query = Inbox(system), {"user": username, "auth": True, "limit": 2**16}
    try:
        await inbox.ask("$SYS.REQ.SERVER.PING.CONNZ", query)
        for _ in range(node_count):
            found = json.loads((await inbox.next(0.5)).data or "{}")
            for connection in found.get("data", {}).get("connections", ()):
                subject = f"$SYS.REQ.SERVER.{found['server']['id']}.KICK"
                body = json.dumps({"cid": connection["cid"]}).encode()
                with contextlib.suppress(ClusterError):  # another worker was quicker
                    await system.call(system.client.request(subject, body, ANSWER_SECONDS))
    except ClusterError:
        return False
    finally:
        await inbox.close()
    return True
