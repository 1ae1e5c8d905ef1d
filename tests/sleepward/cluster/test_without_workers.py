"""Leases, heartbeats, logins and commands, in this process, against real nodes."""

import asyncio
from contextlib import asynccontextmanager, contextmanager, suppress

import aiomqtt
import pytest

from sleepward.cluster import qos0
from sleepward.cluster.commands import checkout, moving
from sleepward.cluster.gateway.health import ClusterHealth
from sleepward.cluster.logins import serve_auth_callout
from sleepward.cluster.nodes import lease as leases
from sleepward.cluster.nodes import membership as heartbeats
from sleepward.cluster.nodes import names
from sleepward.cluster.nodes.connection import ClusterError, connect
from sleepward.cluster.nodes.lease import Lease, LeaseLostError
from sleepward.cluster.nodes.membership import Heartbeat, Membership, PartitionReport
from sleepward.cluster.replication.journals import OwnedJournal, SharedJournal
from sleepward.cluster.replication.local_copy import LocalCopy
from sleepward.cluster.replication.log import Log
from sleepward.runtime.status import Status
from storage.journal import Journal, set_meta
from storage.tables import audit, credentials
from stream_scoring.errors import ConflictError
from tests.support.cluster import HOSTS, eventually
from tests.support.servers import wait_for
from tests.support.wards import Ward

PARTITIONS, LEASE_SECONDS = 1, 300


@pytest.fixture(scope="module")
def shared(nodes, tmp_path_factory):
    """Both journals exist, as after a worker's first start."""
    folder = tmp_path_factory.mktemp("copies")
    eventually(lambda: unleased(LocalCopy(Log(nodes, 0), folder / "0"))).__exit__()
    with eventually(lambda: SharedJournal(LocalCopy(Log(nodes, names.SHARED), folder))) as journal:
        yield journal


def unleased(copy):
    return OwnedJournal(copy, lambda: None, lambda: None)


def take(nodes):
    lease = Lease(nodes, 0)
    eventually(lambda: nodes.wait(lease.take(by_force=True)))
    return lease


@contextmanager
def writing(folder):
    with Journal(folder, create=True) as journal, journal.write() as db:
        yield db


def add_device(folder, device):
    name = f"device/oak/{device}"
    with writing(folder) as db:
        return name, credentials.add(
            db, credentials.Credential(name, name, "device", "oak", device, 0)
        )


def revoke(folder, name):
    with writing(folder) as db:
        credentials.revoke(db, name, 1)


def change_accounts(nodes, work, *arguments):
    return nodes.wait(checkout.change_accounts(nodes, lambda folder: work(folder, *arguments)))


def test_a_pin_taken_by_force_stops_a_claim_before_the_lease_runs_out(
    nodes, shared, tmp_path, monkeypatch
):
    monkeypatch.setattr(leases, "steady", lambda: 0)
    slow, copy = take(nodes), LocalCopy(Log(nodes, 0), tmp_path)
    take(nodes)
    before = copy.log.last_record()
    slow.check()
    with pytest.raises(LeaseLostError, match="the pin is gone"):
        OwnedJournal(copy, slow.check, slow.confirm)
    assert copy.log.last_record() == before


def test_a_lease_runs_out_during_a_suspend_and_no_renewal_revives_it(nodes, monkeypatch):
    """`steady` runs on through a suspend, and the monotonic clock does not."""
    monkeypatch.setattr(leases, "steady", lambda: 0)
    lease = take(nodes)
    lease.check()
    monkeypatch.setattr(leases, "steady", lambda: 3600)
    with pytest.raises(LeaseLostError, match="run out"):
        lease.check()
    with pytest.raises(LeaseLostError, match="run out"):
        nodes.wait(asyncio.wait_for(lease.keep(), 30))


def test_a_copy_that_cannot_be_opened_is_an_outage_of_its_partition_alone(nodes, shared, tmp_path):
    """An InputError, as from a full disk, would end the worker."""
    (tmp_path / "closed.txt").write_text("no room")
    with pytest.raises(ClusterError, match="no room"):
        unleased(LocalCopy(Log(nodes, 0), tmp_path))


