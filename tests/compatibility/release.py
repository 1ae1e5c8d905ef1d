"""Runs a release that `make install` has set up in a checkout of its own."""

import os
import subprocess
from pathlib import Path

from tests.support.servers import SLEEPWARD

# The audit record names whoever ran a command.
_ANONYMOUS = {"SUDO_USER": "simulated"}


class Release:
    def __init__(self, executable):
        self.executable = Path(executable).absolute()
        self.python = self.executable.with_name("python")
        self.checkout = self.executable.parents[2]

    def run(self, folder, *arguments, typed=None, env=None, status=0):
        done = subprocess.run(
            [self.executable, *map(str, arguments)],
            input=typed,
            capture_output=True,
            text=True,
            cwd=folder,
            env=os.environ | _ANONYMOUS | (env or {}),
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout

    def running(self, server, env=None):
        """Make a service or worker that has not started yet run this release."""
        server.command[: len(SLEEPWARD)] = [self.executable]
        server.env = server.env | _ANONYMOUS | (env or {})
        return server

    def run_python(self, folder, *arguments):
        command = [self.python, "-I", *arguments]
        return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, check=True).stdout
