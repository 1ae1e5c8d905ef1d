"""The demo: the real service, fed through the real broker by a simulated ward."""

import asyncio
import contextlib
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

from ingest.messages.fields import epochs_topic
from ingest.mqtt.publisher import Publisher, publisher
from sleepward.app import Running, run
from sleepward.demo import cases
from sleepward.demo.cases import HISTORY_DAYS, SITE
from sleepward.demo.simulator import SimulatedResident
from sleepward.runtime import listeners
from sleepward.runtime.context import Context
from sleepward.settings import Address, Settings, load_settings
from sleepward.settings.http import HttpSettings
from storage.journal import FILE_NAME, Journal, get_meta, set_meta
from storage.tables.progress import get_progress
from storage.tables.subjects import find_subject
from stream_scoring.errors import InputError

_DAY = 86_400


def run_demo(data: Path | None, **flags: str | None) -> None:
    given = load_settings(**flags)
    web = {name: getattr(given, name) for name in HttpSettings.model_fields}
    web["http"] = _usual_or_free(given.http)
    if data:
        _refuse_real_data(data)
    with (
        contextlib.nullcontext(data) if data else TemporaryDirectory(prefix="sleepward-") as folder
    ):
        # The environment may hold a real site's settings. Simulated data must not reach its
        # systems.
        settings = Settings.model_construct(
            data=Path(folder),
            timezone=given.timezone or _local_zone(),
            settle_seconds=0,
            **web,
            mqtt_listen=given.mqtt_listen if flags["mqtt_listen"] else Address("127.0.0.1", 0),
            mqtt_username=given.mqtt_username,
            mqtt_password=given.mqtt_password if flags["mqtt_listen"] else None,
            nats_server=given.nats_server,
            influx=given.influx if flags["influx"] else None,
            influx_database=given.influx_database,
            influx_username=given.influx_username,
            influx_password=given.influx_password,
        )
        run(settings, _simulate, simulated=True)


def _refuse_real_data(folder: Path) -> None:
    is_new = not (folder / FILE_NAME).exists()
    with Journal(folder, create=True) as journal, journal.write() as db:
        if is_new:
            set_meta(db, "simulated", 1)
        elif not get_meta(db, "simulated"):
            raise InputError(f"{folder} holds a real service's data; choose another folder")


def _usual_or_free(address: Address) -> Address:
    if address != Settings.model_fields["http"].default:
        return address
    try:
        listeners.bind(address, "").close()
    except InputError:
        return address._replace(port=0)
    return address


def _local_zone() -> ZoneInfo | None:
    name = os.environ.get("TZ") or str(Path("/etc/localtime").resolve()).partition("zoneinfo/")[2]
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return None


async def _simulate(running: Running) -> None:
    ward, began = await asyncio.to_thread(_enrol_ward, running.context)
    print(f"The simulated ward is at {running.url}", flush=True)
    print(f"It takes MQTT at {running.broker}. Press Ctrl-C to stop.", flush=True)
    while True:
        # The broker may be restarting. Sending everything again is harmless.
        with contextlib.suppress(InputError):
            async with publisher(running.broker) as wearables:
                await _publish(running.context, wearables, ward, began - HISTORY_DAYS * _DAY)
        await asyncio.sleep(1)


async def _publish(
    context: Context, wearables: Publisher, ward: list[SimulatedResident], first: int
) -> None:
    """Publish today first, so that the page fills at once, and then the earlier weeks."""

    async def send(resident: SimulatedResident, start: int, end: int) -> None:
        if epochs := resident.epochs(start, end):
            topic = epochs_topic(SITE, cases.device_of(resident))
            await wearables.send(topic, epochs, resident.battery(end))

    today = sent_until = int(time.time()) - _DAY
    for resident in ward:
        await send(resident, first, first + 60)
    behind, uploading = list(ward), None
    while True:
        ended = int(time.time()) - 59
        for resident in ward:
            await send(resident, sent_until, ended)
        sent_until = ended
        # One backlog at a time, or live epochs would queue behind all of them.
        while len(behind) > 0 and await asyncio.to_thread(
            _has_caught_up, context, behind[0], today
        ):
            behind.pop(0)
            if not behind:
                await asyncio.to_thread(_answer_alerts, context, ward)
        if behind and uploading is not behind[0]:
            uploading = behind[0]
            await send(uploading, first + 60, today)
        await asyncio.sleep(0.1 if behind else 1)


def _has_caught_up(context: Context, resident: SimulatedResident, today: int) -> bool:
    with context.read() as tx:
        progress = get_progress(tx.db, find_subject(tx.db, f"{SITE}/{resident.id}").key)
    end = resident.left_at - _DAY if resident.left_at else today
    return progress is not None and progress.watermark >= end


def _answer_alerts(context: Context, ward: list[SimulatedResident]) -> None:
    with context.write() as tx:
        cases.answer_alerts(tx, ward)


def _enrol_ward(context: Context) -> tuple[list[SimulatedResident], int]:
    with context.write() as tx:
        began = get_meta(tx.db, "demo_began")
        ward = cases.demo_ward(tx.zone(SITE), began or tx.time)
        if not began:
            set_meta(tx.db, "demo_began", began := tx.time)
            cases.enrol_ward(tx, ward)
    return ward, began
