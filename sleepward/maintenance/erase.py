"""Erases a subject.

One transaction hides the subject and stores a plan. The plan is then carried out in time slices, so
running the command again finishes an erasure that was interrupted or waits for a server.
"""

import asyncio
import json
import time
from typing import NamedTuple

from ingest.messages.fields import topics_of
from sleepward.alerts import device_health
from sleepward.alerts.home_assistant import remove_entities
from sleepward.alerts.notices import MQTT_CHANNEL, RETAINED_CHANNEL
from sleepward.maintenance import scrub, wear
from sleepward.processing.subjects import save_and_announce, spare_subject
from sleepward.runtime.context import Context, ReadTransaction, WriteTransaction
from sleepward.settings import Settings
from sleepward.sinks.influx_repair import run_repair
from sleepward.sinks.startup import influx_writer
from storage import outbox
from storage.journal import Db, get_meta, sole_service
from storage.outbox import NotDeliveredError
from storage.queries import expiry, personal_data
from storage.tables import (
    alert_notes,
    audit,
    counter_readings,
    devices,
    erasures,
    influx_repairs,
    raw,
)
from storage.tables.devices import Assignment
from storage.tables.epochs import END_OF_TIME, last_epoch_time
from storage.tables.erasures import WearSpan, digest_of
from storage.tables.influx_repairs import Repair
from storage.tables.subjects import Subject, get_subject
from stream_scoring.errors import ConflictError

EPOCHS_PER_SLICE = 20_000


class Plan(NamedTuple):
    site: str
    ids: list[str]  # the subject's id, then those of the spare subjects erased with it
    keys: list[int]
    devices: list[str]
    last_entry: int  # no later outbox entry concerns the subject
    began_at: float
    version: int = 1


class ErasureResult(NamedTuple):
    waiting: list[str]  # what is left for the next run
    influx_refusal: str | None
    influx_done: bool


def unfinished_plan(tx: ReadTransaction, name: str) -> Plan | None:
    """The plan of an unfinished erasure of `ID` or `SITE/ID`, if there is one."""
    plans = (Plan(**json.loads(plan)) for plan in erasures.unfinished_plans(tx.db))
    return next((p for p in plans if name in (p.ids[0], f"{p.site}/{p.ids[0]}")), None)


def repeat(tx: WriteTransaction, name: str) -> Plan | None:
    """For `SITE/ID` that was erased before: try InfluxDB, the broker and the files again."""
    site, _, subject_id = name.partition("/")
    for key, digest in erasures.erased_subjects(tx.db).items():
        if digest == digest_of(site, subject_id):
            return _plan(tx, site, [subject_id], [key], [])
    return None


def spares_to_erase(db: Db, subject: Subject, *, with_spares: bool) -> list[Subject]:
    """The spare subjects to erase as well. One that is named after the subject always is."""
    stem = f"{subject.id[:50]}-spare"
    return [one for one in wear.spares_of(db, subject) if with_spares or one.id.startswith(stem)]


def begin(tx: WriteTransaction, subject: Subject, *, with_spares: bool = False) -> Plan:
    db, site = tx.db, subject.site
    current = get_subject(db, site, subject.id)
    if current is None or current.key != subject.key:
        raise ConflictError(f"{subject.id} was erased by another command meanwhile")
    everyone = [current, *spares_to_erase(db, current, with_spares=with_spares)]
    ids, spans = [one.id for one in everyone], list[WearSpan]()
    for one in everyone:
        devices.cancel_plans(db, site, None, one.key, tx.time + 1)
    for one in everyone:
        # A device's clock may be a little ahead of ours.
        end = max(tx.time, last_epoch_time(db, one.key) or 0) + 1
        spans += [span._replace(until=min(span.until, end)) for span in wear.spans_of(db, one)]
    for one in everyone:
        personal_data.delete_subject(db, one.key)
        audit.forget_subject(db, site, one.id)
        erasures.add_erasure(db, one.key, digest_of(site, one.id), tx.time)
    for span in spans:
        erasures.add_erased_span(db, site, span)
        raw.delete_between(db, site, *span)
        counter_readings.delete_between(db, site, *span)
        scrub.scrub_retry_queue(db, site, span)
    their_devices = sorted({span.device for span in spans})
    names = [one.display_name for one in everyone if one.display_name]
    scrub.scrub_dead_letters(db, site, [*ids, *names, *their_devices])
    alert_notes.redact(db, site, names)
    plan = _plan(tx, site, ids, [one.key for one in everyone], their_devices)
    for device in their_devices:
        _release_device(tx, site, device, [span for span in spans if span.device == device], ids)
    audit.record(db, tx.time, audit.command_line(), "resident.erase", site)
    return plan