def test_a_killed_workers_half_made_snapshots_are_deleted(nodes, tmp_path):
    for name in ("arriving.sqlite3", "arriving.sqlite3-wal", "leaving.sqlite3", "copy.sqlite3"):
        (tmp_path / name).touch()
    LocalCopy(Log(nodes, 0), tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["copy.sqlite3"]


def test_a_worker_acts_on_heartbeats_only_once_it_has_heard_them_all(nodes, shared, monkeypatch):
    membership = Membership(nodes, PARTITIONS, expiry_seconds=3600)
    health = ClusterHealth(membership, [], Status(shared))

    def hear(**report):
        heartbeat = Heartbeat(name="other", settings="s", **report)
        nodes.wait(nodes.publish(names.HEARTBEATS, heartbeat.model_dump_json().encode()))
        wait_for(lambda: membership.workers() == {"other": heartbeat})

    nodes.wait(membership.listen())
    monkeypatch.setattr(heartbeats, "LISTEN_SECONDS", 3600)
    hear(copies=[0])
    assert not membership.belongs_elsewhere("me", 0)
    monkeypatch.setattr(heartbeats, "LISTEN_SECONDS", 0)
    assert membership.belongs_elsewhere("me", 0)
    assert health.of_sites(None)["status"] == "failing"
    assert not health.can_alert()
    hear(owned={0: PartitionReport()})
    assert health.of_sites(None)["status"] == "ok"
    for part, can_alert in (("influx", True), ("journal", False), ("notify:pager", False)):
        hear(owned={0: PartitionReport(problems={part: "broken"})})
        assert health.can_alert() == can_alert


def test_of_two_revocations_at_once_the_slower_saves_nothing(nodes, shared):
    """Both would get one number, and a worker that had seen the first would miss the second."""
    one, other = (change_accounts(nodes, add_device, name)[0] for name in ("one", "other"))

    def slower(folder):
        change_accounts(nodes, revoke, one)
        revoke(folder, other)

    with pytest.raises(ConflictError, match="changed meanwhile"):
        change_accounts(nodes, slower)


async def test_a_device_revoked_while_no_worker_ran_is_disconnected(cluster, nodes, shared):
    settings = cluster.settings()

    @asynccontextmanager
    async def answering_logins():
        async with connect(settings, user="gate") as system:
            task = asyncio.create_task(serve_auth_callout(system, shared, settings, PARTITIONS))
            yield
            task.cancel()

    async def log_in():
        for _ in range(100):  # the first login makes the listener's streams
            with suppress(aiomqtt.MqttError):
                return await cluster.client(HOSTS[0], *login).__aenter__()
            await asyncio.sleep(0.2)
        pytest.fail("the device cannot log in")

    login = await asyncio.to_thread(change_accounts, nodes, add_device, "stolen")
    async with answering_logins():
        device = await log_in()
    await asyncio.to_thread(change_accounts, nodes, revoke, login[0])
    await asyncio.to_thread(shared.refresh)
    async with answering_logins():
        with pytest.raises(aiomqtt.MqttError):
            await asyncio.wait_for(anext(device.messages), 60)


def test_a_backup_is_audited_and_its_logins_restore_without_a_site(
    cluster, nodes, shared, tmp_path
):
    with shared.write() as db:
        audit.record(db, 0, "test", "credential.add", "ash")
    cluster.run("cluster", "copy", tmp_path)
    with Journal(tmp_path / "shared") as backup, backup.read() as db:
        assert [entry.action for entry in audit.list_entries(db)].count("cluster.copy") == 1
    said = []
    nodes.wait(moving.move_in(nodes, PARTITIONS, tmp_path / "shared", said.append))
    assert [line for line in said if line.startswith("Moved")] == [
        "Moved the users, tokens and credentials"
    ]
    shared.refresh()
    with shared.read() as db:  # the entry itself, and the one restored
        assert len(audit.list_entries(db, ["ash"])) == 2


def test_a_demos_folder_is_not_moved_in(nodes, shared, tmp_path):
    with writing(tmp_path) as db:
        set_meta(db, "simulated", 1)
    with pytest.raises(ConflictError, match="a demo's folder"):
        nodes.wait(moving.move_in(nodes, PARTITIONS, tmp_path, print))


def test_an_erasure_that_no_worker_finishes_says_so(cluster, nodes, shared):
    def enrol(folder):
        with Journal(folder) as journal:
            Ward(journal).enrol("ada")

    nodes.wait(checkout.change_partition(nodes, 0, enrol, "oak"))
    erase = ("erase", "--subject", "oak/ada", "--yes", "--wait", "0")
    refused = cluster.run("cluster", "run", "--site", "elm", *erase, check=False)
    assert "nothing was erased: they are not at site elm" in refused.stderr
    done = cluster.run("cluster", "run", "--site", "oak", *erase, check=False)
    assert done.returncode == 1
    assert "NOT DONE: no worker has taken the waiting messages" in done.stdout
    assert "`sleepward cluster run --site oak erase --subject oak/ada`" in done.stdout


def test_a_table_that_a_command_makes_is_saved_though_no_trigger_saw_it(nodes, shared, tmp_path):
    def work(folder):
        with writing(folder) as db:
            db.execute("CREATE TABLE added AS SELECT 7")

    nodes.wait(checkout.change_partition(nodes, 0, work, None))
    nodes.wait(checkout.copy_out(nodes, 0, tmp_path))
    with writing(tmp_path) as db:
        assert db.execute("SELECT * FROM added").fetchall() == [(7,)]


async def test_qos_0_messages_outlast_an_outage_and_an_overflow_shows(cluster, shared, monkeypatch):
    status, subject = Status(shared), "partition.0.oak.w1.raw"
    monkeypatch.setattr(qos0, "MAX_WAITING_BYTES", 150_000)

    async def until(condition):
        await asyncio.to_thread(wait_for, condition)

    async def outage(*_):
        raise ClusterError("no leader")

    async with connect(cluster.settings()) as nodes:
        with monkeypatch.context() as patch:
            patch.setattr(nodes.jetstream, "publish", outage)
            task = asyncio.create_task(qos0.Qos0Relay(nodes, status).run())
            await asyncio.sleep(0)
            await nodes.client.flush()
            for qos, letter in (("1", b"a"), ("0", b"b"), ("0", b"c")):
                await nodes.client.publish(subject, letter * 100_000, headers={"Nmqtt-Pub": qos})
            await until(lambda: {"qos0", "qos0:dropped"} <= status.health()["problems"].keys())
        await until(lambda: not status.problems["qos0"])
        task.cancel()
        stored = await nodes.jetstream.get_msg(names.MESSAGES, subject=f"$MQTT.msgs.{subject}")
    assert stored.data == b"b" * 100_000
    assert status.problems["qos0:dropped"]
