"""What a message costs behind a hole, and what a day of lost messages costs in all.

    python -m benchmarks.holes DATA

It drives the service's own ingest and jobs on a real journal, without a broker and on a simulated
clock. Costs are processor time. The homes take turns, so that they share the machine's noise.
"""

import argparse
import time
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.simulated_run import INFLUX, Run
from benchmarks.warm_home import DAY, WarmHome, warm_home
from sleepward.runtime.tuning import tune_process


def behind_a_hole(stack: ExitStack, new_home) -> None:
    runs = {}
    for waiting in (0, 300, 40_000):
        runs[waiting] = run = Run(stack, new_home(f"behind{waiting}", 20), waiting and waiting + 1)
        run.send_backlog(range(1, waiting + 1))
    for _ in range(18):  # a whole period of folding, inside the grace
        for run in runs.values():
            run.live(10)
    for waiting, run in runs.items():
        run.report(f"a message behind {waiting:,} epochs", runs[0])


def a_day(stack: ExitStack, new_home, residents: int) -> None:
    runs = {lost: Run(stack, new_home(f"lost{lost}", residents)) for lost in (0, 0.01)}
    for hour in range(30):
        for lost, run in runs.items():
            if hour == 6:  # from here on, holes end as fast as they open
                run.seconds = run.written = run.messages = 0
            run.live(60, lost)
    for lost, run in runs.items():
        run.report(f"a whole day with {lost:.0%} lost, for each message", runs[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--residents", type=int, default=200, help="for the whole day")
    options, end = parser.parse_args(), (int(time.time()) // DAY - 40) * DAY
    tune_process()
    with TemporaryDirectory() as scratch, ExitStack() as stack:

        def new_home(name: str, residents: int) -> WarmHome:
            history = {"days": 8, "copied_hours": 8 * 24, "influx": INFLUX}
            return warm_home(options.data, Path(scratch, name), residents, end, **history)

        behind_a_hole(stack, new_home)
        a_day(stack, new_home, options.residents)


if __name__ == "__main__":
    main()
