"""The Bangle.js app's own code, run under Node on given acceleration."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingest.sources.bangle import key_line

RATE_HZ = 12.5
_NODE = Path(sys.executable).with_name("node")


class Advertised(NamedTuple):
    second: float  # since the first sample
    data: bytes  # empty while it advertises only its name
    connectable: bool


def run_watch(samples, key, mac, clock, events=()) -> list[Advertised]:
    """`samples` has rows of x, y and z in g, NaN where the sensor gave nothing.

    `clock` is the watch's time at the first. An event is (second, action, value), with one of the
    `actions` in bangle_watch.js.
    """
    # The firmware's `diff`: the distance from the sample before.
    diffs = np.linalg.norm(np.diff(samples, axis=0, prepend=samples[:1]), axis=1).round(4)
    scenario = {
        "clock": clock,
        "diffs": [None if diff != diff else diff for diff in diffs.tolist()],
        "events": [(0, "type", key_line(key, mac, 0)), (0, "open_app", None), *events],
    }
    command = [_NODE, Path(__file__).with_suffix(".js")]
    done = subprocess.run(command, input=json.dumps(scenario), capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [
        Advertised(second, bytes.fromhex(data), connectable)
        for second, data, connectable in json.loads(done.stdout)
    ]
