import subprocess
import sys
import tomllib
from pathlib import Path


def test_version_prints_the_project_s_version():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    done = subprocess.run(
        [sys.executable, "-m", "sleepward", "--version"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, f"sleepward {project['version']}\n")