def _plan(
    tx: WriteTransaction, site: str, ids: list[str], keys: list[int], device_ids: list[str]
) -> Plan:
    db = tx.db
    plan = Plan(site, ids, keys, device_ids, outbox.newest_id(db), tx.now.wall)
    erasures.set_unfinished(db, keys[0], json.dumps(plan._asdict()))
    for subject_id in ids:
        for repair in influx_repairs.repairs_of(db, site, subject_id):
            influx_repairs.remove_repair(db, repair)
        if tx.settings.influx:
            influx_repairs.request_repair(db, site, subject_id, None)
        remove_entities(tx, site, subject_id)
        # Only a service can have published a state. An empty message makes the broker drop it.
        if tx.settings.mqtt_publish and get_meta(db, "uptime"):
            outbox.enqueue(db, MQTT_CHANNEL, (f"sleepward/{site}/{subject_id}/state", b"", True))
    for device in device_ids if get_meta(db, "uptime") else ():
        outbox.enqueue(db, RETAINED_CHANNEL, (site, device))
    return plan


def _release_device(
    tx: WriteTransaction, site: str, device: str, spans: list[WearSpan], ids: list[str]
) -> None:
    """Delete a device that has the subject's id and no other wearer. Else give it to a spare."""
    db = tx.db
    if device in ids and not devices.assignments_of(db, site, device):
        personal_data.delete_device(db, site, device)
        return
    spare = spare_subject(tx, site, device)
    if spare.watched:
        spare = save_and_announce(tx, spare._replace(watched=False))
    for span in spans:
        devices.add_assignment(db, site, device, Assignment(span.since, spare.key))
    if devices.wearer_of(db, site, device, tx.time) == spare.key:
        device_health.reset_for_new_wearer(tx, site, device)


def remove_from_journal(context: Context, plan: Plan) -> None:
    """What was too much for the one transaction of `begin`."""
    scrub.scrub_outbox(context, plan.site, plan.ids, plan.last_entry)
    for key in plan.keys:
        deleted = EPOCHS_PER_SLICE
        while deleted == EPOCHS_PER_SLICE:
            with context.time_slice() as tx:
                deleted = expiry.delete_oldest_epochs(tx.db, key, END_OF_TIME, EPOCHS_PER_SLICE)


def finish(
    context: Context, plan: Plan, own_settings: Settings, wait_seconds: float
) -> ErasureResult:
    """`own_settings` are the command's, which may hold InfluxDB's credentials."""
    remove_from_journal(context, plan)
    problem = None
    if _is_service_running(context):
        deadline = time.monotonic() + wait_seconds
        while pending_steps(context, plan) and time.monotonic() < deadline:
            time.sleep(0.2)
    elif own_settings.influx:
        problem = asyncio.run(_repair_influx(context, plan, own_settings))
    waiting = pending_steps(context, plan)
    with context.time_slice() as tx:
        repairs = _repairs(tx.db, plan)
        refusal = next((repair.refusal for repair in repairs if repair.refusal), None)
        influx_done = bool(tx.settings.influx) and not repairs
        scrub.scrub_dead_letters(tx.db, plan.site, plan.ids)  # deliveries refused meanwhile
        if not waiting:
            for repair in repairs:
                influx_repairs.remove_repair(tx.db, repair)
            erasures.set_unfinished(tx.db, plan.keys[0], None)
    if not _purge_old_pages(context, wait_seconds):
        waiting.append("a long reader, such as a backup, keeps old pages in the write-ahead log")
    return ErasureResult([*waiting, problem] if problem else waiting, refusal, influx_done)


def _is_service_running(context: Context) -> bool:
    try:
        with sole_service(context.journal.path.parent):
            return False
    except ConflictError:
        return True


def _repairs(db: Db, plan: Plan) -> list[Repair]:
    found = (one for name in plan.ids for one in influx_repairs.repairs_of(db, plan.site, name))
    return [repair for repair in found if repair.since is None]


async def _repair_influx(context: Context, plan: Plan, settings: Settings) -> str | None:
    with context.journal.read() as db:
        repairs = _repairs(db, plan)
    try:
        async with influx_writer(settings) as writer:
            for repair in repairs:
                await run_repair(context, writer, repair)
    except NotDeliveredError as error:
        return str(error)
    return None


def pending_steps(context: Context, plan: Plan) -> list[str]:
    """The unfinished steps that only the running service can do."""
    topics = [topic for device in plan.devices for topic in topics_of(plan.site, device)]
    states = [f"sleepward/{plan.site}/{name}/state" for name in plan.ids]
    with context.journal.read() as db:
        steps = {
            "InfluxDB has not deleted their points yet": any(
                context.settings.influx and not repair.refusal for repair in _repairs(db, plan)
            ),
            "the broker has not been told yet to drop their retained state": any(
                personal_data.is_clear_pending(db, MQTT_CHANNEL, topic) for topic in states
            ),
            "the broker may still keep a retained reading of theirs; /healthz says why": any(
                entry.payload[0] == plan.site and entry.payload[1] in plan.devices
                for entry in outbox.entries_after(db, RETAINED_CHANNEL)
            ),
            "their device's messages are still queued, and will be dropped in their turn": any(
                personal_data.has_queued(db, topic, plan.began_at) for topic in topics
            ),
        }
    return [step for step, is_waiting in steps.items() if is_waiting]


def _purge_old_pages(context: Context, wait_seconds: float) -> bool:
    for table in (*personal_data.BY_NAME, *personal_data.BY_DEVICE):
        with context.time_slice() as tx:
            personal_data.rewrite_table(tx.db, table)
    return personal_data.truncate_wal(context.journal.path, wait_seconds)
