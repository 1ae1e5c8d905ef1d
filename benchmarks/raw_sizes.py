"""The peak memory of `sleepward convert` on a long file of raw acceleration at 100 Hz.

    python -m benchmarks.raw_sizes [--days N] [FORMAT ...]

The files are made up, and take up to 7 GB of the temporary folder for two weeks. The peak is the
whole process's.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support.raw_files import RAW_FORMATS, made_up_samples, write

MINUTE = made_up_samples(60)


def convert(path: Path) -> tuple[int, float]:
    """The number of epochs, and the peak in MiB."""
    program = Path(sys.executable).with_name("sleepward")
    command = [program, "convert", path, "--timezone", "UTC"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        epochs = sum(1 for _ in process.stdout) - 1
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the file was refused")
    return epochs, usage.ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("formats", nargs="*", default=list(RAW_FORMATS), help=str([*RAW_FORMATS]))
    parser.add_argument("--days", type=float, default=14)
    arguments = parser.parse_args()
    print("format         file MiB   epochs  peak MiB")
    for name in arguments.formats:
        with tempfile.TemporaryDirectory() as folder:
            path = write(name, Path(folder, name), MINUTE, round(arguments.days * 1440))
            epochs, peak = convert(path)
            print(
                f"{name:14} {path.stat().st_size / 2**20:8,.0f} {epochs:8,} {peak:9,.0f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
