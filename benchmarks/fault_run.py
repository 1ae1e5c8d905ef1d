"""Random faults hit a real service while simulated residents' watches publish to it.

    python -m benchmarks.fault_run [--faults 200] [--seed 1] [--small-disk DIR] [--keep DIR]

Half of the faults fall on a service with the embedded broker, and half on one with Mosquitto. The
seed fixes the faults, their order and the data, though not how the processes interleave. It needs
the development packages, and exits with 1 if a check in faults/checks.py fails.

A full disk is imitated by a limit on the size of the service's files. With `--small-disk`, the data
folder lies on that file system, which is really filled: give it an empty tmpfs of 800 MB.
"""

import argparse
import random
import shutil
import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.faults.checks import CHECKS, violations
from benchmarks.faults.home import Home
from benchmarks.faults.kinds import choose, inject

# A file system with more room than this is not one that was made for the run.
LARGEST_SMALL_DISK_BYTES = 2 * 10**9


def run(home, faults, rng, say=lambda _: None):
    """Returns what each check found, which is nothing if all is well."""
    for number, fault in enumerate(faults, 1):
        say(f"{number:3} {fault}")
        inject(home, fault, rng)
        home.note_finals()
    home.finish()
    found = violations(home)
    say(f"{sum(map(len, found.values()))} violations")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--small-disk", type=Path, metavar="DIR")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the logs and data here")
    options = parser.parse_args()
    if (disk := options.small_disk) and shutil.disk_usage(disk).total > LARGEST_SMALL_DISK_BYTES:
        parser.error(f"{disk} would be filled, so it must be on a file system of under 2 GB")

    found, kinds, totals = {check: [] for check in CHECKS}, Counter(), Counter()
    with nullcontext(options.keep) if options.keep else TemporaryDirectory() as folder:
        for broker in ("embedded", "mosquitto"):
            rng = random.Random(f"{options.seed} {broker}")
            faults = choose((options.faults + (broker == "embedded")) // 2, broker, rng)
            with Home(Path(folder, broker).resolve(), broker, len(faults), disk) as home:
                outcome = run(home, faults, rng, lambda text: print(text, file=sys.stderr))
                totals.update(home.totals())
            kinds.update(name for fault in faults for name in fault.names)
            for check, texts in outcome.items():
                found[check] += [f"{broker}: {text}" for text in texts]

    print(f"Seed {options.seed}: {kinds.total()} faults")
    for name, number in (*sorted(kinds.items()), *totals.items()):
        print(f"{number:9,}  {name}")
    for check, texts in found.items():
        print(f"{'FAILED' if texts else 'ok':>9}  {check}", *texts[:10], sep="\n             ")
    sys.exit(any(found.values()))


if __name__ == "__main__":
    main()
