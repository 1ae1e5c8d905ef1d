"""The speed of `sleepward.score`: beside pyActigraphy on one file, and every scorer on a week.

    python -m benchmarks.scorer_speed DATA [--venv DIR]

pyActigraphy needs an old numpy and pandas, so it gets an environment of its own, which is made on
the first run. Both sides score a pandas Series that is already in memory. Times are CPU times.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd

import sleepward
from stream_scoring.operators import Scorer
from stream_scoring.scorers.registry import OPERATORS

RECORDING = "rest-actiwatch/C1025-d470.csv.gz"
WEEK_MINUTES = 10_080
ROUNDS = 5
RIVAL = "pyActigraphy==1.2.2"
RIVAL_NEEDS = (
    *("numpy<2", "pandas<2.2", "scipy", "numba", "statsmodels", "lmfit", "joblib"),
    *("pyexcel", "pyexcel-ods3", "pyexcel-xlsx", "lxml", "plotly", "spm1d", "stochastic==0.6.0"),
)
RIVAL_SCRIPT = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
import pandas as pd
from unittest.mock import Mock
# One of its file readers, which is not used here, imports a whole machine-learning stack.
for module in ("accelerometer", "accelerometer.utils", "accelerometer.summarisation"):
    sys.modules[module] = Mock()
from pyActigraphy.io import BaseRaw

counts = pd.read_csv(sys.argv[1])["count"]
minute = pd.Timedelta("1min")
counts.index = pd.date_range("2016-01-01", periods=len(counts), freq=minute)
raw = BaseRaw(
    name="", uuid="", format="", axial_mode=None, start_time=counts.index[0],
    period=len(counts) * minute, frequency=minute, data=counts, light=None,
)
scorers = {"sadeh": raw.Sadeh, "cole-kripke": lambda: raw.CK(settings="mean", rescoring=False)}
for name in sys.stdin:
    began = time.process_time()
    assert len(scorers[name.strip()]()) == len(counts)
    print(json.dumps(time.process_time() - began), flush=True)
"""


def rival_python(folder: Path) -> Path:
    python = folder / "bin" / "python"
    if not (folder / "ready").exists():
        print(f"Installing {RIVAL} in {folder}", file=sys.stderr)
        uv = [sys.executable, "-m", "uv", "--quiet"]
        subprocess.run([*uv, "venv", "--allow-existing", "-p", sys.executable, folder], check=True)
        subprocess.run([*uv, "pip", "install", "-p", python, *RIVAL_NEEDS], check=True)
        subprocess.run([*uv, "pip", "install", "-p", python, "--no-deps", RIVAL], check=True)
        (folder / "ready").touch()
    return python


def cpu_seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def compare(counts: pd.Series, path: Path, python: Path) -> None:
    """The two sides take turns, so that a busy spell slows both. Each keeps its best round."""
    print(f"{len(counts):,} epochs; epochs per CPU second, best of {ROUNDS}\n")
    print("| Scorer | pyActigraphy | Sleepward | Ratio |\n|---|---|---|---|")
    command = [python, "-c", RIVAL_SCRIPT, path]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as rival:
        for name in ("sadeh", "cole-kripke"):
            theirs, ours = [], []
            for _ in range(ROUNDS):
                print(name, file=rival.stdin, flush=True)
                theirs.append(json.loads(rival.stdout.readline()))
                ours.append(cpu_seconds(partial(sleepward.score, counts, name)))
            rates = [len(counts) / min(seconds) for seconds in (theirs, ours)]
            print(f"| `{name}` | {rates[0]:,.0f} | {rates[1]:,.0f} | {rates[1] / rates[0]:.1f} |")


def time_a_week(counts: pd.Series) -> None:
    print("\nCPU seconds for a week of minutes, provisional and final, imports included\n")
    print("| Scorer | Seconds |\n|---|---|")
    week = counts.iloc[:WEEK_MINUTES]
    assert len(week) == WEEK_MINUTES
    for name, kind in OPERATORS.items():
        if not (issubclass(kind, Scorer) and kind.only_stages):
            spec = name if issubclass(kind, Scorer) else f"sadeh+{name}"
            both = (partial(sleepward.score, week, spec, provisional=p) for p in (False, True))
            print(f"| `{spec}` | {sum(map(cpu_seconds, both)):.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="The folder of public recordings")
    default = Path(tempfile.gettempdir(), "sleepward-pyactigraphy")
    parser.add_argument("--venv", type=Path, default=default, help="pyActigraphy's environment")
    arguments = parser.parse_args()
    path = arguments.data / RECORDING
    table = pd.read_csv(path)
    counts = table["count"].set_axis(pd.to_datetime(table["time"], utc=True))
    compare(counts, path, rival_python(arguments.venv))
    time_a_week(counts)


if __name__ == "__main__":
    main()
