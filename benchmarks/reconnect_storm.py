"""Simulated devices come back at once, each with its live epoch and then a day's backlog.

    python -m benchmarks.reconnect_storm [--devices 1000] [--hours 24] [--epochs-per-message 60]

It runs the real service with its default scorers on the embedded broker, and needs the development
packages. One more device, which was never away, shows how long the others are kept waiting.
"""

import argparse
import os
import re
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from ingest.messages.epochs import message_body
from storage.journal import Journal
from storage.tables.epochs import scored_rows
from storage.tables.subjects import get_subject
from stream_scoring.epochs import Epoch
from tests.faults.storm import Storm, epochs_in
from tests.faults.trial import Devices, ending_at, topic
from tests.support.servers import Service, wait_for
from tests.support.streams import simulated_epochs

RECORDINGS, MINUTES_BEFORE = 10, 10
LIMIT_SECONDS = 6 * 3600
PROBE_SECONDS = 1


def stored(service):
    return service.metric("epochs_stored_total")


def probe(service, journal, epoch):
    """Seconds from publishing an epoch to its stored provisional state."""

    def is_stored():
        with journal.read() as db:
            subject = get_subject(db, "elm", "bystander")
            return subject and next(scored_rows(db, subject.key, epoch.time), None)

    began = time.monotonic()
    Devices(service.mqtt_port, [(topic("bystander", "elm"), message_body([epoch]))]).join()
    wait_for(is_stored, "the bystander's epoch", LIMIT_SECONDS)
    return time.monotonic() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--devices", type=int, default=1000)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--epochs-per-message", type=int, default=60)
    options = parser.parse_args()
    now, minutes = int(time.time()) // 60 * 60, MINUTES_BEFORE + options.hours * 60 + 1
    recordings = [ending_at(now, simulated_epochs(minutes, seed=n)) for n in range(RECORDINGS)]
    storm = Storm(recordings, options.devices, MINUTES_BEFORE, options.epochs_per_message)

    with TemporaryDirectory() as folder, Service(Path(folder)) as service:
        Devices(service.mqtt_port, storm.earlier).join()
        wait_for(lambda: stored(service) == epochs_in(storm.earlier), "the start", LIMIT_SECONDS)
        wait_for(service.is_idle, "the start", LIMIT_SECONDS)
        total, lags = epochs_in(storm.earlier, storm.live, storm.backlog), []
        began = time.monotonic()
        Devices(service.mqtt_port, storm.live + storm.backlog)
        live = epochs_in(storm.earlier, storm.live)
        wait_for(lambda: stored(service) >= live, "the live epochs", LIMIT_SECONDS)
        live_seconds = time.monotonic() - began
        with Journal(service.data) as journal:
            while not lags or stored(service) < total + len(lags) or not service.is_idle():
                start = now - LIMIT_SECONDS // PROBE_SECONDS * 60 + len(lags) * 60
                lags.append(probe(service, journal, Epoch(start, 60, 100)))
                time.sleep(PROBE_SECONDS)
        seconds = time.monotonic() - began
        status = Path(f"/proc/{service.process.pid}/status").read_text()
        _, wrong = storm.compare(service.data)

    backlog = epochs_in(storm.backlog)
    print(f"{options.devices:,} simulated devices, {backlog:,} epochs, {os.cpu_count()} cores")
    print(f"Every live epoch stored after   {live_seconds:8.1f} s")
    print(f"Every backlog scored after      {seconds:8.1f} s ({backlog / seconds:,.0f} epochs/s)")
    print(f"A bystander waited, median      {median(lags):8.1f} s (at most {max(lags):.1f} s)")
    peak_kilobytes = int(re.search(r"VmHWM:\s+(\d+)", status)[1])
    print(f"The service's peak memory       {peak_kilobytes / 1024:8.0f} MiB")
    print(f"Devices whose finals differ     {len(wrong):8}")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
