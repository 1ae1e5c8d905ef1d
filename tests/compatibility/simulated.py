"""The simulated residents whose data is stored. Stored releases rest on these: only add to them."""

import random
from datetime import UTC, datetime

START = 1_772_400_000  # 21:20 UTC on 1 March 2026
DAY = 1440
PASSWORD = "simulated password"


def time_of(minute):
    return START + 60 * minute


def iso(minute):
    return datetime.fromtimestamp(time_of(minute), UTC).isoformat()


def is_night(minute):
    return 60 <= minute % DAY < 540


def count_at(name, minute):
    """A steady sleeper. `random()` is the same in every Python."""
    draw = random.Random(f"{name} {minute}").random
    return int(draw() * 400) * (draw() < (0.05 if is_night(minute) else 0.8))


def message(subject, first, end, **more):
    """The topic and body with which the watch of SITE/ID sends these minutes."""
    counts = [count_at(subject, minute) for minute in range(first, end)]
    body = {"start": time_of(first), "epoch_seconds": 60, "counts": counts}
    return f"sleepward/{subject}-watch/epochs", body | more


def messages(subject, first, end, size=720):
    return [message(subject, at, min(at + size, end)) for at in range(first, end, size)]


def raw_message(subject, first_second, end_second):
    """Ten samples a second, with seconds counted from START."""
    samples = range(10 * first_second, 10 * end_second)
    x = [round(random.Random(n).random() - 0.5, 2) for n in samples]
    body = {"start": START + first_second, "sample_rate_hz": 10, "epoch_seconds": 60}
    return f"sleepward/{subject}-watch/raw", body | {"x": x, "y": [0] * len(x), "z": [1] * len(x)}


def write_recording(path, name, first, end, *, labelled=False, still=(), lost=()):
    """Nothing moves in `still` minutes, which are labelled off-wrist. `lost` ones have no count."""
    lines = ["time,count" + ",rest,sleep,off_wrist" * labelled]
    for minute in range(first, end):
        count = 0 if minute in still else count_at(name, minute)
        is_asleep = is_night(minute) and 90 <= minute % DAY < 510 and not count
        labels = (is_night(minute), is_asleep, minute in still) if labelled else ()
        cells = [iso(minute), "" if minute in lost else count, *map(int, labels)]
        lines.append(",".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")
    return path
