"""Epochs a second for devices' backlogs and for imported history, beside another installation.

    python -m benchmarks.backlog DATA OTHER/.venv/bin/sleepward

Both use the default scorer, and make the nights, rhythms and alerts too. Each command's start-up is
left out of its time.
"""

import argparse
import json
import subprocess
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.warm_home import DAY, WarmHome, ids_of, warm_home
from tests.support.servers import SLEEPWARD, Service, wait_for


def backlog_rate(command: list, folder: Path, home: WarmHome, days: int) -> float:
    messages = []
    for start in range(home.end - days * DAY, home.end, DAY):
        for resident in range(home.residents):
            counts = [home.count(resident, at) for at in range(start, start + DAY, 60)]
            body = json.dumps({"start": start, "epoch_seconds": 60, "counts": counts})
            messages.append(("sleepward/{}/{}/epochs".format(*ids_of(resident)), body))
    service, total = Service(folder, env={}), 1440 * len(messages)
    service.command = [*command, *service.command[len(SLEEPWARD) :]]
    with service:
        began = time.monotonic()
        service.publish(messages)
        while service.metric("epochs_stored_total") < total:
            time.sleep(0.1)
        wait_for(lambda: not service.metric("reviews_due"))
        return total / (time.monotonic() - began)


def history_rate(command: list, folder: Path, home: WarmHome, days: int) -> float:
    def seconds_for(size: int) -> float:
        rows = (
            f"{datetime.fromtimestamp(at, UTC).isoformat()},{home.count(0, at) or 0}\n"
            for at in range(home.end - size * 60, home.end, 60)
        )
        (path := folder / "history.csv").write_text("time,count\n" + "".join(rows))
        began = time.monotonic()
        arguments = ["import", path, "--subject", f"site0/past{size}", "--data", folder / "data"]
        subprocess.run([*command, *arguments], check=True, capture_output=True, cwd=folder)
        return time.monotonic() - began

    return days * 1440 / (seconds_for(days * 1440 + 10) - seconds_for(10))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("other", type=Path, help="its `sleepward` command")
    parser.add_argument("--days", type=int, default=14, help="of backlog, from each of 20 devices")
    parser.add_argument("--rounds", type=int, default=3)
    options, end = parser.parse_args(), int(time.time()) // 60 * 60
    commands = [Path(sys.executable).with_name("sleepward")], [options.other.absolute()]
    with TemporaryDirectory() as scratch:
        home = warm_home(options.data, Path(scratch, "unused"), 20, end, days=0)
        for name, rate, days in (
            ("backlog", backlog_rate, options.days),
            ("history", history_rate, 120),
        ):
            for turn in range(options.rounds):
                ours, other = (
                    rate(command, Path(scratch, f"{turn}-{place}"), home, days)
                    for place, command in enumerate(commands)
                )
                rates = f"{ours:,.0f} epochs/s against {other:,.0f}"
                print(f"{name}: {rates}; ratio {ours / other:.1f}", flush=True)


if __name__ == "__main__":
    main()
