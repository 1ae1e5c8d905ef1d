"""The demo: the real service, fed through the real broker by a simulated ward."""

import asyncio
import contextlib
import os
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

from ingest.messages import epochs_topic
from ingest.publisher import publisher
from sleepward.service import listeners, residents
from sleepward.service.home import Home
from sleepward.service.run import Running, run
from sleepward.settings import Address, Settings, load_settings
from sleepward.simulator import SimulatedResident, simulated_ward
from storage.journal import FILE_NAME, Journal, get_meta, set_meta
from stream_scoring.errors import InputError

SITE = "demo"
HISTORY_DAYS = 14


def run_demo(data: Path | None, **flags: str | None) -> None:
    given = load_settings(**flags)
    if data:
        _refuse_real_data(data)
    with (
        contextlib.nullcontext(data) if data else TemporaryDirectory(prefix="sleepward-") as folder
    ):
        # A real site's settings may be lying about. Nothing simulated may reach its systems.
        settings = Settings.model_construct(
            data=Path(folder),
            timezone=given.timezone or _local_zone(),
            settle_seconds=0,
            http=_usual_or_free(given.http),
            http_username=given.http_username,
            http_password=given.http_password,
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
    ward, began = await asyncio.to_thread(_move_in, running.home)
    print(f"The simulated ward is at {running.url}", flush=True)
    print(f"It takes MQTT at {running.broker}. Press Ctrl-C to stop.", flush=True)
    sent_until = dict.fromkeys((resident.id for resident in ward), began - HISTORY_DAYS * 86_400)
    while True:
        # The broker may be restarting; whatever was not acknowledged is sent again.
        with contextlib.suppress(InputError):
            async with publisher(running.broker) as wearables:
                while True:
                    for resident in ward:
                        now = int(time.time())
                        if epochs := resident.epochs(sent_until[resident.id], now - 59):
                            topic = epochs_topic(SITE, _device_of(resident))
                            await wearables.send(topic, epochs, resident.battery(now))
                            sent_until[resident.id] = now - 59
                    await asyncio.sleep(1)
        await asyncio.sleep(1)


def _move_in(home: Home) -> tuple[list[SimulatedResident], int]:
    with home.change() as change:
        began = get_meta(change.db, "demo_began")
        ward = simulated_ward(change.zone(SITE), began or change.time)
        if not began:
            began = change.time
            set_meta(change.db, "demo_began", began)
            for resident in ward:
                details = residents.Details(display_name=resident.name, room=resident.room)
                subject = residents.enrol(change, SITE, resident.id, details)
                since = began - HISTORY_DAYS * 86_400
                residents.assign(change, subject, _device_of(resident), since)
    return ward, began


def _device_of(resident: SimulatedResident) -> str:
    return f"watch-{resident.room}"
