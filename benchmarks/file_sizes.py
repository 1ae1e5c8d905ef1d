"""How the time and the memory to read a file grow with its length, for each format.

    python -m benchmarks.file_sizes [--format NAME] [EPOCHS ...]

The files are made up, with 60 s epochs. Each is read in a process of its own. Time is CPU time, and
memory is the growth of the process's peak. Both leave out start-up.
"""

import argparse
import multiprocessing
import re
import tempfile
import time
from pathlib import Path
from zoneinfo import ZoneInfo

from ingest.files.reader import read_recording
from tests.support.device_files import FORMATS, as_bytes, made_up_counts

ZONE = ZoneInfo("Europe/Berlin")
YEAR = 525_600


def peak_megabytes() -> float:
    # getrusage would report the parent's peak, which a child inherits.
    kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
    return int(kilobytes) / 1024


def measure(small: Path, large: Path) -> tuple[int, float, float]:
    read_recording(small, ZONE)  # loads the format's libraries
    megabytes, began = peak_megabytes(), time.process_time()
    epochs = len(read_recording(large, ZONE).epochs)
    return epochs, time.process_time() - began, peak_megabytes() - megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("epochs", type=int, nargs="*", default=[YEAR // 16, YEAR // 4, YEAR])
    parser.add_argument("--format", choices=FORMATS, action="append", help="default: all")
    arguments = parser.parse_args()
    print("format      epochs  seconds  us/epoch     MiB  bytes/epoch")
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small"), Path(folder, "large")
        for name in arguments.format or FORMATS:
            make = FORMATS[name]
            small.write_bytes(as_bytes(make(made_up_counts())))
            for size in arguments.epochs:
                large.write_bytes(as_bytes(make(made_up_counts(size))))
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    epochs, seconds, megabytes = pool.apply(measure, (small, large))
                print(
                    f"{name:8} {epochs:9,} {seconds:8.2f} {seconds / epochs * 1e6:9.1f} "
                    f"{megabytes:7.0f} {megabytes * 2**20 / epochs:12.0f}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
