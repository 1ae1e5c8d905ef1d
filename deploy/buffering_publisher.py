#!/usr/bin/env python3
"""An example for device makers: publishes to Sleepward, and buffers on disk while offline.

It reads one JSON message from each line of standard input, and ends when the input has ended and
the broker has acknowledged everything. It needs paho-mqtt 2. See docs/devices/guide.md.
"""

import argparse
import json
import os
import re
import sqlite3
import sys
import threading
import time
from contextlib import closing

import paho.mqtt.client as mqtt

MAX_MESSAGE_BYTES = 2**20
PAUSE_SECONDS = 0.2


def open_buffer(path):
    db = sqlite3.connect(path, isolation_level=None, timeout=60)
    db.execute(
        "CREATE TABLE IF NOT EXISTS waiting (id INTEGER PRIMARY KEY AUTOINCREMENT, topic, message)"
    )
    return closing(db)


def record(lines, path, topic, limit):
    """A message is on disk before anyone tries to send it."""
    with open_buffer(path) as db:
        for number, line in enumerate(lines, 1):
            try:
                json.loads(line)
                if len(line) > MAX_MESSAGE_BYTES:  # the broker would hang up on it for ever
                    raise ValueError
            except ValueError:
                print(f"line {number} skipped: not JSON, or over 1 MiB", file=sys.stderr)
                continue
            row = db.execute("INSERT INTO waiting VALUES (NULL, ?, ?)", (topic, line.strip()))
            if db.execute("DELETE FROM waiting WHERE id <= ?", (row.lastrowid - limit,)).rowcount:
                print("the buffer is full: dropped its oldest message", file=sys.stderr)


def send(client, path, is_recording):
    """Oldest first. A message leaves the buffer only when the broker has acknowledged it."""
    acknowledged = threading.Event()
    client.on_publish = lambda *_: acknowledged.set()
    with open_buffer(path) as db:
        while True:
            more_may_come = is_recording()
            row = db.execute("SELECT * FROM waiting ORDER BY id LIMIT 1").fetchone()
            if row is None and not more_may_come:
                return
            if row is None:
                time.sleep(PAUSE_SECONDS)
                continue
            acknowledged.clear()
            client.publish(row[1], row[2], qos=1)  # paho sends it again after each reconnection
            acknowledged.wait()
            db.execute("DELETE FROM waiting WHERE id = ?", (row[0],))


def connect(options):
    def on_connect(_client, _data, _flags, reason, _properties):
        print(f"broker: {reason}", file=sys.stderr)

    def on_connect_fail(*_):
        print(f"broker: no connection, will try again: {sys.exc_info()[1]}", file=sys.stderr)

    # With no client id the broker gives it one, which suits every login.
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_connect, client.on_connect_fail = on_connect, on_connect_fail
    if "MQTT_USERNAME" in os.environ:
        client.username_pw_set(os.environ["MQTT_USERNAME"], os.environ.get("MQTT_PASSWORD"))
    if not options.no_tls:
        client.tls_set(options.ca_file)
    client.reconnect_delay_set(1, 60)
    client.connect_async(options.host, options.port or (1883 if options.no_tls else 8883))
    client.loop_start()
    return client


def main():
    parser = argparse.ArgumentParser(
        description=__doc__.splitlines()[0], epilog="Log in with MQTT_USERNAME and MQTT_PASSWORD."
    )
    for name in ("host", "site", "device"):
        parser.add_argument(name)
    parser.add_argument("--port", type=int, help="default: 8883, or 1883 without TLS")
    parser.add_argument("--ca-file", help="the home's ca.crt")
    parser.add_argument("--no-tls", action="store_true", help="for a broker on this machine")
    parser.add_argument("--buffer", default="buffer.sqlite3", help="default: %(default)s")
    parser.add_argument("--limit", type=int, default=100_000, help="messages kept: %(default)s")
    options = parser.parse_args()
    if not all(re.fullmatch(r"[\w-]{1,64}", x, re.ASCII) for x in (options.site, options.device)):
        parser.error("an id is 1 to 64 letters, digits, hyphens or underscores")
    if options.limit < 1:
        parser.error("--limit must be at least 1")

    topic = f"sleepward/{options.site}/{options.device}/epochs"
    # A reader of its own, since Python cannot exit while a thread holds sys.stdin.
    lines = open(0, "rb", closefd=False)  # noqa: SIM115
    recorded = []
    recorder = threading.Thread(
        target=lambda: recorded.append(record(lines, options.buffer, topic, options.limit)),
        daemon=True,
    )
    try:
        client = connect(options)
        recorder.start()
        send(client, options.buffer, recorder.is_alive)
    except (OSError, ValueError, sqlite3.Error) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. What is still in the buffer goes out at the next start.")
    client.disconnect()
    sys.exit(0 if recorded else "Error: the buffer could not be written")


if __name__ == "__main__":
    main()
